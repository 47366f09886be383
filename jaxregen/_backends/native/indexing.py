"""Reads and updates at indices that are known only as the code runs.

Every start is clamped into its array before it is used, whatever the program promises, unless its
range is proven. What JAX would drop or fill is still read or written there, but changes nothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxregen._backends.native import scalars
from jaxregen._backends.native.arrays import Array, Builder, core
from jaxregen._backends.native.code import BOOL, Scalar, Unsupported, constant
from jaxregen._backends.native.memory import Index
from jaxregen._ir.graph import Shape
from jaxregen._ir.primitives import TABLE

_SHORT = 8
_TRUE = constant(True, BOOL)
#: It takes an index, and the new element as a function of the old.
_Write: TypeAlias = Callable[[Index, Callable[[Scalar], Scalar]], None]
_Numbers: TypeAlias = lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers


def _shifted(b: Builder, origin: Sequence[Scalar | int], index: Sequence[Scalar | int]) -> Index:
    return tuple(scalars.total(b.code, list(pair)) for pair in zip(origin, index, strict=True))


def _origin(b: Builder, starts: Sequence[Array], whole: Shape, part: Shape) -> Index:
    return tuple(
        0 if n == size else scalars.clamped_index(b.code, start.at(), n - size)[0]
        for start, n, size in zip(starts, whole, part, strict=True)
    )


def _is_short(b: Builder, x: Array) -> bool:
    """Whether a choice among registers costs less than an address for each lane."""
    return x.size <= b.small and max(x.shape, default=0) <= _SHORT


def _matches(b: Builder, shape: Shape, index: Index) -> Iterator[tuple[Index, Scalar]]:
    """Each element that `index` may be, with the condition that it is."""
    choices = [
        range(n) if isinstance(i, Scalar) else [i] for i, n in zip(index, shape, strict=True)
    ]
    for element in itertools.product(*choices):
        pairs = ((i, n) for i, n in zip(index, element, strict=True) if isinstance(i, Scalar))
        tests = [scalars.compare(b.code, "eq", i, constant(n, i.dtype)) for i, n in pairs]
        both = functools.partial(scalars.binary, b.code, "and")
        yield element, functools.reduce(both, tests or [_TRUE])


def _reader(b: Builder, x: Array) -> tuple[Array, Callable[[Index], Scalar]]:
    if not _is_short(b, x):
        return (x := b.in_memory(x)), x.at
    x = b.loaded(x)

    def read(index: Index) -> Scalar:
        (first, _), *others = _matches(b, x.shape, index)
        found = x.at(first)
        for element, here in others:
            if x.at(element) != found:
                found = scalars.select(b.code, here, x.at(element), found)
        return found

    return x, read


def _updated(b: Builder, xs: list[Array], wide: bool, changes: Callable[[_Write], None]) -> Array:
    """`changes(write)` calls `write(index, function of the old element)`."""
    if not (_is_short(b, xs[0]) and all(x.size <= b.small for x in xs)):
        x = b.owned(xs, 0, wide)
        changes(lambda i, new: x.stored and x.stored.write(core(x.shape, i), new(x.at(i))))
        return b.loaded(x)
    x = xs.pop(0)
    items: dict[Index, Scalar] = {index: x.at(index) for index in np.ndindex(x.shape)}

    def write(index: Index, new: Callable[[Scalar], Scalar]) -> None:
        for element, here in _matches(b, x.shape, index):
            items[element] = scalars.select(b.code, here, new(items[element]), items[element])

    changes(write)
    return b.view(x.shape, x.dtype, wide, lambda index: b.code.spread(items[index], wide))


def _dynamic_slice(b: Builder, xs: list[Array], out: ShapedArray, **_: object) -> Array:
    (x, read), origin = _reader(b, xs[0]), _origin(b, xs[1:], xs[0].shape, out.shape)
    wide = any(each.wide for each in xs)
    return b.computed(out.shape, x.dtype, wide, lambda i: read(_shifted(b, origin, i)), [x])


def _dynamic_update(b: Builder, xs: list[Array], out: ShapedArray) -> Array:
    def changes(write: _Write) -> None:
        part, origin = b.readable(xs[0], 0), _origin(b, xs[1:], out.shape, xs[0].shape)
        for index in b.each(part.shape, independent=True):
            write(_shifted(b, origin, index), lambda _, index=index: part.at(index))

    return _updated(b, xs, any(each.wide for each in xs), changes)


def _place(
    b: Builder,
    x: Array | ShapedArray,
    indices: Array,
    numbers: _Numbers,
    sizes: Shape,
    index: Index,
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
    inside = _TRUE
    for place, axis in enumerate(started):
        start, most = indices.at((*batch, place)), x.shape[axis] - sizes[axis]
        origin[axis], fits = scalars.clamped_index(b.code, start, most)
        inside = fits if inside == _TRUE else scalars.binary(b.code, "and", inside, fits)
    return _shifted(b, origin, [within.get(axis, 0) for axis in range(len(x.shape))]), inside


def _gather(
    b: Builder,
    xs: list[Array],
    out: ShapedArray,
    dimension_numbers: _Numbers,
    slice_sizes: Shape,
    **params: Any,
) -> Array:
    if not xs[0].size:
        raise Unsupported("a gather from an empty array")
    (x, read), indices = _reader(b, xs[0]), b.readable(xs[1], out.size)

    def formula(index: Index) -> Scalar:
        place, inside = _place(b, x, indices, dimension_numbers, slice_sizes, index)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return read(place)
        return scalars.select(b.code, inside, read(place), constant(params["fill_value"], x.dtype))

    return b.computed(out.shape, x.dtype, x.wide or indices.wide, formula, [x, indices])


def _scatter(
    name: str | None,
    b: Builder,
    xs: list[Array],
    out: ShapedArray,
    dimension_numbers: _Numbers,
    **params: Any,
) -> Array:
    if name is None and params["update_jaxpr"] is not None:
        raise Unsupported("scatter with a function")
    offsets, collapsed, _, batch, _ = dimension_numbers[:5]
    lengths = iter(xs[2].shape[axis] for axis in offsets)
    sizes = tuple(1 if a in (*collapsed, *batch) else next(lengths) for a in range(len(out.shape)))

    def changes(write: _Write) -> None:
        # The place of a single window is read before the loop, which LLVM can then vectorise.
        single, updates = math.prod(xs[0].shape[:-1]) == 1, xs[1]
        indices = b.loaded(b.readable(xs[0], 0)) if single else b.readable(xs[0], updates.size)
        for index in b.each(updates.shape, independent=single):
            place, inside = _place(b, out, indices, dimension_numbers, sizes, index)
            write(place, functools.partial(combined, inside, updates.at(index)))

    def combined(inside: Scalar, new: Scalar, old: Scalar) -> Scalar:
        new = new if name is None else scalars.RULES[name](b.code, old, new)
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        return new if clips else scalars.select(b.code, inside, new, old)

    return _updated(b, xs, any(each.wide for each in xs), changes)


#: As `shapes.RULES`.
RULES: dict[str, Callable[..., Array]] = {
    **{
        name: functools.partial(_scatter, own.scatters)
        for name, own in TABLE.items()
        if own.scatters
    },
    "scatter": functools.partial(_scatter, None),
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
}
