"""The long-run figures of `jaxregen tune`: today's, and those at the best speed."""

from typing import Any

import numpy as np

from jaxregen._base.errors import UnstableError
from jaxregen._planning.figures import figure, neighbours, with_input_error
from jaxregen._planning.speeds.queues import Sensitivity, SteadyQueue
from jaxregen._planning.speeds.solver import SpeedGoal, best_speeds, is_inside

# How far to each side of the best speed the curvature of the wait is measured.
_SPACING = 0.04
# The longest last step, in the logarithm of the speed, for which a tangent is trusted.
_LONGEST_STEP = 0.05


def today(queue: SteadyQueue) -> dict[str, Any]:
    """Today's figures, which an overloaded queue lacks; and the waits with other servers."""
    found = None
    if queue.slowest < 1:
        here = queue.sensitivity(1.0, "")
        found = here.figures | {
            "real_wait": with_input_error(here.figures["wait"], here.inputs),
            "wait_change_per_percent_arrivals": here.per_percent_arrivals,
            "wait_change_per_percent_speed": here.per_percent_speed,
        }
    counts = neighbours(queue.servers).items()
    return {"today": found} | {f"wait_with_{k}": queue.wait_with(count) for k, count in counts}


def at_best_speed(queue: SteadyQueue, goal: SpeedGoal) -> dict[str, Any] | None:
    """None if the goal lies out of reach, or where the waits are too rare or long to measure."""
    floor, load = queue.slowest, queue.load
    # The search is over the speed beyond the least stable one: a wait goes as 1 over that.
    bounds = (0.005 * load if floor else load / 4), 1000 * max(load, 1)
    try:
        (spare,) = best_speeds(
            lambda x: np.array([queue.rough_wait(floor + x[0])]), goal, load / 0.75 - floor, bounds
        )
        return _refined(queue, goal, floor + spare) if is_inside(spare, bounds) else None
    except UnstableError:
        return None


def _refined(queue: SteadyQueue, goal: SpeedGoal, speed: float) -> dict[str, Any] | None:
    """One more step of Newton's method, from a long run; and its errors, by the delta method.

    The best speed is a root: of the wait less the target, or of the slope of the cost. So whatever
    moves that residual moves the logarithm of the speed by as much over the residual's slope.
    """
    label = "In the range of the speed needed: "
    here = queue.sensitivity(speed, label)
    slope, inputs = -_slope(here), here.inputs
    if not goal.target:
        spacing = min(_SPACING, (1 - queue.slowest / speed) / 5)
        below, above = (queue.sensitivity(speed * np.exp(x), label) for x in (-spacing, spacing))
        slope = (_slope(above) - _slope(below)) / (2 * spacing) + goal.price * speed
        inputs = {k: (above.inputs[k] - below.inputs[k]) / (2 * spacing) for k in inputs}
    if not (here.figures["wait"]["value"] > 0 and slope > 0):
        return None
    wanted, margin = _residual(here, goal, speed) / slope
    step = np.clip(wanted, -_LONGEST_STEP, _LONGEST_STEP)
    if not goal.target and abs(step) > margin:
        # Where ties put a kink in the cost, its slope jumps past 0, and a step only overshoots.
        moved = speed * np.exp(step)
        left, _ = _residual(queue.sensitivity(moved, label), goal, moved) / slope
        step *= abs(left) < max(abs(wanted) / 2, 2 * margin)
    speed, margin = float(speed * np.exp(step)), min(margin + abs(wanted - step), 1)
    shown = figure(speed, speed * np.exp([-margin, margin]))
    return queue.figures(queue.servers, speed, "At the best speed: ") | {
        "speed": shown,
        "real_speed": with_input_error(shown, {k: speed * x / slope for k, x in inputs.items()}),
        "load": queue.load / speed,
    }


def _residual(found: Sensitivity, goal: SpeedGoal, speed: float) -> np.ndarray:
    """Positive if more speed is needed; and the half width of its interval."""
    if goal.target:
        wait = found.figures["wait"]
        return np.array([wait["value"] - goal.target, (wait["high"] - wait["low"]) / 2])
    change = found.per_percent_speed
    return np.array([-_slope(found) - goal.price * speed, 50 * (change["high"] - change["low"])])


def _slope(found: Sensitivity) -> float:
    """Of the wait, in the logarithm of the speed."""
    return 100 * found.per_percent_speed["value"]
