"""Solves the balance equations of a finite chain, given its probabilities or its rates."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxregen.models.toolkit import Array

# A run finds the likeliest state again in each slice. Past this size, only LAPACK is fast enough.
_MOST_REDUCED = 100


def _equations(xp: ModuleType, matrix: Array) -> Array:
    """One balance equation follows from the others, so the sum of 1 takes its place."""
    generator = matrix - xp.diag(matrix.sum(axis=1))
    return xp.where(np.arange(len(matrix))[:, None] == 0, 1.0, generator.T)


def stationary(
    matrix: np.ndarray, changes: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The stationary law, and its derivative for each of `changes`, which are the matrix's."""
    size, factors = len(matrix), scipy.linalg.lu_factor(_equations(np, matrix))
    law = scipy.linalg.lu_solve(factors, np.eye(1, size)[0])

    def slope(change: np.ndarray) -> np.ndarray:
        flat = change.reshape(size, size, -1)
        outflow = law[:, None] * flat.sum(axis=1) - np.tensordot(law, flat, 1)
        outflow[0] = 0.0
        return scipy.linalg.lu_solve(factors, outflow, check_finite=False).reshape(change.shape[1:])

    return law, [slope(change) for change in changes]


def likeliest(matrix: jax.Array) -> jax.Array:
    """The state with the most stationary mass. The native back end has no linear solver."""
    if len(matrix) <= _MOST_REDUCED:
        return jnp.argmax(_by_state_reduction(matrix))
    return jnp.argmax(jnp.linalg.solve(_equations(jnp, matrix), jnp.eye(len(matrix))[0]))


def _by_state_reduction(matrix: jax.Array) -> jax.Array:
    """The stationary law, by the algorithm of Grassmann, Taksar and Heyman."""
    states = jnp.arange(len(matrix))

    def remove(matrix: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Moves into the last state that is left go straight on to where it leads."""
        into, out = (jnp.where(states < state, x, 0.0) for x in (matrix[:, state], matrix[state]))
        visits = into / out.sum()
        return matrix + jnp.outer(visits, out), visits

    def restore(law: jax.Array, removed: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        state, visits = removed
        law = jnp.where(states == state, jnp.sum(law * visits), law)
        return law / law.sum(), None

    _, visits = jax.lax.scan(remove, matrix, states[1:], reverse=True)
    return jax.lax.scan(restore, (states == 0).astype(matrix.dtype), (states[1:], visits))[0]
