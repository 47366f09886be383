"""The part of a log that is modelled: its open hours, its days, and whether it is steady."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._data.durations import DAY
from jaxregen._data.log import Log
from jaxregen._data.samples import one_by_one

FEWEST = 10
# Arrivals are unsteady if some part of the window differs this much from the mean, beyond chance.
_UNSTEADY, _CHANCE = 0.25, 0.01
# A pause is closed time if it lasts an hour, and so many arrivals were due in it.
_HOUR, _MISSED = 3600.0, 25


class Window(NamedTuple):
    """Arrays have an entry for each arrival, in order of time, unless they say otherwise."""

    #: The time since the last arrival; infinite for the first after closed time.
    pauses: np.ndarray
    #: In rising order, and not by arrival.
    services: np.ndarray
    #: The service time and the wait of each arrival, where the log has them.
    own: np.ndarray | None
    waits: np.ndarray | None
    #: The day of each arrival, and its seconds into that day.
    days: np.ndarray
    places: np.ndarray
    #: The time of day at which a day begins; None if the log has plain numbers.
    origin: float | None
    #: Whether each arrival left unanswered, in which case `own` has another's service time.
    abandoned: np.ndarray | None = None
    #: As in `Moments`.
    calendar: str = ""

    @property
    def arrivals(self) -> int:
        return len(self.pauses)

    @property
    def gaps(self) -> np.ndarray:
        return self.pauses[np.isfinite(self.pauses)]

    def only(self, kept: np.ndarray) -> "Window":
        """Some whole days, with the sample of all service times."""
        names = ("pauses", "own", "waits", "days", "places", "abandoned")
        own = {name: x[kept] for name in names if (x := getattr(self, name)) is not None}
        own["pauses"][np.diff(np.flatnonzero(kept), prepend=-2) > 1] = np.inf
        return self._replace(**own)

    def exposure(self, edges: np.ndarray) -> np.ndarray:
        """The seconds between `edges` that the log covers, over all its days."""
        first, last = self.places.min(), self.places.max()
        spans = [(first, last)] * (len(np.unique(self.days)) - 2)
        if self.days[0] == self.days[-1]:
            return np.diff(np.clip(edges, first, last))
        # The log may begin and end in the middle of a day.
        spans += [(self.places[0], last), (first, self.places[-1])]
        return np.sum([np.diff(np.clip(edges, *span)) for span in spans], axis=0)

    def steadiness(self) -> tuple[np.ndarray, bool]:
        """The arrivals a second in equal parts of the day, and whether they pass for constant."""
        counts, edges = np.histogram(self.places, bins=np.clip(self.arrivals // 25, 2, 12))
        exposure = self.exposure(edges)
        for row in np.flatnonzero(np.isinf(self.pauses[1:]) & (np.diff(self.days) == 0)):
            exposure -= np.diff(np.clip(edges, *self.places[row : row + 2]))
        covered = exposure > 0.2 * exposure.max()
        counts, exposure = counts[covered], exposure[covered]
        shares = counts / (expected := exposure * counts.sum() / exposure.sum())
        chance = special.chdtrc(len(counts) - 1, np.sum((shares - 1) ** 2 * expected))
        uneven = np.max(np.abs(shares - 1)) > _UNSTEADY and chance < _CHANCE
        return shares / self.gaps.mean(), not uneven


def window_of(log: Log, hours: tuple[float, float] | None) -> Window:
    """With `hours`, the arrivals from one time of day up to the other, on every day."""
    if np.isnan(log.mean_service):
        raise ArgumentError(log.lacks)
    log = one_by_one(log)
    seconds, local = log.arrivals.seconds, log.arrivals.local
    rows = np.argsort(seconds, kind="stable")
    if hours is not None:
        rows = rows[within(local, hours)[rows]]
    own, where = (
        log.services[rows] if log.paired else None,
        " between --from and --to" * bool(hours),
    )
    services = log.services if own is None else own[np.isfinite(own)]
    _check_enough(len(rows), len(services), where)
    if not (np.ptp(seconds[rows]) > 0 and services.sum() > 0):
        raise ArgumentError(f"The arrivals{where} are all at one time, or every service takes 0 s.")
    spread = np.zeros(len(seconds))
    if np.any(np.diff(seconds[rows]) == 0):
        # Ties come from rounding, and would be bursts that never happened: spread them out again.
        random = np.random.default_rng(0).random(len(rows)) * log.arrivals.resolution
        spread[rows] = np.sort(seconds[rows] + random) - seconds[rows]
    pauses = np.diff((seconds + spread)[rows], prepend=-np.inf)
    if local is None:
        origin, days = None, np.cumsum(np.isinf(pauses := _closed(pauses)))
        places = (seconds + spread)[rows]
        places -= places[np.isinf(pauses)][days - 1]
    else:
        origin, nightly = (hours[0], True) if hours else _start_of_day(local[rows])
        days, places = np.divmod(local[rows] - origin, DAY)
        places += spread[rows]
        pauses = _closed(np.where(nightly & (np.diff(days, prepend=days[0]) > 0), np.inf, pauses))
    _check_enough(np.isfinite(pauses).sum() + 1, len(services), f"{where} in open hours")
    if own is not None:
        own[np.isnan(own)] = np.random.default_rng(0).choice(services, np.isnan(own).sum())
    waits, left = (None if x is None else x[rows] for x in (log.waits, log.abandoned))
    waits = waits if waits is not None and np.isfinite(waits).any() else None
    calendar = log.arrivals.calendar
    return Window(pauses, np.sort(services), own, waits, days, places, origin, left, calendar)


def within(local: np.ndarray | None, hours: tuple[float, float]) -> np.ndarray:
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
        pauses = np.diff(clock, prepend=clock[-1] - DAY)
        closed, opening = pauses.max(), clock[np.argmax(pauses)]
    # The chance that arrivals round the clock would leave such a pause.
    if closed < _HOUR or len(local) * (1 - closed / DAY) ** (len(local) - 1) > 1e-3:
        return (0.0, False) if np.ptp(local) >= DAY else (float(local.min() % DAY), False)
    # A few stragglers after midnight do not make a night shift.
    early = opening < closed or np.mean(local % DAY < opening) < 0.01
    return (0.0 if early else float(opening // _HOUR * _HOUR)), True


def _closed(pauses: np.ndarray) -> np.ndarray:
    """The pauses, with infinity for each that is far too long to be chance."""
    rising = np.sort(pauses[np.isfinite(pauses)])
    shorter = (np.cumsum(rising) - rising) / np.maximum(np.arange(len(rising)), 1)
    long = (
        (rising >= _HOUR)
        & (rising > _MISSED * shorter)
        & (np.arange(len(rising)) > 0.9 * len(rising))
    )
    return np.where(pauses >= rising[long][0], np.inf, pauses) if long.any() else pauses
