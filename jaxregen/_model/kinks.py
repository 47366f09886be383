"""Continuous functions with a kink, whose derivative at a tie is one-sided.

The engine applies that rule to the operations themselves, so `jnp.maximum` and the like get it too.
"""

from typing import Any

import jax
import jax.numpy as jnp


def maximum(first: Any, second: Any) -> jax.Array:
    """The larger of two values. In a step, a tie takes the derivative from the right."""
    return jnp.maximum(first, second)


def minimum(first: Any, second: Any) -> jax.Array:
    """The smaller of two values. In a step, a tie takes the derivative from the right."""
    return jnp.minimum(first, second)


def abs(value: Any) -> jax.Array:
    """The absolute value. In a step, its derivative at 0 is the one from the right."""
    return jnp.abs(value)
