"""The tangents of a model's start by reverse mode, for a direction with many parameters."""

import math

import jax
import jax.numpy as jnp

from jaxregen._base.types import Array, Known
from jaxregen._derive.plan import Direction
from jaxregen._derive.tangents import as_function
from jaxregen._ir.graph import Graph


def first_tangents(
    graph: Graph, known: Known, direction: Direction, targets: list[int]
) -> list[Array]:
    """The tangents of the start, with the parameter axis first."""
    sources = sources_of(graph, direction)
    function = as_function(graph, known, sources, targets, direction.scored)
    rows = jax.jacrev(function)([known[node] for node in sources]) if targets else []
    shapes = (graph.avals[node].shape for node in targets)
    return [
        as_rows(parts, math.prod(shape)).T.reshape(direction.size, *shape)
        for parts, shape in zip(rows, shapes, strict=True)
    ]


def sources_of(graph: Graph, direction: Direction) -> list[int]:
    return [graph.inputs[0].parameters[parameter] for parameter in direction.parameters]


def as_rows(tree: object, rows: int) -> jax.Array:
    return jnp.concatenate([leaf.reshape(rows, -1) for leaf in jax.tree.leaves(tree)], axis=1)
