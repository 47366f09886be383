"""Puts times of day on their days, and selects days."""

import re
from collections.abc import Sequence

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.dates import EPOCH, WEEKDAYS, is_date, parse_date, weekday_named
from jaxregen._logs.cells.durations import DAY, number
from jaxregen._logs.cells.times import Timestamps, days_of
from jaxregen._logs.tables.table import Column

_GROUPS = {"weekday": "mon-fri", "workday": "mon-fri", "weekend": "sat-sun"}


def weekday_of(day: np.ndarray) -> np.ndarray:
    """The weekday of a count of days since 1970. Monday is 0."""
    return (day + 3) % 7


def names_of(weekdays: Sequence[int]) -> list[str]:
    """Short names, from the first after a gap: Sun, Mon, Tue."""
    first = next((day for day in sorted(weekdays) if (day - 1) % 7 not in weekdays), 0)
    return [WEEKDAYS[day][:3] for day in sorted(weekdays, key=lambda day: (day - first) % 7)]


def on_days(times: Timestamps, dates: Column, order: str | None) -> tuple[Timestamps, str]:
    """With `dates`, which may also be weekdays or labels; and how those were read."""
    distinct = list(dict.fromkeys(dates.cells))
    first = re.sub(r"[ T]0?0:00(:00)?$", "", distinct[0])
    if None not in (weekdays := {cell: weekday_named(cell) for cell in distinct}).values():
        own = np.array([weekdays[cell] for cell in dates.cells])
        # A weekday that recurs after others starts a new week, unless the rows interleave the days.
        turns = np.count_nonzero(np.diff(own)) > len(own) / 2
        weeks = 0 if turns else np.cumsum(np.diff(own, prepend=own[0]) < 0)
        days, calendar, how = 4 + own + 7 * weeks, "weekdays", "day of the week"
    elif all(re.fullmatch(r"4\d{4}", cell) for cell in distinct) and order is None:
        days = np.array([int(cell) - 25569 for cell in dates.cells])
        calendar, how = "dates", "a spreadsheet's day number"
    elif is_date(first) or re.search(r"\d[./-]\d+[./-]\d", first):
        (days, how), calendar = days_of(dates, dates.cells, order), "dates"
    else:
        if all(number(cell) is not None for cell in distinct):
            distinct.sort(key=lambda cell: number(cell) or 0.0)
        places = {cell: place for place, cell in enumerate(distinct)}
        days, calendar, how = np.array([places[c] for c in dates.cells]), "", "a day for each value"
    seconds = times.seconds + days * DAY
    on_clock = times.local is not None or (calendar and times.seconds.max() < DAY)
    local = seconds if on_clock else None
    return times._replace(seconds=seconds, local=local, calendar=calendar * bool(on_clock)), how


def restarts(seconds: np.ndarray) -> np.ndarray:
    """The rows at which times that otherwise rise start again from near the beginning."""
    steps, ranks = np.diff(seconds), np.argsort(np.argsort(seconds)) / len(seconds)
    back = (steps < -600) & (np.diff(ranks) < -0.3)
    if len(steps) < 10 or np.mean(steps < 0) > 0.27:
        back[:] = False
    return np.flatnonzero(back) + 1


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day that run in order but for steps of over half a day have passed midnight."""
    if len(seconds) < 2:
        return seconds
    steps = np.diff(seconds)
    for sign in (1, -1):  # Oldest first, or newest first.
        wraps = sign * steps < -DAY / 2
        ordered = np.mean(sign * steps < 0) < 0.1 or np.all((sign * steps >= 0) | wraps)
        if ordered and not np.any(sign * steps > DAY / 2):
            days = sign * np.cumsum([0, *wraps])
            return seconds + DAY * (days - days.min())
    # In no order, the log is taken to begin after the longest pause round the clock.
    rising = np.sort(seconds)
    return seconds + DAY * (seconds < rising[np.argmax(np.diff(rising, prepend=rising[-1] - DAY))])


def selected(times: Timestamps, wanted: str) -> np.ndarray:
    """Which of `times` are on the days that `--days` names."""
    if times.local is None or not times.calendar:
        raise ArgumentError("--days needs dates, and this log has none. Try --date-column.")
    days, parts = times.local // DAY, [part.strip() for part in wanted.lower().split(",")]
    kept = np.full(len(days), parts[0].startswith("not "))
    for given in parts:
        part = given.removeprefix("not ").strip()
        part = _GROUPS.get(part.removesuffix("s"), part)
        ends = re.split(r"\s*(?:\.\.+|:| to |(?<=[a-z])-|(?<=-\d\d-\d\d)-)\s*", part)
        first, last = (weekday_named(end) for end in (ends[0], ends[-1]))
        dates = [parse_date(end, "ymd") if re.match(r"\d{4}", end) else None for end in ends]
        if len(ends) <= 2 and first is not None and last is not None:
            kept[(weekday_of(days) - first) % 7 <= (last - first) % 7] = not given.startswith(
                "not "
            )
        elif len(ends) <= 2 and dates[0] and dates[-1]:
            between = (days >= (dates[0] - EPOCH).days) & (days <= (dates[-1] - EPOCH).days)
            kept[between] = not given.startswith("not ")
        else:
            raise ArgumentError(
                "--days takes days of the week or dates, such as mon-fri, sat,sun, "
                f"2024-05-01..2024-05-07 or 'not 2024-05-06', but it has {part!r}."
            )
    return kept
