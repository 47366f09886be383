"""Applies an operation of one lane to all lanes, with the lanes on the last axis throughout.

`jax.vmap` moves the lanes to the front at most reshapes, and XLA then loops over a model's short
axes innermost, in scalar code. Here each common operation keeps them last; the rest use `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._backends import elementary
from jaxregen._backends.xla import indexing
from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.graph import Graph, Nodes, Op, abstract, assign
from jaxregen._ir.primitives import binary


def over_lanes(
    graph: Graph,
    targets: Nodes,
    shared: Known,
    own: Known,
    lanes: int,
    positive: Sequence[int] = (),
    approximate: frozenset[Op] = frozenset(),
) -> Any:
    """`targets` for every lane, from arrays `shared` by the lanes and their `own`.

    The nodes in `positive` are known to be positive and finite, and the `approximate` operations
    need not be exact.
    """
    varying = graph.downstream(list(own))

    def widened(node: Node, array: Array) -> Array:
        if node in varying:
            return array
        shape = graph.avals[node].shape
        return lax.broadcast_in_dim(array, (*shape, lanes), range(len(shape)))

    def apply(op: Op, *arrays: Array) -> list[Array]:
        simpler = indexing.rewrite(graph, op)
        if op.outputs[0] not in varying:
            return [simpler(*arrays)] if simpler else op(*arrays)
        if simpler:
            inner = Graph(simpler, *(abstract(graph.avals[node]) for node in op.inputs))
            given = assign(inner.inputs, arrays)
            mine = {
                n: given.pop(n)
                for n, o in zip(inner.inputs, op.inputs, strict=True)
                if o in varying
            }
            return [over_lanes(inner, inner.outputs, given, mine, lanes)]
        if _can_keep_lanes_last(op):
            shape = (*graph.avals[op.outputs[0]].shape, lanes)
            wide = list(map(widened, op.inputs, arrays))
            if op.name == "log" and op in approximate and wide[0].dtype == np.float64:
                log = elementary.positive_log if op.inputs[0] in positive else elementary.log
                return [log(jnp.asarray(wide[0]))]
            return _keeping_lanes_last(op, shape, wide)
        if op.name == "dot_general" and (product := _matrix_times_lanes(op, arrays, varying)):
            return product
        if (
            op.name == "bitcast_convert_type"
            and arrays[0].itemsize < graph.avals[op.outputs[0]].dtype.itemsize
        ):
            # JAX's rule would join the entries of the last axis, even if those are the lanes.
            return jax.vmap(op, out_axes=-1)(jnp.moveaxis(arrays[0], -1, 0))
        axes = [-1 if node in varying else None for node in op.inputs]
        return jax.vmap(op, in_axes=axes, out_axes=-1)(*arrays)

    return jax.tree.map(widened, targets, graph.evaluate(targets, shared | own, apply))


def _can_keep_lanes_last(op: Op) -> bool:
    """`pad` and `tile` have a setting for each axis, and so go through `vmap`."""
    traits = op.traits
    moves = traits.moves_data and not traits.identity and op.name not in ("pad", "tile")
    return traits.elementwise or moves or bool(traits.reduces)


def _matrix_times_lanes(op: Op, arrays: Sequence[Array], varying: set[int]) -> list[Array]:
    """A shared matrix times each lane's vector. XLA is many times slower if it has to transpose."""
    contracted, batch = op.params["dimension_numbers"]
    for side in (0, 1):
        matrix, vectors = arrays[side], arrays[1 - side]
        shaped = matrix.ndim == vectors.ndim == 2 and len(contracted[0]) == 1 and not batch[0]
        if shaped and op.inputs[side] not in varying and matrix.dtype == vectors.dtype:
            rows = matrix if contracted[side][0] else lax.optimization_barrier(matrix.T)
            options = {name: op.params[name] for name in ("precision", "preferred_element_type")}
            return [lax.dot(rows, vectors, **options)]
    return []


def _keeping_lanes_last(op: Op, shape: tuple[int, ...], arrays: list[Array]) -> list[Array]:
    params, first, lanes = op.params, arrays[0], shape[-1]
    if op.traits.elementwise:
        return op(*(_spread(array, shape, range(array.ndim - 1)) for array in arrays))
    if op.name == "broadcast_in_dim":
        return [_spread(first, shape, params["broadcast_dimensions"])]
    if op.name == "transpose":
        return [lax.transpose(first, (*params["permutation"], first.ndim - 1))]
    if op.name == "reshape":
        order = params["dimensions"] and (*params["dimensions"], first.ndim - 1)
        return [lax.reshape(first, shape, order or None)]
    if op.name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], lanes)
        return [lax.slice(first, starts, limits, strides or None)]
    if op.traits.reduces and first.size:
        for axis in sorted(params["axes"], reverse=True):
            first = _reduced(binary(op.traits.reduces), first, axis)
        return [first]
    return op(*arrays)  # It names its axes from the front, so one more at the back changes nothing.


def _reduced(combine: Callable[[Array, Array], jax.Array], array: Array, axis: int) -> Array:
    """XLA reduces each lane by itself, or calls a library. Written out, the lanes fill a vector."""
    length = array.shape[axis]
    if length <= indexing.SHORT:
        return functools.reduce(combine, indexing.slices(array, axis))
    width = max(8, length // indexing.SHORT + 1)
    whole = length // width * width
    rows = (lax.slice_in_dim(array, i, i + width, axis=axis) for i in range(0, whole, width))
    folded = _reduced(combine, functools.reduce(combine, rows), axis)
    rest = indexing.slices(lax.slice_in_dim(array, whole, length, axis=axis), axis)
    return functools.reduce(combine, rest, folded)


def _spread(array: Array, shape: tuple[int, ...], axes: Sequence[int]) -> Array:
    if jnp.shape(array) == shape:
        return array
    return lax.broadcast_in_dim(array, shape, (*axes, len(shape) - 1))
