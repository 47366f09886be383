"""Reads and updates at indices that are known only as the code runs.

Every start is clamped into its array before it is used, whatever the program promises. What JAX
would drop or fill is still read or written there, but changes nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from jaxregen._backends.native import scalars
from jaxregen._backends.native.arrays import Array, Builder, core
from jaxregen._backends.native.code import BOOL, Scalar, Unsupported, constant
from jaxregen._backends.native.memory import Index, Shape

_COMBINATIONS = ("add", "sub", "mul", "min", "max")


def _shifted(b: Builder, origin: Sequence[Scalar | int], index: Sequence[Scalar | int]) -> Index:
    return tuple(scalars.total(b.code, list(pair)) for pair in zip(origin, index, strict=True))


def _origin(b: Builder, starts: Sequence[Array], whole: Shape, part: Shape) -> Index:
    return tuple(
        0 if n == size else scalars.clamped_index(b.code, start.at(), n - size)[0]
        for start, n, size in zip(starts, whole, part, strict=True)
    )


def _dynamic_slice(b: Builder, xs: list[Array], out: Any, **_: Any) -> Array:
    x, origin = b.in_memory(xs[0]), _origin(b, xs[1:], xs[0].shape, out.shape)
    wide = any(each.wide for each in xs)
    return b.computed(out.shape, x.dtype, wide, lambda i: x.at(_shifted(b, origin, i)), [x])


def _dynamic_update(b: Builder, xs: list[Array], out: Any) -> Array:
    x = b.owned(xs, 0, any(each.wide for each in xs))
    b.assign(x, xs[0], _origin(b, xs[1:], x.shape, xs[0].shape))
    return b.loaded(x)


def _place(
    b: Builder, x: Array, indices: Array, numbers: Any, sizes: Shape, index: Index
) -> tuple[Index, Scalar]:
    """Where the element `index` of a gather's result, or a scatter's updates, lies in `x`.

    Also whether its whole window lies inside. Both kinds of `numbers` have like fields.
    """
    offsets, collapsed, started, own_batch, their_batch = numbers[:5]
    batch = [i for axis, i in enumerate(index) if axis not in offsets]
    spanned = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *own_batch)]
    within = dict(zip(spanned, (index[axis] for axis in offsets), strict=True))
    within |= {own: batch[their] for own, their in zip(own_batch, their_batch, strict=True)}
    origin: list[Scalar | int] = [0] * len(x.shape)
    inside = constant(True, BOOL)
    for place, axis in enumerate(started):
        start, most = indices.at((*batch, place)), x.shape[axis] - sizes[axis]
        origin[axis], fits = scalars.clamped_index(b.code, start, most)
        inside = scalars.binary(b.code, "and", inside, fits)
    return _shifted(b, origin, [within.get(axis, 0) for axis in range(len(x.shape))]), inside


def _gather(
    b: Builder, xs: list[Array], out: Any, dimension_numbers: Any, slice_sizes: Shape, **params: Any
) -> Array:
    if not xs[0].size:
        raise Unsupported("a gather from an empty array")
    x, indices = b.in_memory(xs[0]), b.readable(xs[1], out.size)

    def formula(index: Index) -> Scalar:
        place, inside = _place(b, x, indices, dimension_numbers, slice_sizes, index)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return scalars.select(b.code, inside, x.at(place), constant(params["fill_value"], x.dtype))

    return b.computed(out.shape, x.dtype, x.wide or indices.wide, formula, [x, indices])


def _scatter(
    name: str | None, b: Builder, xs: list[Array], out: Any, dimension_numbers: Any, **params: Any
) -> Array:
    if name is None and params["update_jaxpr"] is not None:
        raise Unsupported("scatter with a function")
    x = b.owned(xs, 0, any(each.wide for each in xs))
    indices, updates, stored = b.readable(xs[0], xs[1].size), xs[1], x.stored
    offsets, collapsed, _, batch, _ = dimension_numbers[:5]
    lengths = iter(updates.shape[axis] for axis in offsets)
    sizes = tuple(1 if a in (*collapsed, *batch) else next(lengths) for a in range(len(x.shape)))
    assert stored is not None
    for index in b.each(updates.shape, independent=math.prod(indices.shape[:-1]) == 1):
        place, inside = _place(b, x, indices, dimension_numbers, sizes, index)
        old, new = x.at(place), updates.at(index)
        if name is not None:
            new = scalars.RULES[name](b.code, old, new)
        if params["mode"] != lax.GatherScatterMode.CLIP:
            new = scalars.select(b.code, inside, new, old)
        stored.write(core(x.shape, place), new)
    return b.loaded(x)


#: As `shaping.RULES`.
RULES: dict[str, Callable[..., Array]] = {
    **{f"scatter-{name}": functools.partial(_scatter, name) for name in _COMBINATIONS},
    "scatter": functools.partial(_scatter, None),
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
}
