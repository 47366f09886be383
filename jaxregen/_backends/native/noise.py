"""A block's random numbers, and what follows from them alone, as machine code.

A processor overlaps the iterations of a loop only while each is a short chain of dependencies. So
the loop is split into passes over the block, with a new one at each costly operation in a chain.
"""

from collections.abc import Mapping
from typing import Any

import jax

from jaxregen._backends import elementary, stream
from jaxregen._backends.native import control, emitting, trees
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.carry import Carry
from jaxregen._backends.native.code import Scalar
from jaxregen._base.types import Node
from jaxregen._ir.dataflow import walk
from jaxregen._ir.graph import Aval, Graph, Op

# The pass of the steps themselves, which come after all the others.
_LAST = 2**30
# A step may have hundreds of draws, and `jit` traces each of these once for them all.
_next_uniforms = jax.jit(stream.next_uniforms, static_argnums=1)
_log_parts = jax.jit(elementary.log_parts)


def of_block(
    b: Builder, graph: Graph, standing: dict[int, Array], seeds: Array, block: Array, steps: int
) -> dict[int, Array]:
    """For each of a block's `steps`, what depends on its uniforms and not on the lane's state.

    `graph` takes the values, the cycles left, the carry and the uniforms; `standing` depends on the
    values alone. The numbers are those of `stream.uniforms(seeds, block, steps, ...)`.
    """
    return _drawn(b, graph, standing, _passes(graph), seeds, block, steps)


def shared(b: Builder, graph: Graph, seeds: Array, block: Array, steps: int) -> dict[int, Array]:
    """The part of `of_block` that no parameter moves, and so is the same in every variant."""
    return _drawn(b, graph, {}, _passes_of(graph, moved=False), seeds, block, steps)


def shared_nodes(graph: Graph) -> list[int]:
    """The nodes for which `shared` gives arrays."""
    passes = _passes_of(graph, moved=False)
    read = _last_reads(graph, passes, {})
    return [node for node in passes if read.get(node) == _LAST]


def of_variant(
    b: Builder, graph: Graph, standing: dict[int, Array], shared: dict[int, Array], steps: int
) -> dict[int, Array]:
    """All of `of_block`, from its `shared` part."""
    passes = _passes_of(graph, moved=True)
    read = _last_reads(graph, passes, {})
    rows = {n: _rows(b, steps, graph.avals[n]) for n in passes if read.get(n, 0) > passes[n]}
    _fill(b, graph, standing, dict.fromkeys(shared, 0) | passes, shared | rows, {}, steps)
    return {node: x for node, x in (shared | rows).items() if read[node] == _LAST}


def _drawn(
    b: Builder,
    graph: Graph,
    standing: dict[int, Array],
    passes: dict[int, int],
    seeds: Array,
    block: Array,
    steps: int,
) -> dict[int, Array]:
    """Of the nodes in `passes`, those that the rest of the step reads."""
    if not passes:
        return {}
    # The logarithm of each uniform that has one. It needs no test for 0 or NaN.
    logs = {
        op.outputs[0]: op.inputs[0]
        for op in graph.ops
        if op.name == "log" and passes.get(op.outputs[0]) and op.inputs[0] in graph.inputs[3]
    }
    read = _last_reads(graph, passes, logs)
    rows = {n: _rows(b, steps, graph.avals[n]) for n in passes if read.get(n, 0) > passes[n]}
    logs = {log: uniform for log, uniform in logs.items() if log in read}
    halves = _draw(b, graph, trees.apply(b, stream.first_state, seeds, block), steps, rows, logs)
    _fill(b, graph, standing, passes, rows, halves, steps)
    return {node: x for node, x in rows.items() if read[node] == _LAST}


def _last_reads(graph: Graph, passes: dict[int, int], logs: dict[int, int]) -> dict[int, int]:
    """The last of `passes` that reads each node. The `logs` are begun with their uniforms."""
    read = dict.fromkeys(jax.tree.leaves(graph.outputs), _LAST)
    for op in (op for op in graph.needed(graph.outputs) if op.outputs[0] not in logs):
        for node in op.inputs:
            read[node] = max(read.get(node, 0), passes.get(op.outputs[0], _LAST))
    return read


def _fill(
    b: Builder,
    graph: Graph,
    standing: dict[int, Array],
    passes: dict[int, int],
    rows: dict[int, Array],
    halves: dict[int, list[Array]],
    steps: int,
) -> None:
    """Every pass but the first."""
    for number in sorted({passes[node] for node in rows} - {0}):
        nodes = [node for node in rows if passes[node] == number]
        with b.scratch.nested(), b.code.in_vectors(), b.code.loop(steps) as turn:
            known = {n: control.row(b, x, turn) for n, x in rows.items() if passes[n] < number}
            if number == 1:
                parts = trees.mapped(lambda x, turn=turn: control.row(b, x, turn), halves)
                known |= trees.apply(b, _finished, parts)
            found = emitting.evaluate(b, graph, standing | known, nodes)
            _store(b, [rows[node] for node in nodes], found, turn)


def _passes_of(graph: Graph, moved: bool) -> dict[int, int]:
    """The passes of the nodes that the values reach, or of the others."""
    reached = graph.downstream(graph.inputs[0])
    return {node: own for node, own in _passes(graph).items() if (node in reached) == moved}


def _passes(graph: Graph) -> dict[int, int]:
    """The pass of each uniform, of each costly function of them, and of what lies between."""
    moving, ops = graph.downstream(graph.inputs[1:3]), graph.needed(graph.outputs)
    costly = [op.outputs for op in ops if op.traits.costly and op.outputs[0] not in moving]

    def transfer(op: Op, passes: Mapping[Node, int]) -> dict[Node, int]:
        latest = max(passes.get(node, 0) for node in op.inputs)
        return dict.fromkeys(op.outputs, max(1, latest + op.traits.costly))

    return walk(graph.needed(costly), dict.fromkeys(graph.inputs[3], 0), transfer)


def _draw(
    b: Builder,
    graph: Graph,
    first: list[Array],
    steps: int,
    rows: dict[int, Array],
    logs: dict[int, int],
) -> dict[int, list[Array]]:
    """The first pass. It fills the uniforms among `rows`, and gives what each of `logs` needs."""
    # A lone lane leaves all of a logarithm to the next pass, of which LLVM can make vectors.
    wide = b.code.width > 1
    halves = {log: [_rows(b, steps, graph.avals[log]) for _ in range(1 + wide)] for log in logs}
    kept = {node: rows[node] for node in graph.inputs[3] if node in rows}

    def step(state: list[jax.Array]) -> Any:
        made = {}
        for node in graph.inputs[3]:
            state, made[node] = _next_uniforms(state, graph.avals[node].shape)
        parts = {n: _log_parts(made[u]) if wide else [made[u]] for n, u in logs.items()}
        return state, ({node: made[node] for node in kept}, parts)

    carry = Carry(b, list(first), first, [wide] * len(first))
    with carry.inside(), b.code.loop(steps) as turn:
        state, found = trees.apply(b, step, carry.read())
        _store(b, trees.leaves((kept, halves)), trees.leaves(found), turn)
        carry.write(state)
    return halves


def _finished(halves: dict[int, list[Any]]) -> dict[Node, jax.Array]:
    return {log: _finished_log(*parts) for log, parts in halves.items()}


@jax.jit
def _finished_log(*parts: jax.Array) -> jax.Array:
    return elementary.log_from_parts(*parts) if parts[1:] else elementary.positive_log(*parts)


def _rows(b: Builder, steps: int, aval: Aval) -> Array:
    return b.empty((steps, *aval.shape), aval.dtype, b.code.width > 1)


def _store(b: Builder, targets: list[Array], arrays: list[Array], turn: Scalar) -> None:
    for target, x in zip(targets, arrays, strict=True):
        b.assign(target, x, (turn, *[0] * len(x.shape)))
    b.flush()
