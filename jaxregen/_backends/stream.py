"""The random stream. A lane's numbers depend on the key and the lane's index alone.

In float64 a lane fills each block of steps by xoshiro256+ (Blackman and Vigna 2021), which needs no
multiplication; only its top 52 bits are used, as its lowest are weak. Each block starts it afresh
from the next four outputs of SplitMix64 (Steele, Lea and Flood 2014). That is a hash of a counter
and of a seed that JAX's generator derives from the key, so a lane carries nothing from block to
block. Without 64-bit integers, JAX's generator fills the block.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends import threefry
from jaxregen._base.component import is_traced
from jaxregen._base.errors import ArgumentError
from jaxregen._base.stretching import GOLDEN, splitmix, to_uniform
from jaxregen._base.transformations import is_transformed
from jaxregen._base.types import Array

# A checkpoint of format 1 has used the counters from 0 on as uniforms, so blocks start half-way.
_HALF_WAY = 2**63
Shapes = Sequence[tuple[int, ...]]


def as_key(key: object) -> jax.Array:
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ArgumentError(f"key must be one JAX key, such as jax.random.key(0), but it is {key!r}.")


def lane_seeds(key: jax.Array, lanes: Array) -> Array:
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if usual and _is_double() and not (is_transformed() or is_traced((key, lanes))):
        return threefry.folded_bits(np.asarray(jax.random.key_data(key)), np.asarray(lanes))
    return _seeds_in_jax(key, lanes)


@jax.jit
def _seeds_in_jax(key: jax.Array, lanes: jax.Array) -> jax.Array:
    def seed(lane: jax.Array) -> jax.Array:
        own = jax.random.fold_in(key, lane)
        return jax.random.bits(own, (), "uint64") if _is_double() else jax.random.bits(own, (2,))

    return jax.vmap(seed, out_axes=-1)(lanes)


def xoshiro(state: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
    """The next state of xoshiro256+, and its output in this one."""
    a, b, c, d = state
    output, c, d = a + d, c ^ a, d ^ b
    return [a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)], output


def first_state(seeds: Array, block: ArrayLike) -> list[jax.Array]:
    """Of a block. Its words differ, since the hash is one to one, and so are never all 0."""
    base = jnp.add(seeds, jnp.asarray(block).astype("uint64") * np.uint64(4 * GOLDEN % 2**64))
    return [splitmix(base + np.uint64((_HALF_WAY + i) * GOLDEN % 2**64)) for i in range(1, 5)]


def next_uniforms(
    state: list[jax.Array], shape: tuple[int, ...]
) -> tuple[list[jax.Array], jax.Array]:
    """The state after an array of uniforms, and that array, with any lanes last."""

    # XLA is several times as fast on one array as on four.
    def turn(words: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        after, bits = xoshiro(list(words))
        return jnp.stack(after), bits

    if shape == ():
        state, bits = xoshiro(state)
        return state, to_uniform(bits)
    words, bits = jax.lax.scan(turn, jnp.stack(state), length=math.prod(shape))
    return list(words), to_uniform(bits.reshape((*shape, *state[0].shape)))


def uniforms(seeds: Array, block: ArrayLike, steps: int, shapes: Shapes) -> list[jax.Array]:
    """For each of `shapes`, a block's uniforms, as an array (steps, *shape, lanes)."""
    if not (_is_double() and shapes):
        return hashed(seeds, block, steps, shapes)
    ends = _ends(shapes)
    _, flat = next_uniforms(first_state(seeds, block), (steps, ends[-1]))
    parts = (flat[:, ends[i] : ends[i + 1]] for i in range(len(shapes)))
    return [x.reshape(steps, *shape, len(seeds)) for x, shape in zip(parts, shapes, strict=True)]


def hashed(seeds: Array, block: ArrayLike, steps: int, shapes: Shapes) -> list[jax.Array]:
    """As `uniforms`, each by the hash alone: for a start, and for a checkpoint of format 1."""
    ends = _ends(shapes)
    count = steps * ends[-1]
    places = np.arange(count).reshape(steps, ends[-1])
    places = [places[:, ends[i] : ends[i + 1]].reshape(steps, *s) for i, s in enumerate(shapes)]
    if _is_double():
        base = seeds + jnp.asarray(block).astype("uint64") * np.uint64(count * GOLDEN % 2**64)
        offsets = [(place[..., None].astype("uint64") + 1) * np.uint64(GOLDEN) for place in places]
        return [to_uniform(splitmix(jnp.add(*jnp.broadcast_arrays(base, o)))) for o in offsets]

    def fill(seed: jax.Array) -> jax.Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return jax.random.bits(jax.random.fold_in(key, block), (count,))

    bits = jax.vmap(fill, in_axes=-1, out_axes=-1)(jnp.asarray(seeds))
    return [to_uniform(bits[place]) for place in places]


def of_step(seed: jax.Array, step: ArrayLike, shapes: Shapes) -> list[jax.Array]:
    """The same numbers as `hashed`, for one lane and the step of that number, in float64."""
    ends = _ends(shapes)
    base = seed + jnp.asarray(step).astype("uint64") * np.uint64(ends[-1] * GOLDEN % 2**64)
    offsets = np.arange(1, ends[-1] + 1, dtype=np.uint64) * np.uint64(GOLDEN)
    parts = (offsets[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(shapes))
    return [to_uniform(splitmix(base + part)) for part in parts]


def _ends(shapes: Shapes) -> list[int]:
    return list(itertools.accumulate(map(math.prod, shapes), initial=0))


def _is_double() -> bool:
    return jnp.result_type(float) == np.float64
