"""Reads a table, as people, spreadsheets and programs save it."""

import csv
import io
import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.tables import files, records
from jaxregen._logs.tables.workbook import sheets

# The header is sought, and the delimiter judged, within this many lines.
_HEAD = 50
#: What stands for an empty cell, in lower case.
BLANKS = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "\\n", "na", "n/a", "#n/a", "<na>", "nan", "nat")
) | {"none", "null"}
Row: TypeAlias = tuple[str, ...]
IsHeading: TypeAlias = Callable[[str], bool]


class Frame(Protocol):
    """A pandas frame or series, or a dict of columns."""

    def items(self) -> Iterable[tuple[Hashable, Iterable[Hashable]]]: ...


Source: TypeAlias = str | os.PathLike[str] | Frame


class Column(NamedTuple):
    """The cells of a column, and the line of the file that each is on."""

    source: str
    name: str
    cells: list[str]
    lines: list[int]
    #: The unit that the user gave, and the flag that gives one.
    unit: str | None = None
    flag: str = "--service-unit"

    def error(self, row: int, problem: str) -> ArgumentError:
        line = "row" if self.source == FRAME else "line"
        column = f", column {self.name[:40]!r}" * bool(self.name)
        place = f"{self.source}{column}, {line} {self.lines[row]}"
        return ArgumentError(f"{place}: {self.cells[row][:40]!r} {problem}")

    def filled(self) -> list[bool]:
        return [cell.lower() not in BLANKS for cell in self.cells]

    def only(self, kept: Iterable[bool]) -> "Column":
        cells, lines = (list(itertools.compress(x, kept)) for x in (self.cells, self.lines))
        return self._replace(cells=cells, lines=lines)


FRAME = "The frame"


class Table(NamedTuple):
    source: str
    header: list[str]
    rows: list[Row]
    lines: list[int]

    def column(self, index: int) -> Column:
        cells = [row[index].strip() if index < len(row) else "" for row in self.rows]
        return Column(self.source, self.header[index], cells, self.lines)

    def only(self, kept: Iterable[bool]) -> "Table":
        rows, lines = (list(itertools.compress(x, kept)) for x in (self.rows, self.lines))
        return self._replace(rows=rows, lines=lines)


def words(name: str) -> list[str]:
    """The words of a column's name: `Service time (s)` and `serviceTime_s` are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def read_table(source: Source, is_heading: IsHeading) -> Table:
    """The rows under the line that has a cell for which `is_heading` is true.

    With no such line, the header is the line before the first number, or is blank.
    """
    if not isinstance(source, str | os.PathLike):
        table = Table(FRAME, *records.from_frame(source))
    elif (raw := files.contents(path := Path(source))).startswith(files.ZIP):
        table = _under_header(path, _sheet_rows(path, raw, is_heading), is_heading)
    elif records.is_json(text := files.decoded(path, raw)):
        table = Table(str(path), *records.from_json(path, text))
    else:
        table = _under_header(path, _text_rows(path, text, is_heading), is_heading)
    if not table.rows:
        raise ArgumentError(f"{table.source} has no rows of data.")
    return table


def _under_header(path: Path, numbered: list[tuple[int, Row]], is_heading: IsHeading) -> Table:
    header, first = _find_header([row for _, row in numbered[:_HEAD]], is_heading)
    # Logs that were joined end to end repeat their header.
    numbered = [pair for pair in numbered[first:] if not first or pair[1] != numbered[first - 1][1]]
    for line, row in numbered:
        if len(row) > len(header) and "".join(row[len(header) :]).strip() and is_data(row):
            raise ArgumentError(
                f"{path}, line {line}: there are {len(row)} fields under a header of "
                f"{len(header)}. Put quotes round a value that holds the delimiter."
            )
    return Table(str(path), header, [row for _, row in numbered], [line for line, _ in numbered])


def is_data(row: Row) -> bool:
    number = r"\s*[-+.]?\d[\d\s:.,/TZeEAPMapm+-]*$|.*\d:\d\d"
    return any(re.match(number, cell) for cell in row)


def _has_content(row: Sequence[str]) -> bool:
    return bool("".join(row).strip()) and not row[0].startswith("# ")


def _text_rows(path: Path, text: str, is_heading: IsHeading) -> list[tuple[int, Row]]:
    head = [line for line in text[:65536].splitlines() if line.strip()][:_HEAD]
    mark = _delimiter(head)
    if mark == "," and _is_aligned(head, is_heading):
        lines = enumerate(text.splitlines(), 1)
        return [(number, row) for number, line in lines if (row := tuple(line.split()))]
    prose = [len(max(line.split(mark), key=len).split()) >= 5 for line in head]
    ragged = len({line.count(mark) for line in head}) > 1 or mark not in "".join(head)
    named = any(is_heading(cell) for line in head for cell in line.split(mark))
    if ragged and not named and sum(prose) > len(head) / 2:
        raise ArgumentError(
            f"{path} is not a table, but lines of text. Take from it a CSV file with a row for "
            "each request and two columns: `arrival`, when it came, and `service`, the seconds "
            "that it took."
        )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=mark, strict=False, skipinitialspace=True
    )
    try:
        # Tuples are quicker than lists here: the garbage collector stops tracking them.
        return [(reader.line_num, tuple(row)) for row in reader if _has_content(row)]
    except csv.Error as error:
        raise ArgumentError(f"{path}, line {reader.line_num}: this is not CSV ({error}).") from None


def _is_aligned(head: Sequence[str], is_heading: IsHeading) -> bool:
    """Whether the columns are separated by spaces."""
    names = head[0].split() if head else []
    even = all(len(line.split()) == len(names) and "," not in line for line in head)
    return even and sum(map(is_heading, names)) >= 2


def _sheet_rows(path: Path, raw: bytes, is_heading: IsHeading) -> list[tuple[int, Row]]:
    """The one sheet that has a header; if none has, the first that is not empty."""
    found = {
        name: numbered
        for name, rows in sheets(path, raw)
        if (numbered := [pair for pair in enumerate(rows, 1) if _has_content(pair[1])])
    }
    headed = [
        name
        for name, rows in found.items()
        if any(any(map(is_heading, row)) and not is_data(row) for _, row in rows[:_HEAD])
    ]
    if len(headed) > 1:
        raise ArgumentError(
            f"{path}: the sheets {headed[0]!r} and {headed[1]!r} could each be the log. Put it on "
            "one sheet, in a file of its own."
        )
    return found[headed[0]] if headed else next(iter(found.values()), [])


def _find_header(rows: Sequence[Row], is_heading: IsHeading) -> tuple[list[str], int]:
    # A title may hold a date or a heading's word, so the header is the line with most headings.
    counts = [sum(map(is_heading, row)) for row in rows]
    headings = [i for i, row in enumerate(rows) if counts[i] > is_data(row)]
    starts = [i for i, row in enumerate(rows) if is_data(row) and i not in headings]
    first = min(starts, default=1)
    if headings:
        plain = [i for i in headings if not is_data(rows[i])] or headings[:1]
        data = min((i for i in starts if i > plain[0]), default=len(rows))
        first = max((counts[i], i) for i in plain if i < data)[1] + 1
    if first == 0:
        return [""] * len(rows[0]), 0
    return [cell.strip() for cell in rows[first - 1]] if rows else [], first


def _delimiter(head: Sequence[str]) -> str:
    body = head[len(head) // 2 :]
    for mark in "\t;|":
        if sum(mark in line for line in body) > 0.6 * len(body):
            return mark
    # Under a header of one column, a comma is a decimal comma.
    lone = any("," not in line and not re.search(r"\d", line) for line in head[:-1])
    named = any("," in line and not re.match(r"\W*\d", line) for line in head)
    numbers = all(re.fullmatch(r"\s*[\d:]+(,\d+)?\s*", line) for line in body)
    return ";" if lone and numbers and not named else ","
