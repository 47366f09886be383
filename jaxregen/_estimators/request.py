"""What the estimators share between a user's arguments and a run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxregen._component import is_traced, whole_number
from jaxregen._engine import validity
from jaxregen._engine.kernel import WIDTH
from jaxregen._engine.layout import Layout, Values, take_apart
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import Program
from jaxregen._engine.run import PATIENCE, Effort
from jaxregen._errors import ArgumentError, BoundError, UnstableError
from jaxregen._estimators import driver, methods
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.results import Result
from jaxregen._estimators.selection import Selector, select_measures, select_parameters
from jaxregen._model import Model

DEFAULT_STEPS = 10**7
#: The length of the first run on the way to an `rtol`.
FIRST_ROUND = 10**6
Answer = TypeVar("Answer")


class Request(NamedTuple):
    key: jax.Array
    method: Any
    wrt: Selector
    measures: str | Sequence[str] | None
    precision: Precision | None
    progress: bool | None

    def plan(self, program: Program) -> tuple[Plan, list[str]]:
        names = select_measures(program, self.measures)
        parameters = select_parameters(program.layout, self.wrt)
        return methods.choose(program, self.method, names, parameters)

    def answer(self, plan: Plan, values: Values, warnings: list[str], effort: Effort) -> Result:
        return driver.estimate(
            plan, values, self.key, effort, self.precision, warnings, self.progress
        )


def only_one(**options: Any) -> None:
    given = [name for name, option in options.items() if option is not None]
    if len(given) > 1:
        raise ArgumentError(f"Give one of {', '.join(options)}, not {' and '.join(given)}.")


def effort_of(steps: float, cycles: float, patience: float) -> Effort:
    """More lanes use more cores, but each has an open cycle to finish: keep each lane long."""
    groups = np.clip(min(steps, cycles) // (WIDTH * 2**20), 4, 64)
    return Effort(int(min(groups // 4 * 4 * WIDTH, cycles)), steps, cycles, patience)


def steady_effort(steps: float | None, patience: float = PATIENCE) -> Effort:
    return effort_of(
        DEFAULT_STEPS if steps is None else whole_number("steps", steps), np.inf, patience
    )


def checked(model: Model) -> tuple[Layout, Values]:
    """A model taken apart, once it is known to meet its requirements."""
    layout, values = take_apart(model)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_requirements(layout.build(values))
    return layout, values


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
