"""The part of a log that is modelled, and whether its arrivals are steady."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxregen._data.log import Log
from jaxregen._data.times import DAY
from jaxregen._errors import ArgumentError

FEWEST = 10
# Arrivals are unsteady if some part of the window differs this much from the mean, beyond chance.
_UNSTEADY, _CHANCE = 0.25, 0.01


class Window(NamedTuple):
    gaps: np.ndarray
    services: np.ndarray
    arrivals: int
    #: Arrivals per second in equal parts of the window.
    rates: np.ndarray
    steady: bool


def window_of(log: Log, hours: tuple[float, float] | None) -> Window:
    """With `hours`, the arrivals from one time of day up to the other, on every day."""
    seconds, local = log.arrivals.seconds, log.arrivals.local
    days, keep = np.zeros(len(seconds)), np.ones(len(seconds), bool)
    if hours is not None:
        if local is None:
            raise ArgumentError("--from and --to need times of day, but the log has plain numbers.")
        days, since = np.divmod(local - hours[0], DAY)
        keep = since < ((hours[1] - hours[0]) % DAY or DAY)
    services = log.services[keep] if log.paired else log.services
    order = np.argsort(seconds[keep], kind="stable")
    seconds, days = seconds[keep][order], days[keep][order]
    if np.any(np.diff(seconds) == 0):
        # Ties come from rounding, and would be bursts that never happened: spread them out again.
        spread = np.random.default_rng(0).random(len(seconds)) * log.arrivals.resolution
        seconds = np.sort(seconds + spread)
    gaps = np.diff(seconds)[np.diff(days) == 0]
    where = " between --from and --to" if hours else ""
    if len(gaps) + 1 < FEWEST or len(services) < FEWEST:
        raise ArgumentError(
            f"There are {len(seconds)} arrivals{where} and {len(services)} service times. "
            f"At least {FEWEST} of each are needed."
        )
    if not (gaps.sum() > 0 and services.sum() > 0):
        raise ArgumentError(f"The arrivals{where} are all at one time, or every service takes 0 s.")
    places = seconds - days * DAY
    counts, _ = np.histogram(places, bins=np.clip(len(places) // 25, 2, 12))
    scatter = np.sum((counts - counts.mean()) ** 2) / counts.mean()
    uneven = np.max(np.abs(counts / counts.mean() - 1)) > _UNSTEADY
    steady = not (uneven and special.chdtrc(len(counts) - 1, scatter) < _CHANCE)
    rates = counts / counts.mean() / gaps.mean()
    return Window(gaps, np.sort(services), len(seconds), rates, steady)
