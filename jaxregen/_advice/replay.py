"""Runs the log's own arrivals through the queue, and judges the model's answers by that."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from jaxregen._data.window import Window

# All the replays of one kind have about this many customers together.
_CUSTOMERS, _MOST_RUNS = 10**5, 99
# Two waits differ if one is this many times the other, plus this share of a service.
_RATIO, _SHARE = 1.25, 0.02


def _starts(times: np.ndarray, fresh: Any, services: Any, limits: Any, servers: int) -> np.ndarray:
    """In order of arrival, when each leaves the line. Where `fresh`, the queue starts empty."""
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
    window: Window
    servers: int
    seed: int
    #: Equally likely times after which a caller hangs up; None if none does.
    patience: np.ndarray | None = None

    @property
    def runs(self) -> int:
        return int(np.clip(_CUSTOMERS // self.window.arrivals, 1, _MOST_RUNS))

    def waits(self, speeds: Any = 1.0, edges: Any = None, runs: int | None = None) -> np.ndarray:
        """Of each arrival, at one speed or at one for each period between `edges`.

        What the log does not tell is drawn at random, and the waits are means over those draws.
        """
        window, random = self.window, np.random.default_rng(self.seed)
        runs = runs or (self.runs if window.own is None or self.patience is not None else 1)
        if edges is None:
            times = np.cumsum(np.where(np.isfinite(window.pauses), window.pauses, 0))
            fresh, clock, work = np.isinf(window.pauses), [0, 1e9], [0, 1e9 * speeds]
        else:
            times, fresh = window.places, np.diff(window.days, prepend=-np.inf) != 0
            clock = np.r_[edges, edges[-1] + 1e9]
            work = np.r_[0, np.cumsum(np.diff(clock) * np.r_[speeds, speeds[-1]])]
        arrivals, total = np.interp(times, clock, work), np.zeros(len(times))
        for _ in range(runs):
            services = (
                random.choice(window.services, len(times)) if window.own is None else window.own
            )
            limits = np.full(len(times), np.inf)
            if self.patience is not None:
                limits = np.interp(times + random.choice(self.patience, len(times)), clock, work)
            starts = _starts(arrivals, fresh, services, limits, self.servers)
            total += np.where(starts > arrivals, np.interp(starts, work, clock) - times, 0)
        return total / runs

    def differ(self, first: float, second: float) -> bool:
        least = _RATIO * min(first, second) + _SHARE * float(self.window.services.mean())
        return max(first, second) > least

    def _shuffled(self) -> list[float]:
        """The mean waits of logs like this one in which nothing depends on time or order."""
        window, random, means = self.window, np.random.default_rng(self.seed), []
        for _ in range(min(3 * self.runs, _MOST_RUNS)):
            pauses = window.pauses.copy()
            pauses[np.isfinite(pauses)] = random.permutation(window.gaps)
            own = window.own
            own = (
                random.choice(window.services, len(pauses))
                if own is None
                else random.permutation(own)
            )
            other = window._replace(pauses=pauses, own=own)
            once = self._replace(window=other, seed=int(random.integers(2**32)))
            means.append(float(once.waits(runs=1).mean()))
        return means

    def compared(self, steady: float | None) -> dict[str, Any]:
        """The replayed and the observed wait, and why `steady`, the model's, would mislead."""
        wait, cause, waits = float(self.waits().mean()), None, self.window.waits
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
