"""Constraints near one point: which of them are active, and the projection onto them.

Distances are relative: each parameter is measured in units of its size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from optax import projections

from jaxregen._base.types import Array

_SWEEPS, _TIGHT = 400, 1e-7


class LinearConstraints(NamedTuple):
    """After a move `d`, `values + normals @ d` must be at most 0, and where `equal` exactly 0."""

    point: np.ndarray
    sizes: np.ndarray
    bounds: np.ndarray
    values: np.ndarray
    normals: np.ndarray
    equal: np.ndarray

    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.normals * self.sizes, axis=1)

    @np.errstate(divide="ignore", invalid="ignore")
    def slack(self, target: np.ndarray) -> np.ndarray:
        """How far `target` is inside each constraint; negative outside."""
        return np.nan_to_num(-(self.values + self.normals @ (target - self.point)) / self.lengths())

    def binding(self, target: np.ndarray) -> np.ndarray:
        return self.slack(target) < _TIGHT

    def met(self, target: np.ndarray) -> bool:
        slack = self.slack(target)
        return bool(np.all(np.where(self.equal, np.abs(slack), -slack) < 100 * _TIGHT))

    def project(self, move: np.ndarray) -> np.ndarray:
        """The feasible point nearest to `point + move`, or else a close one within the bounds."""
        point, sizes, (low, high), values, normals, equal = self
        if not (moves := (lengths := self.lengths()) > 0).any():
            return np.clip(point + move, low, high)
        # A constraint that no parameter moves is replaced by one that always holds.
        lengths, box = np.where(moves, lengths, 1.0), (self.bounds - point) / sizes
        normals = np.where(moves[:, None], normals * sizes / lengths[:, None], 1.0)
        offsets = np.where(moves, np.clip(-values / lengths, -1e3, 1e3), 1e300)
        found = np.asarray(_dykstra(move / sizes, box, normals, offsets, equal & moves))
        return np.select([found <= box[0], found >= box[1]], [low, high], point + found * sizes)


class KKT(NamedTuple):
    """The conditions of Karush, Kuhn and Tucker, as nearly as they hold at a point."""

    constraints: LinearConstraints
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


def fit_kkt(constraints: LinearConstraints, gradient: np.ndarray, touched: ArrayLike) -> KKT:
    """Fits multipliers to the binding and `touched` constraints, by non-negative least squares."""
    point, sizes, bounds, _, normals, equal = constraints
    low, high, lengths = point <= bounds[0], point >= bounds[1], constraints.lengths()
    multipliers = np.zeros(len(normals))
    candidates = np.logical_or(touched, equal) | constraints.binding(point)
    if len(rows := np.flatnonzero(candidates & (lengths > 0))):
        from scipy.optimize import nnls

        units, places = normals[rows] * sizes / lengths[rows, None], np.arange(len(point))
        walls = [(places == i) * (2.0 * high[i] - 1) for i in np.flatnonzero(low | high)]
        columns = np.vstack([units, -units * equal[rows, None], *walls]).T
        scale = np.linalg.norm(gradient * sizes) or 1.0
        found = nnls(columns, -gradient * sizes / scale, maxiter=30 * columns.shape[1])[0]
        multipliers[rows] = (found[: len(rows)] - found[len(rows) : 2 * len(rows)]) * scale
        multipliers[rows] /= lengths[rows]
        gradient = gradient + multipliers @ normals
        gradient = np.where(np.abs(gradient * sizes) < 1e-9 * scale, 0.0, gradient)
    pinned = (low & (gradient >= 0)) | (high & (gradient <= 0))
    return KKT(constraints, multipliers, equal | (multipliers > 0), pinned, gradient)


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
