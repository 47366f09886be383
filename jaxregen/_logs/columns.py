"""Chooses which column of a table is what, and keeps count of the rows that are left out."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs import headings
from jaxregen._logs.cells.durations import number, unit_named
from jaxregen._logs.tables.table import (
    BLANKS,
    Column,
    Line,
    Source,
    Table,
    is_data,
    read_table,
    words,
)

_TOTAL = re.compile(
    r"\W*((grand|sub|daily|day|weekly|week)\W?)?"
    r"(totals?|sum|summary|average|avg|mean|overall|all|summe|gesamt)\b",
    re.I,
)
_SAMPLE, _MOST_LISTED = 60, 200


def table_of(source: Source, names: Mapping[str, str], sheet: str | None = None) -> Table:
    given = [words(name) for name in names.values()]
    return read_table(source, lambda x: words(x) in given or headings.is_heading(x), sheet)


def forms_of(table: Table) -> list[str]:
    sample = table._replace(rows=table.rows[:: len(table.rows) // _SAMPLE + 1])
    return [headings.form_of(name, sample.column(i).cells) for i, name in enumerate(table.header)]


class Columns:
    """`names` has the headings, and `units` the units, that the user gave for some kinds."""

    def __init__(self, table: Table, names: Mapping[str, str], units: Mapping[str, str]) -> None:
        table.check_width()
        self.table = table._replace(header=list(table.header))
        self.rows, self._units = len(self.table.rows), units
        #: For each kind that was read, its heading and how it was understood.
        self.used: dict[str, tuple[str, str]] = {}
        self.left_out: dict[str, int] = {}
        self.notes: list[str] = []
        self.named = {kind: self.index(name, f"--{kind}-column") for kind, name in names.items()}
        self._taken = dict(self.named)
        self._selecting: list[str] = []
        self._take_units_row()
        self.forms = forms_of(self.table)

    def unused(self) -> tuple[str, ...]:
        """The headings of the columns that nothing was read from."""
        read = " ".join([*(heading for heading, _ in self.used.values()), *self.left_out])
        taken = self._taken.values()
        named = (
            (i, name)
            for i, name in enumerate(self.table.header)
            if name not in ("", *self._selecting)
        )
        return tuple(name for i, name in named if i not in taken and repr(name) not in read)

    def cut_short(self) -> list[Line]:
        """The lines that end before a column which every whole row fills."""
        sizes = np.array(list(map(len, self.table.rows)))
        whole = sizes >= np.median(sizes)
        if whole.all():
            return []
        columns = map(self.table.only(whole.tolist()).column, range(len(self.table.header)))
        needed = max((i for i, column in enumerate(columns) if all(column.filled())), default=0)
        return [self.table.lines[row] for row in np.flatnonzero(sizes <= needed).tolist()]

    def index(self, name: str, flag: str) -> int:
        header = self.table.header
        found = [i for i, heading in enumerate(header) if heading == name]
        found = found or [i for i, heading in enumerate(header) if words(heading) == words(name)]
        if not found:
            raise self.missing(f"the name {name!r}", f"Name it as it stands, in {flag}.")
        return found[0]

    def _take_units_row(self) -> None:
        first, header = self.table.rows[0], self.table.header
        if not is_data(first) and any(map(unit_named, first)) and self.rows > 1:
            for index, cell in enumerate(first[: len(header)]):
                header[index] += f" ({cell.strip(' ()[]')})" * bool(unit_named(cell))
            self.drop(np.arange(self.rows) == 0, "a row of units")

    def drop(self, unwanted: np.ndarray | Sequence[bool], reason: str) -> None:
        unwanted = np.asarray(unwanted, bool)
        if unwanted.all():
            raise ArgumentError(f"{self.table.source}: every row is left out: {reason}.")
        if unwanted.any():
            self.left_out[reason] = self.left_out.get(reason, 0) + int(unwanted.sum())
            self.table = self.table.only((~unwanted).tolist())

    def drop_totals(self, keys: Sequence[int]) -> None:
        """Rows that are no data: they lack a time or a date in a column of `keys`."""
        timeless = np.zeros(len(self.table.rows), bool)
        for index in keys:
            cells = self.table.column(index).cells
            digits = self.forms[index] not in ("weekday", "text")
            lacking = {x for x in set(cells) if _TOTAL.match(x) or not _is_key(x, digits)}
            timeless |= [cell in lacking for cell in cells]
        reasons = np.full(len(timeless), "", object)
        last = len(timeless) - 1 - np.argmin(timeless[::-1])
        for place in np.flatnonzero(timeless):
            row = self.table.rows[place]
            if any(map(_TOTAL.match, row)):
                reasons[place] = "a total"
            elif sum(bool(cell.strip()) for cell in row) == 1 and place > last:
                reasons[place] = "a footer"
        self.drop(reasons == "a total", "a total")
        self.drop(reasons[reasons != "a total"] == "a footer", "a footer")

    def keep_where(self, condition: str) -> None:
        """`COLUMN=A`, `COLUMN=A,B` for either, or `COLUMN!=A`."""
        if (match := re.fullmatch(r"(.+?)\s*(!?=)\s*(.*)", condition, re.S)) is None:
            raise ArgumentError(f"--where takes COLUMN=VALUE, but it is {condition!r}.")
        column = self.table.column(self.index(match[1], "--where"))
        self._selecting.append(column.name)
        keys = {cell: _key(cell) for cell in dict.fromkeys(column.cells)}
        whole = _key(match[3])
        wanted = {whole} if whole in keys.values() else set(map(_key, match[3].split(",")))
        if not wanted <= set(keys.values()):
            seen = ", ".join(repr(cell[:30]) for cell in list(keys)[:20])
            absent = min(map(repr, wanted - set(keys.values())))
            raise ArgumentError(
                f"{column.source}: --where asks for {absent}, but the column {column.name!r} has "
                f"only {seen}{' and others' * (len(keys) > 20)}."
            )
        unwanted = [(keys[cell] in wanted) == (match[2] == "!=") for cell in column.cells]
        self.drop(unwanted, f"not selected by --where {condition!r}")

    def candidates(self, kind: str, fitting: bool = True) -> list[int]:
        """The unassigned columns best named for `kind`, among those whose cells are `fitting`."""
        if kind in self._taken:
            return [self._taken[kind]]
        ranks = {
            index: rank
            for index, heading in enumerate(self.table.header)
            if index not in self._taken.values()
            if (self.forms[index] in headings.FORMS[kind]) == fitting
            if (rank := headings.rank(kind, heading)) is not None
        }
        return [index for index, rank in ranks.items() if rank == min(ranks.values())]

    def find(self, kind: str, found: Sequence[int] | None = None) -> int | None:
        """Assigns the one column of `kind`, among `found` if that is given."""
        found = self.candidates(kind) if found is None else found
        if len(found) > 1 and kind in headings.KINDS:
            names = " and ".join(repr(self.table.header[index]) for index in found)
            raise ArgumentError(
                f"{self.table.source}: both {names} could be the {kind} column. Pick one with "
                f"--{kind}-column."
            )
        if found:
            self._taken[kind] = found[0]
        return found[0] if found else None

    def release(self, kind: str) -> None:
        if kind not in self.named:
            self._taken.pop(kind, None)

    def free(self, *forms: str) -> list[int]:
        taken = self._taken.values()
        return [i for i, form in enumerate(self.forms) if form in forms and i not in taken]

    def get(self, kind: str) -> Column | None:
        if (index := self.find(kind)) is None:
            return None
        moment = kind in ("arrival", "start", "end", "joined")
        flag = "arrival" if moment else "wait" if kind == "wait" else "service"
        return self.table.column(index)._replace(unit=self._units.get(flag), flag=f"--{flag}-unit")

    def missing(self, what: str, remedy: str) -> ArgumentError:
        header = [heading for heading in self.table.header if heading]
        seen = ", ".join(repr(heading[:40]) for heading in header[:_MOST_LISTED])
        seen += f" and {len(header) - _MOST_LISTED:,} more" * (len(header) > _MOST_LISTED)
        among = f" among {seen}" if seen else ", as the file has no header"
        return ArgumentError(f"{self.table.source}: found no column of {what}{among}. {remedy}")

    def suggestion(self, kind: str, *forms: str) -> str:
        """For an error message: the flag of `kind`, and the unassigned columns of these forms."""
        others = {"service", "wait", "volume"} - {kind}
        names = [self.table.header[i] for i in self.free(*forms) if self.table.header[i]]
        names = [repr(x[:40]) for x in names if all(headings.rank(k, x) is None for k in others)]
        return f"--{kind}-column {' or '.join(names[:6]) or 'NAME'}"


def _is_key(cell: str, digits: bool) -> bool:
    """Whether a cell may be a time or a date."""
    prose = re.match(r"\W*[^\W\d]{4}", cell) and not re.search(r"\d:\d\d.{0,12}$|\d{4}$", cell)
    prose = prose or re.match(r"(?i)\W*(generated|exported|printed|created|report|page)", cell)
    return cell.lower() not in BLANKS and not (digits and (prose or not re.search(r"\d", cell)))


def _key(cell: str) -> str | float:
    """1 and 1.0 are the same value, and so are Sales and sales."""
    value = None if "," in cell else number(cell.strip())
    return cell.strip().casefold() if value is None else value
