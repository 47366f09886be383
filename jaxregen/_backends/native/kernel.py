"""The functions that start and advance a group, as machine code."""

import contextlib
import functools
import math
import mmap
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends import group, stream
from jaxregen._backends.approximation import approximable
from jaxregen._backends.group import Group, Quota, Resumable
from jaxregen._backends.native import emitting, lanes, noise, scalars, trees
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.code import SMALL, Code, Unsupported
from jaxregen._backends.native.machine import Module
from jaxregen._backends.native.memory import ALIGNMENT
from jaxregen._backends.native.steps import steps_of
from jaxregen._base.component import is_traced
from jaxregen._base.errors import ArgumentError
from jaxregen._derive.plan import Plan
from jaxregen._ir import validity
from jaxregen._ir.graph import Aval, Graph, Op, abstract, graph_of
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program

# Lanes in a SIMD vector. With 8, AVX2 runs out of registers.
_VECTOR = 4
# A run holds two to four groups, and a copy of those that it is advancing.
_MOST_GIB = 2
# An array this large gets pages of its own. Each slice of a run copies a group, and on the heap the
# freed copies would stay with their threads: 700 MiB of them for a line of 1,000 stations.
_MAPPED_BYTES = 2**21


def by_lane(function: Callable[[Any], Any], whole: Group) -> Group:
    """`function` on each array that has an entry for each lane."""
    own = trees.mapped(function, whole._replace(block=None, status=None))
    return own._replace(block=whole.block, status=whole.status)


class Kernel:
    """For one plan. `start` and `advance` take NumPy arrays that lead with an axis over groups."""

    def __init__(self, plan: Plan) -> None:
        if any(direction.mode == "reverse" for direction in plan.directions):
            raise Unsupported("reverse mode, which a run with this many parameters takes")
        program, self._plan, self._lanes = plan.program, plan, group.width(plan)
        self._last_checked: tuple[bytes | None, int] = None, 0
        graphs = (program.start, program.step)
        first, each = (
            [jax.ShapeDtypeStruct(shape, np.float64) for shape in graph.uniform_shapes()]
            for graph in graphs
        )
        if is_traced([graph.constants for graph in graphs]):
            raise Unsupported("a traced array that is not a field of the model")
        number, each_lane = np.zeros(()), np.zeros(self._lanes)
        self._first = Graph(self._first_lane, program.values, first, Quota(*[number] * 3))
        one = jax.tree.map(lambda node: abstract(self._first.avals[node]), self._first.outputs)
        self._steps = steps_of(plan, (one.lane_state, one.tally), each)
        self._step = self._steps.graph
        #: The types of a group's arrays.
        self.types = by_lane(lambda x: jax.ShapeDtypeStruct((*x.shape, self._lanes), x.dtype), one)
        _check_memory(self.types)
        self._quota = Quota(number, each_lane, number)
        code, sizes = Code(self._vector_width()), {}
        self._by_columns, approximate = code.width == 1, approximable(self._step)
        for name, write in (("start", self._write_start), ("advance", self._write_advance)):
            with code.function(name):
                write(b := Builder(code, approximate))
                sizes[name] = b.scratch.size
        module = Module(code, vectorise=code.width == 1)
        self._start, self._advance = (module.function(*entry) for entry in sizes.items())

    def start(self, values: Values, seeds: np.ndarray, quotas: Quota, check: bool = True) -> Group:
        """Without `check` it makes no call to JAX, and the caller must check the values."""
        groups = self._no_groups(len(seeds))
        groups.seeds[...] = seeds
        inputs = _copied((values, quotas), (self._plan.program.values, self._quota), len(seeds))
        self._bind(self._start, (inputs, groups))()
        for index in range(len(seeds)) if check and not self._checks_itself else ():
            own = jax.tree.map(lambda leaf, index=index: leaf[index], values)
            groups.status[index] = self._status(own)
        return groups

    def advance(
        self, values: Values, groups: Group, quotas: Quota, blocks: np.ndarray
    ) -> tuple[Group, np.ndarray]:
        return self.resumable(values, groups, quotas)(quotas.steps, blocks)

    def resumable(self, values: Values, groups: Group, quotas: Quota) -> Resumable:
        """It works on one copy of the groups, so each call costs only microseconds."""
        count = len(groups.block)
        own, most, more = self._no_groups(count), np.zeros(count, np.int64), np.zeros(count, bool)
        jax.tree.map(functools.partial(np.copyto, casting="unsafe"), own, groups)
        values, quotas = _copied((values, quotas), (self._plan.program.values, self._quota), count)
        call = self._bind(self._advance, (values, quotas, most, own, more))

        def advance(steps: ArrayLike, blocks: ArrayLike) -> tuple[Group, np.ndarray]:
            np.asarray(quotas.steps)[...], most[...] = steps, blocks
            call()
            return own, more

        return advance

    def _vector_width(self) -> int:
        """Lanes in a vector take every branch, and would pay for a whole array at each."""
        in_turn = self._plan.program.indexed or self._lanes == 1
        return 1 if in_turn or _hands_on_large_array(self._step) else _VECTOR

    def _bind(self, function: Callable[..., None], stacks: object) -> Callable[[], None]:
        """What calls machine code on each group of `stacks`, and keeps their arrays alive."""
        arrays = jax.tree.leaves(stacks)
        starts = np.array([array.ctypes.data for array in arrays])
        sizes = np.array([array.nbytes // len(array) for array in arrays])
        tables = [starts + index * sizes for index in range(len(arrays[0]))]

        def call() -> None:
            for index in range(len(arrays[0])):
                function(tables[index])

        return call

    def _no_groups(self, count: int) -> Group:
        def zeros(kind: Aval) -> np.ndarray:
            flat = _aligned_zeros(count * math.prod(kind.shape), kind.dtype)
            if not self._by_columns:
                return flat.reshape(count, *kind.shape)
            return np.moveaxis(flat.reshape((*kind.shape, count), order="F"), -1, 0)

        return jax.tree.map(zeros, self.types)

    def _status(self, values: Values) -> int:
        """The requirements and the load, in NumPy. The groups of a run all have the same."""
        numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(values))
        if (checked := self._last_checked)[0] != numbers:
            checked = self._last_checked = numbers, validity.status_of(self._plan.program, values)
        return checked[1]

    def _first_lane(self, values: Values, uniforms: list[jax.Array], quota: Quota) -> Group:
        carry = group.first_carry(self._plan, values, uniforms, group.is_wanted(quota))
        return group.first_group(
            self._plan, np.zeros((), np.uint64), *carry, np.zeros((), np.int32)
        )

    def _arguments(self, b: Builder, *types: object) -> Any:
        leaves, tree = jax.tree.flatten(types)
        own = [isinstance(kind, Group) for kind in types for _ in jax.tree.leaves(kind)]
        return tree.unflatten(lanes.arguments(b, leaves, own))

    def _write_start(self, b: Builder) -> None:
        self._start_group(
            b, *self._arguments(b, self._plan.program.values, self._quota, self.types)
        )

    def _start_group(self, b: Builder, *arguments: Any) -> None:
        program, (values, quota, whole) = self._plan.program, arguments
        shapes = program.start.uniform_shapes()
        with lanes.each_vector(b, self._lanes) as first:
            own = by_lane(lambda x: lanes.vector(b, x, first), whole)
            share = quota._replace(cycles=lanes.vector(b, quota.cycles, first))
            uniforms = trees.apply(b, lambda seed: stream.of_step(~seed, 0, shapes), own.seeds)
            made = emitting.call(b, self._first, trees.leaves((values, uniforms, share)))
            lanes.store(b, trees.leaves(own)[1:], made[1:])
        # A network's loads take a linear solver, and its laws are many: the host checks those.
        status = None if program.indexed else _checks(program)
        self._checks_itself = status is not None
        if status is not None:
            lanes.store(b, [whole.status], emitting.call(b, status, trees.leaves(values)))

    def _write_advance(self, b: Builder) -> None:
        count, flag = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), bool)
        types = (self._plan.program.values, self._quota, count, self.types, flag)
        values, quota, blocks, whole, more = self._arguments(b, *types)
        values = trees.mapped(b.loaded, values)
        last = scalars.arithmetic(b.code, "add", whole.block.at(), blocks.at())
        faults, standing = (
            b.empty((self._lanes,), np.dtype(np.int32), False),
            self._loop_invariants(b, values),
        )
        goes_on, steps = functools.partial(group.goes_on, self._plan), group.block_steps(self._plan)
        with b.scratch.nested(), b.code.forever() as only_while:
            b.assign(more, trees.apply(b, goes_on, whole, quota))
            only_while(more.at())
            only_while(scalars.compare(b.code, "lt", whole.block.at(), last))
            with lanes.each_vector(b, self._lanes) as first:
                own = by_lane(lambda x: lanes.vector(b, x, first), whole)
                share = quota._replace(cycles=lanes.vector(b, quota.cycles, first))
                seeds, block = trees.leaves((own.seeds, own.block))
                drawn = noise.of_block(b, self._step, standing, seeds, block, steps)
                after, fault = self._block(b, values, standing, own, share, drawn)
                lanes.store(
                    b,
                    [*trees.leaves(own), lanes.vector(b, faults, first)],
                    [*trees.leaves(after), fault],
                )
            after = trees.apply(b, group.closed, whole, quota, faults)
            lanes.store(b, [whole.block, whole.status], [after.block, after.status])

    def _loop_invariants(
        self, b: Builder, values: Values, given: Mapping[int, Array] = MappingProxyType({})
    ) -> dict[int, Array]:
        """What a step needs that depends on the parameters alone, computed once unless `given`."""
        graph = self._step
        nodes = frontier(graph, graph.varying)
        known = dict(zip(jax.tree.leaves(graph.inputs[0]), trees.leaves(values), strict=True))
        known |= given
        found = dict(zip(nodes, emitting.evaluate(b, graph, known, nodes), strict=True))
        b.flush()
        # A step would copy a rearranged table each time that it looked an entry up.
        for node in (n for n in nodes if found[n].size > b.small and graph.origin(n) == n):
            found[node] = found[node] if node in graph.constants else b.in_memory(found[node])
        return found

    def _block(
        self,
        b: Builder,
        values: Values,
        standing: dict[int, Array],
        own: Group,
        quota: Quota,
        drawn: dict[int, Array],
    ) -> tuple[Group, Array]:
        graph = self._step
        left = trees.apply(b, group.cycles_left, own, quota)
        known = standing | {graph.inputs[1]: left}
        lane_state, added = self._steps.run(b, known, drawn, (own.lane_state, own.tally))

        def finish(
            values: Values, quota: Quota, *lanes: Any
        ) -> tuple[Group, jax.Array | np.ndarray]:
            after = group.after_block(self._plan, values, quota, *lanes)
            return after, group.faults(self._plan, after, quota)

        return trees.apply(b, finish, values, quota, own, lane_state, added)


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """A SIMD vector that straddles two cache lines is slow to store, and to load again."""
    if size * dtype.itemsize >= _MAPPED_BYTES:
        pages = mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY)
        with contextlib.suppress(AttributeError, OSError):  # Huge pages are quicker to fill.
            pages.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(pages, dtype)
    room = np.zeros(size * dtype.itemsize + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][: size * dtype.itemsize].view(dtype)


def _check_memory(types: Group) -> None:
    """The segments of long chains have as many sums as lanes would, but few states."""
    kinds = [types, *[types.tally] * (group.WIDTH // types.idle.size - 1)]
    size = sum(kind.size * kind.dtype.itemsize for kind in jax.tree.leaves(kinds)) / 2**30
    if size > _MOST_GIB:
        raise ArgumentError(
            f"The state and the sums of a group of lanes would take {size:.1f} GiB, and may take "
            f"{_MOST_GIB}. They grow as the parameters times the entries of the state and of the "
            "measures: name fewer with wrt= and measures=."
        )


def frontier(graph: Graph, moving: set[int]) -> list[int]:
    """The nodes outside `moving` that it, or the outputs, read."""
    ops = (op for op in graph.needed(graph.outputs) if not moving.isdisjoint(op.outputs))
    return sorted(
        {node for op in ops for node in op.inputs}.union(jax.tree.leaves(graph.outputs)) - moving
    )


def _copied(tree: object, types: object, count: int) -> Any:
    """Machine code trusts each array to be whole and of its type."""

    def copy(array: ArrayLike, kind: Aval) -> np.ndarray:
        return np.array(array, kind.dtype, order="C").reshape(count, *kind.shape)

    return jax.tree.map(copy, tree, types)


def _checks(program: Program) -> Graph | None:
    """The graph of the status before a run, if it can be compiled."""
    status = functools.partial(group.first_status, program)
    code, graph = Code(1), Graph(status, program.values)
    try:
        with code.function("trial"):
            b = Builder(code)
            types = [graph.avals[node] for node in jax.tree.leaves(graph.inputs)]
            emitting.call(b, graph, lanes.arguments(b, types))
    except Unsupported:
        return None
    return graph


def _is_fork(graph: Graph, op: Op) -> bool:
    return op.name in ("cond", "while") or graph.branch_of(op) is not None


def _hands_on_large_array(graph: Graph) -> bool:
    for op in graph.needed(graph.outputs):
        if _is_fork(graph, op) and any(graph.avals[node].size > SMALL for node in op.outputs):
            return True
        if op.name == "scan" and _hands_on_large_array(graph_of(op.params["jaxpr"])):
            return True
    return False
