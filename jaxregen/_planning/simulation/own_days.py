"""The log's own days, replayed against servers that change through the day."""

import heapq
from typing import NamedTuple

import numpy as np

from jaxregen._planning.options import DEFINITIONS, Goal
from jaxregen._planning.workload.demand import Demand
from jaxregen._planning.workload.trace import Trace
from jaxregen._results.results import interval

# Of a long log, only the latest days with about this many arrivals are replayed.
_MOST_ARRIVALS = 50_000
# The relative step of a central difference.
_STEP = 0.04


class RatioByDay(NamedTuple):
    """A ratio of sums over days, with an entry for each period and one for the whole day."""

    value: np.ndarray
    #: Each day's term in the ratio's error, by the delta method.
    residuals: np.ndarray

    @classmethod
    def of(cls, tops: np.ndarray, bottoms: np.ndarray) -> "RatioByDay":
        tops, bottoms = (np.c_[x, x.sum(axis=1)] for x in (tops, bottoms))
        totals = np.where(bottoms.any(axis=0), bottoms.sum(axis=0), np.nan)
        value = tops.sum(axis=0) / totals
        return cls(value, (tops - value * bottoms) / totals)

    @property
    def stderr(self) -> np.ndarray:
        days = len(self.residuals)
        return np.sqrt(np.sum(self.residuals**2, axis=0) * days / max(days - 1, 1))

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        return interval(self.value, self.stderr, max(len(self.residuals), 2), 0.95)


class Replayed(dict[str, RatioByDay]):
    """Each measure, as in a `Result`."""

    warnings: tuple[str, ...] = ()


def offered_waits(callers: np.ndarray, starts: list[float], servers: list[int]) -> list[float]:
    """The wait that each caller faces. A row is an arrival, a service time and a patience.

    The rules are those of `QueueDay`. The servers change at `starts`, and the last ones stay.
    """
    free, slot, ends, waits = [], -1, [*starts[1:], np.inf], []
    for time, service, patience in callers.tolist():
        while not free or max(time, free[0]) >= ends[slot]:
            slot += 1
            while len(free) < servers[slot]:
                heapq.heappush(free, starts[slot])
            while len(free) > servers[slot]:
                heapq.heappop(free)
        waits.append(max(free[0] - time, 0.0))
        if waits[-1] <= patience:
            heapq.heapreplace(free, time + waits[-1] + service)
    return waits


class OwnDays:
    """Answers as a `Simulator` does. What the log does not tell is drawn once, at random."""

    def __init__(
        self, demand: Demand, trace: Trace, patience: np.ndarray | None, goal: Goal, seed: int
    ) -> None:
        self.demand, self.is_open, self._goal = demand, demand.volumes > 0, goal
        rows, random = np.flatnonzero(np.isin(trace.days, demand.days)), np.random.default_rng(seed)
        rows = rows[trace.days[rows] >= trace.days[rows[-_MOST_ARRIVALS:][0]]]
        services = trace.paired_services
        callers = np.c_[
            trace.offsets[rows],
            random.choice(trace.services, len(rows)) if services is None else services[rows],
            random.choice([np.inf] if patience is None else patience, len(rows)),
        ]
        self._days = np.split(callers, np.flatnonzero(np.diff(trace.days[rows])) + 1)

    def days_for(self, callers: float) -> int:
        return len(self._days)

    def run(self, servers: np.ndarray, days: int, handle_time: float = 1.0) -> Replayed:
        demand = self.demand
        on_duty = demand.by_slot(servers)[demand.staffed_slots]
        last = max(on_duty[0 if demand.wraps else -1], 1)
        sums = np.array(
            [self._sums(day * [1, handle_time, 1], [*on_duty.tolist(), last]) for day in self._days]
        )
        offered, counted, in_time, abandoned, wait, busy = sums.swapaxes(0, 1)
        capacity = np.bincount(demand.periods, on_duty * np.diff(demand.cuts)) * self.is_open
        return Replayed(
            service_level=RatioByDay.of(in_time, counted),
            wait=RatioByDay.of(wait, offered),
            abandonment=RatioByDay.of(abandoned, offered),
            occupancy=RatioByDay.of(busy * self.is_open, np.broadcast_to(capacity, busy.shape)),
        )

    def change(self, what: str, servers: np.ndarray, days: int) -> tuple[Replayed, float]:
        """A central difference in "handle_time". That in the volume is NaN: the days are given."""
        step = _STEP if what == "handle_time" else 0.0
        low, high = (self.run(servers, days, 1 + side * step) for side in (-1, 1))
        pairs = ((name, zip(high[name], low[name], strict=True)) for name in low)
        found = Replayed({name: RatioByDay(*(a - b for a, b in pair)) for name, pair in pairs})
        return found, 0.01 / (2 * step) if step else np.nan

    def _sums(self, callers: np.ndarray, servers: list[int]) -> list[np.ndarray]:
        (times, services, patience), edges, within = callers.T, self.demand.edges, self._goal.within
        waits = np.array(offered_waits(callers, self.demand.cuts.tolist(), servers))
        served, periods = waits <= patience, np.searchsorted(edges[1:-1], times, "right")
        weights = np.where(patience <= within, *DEFINITIONS[self._goal.definition][0])
        terms = np.ones(len(times)), np.where(served, 1, weights), served & (waits <= within)
        terms = *terms, ~served, np.minimum(waits, patience)
        begins = (times + waits)[served]
        work = _time_since(begins, edges) - _time_since(begins + services[served], edges)
        return [*(np.bincount(periods, x, len(edges) - 1) for x in terms), np.diff(work)]


def _time_since(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each edge, the sum of the times since the moments before it."""
    counts = np.searchsorted(moments := np.sort(moments), edges)
    return counts * edges - np.r_[0, np.cumsum(moments)][counts]
