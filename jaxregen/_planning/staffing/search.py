"""The fewest servers in each period, by local search, as each period affects its neighbours."""

from collections.abc import Callable

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._planning.simulation.simulator import MOST_SERVERS

#: From the servers in each period, whether the goal holds in each.
Test = Callable[[np.ndarray], np.ndarray]


def responsible_periods(changed: np.ndarray, count: int) -> np.ndarray:
    """For each period, the changed one that acts on it: itself, the next, or the last before."""
    periods = np.arange(count)
    latest = changed[(np.searchsorted(changed, periods + 1, "right") - 1).clip(0)]
    return np.where(np.isin(periods, changed), periods, latest)


def fewest(
    holds: Test, may_hold: Test, start: np.ndarray, least: np.ndarray, stride: int
) -> np.ndarray:
    """A plan that holds, in which no period can spare a server.

    Periods that are `stride` apart do not act on each other, so one run tries to cut them all.
    Fewer servers never help, so a cut that has failed is not tried again. `may_hold` is a
    cheaper test, which fails only where `holds` would.
    """
    servers = _raised(holds, np.maximum(start, least))
    steps, failed = np.ones(len(servers), int), np.zeros(len(servers), bool)
    while (steps := np.minimum(steps, servers - least)).any():
        for first in range(stride):
            tried = np.flatnonzero((steps > 0) & (np.arange(len(steps)) % stride == first))
            if not len(tried):
                continue
            trial = servers.copy()
            trial[tried] -= steps[tried]
            blamed = tried
            if may_hold(trial)[tried].any():
                blamed = np.unique(responsible_periods(tried, len(servers))[~holds(trial)])
            kept = np.setdiff1d(tried, blamed)
            servers[kept], failed[blamed] = trial[kept], True
            steps[blamed] //= 2
            # Long strides pay only where there are many servers.
            steps[kept] *= np.where(failed[kept] | (servers[kept] < 20), 1, 2)
    return _raised(holds, servers)


def _raised(holds: Test, servers: np.ndarray) -> np.ndarray:
    misses = np.zeros(len(servers), int)
    while (short := ~holds(servers)).any():
        servers = servers + short * 2 ** np.maximum(misses - 1, 0)
        misses += short
        if servers.max() > MOST_SERVERS:
            raise ArgumentError(
                f"This goal needs over {MOST_SERVERS:,} servers. Choose an easier one."
            )
    return servers
