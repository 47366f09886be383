"""What `staff` and `tune` return."""

import csv
import html
import io
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Json
from jaxregen._logs.log import Log
from jaxregen._planning.documents import page, workbook
from jaxregen._planning.speeds import report as speed_report
from jaxregen._planning.staffing import report as staff_report
from jaxregen._results.tables import Record, Tabular, as_text

_SHARES = ("service_level", "abandonment", "real_service_level", "simulated_service_level")


class _Report(Tabular):
    """Each key of its JSON is an attribute, and can be looked up with brackets."""

    #: The command, and what its built-in example is.
    _example: tuple[str, str]

    def __init__(
        self,
        content: dict[str, Any],
        log: Log | None,
        made_up: bool,
        services: Sequence[float] | np.ndarray = (),
    ) -> None:
        """`services` are the service times behind it, for its picture."""
        self._content, self._log, self._made_up, self._services = content, log, made_up, services

    def __getitem__(self, name: str) -> Any:
        return self._content[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._content:
            raise AttributeError(f"{type(self).__name__} has no {name!r}.")
        return self._content[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._content]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*(self._log.account.notes if self._log else ()), *self._own_notes())

    def _own_notes(self) -> list[str]:
        read = self._log.account.notes if self._log else ()
        return [note for note in self._content["notes"] if note not in read]

    def __repr__(self) -> str:
        return self._after_log(self._body())

    def _after_log(self, body: str) -> str:
        about = "This is a built-in example: {1}. For your own queue, run\n`jaxregen {0} LOG.csv`."
        parts = about.format(*self._example) * self._made_up, self._log and repr(self._log)
        return "\n\n".join(filter(None, [*parts, body]))

    def _body(self) -> str:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def to_json(self, level: float = 0.95) -> str:
        """What `--json` prints, with intervals at `level`."""
        head = {"format": self._content["format"], "kind": type(self).__name__.lower()}
        return json.dumps(head | {"level": level} | self._at(level), indent=2, allow_nan=False)

    def to_csv(self, file: str | os.PathLike[str] | None = None) -> str:
        """The rows of `to_pandas`, also written to `file` if that is given."""
        records, text = self._records(0.95), io.StringIO()
        names = list(dict.fromkeys(name for row in sorted(records, key=len)[::-1] for name in row))
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([names, *([_cell(row.get(name)) for name in names] for row in records)])
        if file is not None:
            _write(file, text.getvalue().encode())
        return text.getvalue()

    def _at(self, level: float) -> dict[str, Any]:
        if not 0 < level < 1:
            raise ArgumentError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
        ratio = float(special.ndtri((1 + level) / 2) / special.ndtri(0.975))
        return self._content if level == 0.95 else _stretched(self._content, ratio, "")

    def _period_rows(self, plans: list[dict[str, Any]]) -> list[Record]:
        where = {"where": " ".join(self._log.account.where)} if self._log else {}
        where = where if any(where.values()) else {}
        rows = ((plan, row) for plan in plans for row in plan["periods"])
        return [where | _days(plan) | dict(_flat(row)) for plan, row in rows]


class Staffing(_Report):
    """A plan for each kind of day."""

    _example = "staff", "two made-up weeks at a help desk"

    def _body(self) -> str:
        return staff_report.summary(self._content)

    def details(self) -> str:
        """The report with a line for each period, which `--details` prints."""
        return self._after_log(staff_report.describe(self._content))

    def to_html(self, file: str | os.PathLike[str] | None = None) -> str:
        """The self-contained page of `--report`, also written to `file` if that is given."""
        text = page.render(self._content, self._log)
        if file is not None:
            _write(file, text.encode())
        return text

    def to_xlsx(self, file: str | os.PathLike[str]) -> None:
        """Writes the tables of that page as a workbook. It needs the extra `xlsx`."""
        _write(file, workbook.render(self._content, self._log))

    def _records(self, level: float) -> list[Record]:
        return self._period_rows(self._at(level)["plans"])


class Advice(_Report):
    """The long-run wait, what it depends on, and the speed to aim for."""

    _example = "tune", "a made-up day at a counter"

    def _body(self) -> str:
        return speed_report.describe(self._content | {"notes": self._own_notes()})

    def _records(self, level: float) -> list[Record]:
        """A row for each period; or without periods, for each figure."""
        content = self._at(level)
        if content["by_period"] is not None:
            return self._period_rows(content["by_period"]["plans"])
        parts = ("today", "best", "wait_with_one_fewer", "wait_with_one_more", "replay")
        flat = dict(_flat({name: content[name] for name in parts}))
        return [
            {
                "figure": name,
                "estimate": x,
                "low": flat.get(f"{name}_low"),
                "high": flat.get(f"{name}_high"),
            }
            for name, x in flat.items()
            if isinstance(x, float)
            and not name.endswith(("_low", "_high"))
            and "stderr" not in name
        ]


def _write(file: str | os.PathLike[str], content: bytes) -> None:
    try:
        Path(file).write_bytes(content)
    except OSError as error:
        raise ArgumentError(f"Cannot write {file}: {error.strerror}.") from error


def _days(plan: dict[str, Any]) -> dict[str, str]:
    dated = plan.get("model", {}).get("by_date")
    return {"days": " ".join(plan["days"])} | ({"date": plan["dates"][0]} if dated else {})


def _flat(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, entry in tree.items():
        if isinstance(entry, dict):
            yield from _flat(entry, f"{prefix}{name}_")
        elif entry is not None:
            yield (prefix[:-1] if name == "value" else prefix + name), entry


def _stretched(tree: Any, ratio: float, name: str) -> Any:
    """With the distance from each figure to its ends multiplied by `ratio`."""
    if isinstance(tree, list):
        return [_stretched(entry, ratio, name) for entry in tree]
    if not isinstance(tree, dict):
        return tree
    if "value" not in tree:
        return {key: _stretched(entry, ratio, key) for key, entry in tree.items()}
    low, high = (tree["value"] + ratio * (tree[end] - tree["value"]) for end in ("low", "high"))
    low = max(low, 0.0) if tree["low"] >= 0 else low
    return tree | {"low": low, "high": min(high, 1.0) if name in _SHARES else high}


def _cell(value: Json) -> Json:
    if isinstance(value, str):
        return as_text(value)
    return f"{value:.6g}" if isinstance(value, float) else value
