"""Machine code for a stack of groups that make the same draws, as the variants of a model do.

The random numbers of a block, and all that follows from them alone, are made once. Each group that
has the same seeds and stands at the same block then takes its steps on them. So a variant's
parameters stay scalars, and the SIMD vectors are full however few variants there are.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxregen._backends import group
from jaxregen._backends.group import WIDTH, Group, Quota
from jaxregen._backends.native import lanes, noise, scalars, trees
from jaxregen._backends.native.arrays import Array, Builder, core, single
from jaxregen._backends.native.code import BOOL, INDEX, Scalar, Variable, constant
from jaxregen._backends.native.kernel import Kernel, by_lane, frontier
from jaxregen._backends.native.processor import has_wide_vectors
from jaxregen._ir import validity
from jaxregen._ir.graph import abstract
from jaxregen._ir.layout import Values

_COUNT, _FLAG = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), bool)


class SharingKernel(Kernel):
    """It gives the sums that `Kernel` does. Its functions loop over the stack in machine code.

    A vector of lanes that have all finished stands still, while those of `Kernel` run on unseen.
    """

    def start(self, values: Values, seeds: np.ndarray, quotas: Quota, check: bool = True) -> Group:
        groups = super().start(values, seeds, quotas, check=False)
        if check and not self._checks_itself:
            groups.status[...] = validity.statuses_of(self._plan.program, values, len(seeds))
        return groups

    def _vector_width(self) -> int:
        """With the draws made apart, a step has registers to spare on AVX-512."""
        width = super()._vector_width()
        return 2 * width if width > 1 and has_wide_vectors() else width

    def _bind(self, function: Callable[..., None], stacks: object) -> Callable[[], None]:
        """It also hands over the height of the stacks, and room for what `advance` keeps."""
        arrays = jax.tree.leaves(stacks)
        count, kept = len(arrays[0]), self._kept if function is self._advance else ()
        arrays = [np.array(count, np.int64), *arrays]
        arrays += [np.empty((count, *kind.shape), kind.dtype) for kind in jax.tree.leaves(kept)]
        return lambda: function([array.ctypes.data for array in arrays])

    def _write_start(self, b: Builder) -> None:
        types = (self._plan.program.values, self._quota, self.types)
        count, *stacks = self._arguments(b, _COUNT, *types)
        with _each_group(b, constant(0, INDEX), count.at()) as index:
            self._start_group(b, *_at(b, stacks, index))

    def _write_advance(self, b: Builder) -> None:
        graph = self._step
        moved = graph.downstream(graph.inputs[0]) - set(jax.tree.leaves(graph.inputs[0]))
        nodes = (node for node in frontier(graph, graph.varying) if node in moved)
        #: For each group: the block at which it must pause, and its own loop invariants.
        self._kept = _COUNT, {node: abstract(graph.avals[node]) for node in nodes}
        types = (self._plan.program.values, self._quota, _COUNT, self.types, _FLAG, *self._kept)
        count, *stacks = self._arguments(b, _COUNT, *types)
        count, first = count.at(), constant(0, INDEX)
        with _each_group(b, first, count) as index:
            values, quota, blocks, whole, more, last, invariants = _at(b, stacks, index)
            b.assign(last, single(scalars.binary(b.code, "add", whole.block.at(), blocks.at())))
            found = self._loop_invariants(b, trees.mapped(b.loaded, values))
            for node, target in invariants.items():
                b.assign(target, found[node])
            b.assign(more, self._goes_on(b, whole, quota))
        # Each group in turn leads until it is done, and takes along those behind it in the stack.
        with _each_group(b, first, count) as leader, b.scratch.nested():
            _, _, _, whole, more, last, _ = _at(b, stacks, leader)
            with b.code.forever() as only_while:
                block, seed = whole.block.at(), whole.seeds.at((0,))
                only_while(_all(b, more.at(), scalars.compare(b.code, "lt", block, last.at())))
                draws = self._draws(b, stacks, leader, count)
                with _each_group(b, leader, count) as index:
                    self._follow(b, draws, block, seed, *_at(b, stacks, index))

    def _draws(self, b: Builder, stacks: object, leader: Scalar, count: Scalar) -> dict[int, Array]:
        """The noise of the leader's next block that no parameter moves, for each vector."""
        graph, steps, wide = self._step, group.block_steps(self._plan), b.code.width > 1
        shape, whole = (WIDTH // b.code.width, steps), _at(b, stacks, leader)[3]
        kept = {
            node: b.empty((*shape, *graph.avals[node].shape), graph.avals[node].dtype, wide)
            for node in noise.shared_nodes(graph)
        }
        with lanes.each_vector(b, WIDTH) as first:
            # Towards the end of a run, most vectors are finished in every group.
            unwanted = b.code.variable(BOOL, False)
            unwanted.set(constant(True, BOOL))
            with _each_group(b, leader, count, unwanted) as index:
                _, quota, _, other, *_ = _at(b, stacks, index)
                with b.code.when(self._vector(b, other, quota, first)[2]):
                    unwanted.set(constant(False, BOOL))
            wanted = scalars.compare(b.code, "eq", unwanted.get(), constant(False, BOOL))
            with b.scratch.nested(), b.code.when(wanted):
                made = noise.shared(
                    b, graph, lanes.vector(b, whole.seeds, first), whole.block, steps
                )
                for node, rows in made.items():
                    b.assign(_of_vector(kept[node], first), rows)
                b.flush()
        return kept

    def _vector(
        self, b: Builder, whole: Group, quota: Any, first: Scalar | int
    ) -> tuple[Group, Quota, Scalar]:
        """The lanes of a group from `first`, their quota, and whether any of them is unfinished."""
        vector = by_lane(lambda x: lanes.vector(b, x, first), whole)
        share = quota._replace(cycles=lanes.vector(b, quota.cycles, first))
        unfinished = trees.apply(
            b, functools.partial(group.is_unfinished, self._plan), vector, share
        )
        return vector, share, scalars.any_lane(b.code, unfinished.at())

    def _follow(
        self, b: Builder, draws: dict[int, Array], block: Scalar, seed: Scalar, *own: Any
    ) -> None:
        """Take one group through the block of `draws`, if that is its next."""
        values, quota, _, whole, more, last, invariants = own
        same = (
            scalars.compare(b.code, "eq", whole.block.at(), block),
            scalars.compare(b.code, "eq", whole.seeds.at((0,)), seed),
            scalars.compare(b.code, "lt", block, last.at()),
        )
        with b.scratch.nested(), b.code.when(_all(b, more.at(), *same)):
            values = trees.mapped(b.loaded, values)
            standing = self._loop_invariants(b, values, trees.mapped(b.loaded, invariants))
            faults = b.copy(b.constant(np.zeros(WIDTH), np.dtype(np.int32)))
            with lanes.each_vector(b, WIDTH) as first:
                vector, share, unfinished = self._vector(b, whole, quota, first)
                with b.scratch.nested(), b.code.when(unfinished):
                    shared = {node: _of_vector(rows, first) for node, rows in draws.items()}
                    steps = group.block_steps(self._plan)
                    drawn = noise.of_variant(b, self._step, standing, shared, steps)
                    after, fault = self._block(b, values, standing, vector, share, drawn)
                    targets = [*trees.leaves(vector), lanes.vector(b, faults, first)]
                    lanes.store(b, targets, [*trees.leaves(after), fault])
                    b.flush()
            after = trees.apply(b, group.closed, whole, quota, faults)
            lanes.store(b, [whole.block, whole.status], [after.block, after.status])
            b.assign(more, self._goes_on(b, whole, quota))
            b.flush()

    def _goes_on(self, b: Builder, whole: Group, quota: Quota) -> Array:
        return trees.apply(b, functools.partial(group.goes_on, self._plan), whole, quota)


@contextlib.contextmanager
def _each_group(
    b: Builder, first: Scalar, end: Scalar, goes_on: Variable | None = None
) -> Iterator[Scalar]:
    """A loop over the places in the stack from `first` up to `end`, while it `goes_on`."""
    b.flush()
    counter = b.code.variable(INDEX, False)
    counter.set(first)
    with b.scratch.nested(), b.code.forever() as only_while:
        index = counter.get()
        only_while(scalars.compare(b.code, "lt", index, end))
        if goes_on is not None:
            only_while(goes_on.get())
        yield index
        b.flush()
        counter.set(scalars.binary(b.code, "add", index, constant(1, INDEX)))


def _at(b: Builder, stacks: object, index: Scalar) -> Any:
    """Of arrays that are the first of their stacks, those at `index`."""

    def shifted(x: Array) -> Array:
        assert x.stored is not None
        pointer = x.stored.address(scalars.times(b.code, index, x.size))
        return x._replace(source=dataclasses.replace(x.stored, pointer=pointer))

    return trees.mapped(shifted, stacks)


def _of_vector(rows: Array, first: Scalar | int) -> Array:
    """Of room in scratch that is shared out among the vectors, the part for that from `first`."""
    stored, shape = rows.stored, rows.shape[1:]
    assert stored is not None
    pointer = stored.address(scalars.times(stored.code, first, math.prod(shape)))
    return rows._replace(
        shape=shape, source=dataclasses.replace(stored, pointer=pointer, shape=core(shape))
    )


def _all(b: Builder, first: Scalar, *others: Scalar) -> Scalar:
    for other in others:
        first = scalars.binary(b.code, "and", first, other)
    return first
