"""Maximum likelihood where it is not regular: laws with an unknown end point, and the geometric."""

import numpy as np
import scipy

from jaxregen._base.errors import ArgumentError
from jaxregen._fitting.likelihood import MaximumLikelihood
from jaxregen.laws import Exponential, Geometric, Pareto, Shifted, Triangular


def shifted_exponential(data: np.ndarray, censored: np.ndarray) -> MaximumLikelihood:
    """The shift is the least observation, which is above the true one by an exponential time."""
    shift, events = data[~censored].min(), np.sum(~censored)
    rate = events / np.maximum(data - shift, 0).sum()
    variances = [rate**2 / events, (rate * np.sum(data >= shift)) ** -2]
    law = Shifted(Exponential(rate), shift)
    return MaximumLikelihood(law, np.diag(variances), events * (np.log(rate) - 1), 2)


def pareto(data: np.ndarray, censored: np.ndarray) -> MaximumLikelihood:
    """Its logarithm is a shifted exponential."""
    if data.min() <= 0:
        raise ArgumentError(f"Pareto cannot fit data[{data.argmin()}], which is not positive.")
    logs, scale = np.log(data), data[~censored].min()
    found = shifted_exponential(logs, censored)
    assert isinstance(found.law, Shifted) and isinstance(found.law.law, Exponential)
    total = found.log_likelihood - logs[~censored].sum()
    return MaximumLikelihood(
        Pareto(found.law.law.rate, scale), found.covariance * [1, scale**2], total, 2
    )


def geometric(data: np.ndarray, censored: np.ndarray) -> MaximumLikelihood:
    if np.any(odd := (data != np.round(data)) | (data < np.where(censored, 0, 1))):
        raise ArgumentError(
            f"Geometric cannot fit data[{odd.argmax()}], as its values are 1, 2, 3 and so on. Add "
            "1 to counts that start at 0."
        )
    events, trials = np.sum(~censored), data.sum()
    p = events / trials
    total = events * np.log(p) + (trials - events) * np.log1p(-p)
    return MaximumLikelihood(Geometric(p), np.array([[p * p * (1 - p) / events]]), total, 1)


def triangular_totals(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """The log-likelihood of the sorted data `x`, with each observation in turn for the mode."""
    size, places = len(x), np.arange(len(x))
    rising, falling = np.log(x - low), np.log(high - x)
    left = np.cumsum(rising) - (places + 1) * rising
    right = np.cumsum(falling[::-1])[::-1] - (size - places) * falling
    return left + right + size * np.log(2 / (high - low))


def triangular(data: np.ndarray, censored: np.ndarray) -> MaximumLikelihood:
    """Whatever the ends, the best mode is one of the observations."""
    if censored.any():
        raise ArgumentError("Triangular cannot be fitted to censored data. Try another family.")
    origin, unit, size = data.min(), np.ptp(data), len(data)
    x = (np.sort(data) - origin) / unit

    def totals(log_margins: np.ndarray) -> np.ndarray:
        below, above = np.exp(log_margins)
        return triangular_totals(x, -below, 1 + above)

    start, edge = -np.log(size) / 2, -25.0
    searches = (
        scipy.optimize.minimize(
            lambda z: -totals(z).max(), z, method="Nelder-Mead", bounds=[(edge, 3)] * 2
        )
        for z in ([start, start], [edge + 1, start], [start, edge + 1])
    )
    best = min(searches, key=lambda found: found.fun)
    low, mode, high = -np.exp(best.x[0]), x[totals(best.x).argmax()], 1 + np.exp(best.x[1])
    # The information is the sum of the squared scores. An upright side is known to 1 / (2 size).
    left, width = (x <= mode if mode == 1 else x < mode), high - low
    scores = np.zeros((size, 3)) + np.array([1, 0, -1]) / width
    scores[left] += np.array([1, -1, 0]) / (mode - low) - np.outer(1 / (x[left] - low), [1, 0, 0])
    scores[~left] += np.array([0, 1, -1]) / (high - mode) + np.outer(
        1 / (high - x[~left]), [0, 0, 1]
    )
    upright = np.diag([mode == 0, 0, mode == 1]) * (2 * size / width) ** 2
    covariance = np.linalg.pinv(scores.T @ scores + upright, hermitian=True) * unit**2
    law = Triangular(*(origin + unit * np.array([low, mode, high])))
    return MaximumLikelihood(law, covariance, -best.fun - size * np.log(unit), 3)
