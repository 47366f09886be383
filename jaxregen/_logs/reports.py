"""Reads a report or a forecast, in which a row is an interval."""

import re

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.days import on_days
from jaxregen._logs.cells.durations import DAY, numbers
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.columns import Columns
from jaxregen._logs.formatting import plural, time_text
from jaxregen._logs.headings import rank
from jaxregen._logs.log import Intervals, Log
from jaxregen._logs.tables.table import words


def interval_length(columns: Columns, times: Timestamps) -> float | None:
    """If each row is an interval: its times are on a grid, and it has a count beside them."""
    steps = np.round(np.diff(np.unique(times.seconds)), 3)
    lengths, counts = np.unique(steps, return_counts=True)
    length = float(lengths[np.argmax(counts)]) if len(steps) else 0.0
    regular = length > 0 and np.mean(steps % length == 0) > 0.9 and counts.max() >= len(steps) / 2
    if "volume" in columns.named:
        if not regular:
            raise ArgumentError(
                f"{columns.table.source}: --volume-column needs a row for each interval, but the "
                "times are not evenly spaced."
            )
        return length
    if regular and (volume := columns.get("volume")) is not None:
        if np.nanmax(numbers(volume, "is not a count.", whole=True), initial=0) > 1:
            return length
    elif regular and length in (900, 1800, 3600) and "arrival" not in columns.named:
        _ask_about_counts(columns, length)
    elif (volume := columns.get("volume")) is not None and rank("volume", volume.name) == 0:
        columns.notes.append(
            f"{volume.name!r} was not used, as the times are not evenly spaced: each row was taken "
            "for one arrival."
        )
    columns.release("volume")
    return None


def daily_times(columns: Columns, wanted: bool, order: str | None) -> Timestamps | None:
    """The midnight of each row, if the rows are days with their volumes, or if `wanted`."""
    dates = columns.candidates("date") or columns.free("date")
    dates = [index for index in dates if columns.forms[index] == "date"] or dates
    if wanted and not dates:
        raise columns.missing("dates", "--daily-totals needs one. Give --date-column.")
    header = columns.table.header
    timed = "arrival" in columns.named or any(
        rank("arrival", header[index]) is not None or rank("service", header[index]) is None
        for index in columns.free("stamp", "clock")
        if rank("wait", header[index]) is None
    )
    timed = timed or set(columns.candidates("arrival")) - set(columns.candidates("volume"))
    if not wanted and (timed or not dates or not columns.candidates("volume")):
        return None
    columns.drop_totals(dates[:1])
    columns.find("date", dates)
    column = columns.table.column(dates[0])
    if not wanted and len(set(column.cells)) < len(column.cells) / 6:
        raise columns.missing(
            "times",
            "Each date has many rows. Give --arrival-column, or --daily-totals to add them up.",
        )
    midnight = np.zeros(len(column.cells))
    times, how = on_days(Timestamps(midnight, midnight, DAY), column, order)
    columns.used["date"] = repr(column.name), how
    return times


def daily_counts(times: Timestamps, own: np.ndarray | None) -> Log:
    """A row for each arrival, which has only a date, as a report by day."""
    _, first, counts = np.unique(times.seconds, return_index=True, return_counts=True)
    services = np.array([]) if own is None else own[own > 0]
    report = Intervals(DAY, counts.astype(float), np.full(len(counts), np.nan), False)
    return Log(times.only(first), services, False, intervals=report)


def _ask_about_counts(columns: Columns, length: float) -> None:
    header = columns.table.header
    kinds = ("service", "wait", "session", "server", "outcome", "start", "end", "hold", "wrap")
    for index in columns.free("number"):
        name = header[index]
        label = {"id", "no", "number", "room", "day", "age", "row", ""} & {*words(name), name}
        if not label and all(rank(kind, name) is None for kind in kinds):
            raise ArgumentError(
                f"{columns.table.source}: there is a row every {time_text(length)}. If {name!r} "
                f"counts the arrivals in each, give --volume-column {name!r}. If each row is one "
                f"arrival, give --arrival-column {header[columns.candidates('arrival')[0]]!r}."
            )


def report(columns: Columns, times: Timestamps, length: float, own: np.ndarray | None) -> Log:
    column = columns.get("volume")
    assert column is not None
    volumes = numbers(column, "is not a count.", whole=True)
    if (blank := np.isnan(volumes)).any():
        columns.notes.append(
            f"{column.name!r} is blank in {plural(blank.sum(), 'row')}, first on line "
            f"{column.lines[int(np.argmax(blank))]}. That was taken as no arrivals."
        )
        volumes[blank] = 0
    if np.any(volumes < 0) or not volumes.any():
        raise column.error(int(np.argmin(volumes)), "is not a count of arrivals above 0.")
    name = " ".join(words(column.name))
    forecast = bool(re.search("forecast|expected", name) or np.any(volumes % 1))
    each = "day" if length == DAY else time_text(length)
    columns.used["volume"] = repr(column.name), f"arrivals in each {each}"
    if np.any(volumes % 1) and all(re.fullmatch(r"[1-9]\.\d{3}", x) for x in column.cells):
        columns.notes.append(f"The point in {column.cells[0]!r} was taken for a decimal point.")
    served = volumes
    if re.search("handled|answered", name):
        columns.release("outcome")  # Here `abandoned` is a count.
        if lost := columns.get("lost"):
            volumes = volumes + np.nan_to_num(numbers(lost, "is not a count.", whole=True))
            columns.used["volume"] = f"{column.name!r} + {lost.name!r}", columns.used["volume"][1]
        else:
            columns.notes.append(f"{column.name!r} leaves out those who hung up, if any did.")
    if re.search(r"\bend", " ".join(words(columns.used.get("arrival", ("",))[0]))):
        local = None if times.local is None else times.local - length
        times = times._replace(seconds=times.seconds - length, local=local)
        columns.used["arrival"] = columns.used["arrival"][0], "the end of each interval"
    own = np.full(len(volumes), np.nan) if own is None else np.where(own > 0, own, np.nan)
    heading, how = columns.used.get("service", ("", ""))
    if re.search(r"\b(total|sum)\b", " ".join(words(heading))):
        own = own / np.where(served > 0, served, np.nan)
        columns.used["service"] = heading, f"the interval's total, in {how}"
    if times.local is None and times.seconds.max() < DAY and length >= 900:
        times = times._replace(local=times.seconds)
    if len(np.unique(times.seconds)) < len(volumes):
        columns.notes.append(
            "Some intervals have several rows, which were added up. If they are of queues with "
            "servers of their own, choose one with --where."
        )
    return Log(times, np.array([]), False, intervals=Intervals(length, volumes, own, forecast))
