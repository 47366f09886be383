"""Long-run means and their gradients, from regenerative cycles."""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._component import whole_number
from jaxregen._engine.layout import Values
from jaxregen._engine.run import PATIENCE, Effort, Run
from jaxregen._engine.stream import as_key
from jaxregen._errors import StalledError
from jaxregen._estimators import driver
from jaxregen._estimators.batches import set_up, with_fewer_lanes, with_warm_up
from jaxregen._estimators.checkpoints import Checkpoint
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.request import (
    FIRST_ROUND,
    Request,
    checked,
    effort_of,
    only_one,
    steady_effort,
    suited,
)
from jaxregen._estimators.results import Result
from jaxregen._estimators.selection import Selector
from jaxregen._estimators.wrappers import length_of, with_length
from jaxregen._model import Model

# A run that finds its batches too short starts again with them so many times as long.
_LENGTHENINGS = (4, 16)


def steady_state(
    model: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    cycles: float | None = None,
    rtol: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    estimator: str = "auto",
    batch_steps: int | None = None,
    max_steps: float = 1e10,
    max_cycle_steps: float = PATIENCE,
    progress: bool | None = None,
    controls: bool = True,
    lanes: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The long-run mean of each measure and its gradient, with standard errors, from one run.

    Give at most one of `steps`, `cycles` and `rtol`; the default is ten million steps, and more for
    batch means. Without `rtol` the call composes with `jit`, `vmap` and `grad`, and then works in
    the caller's precision and reports a failure in `result.status`.

    Args:
        model: The system.
        key: A JAX key. The result depends on it and not on the number of cores.
        steps: Count at least this many steps, over all lanes. Open cycles are finished.
        cycles: Count exactly this many cycles.
        rtol: Run until each 95% interval is within this share of its estimate. A small
            derivative is held to the precision of the measure's largest one.
        method: "auto", "ipa", "lr" (Glynn 1987, Algorithm B), "lr-cycle" (Algorithm A) or "fd";
            or a dict of these by parameter name, such as `{"service.rate": "lr"}`.
        wrt: The parameters to differentiate: a function that picks fields of the model, or their
            names. The default is all; `()` is none.
        measures: The names of the measures to estimate. The default is all.
        estimator: "regenerative" or "batch-means". "auto" takes batch means where cycles are too
            rare, if the model is built in or states its `traffic_intensity`.
        batch_steps: The length of a batch, and half the mean warm-up. By default a pilot finds it,
            and a run that shows it to be too short is repeated with a longer one.
        max_steps: The most that `rtol` may take.
        max_cycle_steps: A cycle longer than this, or a sixteenth of it in half of the lanes,
            stops the run with an `UnstableError`.
        progress: Whether to show a progress bar. The default shows it on a terminal in long runs.
        controls: Whether to cut the variance with control variates, where they are safe.
        lanes: The number of independent lanes; 64 of them keep one core busy. The default is 256,
            128 for long batches, and up to 4,096 in a long run. Raise it to fill many cores or an
            accelerator.
        checkpoint: A file in which the run is kept as it goes. The same call resumes from it, and
            one with more steps or a tighter `rtol` extends it.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> wait = rg.steady_state(queue, key=jax.random.key(0))["wait"]
        >>> print(f"{wait.value:.1f} {wait.grad.service.rate:.1f} {wait.method.service.rate}")
        1.0 -3.0 ipa
    """
    key = as_key(key)
    only_one(steps=steps, cycles=cycles, rtol=rtol)
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    patience = whole_number("max_cycle_steps", max_cycle_steps)
    if cycles is not None:
        effort = effort_of(np.inf, whole_number("cycles", cycles, least=2), patience, lanes)
    else:
        effort = steady_effort(
            steps if rtol is None else min(FIRST_ROUND, max_steps), patience, lanes
        )
    if batch_steps is not None:
        batch_steps = whole_number("batch_steps", batch_steps)
    if estimator == "auto" and (cycles or batch_steps):
        estimator = "batch-means" if batch_steps else "regenerative"
    kept = None if checkpoint is None else Checkpoint(checkpoint)
    request = Request(key, method, wrt, measures, precision, progress, controls, kept)

    stored = kept and kept.batching()
    may_restart = functools.partial(_may_restart, kept)

    def estimate(model: Model, estimator: str = estimator) -> Result:
        if stored and estimator == "auto":
            estimator = "batch-means"
        layout, values = suited(*checked(model), method)
        plan, values, warnings = set_up(
            layout, values, request.plan, key, estimator, batch_steps, stored
        )

        def attempt(values: Values) -> tuple[Run, Effort]:
            fitted = effort if lanes else with_fewer_lanes(plan, values, effort)
            if not (steps or cycles or rtol):
                fitted = with_warm_up(plan, values, fitted)
            return request.vetted(Run(plan, values, key), fitted)

        def lengthened() -> Iterator[tuple[Run, Effort]]:
            yield attempt(values)
            for factor in () if batch_steps else _LENGTHENINGS:
                if may_restart():
                    yield attempt(with_length(values, factor * length_of(values)))

        try:
            return driver.estimate(lengthened(), precision, warnings, progress, kept)
        except StalledError:
            # A system may empty often while it is new, and never once its slow parts have filled.
            if estimator != "auto" or not model._may_batch() or patience != PATIENCE:
                raise
            if not may_restart():
                raise
        return estimate(model, "batch-means")

    return request.growing(estimate, model)


def _may_restart(checkpoint: Checkpoint | None) -> bool:
    return checkpoint is None or checkpoint.start_over()
