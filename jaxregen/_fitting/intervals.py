"""Confidence intervals for the end points of a fitted law.

The estimate of an end point is not asymptotically normal, or becomes so only slowly (Smith 1985).
So its interval comes from an exact pivot where there is one, and else from the profile likelihood.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy

from jaxregen._fitting.likelihood import end_points_of, flat_parameters, profile
from jaxregen._fitting.nonregular import triangular_totals
from jaxregen.laws import Exponential, Law, Pareto, Shifted, Triangular

Interval = tuple[float, float]
# An interval that reaches further than 2 ** _DOUBLINGS standard errors has no bound on that side.
_DOUBLINGS = 12


def end_point_intervals(
    law: Law, covariance: np.ndarray, data: np.ndarray, censored: np.ndarray, level: float
) -> dict[int, Interval]:
    """By the place of the end point among the law's numbers."""
    if type(law) is Shifted and type(law.law) is Exponential:
        return {1: _of_shift(data, censored, level)}
    if type(law) is Pareto:
        low, high = np.exp(_of_shift(np.log(data), censored, level))
        return {1: (low, high)}
    numbers, errors, found = flat_parameters(law), np.sqrt(np.diag(covariance)), {}
    x, drops = np.sort(data[~censored]), []
    for place in end_points_of(law):
        if type(law) is Triangular:
            height = functools.partial(_triangular_profile, x, place)
        else:
            height = profile(law, place, data, censored)
        degrees = _degrees_of_freedom(law, x, numbers[place])
        drops.append(scipy.special.chdtri(degrees, 1 - level) / 2)
        found[place] = _by_likelihood_ratio(height, numbers[place], errors[place], drops[-1])
    if type(law) is Triangular:
        found[1] = _of_mode(x, law, found[0], found[2], max(drops))
    return found


def _degrees_of_freedom(law: Law, x: np.ndarray, end: float) -> float:
    """The degrees of freedom of the likelihood ratio: 1 where the density fades out towards the
    end, and 2 where it jumps there. A sample shows which by the density at its nearest point."""
    log_density = np.asarray(law.log_density(x))
    return 1 + np.exp(log_density[np.abs(x - end).argmin()] - log_density.max())


def _of_shift(data: np.ndarray, censored: np.ndarray, level: float) -> Interval:
    """The shortest exact interval for the shift of an exponential law.

    With n observations whose excesses over the least sum to T, n (least - shift) / T exceeds t
    with probability (1 + t) ** -(n - 1).
    """
    least, events = data[~censored].min(), np.sum(~censored)
    mean_excess = np.maximum(data - least, 0).sum() / np.sum(data >= least)
    return least - mean_excess * np.expm1(-np.log1p(-level) / (events - 1)), least


def _triangular_profile(x: np.ndarray, place: int, end: float) -> float:
    """The greatest log-likelihood of the sorted data, with `end` for low (place 0) or for high."""
    if place:
        x, end = -x[::-1], -end
    if end > x[0]:
        return -np.inf
    x, low = (x - x[0]) / np.ptp(x), min((end - x[0]) / np.ptp(x), -1e-11)

    def loss(log_margin: float) -> float:
        return -triangular_totals(x, low, 1 + np.exp(log_margin)).max()

    # An upright side is a maximum of its own.
    return -min(scipy.optimize.minimize_scalar(loss, bounds=(-12, 3)).fun, loss(-25))


def _of_mode(
    x: np.ndarray, law: Triangular, low: Interval, high: Interval, drop: float
) -> Interval:
    """The profile of the mode has a cusp at each observation, so all of them are tried."""
    span, tiny = np.ptp(x), 1e-11 * np.ptp(x)
    lows = np.minimum([*np.linspace(max(low[0], x[0] - span), low[1], 9), law.low], x[0] - tiny)
    highs = np.maximum(
        [*np.linspace(high[0], min(high[1], x[-1] + span), 9), law.high], x[-1] + tiny
    )
    totals = (triangular_totals(x, a, b) for a in lows for b in highs)
    heights = functools.reduce(np.maximum, totals)
    kept = np.flatnonzero(heights >= heights.max() - drop)
    outer = np.r_[low[0], x, high[1]]
    return outer[kept[0]], outer[kept[-1] + 2]


def _by_likelihood_ratio(
    height: Callable[[float], float], estimate: float, error: float, drop: float
) -> Interval:
    """The values at which the profile log-likelihood has fallen by at most `drop`."""
    floor = height(estimate) - drop

    def margin(distance: float) -> float:
        return max(height(estimate + distance * error) - floor, -10.0)

    def bound(sign: int) -> float:
        inside = 0.0
        for outside in sign * 2.0 ** np.arange(1, _DOUBLINGS + 1):
            if margin(outside) < 0:
                return estimate + error * scipy.optimize.brentq(margin, inside, outside, xtol=1e-3)
            inside = outside
        return sign * np.inf

    return bound(-1), bound(1)
