"""Many quantiles of one law, by interpolating a table of them (Hörmann and Leydold 2003).

A quantile that has no formula costs a search. The table takes a few thousand searches, and serves
each cell in which it is seen to be accurate. Only the draws in the other cells get a search each.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxregen._base.component import is_traced
from jaxregen._base.markers import detach

# The cells are even in the logit of the probability, from -_REACH to _REACH.
_CELLS, _REACH = 2048, 12.0
_WIDTH = 2 * _REACH / _CELLS
#: The searches that a table takes: each cell's ends and middle, and one more end on either side.
TABLE_SIZE = 2 * _CELLS + 5

Quantile = Callable[[jax.Array], jax.Array]


def _cubic(nodes: jax.Array, cell: jax.Array, t: jax.Array | float) -> jax.Array:
    """Newton's polynomial through the four nodes around `cell`, at the share `t` of its width."""
    before, left, right, after = (nodes[cell + offset] for offset in range(4))
    second = (right - left) - (left - before)
    third = (after - right) - (right - left) - second
    return left + t * (right - left + (t - 1) * (second / 2 + (t + 1) * third / 6))


def tabulated(quantile: Quantile, u: jax.Array, has_density: bool) -> jax.Array:
    """`quantile(u)` for a long vector `u`. The function must be monotone.

    It is only given vectors of `TABLE_SIZE`, so that it is compiled once.
    """

    def search(own: jax.Array) -> jax.Array:
        return quantile(own).astype(u.dtype)

    grid = special.expit((np.arange(TABLE_SIZE) - 2) * _WIDTH / 2 - _REACH)
    x, missed = _interpolated(search(jnp.asarray(grid, u.dtype)), u, has_density)
    # The places are padded to whole chunks with one past the end, where nothing is written.
    if is_traced(missed):
        (places,) = jnp.nonzero(missed, size=len(u) + -len(u) % TABLE_SIZE, fill_value=len(u))
    else:
        places = np.flatnonzero(missed)
        places = np.pad(places, (0, -len(places) % TABLE_SIZE), constant_values=len(u))

    def mended(x: jax.Array, chunk: jax.Array | np.ndarray) -> jax.Array:
        return x.at[chunk].set(search(u.at[chunk].get(mode="fill", fill_value=0.5)), mode="drop")

    def mended_if_needed(x: jax.Array, chunk: jax.Array) -> tuple[jax.Array, None]:
        return jax.lax.cond(chunk[0] < len(u), mended, lambda x, _: x, x, chunk), None

    chunks = places.reshape(-1, TABLE_SIZE)
    if isinstance(chunks, np.ndarray):
        return functools.reduce(mended, chunks, x)
    return jax.lax.scan(mended_if_needed, x, chunks)[0]


@jax.jit
def _interpolated(table: jax.Array, u: jax.Array, has_density: bool) -> tuple[jax.Array, jax.Array]:
    """The quantiles by the table, and which of them it does not serve."""
    nodes, middles = table[::2], table[3:-2:2]
    left, right = detach(nodes[1:-2]), detach(nodes[2:-1])
    flat, eps = left == right, float(jnp.finfo(u.dtype).eps)
    error = jnp.abs(detach(_cubic(nodes, jnp.arange(_CELLS), 0.5) - middles))
    smooth = error <= eps**0.4 * jnp.abs(right - left) + 2 * eps * jnp.abs(left)
    accurate = flat | (smooth & has_density)

    place = (jnp.log(u) - jnp.log1p(-u) + _REACH) / _WIDTH
    cell = jnp.clip(jnp.floor(place), 0, _CELLS - 1).astype(jnp.int32)
    x, ends = _cubic(nodes, cell, place - cell), (nodes[cell + 1], nodes[cell + 2])
    # Staying within its cell keeps a sample within the bounds of the law.
    inside = (detach(x) - left[cell]) * (right[cell] - detach(x)) > 0
    x = jnp.where(inside, x, jnp.where(place - cell < 0.5, *ends))
    return x, ~accurate[cell] | (place < 0) | (place > _CELLS)
