"""The long-run advice of `jaxregen tune`, where nobody hangs up."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._advice.figures import figure, neighbours
from jaxregen._advice.resampling import resampled
from jaxregen._base.errors import JaxregenError, UnstableError
from jaxregen._data.uncertainty import Uncertainty
from jaxregen._data.window import Window
from jaxregen._estimators.steady_state import steady_state
from jaxregen._model.model import Model
from jaxregen._optimize.minimize import minimize
from jaxregen._results.results import Estimate
from jaxregen.laws import Scaled
from jaxregen.models import Queue

_METHODS = {"gap.law": "lr", "service.law": "lr"}
# How far to each side of the best speed its sensitivity to the data is measured.
_NUDGE = 0.04


def _queue(window: Window, servers: int, speed: float) -> Queue:
    gaps, services = resampled(window.gaps), resampled(window.services)
    return Queue(Scaled(gaps, factor=1.0), Scaled(services, factor=1 / speed), servers)


def today(
    window: Window, servers: int, load: float, key: jax.Array, notes: list[str]
) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """Today's figures, which an overloaded queue lacks; and the waits with other servers."""
    queue = _queue(window, servers, 1.0)
    found = _today(queue, key, notes) if load < 1 else None
    return found, {
        f"wait_with_{name}": _wait_with(queue, count, load, key, notes)
        for name, count in neighbours(servers).items()
    }


def _wait_with(queue: Queue, servers: int, load: float, key: jax.Array, notes: list[str]) -> Any:
    """The wait with another number of servers; None if that is overloaded, or all but."""
    if load * queue.servers >= 0.995 * servers:
        return None
    other = Queue(queue.gap, queue.service, servers)
    try:
        result = steady_state(other, key=key, steps=3e6, wrt=(), measures="wait")
    except UnstableError:
        return None
    # A wait too rare to see is reported as that, unless the batches may have been too short for it.
    kept = (note for note in result.warnings if result["wait"].value or "batch" in note)
    notes += [f"With {servers} serving: {note}" for note in kept]
    return figure(result["wait"].value, result["wait"].interval())


def _wait(queue: Model, key: jax.Array, notes: list[str], steps: float = 1e7) -> Estimate:
    result = steady_state(queue, key=key, steps=steps, method=_METHODS, measures="wait")
    notes += result.warnings
    return result["wait"]


def _real(queue: Any, value: float, stderr: float, slopes: Any) -> dict[str, Any]:
    """A figure for the real system, from its derivatives in the tilts of the two samples."""
    inputs = {
        name: np.linalg.norm(slope.law.tilt) / np.sqrt(len(law.law.data))
        for name, law, slope in (
            ("arrivals", queue.gap, slopes.gap),
            ("service_times", queue.service, slopes.service),
        )
    }
    found = Uncertainty(value, stderr, inputs)
    errors = {name: float(error) for name, error in {"simulation": stderr, **inputs}.items()}
    return figure(value, np.minimum(found.interval(), 1e300)) | {"stderr": errors}


def _today(queue: Model, key: jax.Array, notes: list[str]) -> dict[str, Any]:
    wait = _wait(queue, key, notes)
    ends = wait.grad_interval()
    # At a factor of 1, a rise of 1% in a rate is a fall of 1% in its factor.
    return {
        "wait": figure(wait.value, wait.interval()),
        "real_wait": _real(queue, wait.value, wait.stderr, wait.grad),
        "wait_change_per_percent_arrivals": figure(
            -wait.grad.gap.factor / 100, [-end.gap.factor / 100 for end in ends]
        ),
        "wait_change_per_percent_speed": figure(
            -wait.grad.service.factor / 100, [-end.service.factor / 100 for end in ends]
        ),
    }


def best(
    window: Window,
    servers: int,
    load: float,
    target_wait: float | None,
    speed_cost: float | None,
    key: jax.Array,
    notes: list[str],
) -> dict[str, Any] | None:
    queue = _queue(window, servers, max(1.0, load / 0.85))

    def cost(model: Queue, means: dict[str, Any]) -> Any:
        factor = model.service.factor  # pyright: ignore[reportAttributeAccessIssue]
        if target_wait is None:
            return means["wait"] + speed_cost / factor
        # Its slope is 0 only at the target; the second term moves on from a wait of exactly 0.
        miss = jnp.log((means["wait"] + target_wait) / (2 * target_wait))
        return miss**2 - jnp.where(means["wait"] > 0, 0.0, jnp.log(factor))

    try:
        found = minimize(cost, queue, key=key, wrt="service.factor", steps=1e7)
    except JaxregenError:
        found = None
    if found is None or not found.converged:
        notes.append(
            "No speed was found for this goal: it lies where the queue is all but overloaded, or "
            "where almost nobody waits. "
            "Choose a more moderate --target-wait or --speed-cost."
        )
        notes += [f"In the search: {note}" for note in found.means.warnings] if found else []
        return None
    notes += [f"At the best speed: {note}" for note in found.warnings]
    factor, wait = found.model.service.factor, found.means["wait"]

    def at(change: float) -> Estimate:
        moved = eqx.tree_at(lambda model: model.service.factor, queue, factor * (1 + change))
        doubts: list[str] = []
        estimate = _wait(moved, key, doubts, 1e7 if change else 3e6)
        notes.extend(f"In the range of the speed needed: {note}" for note in doubts)
        return estimate

    # The best factor moves with the data so as to keep the wait, or the slope of the cost, fixed.
    if speed_cost is None:
        slopes = at(0.0).grad
        stiffness = slopes.service.factor
    else:
        nudge = min(_NUDGE, (1 / (load * factor) - 1) / 5)
        above, below = at(nudge).grad, at(-nudge).grad
        slopes = jax.tree.map(lambda a, b: (a - b) / (2 * nudge * factor), above, below)
        stiffness = slopes.service.factor + 2 * speed_cost / factor**3
    slopes = jax.tree.map(lambda slope: slope / (stiffness * factor**2), slopes)
    return {
        "real_speed": _real(queue, 1 / factor, found.stderr.service.factor / factor**2, slopes),
        "speed": figure(1 / factor, [1 / end.service.factor for end in found.interval()]),
        "wait": figure(wait.value, wait.interval()),
        "load": float(load * factor),
    }
