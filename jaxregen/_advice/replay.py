"""Runs the log's own arrivals through the queue, and judges the steady-state answer by that."""

import heapq
from typing import Any

import numpy as np

from jaxregen._data.window import Window

# All the replays of one kind have about this many customers together.
_CUSTOMERS, _MOST_RUNS = 3 * 10**5, 99
# Two waits differ if one is this many times the other, plus this share of a service.
_RATIO, _SHARE = 1.25, 0.02


def _waits(pauses: np.ndarray, services: np.ndarray, servers: int) -> np.ndarray:
    """First come, first served. After closed time, the queue starts empty."""
    now, free, waits = 0.0, [], []
    for pause, service in zip(pauses.tolist(), services.tolist(), strict=True):
        now, free = (0.0, [0.0] * servers) if pause == np.inf else (now + pause, free)
        start = max(now, free[0])
        heapq.heapreplace(free, start + service)
        waits.append(start - now)
    return np.array(waits)


def _runs(window: Window) -> int:
    return int(np.clip(_CUSTOMERS // window.arrivals, 1, _MOST_RUNS))


def replay(window: Window, servers: int, seed: int) -> np.ndarray:
    """The wait of each arrival. If services are not paired, a mean over random pairings."""
    if window.own is not None:
        return _waits(window.pauses, window.own, servers)
    random, runs = np.random.default_rng(seed), _runs(window)
    draws = (random.choice(window.services, window.arrivals) for _ in range(runs))
    return np.mean([_waits(window.pauses, services, servers) for services in draws], axis=0)


def _shuffled(window: Window, servers: int, seed: int) -> list[float]:
    """The mean waits of logs like this one in which nothing depends on the time or the order."""
    random, pauses, means = np.random.default_rng(seed), window.pauses.copy(), []
    for _ in range(_runs(window)):
        pauses[np.isfinite(pauses)] = random.permutation(window.gaps)
        services = random.choice(window.services, window.arrivals, replace=window.own is None)
        means.append(float(_waits(pauses, services, servers).mean()))
    return means


def compared(window: Window, servers: int, steady: float | None, seed: int) -> dict[str, Any]:
    """The replayed and the observed wait, and why `steady`, the model's, would mislead."""

    def differ(first: float, second: float) -> bool:
        least = _RATIO * min(first, second) + _SHARE * float(window.services.mean())
        return max(first, second) > least

    wait, cause = float(replay(window, servers, seed).mean()), None
    observed = None if window.waits is None else float(window.waits.mean())
    if steady is not None and differ(wait, steady):
        others = _shuffled(window, servers, seed)
        if not min(others) <= wait <= max(others):
            cause = "pattern"
        elif np.mean(others) < steady and differ(float(np.mean(others)), steady):
            cause = "short"
    return {
        "wait": wait,
        "observed_wait": observed,
        "steady_state_misleads": cause,
        "observed_differs": observed is not None and differ(wait, observed),
    }
