"""The speed in each period that meets a mean wait, or is best at a price."""

from collections.abc import Callable

import numpy as np

from jaxregen._advice.search import owners

#: The speeds that may be advised.
SLOWEST, FASTEST = 0.25, 20.0
# Periods this far apart change in one run, by this much in the logarithm of their speed.
_STRIDE, _NUDGE = 5, 0.01
#: From the speed in each period, the mean wait in each, always on the same random numbers.
Waits = Callable[[np.ndarray], np.ndarray]


def _slopes(waits: Waits, logs: np.ndarray, here: np.ndarray, nudge: float) -> np.ndarray:
    """Of each period's wait, in the logarithm of each period's speed."""
    count = len(logs)
    slopes, rows = np.zeros((count, count)), np.arange(count)
    for first in range(min(_STRIDE, count)):
        changed = rows[first::_STRIDE]
        there = waits(np.exp(logs + nudge * np.isin(rows, changed)))
        slopes[rows, owners(changed, count)] = (there - here) / nudge
    return slopes


def for_target(
    waits: Waits, start: np.ndarray, target: float, bounds: tuple[float, float]
) -> np.ndarray:
    """Newton's method, with each speed set by its own period's wait."""
    logs, (low, high), elasticities, last = np.log(start), np.log(bounds), None, np.inf
    for _ in range(25):
        here = waits(np.exp(logs))
        miss = np.log((here + 1e-3 * target) / (1.001 * target))
        moving = ~(((logs <= low) & (miss < 0)) | ((logs >= high) & (miss > 0)))
        if (worst := np.abs(miss[moving]).max(initial=0)) < 0.01:
            break
        if elasticities is None or worst > max(0.6 * last, 0.04):
            slopes = _slopes(waits, logs, here, 3 * _NUDGE) / (here[:, None] + 1e-3 * target)
            elasticities = np.minimum(slopes, 0)
            np.fill_diagonal(elasticities, np.minimum(slopes.diagonal(), -1))
        elif worst > 0.9 * last:
            break  # What is left is the roughness of the sample.
        step, last = np.zeros(len(logs)), worst
        step[moving] = -np.linalg.lstsq(elasticities[np.ix_(moving, moving)], miss[moving])[0]
        logs = np.clip(logs + np.clip(step, -0.4, 0.4), low, high)
    return np.exp(logs)


def for_price(
    waits: Waits,
    start: np.ndarray,
    shares: np.ndarray,
    prices: np.ndarray,
    bounds: tuple[float, float],
) -> np.ndarray:
    """Moves each speed until a little more of it saves as much waiting as it costs."""
    logs, (low, high) = np.log(start), np.log(bounds)
    for turn in range(14):
        here = waits(np.exp(logs))
        slopes = _slopes(waits, logs, here, _NUDGE)
        # The slopes are those of half a nudge further on.
        ratios = np.maximum(-shares @ slopes / (prices * np.exp(logs + _NUDGE / 2)), 0.05)
        stiffness = np.maximum(-slopes.sum(axis=1) / (here + 1e-300), 1) + 1.5
        step = np.clip(np.log(ratios) / stiffness, -0.4, 0.4) * (1 if turn < 8 else 0.5)
        before, logs = logs, np.clip(logs + step, low, high)
        if np.abs(logs - before).max() < 0.004:
            break
    return np.exp(logs + _NUDGE / 2).clip(*bounds)
