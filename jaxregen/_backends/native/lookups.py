"""Work on an entry of a table, done once for every entry and not at each lookup.

A step that draws from one of many laws looks up its parameters, and may then do much with them
alone, as a gamma law does with its shape. This is loop-invariant code motion through the lookup.
"""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxregen._base.indexing import get
from jaxregen._base.markers import RECORD
from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.graph import Graph, Op, abstract, assign
from jaxregen._ir.loops import has_loop

# Less work than this, in additions, is not worth tracing the step again.
_WORTHWHILE = 32
# What a division or a function such as the logarithm counts for.
_COSTLY = 8
# The most entries in a table that is made.
_LARGEST = 2**18


class _Row(NamedTuple):
    """A `place` in any table of `length` entries."""

    place: Node
    length: int


def tabulated(graph: Graph) -> Graph:
    """A graph with the same results. The first argument of each is the same in every step."""
    ops = graph.needed(graph.outputs)
    rows = _rows(graph, ops)
    results = _results(graph, ops, rows)
    if not results:
        return graph

    def replay(*arguments: object) -> object:
        known, tables = assign(graph.inputs, arguments), dict[Node, Array]()
        for row, nodes in results.items():
            tables |= zip(nodes, _tables(graph, known, rows, row, nodes), strict=True)

        def apply(op: Op, *operands: Array) -> list[Array]:
            if (node := op.outputs[0]) in tables:
                return [get(tables[node], known[rows[node].place])]
            return op(*operands)

        return graph.evaluate(graph.outputs, known, apply)

    return Graph(replay, *jax.tree.map(lambda node: abstract(graph.avals[node]), graph.inputs))


def _is_lookup(graph: Graph, op: Op) -> bool:
    if op.name != "dynamic_slice" or op.params["slice_sizes"] != (1,):
        return False
    table, index = op.inputs
    unsigned = graph.avals[index].dtype.kind == "u"
    return unsigned and table not in graph.varying and index in graph.varying


def _rows(graph: Graph, ops: list[Op]) -> dict[Node, _Row]:
    """The nodes that vary only through lookups of one row."""
    rows: dict[Node, _Row] = {}
    for op in ops:
        found = {rows.get(node) for node in op.inputs if node in graph.varying}
        movable = len(op.outputs) == 1 and op.primitive is not RECORD and not has_loop(op)
        if _is_lookup(graph, op):
            rows[op.outputs[0]] = _Row(op.inputs[1], graph.avals[op.inputs[0]].size)
        elif movable and len(found) == 1 and (row := found.pop()) is not None:
            rows[op.outputs[0]] = row
    return rows


def _results(graph: Graph, ops: list[Op], rows: dict[Node, _Row]) -> dict[_Row, list[Node]]:
    """By row, the nodes to tabulate: the last that take work, before the step goes on from them."""
    wanted, results = set(jax.tree.leaves(graph.outputs)), defaultdict[_Row, list[Node]](list)
    for op in (op for op in reversed(ops) if not wanted.isdisjoint(op.outputs)):
        row = rows.get(node := op.outputs[0])
        if row and _work(graph, op) and graph.avals[node].size * row.length <= _LARGEST:
            results[row].append(node)
        else:
            wanted.update(op.inputs)

    def saved(nodes: list[Node]) -> int:
        work = sum(_work(graph, op) for op in _ops_of_row(graph, rows, nodes))
        return work - sum(graph.avals[node].size for node in nodes)

    return {row: nodes for row, nodes in results.items() if saved(nodes) >= _WORTHWHILE}


def _ops_of_row(graph: Graph, rows: dict[Node, _Row], nodes: list[Node]) -> list[Op]:
    """The operations from the lookups of one row to `nodes`."""
    return [op for op in graph.needed(nodes, {rows[nodes[0]].place}) if op.outputs[0] in rows]


def _work(graph: Graph, op: Op) -> int:
    traits = op.traits
    if traits.moves_data or op.name == "dynamic_slice":
        return 0
    size = max(graph.avals[node].size for node in (*op.inputs, *op.outputs))
    slow = traits.costly or traits.libm or traits.scipy or traits.control or op.name == "div"
    return size * (_COSTLY if slow else 1)


def _tables(
    graph: Graph, known: Known, rows: dict[Node, _Row], row: _Row, nodes: list[Node]
) -> list[Array]:
    """The values of `nodes` in every row, along a leading axis."""
    ops = _ops_of_row(graph, rows, nodes)
    graph.evaluate([n for op in ops for n in op.inputs if n not in graph.varying], known)

    def at(index: jax.Array) -> list[Array]:
        return graph.evaluate(nodes, known | {row.place: index})

    return lax.map(at, jnp.arange(row.length, dtype=graph.avals[row.place].dtype))
