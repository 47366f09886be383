"""What a kind of day asks of its servers: from a log, from a report, or from numbers."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.dates import date_of
from jaxregen._logs.cells.days import names_of, weekday_of
from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.formatting import time_of_day
from jaxregen._logs.log import Log
from jaxregen._planning.workload import variation
from jaxregen._planning.workload.counts import TOO_MANY, Counts, day_types, divided
from jaxregen._planning.workload.samples import exponential_strata
from jaxregen._planning.workload.trace import Hours, Trace, within
from jaxregen._planning.workload.variation import Variation

# A kind of day with fewer service times than this, or a period with fewer gaps, borrows from all.
_ENOUGH = 200
# Of many days, only the latest gaps are resampled.
_MOST_GAPS = 2**18


class Demand(NamedTuple):
    #: The edges of the periods, and of the slots within them, in seconds from `origin`.
    edges: np.ndarray
    cuts: np.ndarray
    origin: float | None
    #: Arrivals a second in each slot; and for each period, the factor on `services`.
    rates: np.ndarray
    scales: np.ndarray
    services: np.ndarray
    #: In units of their mean, to be resampled in blocks; None for a Poisson stream.
    gaps: np.ndarray | None = None
    block_length: float = 1.0
    #: For each period, the first of the gaps that it draws on and their number; None for all.
    parts: tuple[np.ndarray, np.ndarray] | None = None
    #: Whether each service time belongs to the arrival after the gap in the same place.
    paired: bool = False
    #: The variances of a gamma factor on each day's rate, and of another on each period's.
    by_day: float = 0.0
    by_period: float = 0.0
    #: Whether the one period stands for a steady state.
    steady: bool = False
    #: The days of the log behind it, and what their numbers are, as in `Timestamps.calendar`.
    days: Sequence[float] = ()
    calendar: str = ""
    #: Those of its dates whose volume is far from the usual.
    odd_days: Sequence[float] = ()
    #: The relative standard errors of each period's volume and mean service time.
    volume_error: float | np.ndarray = 0.0
    service_error: float | np.ndarray = 0.0
    #: Whether arrivals come at the same times each day.
    appointments: bool = False
    #: Whether it is the forecast for one date.
    dated: bool = False
    #: The days that its plan is for, if they are not all of `days`.
    shown: Sequence[float] = ()

    @property
    def periods(self) -> np.ndarray:
        """Of each slot."""
        return np.searchsorted(self.edges, (self.cuts[:-1] + self.cuts[1:]) / 2) - 1

    @property
    def volumes(self) -> np.ndarray:
        return np.bincount(self.periods, self.rates * np.diff(self.cuts), len(self.scales))

    @property
    def handle_times(self) -> np.ndarray:
        return self.scales * self.services.mean()

    @property
    def loads(self) -> np.ndarray:
        """The servers that each period's work would keep busy."""
        return self.volumes * self.handle_times / np.diff(self.edges)

    @property
    def wraps(self) -> bool:
        """Whether it runs round the clock, so that one day's backlog passes to the next."""
        busy = min(self.volumes[[0, -1]]) > 0.05 * self.volumes.mean()
        return bool(abs(np.ptp(self.edges) - DAY) < 1 and self.origin is not None and busy)

    @property
    def staffed_slots(self) -> np.ndarray:
        """For each slot, the one whose servers it has: itself, or the last before closed time."""
        opened = np.flatnonzero((self.volumes > 0)[self.periods])
        return opened[(np.searchsorted(opened, np.arange(len(self.rates)), "right") - 1).clip(0)]

    def by_slot(self, values: float | np.ndarray) -> np.ndarray:
        """From one value, from one for each period, or from one for each slot."""
        if np.shape(values) == self.rates.shape:
            return np.asarray(values)
        return np.broadcast_to(values, len(self.scales))[self.periods]

    def least(self, values: np.ndarray) -> np.ndarray:
        """In each period, of values for each slot."""
        return np.minimum.reduceat(values, np.flatnonzero(np.diff(self.periods, prepend=-1)))

    def refined(self, times: np.ndarray) -> "Demand":
        """The same, with its slots also cut at `times`."""
        times = np.unique(times[(times > self.cuts[0]) & (times < self.cuts[-1])].round(3))
        new = np.abs(times[:, None] - self.cuts).min(axis=1) > 0.01
        cuts = np.sort(np.r_[self.cuts, times[new]])
        rates = self.rates[np.searchsorted(self.cuts, cuts[:-1], "right") - 1]
        return self._replace(cuts=cuts, rates=rates)

    def names(self) -> dict[str, list[str]]:
        days = self.shown or self.days
        weekdays = np.unique(weekday_of(np.array(days, int))).tolist()
        dates = [str(date_of(day)) for day in days] if self.calendar == "dates" else []
        return {"days": names_of(weekdays) if self.calendar else ["all"], "dates": dates}

    def clocks(self, times: np.ndarray | None = None) -> list[str]:
        """The edges, or `times`, by the clock; for plain numbers, as the time since the start."""
        seconds = (self.edges if times is None else times) + (self.origin or 0.0)
        texts = [time_of_day(x, bool(round(x) % 60)) for x in np.round(seconds)]
        if self.origin is None:
            return [f"{x // 3600:02.0f}{t[2:]}" for x, t in zip(seconds, texts, strict=True)]
        return [*texts[:-1], "24:00" if texts[-1] == "00:00" else texts[-1]]


def from_numbers(
    volumes: np.ndarray, period: float, services: np.ndarray, start: float | None
) -> Demand:
    edges, ones = period * np.arange(len(volumes) + 1), np.ones(len(volumes))
    return Demand(edges, edges, start, volumes / period, ones, services, steady=len(ones) == 1)


def from_report(log: Log, hours: Hours | None, period: float, most: int) -> list[Demand]:
    """Arrivals are a Poisson stream, and service times exponential unless there is a sample."""
    report, times = log.intervals, log.arrivals
    assert report is not None
    origin = None if times.local is None else hours[0] if hours else 0.0
    days, places = np.zeros(len(times.seconds)), times.seconds - times.seconds.min()
    if times.local is not None:
        days, places = np.divmod(times.local - origin, DAY)
    kept = (report.volumes > 0) & (within(times.local, hours) if hours else True)
    if not kept.any():
        raise ArgumentError("The report has no arrivals between --from and --to.")
    every = Counts(days, places, report.volumes, report.length, origin).only(kept)
    services = log.services if len(log.services) else exponential_strata() * log.mean_service
    ratios = np.nan_to_num(report.handle_times[kept] / log.mean_service, nan=1.0)
    demands, dated = [], report.forecast and times.calendar == "dates"
    dates = (every.days == day for day in np.unique(every.days))
    for rows in dates if dated else day_types(every, bool(times.calendar)):
        counts = every.only(rows)
        edges = counts.edges(period, most)
        cuts = np.unique(np.r_[edges, counts.offsets, counts.offsets + report.length].round(6))
        cuts = edges if len(cuts) > 1500 else cuts
        rates = counts.table(cuts).sum(axis=0) / np.maximum(counts.exposure(cuts).sum(axis=0), 1e-9)
        seen = counts.table(edges).sum(axis=0)
        work = counts._replace(weights=counts.weights * ratios[rows]).table(edges).sum(axis=0)
        scales = np.where(seen > 0, work / np.maximum(seen, 1e-9), 1.0)
        demand = Demand(edges, cuts, origin, rates, scales, services, calendar=times.calendar)
        demand = _with_variation(demand, counts, 1.0)
        if report.forecast:
            demand = demand._replace(volume_error=0.0, dated=dated)
        elif not len(log.services):
            demand = demand._replace(service_error=1 / np.sqrt(np.maximum(seen, 1)))
        demands.append(demand)
    return demands


def counts_of(trace: Trace) -> Counts:
    return Counts(trace.days, trace.offsets, np.ones(trace.arrivals), 0.0, trace.origin)


def from_arrivals(trace: Trace, period: float, most: int) -> list[Demand]:
    kinds = day_types(counts_of(trace), bool(trace.calendar))
    return [_from_days(trace.only(rows), period, most) for rows in kinds]


def _from_days(trace: Trace, period: float, most: int) -> Demand:
    counts = counts_of(trace)
    edges = counts.edges(period, most)
    # A sharp peak needs slots of a few minutes: with ten, a service level can be 3 points off.
    parts = next((x for x in (12, 24, 48) if np.diff(edges).max() / x <= 300), 96)
    cuts, dispersion = divided(edges, parts), counts.dispersion(divided(edges, parts // 4))
    rates = variation.slot_rates(counts.table(cuts), counts.exposure(cuts), parts, dispersion)
    rates = _with_chance_gaps_filled(rates, cuts, len(np.unique(trace.days)))
    changes = (np.diff(rates, prepend=-1) != 0) | (np.arange(len(rates)) % parts == 0)
    cuts, rates = cuts[np.r_[changes, True]], rates[changes]
    periods = np.searchsorted(edges[1:-1], trace.offsets, "right")
    services, scales = trace.services, np.ones(len(edges) - 1)
    error = services.std() / services.mean() / np.sqrt(len(services))
    known = np.ones(trace.arrivals, bool) if trace.abandoned is None else ~trace.abandoned
    if (paired := trace.paired_services) is not None and known.sum() >= min(_ENOUGH, len(services)):
        scales, error = variation.service_scales(paired[known], periods[known], len(scales))
        paired = paired / scales[periods]
        services = paired[known]
    demand = Demand(edges, cuts, trace.origin, rates, scales, services, service_error=error)
    demand = demand._replace(calendar=trace.calendar, appointments=counts.recur())

    gaps, rows = _gaps(trace, demand, counts, dispersion)
    if len(gaps) < 10 or not gaps.any() or variation.is_poisson(gaps / gaps.mean(), dispersion):
        return _with_variation(demand, counts, 1.0)
    # Blocks as long as a period's arrivals keep a burst whole.
    run = int(np.clip(demand.volumes[demand.volumes > 0].mean(), 2, len(gaps) / 4))
    order = np.argsort(periods[rows], kind="stable")
    gaps, parts = _by_period(gaps[order], np.bincount(periods[rows], minlength=len(scales)))
    demand = demand._replace(gaps=gaps, parts=parts, block_length=float(run))
    if paired is not None and known.sum() >= _ENOUGH:
        demand = demand._replace(services=paired[rows[order]], paired=True)
    return _with_variation(demand, counts, variation.index_of_dispersion(gaps, run))


def _gaps(
    trace: Trace, demand: Demand, counts: Counts, dispersion: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each gap as the expected number of arrivals in it, given how busy its day and period were
    (the time-rescaling of a point process); and the arrival that ends it."""
    cuts, days = demand.cuts, np.unique(trace.days, return_inverse=True)[1]
    factors = _variation(demand, counts, dispersion)[0].factors
    expected = factors[:, demand.periods] * demand.rates * np.diff(cuts)
    slots = np.searchsorted(cuts[1:-1], trace.offsets)
    to_come = (cuts[slots + 1] - trace.offsets) / np.diff(cuts)[slots]
    places = expected.cumsum(axis=1)[days, slots] - to_come * expected[days, slots]
    rows = 1 + np.flatnonzero(np.isfinite(trace.interarrivals[1:]) & (np.diff(days) == 0))
    rows = rows[-_MOST_GAPS:] if days.any() else rows
    return (places[rows] - places[rows - 1]).clip(0), rows


def _by_period(
    gaps: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """A period with enough gaps keeps its own bursts, and the others draw on all."""
    periods = np.repeat(np.arange(len(sizes)), sizes)
    own = (sizes >= _ENOUGH) & (np.bincount(periods, gaps, len(sizes)) > 0)
    groups = np.where(own[periods], periods + 1, 0)
    means = np.bincount(groups, gaps) / np.maximum(np.bincount(groups), 1)
    parts = np.where(own, np.cumsum(sizes) - sizes, 0), np.where(own, sizes, len(gaps))
    return gaps / np.where(means > 0, means, 1)[groups], parts


def _with_chance_gaps_filled(rates: np.ndarray, cuts: np.ndarray, days: int) -> np.ndarray:
    """A short stretch that may be empty by chance stays open, at the rate of half an arrival."""
    rates, seen = rates.copy(), np.flatnonzero(rates)
    for before, after in itertools.pairwise(seen):
        length = cuts[after] - cuts[before + 1]
        if 0 < length <= 7200 and min(rates[before], rates[after]) * length * days < TOO_MANY:
            rates[before + 1 : after] = 0.5 / (length * days)
    return rates


def _variation(demand: Demand, counts: Counts, dispersion: float) -> tuple[Variation, np.ndarray]:
    """And the expected arrivals in each day and period."""
    expected = counts.exposure(demand.edges) * demand.volumes / np.diff(demand.edges)
    return variation.variation(counts.table(demand.edges), expected, dispersion), expected


def _with_variation(demand: Demand, counts: Counts, dispersion: float) -> Demand:
    (by_day, by_period, _), expected = _variation(demand, counts, dispersion)
    variance = dispersion / np.maximum(expected.sum(axis=0), 0.5)
    error = np.sqrt(variance + (by_day + by_period) / len(expected))
    days, totals = np.unique(counts.days), counts.table(demand.edges).sum(axis=1)
    usual = expected.sum(axis=1) * np.median(totals / np.maximum(expected.sum(axis=1), 1e-9))
    odd = (np.abs(np.log((totals + 1) / (usual + 1))) > np.log(2.5)) & (usual > 30 * dispersion)
    odd_days = days[odd & (demand.calendar == "dates")].tolist()
    demand = demand._replace(days=days.tolist(), odd_days=odd_days)
    return demand._replace(by_day=by_day, by_period=by_period, volume_error=error)
