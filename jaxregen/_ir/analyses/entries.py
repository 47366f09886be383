"""One entry of an array in a graph, computed without the others."""

import functools

import jax
import jax.numpy as jnp

from jaxregen._base.indexing import Index, get
from jaxregen._base.types import Known, Node
from jaxregen._ir.graph import Graph, Op
from jaxregen._ir.primitives import names_where

ELEMENTWISE = names_where(lambda traits: traits.basic)


def start_of(op: Op) -> int | None:
    """Where the result of `op` starts in its operand, if it is a stretch of a vector."""
    if op.name != "slice" or len(op.params["start_indices"]) != 1:
        return None
    return op.params["start_indices"][0] if op.params["strides"] in (None, (1,)) else None


def entry(graph: Graph, known: Known, varying: set[Node], node: Node, index: Index) -> jax.Array:
    """`node[index]` for a vector, or `node` if it is one number. `known` has the graph's inputs.

    What is not `varying` is the same in every step, and is computed whole.
    """

    @functools.cache
    def at(node: Node, offset: int) -> jax.Array:
        op, aval = graph.producer.get(node), graph.avals[node]
        if aval.size == 1:
            number = jnp.reshape(graph.evaluate(node, known), ())
            return jnp.broadcast_to(number, jnp.shape(index)) if jnp.ndim(index) else number
        if op is not None and op.name == "broadcast_in_dim" and aval.ndim == 1:
            return at(op.inputs[0], offset)
        if op is not None and node in varying and op.traits.basic:
            return jnp.asarray(op(*(at(source, offset) for source in op.inputs))[0])
        if op is not None and node in varying and (start := start_of(op)) is not None:
            return at(op.inputs[0], offset + start)
        return get(graph.evaluate(node, known), index + offset if offset else index)

    return at(node, 0)
