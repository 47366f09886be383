"""Reads where a finite run ends."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends.group import COMMON_STALL
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import State
from jaxregen._driver.wrappers.replications import Ending
from jaxregen._ir.layout import Layout, Values, wrapped
from jaxregen._run.run import PATIENCE


class HorizonOptions(TypedDict, total=False):
    """The `horizon=` of `sweep`, `compare`, `what_if` and `minimize`."""

    time: float
    steps: float
    until: Callable[[State], ArrayLike] | str
    censor: bool


@dataclasses.dataclass(frozen=True)
class Horizon:
    """The arguments of `finite_horizon` that have these names."""

    time: float | None = None
    steps: float | None = None
    until: Callable[[State], ArrayLike] | str | None = None
    censor: bool = True

    def __post_init__(self) -> None:
        time, until = self.time, self.until
        if time is None and self.steps is None and until is None:
            raise ArgumentError("Say where a run ends, with time=, steps= or until=.")
        if not (
            time is None or (isinstance(time, int | float | np.number) and 0 < time < math.inf)
        ):
            raise ArgumentError(f"time must be a positive, finite number, but it is {time!r}.")
        if not (until is None or callable(until) or isinstance(until, str)):
            raise ArgumentError(f"until must be a function or a measure's name, not {until!r}.")

    def patience(self, max_run_steps: float = PATIENCE) -> float:
        if self.steps is not None:
            return math.inf
        # Runs to a time are all long together, so that is no sign of a fault.
        share = 1 if self.time is None else COMMON_STALL
        return whole_number("max_run_steps", max_run_steps) / share

    def wrap(self, layout: Layout, values: Values) -> tuple[Layout, Values]:
        """The model, wrapped so that each of its cycles is a run to the horizon."""
        count = 0 if self.steps is None else whole_number("steps", self.steps)
        timed, censor = self.time is not None, bool(self.censor)
        ending = Ending(timed, count > 0, self.until, censor, legacy=layout.legacy)
        layout = dataclasses.replace(layout, any_path=layout.any_path and ending.censor)
        return wrapped(layout, values, ending, self.time or 0.0, count)


def read_horizon(horizon: HorizonOptions | None) -> Horizon | None:
    if horizon is None:
        return None
    if not (isinstance(horizon, Mapping) and set(horizon) <= {"time", "steps", "until", "censor"}):
        raise ArgumentError(
            'horizon must be a dict with "time", "steps" or "until", such as {"time": 10}, but it '
            f"is {horizon!r}."
        )
    return Horizon(**horizon)
