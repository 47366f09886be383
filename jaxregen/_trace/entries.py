"""One entry of an array in a graph, computed without the others."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxregen._base.indexing import get
from jaxregen._base.types import Known, Node
from jaxregen._trace.graph import Graph, Op

ELEMENTWISE = frozenset(
    """
    abs add and ceil clamp convert_element_type copy div eq exp floor ge gt integer_pow le log
    log1p logistic lt max min mul ne neg not or pow rem select_n sign sqrt square sub xor
    """.split()  # noqa: SIM905
)


def start_of(op: Op) -> int | None:
    """Where the result of `op` starts in its operand, if it is a stretch of a vector."""
    if op.name != "slice" or len(op.params["start_indices"]) != 1:
        return None
    return op.params["start_indices"][0] if op.params["strides"] in (None, (1,)) else None


def entry(graph: Graph, known: Known, varying: set[Node], node: Node, index: Any) -> Any:
    """`node[index]` for a vector, or `node` if it is one number. `known` has the graph's inputs.

    What is not `varying` is the same in every step, and is computed whole.
    """

    @functools.cache
    def at(node: Node, offset: int) -> Any:
        op, aval = graph.producer.get(node), graph.avals[node]
        if aval.size == 1:
            return jnp.reshape(graph.evaluate(node, known), ())
        if op is not None and op.name == "broadcast_in_dim" and aval.ndim == 1:
            return at(op.inputs[0], offset)
        if op is not None and node in varying and op.name in ELEMENTWISE:
            return op(*(at(source, offset) for source in op.inputs))[0]
        if op is not None and node in varying and (start := start_of(op)) is not None:
            return at(op.inputs[0], offset + start)
        return get(graph.evaluate(node, known), index + offset if offset else index)

    return at(node, 0)
