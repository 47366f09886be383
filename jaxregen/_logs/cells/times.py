"""Reads a column of times of day, timestamps or numbers, as seconds."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.dates import EPOCH, order_of, parse_date
from jaxregen._logs.cells.durations import (
    DAY,
    LAYOUTS,
    UNITS,
    numbers,
    parse_cells,
    unit_of,
    unit_words,
)
from jaxregen._logs.tables.table import Column

_CLOCK = re.compile(
    r"(\d+)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?|(?=\s*[ap]))\s*(?:([ap])\.?\s?m\.?)?", re.I
)
_STAMP = re.compile(
    r"(.*?)(?:,| at)?(?:[\sT]+|(?<=\d{4}):)(\d{1,2}:\d\d.*?)"
    r"(?: ?(?:UTC|GMT|Z))?(?: ?[+-]\d\d:?\d\d| [A-Z]{2,3}T)?"
)
_NO_STAMP = "is not a date or timestamp like 2024-05-01 09:30:15."
_MIDNIGHT = datetime.datetime(1970, 1, 1)
# Seconds since 1970 are known by their size: these are the years 1980 and 2100.
_EARLIEST, _LATEST = 3.2e8, 4.1e9
_EPOCHS = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}


class Timestamps(NamedTuple):
    #: Seconds on one time line, in the order of the file.
    seconds: np.ndarray
    #: The same on the local clock, so that a multiple of a day is midnight; None for plain numbers.
    local: np.ndarray | None
    #: The finest difference that the column can record.
    resolution: float
    #: What the days of `local` are: "dates", "weekdays", or "" if they only count.
    calendar: str = ""
    #: How they were read.
    how: str = ""

    def only(self, kept: np.ndarray) -> "Timestamps":
        local = None if self.local is None else self.local[kept]
        return self._replace(seconds=self.seconds[kept], local=local)


def clock(text: str) -> float | None:
    """Seconds since midnight, or None if `text` is not a time of day."""
    match = _CLOCK.fullmatch(text.strip())
    if match is None or len(match[1]) > 4 or (match[4] and not 1 <= int(match[1]) <= 12):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return 3600 * hour + 60 * int(match[2] or 0) + float((match[3] or "0").replace(",", "."))


def read_timestamps(
    column: Column, order: str | None = None, zone: str | None = None
) -> Timestamps:
    """Numbers, times of day, or timestamps, none of them blank. The first sets the form for all.

    `order` is that of the numbers in a date. Times of day are left on day 0.
    """
    first = next((cell for cell in column.cells[:3] if ":" in cell), column.cells[0])
    if clock(first) is not None:
        local = parse_cells(column, clock, "is not a time of day like 09:30:15.")
        if unit_of(column) == "mmss":
            return Timestamps(local / 60, None, 1.0, how="mm:ss")
        return _on_clock(local, local, "", "time of day")
    if ":" in first or re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[ T_]?\d{4}(\d\d)?Z?", first):
        return _timestamps(column, order, zone)
    values = numbers(
        column, "is not a time. Write 09:30:15, 2024-05-01 09:30:15, or a number of seconds."
    )
    unit = unit_of(column)
    # 09.30 is a time of day, but 9.30 could be a number.
    dotted = all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in column.cells)
    if dotted and (unit == "hhmm" or any(re.match(r"0\d", cell) for cell in column.cells)):
        return _without_colons(column, np.round(100 * values), "hhmm")
    # Under a heading such as `half hour`, 0930 is a time of day, and not 930 hours.
    hourly = column.unit is None and UNITS.get(unit or "") == 3600 and values.max() > 100
    layout = _digits_of_a_clock(column, values) if unit is None or hourly else unit
    if layout in LAYOUTS:
        return _without_colons(column, values, layout)
    step = UNITS[unit or "s"]
    serial = 25_000 < values.min() < 75_000 and np.ptp(values) < 1000 and np.any(values % 1)
    if serial and unit is None:
        raise column.error(0, f"may be a spreadsheet's day number. Give {column.flag} days or s.")
    if serial and step == DAY:
        local = np.round((values - 25569) * DAY, 3)
        return _on_clock(local, local, "dates", "a spreadsheet's day number")
    for size, name in _EPOCHS.items():
        fits = np.all((values > _EARLIEST * size) & (values < _LATEST * size))
        if fits and (unit is None or step * size > 0.99):
            how = f"{name} since 1970, shown in {zone or 'UTC; --time-zone changes that'}"
            return _on_clock(values / size, _local(values / size, zone), "dates", how)
    return Timestamps(
        values * step, None, 0.0 if np.any(values % 1) else step, how=unit_words(column)
    )


def _on_clock(seconds: np.ndarray, local: np.ndarray, calendar: str, how: str) -> Timestamps:
    resolution = next((step for step in (60.0, 1.0) if np.all(seconds % step == 0)), 0.0)
    return Timestamps(seconds, local, resolution, calendar, how)


def _fields(values: np.ndarray, layout: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    whole = values * (100 if layout == "hhmm" else 1)
    return whole // 10_000, whole // 100 % 100, whole % 100


def _is_clock(values: np.ndarray, layout: str) -> np.ndarray:
    hours, minutes, seconds = _fields(values, layout)
    return (values >= 0) & (values % 1 == 0) & (hours <= 24) & (minutes < 60) & (seconds < 60)


def _digits_of_a_clock(column: Column, values: np.ndarray) -> str | None:
    """The layout of times such as 0916. Without a leading 0 they are ambiguous, and refused."""
    layout = "hhmm" if values.max() < 10_000 else "hhmmss"
    if not _is_clock(values, layout).all():
        return None
    padded = any(re.match(r"0\d", cell) for cell in column.cells)
    if padded and {len(cell) for cell in column.cells} == {len(layout)}:
        return layout
    # Four in ten plain numbers end in 60 to 99, so ten that do not are likely to be times.
    distinct = np.unique(values)
    if len(distinct) >= 10 and len(np.unique(distinct % 100)) > 1 and np.ptp(values) >= 100:
        raise column.error(
            0,
            f"may be a time of day, or a number of seconds. Give {column.flag} {layout} or s.",
        )
    return None


def _without_colons(column: Column, values: np.ndarray, layout: str) -> Timestamps:
    if not (valid := _is_clock(values, layout)).all():
        raise column.error(int(np.argmin(valid)), f"is not a time of day as {layout}.")
    hours, minutes, seconds = _fields(values, layout)
    local = 3600 * hours + 60 * minutes + seconds
    return _on_clock(local, local, "", f"time of day, as {layout}")


def _timestamps(column: Column, order: str | None, zone: str | None) -> Timestamps:
    cells = column.cells
    if ":" not in "".join(cells[:3]):
        cells = [re.sub(r"^(\d{8})[ _]?(?=\d)", r"\1T", cell) for cell in cells]
    try:
        stamps = list(map(datetime.datetime.fromisoformat, cells))
    except ValueError:
        parts = [match.groups() if (match := _STAMP.fullmatch(c)) else (c, "") for c in cells]
        times = [clock(time or "0:00") for _, time in parts]
        if None in times:
            raise column.broken([time is None for time in times], _NO_STAMP) from None
        days, how = days_of(column, [date for date, _ in parts], order)
        local = days * DAY + np.array(times)
        return _on_clock(local, local, "dates", f"{how} and time")
    local = np.array([(stamp.replace(tzinfo=None) - _MIDNIGHT).total_seconds() for stamp in stamps])
    zoned = [stamp.tzinfo is not None for stamp in stamps]
    if not any(zoned):
        return _on_clock(local, local, "dates", "date and time")
    if not all(zoned):
        raise column.error(zoned.index(False), "has no time zone, but other rows have one.")
    seconds = np.array([stamp.timestamp() for stamp in stamps])
    how = f"date and time, shown in {zone or 'its own zone; --time-zone changes that'}"
    return _on_clock(seconds, _local(seconds, zone) if zone else local, "dates", how)


def _local(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return seconds
    try:
        found = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ArgumentError(
            f"--time-zone must be a name such as Europe/Paris, but it is {zone!r}."
        ) from None
    quarters, places = np.unique(seconds // 900, return_inverse=True)
    offsets = (datetime.datetime.fromtimestamp(900 * x, found).utcoffset() for x in quarters)
    return seconds + np.array([x.total_seconds() if x else 0.0 for x in offsets])[places]


def days_of(column: Column, texts: list[str], order: str | None) -> tuple[np.ndarray, str]:
    """The days since 1970 of `texts`, which are the dates in `column`; and how they were read."""
    distinct = {text: re.sub(r"[ T]0?0:00(:00)?$", "", text) for text in dict.fromkeys(texts)}
    if (order := order or order_of(distinct.values())) is None:
        raise column.error(
            0,
            "may be read in more than one order. Give --date-order dmy, mdy or ymd.",
        )
    dates = {text: parse_date(date, order) for text, date in distinct.items()}
    days = {text: (date - EPOCH).days for text, date in dates.items() if date}
    if len(days) < len(dates):
        raise column.broken([text not in days for text in texts], _NO_STAMP)
    plain = re.search(r"[^\W\d]{3}|^\d{4}\D", texts[0])
    return np.array([days[text] for text in texts]), "date" if plain else f"date, as {order}"
