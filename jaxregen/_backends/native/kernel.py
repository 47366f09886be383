"""The functions that start and advance a group, as machine code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxregen._backends import elementary, group, stream
from jaxregen._backends.group import WIDTH, Group, Quota
from jaxregen._backends.native import control, emitting, lanes, scalars
from jaxregen._backends.native.arrays import SMALL, Array, Builder, single
from jaxregen._backends.native.carrying import Carry
from jaxregen._backends.native.code import Code, Unsupported
from jaxregen._backends.native.machine import Module
from jaxregen._base.component import is_traced
from jaxregen._derive import lane
from jaxregen._derive.plan import Plan
from jaxregen._trace import validity
from jaxregen._trace.graph import Graph, assign
from jaxregen._trace.layout import Values

# Lanes in a vector. With 8, AVX2 runs out of registers.
_VECTOR = 4
_COSTLY = frozenset({"log", "exp", "pow", "log1p", "expm1", "sqrt", "erf_inv"})


def _is_array(node: Any) -> bool:
    return isinstance(node, Array)


def _leaves(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, _is_array)


def _map(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=_is_array)


def _apply(b: Builder, function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile a call of a JAX function on trees of arrays."""
    graph = Graph(function, *_map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments))
    results = emitting.call(b, graph, _leaves(arguments))
    return jax.tree.structure(graph.outputs).unflatten(results)


def _by_lane(function: Callable[[Any], Any], whole: Group) -> Group:
    """`function` on each array that has an entry for each lane."""
    own = _map(function, whole._replace(block=None, status=None))
    return own._replace(block=whole.block, status=whole.status)


class Kernel:
    """For one plan. `start` and `advance` take NumPy arrays that lead with an axis over groups."""

    def __init__(self, plan: Plan) -> None:
        if any(direction.mode == "reverse" for direction in plan.directions):
            raise Unsupported("reverse mode, which a run with this many parameters takes")
        program, self._plan = plan.program, plan
        first, each = (
            [jax.ShapeDtypeStruct(graph.avals[node].shape, np.float64) for node in graph.uniforms]
            for graph in (program.start, program.step)
        )
        graphs = (program.start, program.step)
        if is_traced([graph.constants for graph in graphs]):
            raise Unsupported("a traced array that is not a field of the model")
        number = jax.ShapeDtypeStruct((), np.float64)
        self._first = Graph(self._first_lane, program.values, first, Quota(*[number] * 3))
        one = jax.tree.map(lambda node: _type(self._first.avals[node]), self._first.outputs)
        step = functools.partial(lane.advance, plan)
        self._step = Graph(step, program.values, number, (one.lane_state, one.tally), each)
        #: The types of a group's arrays.
        self.types = _by_lane(lambda x: jax.ShapeDtypeStruct((*x.shape, WIDTH), x.dtype), one)
        self._quota = Quota(number, jax.ShapeDtypeStruct((WIDTH,), np.float64), number)
        code, sizes = Code(_width(self._step)), {}
        for name, write in (("start", self._write_start), ("advance", self._write_advance)):
            with code.function(name):
                write(b := Builder(code))
                sizes[name] = b.scratch.size
        module = Module(code, vectorise=code.width == 1)
        self._start, self._advance = (module.function(*entry) for entry in sizes.items())

    def start(self, values: Values, seeds: np.ndarray, quotas: Quota, check: bool = True) -> Group:
        """Without `check` it makes no call to JAX, and the caller must vet the values."""
        groups = jax.tree.map(lambda x: np.zeros((len(seeds), *x.shape), x.dtype), self.types)
        groups.seeds[...] = seeds
        self._call(self._start, (values, quotas), groups, (self._plan.program.values, self._quota))
        for index in range(len(seeds)) if check and not self._checks_itself else ():
            own = jax.tree.map(lambda leaf, index=index: leaf[index], values)
            groups.status[index] = validity.status_of(self._plan.program, own)
        return groups

    def advance(
        self, values: Values, groups: Group, quotas: Quota, blocks: np.ndarray
    ) -> tuple[Group, np.ndarray]:
        groups, more = _copied(groups, self.types, len(blocks)), np.zeros(len(blocks), bool)
        types = (self._plan.program.values, self._quota, jax.ShapeDtypeStruct((), np.int64))
        self._call(self._advance, (values, quotas, blocks), (groups, more), types)
        return groups, more

    def _call(self, function: Callable[..., None], inputs: Any, outputs: Any, types: Any) -> None:
        written = jax.tree.leaves(outputs)
        arrays = jax.tree.leaves(_copied(inputs, types, len(written[0]))) + written
        starts = np.array([array.ctypes.data for array in arrays])
        sizes = np.array([array.nbytes // len(array) for array in arrays])
        for index in range(len(written[0])):
            function(starts + index * sizes)

    def _first_lane(self, values: Values, uniforms: list[jax.Array], quota: Quota) -> Group:
        carry = group.first_carry(self._plan, values, uniforms, group.is_wanted(quota))
        return group.first_group(self._plan, np.uint64(0), *carry, np.int32(0))

    def _arguments(self, b: Builder, *types: Any) -> Any:
        leaves, tree = jax.tree.flatten(types)
        return tree.unflatten(lanes.arguments(b, leaves))

    def _write_start(self, b: Builder) -> None:
        program = self._plan.program
        values, quota, whole = self._arguments(b, program.values, self._quota, self.types)
        shapes = [program.start.avals[node].shape for node in program.start.uniforms]
        with lanes.each_vector(b, WIDTH) as first:
            own = _by_lane(lambda x: lanes.vector(b, x, first), whole)
            share = quota._replace(cycles=lanes.vector(b, quota.cycles, first))
            uniforms = _apply(b, lambda seed: stream.of_step(~seed, 0, shapes), own.seeds)
            made = emitting.call(b, self._first, _leaves((values, uniforms, share)))
            lanes.store(b, _leaves(own)[1:], made[1:])
        status = Graph(functools.partial(validity.status_before_running, program), program.values)
        # A network's loads take a linear solver, which is left to XLA.
        self._checks_itself = _compiles(status)
        if self._checks_itself:
            lanes.store(b, [whole.status], emitting.call(b, status, _leaves(values)))

    def _write_advance(self, b: Builder) -> None:
        count, flag = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), bool)
        types = (self._plan.program.values, self._quota, count, self.types, flag)
        values, quota, blocks, whole, more = self._arguments(b, *types)
        values = _map(b.loaded, values)
        last = scalars.arithmetic(b.code, "add", whole.block.at(), blocks.at())
        faults, standing = b.empty((WIDTH,), np.dtype(np.int32), False), self._standing(b, values)
        with b.scratch.nested(), b.code.forever() as only_while:
            b.assign(more, _apply(b, group.goes_on, whole, quota))
            only_while(more.at())
            only_while(scalars.compare(b.code, "lt", whole.block.at(), last))
            with lanes.each_vector(b, WIDTH) as first:
                own = _by_lane(lambda x: lanes.vector(b, x, first), whole)
                share = quota._replace(cycles=lanes.vector(b, quota.cycles, first))
                after, fault = self._block(b, values, standing, own, share)
                lanes.store(
                    b, [*_leaves(own), lanes.vector(b, faults, first)], [*_leaves(after), fault]
                )
            after = _apply(b, group.closed, whole, quota, faults)
            lanes.store(b, [whole.block, whole.status], [after.block, after.status])

    def _standing(self, b: Builder, values: Values) -> dict[int, Array]:
        """What a step needs that depends on the parameters alone, computed once."""
        graph = self._step
        nodes = _handed(graph, graph.downstream(graph.inputs[1:]))
        known = dict(zip(jax.tree.leaves(graph.inputs[0]), _leaves(values), strict=True))
        found = dict(zip(nodes, emitting.evaluate(b, graph, known, nodes), strict=True))
        b.flush()
        return found

    def _noise(self, b: Builder, standing: dict[int, Array], own: Group) -> dict[int, Array]:
        """For each step of a block, what depends on its uniforms and not on the lane's state.

        In a loop of its own, that work does not wait for the step before.
        """
        graph, steps = self._step, group.block_steps(self._plan)
        uniforms, moving = graph.inputs[3], graph.downstream(graph.inputs[1:3])
        costly = [op for op in graph.ops if op.name in _COSTLY and op.outputs[0] not in moving]
        early = {node for op in graph.needed([op.outputs for op in costly]) for node in op.outputs}
        noisy = graph.downstream(uniforms) & (early | set(uniforms))
        later = graph.needed(graph.outputs, noisy)
        used = {node for op in later for node in op.inputs} | set(jax.tree.leaves(graph.outputs))
        nodes, shapes = sorted(noisy & used), [graph.avals[node].shape for node in uniforms]
        avals = (graph.avals[node] for node in nodes)
        rows = [b.empty((steps, *x.shape), x.dtype, b.code.width > 1) for x in avals]
        logs = [op for op in costly if op.name == "log" and op.inputs[0] in uniforms]

        def draw(seed: Any, block: Any, turn: Any) -> Any:
            made = assign(uniforms, stream.of_step(seed, block * steps + turn, shapes))
            return made | {
                op.outputs[0]: elementary.positive_log(made[op.inputs[0]]) for op in logs
            }

        with b.scratch.nested(), b.code.loop(steps) as turn:
            known = standing | _apply(b, draw, own.seeds, own.block, single(turn))
            for row, x in zip(rows, emitting.evaluate(b, graph, known, nodes), strict=True):
                b.assign(row, x, (turn, *[0] * len(x.shape)))
            b.flush()
        return dict(zip(nodes, rows, strict=True))

    def _block(
        self, b: Builder, values: Values, standing: dict[int, Array], own: Group, quota: Quota
    ) -> tuple[Group, Array]:
        graph, noise = self._step, self._noise(b, standing, own)
        left = _apply(b, group.cycles_left, own, quota)
        zeros = _map(lambda x: b.constant(np.zeros(x.shape), x.dtype), own.tally)
        nodes, first = jax.tree.leaves(graph.inputs[2]), _leaves((own.lane_state, zeros))
        carry = Carry(b, first, list(first), [b.code.width > 1] * len(first))
        with carry.inside(), b.code.loop(group.block_steps(self._plan)) as turn:
            known = standing | {graph.inputs[1]: left} | dict(zip(nodes, carry.read(), strict=True))
            known |= {node: control.row(b, rows, turn) for node, rows in noise.items()}
            targets = jax.tree.leaves(graph.outputs)
            carry.write(emitting.evaluate(b, graph, known, targets, carry.homes))

        def finish(values: Values, quota: Quota, *lanes: Any) -> tuple[Group, jax.Array]:
            after = group.after_block(self._plan, values, quota, *lanes)
            return after, group.faults(after, quota)

        lane_state, added = jax.tree.structure(graph.outputs).unflatten(carry.result())
        return _apply(b, finish, values, quota, own, lane_state, added)


def _type(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _handed(graph: Graph, moving: set[int]) -> list[int]:
    """The nodes outside `moving` that it, or the outputs, read."""
    ops = (op for op in graph.needed(graph.outputs) if not moving.isdisjoint(op.outputs))
    return sorted(
        {node for op in ops for node in op.inputs}.union(jax.tree.leaves(graph.outputs)) - moving
    )


def _copied(tree: Any, types: Any, count: int) -> Any:
    """Machine code trusts each array to be whole and of its type."""

    def copy(array: Any, kind: Any) -> np.ndarray:
        return np.array(array, kind.dtype, order="C").reshape(count, *kind.shape)

    return jax.tree.map(copy, tree, types)


def _compiles(graph: Graph) -> bool:
    code = Code(1)
    try:
        with code.function("trial"):
            b = Builder(code)
            types = [graph.avals[node] for node in jax.tree.leaves(graph.inputs)]
            emitting.call(b, graph, lanes.arguments(b, types))
    except Unsupported:
        return False
    return True


def _width(graph: Graph) -> int:
    """Lanes in a vector take every branch, and would pay for a whole array at each."""
    forks = (op for op in graph.needed(graph.outputs) if op.name in ("cond", "while"))
    large = any(graph.avals[node].size > SMALL for op in forks for node in op.outputs)
    return 1 if large else _VECTOR
