"""Shows results as tables, in a terminal or a notebook, and converts them to JSON and pandas."""

import html
import importlib
import json
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxregen._base.errors import JaxregenError
from jaxregen._base.types import Array, Json

if TYPE_CHECKING:
    import pandas

#: A row of a result, by the names of its columns.
Record: TypeAlias = Mapping[str, Json]
#: The version of what `to_json` gives.
FORMAT = 1


class Sheet(NamedTuple):
    """A table of text, and the lines that stand under it."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


class Tabular:
    """A result that is a table."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def _records(self, level: float) -> list[Record]:
        raise NotImplementedError

    def _summary(self) -> dict[str, Json]:
        """What the JSON holds beside the rows."""
        return {}

    def to_pandas(self, level: float = 0.95) -> "pandas.DataFrame":
        """A `pandas.DataFrame`, with intervals at `level`. It needs the extra `pandas`."""
        return optional("pandas", "pandas").DataFrame(self._records(level))

    def to_json(self, level: float = 0.95) -> str:
        """A JSON object with `format`, `kind`, `level` and `rows`. What is not finite is null."""
        head = {"format": FORMAT, "kind": type(self).__name__.lower(), "level": level}
        return json.dumps(_plain(head | self._summary() | {"rows": self._records(level)}))

    def _text(self) -> str:
        sheet = self._sheet()
        return "\n".join([table(sheet.headings, sheet.rows), *sheet.notes])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        headings, rows, notes = self._sheet()
        lines = [line("th", headings), *(line("td", row) for row in _shortened(rows))]
        under = (f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<table>{''.join(lines)}</table>{''.join(under)}"


class _MissingExtra(JaxregenError, ImportError):
    pass


def optional(module: str, extra: str) -> ModuleType:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise _MissingExtra(
            f"This needs {package}. Install it, or install jaxregen with the extra [{extra}]."
        ) from error


def as_text(text: str) -> str:
    """For a cell of CSV. A spreadsheet would run text that begins as a formula does."""
    text = "".join(x if x.isprintable() else " " for x in text)
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + text


def _plain(value: Json) -> Json:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def rounded(stderr: float | Array, *numbers: float | Array) -> list[str]:
    """`numbers`, to the second digit of the standard error."""
    largest = max(map(abs, numbers))
    if not (0 < stderr < np.inf and 0 < largest < np.inf):
        return [f"{number:.6g}" for number in numbers]
    top = int(np.floor(np.log10(largest)))
    digits = min(max(top - int(np.floor(np.log10(stderr))) + 1, 1), 9)
    style = f".{max(digits - top, 0)}f" if -5 < top < 9 else f".{digits}e"
    return [format(number, style) for number in numbers]


def figures(
    estimate: float | Array, stderr: float | Array, low: float | Array, high: float | Array
) -> dict[str, float]:
    """The numbers of one record."""
    numbers = {"estimate": estimate, "stderr": stderr, "low": low, "high": high}
    return {name: float(number) for name, number in numbers.items()}


def shown(record: Record) -> list[str]:
    """The cells for the estimate of a record and its interval."""
    numbers = np.array([record[name] for name in ("stderr", "estimate", "low", "high")], float)
    middle, low, high = rounded(*numbers)
    return [middle, f"{low} to {high}"]


def _shortened(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """A long table keeps its two ends."""
    return [*rows[:80], ["..."] * len(rows[0]), *rows[-20:]] if len(rows) > 200 else rows


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    rows = _shortened(rows)
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (headings, *rows))
