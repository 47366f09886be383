"""Finds the arrivals and the service times in a log."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxregen._data import times
from jaxregen._data.table import Column, Table, read_table, words
from jaxregen._errors import ArgumentError

# Words that may stand in any heading without changing what the column is.
_FILLER = times.UNIT_WORDS | {"time", "times", "at", "of", "in", "date", "datetime", "timestamp"}
_FILLER |= {"stamp", "customer", "call", "job", "utc", "local", "ts", "hh", "mm", "ss"}
_HEADINGS = {
    "arrival": [{"arrival"}, {"arrivals"}, {"arrived"}, {"arrive"}],
    "service": [{"service"}, {"duration"}, {"durations"}, {"service", "duration"}, {"handle"}],
    "start": [{"start"}, {"started"}, {"begin"}, {"service", "start"}, {"service", "begin"}],
    "end": [{"end"}, {"ended"}, {"finish"}, {"departure"}, {"service", "end"}],
}


class Log(NamedTuple):
    arrivals: times.Moments
    services: np.ndarray
    #: Whether each service time belongs to the arrival in the same place.
    paired: bool


def read_log(path: Path, service_path: Path | None) -> Log:
    table = read_table(path, _is_heading)
    column = _find(table, "arrival") or _unnamed(table, "arrival")
    if column is None:
        raise _missing(table, "arrival times", "`arrival`")
    arrivals = times.moments(column)
    if service_path is None:
        services = _services(table)
        if services is None:
            raise _missing(table, "service times", "`service`, or give a file with --service")
        return Log(arrivals, services, paired=True)
    table = read_table(service_path, _is_heading)
    services = _services(table)
    if services is None:
        column = _unnamed(table, "service")
        if column is None:
            raise _missing(table, "service times", "`service`")
        services = times.durations(column)
    return Log(arrivals, services, paired=False)


def _kind(heading: str) -> str | None:
    meaning = set(words(heading)) - _FILLER
    return next((kind for kind, names in _HEADINGS.items() if meaning in names), None)


def _is_heading(cell: str) -> bool:
    return _kind(cell) is not None


def _find(table: Table, kind: str) -> Column | None:
    found = [index for index, heading in enumerate(table.header) if _kind(heading) == kind]
    if len(found) > 1:
        names = " and ".join(repr(table.header[index]) for index in found)
        raise ArgumentError(f"{table.path}: both {names} could be the {kind} column. Rename one.")
    return table.column(found[0]) if found else None


def _unnamed(table: Table, kind: str) -> Column | None:
    """A lone column whose heading says nothing else; for arrivals, also a column called `time`."""
    plain = [i for i, heading in enumerate(table.header) if not set(words(heading)) - _FILLER]
    named = [index for index in plain if table.header[index]]
    if len(table.header) == 1 and plain:
        return table.column(0)
    return table.column(named[0]) if kind == "arrival" and len(named) == 1 else None


def _services(table: Table) -> np.ndarray | None:
    if column := _find(table, "service"):
        return times.durations(column)
    start, end = _find(table, "start"), _find(table, "end")
    if start is None or end is None:
        return None
    seconds = times.moments(end).seconds - times.moments(start).seconds
    if times.clock(end.cells[0]) is not None:  # Times of day may have midnight between them.
        seconds = (seconds + times.DAY / 2) % times.DAY - times.DAY / 2
    if np.any(seconds < 0):
        raise end.error(int(np.argmax(seconds < 0)), "is before the start of its service.")
    return seconds


def _missing(table: Table, what: str, remedy: str) -> ArgumentError:
    seen = ", ".join(repr(heading[:30]) for heading in table.header[:12] if heading)
    among = f" among {seen}" if seen else ", as the file has no header"
    return ArgumentError(f"{table.path}: found no column of {what}{among}. Name it {remedy}.")
