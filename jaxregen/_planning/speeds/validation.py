"""Validates advice against a replay of the log, and corrects the speeds that fail there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxregen._planning.figures import Figure, figure
from jaxregen._planning.simulation.replay import Replay
from jaxregen._planning.speeds.solver import FASTEST, SpeedGoal, best_speeds, is_inside

# Advice holds if the replayed wait is within this many times the target.
_SLACK = 1.1
# A replay has no noise, so its search can come this close.
_TOLERANCE = 1e-4
_BATCHES = 10


def validated(
    best: dict[str, Any] | None, replay: Replay, goal: SpeedGoal, has_pattern: bool
) -> dict[str, Any] | None:
    """The model's `best`; or the replay's, if it fails there or the arrivals have a pattern."""
    modelled, load = best["speed"]["value"] if best else None, replay.trace.load(replay.servers)
    if best is not None:
        found, promised = float(replay.waits(best["speed"]["value"]).mean()), best["wait"]["value"]
        best = best | {"basis": "model", "model_speed": modelled, "replay_wait": found}
        misses = found > promised and replay.differ(found, promised)
        if not (has_pattern or (found > _SLACK * goal.target if goal.target else misses)):
            return best
    # A log ends before an overloaded queue has shown its worst, so such speeds are left out.
    bounds = load * (1.01 if replay.patience is None else 0.1), max(load, 1) * 1e4
    speed = _replayed_best(replay.waits, goal, modelled or load / 0.75, bounds)
    if goal.target and not is_inside(speed, bounds):
        return best
    waits = replay.waits(speed)
    return {
        "real_speed": _real_speed(replay, speed, waits, goal.target is None),
        "speed": figure(speed, [speed]),
        "wait": figure(waits.mean(), [waits.mean()]),
        "load": load / speed,
        "basis": "replay",
        "model_speed": modelled,
        "replay_wait": float(waits.mean()),
    }


def validated_by_period(
    speeds: np.ndarray, replay: Replay, edges: np.ndarray, target: float
) -> np.ndarray:
    """If the replayed day misses the target, each period that does gets more speed.

    Those that miss by more get more, and one factor is solved for, so that the day just meets it.
    """
    *periods, day = replay.trace.period_means(replay.waits(speeds, edges), edges)
    if day <= _SLACK * target:
        return speeds
    misses = np.log(np.clip(np.nan_to_num(periods) / target, 1, 16))

    def raised(factor: float) -> np.ndarray:
        return np.minimum(speeds * factor ** (misses / misses.max()), FASTEST)

    goal, bounds = SpeedGoal(target), (1.0, FASTEST / speeds.min() + 1)
    return raised(_replayed_best(lambda x: replay.waits(raised(x), edges), goal, 1.0, bounds))


def _replayed_best(
    waits: Callable[[float], np.ndarray], goal: SpeedGoal, start: float, bounds: tuple[float, float]
) -> float:
    """It aims just below a target, which then holds."""
    aim = goal._replace(target=goal.target and goal.target * (1 - 4 * _TOLERANCE))
    (speed,) = best_speeds(
        lambda x: waits(x[0]).mean(keepdims=True), aim, start, bounds, tolerance=_TOLERANCE
    )
    return float(speed)


def _real_speed(replay: Replay, speed: float, waits: np.ndarray, priced: bool) -> Figure:
    """By batch means over the log: of the wait, or for a price of its slope."""
    slow, fast = (replay.waits(speed * np.exp(x)) for x in (-0.1, 0.1))
    terms, slope = waits, (slow - fast).mean() / 0.2
    if priced:
        terms, slope = (slow - fast) / 0.2, (slow + fast - 2 * waits).mean() / 0.01 + slope
    parts = [part.mean() for part in np.array_split(terms, _BATCHES)]
    services = replay.trace.services
    own = services.std() / services.mean() / np.sqrt(len(services))
    error = max(min(np.std(parts, ddof=1) / np.sqrt(_BATCHES) / max(slope, 1e-300), 1), own)
    errors = {"simulation": 0.0, "arrivals": np.sqrt(error**2 - own**2), "service_times": own}
    ends = speed * np.exp(2.26 * error * np.array([-1, 1]))  # Student's quantile for ten parts.
    return {**figure(speed, ends), "stderr": {k: float(speed * x) for k, x in errors.items()}}
