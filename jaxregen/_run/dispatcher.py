"""Advances many groups of lanes, on threads or on devices, in slices of time.

Between slices the caller sees a state from which the groups can go on. A group's numbers depend on
its seeds and its quota alone, and not on the slices or on where it runs.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxregen._backends.group import Group, Quota, cores, first_slice, next_slice
from jaxregen._backends.interface import backend_of, compiled, shares
from jaxregen._backends.processes import gathered
from jaxregen._base.types import Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values

SLICE_SECONDS = 0.1
# A slice of several processes ends in an exchange of all their groups.
_CLUSTER_SECONDS = 1.0
# The most groups that an accelerator takes in one call.
_MOST_AT_ONCE = 4096


def part(stack: Tree, index: int | slice | np.integer | np.ndarray) -> Tree:
    """Some groups of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def joined(stacks: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *stacks)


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
        self._size, self._first = batch * parts, first_slice(plan)
        start, self._advance = compiled(plan, self._size, devices)
        # The last call is filled up with copies of the last group.
        places = np.arange(-(-self._count // self._size) * self._size).reshape(-1, self._size)
        places = np.minimum(places, self._count - 1)
        self._inputs = [part((values, quotas), index) for index in places]
        if isinstance(origin, Group):
            self._stacks = [part(origin, index) for index in places]
        else:
            pairs = zip(self._inputs, origin[places], strict=True)
            self._stacks = [_fetched(start(own, seeds, quota)) for (own, quota), seeds in pairs]

    def groups(self) -> Group:
        return part(joined(self._stacks), slice(self._count))

    def advance(self, watch: Callable[[Group, Group], bool]) -> None:
        """Run until every quota is met, or `watch(before, after)` of a slice says to stop."""
        # Processes must make the same calls in the same order, which one thread does. The main
        # thread only waits, and so sees Ctrl-C however long a block takes.
        pool, interrupted = ThreadPoolExecutor(min(self._threads, len(self._stacks))), False
        try:
            pending = {
                pool.submit(self._slice, i, self._first): i for i in range(len(self._stacks))
            }
            while pending:
                wait(pending, return_when=FIRST_COMPLETED)
                done = next(future for future in pending if future.done())
                index = pending.pop(done)
                before, (self._stacks[index], blocks) = self._stacks[index], done.result()
                if blocks:
                    pending[pool.submit(self._slice, index, blocks)] = index
                if watch(before, self._stacks[index]):
                    return
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:
            pool.shutdown(wait=not interrupted, cancel_futures=True)

    def _slice(self, index: int, blocks: int) -> tuple[Group, int]:
        """The groups after `blocks` more blocks, and how many to run next; 0 if they are done."""
        values, quotas = self._inputs[index]
        began = time.perf_counter()
        with jax.enable_x64(True):
            each = np.full(self._size, blocks, np.int64)
            after, more = _fetched(self._advance(values, self._stacks[index], quotas, each))
        seconds, wanted = time.perf_counter() - began, SLICE_SECONDS
        if jax.process_count() > 1:  # Clocks differ, and all must stop after the same call.
            seconds, wanted = gathered(np.array([seconds])).max(), _CLUSTER_SECONDS
        return after, next_slice(blocks, seconds, wanted) if more.any() else 0


def _fetched(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)
