"""Reads the sheets of an xlsx workbook as rows of text."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import python_calamine

from jaxregen._base.errors import ArgumentError

_Cell = str | float | datetime.date | datetime.time | datetime.timedelta
_MOST_UNPACKED, _MOST_CELLS = 2**30, 5 * 10**7


def sheets(path: Path, raw: bytes) -> Iterator[tuple[str, list[tuple[str, ...]]]]:
    """The name and the rows of each sheet, from its first row."""
    try:
        _check_size(path, raw)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            yield name, list(zip(*map(_texts, zip(*rows, strict=True)), strict=True))
    except (python_calamine.CalamineError, zipfile.error, zlib.error, RuntimeError) as error:
        raise ArgumentError(
            f"{path} is damaged, or is not an xlsx workbook. Save the log as CSV."
        ) from error


def _check_size(path: Path, raw: bytes) -> None:
    """A small file can unpack to a huge one, and one far cell makes a huge sheet."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        fits = sum(part.file_size for part in parts) <= _MOST_UNPACKED
        sheets = (archive.read(part) for part in parts if "sheet" in part.filename)
        if not (fits and all(_area(sheet) <= _MOST_CELLS for sheet in sheets)):
            raise ArgumentError(
                f"{path} unpacks to over 1 GiB, or has a sheet that spans over {_MOST_CELLS:,} "
                "cells. Save the log as CSV."
            )


def _area(sheet: bytes) -> int:
    wide = set(re.findall(rb' r="([A-Z]{2,3})\d', sheet))
    columns = (sum((c - 64) * 26**i for i, c in enumerate(reversed(name))) for name in wide)
    rows = map(int, re.findall(rb'row r="(\d{1,12})', sheet))
    return max(columns, default=26) * max(rows, default=1)


def _texts(column: tuple[_Cell, ...]) -> list[str]:
    """In a column of timestamps, a cell with only a date stands for midnight."""
    timed = datetime.datetime in set(map(type, column))
    return [f"{x} 00:00:00" if timed and type(x) is datetime.date else _text(x) for x in column]


def _text(cell: _Cell) -> str:
    if isinstance(cell, datetime.timedelta) and cell >= datetime.timedelta():
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
