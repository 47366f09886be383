"""Any number of uniforms from a few, for draws that a step makes seldom or in a loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

GOLDEN = 0x9E3779B97F4A7C15


def splitmix(state: jax.Array) -> jax.Array:
    """The output of SplitMix64 (Steele, Lea and Flood 2014) in a given state."""
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def to_uniform(bits: jax.Array) -> jax.Array:
    """The midpoint of one of 2**52 (in float32, 2**23) equal cells, and so never 0 or 1."""
    info = jnp.finfo(jnp.float64 if bits.dtype == np.uint64 else jnp.float32)
    one = np.ones((), info.dtype).view(bits.dtype)
    between_1_and_2 = (bits >> (info.bits - info.nmant)) | one
    return lax.bitcast_convert_type(between_1_and_2, info.dtype) - (1 - float(info.eps) / 2)


def seed_shape() -> tuple[int, ...]:
    """Of the uniforms that `stretched` starts from: enough for some 50 random bits."""
    return () if jnp.result_type(float) == np.float64 else (2,)


def stretched(seed: jax.Array, first: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """The uniforms from number `first` on, in a stream that the uniforms `seed` name."""
    if seed.dtype != np.float64:
        key = jax.random.wrap_key_data(seed.view(np.uint32), impl="threefry2x32")
        return to_uniform(jax.random.bits(jax.random.fold_in(key, first), shape))
    places = lax.iota(np.uint64, math.prod(shape)).reshape(shape) if shape else np.uint64(0)
    places += lax.convert_element_type(first, np.uint64)
    origin = splitmix(lax.bitcast_convert_type(seed, np.uint64))
    return to_uniform(splitmix(origin + places * np.uint64(GOLDEN)))
