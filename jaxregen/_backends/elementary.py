"""Elementary functions of a float64 without branches or tables, so that lanes fill a vector.

Each has a relative error of about 1e-14. A number too small to be normal counts as 0, as in XLA.
JAX's own `log` and `pow` are exact where the result is a float. These are not, so `approximation`
decides where they may be used.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_TINY = float(np.finfo(np.float64).tiny)
# Adding this rounds a number to an integer, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts, the first so short that its product with an exponent is exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = (math.log(2) - _LOG2_HIGH) + 2.3190468138462996e-17


@functools.cache
def _log_terms() -> list[float]:
    """log((1 + s) / (1 - s)) / s in powers of s^2, economised to a relative error of 6e-16."""
    tail = np.polynomial.Polynomial(2 / np.arange(3, 31, 2))
    series = tail.convert([0, (3 - 8**0.5) ** 2], np.polynomial.Chebyshev).truncate(6)
    return [2.0, *series.convert(kind=np.polynomial.Polynomial).coef.tolist()]


def _polynomial(terms: list[Any], x: jax.Array) -> Any:
    """Estrin's scheme, from the constant term up. Its chain is half as long as Horner's."""
    pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
    pairs += terms[2 * len(pairs) :]
    return pairs[0] if len(pairs) == 1 else _polynomial(pairs, x * x)


def _bits(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


def _as_bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(x, jnp.uint64)


def _as_float(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def log_parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The whole e and the small s for which a positive, finite x is 2^e (1 + s) / (1 - s)."""
    # Before AVX-512 there is no vector form of a signed 64-bit shift, or of a cast to a float.
    bits = _as_bits(x) + (_bits(1.0) - _bits(0.5**0.5))
    exponent = _as_float((bits >> 52) | _bits(2.0**52)) - (2.0**52 + 1023)
    mantissa = _as_float((bits & np.uint64(2**52 - 1)) + _bits(0.5**0.5))
    return exponent, (mantissa - 1) / (mantissa + 1)


def log_from_parts(exponent: jax.Array, small: jax.Array) -> jax.Array:
    return exponent * math.log(2) + small * _polynomial(_log_terms(), small * small)


def positive_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive, finite number."""
    return log_from_parts(*log_parts(x))


def log(x: jax.Array) -> jax.Array:
    irregular = jnp.where(jnp.abs(x) < _TINY, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x >= _TINY) & (x < jnp.inf), positive_log(x), irregular)


def log1p(x: jax.Array, log: Callable[[jax.Array], jax.Array] = log) -> jax.Array:
    """The last term puts back what rounding took from 1 + x."""
    whole = 1 + x
    lost = jnp.where((whole > 0) & (whole < jnp.inf), (x - (whole - 1)) / whole, 0.0)
    return log(whole) + lost


def _exponential(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Half of a power of 2, and the r for which exp(x) is that power times 1 + r."""
    x = jnp.minimum(x, 710.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    rest = (x - whole * _LOG2_HIGH) - whole * _LOG2_LOW
    series = _polynomial([1 / math.factorial(n) for n in range(2, 14)], rest)
    return _as_float((_as_bits(shifted) + np.uint64(1022)) << 52), rest + rest * rest * series


def exp(x: jax.Array) -> jax.Array:
    half, rest = _exponential(x)
    return jnp.where(x < -708, 0.0, half * (2 + 2 * rest))


def expm1(x: jax.Array) -> jax.Array:
    half, rest = _exponential(x)
    return jnp.where(x < -708, -1.0, 2 * (half * rest + (half - 0.5)))


def tanh(x: jax.Array) -> jax.Array:
    grown = expm1(2 * jnp.minimum(x, 20.0))
    return grown / (grown + 2)


def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """The error grows with the logarithm of the result. A square and a first power are exact."""
    size = jnp.where(
        (y == 0) | (jnp.abs(x) == 1) & (y == y) | (x == 1), 1.0, exp(y * log(jnp.abs(x)))
    )
    size = jnp.where(y == 1, jnp.abs(x), jnp.where(y == 2, x * x, size))
    whole, even = jnp.floor(y) == y, jnp.floor(y / 2) == y / 2
    negative = _as_bits(x) >> 63 == 1
    signed = jnp.where(negative & whole & ~even, -size, size)
    return jnp.where((x < 0) & (x > -jnp.inf) & ~whole, jnp.nan, signed)
