"""What `sample_path` returns."""

import csv
import heapq
import io
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxregen._base.visits import History, Visit
from jaxregen._ir.layout import indexed
from jaxregen._results.tables import Record, Sheet, Tabular, as_text, optional

if TYPE_CHECKING:
    import pandas

_Cell = str | float | None
_OF_A_VISIT = ("customer", "flow", "step", "resource", "requested", "started", "ended", "outcome")
_OF_AN_EVENT = ("entity_id", "pathway", "event_type", "event", "time", "resource_id")


class SamplePath(Tabular):
    """A row for each step of one run. `path["wait"]` is a column, as an array."""

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._columns = dict(columns)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"The path has no column {name!r}. It has {list(self._columns)}.")
        return self._columns[name]

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def __repr__(self) -> str:
        return self._text()

    def _flat(self) -> dict[str, np.ndarray]:
        """An array of numbers has a column for each entry."""
        return {
            indexed(name, index): column[(slice(None), *index)]
            for name, column in self._columns.items()
            for index in np.ndindex(column.shape[1:])
        }

    def _rows(self) -> Iterator[tuple[_Cell, ...]]:
        return zip(*(column.tolist() for column in self._flat().values()), strict=True)

    def _records(self, level: float) -> list[Record]:
        names = list(self._flat())
        return [dict(zip(names, row, strict=True)) for row in self._rows()]

    def _sheet(self) -> Sheet:
        def text(cell: _Cell) -> str:
            return "" if _is_missing(cell) else f"{cell:.6g}" if type(cell) is float else str(cell)

        return Sheet(list(self._flat()), [list(map(text, row)) for row in self._rows()])

    def to_pandas(self) -> "pandas.DataFrame":  # pyright: ignore[reportIncompatibleMethodOverride]
        """The table as a `pandas.DataFrame`. It needs the extra `pandas`."""
        return optional("pandas", "pandas").DataFrame(self._flat())

    def to_csv(self, file: str | os.PathLike[str] | None = None) -> str:
        """The table as CSV, which is also written to `file` if that is given."""

        def cell(value: _Cell) -> _Cell:
            return None if _is_missing(value) else as_text(value) if type(value) is str else value

        rows = [tuple(self._flat()), *self._rows()]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(cell, x) for x in rows)
        if file is not None:
            Path(file).write_text(text.getvalue(), encoding="utf-8")
        return text.getvalue()


class CustomerPath(SamplePath):
    """A row for each customer and step, in the order of the requests.

    The `outcome` is "completed", "abandoned", "lost", "cancelled" or, in a `Network`, "balked";
    or "unfinished" if the run ended first. A time that never came is NaN.

    Attributes:
        history: The visits; and for each event, its time and the units held and the number waiting
            at each resource.
        time: When the run ended.
    """

    def __init__(self, history: History, time: float) -> None:
        kinds = (int, object, object, object, float, float, float, object)
        super().__init__(
            {
                name: np.array([getattr(visit, name) for visit in history.visits], kind)
                for name, kind in zip(_OF_A_VISIT, kinds, strict=True)
            }
        )
        self.history, self.time = history, time

    def to_event_log(self) -> "pandas.DataFrame":
        """The long form that vidigi animates: a row for each arrival, wait, start, end and exit.

        The events of a step are "<step>_wait_begins", "<step>_begins" and "<step>_ends". A step
        that takes no resource is a queue, as vidigi has it.
        """
        events: list[tuple[int, str, str, str, float, int | None]] = [
            (s.customer, s.flow, "arrival_departure", "arrival", s.arrived, None)
            for s in self.history.stays
        ]
        units = unit_numbers(self.history.visits)
        for visit in self.history.visits:
            own, step = (visit.customer, visit.flow), visit.step
            unit = next(iter(units[visit].values()), [None])[0]
            if visit.resource is not None or visit.started != visit.requested:
                events.append((*own, "queue", f"{step}_wait_begins", visit.requested, None))
            if unit is None:
                events.append((*own, "queue", f"{step}_begins", visit.started, None))
            else:
                events.append((*own, "resource_use", f"{step}_begins", visit.started, unit + 1))
                events.append((*own, "resource_use_end", f"{step}_ends", visit.ended, unit + 1))
        events += [
            (s.customer, s.flow, "arrival_departure", "depart", s.left, None)
            for s in self.history.stays
        ]
        rows = sorted((row for row in events if not math.isnan(row[4])), key=lambda row: row[4])
        table = optional("pandas", "pandas").DataFrame(rows, columns=_OF_AN_EVENT)
        return table.astype({"resource_id": float})


def unit_numbers(visits: list[Visit]) -> dict[Visit, dict[str, list[int]]]:
    """Numbers for the units of each visit, by resource, so that no two services overlap on one. A
    service that is interrupted keeps its numbers."""
    services: dict[int, list[Visit]] = {}
    for visit in visits:
        services.setdefault(visit.service, []).append(visit)
    found, free, taken = {visit: {} for visit in visits}, dict[str, list[int]](), dict[str, list]()
    served = ([visit for visit in own if visit.units] for own in services.values())
    for own in sorted(filter(None, served), key=lambda own: own[0].started):
        start, end = own[0].started, max(np.nan_to_num(v.ended, nan=np.inf) for v in own)
        for name, amount in own[0].units.items():
            idle, busy = free.setdefault(name, []), taken.setdefault(name, [])
            while busy and busy[0][0] <= start:
                heapq.heappush(idle, heapq.heappop(busy)[1])
            for _ in range(amount):
                heapq.heappush(busy, (end, number := heapq.heappop(idle) if idle else len(busy)))
                for visit in own:
                    found[visit].setdefault(name, []).append(number)
    return found


def _is_missing(cell: _Cell) -> bool:
    return cell is None or cell != cell
