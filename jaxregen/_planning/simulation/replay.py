"""A trace-driven simulation: the log's own arrivals through the queue, as a check on the model."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from jaxregen._planning.workload.trace import Trace

# All the replays of one kind have about this many customers together.
_CUSTOMERS, _MOST_RUNS = 10**5, 99
# Two waits differ if one is this many times the other, plus this share of a service.
_RATIO, _SHARE = 1.25, 0.02


def exits_from_line(
    times: np.ndarray, fresh: np.ndarray, services: np.ndarray, limits: np.ndarray, servers: int
) -> np.ndarray:
    """When each arrival's service begins; or its limit, if it hangs up then.

    This is the recursion of Kiefer and Wolfowitz (1955). Where `fresh`, the queue starts empty.
    """
    free, starts = [], []
    rows = zip(times.tolist(), fresh.tolist(), services.tolist(), limits.tolist(), strict=True)
    for now, anew, service, limit in rows:
        free = [now] * servers if anew else free
        start = now if now > free[0] else free[0]
        if start <= limit:
            heapq.heapreplace(free, start + service)
        starts.append(start if start <= limit else limit)
    return np.array(starts)


class Replay(NamedTuple):
    trace: Trace
    servers: int
    seed: int
    #: Equally likely times after which a caller hangs up; None if none does.
    patience: np.ndarray | None = None

    @property
    def runs(self) -> int:
        return int(np.clip(_CUSTOMERS // self.trace.arrivals, 1, _MOST_RUNS))

    def waits(
        self,
        speeds: float | np.ndarray = 1.0,
        edges: np.ndarray | None = None,
        runs: int | None = None,
    ) -> np.ndarray:
        """Of each arrival, at one speed or at one for each period between `edges`.

        What the log does not tell is drawn at random, and the waits are means over those draws.
        """
        trace, random = self.trace, np.random.default_rng(self.seed)
        runs = runs or (
            self.runs if trace.paired_services is None or self.patience is not None else 1
        )
        if edges is None:
            times = np.cumsum(np.where(np.isfinite(trace.interarrivals), trace.interarrivals, 0))
            fresh, clock, work = np.isinf(trace.interarrivals), [0, 1e9], np.r_[0, 1e9 * speeds]
        else:
            times, fresh = trace.offsets, np.diff(trace.days, prepend=-np.inf) != 0
            clock = np.r_[edges, edges[-1] + 1e9]
            work = np.r_[0, np.cumsum(np.diff(clock) * np.pad(speeds, (0, 1), "edge"))]
        arrivals, total = np.interp(times, clock, work), np.zeros(len(times))
        for _ in range(runs):
            services = (
                random.choice(trace.services, len(times))
                if trace.paired_services is None
                else trace.paired_services
            )
            limits = np.full(len(times), np.inf)
            if self.patience is not None:
                limits = np.interp(times + random.choice(self.patience, len(times)), clock, work)
            starts = exits_from_line(arrivals, fresh, services, limits, self.servers)
            total += np.where(starts > arrivals, np.interp(starts, work, clock) - times, 0)
        return total / runs

    def differ(self, first: float, second: float) -> bool:
        least = _RATIO * min(first, second) + _SHARE * float(self.trace.services.mean())
        return max(first, second) > least

    def _shuffled(self) -> list[float]:
        """For a permutation test: the mean waits with the gaps and services in random orders."""
        trace, random, means = self.trace, np.random.default_rng(self.seed), []
        for _ in range(min(3 * self.runs, _MOST_RUNS)):
            interarrivals = trace.interarrivals.copy()
            interarrivals[np.isfinite(interarrivals)] = random.permutation(trace.gaps)
            own = trace.paired_services
            own = (
                random.choice(trace.services, len(interarrivals))
                if own is None
                else random.permutation(own)
            )
            other = trace._replace(interarrivals=interarrivals, paired_services=own)
            once = self._replace(trace=other, seed=int(random.integers(2**32)))
            means.append(float(once.waits(runs=1).mean()))
        return means

    def compared(self, steady: float | None) -> dict[str, Any]:
        """The replayed and the observed wait, and why `steady`, the model's, would mislead."""
        wait, cause, waits = float(self.waits().mean()), None, self.trace.waits
        observed = None if waits is None else float(np.nanmean(waits))
        if steady is not None and self.differ(wait, steady):
            others = self._shuffled()
            if not min(others) <= wait <= max(others):
                cause = "pattern"
            elif np.mean(others) < steady and self.differ(float(np.mean(others)), steady):
                cause = "short"
        return {
            "wait": wait,
            "observed_wait": observed,
            "steady_state_misleads": cause,
            "observed_differs": observed is not None and self.differ(wait, observed),
        }
