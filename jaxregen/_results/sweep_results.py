"""What `sweep` returns."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Json
from jaxregen._ir.validity import Status
from jaxregen._results.results import HEADINGS, Estimate, Result, Row
from jaxregen._results.tables import Record, Sheet, Tabular
from jaxregen._statistics.findings import doubt_behind


class Failure(NamedTuple):
    status: Status
    reason: str


class Sweep(Tabular):
    """The results over a grid. `sweep["wait"]` is an `Estimate` whose arrays lead with its axes.

    Attributes:
        grid: The values along each axis, by name. A list of models has the one axis "model".
        status: The `Status` of each point, in the shape of the grid.
        results: The `Result` of each point, in that shape; None where the status is not OK.
        warnings: The points that failed or are in doubt, and why.
    """

    def __init__(self, grid: dict[str, np.ndarray], outcomes: list[Result | Failure]) -> None:
        self.grid, self._outcomes = grid, outcomes
        self._shape = tuple(map(len, grid.values()))
        self.status = np.array([outcome.status for outcome in outcomes]).reshape(self._shape)
        self.results = np.full(self._shape, None, object)
        for place, outcome in zip(np.ndindex(self._shape), outcomes, strict=True):
            self.results[place] = outcome if isinstance(outcome, Result) else None
        self.warnings = tuple(self._warnings())

    def __getitem__(self, name: str) -> Estimate:
        found = [None if result is None else result[name] for result in self.results.flat]
        first = next(filter(None, found), None)
        if first is None:
            raise ArgumentError(f"No point of the sweep has an estimate. {self.warnings[0]}")
        blank = jax.tree.map(functools.partial(np.full_like, fill_value=np.nan), first)
        rows = [jax.tree.leaves(blank if each is None else each) for each in found]
        kinds = {jax.tree.structure(each.grad) for each in filter(None, found)}
        if len(kinds) > 1 or len({tuple(map(np.shape, row)) for row in rows}) > 1:
            raise ArgumentError(
                f"The models differ in their parameters or in the shape of {name}, so its "
                "estimates do not stack. Read `results`, or use to_pandas()."
            )
        stacks = (np.reshape(xs, self._shape + np.shape(xs[0])) for xs in zip(*rows, strict=True))
        return jax.tree.structure(first).unflatten(stacks)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def keys(self) -> tuple[str, ...]:
        """The names of the measures."""
        results = (result for result in self.results.flat if result is not None)
        return tuple(dict.fromkeys(name for result in results for name in result))

    def __repr__(self) -> str:
        return self._text()

    def _points(self) -> Iterator[tuple[dict[str, float], Result | Failure]]:
        for place, outcome in zip(np.ndindex(self._shape), self._outcomes, strict=True):
            pairs = zip(self.grid.items(), place, strict=True)
            yield {name: axis[index].item() for (name, axis), index in pairs}, outcome

    def _lines(self, level: float) -> Iterator[tuple[dict[str, float], Row, str]]:
        nothing = Row("", "", np.nan, np.nan, np.nan, np.nan, "")
        for point, outcome in self._points():
            for row in outcome.rows(level) if isinstance(outcome, Result) else [nothing]:
                yield point, row, Status(outcome.status).name.lower()

    def _records(self, level: float) -> list[Record]:
        taken = {*Row._fields, "status"}
        return [
            {f"grid.{n}" if n in taken else n: x for n, x in point.items()}
            | row._asdict()
            | {"status": status}
            for point, row, status in self._lines(level)
        ]

    def _summary(self) -> dict[str, Json]:
        return {"grid": self.grid, "warnings": self.warnings}

    def _sheet(self) -> Sheet:
        rows = [
            [f"{x:.6g}" for x in point.values()]
            + (row.cells() if status == "ok" else ["", "", status, "", ""])
            for point, row, status in self._lines(0.95)
        ]
        return Sheet((*self.grid, *HEADINGS), rows, [f"Warning: {w}" for w in self.warnings])

    def _warnings(self) -> Iterator[str]:
        failed, doubted = [], {}
        for point, outcome in self._points():
            where = ", ".join(f"{name} = {x:.6g}" for name, x in point.items())
            if isinstance(outcome, Failure):
                failed.append(f"{where}: {outcome.reason}")
            for message in getattr(outcome, "warnings", ()):
                # Messages of one kind differ in their figures, and are given once.
                doubted.setdefault(_kind_of(message), []).append(f"{where}: {message}")
        count = len(self._outcomes)
        if failed:
            yield f"{len(failed)} of {count} points have no estimate. The first is at {failed[0]}"
        for found in doubted.values():
            yield f"{len(found)} of {count} points are in doubt. The first is at {found[0]}"


def _kind_of(warning: str) -> str:
    """A warning about the choice of methods has no figures, and is a kind of its own."""
    doubt = doubt_behind(warning)
    return doubt.kind if doubt.remedy else warning
