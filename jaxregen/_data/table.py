"""Reads a delimited text file or a workbook, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from jaxregen._base.errors import ArgumentError
from jaxregen._data.workbook import sheets

MOST_BYTES = 256 * 2**20
# The header is sought, and the delimiter judged, within this many lines.
_HEAD = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Row: TypeAlias = tuple[str, ...]


class Column(NamedTuple):
    """The cells of a column, and the line of the file that each is on."""

    path: Path
    name: str
    cells: list[str]
    lines: list[int]

    def error(self, row: int, problem: str) -> ArgumentError:
        cell = self.cells[row][:40]
        return ArgumentError(f"{self.path}, line {self.lines[row]}: {cell!r} {problem}")


class Table(NamedTuple):
    path: Path
    header: list[str]
    rows: list[Row]
    lines: list[int]

    def column(self, index: int) -> Column:
        cells = [row[index].strip() if index < len(row) else "" for row in self.rows]
        return Column(self.path, self.header[index], cells, self.lines)


def words(name: str) -> list[str]:
    """The words of a column's name: `Service time (s)` and `serviceTime_s` are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """The rows under the line that has a cell for which `is_heading` is true.

    With no such line, the header is the line before the first number, or is blank.
    """
    raw = _read(path)
    if raw.startswith(b"PK\x03\x04"):
        numbered = _sheet_rows(path, raw, is_heading)
    else:
        numbered = _text_rows(path, _decode(path, raw))
    header, first = _find_header([row for _, row in numbered[:_HEAD]], is_heading)
    # Logs that were joined end to end repeat their header.
    numbered = [pair for pair in numbered[first:] if not first or pair[1] != numbered[first - 1][1]]
    if not numbered:
        raise ArgumentError(f"{path} has no rows of data.")
    for line, row in numbered:
        if len(row) > len(header) and "".join(row[len(header) :]).strip():
            raise ArgumentError(
                f"{path}, line {line}: there are {len(row)} fields under a header of "
                f"{len(header)}. Put quotes round a value that holds the delimiter."
            )
    return Table(path, header, [row for _, row in numbered], [line for line, _ in numbered])


def _has_content(row: Sequence[str]) -> bool:
    return bool("".join(row).strip()) and not row[0].startswith("# ")


def _text_rows(path: Path, text: str) -> list[tuple[int, Row]]:
    head = [line for line in text[:65536].splitlines() if line.strip()][:_HEAD]
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=_delimiter(head), strict=False)
    try:
        # The collector soon stops scanning a tuple of strings, and never a list.
        return [(reader.line_num, tuple(row)) for row in reader if _has_content(row)]
    except csv.Error as error:
        raise ArgumentError(f"{path}, line {reader.line_num}: this is not CSV ({error}).") from None


def _sheet_rows(path: Path, raw: bytes, is_heading: Callable[[str], bool]) -> list[tuple[int, Row]]:
    """The one sheet that has a heading; if none has, the first that is not empty."""
    found = {
        name: numbered
        for name, rows in sheets(path, raw)
        if (numbered := [pair for pair in enumerate(rows, 1) if _has_content(pair[1])])
    }
    headed = [
        name
        for name, rows in found.items()
        if any(is_heading(x) for _, row in rows[:_HEAD] for x in row)
    ]
    if len(headed) > 1:
        raise ArgumentError(
            f"{path}: the sheets {headed[0]!r} and {headed[1]!r} could each be the log. Put it on "
            "one sheet, in a file of its own."
        )
    return found[headed[0]] if headed else next(iter(found.values()), [])


def _find_header(rows: Sequence[Row], is_heading: Callable[[str], bool]) -> tuple[list[str], int]:
    def is_data(row: Row) -> bool:
        number = r"\s*[-+.]?\d[\d\s:.,/TZeEAPMapm+-]*$|.*\d:\d\d"
        return any(re.match(number, cell) for cell in row)

    # A title may hold a date or a heading's word, so the header is the last heading before data.
    headings = [i for i, row in enumerate(rows) if any(map(is_heading, row))]
    starts = [i for i, row in enumerate(rows) if is_data(row) and i not in headings]
    first = min(starts, default=1)
    if headings:
        data = min((i for i in starts if i > headings[0]), default=len(rows))
        first = max(i for i in headings if i < data) + 1
    if first == 0:
        return [""] * len(rows[0]), 0
    return [cell.strip() for cell in rows[first - 1]] if rows else [], first


def _delimiter(head: Sequence[str]) -> str:
    body = head[len(head) // 2 :]
    for mark in "\t;|":
        if body and all(mark in line for line in body):
            return mark
    # Under a header of one column, a comma is a decimal comma.
    lone = any("," not in line and not re.search(r"\d", line) for line in head[:-1])
    named = any("," in line and not re.match(r"\W*\d", line) for line in head)
    numbers = all(re.fullmatch(r"\s*[\d:]+(,\d+)?\s*", line) for line in body)
    return ";" if lone and numbers and not named else ","


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MOST_BYTES:
        raise ArgumentError(f"{path} is larger than {MOST_BYTES >> 20} MiB. Cut it to one period.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ArgumentError(f"{path} is an old or locked workbook. Save the log as CSV or xlsx.")
    return raw


def _decode(path: Path, raw: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    # Only digits and column names are read, so a wrong guess at a code page changes no result.
    for encoding in marked[:1] or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a")
    raise ArgumentError(f"{path} is not a text file. Save the log as CSV in UTF-8.")
