"""Primitives that rearrange, reduce or multiply arrays."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxregen._backends.native import scalars
from jaxregen._backends.native.arrays import Array, Builder, Formula, core
from jaxregen._backends.native.code import INDEX, Scalar, constant
from jaxregen._backends.native.memory import Index
from jaxregen._ir.graph import Shape
from jaxregen._ir.primitives import TABLE


def rearranged(
    b: Builder, x: Array, shape: Shape, origin: Callable[[Index], Sequence[Scalar | int]]
) -> Array:
    """The array whose element at each index is that of `x` at its `origin`."""
    x = b.readable(x, math.prod(shape))
    return b.view(shape, x.dtype, x.wide, lambda index: x.at(origin(index)))


def _broadcast(
    b: Builder, xs: list[Array], out: ShapedArray, broadcast_dimensions: Shape, **_: object
) -> Array:
    if core(out.shape) == core(xs[0].shape):
        return xs[0]._replace(shape=out.shape)
    return rearranged(b, xs[0], out.shape, lambda index: [index[a] for a in broadcast_dimensions])


def _transpose(b: Builder, xs: list[Array], out: ShapedArray, permutation: Shape) -> Array:
    (x,), back = xs, np.argsort(permutation)
    shape = tuple(x.shape[axis] for axis in permutation)
    if list(moved := core(shape, permutation)) == sorted(moved):
        return x._replace(shape=shape)
    return rearranged(b, x, shape, lambda index: [index[axis] for axis in back])


def _reshape(b: Builder, xs: list[Array], out: ShapedArray, **params: Any) -> Array:
    x = xs[0]
    if params.get("new_sizes") is not None and params.get("dimensions") is not None:
        x = _transpose(b, xs, out, params["dimensions"])
    if core(out.shape) == core(x.shape):
        return x._replace(shape=out.shape)
    if x.size <= b.small:
        places = dict(zip(np.ndindex(out.shape), np.ndindex(x.shape), strict=True))
        return rearranged(b, x, out.shape, places.__getitem__)
    stored = b.in_memory(x).stored
    assert stored is not None
    if stored.by_columns:
        return rearranged(b, x._replace(source=stored), out.shape, _in_rows(b, out.shape, x.shape))
    return Array(out.shape, x.dtype, x.wide, dataclasses.replace(stored, shape=core(out.shape)))


def _in_rows(b: Builder, shape: Shape, other: Shape) -> Callable[[Index], Index]:
    """From an index of `shape` to the index of `other` that has its place in C's order."""

    def origin(index: Index) -> Index:
        terms = [scalars.times(b.code, i, math.prod(shape[a + 1 :])) for a, i in enumerate(index)]
        place, found = scalars.total(b.code, terms), []
        for n in reversed(other):
            if isinstance(place, Scalar):
                found.append(scalars.binary(b.code, "urem", place, constant(n, INDEX)))
                place = scalars.binary(b.code, "udiv", place, constant(n, INDEX))
            else:
                place, found = place // n, [*found, place % n]
        return tuple(found[::-1])

    return origin


def _slice(
    b: Builder,
    xs: list[Array],
    out: ShapedArray,
    start_indices: Shape,
    strides: Shape | None,
    **_: object,
) -> Array:
    return _strided(b, xs[0], out.shape, start_indices, strides or (1,) * len(out.shape))


def _reverse(b: Builder, xs: list[Array], out: ShapedArray, dimensions: Shape) -> Array:
    flipped = [axis in dimensions for axis in range(len(out.shape))]
    starts = [(n - 1) * flip for n, flip in zip(out.shape, flipped, strict=True)]
    return _strided(b, xs[0], out.shape, starts, [1 - 2 * flip for flip in flipped])


def _strided(
    b: Builder, x: Array, shape: Shape, starts: Sequence[int], strides: Sequence[int]
) -> Array:
    def origin(index: Index) -> list[Scalar | int]:
        return [
            scalars.total(b.code, [int(start), scalars.times(b.code, i, int(stride))])
            for i, start, stride in zip(index, starts, strides, strict=True)
        ]

    return rearranged(b, x, shape, origin)


def _iota(b: Builder, xs: list[Array], out: ShapedArray, dimension: int, **_: object) -> Array:
    def formula(index: Index) -> Scalar:
        i = index[dimension]
        return scalars.convert(
            b.code, i if isinstance(i, Scalar) else constant(i, INDEX), out.dtype
        )

    return b.view(out.shape, out.dtype, False, formula)


def _concatenate(b: Builder, xs: list[Array], out: ShapedArray, dimension: int) -> Array:
    xs, wide = [b.readable(x, 0) for x in xs], any(x.wide for x in xs)
    if out.size <= b.small:
        owners = [(x, i) for x in xs for i in range(x.shape[dimension])]

        def formula(index: Any) -> Scalar:  # A small array has constant indices.
            x, place = owners[index[dimension]]
            return x.at((*index[:dimension], place, *index[dimension + 1 :]))

        return b.view(out.shape, out.dtype, wide, formula)
    whole, first = b.empty(out.shape, out.dtype, wide), 0
    for x in xs:
        b.assign(whole, x, tuple(first * (axis == dimension) for axis in range(len(out.shape))))
        first += x.shape[dimension]
    return whole


def _stack(b: Builder, xs: list[Array], out: ShapedArray, axis: int) -> Array:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(b, [x._replace(shape=shape) for x in xs], out, axis)


def _folded(
    b: Builder, name: str, shape: Shape, start: Scalar, wide: bool, term: Formula
) -> Scalar:
    """The terms at every index of `shape`, combined by the primitive `name`."""
    combine = scalars.RULES[name]
    if 0 < math.prod(shape) <= b.small:
        first, *rest = map(term, np.ndindex(shape))
        for x in rest:
            first = combine(b.code, first, x)
        return first
    total = b.code.variable(start.dtype, wide)
    total.set(start)
    for index in b.each(shape):
        total.set(combine(b.code, total.get(), term(index)))
    return total.get()


def _neutral(name: str, dtype: np.dtype) -> Scalar:
    if name not in ("max", "min"):
        return constant({"mul": 1, "and": -1}.get(name, 0), dtype)
    if dtype.kind in "iu":
        return constant(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    return constant(ends[name == "min"], dtype)


def _merged(rank: int, *parts: tuple[Sequence[int], Index]) -> list[Scalar | int]:
    """An index from its parts, each with its axes."""
    found = {axis: i for axes, index in parts for axis, i in zip(axes, index, strict=True)}
    return [found[axis] for axis in range(rank)]


def _reduction(name: str) -> Callable[..., Array]:
    def rule(b: Builder, xs: list[Array], out: ShapedArray, axes: Shape, **_: object) -> Array:
        x, rank = b.readable(xs[0], xs[0].size), len(xs[0].shape)
        kept = [axis for axis in range(rank) if axis not in axes]
        if x.size == out.size and x.size:
            return x._replace(shape=out.shape)

        def formula(index: Index) -> Scalar:
            def term(inner: Index) -> Scalar:
                return x.at(_merged(rank, (kept, index), (axes, inner)))

            shape = tuple(x.shape[axis] for axis in axes)
            return _folded(b, name, shape, _neutral(name, x.dtype), x.wide, term)

        return b.computed(out.shape, out.dtype, x.wide, formula, [x])

    return rule


def _dot(
    b: Builder,
    xs: list[Array],
    out: ShapedArray,
    dimension_numbers: lax.DotDimensionNumbers,
    **_: object,
) -> Array:
    contracted, batch = dimension_numbers
    shape = tuple(xs[0].shape[axis] for axis in contracted[0])
    xs, wide = [b.readable(x, max(out.size, math.prod(shape))) for x in xs], any(x.wide for x in xs)
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*contracted[side], *batch[side])]
        for side, x in enumerate(xs)
    ]

    def formula(index: Index) -> Scalar:
        shared, rest = index[: len(batch[0])], index[len(batch[0]) :]
        own = rest[: len(free[0])], rest[len(free[0]) :]

        def factor(side: int, inner: Index) -> Scalar:
            parts = (batch[side], shared), (free[side], own[side]), (contracted[side], inner)
            x = xs[side].at(_merged(len(xs[side].shape), *parts))
            return scalars.convert(b.code, x, out.dtype)

        def term(inner: Index) -> Scalar:
            return scalars.arithmetic(b.code, "mul", factor(0, inner), factor(1, inner))

        return _folded(b, "add", shape, constant(0, out.dtype), wide, term)

    return b.computed(out.shape, out.dtype, wide, formula, xs)


#: By primitive: a function of the builder, the operands, the result's type, and the parameters.
RULES: dict[str, Callable[..., Array]] = {
    **{name: _reduction(traits.reduces) for name, traits in TABLE.items() if traits.reduces},
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "rev": _reverse,
    "iota": _iota,
    "concatenate": _concatenate,
    "stack": _stack,
    "dot_general": _dot,
}
