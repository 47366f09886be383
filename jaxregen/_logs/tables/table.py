"""Reads a table, as people, spreadsheets and programs save it."""

import csv
import io
import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.tables import asterisk, files, records
from jaxregen._logs.tables.workbook import sheets

# The header is sought, and the delimiter judged, within this many lines.
_HEAD = 50
#: What stands for an empty cell, in lower case.
BLANKS = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "\\n", "na", "n/a", "#n/a", "<na>", "nan", "nat")
) | {"none", "null"}
Row: TypeAlias = tuple[str, ...]
#: The number of a line; in a workbook of several sheets, with its sheet.
Line: TypeAlias = int | str
IsHeading: TypeAlias = Callable[[str], bool]


class Frame(Protocol):
    """A pandas frame or series, or a dict of columns."""

    def items(self) -> Iterable[tuple[Hashable, Iterable[Hashable]]]: ...


Source: TypeAlias = str | os.PathLike[str] | Frame


class BrokenRowsError(ArgumentError):
    """Some rows cannot be read. If they are few, a log is read again without them."""

    source: str = ""
    lines: Sequence[Line] = ()

    def at(self, source: str, lines: Sequence[Line]) -> "BrokenRowsError":
        self.source, self.lines = source, lines
        return self


class Column(NamedTuple):
    """The cells of a column, and the line of the file that each is on."""

    source: str
    name: str
    cells: list[str]
    lines: Sequence[Line]
    #: The unit that the user gave, and the flag that gives one.
    unit: str | None = None
    flag: str = "--service-unit"

    def error(self, row: int, problem: str) -> ArgumentError:
        line = "row" if self.source == FRAME else "line"
        column = f", column {self.name[:40]!r}" * bool(self.name)
        place = f"{self.source}{column}, {line} {self.lines[row]}"
        return ArgumentError(f"{place}: {self.cells[row][:40]!r} {problem}")

    def broken(self, rows: Sequence[bool] | np.ndarray, problem: str) -> BrokenRowsError:
        """The error of the first of `rows`, which knows the lines of them all."""
        message = str(self.error(int(np.argmax(rows)), problem))
        return BrokenRowsError(message).at(self.source, list(itertools.compress(self.lines, rows)))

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
    lines: Sequence[Line]

    def column(self, index: int) -> Column:
        cells = [row[index].strip() if index < len(row) else "" for row in self.rows]
        return Column(self.source, self.header[index], cells, self.lines)

    def only(self, kept: Iterable[bool]) -> "Table":
        rows, lines = (list(itertools.compress(x, kept)) for x in (self.rows, self.lines))
        return self._replace(rows=rows, lines=lines)

    def check_width(self) -> None:
        width = len(self.header)
        wide = [
            (line, len(row))
            for line, row in zip(self.lines, self.rows, strict=True)
            if len(row) > width and "".join(row[width:]).strip() and is_data(row)
        ]
        if wide:
            raise BrokenRowsError(
                f"{self.source}, line {wide[0][0]}: there are {wide[0][1]} fields under a header "
                f"of {width}. Put quotes round a value that holds the delimiter."
            ).at(self.source, [line for line, _ in wide])


def words(name: str) -> list[str]:
    """The words of a column's name: `Service time (s)` and `serviceTime_s` are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def read_table(source: Source, is_heading: IsHeading, sheet: str | None = None) -> Table:
    """The rows under the line that has a cell for which `is_heading` is true.

    With no such line, the header is the line before the first number, or is blank.
    """
    if not isinstance(source, str | os.PathLike):
        table = Table(FRAME, *records.from_frame(source))
    elif (raw := files.contents(path := Path(source))).startswith(files.ZIP):
        table, sheet = _from_sheets(path, raw, is_heading, sheet), None
    elif records.is_json(text := files.decoded(path, raw)):
        table = Table(str(path), *records.from_json(path, text))
    else:
        table = _under_header(path, _text_rows(path, text, is_heading), is_heading)
    if sheet is not None:
        raise ArgumentError(f"--sheet needs a workbook, and {table.source} is not one.")
    if not table.rows:
        raise ArgumentError(f"{table.source} has no rows of data.")
    return table


def _under_header(path: Path, numbered: list[tuple[int, Row]], is_heading: IsHeading) -> Table:
    rows = [row for _, row in numbered]
    # A title has fewer fields than any row of Asterisk's.
    title = next((i for i, row in enumerate(rows[:_HEAD]) if sum(map(bool, row)) > 4), 0)
    if known := asterisk.header_for(rows[title:]):
        kept = [pair for pair in numbered[title:] if len(pair[1]) > 1 or is_data(pair[1])]
        return Table(str(path), known, [row for _, row in kept], [line for line, _ in kept])
    header, first = _find_header(rows[:_HEAD], is_heading)
    # Logs that were joined end to end repeat their header.
    numbered = [pair for pair in numbered[first:] if not first or pair[1] != numbered[first - 1][1]]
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


def _from_sheets(path: Path, raw: bytes, is_heading: IsHeading, sheet: str | None) -> Table:
    """The sheets that have a header, end to end; if none has, the first that is not empty."""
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
    if sheet is not None:
        headed = [name for name in found if name.casefold() == str(sheet).casefold()]
        if not headed:
            raise ArgumentError(
                f"{path} has no sheet {sheet!r} with data, only {', '.join(map(repr, found))}."
            )
    tables = {x: _under_header(path, found[x], is_heading) for x in headed or list(found)[:1]}
    first = next(iter(tables.values()), Table(str(path), [], [], []))
    if len(tables) <= 1:
        return first
    for name, table in tables.items():
        if list(map(words, table.header)) != list(map(words, first.header)):
            raise ArgumentError(
                f"{path}: the sheets {headed[0]!r} and {name!r} have different headings, and each "
                "could be the log. Pick one with --sheet."
            )
    rows = [row for table in tables.values() for row in table.rows]
    if len(set(rows)) < 0.9 * sum(len(set(table.rows)) for table in tables.values()):
        raise ArgumentError(
            f"{path}: the sheets {', '.join(map(repr, tables))} repeat each other's rows. Pick one "
            "with --sheet."
        )
    lines = [f"{line} of {name!r}" for name, table in tables.items() for line in table.lines]
    return Table(f"{path} (sheets {', '.join(map(repr, tables))})", first.header, rows, lines)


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
    head = [re.sub(r'"[^"]*"', "x", line) if line.count('"') > 2 else line for line in head]
    body = head[len(head) // 2 :]
    # A mark that is in no header, while commas part a header and every row alike, is in the cells.
    titles = [line for line in head if not re.search(r"\d:\d|(^|[,;|\t])\d", line)]
    commas = {line.count(",") for line in body[:-1]}
    by_commas = len(commas) == 1 and any(x.count(",") in commas - {0} for x in titles)
    for mark in "\t;|":
        inside = by_commas and not any(mark in line for line in titles)
        if sum(mark in line for line in body) > 0.6 * len(body) and not inside:
            return mark
    # Under a header of one column, a comma is a decimal comma.
    lone = any("," not in line and not re.search(r"\d", line) for line in head[:-1])
    named = any("," in line and not re.match(r"\W*\d", line) for line in head)
    numbers = all(re.fullmatch(r"\s*[\d:]+(,\d+)?\s*", line) for line in body)
    return ";" if lone and numbers and not named else ","
