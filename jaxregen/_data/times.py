"""Reads a column of moments or of durations, as seconds."""

import datetime
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxregen._data.dates import day_of, order_of
from jaxregen._data.table import Column, words

DAY = 86400.0
_UNITS = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), DAY),
}
UNIT_WORDS = frozenset(_UNITS)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)
_STAMP = re.compile(r"(.*?)(?:,| at)?[ T]+(\d{1,2}:\d\d.*?)(?: ?(?:UTC|GMT))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# Thousands that cannot be taken for decimals: 1,200.5 and 1.200,5 and 1 200.
_GROUPED = re.compile(r"\d{1,3}([,.\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+|(?<=\s\d{3}))")
_NO_STAMP = "is not a date or timestamp like 2024-05-01 09:30:15."
_EPOCH = datetime.datetime(1970, 1, 1)


class Moments(NamedTuple):
    #: Seconds on one time line, in the order of the file.
    seconds: np.ndarray
    #: The same on the local clock, so that a multiple of a day is midnight; None for plain numbers.
    local: np.ndarray | None
    #: The finest difference that the column can record.
    resolution: float
    #: A doubt about how they were read.
    note: str | None = None


def clock(text: str) -> float | None:
    """Seconds since midnight, or None if `text` is not a time of day."""
    match = _CLOCK.fullmatch(text.strip())
    if match is None or (match[4] and not 1 <= int(match[1]) <= 12):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def durations(column: Column) -> np.ndarray:
    """Numbers in the unit that the heading names (by default seconds), or h:mm:ss."""
    if ":" in column.cells[0]:
        seconds = _each(column, _elapsed, "is not a duration. Write h:mm:ss, or plain seconds.")
    else:
        seconds = _numbers(column, "is not a number of seconds.")
    if np.any(seconds < 0):
        raise column.error(int(np.argmax(seconds < 0)), "is a negative duration. Mend or drop it.")
    return seconds


def moments(column: Column, order: str | None = None, dates: Column | None = None) -> Moments:
    """Numbers, times of day, or timestamps. The first cell sets the form for all.

    `order` is that of the numbers in a date, and `dates` go with times of day.
    """
    first, note = column.cells[0], None
    dates = None if dates is None or dates.name == column.name else dates
    if ":" not in first:
        problem = "is not a time. Write 09:30:15, 2024-05-01 09:30:15, or a number of seconds."
        seconds = _numbers(column, problem)
        serial = 25_000 < seconds.min() < 75_000 and np.ptp(seconds) < 1000 and np.any(seconds % 1)
        if serial and not UNIT_WORDS.intersection(words(column.name)):
            raise column.error(
                0,
                "may be a spreadsheet's day number. Head the column `arrival_days` or `arrival_s`.",
            )
        whole = np.all(seconds % _unit(column) == 0)
        if dates is not None and np.ptp(seconds) < DAY:
            seconds += _days(dates, dates.cells, order) * DAY
        return Moments(seconds, None, _unit(column) if whole else 0.0, _restarts(column, seconds))
    if clock(first) is not None:
        local = _each(column, clock, "is not a time of day like 09:30:15.")
        if dates is None:
            local = _past_midnight(local)
            note = _restarts(column, local)
        else:
            local += _days(dates, dates.cells, order) * DAY
        seconds = local
    else:
        seconds, local = _timestamps(column, order)
    resolution = next((step for step in (60.0, 1.0) if np.all(seconds % step == 0)), 0.0)
    return Moments(seconds, local, resolution, note)


def _each(column: Column, read: Callable[[str], float | None], problem: str) -> np.ndarray:
    values = [read(cell) for cell in column.cells]
    if None in values:
        row = values.index(None)
        raise column.error(row, problem if column.cells[row] else "is empty. Fill or drop the row.")
    return np.array(values, dtype=float)


def _unit(column: Column) -> float:
    return next((_UNITS[word] for word in words(column.name) if word in _UNITS), 1.0)


def _numbers(column: Column, problem: str) -> np.ndarray:
    def number(cell: str) -> float | None:
        if grouped := _GROUPED.fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return None
        return value if math.isfinite(value) and "_" not in cell else None

    commas = [row for row, cell in enumerate(column.cells) if "," in cell]
    if commas and all(_THOUSANDS.fullmatch(column.cells[row]) for row in commas):
        raise column.error(commas[0], "may have a decimal or a thousands comma. Use a point.")
    return _each(column, number, problem) * _unit(column)


def _elapsed(cell: str) -> float | None:
    # Two fields could be h:mm or m:ss.
    return clock(cell) if cell.count(":") == 2 and cell[-1].isdigit() else None


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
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


def _restarts(column: Column, seconds: np.ndarray) -> str | None:
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < -max(np.ptp(seconds) / 2, 3600))
    if not len(back) or len(steps) < 10 or np.mean(steps < 0) > 0.1:
        return None
    return (
        f"The times start again on line {column.lines[back[0] + 1]}, and the rows were "
        "taken to be of one day. If they are of several, the rate is too high: add a `date` column."
    )


def _timestamps(column: Column, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The seconds on one time line, and on the local clock."""
    try:
        stamps = list(map(datetime.datetime.fromisoformat, column.cells))
    except ValueError:
        parts = [
            match.groups() if (match := _STAMP.fullmatch(c)) else (c, "") for c in column.cells
        ]
        times = [clock(time or "0:00") for _, time in parts]
        if None in times:
            raise column.error(times.index(None), _NO_STAMP) from None
        local = _days(column, [date for date, _ in parts], order) * DAY + np.array(times)
        return local, local
    zoned = [stamp.tzinfo is not None for stamp in stamps]
    if not any(zoned):
        local = np.array([(stamp - _EPOCH).total_seconds() for stamp in stamps])
        return local, local
    if not all(zoned):
        raise column.error(zoned.index(False), "has no time zone, but other rows have one.")
    local = [(stamp.replace(tzinfo=None) - _EPOCH).total_seconds() for stamp in stamps]
    return np.array([stamp.timestamp() for stamp in stamps]), np.array(local)


def _days(column: Column, texts: list[str], order: str | None) -> np.ndarray:
    """The days since 1970 of `texts`, which are the dates in `column`."""
    distinct = dict.fromkeys(texts)
    if (order := order or order_of(distinct)) is None:
        raise column.error(0, "may be day/month or month/day. Give --date-order dmy or mdy.")
    days = {}
    for text in distinct:
        if (day := day_of(text.removesuffix(" 00:00:00"), order)) is None:
            raise column.error(texts.index(text), _NO_STAMP)
        days[text] = (day - _EPOCH.date()).days
    return np.array([days[text] for text in texts])
