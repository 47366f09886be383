"""Cuts a few long chains into segments, which then stand in for independent lanes.

Only the chains pay for a warm-up (Schmeiser 1982). A chain pauses at each mark, which is a number
of steps, and its sums so far are recorded there. The first mark ends the warm-up, and a segment
lies between two. As the run grows, neighbouring segments merge, so its memory does not grow.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import Group
from jaxregen._base.types import Array, Sums, Tree
from jaxregen._derive.audit import Audit, Averages, averaged
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.program import STEPS

#: The number of chains. It is fixed, so that a result does not depend on the cores.
CHAINS = 8
#: The fewest and the most segments of a chain, where the caller leaves them open.
FEWEST_SEGMENTS, MOST_SEGMENTS = 8, 16
#: In batches: the warm-up, and the shortest segment. A batch outlasts the model's memory, and
#: neighbouring segments of two batches have a correlation of under 4%.
WARM_UP = SHORTEST_SEGMENT = 2
# A long run first has segments of about this many steps, so that there is a result if it is cut
# short. Each round makes them `_GROWTH` times as long.
_FIRST_SEGMENT, _GROWTH = 2**14, 2


class Record(NamedTuple):
    """What is kept of a chain at a mark."""

    state: list[Array]
    tally: Tally
    #: See `Audit.missed`.
    missed: list[Sums]

    @classmethod
    def of(cls, groups: Group) -> "Record":
        """It shares the memory of `groups`."""
        return cls(
            groups.lane_state.state, groups.tally, groups.audit.missed if groups.audit else []
        )


def packed(groups: Group) -> list[np.ndarray]:
    """The record of each chain in a stack, as one vector. A pilot makes thousands of them."""
    leaves, count = jax.tree.leaves(Record.of(groups)), len(groups.block)
    each = [leaves] if count == 1 else ([leaf[i] for leaf in leaves] for i in range(count))
    return [np.concatenate(own, axis=None, dtype=float) for own in each]


def chains_for(lanes: int) -> int:
    """The number of chains whose segments make up `lanes`."""
    return max(lanes // MOST_SEGMENTS, CHAINS)


class Segments:
    """The marks of a run's chains, and the record of each chain at those that it has passed."""

    def __init__(self, groups: Group) -> None:
        self.marks: list[float] = []
        #: As `packed` gives them.
        self.records: list[dict[float, np.ndarray]] = [{} for _ in groups.block]
        leaves, self._tree = jax.tree.flatten(Record.of(groups))
        self._kinds = [jax.ShapeDtypeStruct(leaf.shape[1:-1], leaf.dtype) for leaf in leaves]
        #: The numbers in one record.
        self.size = sum(kind.size for kind in self._kinds)

    def add(
        self, chains: Iterable[int], marks: Sequence[float], records: Sequence[Sequence[np.ndarray]]
    ) -> None:
        """At each of the first `marks`, a record for each of `chains`."""
        for place, chain in enumerate(chains):
            for mark, each in zip(marks, records, strict=False):
                # A chain that is taken up again may be past a mark that others have yet to reach.
                self.records[chain].setdefault(mark, each[place])

    def passed(self) -> list[float]:
        """The marks that every chain has reached. The segments so far lie between them."""
        return self.marks[: min(map(len, self.records))]

    def pending(self) -> list[float]:
        return self.marks[len(self.passed()) :]

    def set_marks(self, marks: Sequence[float]) -> None:
        """The records at all other marks are dropped."""
        self.marks = list(marks)
        self.records = [{m: own[m] for m in self.marks if m in own} for own in self.records]

    def rounds(self, lanes: int, steps: float, length: float) -> Iterator[None]:
        """Sets the marks for each round in turn, which the caller must then reach.

        After the last there are `lanes` segments, with at least `steps` steps in all.
        """
        count, least = lanes // len(self.records), SHORTEST_SEGMENT * length
        self.set_marks([mark for mark in self.marks if mark >= WARM_UP * length])
        if self.pending():
            yield
        sizes = [max(steps / lanes, least)]
        while sizes[-1] / _GROWTH >= max(least, _FIRST_SEGMENT):
            sizes.append(sizes[-1] / _GROWTH)
        for size in reversed(sizes):
            first, last = (self.marks[0], self.marks[-1]) if self.marks else (WARM_UP * length, 0)
            end = float(np.ceil(first + size * count))
            if end > last or (size == sizes[0] and len(self.marks) != count + 1):
                self.set_marks(_evenly(self.marks, first, max(end, last), count))
                yield

    def are_enough(self) -> bool:
        """Whether the segments so far will do for an interval, as they do midway in a round."""
        return len(self.passed()) > FEWEST_SEGMENTS // 2

    def at(self, marks: Sequence[float]) -> Record:
        """The records there, with the axes chain and mark in front, and none over lanes."""
        rows = np.array([[own[mark] for mark in marks] for own in self.records])
        parts = np.split(rows, np.cumsum([kind.size for kind in self._kinds[:-1]]), axis=-1)
        with np.errstate(invalid="ignore"):
            return self._tree.unflatten(
                part.reshape(rows.shape[:2] + kind.shape).astype(kind.dtype, copy=False)
                for part, kind in zip(parts, self._kinds, strict=True)
            )

    def states(self) -> list[np.ndarray]:
        """At the end of each segment, latest first."""
        return list(map(as_lanes, self.at(self.passed()[:0:-1]).state))

    def tally(self, length: float) -> Tally:
        """Of each segment, chain after chain. Its cycles are batches of `length` steps."""
        sums = self.at(self.passed()).tally
        steps = sums.channels[STEPS] - sums.channels[STEPS][:, :1]
        return _between(sums._replace(cycles=steps // length))

    def audit(self, plan: Plan) -> Audit:
        """The early parts are the first quarter and the first half of each chain."""
        record = self.at(marks := self.passed())
        sums, count = averaged(plan, _between(record.tally)), len(marks) - 1
        place = np.tile(np.arange(count), len(self.records))

        def early(share: float) -> Averages:
            kept = place < share * count
            return jax.tree.map(lambda x: x * kept.reshape(-1, *[1] * (x.ndim - 1)), sums)

        return Audit([early(1 / 4), early(1 / 2)], [], _between(record.missed))


def as_lanes(leaf: Array) -> np.ndarray:
    """An array by chain and mark, with one axis for both: all the chains at each mark in turn."""
    return np.swapaxes(leaf, 0, 1).reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])


def _between(sums: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.concatenate(np.diff(leaf, axis=1)), sums)


def _evenly(passed: Sequence[float], first: float, last: float, count: int) -> list[float]:
    """The ends of `count` segments. Where the chains have been, each is one of those `passed`."""
    wanted = np.round(np.linspace(first, last, count + 1))
    behind = wanted[wanted <= max(passed, default=-1)][: len(passed)]
    if not len(behind):
        return wanted.tolist()
    order = np.arange(len(behind))
    nearest = np.abs(np.subtract.outer(behind, passed)).argmin(axis=1)
    # No two may fall on one mark.
    places = order + np.minimum(np.maximum.accumulate(nearest - order), len(passed) - len(behind))
    kept, ahead = [passed[place] for place in places], count + 1 - len(behind)
    if ahead and wanted[len(behind)] <= passed[-1]:  # Too few marks were kept: go on beyond them.
        return kept + (passed[-1] + (wanted[1] - wanted[0]) * np.arange(1, ahead + 1)).tolist()
    return kept + wanted[len(behind) :].tolist()
