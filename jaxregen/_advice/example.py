"""The log that `jaxregen tune` uses when it is given none."""

import numpy as np

from jaxregen._data.log import Log
from jaxregen._data.times import Moments

SERVERS, TARGET_WAIT = 2, 30.0
INTRODUCTION = (
    "This is a built-in example: a made-up day at a counter. For your own queue, run\n"
    "`jaxregen tune LOG.csv`.\n\n"
)


def log() -> Log:
    random = np.random.default_rng(2)
    arrivals = 9 * 3600 + np.cumsum(random.exponential(60.0, size=480))
    return Log(Moments(arrivals, arrivals, 0.0), random.gamma(3.0, 30.0, size=480), paired=True)
