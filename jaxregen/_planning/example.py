"""The logs that `tune` and `staff` use when they are given none."""

import numpy as np

from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.log import Log, Provenance
from jaxregen._planning.simulation.replay import exits_from_line

SERVERS, TARGET_WAIT = 2, 30.0
_ACCOUNT = Provenance("The example")


def counter() -> Log:
    random = np.random.default_rng(2)
    arrivals = 9 * 3600 + np.cumsum(random.exponential(60.0, size=480))
    services = random.gamma(3.0, 30.0, size=480)
    return Log(Timestamps(arrivals, arrivals, 0.0), services, paired=True, account=_ACCOUNT)


def calls() -> Log:
    """Two working weeks at a help desk with a morning rush, whose 9 agents are too few for it."""
    random, days = np.random.default_rng(0), []
    for day in 19849 + np.array([0, 1, 2, 3, 4, 7, 8, 9, 10, 11]):  # From Monday, 6 May 2024.
        hours = np.sort(random.uniform(8, 18, random.poisson(2200 * random.gamma(200, 1 / 200))))
        shape = (
            0.2 + 0.8 * np.exp(-((hours - 10) ** 2) / 1.2) + 0.4 * np.exp(-((hours - 15) ** 2) / 2)
        )
        days.append(day * DAY + 3600 * hours[random.random(len(hours)) < shape])
    arrivals = np.concatenate(days)
    services = random.lognormal(5.0, 0.7, len(arrivals))
    limits = arrivals + random.exponential(240, len(arrivals))
    exits = exits_from_line(arrivals, arrivals == arrivals[0], services, limits, 9)
    waits, left = exits - arrivals, exits == limits
    times = Timestamps(arrivals, arrivals, 0.0, "dates")
    return Log(times, np.where(left, np.nan, services), True, waits, left, account=_ACCOUNT)
