"""How arrivals and service times vary beyond their means by period.

Each effect enters the model only where it stands out from chance, so that noise is not planned for.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxregen._planning.workload.counts import POISSON

_SIGNIFICANCE = 0.01


def slot_rates(
    table: np.ndarray, exposure: np.ndarray, parts: int, dispersion: float
) -> np.ndarray:
    """The rate in each of the `parts` of each period: its mean, and as much shape as stands out.

    The shape is taken in bands of orthogonal polynomials: a slope, a bend, and ever finer ripples.
    A band that is kept is shrunk by its share of noise, as James and Stein do.
    """
    seen, seconds = (x.sum(axis=0).reshape(-1, parts) for x in (table, exposure))
    totals = seen.sum(axis=1, keepdims=True)
    flat = totals / np.maximum(seconds.sum(axis=1, keepdims=True), 1e-9)
    # Under a flat rate, each of these has a variance of 1.
    scale = np.sqrt(np.maximum(flat * seconds * dispersion, 1e-9))
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, parts), parts - 1))[
        0
    ]
    terms, shape = (seen - flat * seconds) / scale @ basis, np.zeros(seen.shape)
    for first, last in itertools.pairwise(x for x in (1, 2, 3, 6, 12, 24, 48, 96) if x <= parts):
        squares = np.sum(terms[:, first:last] ** 2, axis=1, keepdims=True)
        kept = (special.chdtrc(last - first, squares) < _SIGNIFICANCE / 2) & (totals >= 5 * last)
        weights = np.where(kept, 1 - (last - first) / np.maximum(squares, 1e-9), 0)
        shape += weights * terms[:, first:last] @ basis[:, first:last].T
    rates = np.maximum(flat + shape * scale / np.maximum(seconds, 1e-9) * (seconds > 0), flat / 100)
    return (rates * totals / np.maximum((rates * seconds).sum(axis=1, keepdims=True), 1e-9)).ravel()


class Variation(NamedTuple):
    """The variances of a factor on each day's rate, and of another on each period's."""

    by_day: float
    by_period: float
    #: The likeliest product of the two, for each day and period.
    factors: np.ndarray


def variation(table: np.ndarray, expected: np.ndarray, dispersion: float) -> Variation:
    """By the method of moments, where chance alone gives a count `dispersion` times its mean."""
    days = (table.sum(axis=1) + 1e-9) / (expected.sum(axis=1) + 1e-9)
    fitted, count = days[:, None] * expected, len(table)
    cells = expected >= 2
    freedom = cells.sum() - cells.any(axis=0).sum() - cells.any(axis=1).sum() + 1
    by_day = by_period = 0.0
    if count > 1 and cells.any() and freedom > 0:
        squares = np.sum((table - fitted)[cells] ** 2 / np.maximum(fitted[cells], 0.5))
        if special.chdtrc(freedom, squares / dispersion) < _SIGNIFICANCE:
            by_period = (squares / freedom - dispersion) / fitted[cells].mean()
    if count > 1:
        totals = np.maximum(expected.sum(axis=1), 1e-9)
        squares = np.sum((days - 1) ** 2 * totals)
        noise = dispersion + by_period * np.sum(expected**2) / totals.sum()
        if special.chdtrc(count - 1, squares / noise) < 5 * _SIGNIFICANCE:
            by_day = (squares / (count - 1) - noise) / totals.mean()
    fitted = (days[:, None] if by_day else 1.0) * expected
    factors = fitted / np.maximum(expected, 1e-9) * (dispersion + by_period * table)
    return Variation(float(by_day), float(by_period), factors / (dispersion + by_period * fitted))


def is_poisson(gaps: np.ndarray, dispersion: float) -> bool:
    """`gaps` have a mean of 1."""
    return dispersion == 1 and abs(gaps.var() - 1) < max(POISSON, 7 / np.sqrt(len(gaps)))


def index_of_dispersion(gaps: np.ndarray, run: int) -> float:
    """The variance of a long count over its mean, if gaps are resampled in blocks of `run`."""
    sums = np.cumsum(np.r_[0, gaps, gaps[:run]])
    return max(float(np.var(sums[run:-1] - sums[: -run - 1]) / run), 0.01)


def service_scales(services: np.ndarray, periods: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Each period's mean over the day's, shrunk towards 1; and the relative error of each."""
    ratios, sizes = services / services.mean(), np.bincount(periods, minlength=count)
    means = np.bincount(periods, ratios, count) / np.maximum(sizes, 1)
    noise, freedom = ratios.var() + 1e-12, np.count_nonzero(sizes) - 1
    squares, between = sizes @ (means - 1) ** 2 / noise, 0.0
    if freedom > 0 and special.chdtrc(freedom, squares) < _SIGNIFICANCE / 10:
        between = (squares - freedom) * noise / len(services)
        noise = np.mean((ratios - means[periods]) ** 2) + 1e-12
    weights = between * sizes / (between * sizes + noise)
    return 1 + weights * (means - 1), np.sqrt(noise / len(services) + between * (1 - weights))
