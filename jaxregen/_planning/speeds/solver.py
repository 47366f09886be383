"""The speed in each period that meets a mean wait, or that is best at a price."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxregen._planning.staffing.search import responsible_periods

#: The speeds that may be advised for a period.
SLOWEST, FASTEST = 0.25, 20.0
# Periods this far apart hardly act on each other, so one run perturbs them all.
_STRIDE = 5
# The longest step in the logarithm of a speed, and the most steps.
_LONGEST_STEP, _MOST_STEPS = 0.4, 40
#: From the speed in each period, the mean wait in each, on common random numbers.
Waits = Callable[[np.ndarray], np.ndarray]


class SpeedGoal(NamedTuple):
    """A mean wait to reach; or else the seconds of mean wait that a unit of speed is worth."""

    target: float | None = None
    price: float = 0.0


def best_speeds(
    waits: Waits,
    goal: SpeedGoal,
    start: float | np.ndarray,
    bounds: tuple[float, float],
    *,
    weights: tuple[np.ndarray, np.ndarray] | None = None,
    tolerance: float = 0.01,
) -> np.ndarray:
    """Newton's method in the logarithms of the speeds, with slopes by finite differences.

    For a target, each period's wait is brought within the share `tolerance` of it. For a price,
    each speed moves until a little more of it saves as much waiting as it costs. `weights` then
    has each period's share of the arrivals, and its share of the time.
    """
    low, high = np.log(bounds)
    logs = np.log(np.atleast_1d(start)).clip(low, high)
    shares, durations = weights or (np.ones(1), np.ones(1))
    limits, taken = np.full(len(logs), _LONGEST_STEP), np.zeros(len(logs))
    elasticities, last, before = np.zeros(0), np.inf, np.zeros(0)
    spacing = 0.03 if goal.target else 0.01
    for _ in range(_MOST_STEPS):
        here = waits(np.exp(logs))
        if goal.target:
            shifted = here + 1e-3 * goal.target  # A wait of 0 has no logarithm.
            miss = np.log(shifted / (1.001 * goal.target))
            free = ~(((logs <= low) & (miss < 0)) | ((logs >= high) & (miss > 0)))
            worst = np.abs(miss[free]).max(initial=0)
            # When small misses stop shrinking, what is left is the roughness of the sample.
            if worst < tolerance or 0.9 * last < worst <= 4 * tolerance:
                break
            if not elasticities.size or worst > max(0.6 * last, 4 * tolerance):
                elasticities = np.minimum(_slopes(waits, logs, here, spacing), 0) / shifted[:, None]
            elif len(logs) == 1:  # The secant costs no run.
                elasticities = ((miss - before) / taken)[None]
            np.fill_diagonal(elasticities, np.minimum(elasticities.diagonal(), -1))
            step, last, before = np.zeros(len(logs)), worst, miss
            step[free] = -np.linalg.lstsq(elasticities[np.ix_(free, free)], miss[free])[0]
        else:
            slopes = _slopes(waits, logs, here, spacing)
            costs = goal.price * durations * np.exp(logs + spacing / 2)
            # The saving falls with the speed about as a wait does, and the cost rises in step.
            falls = np.maximum(-slopes.sum(axis=1) / (here + 1e-300), 1) + 1.5
            step = np.log(np.maximum(-shares @ slopes / costs, 0.05)) / falls
        # Going back by over half the last step halves the limit, so that the search cannot cycle.
        limits = np.where(step * taken < -0.5 * taken**2, limits / 2, limits)
        taken = (logs + step.clip(-limits, limits)).clip(low, high) - logs
        logs = logs + taken
        if not goal.target and np.abs(taken).max() < 0.4 * tolerance:
            break
    # A forward difference is the slope half its spacing further on.
    return np.exp(logs if goal.target else logs + spacing / 2).clip(*bounds)


def is_inside(speed: float, bounds: tuple[float, float]) -> bool:
    """Whether a search has found its goal, and has not merely stopped at a bound."""
    return bounds[0] * 1.01 < speed < bounds[1] / 1.01


def _slopes(waits: Waits, logs: np.ndarray, here: np.ndarray, spacing: float) -> np.ndarray:
    """Of each period's wait, in the logarithm of each period's speed."""
    count = len(logs)
    slopes, rows = np.zeros((count, count)), np.arange(count)
    for first in range(min(_STRIDE, count)):
        changed = rows[first::_STRIDE]
        there = waits(np.exp(logs + spacing * np.isin(rows, changed)))
        slopes[rows, responsible_periods(changed, count)] = (there - here) / spacing
    return slopes
