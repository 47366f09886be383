"""Reads a column of moments or of durations, as seconds."""

import datetime
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
_LOCAL = re.compile(r"(\d{1,4})[./-](\d{1,2})[./-](\d{1,4}),?[ T]+(.+)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# Thousands that cannot be taken for decimals: 1,200.5 and 1.200,5 and 1 200.
_GROUPED = re.compile(r"\d{1,3}([,.\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+|(?<=\s\d{3}))")
_EPOCH = datetime.datetime(1970, 1, 1)


class Moments(NamedTuple):
    #: Seconds on one time line, in the order of the file.
    seconds: np.ndarray
    #: The same on the local clock, so that a multiple of a day is midnight; None for plain numbers.
    local: np.ndarray | None
    #: The finest difference that the column can record.
    resolution: float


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


def moments(column: Column) -> Moments:
    """Numbers, times of day, or timestamps. The first cell sets the form for all."""
    first = column.cells[0]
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
        return Moments(seconds, None, _unit(column) if whole else 0.0)
    if clock(first) is not None:
        seconds = local = _past_midnight(
            _each(column, clock, "is not a time of day like 09:30:15.")
        )
    else:
        stamps = _timestamps(column)
        local = np.array(
            [(stamp.replace(tzinfo=None) - _EPOCH).total_seconds() for stamp in stamps]
        )
        offsets = [stamp.utcoffset() for stamp in stamps]
        if None in offsets and any(offset is not None for offset in offsets):
            raise column.error(offsets.index(None), "has no time zone, but other rows have one.")
        seconds = local - [offset.total_seconds() if offset else 0.0 for offset in offsets]
    resolution = next((step for step in (60.0, 1.0) if np.all(seconds % step == 0)), 0.0)
    return Moments(seconds, local, resolution)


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
    return seconds


def _timestamps(column: Column) -> list[datetime.datetime]:
    problem = "is not a timestamp like 2024-05-01 09:30:15."
    try:
        return [datetime.datetime.fromisoformat(cell) for cell in column.cells]
    except ValueError:
        pass
    matches = [_LOCAL.fullmatch(cell) for cell in column.cells]
    dates = [[int(part) for part in match.groups()[:3]] for match in matches if match]
    order = _date_order(column, dates) if dates else (0, 1, 2)
    stamps = []
    for row, (cell, match) in enumerate(zip(column.cells, matches, strict=True)):
        try:
            if match is None or (time := clock(match[4])) is None:
                stamps.append(datetime.datetime.fromisoformat(cell))
                continue
            year, month, day = (int(match[place + 1]) for place in order)
            date = datetime.datetime(year + 2000 * (year < 100), month, day)
            stamps.append(date + datetime.timedelta(seconds=time))
        except (ValueError, OverflowError):
            raise column.error(row, problem) from None
    return stamps


def _date_order(column: Column, dates: list[list[int]]) -> tuple[int, int, int]:
    """The places of the year, the month and the day."""
    first, second, _ = np.max(dates, axis=0)
    if first > 31:
        return 0, 1, 2
    if first > 12 or (all(date == dates[0] for date in dates) and second <= 12):
        return 2, 1, 0  # With one date only, the order changes nothing.
    if second > 12:
        return 2, 0, 1
    raise column.error(0, "may be day/month or month/day. Write the dates as 2024-05-01.")
