"""Means over a finite run, and their gradients, from independent replications."""

import os
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.types import State
from jaxregen._checkpoints.checkpoint import Checkpoint
from jaxregen._driver.calls import answer
from jaxregen._driver.precision import Precision
from jaxregen._driver.request import (
    DEFAULT_STEPS,
    FIRST_ROUND,
    Request,
    effort_of,
    only_one,
)
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir.selection import Selector
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._results.results import Result
from jaxregen._run.run import PATIENCE


def finite_horizon(
    model: Model,
    *,
    key: jax.Array,
    time: float | None = None,
    steps: float | None = None,
    until: Callable[[State], ArrayLike] | str | None = None,
    replications: float | None = None,
    rtol: float | None = None,
    method: MethodChoice = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    censor: bool = True,
    max_steps: float = 1e10,
    max_run_steps: float = PATIENCE,
    progress: bool | None = None,
    controls: bool = True,
    lanes: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    max_seconds: float | None = None,
) -> Result:
    """The mean of each measure from the model's start up to a horizon, with its gradient.

    A run ends at the first of `time`, `steps` and `until` that is given. A plain measure is
    averaged over its steps and a `Level` over its time, each as a ratio of two expectations. A
    `Total` is summed, an `Ever` is a probability, and `Model.terminal` reads the last state. With
    `until` there are also "end_steps", "end_time" and "stopped", the chance that it came first.

    All is cut at the horizon. So the "wait" and "sojourn" of a `Network` count a customer who is
    still there with the time so far, and are below the means of whole visits.

    Args:
        model: The system. It need not be stable, and need not regenerate.
        key: A JAX key.
        time: The time at which a run ends. The model's steps need a `duration`.
        steps: The number of steps in one run.
        until: A function of the state that is true at the end, which does not see a state that
            takes no time; or the name of a measure, to end when it is first not 0.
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
        controls: As in `steady_state`.
        lanes: As in `steady_state`.
        checkpoint: As in `steady_state`.
        backend: As in `steady_state`.
        max_seconds: As in `steady_state`. Runs that have begun are finished.

    Examples:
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
    horizon = Horizon(time, steps, until, censor)
    patience = horizon.patience(max_run_steps)
    if replications is None:
        effort = effort_of(DEFAULT_STEPS if rtol is None else FIRST_ROUND, np.inf, patience, lanes)
    else:
        effort = effort_of(
            np.inf, whole_number("replications", replications, least=2), patience, lanes
        )
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    kept = None if checkpoint is None else Checkpoint(checkpoint)
    shared = (key, effort, method, wrt, measures, progress, controls, precision, kept)
    request = Request(*shared, horizon, backend=backend, compares_methods=True)
    return answer(model, request, max_seconds)
