"""Reads the arguments that the estimators share."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._base.component import is_traced, whole_number
from jaxregen._base.errors import ArgumentError
from jaxregen._base.time_limit import time_limit
from jaxregen._checkpoints.checkpoint import Checkpoint
from jaxregen._derive.plan import Pair, Plan
from jaxregen._driver.precision import Precision
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir import validity
from jaxregen._ir.layout import Layout, Values, take_apart
from jaxregen._ir.program import Program
from jaxregen._ir.selection import Selector, select_measures, select_parameters
from jaxregen._methods import planning
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._run.run import PATIENCE, Effort

DEFAULT_STEPS = 10**7
#: The length of the first run on the way to an `rtol`.
FIRST_ROUND = 10**6
_MOST_LANES = 2**20
_BACKENDS = ("auto", "native", "xla")


class Request(NamedTuple):
    """What a caller asks of the driver. The first fields are the arguments of `steady_state`."""

    key: jax.Array
    effort: Effort
    method: MethodChoice = "auto"
    wrt: Selector = None
    measures: str | Sequence[str] | None = None
    progress: bool | None = None
    controls: bool = True
    precision: Precision | None = None
    checkpoint: Checkpoint | None = None
    #: None for a steady state.
    horizon: Horizon | None = None
    estimator: str = "auto"
    batch_steps: int | None = None
    backend: str = "auto"
    #: Whether the caller has left the length of the run, and its lanes, to be chosen.
    free_length: bool = False
    free_lanes: bool = True

    #: Puts the estimator's own wrapper round the model, outside that of a horizon.
    wrap: Callable[[Layout, Values], tuple[Layout, Values]] | None = None
    #: Finds the measures from the traced step, in place of `measures`.
    find_measures: Callable[[Program], Sequence[str]] | None = None
    #: The sides at a tie that are wanted beside the right, and whether of a score as well.
    sides: tuple[str, ...] = ("left",)
    sided_scores: bool = False
    #: Whether the model may take any path that has the right law, if the methods allow it.
    any_path: bool = True
    #: Whether a long run may first try the other valid methods.
    compares_methods: bool = False
    #: Whether a review must leave the set-up as it is, and only report its doubts.
    last_try: bool = False
    #: See `Layout.legacy`.
    legacy: bool = False

    def wrapped(self, layout: Layout, values: Values) -> tuple[Layout, Values]:
        """A model in the form that is to run, but for any batches."""
        asked = planning.named_methods(layout, self.method).values()
        any_path = self.any_path and not any(method.follows_path for method in asked)
        stored = self.horizon and self.checkpoint and self.checkpoint.is_legacy()
        layout = dataclasses.replace(layout, any_path=any_path, legacy=bool(self.legacy or stored))
        layout = on_backend(layout, self.backend)
        if self.horizon is not None:
            layout, values = self.horizon.wrap(layout, values)
        return (layout, values) if self.wrap is None else self.wrap(layout, values)

    def plan(self, program: Program, fallbacks: Mapping[Pair, str] = MappingProxyType({})) -> Plan:
        wanted = self.measures if self.find_measures is None else self.find_measures(program)
        names = select_measures(program, wanted)
        parameters = select_parameters(program.layout, self.wrt)
        plan = planning.choose(program, self.method, names, parameters, self.sides, fallbacks)
        if self.checkpoint is not None:
            plan = self.checkpoint.planned(plan, self.method, self.measures is None)
        if self.sided_scores:
            return plan.with_sided_scores()
        return plan.controlled() if self.controls else plan

    def may_restart(self, must: bool = False) -> bool:
        """Whether the run may be set up anew, and in time. One from a checkpoint may not."""
        if self.last_try or (time_limit().has_used(1 / 2) and not must):
            return False
        return self.checkpoint is None or self.checkpoint.start_over()


def only_one(**options: object) -> None:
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


def steady_effort(
    steps: float | None, patience: float = PATIENCE, lanes: int | None = None
) -> Effort:
    length = DEFAULT_STEPS if steps is None else whole_number("steps", steps)
    return effort_of(length, np.inf, patience, lanes)


def checked(model: Model) -> tuple[Layout, Values]:
    """A model taken apart, once it is known to meet its requirements."""
    layout, values = take_apart(model)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_requirements(layout.build(values))
    return layout, values


def on_backend(layout: Layout, backend: str) -> Layout:
    if not (isinstance(backend, str) and backend in _BACKENDS):
        raise ArgumentError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}.")
    return dataclasses.replace(layout, backend=backend)
