"""Reads a planner's own roster: rows of from, to and people, or servers by period."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Json
from jaxregen._logs.cells.dates import date_of
from jaxregen._logs.cells.days import selected
from jaxregen._logs.cells.durations import DAY, numbers
from jaxregen._logs.cells.times import Timestamps, clock, days_of, read_timestamps
from jaxregen._logs.columns import Columns
from jaxregen._logs.tables.table import Column, Source, Table, read_table, words
from jaxregen._planning.simulation.simulator import MOST_SERVERS
from jaxregen._planning.staffing.shifts import DASH, Shift, ShiftRow, Span
from jaxregen._planning.workload.demand import Demand

RosterSource: TypeAlias = Source | Sequence[Mapping[str, Json]] | Sequence[ShiftRow]
# For each column, patterns for its heading, the likeliest first.
_HEADINGS = {
    "from": ("(shift |interval |period )?(from|starts?|begins?)", "|period|interval|shift|hours?"),
    "to": ("(shift |interval |period )?(to|ends?|until|finish)",),
    "people": (
        "(number of |no of )?(people|staff|agents)|headcount|positions|paid",
        "count|number",
    ),
    "servers": ("(number of |no of )?servers|on duty",),
    "name": ("((agent|employee|staff) )?name|agent|employee|person",),
    "breaks": ("(breaks?|lunch)( (from|start))?",),
    "break end": ("(break|lunch) (to|end)",),
    "date": ("date",),
    "days": ("days?|weekdays?|day of week",),
}
_EVERY_DAY = ("", "all", "daily", "every day")


class Roster(NamedTuple):
    rows: list[Shift]
    #: Whether the rows are servers by period, and not people's shifts.
    by_period: bool = False
    #: The headings of the columns that nothing was read from.
    unused: tuple[str, ...] = ()

    def by_day(self, demand: Demand) -> list[tuple[Demand, "Roster"]]:
        """The days of a kind that share their rows, with those rows."""
        if not (texts := {row.days for row in self.rows} - {""}):
            return [(demand, self)]
        if not demand.calendar:
            raise ArgumentError(
                "The roster names days, but the demand has no dates. Give the rows of one day, "
                "without that column."
            )
        worked = {text: _on(np.array(demand.days), text) for text in texts}
        groups: dict[tuple[Shift, ...], list[float]] = {}
        for place, day in enumerate(demand.days):
            own = (x._replace(days="") for x in self.rows if not x.days or worked[x.days][place])
            groups.setdefault(tuple(sorted(own)), []).append(day)
        return [(demand._replace(shown=x), self._replace(rows=list(r))) for r, x in groups.items()]

    def on_duty(self, demand: Demand) -> np.ndarray:
        """In each slot, to the nearest server; and at least one where anybody is."""
        total = np.sum([row.on_duty * row.at_work(demand) for row in self.rows], axis=0)
        return np.maximum(np.floor(total + 0.5 + 1e-9), total > 0).astype(int)


def read_roster(source: RosterSource, shrinkage: float = 0.0) -> Roster:
    """Shrinkage is taken from `people`, and not from `servers`, who are on duty already."""
    if isinstance(source, Sequence) and not isinstance(source, str):
        source = _as_columns(source)
    table = _table(source)
    columns, found = Columns(table, {}, {}), {}
    for kind in _HEADINGS:
        ranks = {
            i: r for i, name in enumerate(table.header) if (r := _rank(kind, name)) is not None
        }
        best = [index for index, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            names = " and ".join(repr(table.header[index]) for index in best)
            raise ArgumentError(f"{table.source}: both {names} could be `{kind}`. Rename one.")
        found |= {kind: best[0]} if best else {}
    if "from" not in found:
        raise columns.missing("times", "A roster has the columns `from`, `to` and `people`.")
    if not {"people", "servers", "name"} & found.keys():
        raise columns.missing("people", "Head it `people`, or `servers` for those on duty.")
    columns.drop_totals([found["from"]])
    cells = {kind: columns.table.column(index) for kind, index in found.items()}
    starts, ends, days = _hours(cells)
    people, on_duty = (_counts(cells[x]) if x in cells else None for x in ("people", "servers"))
    if on_duty is None:
        people = np.ones(len(starts)) if people is None else people
        on_duty = people * (1 - shrinkage)
    elif people is None:
        people = on_duty / (1 - shrinkage)
    counts = ([int(x) if x % 1 == 0 else x for x in c.round(9).tolist()] for c in (people, on_duty))
    rows = zip(starts, ends, _breaks(cells, starts, ends), *counts, days, strict=True)
    unused = (x for i, x in enumerate(table.header) if x and i not in found.values())
    by_period = "servers" in cells and "breaks" not in cells
    # A plan's own CSV has dozens of other columns, which say nothing of the roster.
    return Roster([Shift(*row) for row in rows], by_period, () if by_period else tuple(unused))


def _table(source: Source) -> Table:
    """Of a workbook, the sheet `Shifts` or `Roster`, or else the only one with a roster."""

    def is_heading(cell: str) -> bool:
        return any(_rank(kind, cell) == 0 for kind in _HEADINGS)

    for sheet in ("Shifts", "Roster"):
        with contextlib.suppress(ArgumentError):
            return read_table(source, is_heading, sheet)
    remedy = "Name the one to judge `Roster`."
    try:
        table = read_table(source, is_heading)
    except ArgumentError as error:
        text = str(error).replace("Pick one with --sheet.", remedy).replace("the log", "the roster")
        raise ArgumentError(text) from None
    if isinstance(table.lines[0], str):
        raise ArgumentError(f"{table.source}: each sheet could be the roster. {remedy}")
    return table


def _rank(kind: str, heading: str) -> int | None:
    given = words(re.sub(r"[(\[].*", "", heading))
    name = " ".join(word for word in given if word != "time")
    fitting = (i for i, pattern in enumerate(_HEADINGS[kind]) if re.fullmatch(pattern, name))
    return next(fitting, None) if given else None


def _as_columns(rows: Sequence[Mapping[str, Json]] | Sequence[ShiftRow]) -> dict[str, list[str]]:
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise ArgumentError(
            "A roster is a path, a frame, a dict of columns, or a list of rows such as "
            '{"from": "09:00", "to": "17:00", "people": 3}.'
        )

    def text(cell: object) -> str:
        if isinstance(cell, list):
            return ", ".join(map(text, cell))
        return f"{cell.get('from')}-{cell.get('to')}" if isinstance(cell, dict) else str(cell)

    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [text(row.get(name, "")) for row in rows] for name in names}


def _counts(column: Column) -> np.ndarray:
    counts = numbers(column, problem := f"is not a number of people from 0 to {MOST_SERVERS:,}.")
    if (bad := ~((counts >= 0) & (counts <= MOST_SERVERS))).any():
        raise column.error(int(np.argmax(bad)), problem)
    return counts


def _times(column: Column) -> Timestamps:
    """Times of day, timestamps, or whole hours."""
    texts = [re.sub(r"^(\d\d?)(\.0)?$", r"\1:00", cell) for cell in column.cells]
    texts = [re.sub(r"^(\d\d?)[.h]?(\d\d)$", r"\1:\2", text) for text in texts]
    if bad := [
        i for i, x in enumerate(texts) if clock(x) is None and not re.search(r"\d{4}.*:", x)
    ]:
        raise column.error(bad[0], "is not a time of day like 09:30.")
    times = read_timestamps(column._replace(cells=texts))
    return times if times.local is None else times._replace(seconds=times.local)


def _hours(cells: dict[str, Column]) -> tuple[list[float], list[float], list[str]]:
    """When each row starts and ends, and its days."""
    first, last = cells["from"], cells.get("to")
    halves = [DASH.split(cell) for cell in first.cells]
    if last is None and all(len(pair) == 2 for pair in halves):
        first, last = (first._replace(cells=list(side)) for side in zip(*halves, strict=True))
    times = _times(first)
    days, starts = _days(cells), times.seconds
    if times.calendar:
        days, starts = [str(date_of(day)) for day in starts // DAY], starts % DAY
    if last is not None:
        lengths = (_times(last).seconds - starts) % DAY
        if (empty := (lengths == 0) & (starts > 0)).any():
            raise last.error(int(np.argmax(empty)), "is also when the row starts.")
        return starts.tolist(), (starts + np.where(lengths > 0, lengths, DAY)).tolist(), days
    lengths = np.zeros(len(starts))
    for day in set(days):
        rows = np.flatnonzero(np.array(days) == day)
        steps = np.diff(starts[rows]) % DAY
        if not len(steps) or np.ptp(steps) or not 0 < steps[0] * len(rows) <= DAY:
            raise first.error(
                rows[0], "begins rows that are not evenly spaced. Add a column `to` for their ends."
            )
        lengths[rows] = steps[0]
    return starts.tolist(), (starts + lengths).tolist(), days


def _days(cells: dict[str, Column]) -> list[str]:
    if dates := cells.get("date"):
        try:
            return [str(date_of(day)) for day in days_of(dates, dates.cells, None)[0]]
        except ArgumentError:
            raise dates.error(0, "and the other dates must be written as 2024-05-01.") from None
    if (column := cells.get("days")) is None:
        return [""] * len(cells["from"].cells)
    texts = [re.sub(r"\s*(-|\.\.)\s*", r"\1", cell.lower()) for cell in column.cells]
    texts = ["" if x in _EVERY_DAY else re.sub(r"(?<!not)[\s,;/]+", ",", x) for x in texts]
    for text in set(texts) - {""}:
        try:
            _on(np.zeros(1), text)
        except ArgumentError:
            problem = "names no days. Write Mon, mon-fri, sat sun or 2024-05-01."
            raise column.error(texts.index(text), problem) from None
    return texts


def _on(days: np.ndarray, text: str) -> np.ndarray:
    return selected(Timestamps(days * DAY, days * DAY, DAY, "dates"), text)


def _breaks(
    cells: dict[str, Column], starts: list[float], ends: list[float]
) -> list[tuple[Span, ...]]:
    if (column := cells.get("breaks")) is None:
        return [()] * len(starts)
    found, until = [], cells.get("break end")
    for row, filled in enumerate(column.filled()):
        text, spans = column.cells[row] + (f"-{until.cells[row]}" if until else ""), []
        for part in re.split("[,;]", text) if filled else ():
            times = [x for x in map(clock, DASH.split(part.strip())) if x is not None]
            times = [starts[row] + (time - starts[row]) % DAY for time in times]
            if len(times) != 2 or not times[0] < times[1] <= ends[row]:
                raise column.error(row, "is not a break within the shift, like 12:00-12:30.")
            spans.append((times[0], times[1]))
        found.append(tuple(spans))
    return found
