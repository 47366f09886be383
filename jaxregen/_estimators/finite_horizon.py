"""Means over a finite run, and their gradients, from independent replications."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._component import whole_number
from jaxregen._engine.kernel import COMMON_STALL
from jaxregen._engine.layout import Layout, Values, wrapped
from jaxregen._engine.program import program_of
from jaxregen._engine.run import PATIENCE
from jaxregen._engine.stream import as_key
from jaxregen._errors import ArgumentError
from jaxregen._estimators import driver
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.replications import Ending
from jaxregen._estimators.request import (
    DEFAULT_STEPS,
    FIRST_ROUND,
    Request,
    checked,
    effort_of,
    growing,
    only_one,
)
from jaxregen._estimators.results import Result
from jaxregen._estimators.selection import Selector
from jaxregen._model import Model


def finite_horizon(
    model: Model,
    *,
    key: jax.Array,
    time: float | None = None,
    steps: float | None = None,
    until: Callable[[Any], Any] | str | None = None,
    replications: float | None = None,
    rtol: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    censor: bool = True,
    max_steps: float = 1e10,
    max_run_steps: float = PATIENCE,
    progress: bool | None = None,
) -> Result:
    """The mean of each measure from the model's start up to a horizon, with its gradient.

    A run ends at the first of `time`, `steps` and `until` that is given. A plain measure is
    averaged over its steps and a `Level` over its time, each as a ratio of two expectations. A
    `Total` is summed, an `Ever` is a probability, and `Model.terminal` reads the last state. With
    `until` there are also "end_steps", "end_time" and "stopped", the chance that it came first.

    Args:
        model: The system. It need not be stable, and need not regenerate.
        key: A JAX key.
        time: The time at which a run ends. The model's steps need a `duration`.
        steps: The number of steps in one run.
        until: A function of the state after each step that is true at the end; or the name of a
            measure, to end when it is first not 0.
        replications: The number of runs. The default is as many as fill ten million steps.
        rtol: Replicate until each 95% interval is within this share of its estimate.
        method: As in `steady_state`.
        wrt: As in `steady_state`.
        measures: As in `steady_state`.
        censor: Score a clock of an event model that is cancelled or outlives the run by its
            survival function (Nakayama and Shahabuddin 1998). False uses its whole density, which
            has more variance but is cheaper for a Gamma law.
        max_steps: The most that `rtol` may take, over all runs.
        max_run_steps: Runs longer than this (without `time`, than a sixteenth of it) in half of the
            lanes stop the call with an `UnstableError`.
        progress: As in `steady_state`.

    Example:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> shop = rg.models.Network(arrivals=[Exponential(0.5)], services=[Exponential(1.0)])
        >>> result = rg.finite_horizon(shop, key=jax.random.key(0), time=40, measures="arrived")
        >>> arrived = result["arrived"]
        >>> print(f"{arrived.value[0]:.0f} {arrived.grad.arrivals[0].rate[0]:.0f}")
        20 40
    """
    key = as_key(key)
    only_one(replications=replications, rtol=rtol)
    patience = math.inf if steps else whole_number("max_run_steps", max_run_steps)
    if time is not None:  # Runs to a time are all long together, so that is no sign of a fault.
        patience /= COMMON_STALL
    if replications is None:
        effort = effort_of(DEFAULT_STEPS if rtol is None else FIRST_ROUND, np.inf, patience)
    else:
        effort = effort_of(np.inf, whole_number("replications", replications, least=2), patience)
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    request = Request(key, method, wrt, measures, precision, progress)

    def estimate(model: Model) -> Result:
        layout, values = up_to(model, time, steps, until, censor)
        plan, warnings = request.plan(program_of(layout))
        return request.answer(plan, values, warnings, effort)

    with driver.precision_context():
        return growing(estimate, model)


def up_to(
    model: Model, time: Any = None, steps: Any = None, until: Any = None, censor: bool = True
) -> tuple[Layout, Values]:
    """The model, wrapped so that each of its cycles is a run to the horizon."""
    if time is None and steps is None and until is None:
        raise ArgumentError("Say where a run ends, with time=, steps= or until=.")
    if time is not None and not (isinstance(time, int | float | np.number) and 0 < time < math.inf):
        raise ArgumentError(f"time must be a positive, finite number, but it is {time!r}.")
    if not (until is None or callable(until) or isinstance(until, str)):
        raise ArgumentError(f"until must be a function or a measure's name, but it is {until!r}.")
    count = 0 if steps is None else whole_number("steps", steps)
    ending = Ending(time is not None, steps is not None, until, bool(censor))
    return wrapped(*checked(model), ending, time or 0.0, count)
