"""Arrivals counted by day and by time of day, and the kinds of day that they show."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.days import weekday_of
from jaxregen._logs.formatting import time_text

#: A stretch with no arrivals was closed, or not logged, if this many were expected in it.
TOO_MANY = 7.0
# Kinds of day differ by this share of their arrivals; or by `_SLIGHT`, if many weeks confirm it.
_DISTINCT, _SLIGHT = 0.35, 0.1
#: Arrivals whose variance is within this share of a Poisson stream's pass for one.
POISSON = 0.15


def divided(edges: np.ndarray, parts: int) -> np.ndarray:
    places = np.arange((len(edges) - 1) * parts + 1) / parts
    return np.interp(places, np.arange(len(edges)), edges)


class Counts(NamedTuple):
    """An entry for each arrival, or for each row of a report."""

    days: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    #: The length of a report's interval; 0 for arrivals.
    length: float
    #: The time of day at which a day begins; None if there is no clock.
    origin: float | None

    def only(self, kept: np.ndarray) -> "Counts":
        days, offsets, weights = self.days[kept], self.offsets[kept], self.weights[kept]
        return self._replace(days=days, offsets=offsets, weights=weights)

    def table(self, edges: np.ndarray) -> np.ndarray:
        """The arrivals between `edges`, with a row for each day."""
        days, rows = np.unique(self.days, return_inverse=True)
        if self.length:
            starts, columns = np.unique(self.offsets, return_inverse=True)
            shares = np.diff(np.clip((edges - starts[:, None]) / self.length, 0, 1))
        else:
            columns = np.searchsorted(edges, self.offsets, "right")
            columns, shares = columns - (self.offsets == edges[-1]), None
        width = len(edges) + 1 if shares is None else len(shares)
        cells = np.bincount(rows * width + columns, self.weights, len(days) * width)
        cells = cells.reshape(-1, width)
        return cells[:, 1:-1] if shares is None else cells @ shares

    def dispersion(self, cuts: np.ndarray) -> float:
        """The index of dispersion of short counts, from adjacent pairs so that trends cancel."""
        table = self.table(divided(cuts, 4))
        first, second = table[:, ::2], table[:, 1::2]
        seen = first + second > 1
        squares, pairs = np.sum((first - second)[seen] ** 2 / (first + second)[seen]), seen.sum()
        beyond = pairs and squares > (1 + POISSON) * pairs and not self.length
        return float(squares / pairs) if beyond and special.chdtrc(pairs, squares) < 0.001 else 1.0

    def recur(self) -> bool:
        """Whether arrivals come at the same times each day, as appointments do.

        Counts in the same quarter of an hour then vary from day to day by less than half of what
        Poisson counts would. People come early or late, so several grids are tried.
        """
        for lag in (0, 300, 600):
            first = self.offsets.min() - (self.offsets.min() + (self.origin or 0.0) + lag) % 900
            table = self.table(np.arange(first, self.offsets.max() + 901, 900))
            table = table[:, table.any(axis=0)]
            squares = np.sum((table - table.mean(axis=0)) ** 2 / table.mean(axis=0))
            freedom = table.size - table.shape[1]
            if squares < freedom / 2 and special.chdtr(freedom, squares) < 1e-5:
                return True
        return False

    def exposure(self, edges: np.ndarray) -> np.ndarray:
        """The seconds of each cell of `table` that the log covers: it may begin and end mid-day."""
        days = np.unique(self.days)
        spans = np.tile([edges[0], edges[-1]], (len(days), 1))
        for side in (0, -1) if len(days) > 1 else ():
            own = self.days == days[side]
            first, last = self.offsets[own].min(), self.offsets[own].max() + self.length
            outside = self.offsets < first if side == 0 else self.offsets >= last
            missed, rest = (self.weights[~own & part].sum() for part in (outside, ~outside))
            size = min(self.weights[own].sum() / max(rest, 1e-9), 1 / (len(days) - 1))
            if missed * size > TOO_MANY:
                spans[side, side] = (first, last)[side]
        return np.diff(np.clip(edges, spans[:, :1], spans[:, 1:]))

    def edges(self, period: float, most: int) -> np.ndarray:
        """Periods start on multiples of their length, by the clock; the ends are the log's."""
        places, origin = np.sort(self.offsets[self.weights > 0]), self.origin or 0.0
        first, last = places[0] + origin, places[-1] + self.length + origin
        if (last - first) / period > most:
            raise ArgumentError(
                f"--period makes {(last - first) / period:,.0f} periods of {time_text(period)} "
                f"in this log, and at most {most} are served. Give a longer one, or use "
                "--from and --to."
            )
        if not self.length:
            few = min(10, len(places) - 1)
            early, late = places[few] - places[0], places[-1] - places[-1 - few]
            steps = [x for x in (period, 3600, 1800, 900, 300, 60, 1) if x <= period]
            # The roundest times before the first arrival and after the last that chance allows.
            starts = (first // x * x for x in steps)
            first = next((x for x in starts if (first - x) * few <= TOO_MANY * early), first)
            ends = ((last // x + 1) * x for x in steps)
            last = next((x for x in ends if (x - last) * few <= TOO_MANY * late), last)
            if len(places) == 1 or last <= first:
                first, last = first // period * period, (first // period + 1) * period
            first = max(first, origin)
        inner = np.arange(first // period + 1, last / period) * period
        # A sliver at either end has too few arrivals for a rate, and joins its neighbour.
        inner = inner[(inner > first + period / 10) & (inner < last - period / 10)]
        return np.r_[first, inner, last] - origin


def day_types(counts: Counts, has_weekdays: bool) -> list[np.ndarray]:
    """The entries of each kind of day, busiest first, by agglomerative clustering of weekdays."""
    days, rows = np.unique(counts.days, return_inverse=True)
    if not has_weekdays or len(days) == 1:
        return [np.ones(len(rows), bool)]
    edges = np.linspace(counts.offsets.min(), counts.offsets.max() + counts.length + 1e-6, 9)
    table, covered = counts.table(edges), counts.exposure(edges) / np.diff(edges)
    weekdays, whole = weekday_of(days), covered.min(axis=1) > 0.99
    groups = [weekdays == weekday for weekday in np.unique(weekdays)]
    dispersion = counts.dispersion(edges)
    # How much one weekday's total varies from week to week.
    logs = [np.log(table[g & whole].sum(axis=1) + 1) for g in groups if (g & whole).any()]
    freedom = sum(len(x) - 1 for x in logs)
    variance = sum(np.sum((x - x.mean()) ** 2) for x in logs) / max(freedom, 1)

    def distance(one: np.ndarray, other: np.ndarray) -> float:
        """Between two groups of days; infinite if they differ significantly."""
        seen = np.array([table[group].sum(axis=0) for group in (one, other)])
        spans = np.array([covered[group].sum(axis=0) for group in (one, other)])
        shared = (spans.min(axis=0) > 0.2) & (seen.sum(axis=0) > 0)
        if not shared.any():
            return _DISTINCT
        seen, spans = seen[:, shared], spans[:, shared]
        rates, expected = seen / spans, seen.sum(axis=0) * spans / spans.sum(axis=0)
        totals = rates.sum(axis=1) + 1e-9
        gap = 2 * np.abs(rates[0] - rates[1]).sum() / totals.sum()
        by_part = np.sum((seen - expected) ** 2 / expected) / dispersion
        overall = np.sum((seen - expected).sum(axis=1) ** 2 / expected.sum(axis=1)) / dispersion
        p_value = min(special.chdtrc(shared.sum(), by_part), special.chdtrc(1, overall))
        differs = gap > _DISTINCT
        if freedom >= 4:
            ratio = abs(np.log(totals[0] / totals[1]))
            error = np.sqrt(variance * (1 / one.sum() + 1 / other.sum())) + 1e-9
            p_of_ratio = 2 * special.stdtr(freedom, -ratio / error)
            shape = np.abs(rates[0] / totals[0] - rates[1] / totals[1]).sum()
            differs = differs and (p_of_ratio < 0.05 or shape > _DISTINCT)
            differs |= ratio > _SLIGHT and p_of_ratio < 0.001
        return np.inf if differs and p_value < 0.001 else gap

    while len(groups) > 1:
        pairs = itertools.combinations(range(len(groups)), 2)
        gap, one, other = min((distance(groups[i], groups[j]), i, j) for i, j in pairs)
        if gap == np.inf:
            break
        groups[one] |= groups.pop(other)
    groups.sort(key=lambda group: -table[group].sum() / covered[group].sum())
    return [group[rows] for group in groups]
