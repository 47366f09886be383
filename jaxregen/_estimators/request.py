"""What the estimators share between a user's arguments and a run."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxregen._component import is_traced, whole_number
from jaxregen._engine import validity
from jaxregen._engine.kernel import WIDTH
from jaxregen._engine.layout import Layout, Values, take_apart
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import Program
from jaxregen._engine.run import PATIENCE, Effort, Run
from jaxregen._errors import ArgumentError, BoundError, UnstableError
from jaxregen._estimators import driver, methods
from jaxregen._estimators.checkpoints import Checkpoint
from jaxregen._estimators.cross_check import steep_pairs
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.results import Result
from jaxregen._estimators.selection import Selector, select_measures, select_parameters
from jaxregen._model import Model

DEFAULT_STEPS = 10**7
#: The length of the first run on the way to an `rtol`.
FIRST_ROUND = 10**6
_MOST_LANES = 2**20
Answer = TypeVar("Answer")


class _PlanAgainError(Exception):
    """A short run has shown that "auto" must choose otherwise."""


@dataclasses.dataclass(frozen=True)
class Request:
    key: jax.Array
    method: Any
    wrt: Selector
    measures: str | Sequence[str] | None
    precision: Precision | None
    progress: bool | None
    controls: bool = True
    checkpoint: Checkpoint | None = None
    #: The measures and parameters between which a ramp has been found so far.
    steep: set[tuple[str, int]] = dataclasses.field(default_factory=set)

    def plan(self, program: Program) -> tuple[Plan, list[str]]:
        names = select_measures(program, self.measures)
        parameters = select_parameters(program.layout, self.wrt)
        plan, warnings = methods.choose(program, self.method, names, parameters, steep=self.steep)
        return plan.controlled() if self.controls else plan, warnings

    def answer(self, plan: Plan, values: Values, warnings: list[str], effort: Effort) -> Result:
        only = iter([self.vetted(Run(plan, values, self.key), effort)])
        return driver.estimate(only, self.precision, warnings, self.progress, self.checkpoint)

    def vetted(self, run: Run, effort: Effort) -> tuple[Run, Effort]:
        """The two as they are, unless a ramp makes `growing` start again with other methods."""
        if not driver.is_transformed() and (found := steep_pairs(run, effort.size) - self.steep):
            self.steep.update(found)
            if self.plan(run.plan.program)[0].methods != run.plan.methods:
                raise _PlanAgainError
        return run, effort

    def growing(self, estimate: Callable[[Model], Result], model: Model) -> Result:
        if self.checkpoint is not None and isinstance(model, Model):
            model = self.checkpoint.grown(model)
        with driver.precision_context():
            while True:
                with contextlib.suppress(_PlanAgainError):
                    return growing(estimate, model)


def only_one(**options: Any) -> None:
    given = [name for name, option in options.items() if option is not None]
    if len(given) > 1:
        raise ArgumentError(f"Give one of {', '.join(options)}, not {' and '.join(given)}.")


def effort_of(steps: float, cycles: float, patience: float, lanes: int | None = None) -> Effort:
    """More lanes use more cores, but each has an open cycle to finish: keep each lane long."""
    if lanes is None:
        lanes = int(np.clip(min(steps, cycles) // (WIDTH * 2**20), 4, 64)) // 4 * 4 * WIDTH
    elif whole_number("lanes", lanes, least=32) > _MOST_LANES:
        raise ArgumentError(f"lanes must be at most {_MOST_LANES:,}, but it is {lanes}.")
    return Effort(int(min(lanes, cycles)), steps, cycles, patience)


def steady_effort(steps: float | None, patience: float = PATIENCE, lanes: Any = None) -> Effort:
    length = DEFAULT_STEPS if steps is None else whole_number("steps", steps)
    return effort_of(length, np.inf, patience, lanes)


def checked(model: Model) -> tuple[Layout, Values]:
    """A model taken apart, once it is known to meet its requirements."""
    layout, values = take_apart(model)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_requirements(layout.build(values))
    return layout, values


def suited(layout: Layout, values: Values, method: Any) -> tuple[Layout, Values]:
    """The model, free to take its fastest path unless `method` follows one as it moves."""
    chosen = method.values() if isinstance(method, Mapping) else [method]
    free = all(isinstance(name, str) and name not in ("ipa", "fd") for name in chosen)
    return dataclasses.replace(layout, any_path=free), values


def growing(estimate: Callable[[Model], Answer], model: Model) -> Answer:
    """`estimate(model)`, run again with larger arrays for as long as it outgrows them."""
    while True:
        try:
            return estimate(model)
        except BoundError as error:
            if (larger := model._grown()) is None:
                raise UnstableError(
                    f"A line of {type(model).__name__} keeps outgrowing its array, so the model is "
                    "unstable or nearly so. Lower the load, or give the station a finite room."
                ) from error
            model = larger
