"""What `sweep` returns."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Json
from jaxregen._ir.validity import Status
from jaxregen._results.points import Estimates, Failure, Points, difference
from jaxregen._results.results import HEADINGS, Estimate, Result, Row
from jaxregen._results.tables import Record, Sheet, Tabular
from jaxregen._statistics.findings import doubt_behind

# A table shows only its two ends, so a sweep prints no more points than this from each.
_SHOWN = 101


class Sweep(Tabular):
    """The results over a grid. `sweep["wait"]` is an `Estimate` whose arrays lead with its axes.

    Attributes:
        grid: The values along each axis, by name. A list of models has the one axis "model".
        status: The `Status` of each point, in the shape of the grid.
        warnings: The points that failed or are in doubt, and why.
    """

    def __init__(self, grid: dict[str, np.ndarray], outcomes: Sequence[Points | Result]) -> None:
        self.grid, self._shape = grid, tuple(map(len, grid.values()))
        self._parts = [
            Estimates.of_result(place, each, {}) if isinstance(each, Result) else each
            for place, each in enumerate(outcomes)
        ]
        # For each point: the part that holds it, or -1 if none does, and its index there.
        self._part, self._index = np.full((2, np.prod(self._shape)), -1)
        status = np.full(len(self._part), Status.INTERRUPTED)
        for number, points in enumerate(self._parts):
            self._part[points.places] = number
            self._index[points.places] = np.arange(len(points.places))
            status[points.places] = points.status if isinstance(points, Failure) else Status.OK
        self.status = status.reshape(self._shape)
        self._found = [points for points in self._parts if isinstance(points, Estimates)]
        self._found.sort(key=lambda points: points.places[0])
        self.warnings = tuple(self._warnings())

    @functools.cached_property
    def results(self) -> np.ndarray:
        """The `Result` of each point, in the shape of the grid; None where the status is not OK."""
        results = np.full(len(self._part), None, object)
        for points in self._found:
            for index, place in enumerate(points.places):
                results[place] = points.at(index, self._doubts(points, index))
        return results.reshape(self._shape)

    def __getitem__(self, name: str) -> Estimate:
        if not self._found:
            raise ArgumentError(f"No point of the sweep has an estimate. {self.warnings[0]}")
        found = [points.result[name] for points in self._found]
        rows = list(map(jax.tree.leaves, found))
        kinds = {jax.tree.structure(each.grad) for each in found}
        if len(kinds) > 1 or len({tuple(leaf.shape[1:] for leaf in row) for row in rows}) > 1:
            raise ArgumentError(
                f"The models differ in their parameters or in the shape of {name}, so its "
                "estimates do not stack. Read `results`, or use to_pandas()."
            )

        def stack(parts: Sequence[np.ndarray]) -> np.ndarray:
            whole = np.full((len(self._part), *parts[0].shape[1:]), np.nan)
            for points, own in zip(self._found, parts, strict=True):
                whole[points.places] = own
            return whole.reshape(self._shape + whole.shape[1:])

        fewest_lanes = min(found, key=lambda each: each._lanes)
        return jax.tree.structure(fewest_lanes).unflatten(map(stack, zip(*rows, strict=True)))

    def difference(self, first: int | Sequence[int], second: int | Sequence[int]) -> Result:
        """The means at `second` less those at `first`, with intervals for the differences.

        The points share their random numbers, so these intervals are far narrower than those of
        the two means suggest. No more is simulated.

        Args:
            first: The index of a point along each axis of the grid, as in `status[first]`.
            second: That of the other point.
        """
        pair = self._estimated(first), self._estimated(second)
        notes = (points.result.warnings + self._doubts(points, index) for points, index in pair)
        return difference(*pair, sum(notes, ()))

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def keys(self) -> tuple[str, ...]:
        """The names of the measures."""
        return tuple(dict.fromkeys(name for points in self._found for name in points.result))

    def __repr__(self) -> str:
        return self._text()

    def _estimated(self, point: int | Sequence[int]) -> tuple[Estimates, int]:
        indices = np.atleast_1d(point)
        fits = indices.dtype.kind in "iu" and indices.shape == (len(self._shape),)
        if not (fits and np.all((indices < self._shape) & (indices >= np.negative(self._shape)))):
            raise ArgumentError(
                f"A point is an index along each axis of the grid, whose shape is {self._shape}, "
                f"but it is {point!r}."
            )
        place = int(np.ravel_multi_index(tuple(indices), self._shape, mode="wrap"))
        if self.status.flat[place] != Status.OK:
            status = Status(self.status.flat[place]).name.lower()
            raise ArgumentError(
                f"The point at {self._where(place)} has no estimate: it is {status}."
            )
        points = self._parts[self._part[place]]
        assert isinstance(points, Estimates)
        return points, self._index[place]

    def _point(self, place: int) -> dict[str, float]:
        pairs = zip(self.grid.items(), np.unravel_index(place, self._shape), strict=True)
        return {name: axis[index].item() for (name, axis), index in pairs}

    def _where(self, place: int) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in self._point(place).items())

    def _doubts(self, points: Estimates, index: int) -> tuple[str, ...]:
        """The figures in a doubt are those of the point that was reviewed."""
        source = points.sources[index]
        if source == points.places[index]:
            return points.doubts[source]
        where, doubts = self._where(source), map(doubt_behind, points.doubts[source])
        return tuple(str(d._replace(message=f"As at {where}: {d.message}")) for d in doubts)

    def _lines(
        self, level: float, places: Iterable[int]
    ) -> Iterator[tuple[dict[str, float], Row, str]]:
        nothing = Row("", "", np.nan, np.nan, np.nan, np.nan, "")
        table = functools.cache(lambda number: _table(self._parts[number], level))
        for place in places:
            point, status, rows = self._point(place), Status(self.status.flat[place]), [nothing]
            if status == Status.OK:
                labels, numbers = table(self._part[place])
                pairs = zip(labels, numbers[self._index[place]].tolist(), strict=True)
                rows = [Row._make((*row[:2], *own, row.method)) for row, own in pairs]
            yield from ((point, row, status.name.lower()) for row in rows)

    def _records(self, level: float) -> list[Record]:
        taken = {*Row._fields, "status"}
        return [
            {f"grid.{n}" if n in taken else n: x for n, x in point.items()}
            | row._asdict()
            | {"status": status}
            for point, row, status in self._lines(level, range(len(self._part)))
        ]

    def _summary(self) -> dict[str, Json]:
        return {"grid": self.grid, "warnings": self.warnings}

    def _sheet(self) -> Sheet:
        every = range(len(self._part))
        rows = [
            [f"{x:.6g}" for x in point.values()]
            + (row.cells() if status == "ok" else ["", "", status, "", ""])
            for point, row, status in self._lines(0.95, sorted({*every[:_SHOWN], *every[-_SHOWN:]}))
        ]
        return Sheet((*self.grid, *HEADINGS), rows, [f"Warning: {w}" for w in self.warnings])

    def _warnings(self) -> Iterator[str]:
        count, failed = len(self._part), np.flatnonzero(self.status != Status.OK)
        if len(failed):
            points = self._parts[self._part[failed[0]]] if self._part[failed[0]] >= 0 else None
            reason = points.error if isinstance(points, Failure) else "The sweep was interrupted."
            first = f"{self._where(failed[0])}: {reason}"
            yield f"{len(failed)} of {count} points have no estimate. The first is at {first}"
        # Messages of one kind differ in their figures, and are given once.
        totals, firsts = defaultdict[str, int](int), dict[str, tuple[int, str]]()
        for points in self._found:
            for source, number in zip(*np.unique(points.sources, return_counts=True), strict=True):
                messages = points.result.warnings + points.doubts[source]
                for kind, message in {_kind_of(m): m for m in reversed(messages)}.items():
                    totals[kind] += number
                    firsts[kind] = min(firsts.get(kind, (count, "")), (source, message))
        for kind, (place, message) in sorted(firsts.items(), key=lambda pair: pair[1][0]):
            first = f"{self._where(place)}: {message}"
            yield f"{totals[kind]} of {count} points are in doubt. The first is at {first}"


def _table(points: Estimates, level: float) -> tuple[list[Row], np.ndarray]:
    """The rows of the first point, and the four numbers of each row at every point."""
    count, parts = len(points.places), []
    for estimate in map(points.result.__getitem__, points.result):
        values = (estimate.value, estimate.stderr, *estimate.interval(level))
        slopes = (estimate.grad, estimate.grad_stderr, *estimate.grad_interval(level))
        shape, columns = (count, estimate.value[0].size, -1), []
        for pair in zip(values, slopes, strict=True):
            leaves = [np.reshape(leaf, shape) for leaf in jax.tree.leaves(pair) if np.size(leaf)]
            columns.append(
                np.concatenate(leaves or [np.zeros((count, 0, 0))], -1).reshape(count, -1)
            )
        parts.append(np.stack(columns, axis=-1))
    return points.at(0).rows(level), np.concatenate(parts, axis=1)


def _kind_of(warning: str) -> str:
    """A warning about the choice of methods has no figures, and is a kind of its own."""
    doubt = doubt_behind(warning)
    return doubt.kind if doubt.remedy else warning
