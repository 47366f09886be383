"""Reads numbers and durations."""

import math
import re
from collections.abc import Callable

import numpy as np

from jaxregen._logs.tables.table import BLANKS, Column, words

DAY = 86400.0
_SPELLINGS = {
    1e-9: "nanoseconds ns nsec nanos",
    1e-6: "microseconds us usec usecs micros \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s",
    1e-3: "milliseconds ms msec msecs millis",
    1.0: "seconds s sec secs second",
    60.0: "minutes m min mins minute",
    3600.0: "hours h hr hrs hour",
    DAY: "days d day",
}
UNITS = {word: size for size, names in _SPELLINGS.items() for word in names.split()}
#: Ways to write a time with several fields, by their letters.
LAYOUTS = {"mmss": "mm:ss", "hhmm": "hh:mm", "hhmmss": "hh:mm:ss"}
_LAYOUT = re.compile(r"(?<![a-z])(?:(h+)[:_ .]?(m+)(?:[:_ .]?(s+))?|(m+)[:_.](s+)|mm ?ss)(?![a-z])")
_FIELDS = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)??(\d+):([0-5]\d(?:[.,]\d+)?)")
_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d]+)[ ,]*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# Thousands that cannot be taken for decimals: 1,200.5 and 1.200,5 and 1 200 and 1,200,500.
_GROUPED = re.compile(
    r"\d{1,3}([,.\s'\N{RIGHT SINGLE QUOTATION MARK}])\d{3}"
    r"(?:(?:\1\d{3})*(?:(?!\1)[.,]\d+|(?<=[^,.]\d{3}))|(?:\1\d{3})+)"
)


def unit_named(text: str) -> str | None:
    """The unit or the layout that a heading or a flag names, as a key of `UNITS` or `LAYOUTS`."""
    if match := _LAYOUT.search(text.lower().replace("min:sec", "mm:ss")):
        return "hhmmss" if match[3] else "hhmm" if match[1] else "mmss"
    named = [word for word in words(text) if word in UNITS]
    # In `time of day`, the word `day` is not a unit.
    return None if not named or "of day" in " ".join(words(text)) else named[-1]


def unit_of(column: Column) -> str | None:
    return unit_named(column.unit or column.name)


def unit_words(column: Column) -> str:
    """How the numbers of a column were read."""
    unit = unit_of(column)
    if unit in UNITS:
        return _SPELLINGS[UNITS[unit]].split()[0]
    return f"seconds, assumed; {column.flag} changes that"


def number(cell: str) -> float | None:
    try:
        value = float(cell)
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        try:
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return None
    return value if abs(value) < 1e30 and "_" not in cell else None


def parse_duration(cell: str) -> float | None:
    """The seconds in `90s`, `3 min 20 s` or `PT3M20S`."""
    text = cell.lower().removeprefix("pt")
    parts = _PART.findall(text) if len(text) < 60 else []
    if not parts or _PART.sub("", text) or any(unit not in UNITS for _, unit in parts):
        return None
    return sum(float(size.replace(",", ".")) * UNITS[unit] for size, unit in parts)


def parse_cells(column: Column, read: Callable[[str], float | None], problem: str) -> np.ndarray:
    """Parses each distinct cell once. A blank is NaN, and a cell that fails is an error."""
    values = {}
    for cell in dict.fromkeys(column.cells):
        values[cell] = math.nan if cell.lower() in BLANKS else read(cell)
    if None in values.values():
        raise column.broken([values[cell] is None for cell in column.cells], problem)
    return np.array([values[cell] for cell in column.cells], dtype=float)


def numbers(column: Column, problem: str, whole: bool = False) -> np.ndarray:
    """In a column of `whole` numbers, a comma or a point before three digits parts thousands."""
    if whole and _points_part_thousands(column):
        return parse_cells(column, lambda x: number(re.sub(r"\.(?=\d{3})", "", x)), problem)
    commas = [row for row, cell in enumerate(column.cells) if "," in cell]
    if commas and all(_THOUSANDS.fullmatch(column.cells[row]) for row in commas):
        if whole:
            return parse_cells(column, lambda cell: number(cell.replace(",", "")), problem)
        raise column.error(commas[0], "may have a decimal or a thousands comma. Use a point.")
    return parse_cells(column, number, problem)


def _points_part_thousands(column: Column) -> bool:
    """Whether 1.213 is nearer to the column's whole numbers as 1,213 than as 1.2."""
    cells = [cell.removesuffix(".0") for cell in column.cells]
    dotted = [cell for cell in cells if "." in cell]
    if not dotted or not all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in dotted):
        return False
    plain = [int(cell) for cell in cells if cell.isdecimal() and int(cell)]
    if plain:
        return max(plain) < 1000 and max(plain) > 1000**0.5 * min(map(float, dotted))
    if {"forecast", "expected"} & set(words(column.name)):
        return False
    raise column.error(
        cells.index(dotted[0]),
        "may have a decimal point or a point between thousands. Write counts without one, or "
        "head the column `forecast` if they are decimals.",
    )


def durations(column: Column) -> tuple[np.ndarray, str]:
    """The seconds, NaN where blank, and how they were read."""
    unit, cells = unit_of(column), dict.fromkeys(column.cells)
    first = next((cell for cell in cells if cell.lower() not in BLANKS and cell != "0"), "")
    if ":" in first:
        seconds, how = _with_colons(column, unit)
    elif parse_duration(first) is not None:
        problem = "is not a duration with a unit, such as 90s."
        seconds = parse_cells(
            column, lambda cell: 0.0 if cell == "0" else parse_duration(cell), problem
        )
        how = "as each cell says"
    elif unit in LAYOUTS:
        raise column.error(
            column.cells.index(first) if first else 0,
            f"is a plain number, and not {LAYOUTS[unit]}. Give its unit with {column.flag}.",
        )
    else:
        seconds = numbers(column, "is not a number. Mend or drop the row.") * UNITS[unit or "s"]
        how = unit_words(column)
    if np.any(seconds < 0):
        raise column.broken(seconds < 0, "is a negative duration. Mend or drop it.")
    return seconds, how


def _with_colons(column: Column, unit: str | None) -> tuple[np.ndarray, str]:
    short = [row for row, cell in enumerate(column.cells) if cell.count(":") == 1]
    # 2:03 is minutes and seconds if the column also has 1:02:03, or a fraction such as 2:03.5.
    shown = any(cell.count(":") == 2 or re.search(r":\d\d[.,]", cell) for cell in set(column.cells))
    hours = unit == "hhmm" or UNITS.get(unit or "") == 3600
    if short and not (shown or hours or unit == "mmss" or UNITS.get(unit or "") in (1, 60)):
        raise column.error(
            short[0],
            f"may be minutes and seconds, or hours and minutes. Give {column.flag} mm:ss or hh:mm.",
        )

    def read(cell: str) -> float | None:
        if (match := _FIELDS.fullmatch(cell)) is None:
            return 0.0 if cell == "0" else None
        days, hour, minutes, seconds = (float((x or "0").replace(",", ".")) for x in match.groups())
        total = DAY * days + 3600 * hour + 60 * minutes + seconds
        return 60 * total if hours and match[2] is None else total

    layout = "hh:mm:ss" if not short else "hh:mm" if hours else "mm:ss"
    return parse_cells(
        column, read, f"is not a duration. Write {layout}, or plain seconds."
    ), layout
