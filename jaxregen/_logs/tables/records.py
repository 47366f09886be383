"""Turns records with named fields into rows of text: JSON, JSON Lines and data frames."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxregen._base.errors import ArgumentError

#: The headings, the rows, and the number of each row.
Records: TypeAlias = tuple[list[str], list[tuple[str, ...]], list[int]]
_MOST_FIELDS, _DEEPEST = 500, 4
_REMARK = re.compile(r"^(#|//|```).*", re.M)


def is_json(text: str) -> bool:
    return "".join(_REMARK.sub("", text[:4000]).split()).startswith(('{"', '[{"'))


def from_json(path: Path, text: str) -> Records:
    """An object on each line, or a list of objects. A nested field is named `outer.inner`."""
    text = _REMARK.sub("", re.sub(r"\r\n?", "\n", text))
    whole = text.lstrip().startswith("[")
    numbered = []
    for line, part in enumerate([text] if whole else text.split("\n"), 1):
        try:
            # Numbers stay text, so that none loses a digit.
            found = json.loads(part, parse_float=str, parse_int=str) if part.strip() else None
        except (ValueError, RecursionError) as error:
            line += getattr(error, "lineno", 1) - 1
            raise ArgumentError(
                f"{path}, line {line}: this is not JSON. A log has one object on each line, or is "
                "one list of objects."
            ) from None
        numbered += list(enumerate(found or (), 1)) if whole else [(line, found)] * bool(found)
    for line, record in numbered:
        if not isinstance(record, dict):
            raise ArgumentError(f"{path}, line {line}: this is not an object with named fields.")
    records = [dict(_fields(record, "", _DEEPEST)) for _, record in numbered]
    header = list(dict.fromkeys(name for record in records for name in record))
    if len(header) > _MOST_FIELDS:
        raise ArgumentError(f"{path} has over {_MOST_FIELDS} fields. Keep those of the queue.")
    rows = [tuple(record.get(name, "") for name in header) for record in records]
    return header, rows, [line for line, _ in numbered]


def _fields(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict) and depth:
            yield from _fields(value, f"{prefix}{name}.", depth - 1)
        elif isinstance(value, str | bool | float):
            yield prefix + name, str(value)


def from_frame(frame: Any) -> Records:
    """A pandas frame or series, or a dict of columns. An index of times, or with a name, counts."""
    frame = frame.to_frame(frame.name or "") if hasattr(frame, "to_frame") else frame
    if not (isinstance(frame, Mapping) or hasattr(frame, "reset_index")):
        raise ArgumentError(
            f"A log is a path, a pandas frame or a dict of columns, not {type(frame).__name__}."
        )
    columns = list(frame.items())
    if (index := getattr(frame, "index", None)) is not None:
        for level, name in enumerate(index.names):
            values = index.get_level_values(level)
            if name not in dict(columns) and (name is not None or values.dtype.kind == "M"):
                columns.insert(0, (name or "time", values))
    try:
        rows = list(zip(*(map(str, values) for _, values in columns), strict=True))
    except (TypeError, ValueError):
        raise ArgumentError("The columns of a log must be lists of one length.") from None
    return [str(name) for name, _ in columns], rows, list(range(len(rows)))
