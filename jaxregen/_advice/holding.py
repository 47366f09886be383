"""Makes advice hold on the log's own arrivals."""

from typing import Any

import numpy as np
import scipy

from jaxregen._advice.figures import figure
from jaxregen._advice.replay import Replay

#: Advice holds if the replayed wait is within this many times the target.
SLACK = 1.1
_BATCHES = 10


def held(
    best: dict[str, Any] | None, replay: Replay, load: float, cause: Any, target: Any, price: Any
) -> dict[str, Any] | None:
    """The model's `best`; or the replay's, if it fails there or `cause` says it misleads."""

    def wait(log_speed: float) -> float:
        return float(replay.waits(np.exp(log_speed)).mean())

    modelled = best and best["speed"]["value"]
    if best is not None:
        found, promised = wait(np.log(best["speed"]["value"])), best["wait"]["value"]
        best = best | {"basis": "model", "model_speed": modelled, "replay_wait": found}
        misses = found > promised and replay.differ(found, promised)
        if not (found > SLACK * target if target else misses) and cause != "pattern":
            return best
    # A log ends before an overloaded queue has shown its worst.
    ends = np.log(load * (1.01 if replay.patience is None else 0.1)), np.log(max(load, 1) * 1e4)
    solvers: Any = scipy.optimize
    if target is None:
        options = {"bounds": ends, "options": {"xatol": 2e-3}}
        place = solvers.minimize_scalar(lambda x: wait(x) + price * np.exp(x), **options).x
    elif wait(ends[0]) > target > wait(ends[1]):
        # The root is rounded up, so that the target holds.
        place = solvers.brentq(lambda x: np.log(wait(x) / target + 1e-6), *ends, xtol=2e-4) + 2e-4
    else:
        return best
    speed, waits = float(np.exp(place)), replay.waits(np.exp(place))
    return {
        "real_speed": _real_speed(replay, speed, waits, target is None),
        "speed": figure(speed, [speed]),
        "wait": figure(waits.mean(), [waits.mean()]),
        "load": load / speed,
        "basis": "replay",
        "model_speed": modelled,
        "replay_wait": float(waits.mean()),
    }


def _real_speed(replay: Replay, speed: float, waits: np.ndarray, priced: bool) -> dict[str, Any]:
    """From how much the wait, or for a price its slope, differs between parts of the log."""
    slow, fast = (replay.waits(speed * np.exp(x)) for x in (-0.1, 0.1))
    terms, slope = waits, (slow - fast).mean() / 0.2
    if priced:
        terms, slope = (slow - fast) / 0.2, (slow + fast - 2 * waits).mean() / 0.01 + slope
    parts = [part.mean() for part in np.array_split(terms, _BATCHES)]
    services = replay.window.services
    own = services.std() / services.mean() / np.sqrt(len(services))
    error = max(min(np.std(parts, ddof=1) / np.sqrt(_BATCHES) / max(slope, 1e-300), 1), own)
    errors = {"simulation": 0.0, "arrivals": np.sqrt(error**2 - own**2), "service_times": own}
    ends = speed * np.exp(2.26 * error * np.array([-1, 1]))  # Student's quantile for ten parts.
    return figure(speed, ends) | {"stderr": {k: float(speed * x) for k, x in errors.items()}}


def held_by_period(
    speeds: np.ndarray, replay: Replay, edges: np.ndarray, target: float, fastest: float
) -> np.ndarray:
    """If the replayed day misses the target, with more speed in each period that does."""
    periods = np.searchsorted(edges[1:-1], replay.window.places, "right")
    counts = np.maximum(np.bincount(periods, minlength=len(speeds)), 1)
    for turn in range(30):
        waits = replay.waits(speeds, edges)
        misses = np.bincount(periods, waits, len(speeds)) / counts / target
        late = (misses > 1.02) & (speeds < fastest)
        if waits.mean() <= target * (1.0 if turn else SLACK) or not late.any():
            break
        speeds = np.minimum(speeds * np.where(late, misses**0.12, 1).clip(1, 1.4), fastest)
    return speeds
