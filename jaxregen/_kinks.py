"""Continuous functions with a kink, whose derivative at a tie is one-sided."""

from typing import Any

import jax
import jax.numpy as jnp


def maximum(first: Any, second: Any) -> jax.Array:
    """The larger of two values. In a step, a tie takes the derivative from the right."""
    return jnp.maximum(first, second)


def minimum(first: Any, second: Any) -> jax.Array:
    """The smaller of two values. In a step, a tie takes the derivative from the right."""
    return jnp.minimum(first, second)
