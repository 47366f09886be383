"""Parameters that a step stacks into an array, as the rates of many stations are.

Such a table is differentiated whole, so that a derivative takes no operation for each parameter.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import get
from jaxregen._base.types import Array, Node
from jaxregen._ir.graph import Graph, Op

# Up to this many tangents are constants, which the compiler folds away.
_WRITTEN_OUT = 64


@functools.lru_cache(maxsize=256)
def tables_of(graph: Graph, parameters: tuple[int, ...]) -> dict[Node, np.ndarray]:
    """The tables of `parameters`, and those of them that are also used alone. Each has the place
    of its entries in the flat vector of `parameters`, or -1 for an entry that is none of them."""
    places, first = {}, 0
    for node in (graph.inputs[0].parameters[parameter] for parameter in parameters):
        aval = graph.avals[node]
        places[node] = np.arange(first, first := first + aval.size).reshape(aval.shape)
    moved, used = graph.downstream(list(places)), set(jax.tree.leaves(graph.outputs))
    for op in (op for op in graph.ops if not moved.isdisjoint(op.outputs)):
        table = None
        others = [node for node in op.inputs if node not in places]
        if moved.isdisjoint(others) and graph.varying.isdisjoint(others):
            given = [places.get(node, np.full(graph.avals[node].shape, -1)) for node in op.inputs]
            table = _rearranged(graph, op, given)
        if table is None:
            used.update(op.inputs)
        else:
            places[op.outputs[0]] = table
    return {node: place for node, place in places.items() if node in used}


def _rearranged(graph: Graph, op: Op, given: list[np.ndarray]) -> np.ndarray | None:
    result = graph.avals[op.outputs[0]]
    if op.name == "stack":
        return np.stack(given, op.params["axis"])
    if op.name == "concatenate":
        return np.concatenate(given, op.params["dimension"])
    keeps = op.name in ("broadcast_in_dim", "convert_element_type", "squeeze")
    keeps |= op.name == "reshape" and op.params["dimensions"] is None
    if keeps and given[0].size == result.size and graph.is_float(op.outputs[0]):
        return given[0].reshape(result.shape)
    return None


def basis(places: np.ndarray, size: int) -> Array:
    """The tangents of a source, with a leading axis over the `size` entries of the vector."""
    xp = np if size * places.size <= _WRITTEN_OUT else jnp
    rows = xp.arange(size, dtype=np.int32).reshape(-1, *[1] * places.ndim)
    return (rows == places.astype(np.int32)[None]).astype(float)


def gathered(places: Sequence[np.ndarray], cotangents: Sequence[Array], size: int) -> Array:
    """The gradient in the flat vector, from those in the sources."""
    owners = np.concatenate([[], *(place.ravel() for place in places)]).astype(int)
    flat, total = [jnp.ravel(part) for part in cotangents], None
    while (owners >= 0).any():
        found, first = np.unique(owners, return_index=True)
        inverse = np.full(size, len(owners))
        inverse[found[found >= 0]], owners[first] = first[found >= 0], -1
        whole = jnp.concatenate(flat + [jnp.zeros(1)] * bool(inverse.max() == len(owners)))
        in_order = np.all(np.diff(inverse) == 1)
        part = whole[inverse[0] : inverse[0] + size] if in_order else get(whole, inverse)
        total = part if total is None else total + part
    return jnp.zeros(size) if total is None else total
