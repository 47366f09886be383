"""Continuous functions with a kink, whose derivative at a tie is one-sided.

The engine applies that rule to the operations themselves, so `jnp.maximum` and the like get it too.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def maximum(first: ArrayLike, second: ArrayLike) -> jax.Array:
    """The larger of two values. In a step, a tie takes the derivative from the right."""
    return jnp.maximum(first, second)


def minimum(first: ArrayLike, second: ArrayLike) -> jax.Array:
    """The smaller of two values. In a step, a tie takes the derivative from the right."""
    return jnp.minimum(first, second)


def abs(value: ArrayLike) -> jax.Array:
    """The absolute value. In a step, its derivative at 0 is the one from the right."""
    return jnp.abs(value)
