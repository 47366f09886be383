"""The part of a log that is modelled: its open hours, its days, and whether it is steady."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.log import Log
from jaxregen._planning.workload.samples import disaggregated

#: The times of day at which the open hours begin and end.
Hours: TypeAlias = tuple[float, float]
FEWEST = 10
# Arrivals are unsteady if some part of the day differs this much from the mean, beyond chance.
_UNSTEADY, _SIGNIFICANCE = 0.25, 0.01
# A pause is closed time if it lasts an hour, and so many arrivals were expected in it.
_HOUR, _MISSED = 3600.0, 25


class Trace(NamedTuple):
    """Arrays have an entry for each arrival, in order of time, unless they say otherwise."""

    #: The time since the last arrival; infinite for the first after closed time.
    interarrivals: np.ndarray
    #: In rising order, and not by arrival.
    services: np.ndarray
    #: The service time and the wait of each arrival, where the log has them.
    paired_services: np.ndarray | None
    waits: np.ndarray | None
    #: The day of each arrival, and its seconds into that day.
    days: np.ndarray
    offsets: np.ndarray
    #: The time of day at which a day begins; None if the log has plain numbers.
    origin: float | None
    #: Whether each arrival left unanswered. Its paired service time is then drawn from the others.
    abandoned: np.ndarray | None = None
    #: As in `Timestamps`.
    calendar: str = ""

    @property
    def arrivals(self) -> int:
        return len(self.interarrivals)

    @property
    def gaps(self) -> np.ndarray:
        return self.interarrivals[np.isfinite(self.interarrivals)]

    def load(self, servers: int) -> float:
        return float(self.services.mean() / (servers * self.gaps.mean()))

    def period_means(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Of the finite `values` of the arrivals in each period, and then in all; NaN for none."""
        known = np.isfinite(values)
        periods = np.searchsorted(edges[1:-1], self.offsets[known], "right")
        totals, counts = (np.bincount(periods, x, len(edges) - 1) for x in (values[known], None))
        with np.errstate(invalid="ignore"):
            return np.r_[totals, totals.sum()] / np.r_[counts, counts.sum()]

    def only(self, kept: np.ndarray) -> "Trace":
        """Some whole days, with the sample of all service times."""
        names = ("interarrivals", "paired_services", "waits", "days", "offsets", "abandoned")
        paired = {name: x[kept] for name in names if (x := getattr(self, name)) is not None}
        paired["interarrivals"][np.diff(np.flatnonzero(kept), prepend=-2) > 1] = np.inf
        return self._replace(**paired)

    def exposure(self, edges: np.ndarray) -> np.ndarray:
        """The seconds between `edges` that the log covers, over all its days."""
        first, last = self.offsets.min(), self.offsets.max()
        spans = [(first, last)] * (len(np.unique(self.days)) - 2)
        if self.days[0] == self.days[-1]:
            return np.diff(np.clip(edges, first, last))
        # The log may begin and end in the middle of a day.
        spans += [(self.offsets[0], last), (first, self.offsets[-1])]
        return np.sum([np.diff(np.clip(edges, *span)) for span in spans], axis=0)

    def steadiness(self) -> tuple[np.ndarray, bool]:
        """The arrivals a second in equal parts of the day, and whether they pass for constant."""
        counts, edges = np.histogram(self.offsets, bins=np.clip(self.arrivals // 25, 2, 12))
        exposure = self.exposure(edges)
        for row in np.flatnonzero(np.isinf(self.interarrivals[1:]) & (np.diff(self.days) == 0)):
            exposure -= np.diff(np.clip(edges, *self.offsets[row : row + 2]))
        covered = exposure > 0.2 * exposure.max()
        counts, exposure = counts[covered], exposure[covered]
        shares = counts / (expected := exposure * counts.sum() / exposure.sum())
        chance = special.chdtrc(len(counts) - 1, np.sum((shares - 1) ** 2 * expected))
        uneven = np.max(np.abs(shares - 1)) > _UNSTEADY and chance < _SIGNIFICANCE
        return shares / self.gaps.mean(), not uneven


def trace_of(log: Log, hours: Hours | None) -> Trace:
    """With `hours`, the arrivals from one time of day up to the other, on every day."""
    if np.isnan(log.mean_service):
        raise ArgumentError(log.lacks)
    log = disaggregated(in_open_hours(log, hours))
    seconds, local = log.arrivals.seconds, log.arrivals.local
    rows = np.argsort(seconds, kind="stable")
    if hours is not None:
        rows = rows[within(local, hours)[rows]]
    paired, where = (
        log.services[rows] if log.paired else None,
        " between --from and --to" * bool(hours),
    )
    services = log.services if paired is None else paired[np.isfinite(paired)]
    _check_enough(len(rows), len(services), where)
    if not (np.ptp(seconds[rows]) > 0 and services.sum() > 0):
        raise ArgumentError(f"The arrivals{where} are all at one time, or every service takes 0 s.")
    jitter = np.zeros(len(seconds))
    if np.any(np.diff(seconds[rows]) == 0):
        # Ties come from rounding, and would be bursts that never happened: spread them out again.
        random = np.random.default_rng(0).random(len(rows)) * log.arrivals.resolution
        jitter[rows] = np.sort(seconds[rows] + random) - seconds[rows]
    interarrivals = np.diff((seconds + jitter)[rows], prepend=-np.inf)
    if local is None:
        origin, days = None, np.cumsum(np.isinf(interarrivals := _closed(interarrivals)))
        offsets = (seconds + jitter)[rows]
        offsets -= offsets[np.isinf(interarrivals)][days - 1]
    else:
        origin, nightly = (hours[0], True) if hours else _start_of_day(local[rows])
        days, offsets = np.divmod(local[rows] - origin, DAY)
        offsets += jitter[rows]
        interarrivals = _closed(
            np.where(nightly & (np.diff(days, prepend=days[0]) > 0), np.inf, interarrivals)
        )
    _check_enough(np.isfinite(interarrivals).sum() + 1, len(services), f"{where} in open hours")
    if paired is not None:
        paired[np.isnan(paired)] = np.random.default_rng(0).choice(services, np.isnan(paired).sum())
    waits, left = (None if x is None else x[rows] for x in (log.waits, log.abandoned))
    waits = waits if waits is not None and np.isfinite(waits).any() else None
    calendar = log.arrivals.calendar
    return Trace(
        interarrivals, np.sort(services), paired, waits, days, offsets, origin, left, calendar
    )


def is_daily(log: Log) -> bool:
    return log.intervals is not None and log.intervals.length == DAY


def in_open_hours(log: Log, hours: Hours | None) -> Log:
    """Daily totals, spread evenly over the opening hours. Any other log stays as it is."""
    times, report = log.arrivals, log.intervals
    if report is None or times.local is None or not is_daily(log):
        return log
    if hours is None:
        if "arrival" in log.account.columns:
            return log
        raise ArgumentError(
            "The log has only a total for each day. Give the opening hours, as in --from 09:00 "
            "--to 17:00."
        )
    opening = times.local // DAY * DAY + hours[0]
    report = report._replace(length=(hours[1] - hours[0]) % DAY or DAY)
    times = times._replace(seconds=opening, local=opening)
    return dataclasses.replace(log, arrivals=times, intervals=report)


def within(local: np.ndarray | None, hours: Hours) -> np.ndarray:
    if local is None:
        raise ArgumentError("--from and --to need times of day, but the log has plain numbers.")
    return (local - hours[0]) % DAY < ((hours[1] - hours[0]) % DAY or DAY)


def _check_enough(arrivals: int, services: int, where: str) -> None:
    if min(arrivals, services) < FEWEST:
        raise ArgumentError(
            f"There are {arrivals} arrivals{where} and {services} service times. "
            f"At least {FEWEST} of each are needed."
        )


def _start_of_day(local: np.ndarray) -> tuple[float, bool]:
    """Midnight, or a time in the closed hours; and whether every day has closed hours."""
    if np.ptp(local) < DAY - _HOUR:
        closed, opening = DAY - np.ptp(local), local.min() % DAY
    else:
        clock = np.sort(local % DAY)
        interarrivals = np.diff(clock, prepend=clock[-1] - DAY)
        closed, opening = interarrivals.max(), clock[np.argmax(interarrivals)]
    # The chance that arrivals round the clock would leave such a pause.
    if closed < _HOUR or len(local) * (1 - closed / DAY) ** (len(local) - 1) > 1e-3:
        return (0.0, False) if np.ptp(local) >= DAY else (float(local.min() % DAY), False)
    # A few stragglers after midnight do not make a night shift.
    early = opening < closed or np.mean(local % DAY < opening) < 0.01
    return (0.0 if early else float(opening // _HOUR * _HOUR)), True


def _closed(interarrivals: np.ndarray) -> np.ndarray:
    """The times between arrivals, with infinity for each that is so long as to be closed time."""
    rising = np.sort(interarrivals[np.isfinite(interarrivals)])
    shorter = (np.cumsum(rising) - rising) / np.maximum(np.arange(len(rising)), 1)
    long = (
        (rising >= _HOUR)
        & (rising > _MISSED * shorter)
        & (np.arange(len(rising)) > 0.9 * len(rising))
    )
    return (
        np.where(interarrivals >= rising[long][0], np.inf, interarrivals)
        if long.any()
        else interarrivals
    )
