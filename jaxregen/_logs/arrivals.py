"""Finds when each row of a log arrived."""

import re
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells import days
from jaxregen._logs.cells.durations import DAY, durations, numbers
from jaxregen._logs.cells.times import Timestamps, clock, read_timestamps
from jaxregen._logs.columns import Columns
from jaxregen._logs.headings import rank
from jaxregen._logs.tables.table import Column, words

# The ranks of a heading that says only that it is a time, and of one for the gaps between arrivals.
_PLAIN, _GAPS = 4, 5
_RANGE = re.compile(r"(?i)(?<=[\dm])\s*(?:-|\N{EN DASH}|to)\s*\d+:\d\d(?::\d\d)?\s*(?:[ap]m)?$")


class DateOptions(NamedTuple):
    """What the user said of the dates."""

    order: str | None
    zone: str | None
    #: Whether a new day begins wherever the times start again.
    new_days: bool


def choose(columns: Columns) -> list[int]:
    """Assigns the arrival, date and volume columns. Returns the indices of the first two."""
    header = columns.table.header
    volumes = columns.candidates("volume")
    if volumes and (columns.free("clock", "stamp") or rank("arrival", header[volumes[0]]) is None):
        columns.find("volume", volumes if "volume" in columns.named else volumes[:1])
    dates = columns.candidates("date")
    dates = [i for i in dates if columns.forms[i] == "date"] or dates
    others = [i for i in columns.free("date") if "date" in words(header[i])] or columns.free("date")
    others = [i for i in others if not {"birth", "dob", "due"}.intersection(words(header[i]))]
    arrival = columns.find("arrival", _arrival(columns))
    assert arrival is not None
    if columns.forms[arrival] == "date":
        raise ArgumentError(
            f"{columns.table.source}: the column {header[arrival]!r} has dates but no times, so it "
            f"cannot be the arrival. Give {columns.suggestion('arrival', 'clock', 'stamp')}."
        )
    date = None if columns.forms[arrival] == "stamp" else columns.find("date", dates or others)
    return [arrival] if date is None else [arrival, date]


def _arrival(columns: Columns) -> list[int]:
    header, found = columns.table.header, columns.candidates("arrival")
    if found and "arrival" not in columns.named and rank("arrival", header[found[0]]) == _PLAIN:
        # A column named `time` whose numbers are small and unordered holds durations, not arrivals.
        found = [i for i in found if columns.forms[i] == "stamp"] or found
        found = [i for i in found if columns.forms[i] == "clock"] or found
        rising = [i for i in found if columns.forms[i] != "number" or _rises(columns, i)]
        found = rising or ([] if columns.free("clock", "stamp") else found)
    if found or len(header) == 1:
        return found or (
            [0]
            if not header[0] or rank("service", header[0]) is None
            else _no_arrival_column(columns)
        )
    if starts := [i for i in columns.candidates("start") if i not in columns.named.values()]:
        answers = sum(rank("start", heading) is not None for heading in header) > 1
        if not columns.candidates("volume") and len(starts) == 1 and not answers:
            columns.notes.append(
                f"No column is named as the arrival, so {header[starts[0]]!r} was taken for it. If "
                "that is when service began, the log hides the waits and the bursts."
            )
        return starts
    # A column that is named well but has bad cells gets an error that points at one.
    wrong_form = [i for i in columns.candidates("arrival", False) if columns.forms[i] == "text"]
    kinds = ("service", "end", "wait", "hold", "wrap")
    unnamed = [
        index
        for index in columns.free("clock", "stamp")
        if all(rank(kind, header[index]) is None for kind in kinds)
        if not _holds_durations(columns, index)
    ]
    return unnamed if len(unnamed) == 1 else wrong_form[:1] or _no_arrival_column(columns)


def _holds_durations(columns: Columns, index: int) -> bool:
    """Whether cells such as 0:00:33 are all under an hour, and in no order."""
    values = [x for x in map(clock, columns.table.column(index).cells[:200]) if x is not None]
    return len(values) >= 5 and max(values) < 3600 and abs(np.sign(np.diff(values)).mean()) < 0.5


def _no_arrival_column(columns: Columns) -> list[int]:
    forms = ("clock", "stamp") if columns.free("clock", "stamp") else ("number",)
    dated = (
        " A date alone is no arrival time. To plan from the number of rows on each date, give "
        "--daily-totals, and the opening hours with --from and --to."
    ) * bool(columns.free("date"))
    flag = columns.suggestion("arrival", *forms)
    raise columns.missing("arrival times", f"Name it `arrival`, or give {flag}.{dated}")


def _rises(columns: Columns, index: int) -> bool:
    try:
        values = numbers(columns.table.column(index), "")
    except ArgumentError:
        return False
    return bool(np.nanmedian(values) > 3e8 or abs(np.nanmean(np.sign(np.diff(values)))) > 0.5)


def read(columns: Columns, date_options: DateOptions) -> Timestamps:
    column = columns.get("arrival")
    assert column is not None
    if _RANGE.search(column.cells[0]) and not re.search(
        r"\d{4}.*:\d\d-\d\d:\d\d$", column.cells[0]
    ):
        column = column._replace(cells=[_RANGE.sub("", cell) for cell in column.cells])
    if rank("arrival", column.name) == _GAPS:
        gaps, how = durations(column)
        columns.used["arrival"] = repr(column.name), f"the time since the last arrival, in {how}"
        return Timestamps(np.cumsum(gaps), None, 0.0)
    times = read_timestamps(column, date_options.order, date_options.zone)
    columns.used["arrival"] = repr(column.name) * bool(column.name), times.how
    _ask_about_earlier_times(columns, column, times, date_options)
    if times.calendar:
        return times
    again = days.restarts(times.seconds)
    if np.ptp(times.seconds) <= DAY and (dates := _dates(columns, times, again)):
        times, how = days.on_days(times, _forward_filled(dates), date_options.order)
        columns.used["date"] = repr(dates.name), how
        if times.calendar == "dates":
            return times
        seconds, again = times.seconds, _within_days(again, dates)
    else:
        seconds = (
            times.seconds
            if times.local is None or date_options.new_days
            else days.past_midnight(times.seconds)
        )
        again = days.restarts(seconds)
    if date_options.new_days:
        days_apart = 7 if times.calendar else 1 + np.ptp(seconds) // DAY
        seconds = seconds + DAY * days_apart * np.cumsum(np.isin(np.arange(len(seconds)), again))
    elif len(again):
        columns.notes.append(
            f"The times start again on line {column.lines[again[0]]}, and the rows were taken to "
            "be of one day. If they are of several, the rate is too high: give --date-column, or "
            "--new-days."
        )
    elif times.local is None and len(seconds) > 10 and 0.3 < np.mean(np.diff(seconds) < 0) < 0.7:
        columns.notes.append(
            "The arrival times are in no order. If they are the gaps between arrivals, head the "
            "column `interarrival`."
        )
    return times._replace(seconds=seconds, local=None if times.local is None else seconds)


def _ask_about_earlier_times(
    columns: Columns, arrival: Column, times: Timestamps, date_options: DateOptions
) -> None:
    """A column that was chosen by a vague heading must be the earliest time in its rows."""
    vague = rank("arrival", arrival.name) in (None, _PLAIN) and "arrival" not in columns.named
    if not vague or len(times.seconds) < 10 or columns.candidates("volume"):
        return
    for index in columns.free("stamp", "clock"):
        other = columns.table.column(index)
        if np.mean(filled := other.filled()) < 0.9:
            continue
        try:
            before = read_timestamps(other.only(filled), date_options.order, date_options.zone)
        except ArgumentError:
            continue
        leads = times.seconds[filled] - before.seconds
        if np.mean(leads >= 0) > 0.95 and np.mean(leads > 0) > 0.2 and np.median(leads) < 3600:
            raise ArgumentError(
                f"{arrival.source}: the times in {other.name!r} come before those in "
                f"{arrival.name!r}. Which is the arrival? Give --arrival-column {other.name!r} or "
                f"{arrival.name!r}."
            )


def _within_days(again: np.ndarray, dates: Column) -> np.ndarray:
    return np.array([row for row in again if dates.cells[row] in (dates.cells[row - 1], "")], int)


def _dates(columns: Columns, times: Timestamps, again: np.ndarray) -> Column | None:
    """The column that tells the days apart. A weekday or a day of the month may not suffice."""
    dates, names = columns.get("date"), [words(heading) for heading in columns.table.header]
    if dates is None and all([part] in names for part in ("year", "month", "day")):
        parts = [columns.table.column(names.index([part])) for part in ("year", "month", "day")]
        cells = ["-".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
        return parts[2]._replace(name="year-month-day", cells=cells)
    vague = dates and columns.forms[columns.candidates("date")[0]] == "weekday"
    if dates is None or (vague and "date" not in columns.named and len(_within_days(again, dates))):
        return _sessions(columns, times) or dates
    return dates


def _forward_filled(dates: Column) -> Column:
    """A report may give the date only in the first row of each day."""
    cells, filled = list(dates.cells), dates.filled()
    if not filled[0]:
        raise dates.error(0, "is not a date. Fill or drop the row.")
    for row in np.flatnonzero(~np.array(filled)):
        cells[row] = cells[row - 1]
    return dates._replace(cells=cells)


def _sessions(columns: Columns, times: Timestamps) -> Column | None:
    """A column such as `session` or `day`, each of whose values covers much the same hours."""
    header = columns.table.header
    named = [i for i in columns.free("number", "text") if words(header[i])[:1] == ["day"]]
    for index in named + columns.candidates("session"):
        labels, places = np.unique(columns.table.column(index).cells, return_inverse=True)
        if 1 < len(labels) <= len(places) / 3:
            first, last = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
            np.minimum.at(first, places, times.seconds)
            np.maximum.at(last, places, times.seconds)
            together = np.count_nonzero(np.diff(places)) < len(labels)
            if index in named or (together and np.median(last - first) > np.ptp(times.seconds) / 3):
                return columns.table.column(index)
    return None
