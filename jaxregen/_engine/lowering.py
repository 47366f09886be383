"""Forms of common operations that XLA compiles to faster CPU code. Every model gets them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

KERNEL_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Spares a copy of the state in each step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # A single kernel cannot call XLA's thread pool, and our own threads fill the cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@functools.cache
def _pade() -> tuple[list[float], list[float]]:
    """log(1 + x) / x as a ratio of polynomials: Gauss's rule for the integral of 1 / (1 + t x)."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    factors = [np.poly1d([(node + 1) / 2, 1]) for node in nodes]
    others = (math.prod(factors[:i] + factors[i + 1 :]) for i in range(len(factors)))
    top = sum(rest * (weight / 2) for rest, weight in zip(others, weights, strict=True))
    return np.poly1d(top).coeffs.tolist(), np.poly1d(math.prod(factors)).coeffs.tolist()


def _polynomial(terms: list[Any], x: jax.Array) -> Any:
    """Estrin's scheme, from the constant term up. Its chain is half as long as Horner's."""
    pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
    pairs += terms[2 * len(pairs) :]
    return pairs[0] if len(pairs) == 1 else _polynomial(pairs, x * x)


def _bits(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


def _as_float(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def positive_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive, finite float64, to a relative error of 1e-14."""
    # Before AVX-512 there is no vector form of a signed 64-bit shift, or of a cast to a float.
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64) + (_bits(1.0) - _bits(0.5**0.5))
    exponent = _as_float((bits >> 52) | _bits(2.0**52)) - (2.0**52 + 1023)
    mantissa = _as_float((bits & np.uint64(2**52 - 1)) + _bits(0.5**0.5))
    # The division comes last: XLA would split the loop at one whose result is used twice.
    rest = mantissa - 1
    top, bottom = (_polynomial(terms[::-1], rest) for terms in _pade())
    return exponent * math.log(2) + rest * top / bottom


def log(x: jax.Array) -> jax.Array:
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), positive_log(x), irregular)


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Ask XLA to compile a whole loop as one function, with no dispatch between its steps.

    It needs `KERNEL_OPTIONS`. This and `apart` are the only uses of JAX's experimental metadata.
    They change the speed, not the numbers.
    """
    result = jax.jit(function)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compute an array once and store it. XLA would copy its formula into each of its users."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")
