"""Reads options as planners write them: 30%, 30m, 80/20. It does not import JAX."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.durations import DAY, number, parse_duration
from jaxregen._logs.cells.times import clock

#: An option as it is given: a number, or text as on the command line.
Given: TypeAlias = str | float | datetime.timedelta
Volumes: TypeAlias = str | float | Sequence[float] | np.ndarray
#: For each way to count the service level, whether it counts those who hang up before the target's
#: time and after it, and what it is a share of.
DEFINITIONS = {
    "offered": ((1.0, 1.0), "all offered, so that one who hangs up counts against it"),
    "patient": ((0.0, 1.0), "all offered but those who hang up within that time"),
    "answered": ((0.0, 0.0), "those answered"),
}


class Goal(NamedTuple):
    """What must hold in each period; None for what need not."""

    service_level: float | None = 0.8
    within: float = 20.0
    wait: float | None = None
    abandonment: float | None = None
    occupancy: float | None = None
    definition: str = "offered"

    @property
    def led(self) -> str:
        """The measure that reports lead with."""
        return "wait" if self.service_level is None else "service_level"

    def holds(self, figures: Mapping[str, np.ndarray]) -> np.ndarray:
        limits = {"wait": self.wait, "abandonment": self.abandonment, "occupancy": self.occupancy}
        kept = [figures[name] <= limit for name, limit in limits.items() if limit is not None]
        # A share with nobody in it is NaN, and fails.
        return np.all([*kept, figures["service_level"] >= (self.service_level or 0)], axis=0)


def refused(flag: str, wanted: str, value: Given | Volumes | None) -> ArgumentError:
    return ArgumentError(f"{flag} must be {wanted}, not {value!r}.")


def positive(flag: str, value: Given) -> float:
    found = number(str(value))
    if found is None or not found > 0:
        raise refused(flag, "a positive number", value)
    return found


def seconds(flag: str, value: Given) -> float:
    """A number of seconds, a time with its unit, or a timedelta."""
    text = str(value.total_seconds() if isinstance(value, datetime.timedelta) else value).strip()
    found = number(text) if number(text) is not None else parse_duration(text)
    if found is None or not 1e-9 <= found < 1e9:
        raise refused(flag, "a positive time, as in 20, 1.5s or 3m", value)
    return found


def period(value: Given) -> float:
    """In text it needs a unit, as a bare 30 could be minutes or seconds."""
    try:
        found = DAY if value == "day" else seconds("--period", value)
    except ArgumentError:
        found = 0.0
    if found < 60 or (isinstance(value, str) and number(value) is not None):
        raise refused("--period", "a minute or more, as in 1h or 30m", value)
    return found


def share(flag: str, value: Given, least: float = 0.0, most: float = 1.0) -> float:
    """30%, 0.3 and 30 are the same. It lies above `least` and below `most`, or is 0."""
    text = str(value).strip()
    found = number(text.removesuffix("%"))
    if (
        found is not None
        and not text.endswith("%")
        and 1 <= abs(found) < (2 if most > 2 else 1.001)
    ):
        raise ArgumentError(
            f"{flag} {text} could be {text}% or {found:.0%}. Write it with a % sign."
        )
    if found is not None and (text.endswith("%") or abs(found) > 1):
        found /= 100
    if found is None or not (least < found < most or found == 0):
        raise refused(flag, f"a share between {least:.0%} and {most:.0%}, as in 30% or 0.3", value)
    return found


def goal(
    target: str | Sequence[float] | None,
    wait: Given | None,
    abandonment: Given | None,
    occupancy: Given | None,
    definition: str,
) -> Goal:
    """The target is 80/20 unless it, or a mean wait, is given."""
    if definition not in DEFINITIONS:
        raise refused("--service-level", " or ".join(DEFINITIONS), definition)
    level, within = (0.8 if wait is None else None), 20.0
    if target is not None:
        parts = target if isinstance(target, tuple | list) else str(target).split("/")
        try:
            first, second = parts
            level = share("--target", first)
            within = 0.0 if number(str(second)) == 0 else seconds("--target", second)
        except ValueError:
            level = None
        if not level:
            raise refused("--target", "a share below 100% and a time, as in 80/20 or 95/2m", target)
    limits = []
    for flag, value in (("--max-abandon", abandonment), ("--max-occupancy", occupancy)):
        limits.append(None if value is None else share(flag, value, most=1.0001))
        if limits[-1] == 0:
            raise refused(flag, "above 0, which no number of servers can promise", value)
    mean = None if wait is None else seconds("--target-wait", wait)
    return Goal(level, within, mean, limits[0], limits[1], definition)


def patience(value: Given | None) -> float | None:
    if value is None:
        return None
    never = str(value).lower() in ("inf", "none", "never")
    return math.inf if never else seconds("--patience", value)


def time_of_day(flag: str, value: Given) -> float:
    found = clock(str(value))
    if found is None or found > DAY:
        raise refused(flag, "a time of day such as 13:30", value)
    return found


def hours(start: str | None, end: str | None) -> tuple[float, float] | None:
    if start is None and end is None:
        return None
    if start is None or end is None:
        raise ArgumentError("Give both --from and --to.")
    return time_of_day("--from", start), time_of_day("--to", end)


def volumes(value: Volumes) -> np.ndarray:
    parts = value.split(",") if isinstance(value, str) else np.ravel(value).tolist()
    found = [number(str(part)) for part in parts]
    if any(x is None or x < 0 for x in found) or not any(found):
        raise refused("--volume", "the arrivals in a period, or in each: 100 or 80,120,90", value)
    if any(len(str(part)) > 1 and str(part)[0] == "0" and "." not in str(part) for part in parts):
        raise refused("--volume", "written without a comma between thousands", value)
    return np.array(found, float)


def whole(flag: str, value: Given, least: int, most: int) -> int:
    found = number(str(value))
    if found is None or found % 1 or not least <= found <= most:
        raise refused(flag, f"a whole number from {least} to {most}", value)
    return int(found)
