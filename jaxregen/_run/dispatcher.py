"""Advances many groups of lanes, on threads or on devices, in slices of time.

Between slices the caller sees a state from which the groups can go on. A group's numbers depend on
its seeds and its quota alone, and not on the slices or on where it runs.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import Group, Quota, cores, first_slice, next_slice
from jaxregen._backends.interface import backend_of, compiled, resumable, shares
from jaxregen._backends.processes import gathered
from jaxregen._base.time_limit import time_limit
from jaxregen._base.types import Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values
from jaxregen._run.chains import Segments, packed

SLICE_SECONDS = 0.1
# A slice of several processes ends in an exchange of all their groups.
_CLUSTER_SECONDS = 1.0
# The most groups that an accelerator takes in one call.
_MOST_AT_ONCE = 4096
# With fewer steps between marks, threads would mostly wait for Python's lock.
_WORTH_THREADS = 2048


def part(stack: Tree, index: int | slice | np.integer | np.ndarray) -> Tree:
    """Some groups of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def joined(stacks: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *stacks)


class _Slice(NamedTuple):
    groups: Group
    #: The blocks that should fill the next slice, and whether there is to be one.
    blocks: int
    goes_on: bool
    #: For each mark that long chains have passed, the record of each.
    records: list[list[np.ndarray]]


class Dispatcher:
    """Groups of one plan. Each has its own values and quota, stacked on a leading axis.

    `origin` is the groups so far, or the seeds of new ones. A core takes `batch` groups in a call.
    """

    def __init__(
        self, plan: Plan, values: Values, quotas: Quota, origin: Group | np.ndarray, batch: int = 1
    ) -> None:
        self._count, devices = len(quotas.steps), tuple(jax.devices())
        parts, native = shares(plan), backend_of(plan) == "native"
        on_cores = native or devices[0].platform == "cpu"
        self._threads = cores() if parts == 1 and on_cores else 1
        if not on_cores:
            # Few sizes, so that few lengths of run have to compile.
            batch = min(1 << (-(-self._count // parts) - 1).bit_length(), _MOST_AT_ONCE)
        elif native and parts > 1:  # Each process hands its whole share to its own threads.
            batch = -(-self._count // parts)
        self._size = batch * parts
        # Under `max_seconds`, every group must catch up with the furthest when the time is up. So
        # slices are short, and shorter still for a group that is ahead.
        self._is_timed = time_limit().is_set
        share = min(2 * self._threads * self._size / self._count, 1) if self._is_timed else 1
        self._seconds = share * SLICE_SECONDS
        functions = compiled(plan, self._size, devices)
        start, self._resumable = functions.start, resumable(plan, functions)
        # The last call is filled up with copies of the last group.
        places = np.arange(-(-self._count // self._size) * self._size).reshape(-1, self._size)
        places = np.minimum(places, self._count - 1)
        self._places = places
        self._inputs = [part((values, quotas), index) for index in places]
        self._blocks = [math.ceil(share * first_slice(plan))] * len(places)
        if isinstance(origin, Group):
            self._stacks = [part(origin, index) for index in places]
        else:
            pairs = zip(self._inputs, origin[places], strict=True)
            self._stacks = [_fetched(start(own, seeds, quota)) for (own, quota), seeds in pairs]

    def groups(self) -> Group:
        return part(joined(self._stacks), slice(self._count))

    def advance(
        self, watch: Callable[[Group, Group], bool], segments: Segments | None = None
    ) -> None:
        """Run until every quota is met, or `watch(before, after)` of a slice says to stop.

        For long chains, the pending marks of their `segments` take the place of the quotas.
        """
        marks = [segments and segments.pending() for _ in self._stacks]
        brief = marks[0] and len(marks[0]) > 1 and marks[0][1] - marks[0][0] < _WORTH_THREADS
        threads = 1 if brief else min(self._threads, len(self._stacks))
        # Processes must make the same calls in the same order, which one thread does. The main
        # thread only waits, and so sees Ctrl-C however long a block takes.
        pool, interrupted = ThreadPoolExecutor(threads), False

        def submit(index: int) -> Future[_Slice]:
            blocks = self._blocks[index]
            if self._is_timed:
                done = [stack.block.min() for stack in self._stacks]
                blocks = max(blocks - int(done[index] - min(done)), blocks // 8, 1)
            return pool.submit(self._slice, index, blocks, marks[index])

        try:
            pending = {submit(index): index for index in range(len(self._stacks))}
            while pending:
                wait(pending, return_when=FIRST_COMPLETED)
                done = next(future for future in pending if future.done())
                index = pending.pop(done)
                before, taken = self._stacks[index], done.result()
                if segments is not None and (own := marks[index]) is not None:
                    segments.add(self._places[index], own, taken.records)
                    marks[index] = own[len(taken.records) :]
                self._stacks[index], self._blocks[index] = taken.groups, taken.blocks
                if taken.goes_on:
                    pending[submit(index)] = index
                if watch(before, self._stacks[index]):
                    return
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            pool.shutdown(wait=not interrupted, cancel_futures=True)

    def _slice(self, index: int, blocks: int, marks: Sequence[float] | None) -> _Slice:
        """Run a stack for at most `blocks` more blocks."""
        (values, quotas), before = self._inputs[index], self._stacks[index]
        began, records, last = time.perf_counter(), [], before.block + blocks
        with jax.enable_x64(True):
            advance, after, goes_on = self._resumable(values, before, quotas), before, False
            for steps in [quotas.steps] if marks is None else marks:
                after, more = advance(steps, last - after.block)
                if (goes_on := any(more)) or marks is None or any(after.status):
                    break
                records.append(packed(after))
        seconds, wanted = time.perf_counter() - began, self._seconds
        if jax.process_count() > 1:  # Clocks differ, and all must stop after the same call.
            seconds, wanted = gathered(np.array([seconds])).max(), _CLUSTER_SECONDS
        blocks = next_slice(blocks, seconds, wanted) if goes_on else blocks
        return _Slice(after, blocks, goes_on, records)


def _fetched(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)
