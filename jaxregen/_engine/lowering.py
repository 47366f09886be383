"""Forms of common operations that XLA compiles to faster CPU code. Every model gets them."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxregen._engine.graph import Op

_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))

# What XLA can compile inside a single CPU kernel. With anything else, a loop stays a plain loop.
_KERNEL_OPS = frozenset(
    """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    concatenate convert_element_type copy cos div dynamic_slice eq erf erf_inv erfc exp expm1 floor
    gather ge gt integer_pow iota is_finite le lgamma log log1p logistic lt max min mul ne neg not
    or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square
    squeeze stack sub tanh transpose unstack xor
    """.split()  # noqa: SIM905
)


def log(x: jax.Array) -> jax.Array:
    """The natural logarithm of a float64, within 2 units in the last place, in vector code."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 atanh s, and |s| < 0.172.
    s = (mantissa - 1) / (mantissa + 1)
    squared, series = s * s, 2 / 19
    for power in range(17, 0, -2):
        series = series * squared + 2 / power
    regular = exponent.astype(jnp.float64) * math.log(2) + s * series
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), regular, irregular)


def apply(op: Op, *arguments: Any) -> list[Any]:
    if op.name == "log" and jnp.result_type(arguments[0]) == np.float64:
        return [log(jnp.asarray(arguments[0]))]
    return op(*arguments)


def fits_one_kernel(ops: Iterable[Op]) -> bool:
    double = jnp.result_type(float) == np.float64
    return double and jax.default_backend() == "cpu" and all(op.name in _KERNEL_OPS for op in ops)


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Ask XLA to compile a whole loop as one function, with no dispatch between its steps.

    This is the only use of JAX's experimental metadata. It changes the speed, not the numbers.
    """
    result = jax.jit(function)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def compiler_options() -> dict[str, Any]:
    return {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}
