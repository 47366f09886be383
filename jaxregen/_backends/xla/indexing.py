"""Indexing on short axes, rewritten as selections.

Across lanes, `x[i]`, `x.at[i].set(y)`, `argmin` and `cumsum` become gathers, scatters and loops in
scalar code. On a short axis it is far faster to compute every case and select.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxregen._base.types import Array
from jaxregen._ir.graph import Graph, Op

SHORT = 64


def slices(array: Array, axis: int, keepdims: bool = False) -> list[jax.Array]:
    return [lax.index_in_dim(array, i, axis, keepdims) for i in range(array.shape[axis])]


def rewrite(graph: Graph, op: Op) -> Callable[..., jax.Array] | None:
    """A function of simpler operations that equals `op`, if there is one."""
    if not op.inputs:
        return None
    shape, params = graph.avals[op.inputs[0]].shape, op.params

    def short(axes: Sequence[int]) -> bool:
        return 0 < math.prod(shape[axis] for axis in axes) <= SHORT

    if op.name in ("argmin", "argmax") and short(params["axes"]):
        return functools.partial(_first_extreme, op)
    if op.name == "cumsum" and short([params["axis"]]) and not params["reverse"]:
        return functools.partial(_running_sum, params["axis"])
    if op.name == "dynamic_slice":
        axes = [axis for axis, size in enumerate(params["slice_sizes"]) if size != shape[axis]]
        if short(axes) and all(params["slice_sizes"][axis] == 1 for axis in axes):
            return lambda array, *starts: _pick(array, {axis: starts[axis] for axis in axes})
    if op.name not in ("gather", "scatter", "scatter-add"):
        return None
    if op.name == "scatter" and params["update_jaxpr"] is not None:
        return None
    numbers = params["dimension_numbers"]
    if graph.avals[op.inputs[1]].ndim != 1 or numbers.operand_batching_dims:
        return None
    if op.name == "gather":
        axes = numbers.start_index_map
        whole = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
        if short(axes) and tuple(params["slice_sizes"]) == whole:
            return functools.partial(_gather, op, graph.avals[op.outputs[0]].shape)
        return None
    axes = numbers.scatter_dims_to_operand_dims
    rest = math.prod(size for axis, size in enumerate(shape) if axis not in axes)
    if short(axes) and set(axes) <= set(numbers.inserted_window_dims):
        return functools.partial(_scatter, op) if graph.avals[op.inputs[2]].size == rest else None
    return None


def _first_extreme(op: Op, array: jax.Array) -> jax.Array:
    (axis,), dtype = op.params["axes"], op.params["index_dtype"]
    best = (jnp.min if op.name == "argmin" else jnp.max)(array, axis, keepdims=True)
    places = lax.broadcasted_iota(dtype, array.shape, axis)
    wins = (array == best) | (array != array)
    return jnp.min(jnp.where(wins, places, array.shape[axis] - 1), axis)


def _running_sum(axis: int, array: jax.Array) -> jax.Array:
    places = lax.broadcasted_iota(jnp.int32, array.shape, axis)
    parts = enumerate(slices(array, axis, keepdims=True))
    return functools.reduce(lax.add, (jnp.where(places >= i, part, 0) for i, part in parts))


def _pick(array: jax.Array, starts: dict[int, jax.Array]) -> jax.Array:
    """The slice of length 1 at each start, which is clamped to its axis."""
    for axis, start in starts.items():
        array, *others = slices(array, axis, keepdims=True)
        for place, other in enumerate(others, 1):
            array = jnp.where(start >= place, other, array)
    return array


def _gather(op: Op, shape: tuple[int, ...], array: jax.Array, index: jax.Array) -> jax.Array:
    starts = dict(zip(op.params["dimension_numbers"].start_index_map, index, strict=True))
    picked = _pick(array, starts).reshape(shape)
    if op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        for axis, start in starts.items():
            inside = (start >= 0) & (start < array.shape[axis])
            picked = jnp.where(inside, picked, jnp.asarray(op.params["fill_value"], picked.dtype))
    return picked


def _scatter(op: Op, array: jax.Array, index: jax.Array, update: jax.Array) -> jax.Array:
    axes, chosen = op.params["dimension_numbers"].scatter_dims_to_operand_dims, True
    for axis, start in zip(axes, index, strict=True):
        if op.params["mode"] == lax.GatherScatterMode.CLIP:
            start = jnp.clip(start, 0, array.shape[axis] - 1)
        chosen &= lax.broadcasted_iota(start.dtype, array.shape, axis) == start
    update = update.reshape([1 if axis in axes else size for axis, size in enumerate(array.shape)])
    update = jnp.broadcast_to(update, array.shape)
    return jnp.where(chosen, update if op.name == "scatter" else array + update, array)
