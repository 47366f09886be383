"""Long-run means and their gradients, from regenerative cycles."""

import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._checkpoints.checkpoint import Checkpoint
from jaxregen._driver.calls import answer
from jaxregen._driver.precision import Precision
from jaxregen._driver.request import (
    FIRST_ROUND,
    Request,
    effort_of,
    only_one,
    steady_effort,
)
from jaxregen._ir.selection import Selector
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._results.results import Result
from jaxregen._run.run import PATIENCE


def steady_state(
    model: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    cycles: float | None = None,
    rtol: float | None = None,
    method: MethodChoice = "auto",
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
    backend: str = "auto",
    max_seconds: float | None = None,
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
        method: "auto", "ipa", "lr" (Glynn 1987, Algorithm B), "lr-cycle" (Algorithm A), "spa"
            (smoothed IPA), "phantom" or "fd"; or a dict of these by parameter name, such as
            `{"service.rate": "lr"}`.
        wrt: The parameters to differentiate: a function that picks fields of the model, or their
            names. The default is all; `()` is none.
        measures: The names of the measures to estimate. The default is all.
        estimator: "regenerative" or "batch-means". "auto" takes batch means where cycles are too
            rare, if the model is built in or states its `traffic_intensity`.
        batch_steps: The length of a batch, and half the warm-up. By default a pilot finds it,
            and a run that shows it to be too short is repeated with a longer one.
        max_steps: The most that `rtol` may take.
        max_cycle_steps: A cycle longer than this, or a sixteenth of it in half of the lanes,
            stops the run with an `UnstableError`.
        progress: Whether to show what the call is doing. The default shows it on a terminal or in
            a notebook, from two seconds on.
        controls: Whether to cut the variance with control variates, where they are safe.
        lanes: The number of independent lanes; 64 of them keep one core busy. The default is 256,
            128 for long batches, and up to 4,096 in a long run; but under batch means a large model
            runs as 8 long chains. Give it to fill many cores or an accelerator.
        checkpoint: A file in which the run is kept as it goes. The same call resumes from it, and
            one with more steps or a tighter `rtol` extends it.
        backend: "native" compiles the step with LLVM, and "xla" runs it as a `lax.scan`. "auto"
            takes the first on CPUs, unless it lacks an operation or is the slower.
        max_seconds: End the run early after about this many seconds by the clock, with the
            intervals of the shorter run. It warns if `rtol` was not reached, or if the model had
            not settled. Compiling counts, but cannot be cut short.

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
    request = Request(
        *(key, effort, method, wrt, measures, progress, controls, precision),
        checkpoint=None if checkpoint is None else Checkpoint(checkpoint),
        estimator=estimator,
        batch_steps=batch_steps,
        backend=backend,
        free_length=not (steps or cycles or rtol),
        free_lanes=lanes is None,
        compares_methods=True,
    )
    return answer(model, request, max_seconds)
