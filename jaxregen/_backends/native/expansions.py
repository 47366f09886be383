"""Primitives written in terms of simpler ones, as JAX functions."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxregen._backends import elementary
from jaxregen._backends.native.code import Unsupported
from jaxregen._ir.primitives import TABLE, binary

# A sort compares every pair.
_LONGEST_SORT = 64


def _in_double(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def expansion(*xs: jax.Array, **_: object) -> jax.Array:
        return function(*(x.astype(jnp.float64) for x in xs)).astype(xs[0].dtype)

    return expansion


def _integer_power(x: jax.Array, y: int) -> jax.Array:
    result, square = jnp.ones_like(x), x
    for place, bit in enumerate(reversed(f"{abs(y):b}")):
        square = square * square if place else x
        result = result * square if bit == "1" else result
    return 1 / result if y < 0 else result


def _sign(x: jax.Array) -> jax.Array:
    one = jnp.ones_like(x)
    return lax.select(x > 0, one, lax.select(x < 0, jnp.zeros_like(x) - one, x))


def _gamma_slope(shape: jax.Array, x: jax.Array) -> jax.Array:
    """The derivative of `igamma` in its shape, by five-point differences of the smaller tail."""
    step, upper = 1e-3 * jnp.minimum(shape, jnp.sqrt(shape)), x > shape

    def tail(steps: int) -> jax.Array:
        moved = shape + steps * step
        return jnp.where(upper, -lax.igammac(moved, x), lax.igamma(moved, x))

    return (8 * (tail(1) - tail(-1)) - (tail(2) - tail(-2))) / (12 * step)


def _rank(x: jax.Array) -> jax.Array:
    """An integer in IEEE 754's total order of floats, where -0 is below 0 and NaN is at an end."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


#: For the operations that are `approximable`: forms that fill a vector.
APPROXIMATE: dict[str, Callable[..., jax.Array]] = {
    "log": _in_double(elementary.log),
    "log1p": _in_double(elementary.log1p),
    "pow": _in_double(elementary.power),
}
#: By primitive: a function of the operands and the parameters, which is traced for single numbers.
ELEMENTWISE: dict[str, Callable[..., jax.Array]] = {
    **{name: _in_double(getattr(elementary, name)) for name in ("exp", "expm1", "tanh")},
    "log1p": _in_double(functools.partial(elementary.log1p, log=lax.log)),
    "lt_to": lambda x, y: _rank(x) < _rank(y),
    "le_to": lambda x, y: _rank(x) <= _rank(y),
    "igamma_grad_a": _in_double(_gamma_slope),
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "square": lambda x: x * x,
    "integer_pow": _integer_power,
    "sign": _sign,
    "is_finite": lambda x: jnp.abs(x) < jnp.inf,
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": lambda x, *terms, **_: functools.reduce(lambda p, c: p * x + c, terms[::-1]),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
}


def _first_best(
    best: Callable[..., jax.Array], x: jax.Array, axes: tuple[int], index_dtype: DTypeLike
) -> jax.Array:
    (axis,) = axes
    wins = (x == best(x, axis, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    return jnp.min(jnp.where(wins, places, x.shape[axis]), axis).astype(index_dtype)


def _cumulative(
    combine: Callable[..., jax.Array], x: jax.Array, axis: int, reverse: bool
) -> jax.Array:
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    _, rest = lax.scan(
        lambda total, row: ((after := combine(total, row)), after), rows[0], rows[1:]
    )
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], rest]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _sort(*xs: jax.Array, dimension: int, num_keys: int, **_: object) -> list[jax.Array]:
    """An element's place is the number of those before it. NaN comes last."""
    length, rows = xs[0].shape[dimension], [jnp.moveaxis(x, dimension, -1) for x in xs]
    if length > _LONGEST_SORT:
        raise Unsupported(f"a sort of more than {_LONGEST_SORT} elements")
    shape = (*rows[0].shape, length)
    own, other = (lax.broadcasted_iota(jnp.int32, shape, len(shape) - back) for back in (2, 1))
    before = other < own
    for key in reversed(rows[:num_keys]):
        a, b = key[..., None, :], key[..., :, None]
        less, more = (a < b) | ((a == a) & (b != b)), (a > b) | ((a != a) & (b == b))
        before = less | (~more & before)
    places = jnp.sum(before, axis=-1, dtype=jnp.int32)
    order = jnp.sum(jnp.where(places[..., None, :] == own, other, 0), axis=-1, dtype=jnp.int32)
    taken = (jnp.take_along_axis(row, order, -1, mode="promise_in_bounds") for row in rows)
    return [jnp.moveaxis(row, -1, dimension) for row in taken]


def _top(x: jax.Array, k: int, axis: int = -1, **_: object) -> list[jax.Array]:
    axis %= x.ndim
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    ordered = _sort(~_rank(x), x, places, dimension=axis, num_keys=1)[1:]
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in ordered]


def _bitcast(x: jax.Array, new_dtype: np.dtype) -> jax.Array:
    """Between types of different widths. The narrower has a last axis, with its low bits first."""
    old, new = (np.dtype(f"u{np.dtype(kind).itemsize}") for kind in (x.dtype, new_dtype))
    narrow, wide = sorted((old.itemsize, new.itemsize))
    bits, shifts = lax.bitcast_convert_type(x, old), np.arange(0, 8 * wide, 8 * narrow)
    if new.itemsize < old.itemsize:
        bits = (bits[..., None] >> shifts.astype(old)).astype(new)
    else:
        bits = jnp.sum(bits.astype(new) << shifts.astype(new), -1, new)
    return lax.bitcast_convert_type(bits, new_dtype)


def _platform_index(platforms: tuple[tuple[str, ...] | None, ...]) -> jax.Array:
    """The branch for a CPU in `lax.platform_dependent`, whose default comes last."""
    return jnp.int32(next(i for i, own in enumerate(platforms) if own is None or "cpu" in own))


def _pad(
    x: jax.Array, filler: jax.Array, padding_config: Sequence[tuple[int, int, int]]
) -> jax.Array:
    def filled(axis: int, length: int) -> jax.Array:
        return jnp.full((*x.shape[:axis], max(length, 0), *x.shape[axis + 1 :]), filler)

    for axis, (low, high, between) in enumerate(padding_config):
        if between and (count := x.shape[axis]):
            spaced = jnp.stack([x, *[filled(axis, count)] * between], axis + 1)
            x = spaced.reshape(*x.shape[:axis], count * (between + 1), *x.shape[axis + 1 :])
            x = lax.slice_in_dim(x, 0, x.shape[axis] - between, axis=axis)
        x = jnp.concatenate([filled(axis, low), x, filled(axis, high)], axis)
        x = lax.slice_in_dim(x, max(-low, 0), x.shape[axis] - max(-high, 0), axis=axis)
    return x


def _split(x: jax.Array, sizes: Sequence[int], axis: int) -> list[jax.Array]:
    ends = np.cumsum(sizes).tolist()
    return [
        lax.slice_in_dim(x, end - n, end, axis=axis) for end, n in zip(ends, sizes, strict=True)
    ]


def _unstack(x: jax.Array, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


def _tile(x: jax.Array, reps: tuple[int, ...]) -> jax.Array:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = lax.broadcast_in_dim(x, sum(pairs, ()), range(1, 2 * x.ndim, 2))
    return spread.reshape(tuple(map(math.prod, pairs)))


#: The same, traced for the operands' shapes.
SHAPED: dict[str, Callable[..., jax.Array | list[jax.Array]]] = {
    **{
        name: functools.partial(_cumulative, binary(traits.accumulates))
        for name, traits in TABLE.items()
        if traits.accumulates
    },
    "cumlogsumexp": functools.partial(_cumulative, jnp.logaddexp),
    "argmax": functools.partial(_first_best, jnp.max),
    "argmin": functools.partial(_first_best, jnp.min),
    "sort": _sort,
    "top_k": _top,
    "bitcast_convert_type": _bitcast,
    "platform_index": _platform_index,
    "empty": lambda shape, dtype, **_: jnp.zeros(shape, dtype),
    "pad": _pad,
    "split": _split,
    "unstack": _unstack,
    "tile": _tile,
}
