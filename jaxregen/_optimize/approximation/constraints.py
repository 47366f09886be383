"""Constraints near one point: which of them are active, and the projection onto them.

Distances are relative: each parameter is measured in units of its size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from optax import projections

from jaxregen._base.types import Array

_SWEEPS, _TIGHT = 400, 1e-7


class LinearConstraints(NamedTuple):
    """After a move `d`, `values + normals @ d` must be at most 0, and where `equal` exactly 0."""

    values: np.ndarray
    normals: np.ndarray
    equal: np.ndarray

    def slack(self, move: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How far inside each constraint a move lands; negative outside."""
        lengths = np.linalg.norm(self.normals * sizes, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(-(self.values + self.normals @ move) / lengths)

    def binding(self, move: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.slack(move, sizes) < _TIGHT

    def met(self, move: np.ndarray, sizes: np.ndarray) -> bool:
        slack = self.slack(move, sizes)
        return bool(np.all(np.where(self.equal, np.abs(slack), -slack) < 100 * _TIGHT))


class KKT(NamedTuple):
    """The conditions of Karush, Kuhn and Tucker, as nearly as they hold at a point."""

    multipliers: np.ndarray
    #: The constraints, and the parameters at a bound, that the cost presses against.
    active: np.ndarray
    pinned: np.ndarray
    #: The gradient of the Lagrangian.
    gradient: np.ndarray

    def weights(self, goals: int) -> np.ndarray:
        """Of the goals in the Lagrangian. The budgets have constant gradients, and are left out."""
        return np.r_[1, self.multipliers][:goals]

    def lagrangian(self, slopes: np.ndarray) -> np.ndarray:
        """Its gradient for each row of gradients of the goals."""
        return np.einsum("rkp,k->rp", slopes, self.weights(slopes.shape[1]))


def fit_multipliers(
    point: np.ndarray,
    gradient: np.ndarray,
    bounds: np.ndarray,
    limits: LinearConstraints,
    touched: np.ndarray | bool,
    sizes: np.ndarray,
) -> KKT:
    """Those of the binding and the `touched` constraints, by non-negative least squares."""
    low, high = point <= bounds[0], point >= bounds[1]
    multipliers = np.zeros(len(limits.values))
    lengths = np.linalg.norm(limits.normals * sizes, axis=1)
    candidates = touched | limits.binding(0 * sizes, sizes) | limits.equal
    if len(rows := np.flatnonzero(candidates & (lengths > 0))):
        from scipy.optimize import nnls

        units = limits.normals[rows] * sizes / lengths[rows, None]
        walls = [
            (np.arange(len(point)) == i) * (2.0 * high[i] - 1) for i in np.flatnonzero(low | high)
        ]
        columns = np.vstack([units, -units * limits.equal[rows, None], *walls]).T
        scale = np.linalg.norm(gradient * sizes) or 1.0
        found = nnls(columns, -gradient * sizes / scale, maxiter=30 * columns.shape[1])[0]
        multipliers[rows] = (found[: len(rows)] - found[len(rows) : 2 * len(rows)]) * scale
        multipliers[rows] /= lengths[rows]
        gradient = gradient + multipliers @ limits.normals
        gradient = np.where(np.abs(gradient * sizes) < 1e-9 * scale, 0.0, gradient)
    pinned = (low & (gradient >= 0)) | (high & (gradient <= 0))
    return KKT(multipliers, limits.equal | (multipliers > 0), pinned, gradient)


def project(
    point: np.ndarray,
    move: np.ndarray,
    bounds: np.ndarray,
    limits: LinearConstraints,
    sizes: np.ndarray,
) -> np.ndarray:
    """The point nearest to `point + move` that is within `bounds` and meets `limits`.

    If none does, it is one within `bounds` that comes close.
    """
    normals = limits.normals * sizes
    lengths = np.linalg.norm(normals, axis=1)
    if not lengths.any():
        return np.clip(point + move, *bounds)
    # A constraint that no parameter moves is replaced by one that always holds.
    moves, lengths = lengths > 0, np.where(lengths > 0, lengths, 1.0)
    normals = np.where(moves[:, None], normals / lengths[:, None], 1.0)
    offsets = np.where(moves, np.clip(-limits.values / lengths, -1e3, 1e3), 1e300)
    box = (bounds - point) / sizes
    found = np.asarray(_dykstra(move / sizes, box, normals, offsets, limits.equal & moves))
    return np.where(
        found <= box[0], bounds[0], np.where(found >= box[1], bounds[1], point + found * sizes)
    )


@jax.jit
def _dykstra(start: Array, box: Array, normals: Array, offsets: Array, equal: Array) -> jax.Array:
    """Dykstra's (1983) projection onto an intersection, from those onto its parts."""

    def onto(x: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        normal, offset, is_equal, increment = row
        plane = projections.projection_hyperplane(x + increment, normal, offset)
        inside = projections.projection_halfspace(x + increment, normal, offset)
        after = jnp.where(is_equal, plane, inside)
        return after, x + increment - after

    def sweep(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, increment, clipped = state
        x, increment = jax.lax.scan(onto, x, (normals, offsets, equal, increment))
        after = projections.projection_box(x + clipped, box[0], box[1])
        return after, increment, x + clipped - after

    first = (start, jnp.zeros_like(normals), jnp.zeros_like(start))
    return jax.lax.fori_loop(0, _SWEEPS, sweep, first)[0]
