"""A simulation of many lanes: on the host, where it can be taken further, or inside a trace."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import (
    WIDTH,
    Group,
    Quota,
    Totals,
    block_steps,
    first_slice,
    next_slice,
    width,
)
from jaxregen._backends.interface import compiled, run_whole, shares
from jaxregen._backends.stream import lane_seeds
from jaxregen._base.time_limit import time_limit
from jaxregen._base.types import Array, Tree
from jaxregen._derive.audit import Audit
from jaxregen._derive.epochs import Epochs
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values, length_of
from jaxregen._ir.program import STEPS
from jaxregen._run.chains import (
    CHAINS,
    MOST_SEGMENTS,
    SHORTEST_SEGMENT,
    WARM_UP,
    Record,
    Segments,
    chains_for,
)
from jaxregen._run.dispatcher import SLICE_SECONDS, Dispatcher, joined, part
from jaxregen._run.failures import explain_failure

#: The default limit on a cycle, in steps. An M/M/1 queue at load 0.99 stays far below it.
PATIENCE = 2**21
# The most marks that a pilot of long chains keeps.
_KEPT = 2 * MOST_SEGMENTS
_Found = TypeVar("_Found")


class Effort(NamedTuple):
    """How much to simulate, in all: until `steps` steps or `cycles` cycles are counted."""

    #: The independent parts of the run: lanes, or the segments of long chains.
    lanes: int
    steps: float = np.inf
    cycles: float = np.inf
    patience: float = PATIENCE

    @property
    def groups(self) -> int:
        return -(-self.lanes // WIDTH)

    @property
    def size(self) -> float:
        return min(self.steps, self.cycles)

    @property
    def unit(self) -> str:
        return "cycles" if np.isfinite(self.cycles) else "steps"

    def quotas(self, plan: Plan) -> Quota:
        """The share of each group, stacked. Long chains go by their marks, and have none."""
        if plan.cycles.chained:
            endless = np.full(chains_for(self.lanes), np.inf)
            return Quota(endless, endless[:, None], endless)
        index = np.arange(self.groups * WIDTH).reshape(-1, WIDTH)
        share = np.full(index.shape, np.inf)
        if np.isfinite(self.cycles):
            share = self.cycles // self.lanes + (index < self.cycles % self.lanes)
        cycles = np.where(index < self.lanes, share, 0.0).astype(float)
        sure_to_end = plan.program.layout.estimator == "batch-means"
        patience = np.full(self.groups, np.inf if sure_to_end else float(self.patience))
        return Quota(np.full(self.groups, self.steps / self.lanes), cycles, patience)


def _seeds(key: jax.Array, effort: Effort) -> list[Array]:
    """A group at a time, so that one compiled function serves every number of lanes."""
    lanes = np.arange(effort.groups * WIDTH, dtype=np.uint32).reshape(-1, WIDTH)
    return [lane_seeds(key, group) for group in lanes]


def stacked_seeds(plan: Plan, key: jax.Array, count: int) -> np.ndarray:
    """Of the first `count` groups of a plan."""
    lanes = count * width(plan)
    return np.concatenate(_seeds(key, Effort(lanes)))[:lanes].reshape(count, -1)


def _repeated(values: Values, count: int) -> Values:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), values)


class Run:
    """A simulation on the host, in float64."""

    def __init__(
        self, plan: Plan, values: Values, key: jax.Array, coupled_share: float = 1.0
    ) -> None:
        self.plan, self.values, self.key = plan, values, key
        #: The share of its steps that an extra run with coupled paths takes.
        self.coupled_share = coupled_share
        self._found: dict[Hashable, object] = {}
        #: The groups, stacked; None before the first `advance`.
        self.groups: Any = None
        #: Where long chains are cut; None for a run in lanes, and before the first `advance`.
        self.segments: Segments | None = None
        #: Each effort asked for so far. The last may be unfinished.
        self.efforts: list[Effort] = []
        #: Whether `max_seconds` has ended it before its last effort was as long as was asked.
        self.was_cut_short = False
        #: Called between slices, with a function that gives the groups as they then stand.
        self.keeper: Callable[[Callable[[], Group]], None] | None = None

    def advance(
        self,
        effort: Effort,
        report: Callable[[float], object] | None = None,
        share: float | None = 1.0,
    ) -> Tally:
        """The tallies, lanes first, after `effort` in all. `report` hears of progress.

        After its `share` of the time that `max_seconds` leaves, it ends as a shorter run would.
        With None it must be whole, as one that repeats another must.
        """
        dispatcher, limit = self._dispatcher(effort), time_limit()
        if effort not in self.efforts[-1:]:
            self.efforts.append(effort)
        began = time.monotonic()
        end = began + share * limit.left() if limit.is_set and share is not None else np.inf

        def is_due() -> bool:
            limit.raise_if_overdue(began)
            return time.monotonic() > end and (self.segments is None or self.segments.are_enough())

        if self.segments is not None:
            # The warm-up may end up to a block after its mark.
            steps = effort.steps + len(self.segments.records) * block_steps(self.plan)
            rounds = self.segments.rounds(effort.lanes, steps, length_of(self.values))
            self.was_cut_short = any(self._dispatch(dispatcher, report, is_due) for _ in rounds)
        elif self._dispatch(dispatcher, report, is_due):
            self.efforts[-1] = _caught_up(self.groups, effort)
            self.advance(self.efforts[-1], report, None)
            self.was_cut_short = self.efforts[-1] != effort
        return self.tally()

    def _dispatcher(self, effort: Effort) -> Dispatcher:
        quotas = effort.quotas(self.plan)
        count = len(quotas.steps)
        origin = stacked_seeds(self.plan, self.key, count) if self.groups is None else self.groups
        values = _repeated(self.values, count)
        dispatcher = Dispatcher(self.plan, values, quotas, origin)
        if self.plan.cycles.chained and self.segments is None:
            self.segments = Segments(dispatcher.groups())
        return dispatcher

    def _dispatch(
        self,
        dispatcher: Dispatcher,
        report: Callable[[float], object] | None,
        is_due: Callable[[], object],
    ) -> bool:
        """Up to the quotas, or the pending marks. It is true if it stopped because it `is_due`."""
        effort, stopped = self.efforts[-1] if self.efforts else Effort(WIDTH), False

        def watch(before: Group, after: Group) -> bool:
            nonlocal stopped
            if report is not None:
                report(work_done(after, effort) - work_done(before, effort))
            if after.status.any():
                return True
            if self.keeper is not None:
                self.keeper(dispatcher.groups)
            return (stopped := bool(is_due()))

        try:
            dispatcher.advance(watch, self.segments)
        finally:
            self.groups = dispatcher.groups()
        self._raise_failure(self.groups, effort)
        return stopped

    def tally(self) -> Tally:
        """The tallies, lanes first; or the error that the run has ended in."""
        self._raise_failure(self.groups, self.efforts[-1])
        if self.segments is not None:
            return self.segments.tally(length_of(self.values))
        return _by_lane(np, self.groups.tally, self.efforts[-1].lanes)

    def has_counted(self) -> bool:
        """Whether it has counted enough for an estimate, even if it has been cut short."""
        if self.groups is None or not self.efforts:
            return False
        if self.segments is not None:
            return len(self.segments.passed()) >= 2
        return bool(self.groups.tally.cycles.sum() >= 2)

    def once(self, question: Hashable, find: Callable[[], _Found]) -> _Found:
        """What `find` gave when the question was first asked of this run, as in its pilot."""
        if question not in self._found:
            self._found[question] = find()
        return cast(_Found, self._found[question])

    def repeat(
        self,
        plan: Plan,
        values: Values,
        report: Callable[[float], object] | None,
        share: float = 1.0,
    ) -> Tally:
        """Another model on the same random numbers, with the same stops on the way; or with each
        stop at a `share` of its steps."""
        other = Run(plan, values, self.key)
        if self.segments is not None:
            other.efforts = self.efforts[-1:]
            return other._cut_like(self.segments, share, plan.program is self.plan.program, report)
        efforts = (effort._replace(steps=share * effort.steps) for effort in self.efforts)
        return [other.advance(effort, report, None) for effort in efforts][-1]

    def _cut_like(
        self, main: Segments, share: float, same: bool, report: Callable[[float], object] | None
    ) -> Tally:
        """New long chains, with the segments of `main` at a `share` of their length.

        Unless they have the `same` step as those, a step may be a tick in which nothing happens. So
        their warm-up and their shortest segment go by the batches that they have ended.
        """
        marks, batch, began = np.array(main.passed()), length_of(self.values), time.monotonic()
        dispatcher, first = self._dispatcher(self.efforts[-1]), float(marks[0])

        def reach(marks: Iterable[float]) -> float:
            assert self.segments is not None
            self.segments.set_marks(list(marks))
            self._dispatch(dispatcher, report, lambda: time_limit().raise_if_overdue(began))
            return float(self.groups.tally.cycles.min())

        least = min(SHORTEST_SEGMENT * batch, np.diff(marks).mean())
        if not same:
            while (batches := reach([first])) < WARM_UP:
                first *= 1.5
            least = max(least, SHORTEST_SEGMENT * first / (batches + 0.5))
        reach(first + max(share, least / np.diff(marks).mean()) * (marks - marks[0]))
        return self.tally()

    def first_blocks(self, blocks: int, effort: Effort) -> Group:
        """One group after at most so many blocks, whether or not its cycles have ended."""
        return part(next(self._stack([blocks], effort)), 0)

    def first_tally(self, blocks: int) -> Tally:
        """The sums of `WIDTH` lanes over their first blocks, lanes first."""
        effort = Effort(WIDTH, patience=np.inf)
        if not self.plan.cycles.chained:
            return _by_lane(np, next(self._stack([blocks], effort)).tally, WIDTH)
        # Each is a chain of its own. A few at a time take little memory.
        size = CHAINS * shares(self.plan)
        stacks = (np.arange(first, first + size) for first in range(0, WIDTH, size))
        tallies = [next(self._stack([blocks], effort, each)).tally for each in stacks]
        return _by_lane(np, joined(tallies), WIDTH)

    def snapshots(self, strides: Iterable[int]) -> Iterator[tuple[list[np.ndarray], Tally]]:
        """The states and the tallies of one group, lanes first, after each of `strides` blocks."""
        for groups in self._stack(strides, Effort(WIDTH)):
            state, tally = _by_lane(np, (groups.lane_state.state, groups.tally), WIDTH)
            yield list(map(np.asarray, state)), tally

    def recorder(self) -> Callable[[Sequence[int]], Record]:
        """For a pilot: a function that runs long chains past some marks, and gives their records.

        The marks are numbers of blocks. A few evenly spread records are kept, so that `advance` can
        count the pilot's steps.
        """
        effort, block = Effort(CHAINS * MOST_SEGMENTS), block_steps(self.plan)
        dispatcher, segments = self._dispatcher(effort), self.segments
        assert segments is not None

        def record(blocks: Sequence[int]) -> Record:
            segments.set_marks(segments.marks + (marks := [float(block * x) for x in blocks]))
            self._dispatch(dispatcher, None, lambda: False)
            found, spacing = segments.at(marks), block << ((blocks[-1] - 1) // _KEPT).bit_length()
            segments.set_marks([m for m in segments.marks if m % spacing == 0 or m == marks[-1]])
            return found

        return record

    def _stack(
        self, strides: Iterable[int], effort: Effort, indices: np.ndarray | None = None
    ) -> Iterator[Group]:
        """The groups of those `indices` after each stride. By default all are the first."""
        indices = np.zeros(shares(self.plan), int) if indices is None else indices
        start, advance = compiled(self.plan, count := len(indices), tuple(jax.devices()))
        every, values = np.zeros(count, int), _repeated(self.values, count)
        quotas = part(effort.quotas(self.plan), every)
        seeds = stacked_seeds(self.plan, self.key, indices.max() + 1)[indices]
        groups = start(values, seeds, quotas)
        most = first_slice(self.plan)
        for blocks in strides:
            while blocks:
                began, taken = time.perf_counter(), min(blocks, most)
                groups, more = jax.tree.map(
                    np.asarray, advance(values, groups, quotas, every + taken)
                )
                self._raise_failure(groups, effort)
                blocks = (blocks - taken) * more.any()
                # Processes must make the same calls, and their clocks differ.
                if jax.process_count() == 1:
                    most = next_slice(taken, time.perf_counter() - began, SLICE_SECONDS)
            yield groups

    def last_states(self, count: int) -> list[np.ndarray]:
        """The states in which the first lanes were left, in turn if there are fewer, as columns."""
        state, segments = self.groups.lane_state.state, self.segments
        leaves = _by_lane(np, state, count) if segments is None else segments.states()
        return [np.moveaxis(leaf[np.arange(count) % len(leaf)], 0, -1) for leaf in leaves]

    def audit(self) -> Audit | None:
        """Of a run of batch means, with the lanes first."""
        if self.segments is not None:
            return self.segments.audit(self.plan)
        return _by_lane(np, self.groups.audit, self.efforts[-1].lanes)

    def cycles_within(self, steps: int, most: int) -> float:
        """The mean number of cycles, up to `most`, that a lane ends in its first `steps`.

        It stops after a quarter of them if no lane has ended one since the first sixteenth.
        """
        blocks, effort = steps // block_steps(self.plan), Effort(WIDTH, cycles=most * WIDTH)
        strides, counts = np.diff([0, blocks // 16, blocks // 4, blocks]).tolist(), []
        for groups in self._stack(strides, effort):
            counts.append(float(groups.tally.cycles[0].mean()))
            if len(counts) == 2 and blocks >= 16 and counts[0] == counts[1]:
                break
        return counts[-1]

    def epochs(self) -> Epochs:
        """Over all lanes. Where no regeneration was sampled, the least is above the most."""
        least, most = self.groups.epochs
        return Epochs(
            jax.tree.map(lambda leaf: leaf.min(axis=(0, -1)), least),
            jax.tree.map(lambda leaf: leaf.max(axis=(0, -1)), most),
        )

    def longest_cycle(self) -> float:
        """In steps, to within a block."""
        return float(self.groups.longest.max())

    def _raise_failure(self, groups: Group, effort: Effort) -> None:
        if groups.status.any():
            worst = part(groups, np.argmax(groups.status))
            raise explain_failure(self.plan, self.values, worst, effort.patience)


def run_traced(
    plan: Plan, values: Values, key: jax.Array, effort: Effort
) -> tuple[Totals, jax.Array]:
    """The sums, lanes first, and a status, under any transformation of JAX."""
    seeds = jnp.stack(_seeds(key, effort))
    totals, status = run_whole(plan, values, seeds, effort.quotas(plan))
    return _by_lane(jnp, totals, effort.lanes), status


def _caught_up(groups: Group, effort: Effort) -> Effort:
    """The least effort whose quota no lane has met, so that a new run of it would be the same."""
    if effort.unit == "steps":
        steps = float(groups.tally.channels[STEPS].max()) + 1
        return effort._replace(steps=min(effort.steps, effort.lanes * steps))
    # A lane has decided on its open cycle, and perhaps on the next.
    cycles = float(groups.tally.cycles.max()) + 1 + (groups.lane_state.counts_next is not None)
    return effort._replace(cycles=min(effort.cycles, effort.lanes * cycles))


def _by_lane(xp: ModuleType, sums: Tree, lanes: int) -> Tree:
    def join(leaf: Array) -> Array:
        count = len(leaf) * leaf.shape[-1]
        return xp.moveaxis(leaf, -1, 1).reshape(count, *leaf.shape[1:-1])[:lanes]

    return jax.tree.map(join, sums)


def work_done(groups: Group, effort: Effort) -> float:
    """The steps or the cycles that the groups have counted, whichever `effort` is given in."""
    tally = groups.tally
    return float(np.sum(tally.cycles if effort.unit == "cycles" else tally.channels[STEPS]))
