"""Finds the arrivals and the service times in a log."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._data import times
from jaxregen._data.table import Column, read_table, words

# Words that may stand in any heading without changing what the column is.
_FILLER = times.UNIT_WORDS | {"time", "times", "at", "of", "in", "date", "datetime", "timestamp"}
_FILLER |= {"stamp", "customer", "call", "job", "utc", "local", "ts", "hh", "mm", "ss"}
_HEADINGS = {
    "arrival": [{"arrival"}, {"arrivals"}, {"arrived"}, {"arrive"}],
    "service": [{"service"}, {"duration"}, {"durations"}, {"service", "duration"}, {"handle"}],
    "start": [{"start"}, {"started"}, {"begin"}, {"service", "start"}, {"service", "begin"}],
    "end": [{"end"}, {"ended"}, {"finish"}, {"departure"}, {"service", "end"}],
    "wait": [{"wait"}, {"waited"}, {"waiting"}],
}
KINDS = (*_HEADINGS, "date")


class Log(NamedTuple):
    arrivals: times.Moments
    services: np.ndarray
    #: Whether each service time belongs to the arrival in the same place.
    paired: bool
    #: The wait of each arrival, if the log has it.
    waits: np.ndarray | None = None


def read_log(
    path: Path,
    service_path: Path | None,
    names: Mapping[str, str] | None = None,
    order: str | None = None,
) -> Log:
    """`names` gives the heading of some of `KINDS`, and `order` that of the numbers in a date."""
    own = dict(names or {})
    apart = {kind: own.pop(kind) for kind in ("service",) if service_path and kind in own}
    columns = _Columns(path, own, order)
    arrivals, waits = columns.arrivals()
    source = columns if service_path is None else _Columns(service_path, apart, order)
    services = source.services()
    if services is None and service_path is not None and (lone := source.unnamed("service")):
        services = times.durations(lone)
    if services is None:
        remedy = "--service-column" + ", or give a file with --service" * (service_path is None)
        raise source.missing("service times", f"`service`, pick it with {remedy}")
    return Log(arrivals, services, service_path is None, waits)


class _Columns:
    """A table, and which of its columns is what."""

    def __init__(self, path: Path, names: Mapping[str, str], order: str | None) -> None:
        self._names, self._order = {kind: words(name) for kind, name in names.items()}, order
        self._table = read_table(path, lambda cell: self._kind(cell) not in (None, "date"))
        for kind, name in names.items():
            if self.find(kind) is None:
                raise self.missing(f"the name {name!r}", f"as it stands, in --{kind}-column")

    def _kind(self, heading: str, header: Sequence[str] = ()) -> str | None:
        given = words(heading)
        if named := [kind for kind, name in self._names.items() if name == given]:
            return named[0]
        meaning = set(given) - _FILLER
        kind = next((kind for kind, names in _HEADINGS.items() if meaning in names), None)
        # `arrival date` is the date alone only where it stands beside `arrival time`.
        twin = "date" in given and [w.replace("date", "time") for w in given] in map(words, header)
        if given == ["date"] or (twin and (kind == "arrival" or not meaning)):
            kind = "date"
        return None if kind in self._names else kind

    def find(self, kind: str) -> Column | None:
        table = self._table
        found = [
            index
            for index, heading in enumerate(table.header)
            if self._kind(heading, table.header) == kind
        ]
        if len(found) > 1:
            names = " and ".join(repr(table.header[index]) for index in found)
            raise ArgumentError(
                f"{table.path}: both {names} could be the {kind} column. Pick one with "
                f"--{kind}-column."
            )
        return table.column(found[0]) if found else None

    def unnamed(self, kind: str) -> Column | None:
        """A lone column whose heading says nothing else; for arrivals, also one called `time`."""
        header = self._table.header
        plain = [i for i, heading in enumerate(header) if not set(words(heading)) - _FILLER]
        named = [index for index in plain if header[index]]
        named = [i for i in named if self._kind(header[i], header) != "date"] or named
        if len(header) == 1 and plain:
            return self._table.column(0)
        return self._table.column(named[0]) if kind == "arrival" and len(named) == 1 else None

    def arrivals(self) -> tuple[times.Moments, np.ndarray | None]:
        """The arrivals, and their waits."""
        column = self.find("arrival") or self.unnamed("arrival")
        if column is None:
            raise self.missing("arrival times", "`arrival`, or pick it with --arrival-column")
        arrivals = times.moments(column, self._order, self.find("date"))
        try:
            if waits := self.find("wait"):
                return arrivals, times.durations(waits)
            start = self.find("start")
            return arrivals, start and self._between(column, start, "its arrival")
        except ArgumentError as error:  # The advice does not need them.
            notes = (arrivals.note, f"The log's waits were not used: {error}")
            return arrivals._replace(note=" ".join(filter(None, notes))), None

    def services(self) -> np.ndarray | None:
        if column := self.find("service"):
            return times.durations(column)
        start, end = self.find("start"), self.find("end")
        return start and end and self._between(start, end, "the start of its service")

    def _between(self, first: Column, second: Column, what: str) -> np.ndarray:
        before, after = (times.moments(column, self._order) for column in (first, second))
        if (before.local is None) != (after.local is None):
            raise second.error(0, f"is not written in the same way as {what}.")
        seconds = after.seconds - before.seconds
        dateless = any(times.clock(column.cells[0]) is not None for column in (first, second))
        if dateless and before.local is not None:  # They may have midnight between them.
            seconds = (after.local - before.local + times.DAY / 2) % times.DAY - times.DAY / 2
        if np.any(seconds < 0):
            raise second.error(int(np.argmax(seconds < 0)), f"is before {what}.")
        return seconds

    def missing(self, what: str, remedy: str) -> ArgumentError:
        seen = ", ".join(repr(heading[:30]) for heading in self._table.header[:12] if heading)
        among = f" among {seen}" if seen else ", as the file has no header"
        return ArgumentError(
            f"{self._table.path}: found no column of {what}{among}. Name it {remedy}."
        )
