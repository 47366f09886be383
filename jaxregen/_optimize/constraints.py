"""Constraints near one point: which of them hold the search back, and the way onto them.

Distances are relative: each parameter is measured in units of its size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from optax import projections

_SWEEPS, _TIGHT = 400, 1e-7


class Limits(NamedTuple):
    """After a move `d`, `values + normals @ d` must be at most 0, and where `equal` exactly 0."""

    values: np.ndarray
    normals: np.ndarray
    equal: np.ndarray

    def slack(self, move: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How far inside each constraint a move ends; negative outside."""
        lengths = np.linalg.norm(self.normals * sizes, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(-(self.values + self.normals @ move) / lengths)

    def binding(self, move: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.slack(move, sizes) < _TIGHT

    def met(self, move: np.ndarray, sizes: np.ndarray) -> bool:
        slack = self.slack(move, sizes)
        return bool(np.all(np.where(self.equal, np.abs(slack), -slack) < 100 * _TIGHT))


class Balance(NamedTuple):
    """The conditions of Karush, Kuhn and Tucker, as nearly as they hold at a point."""

    multipliers: np.ndarray
    #: The constraints, and the parameters at a bound, that the cost presses against.
    active: np.ndarray
    pinned: np.ndarray
    #: The gradient of the Lagrangian.
    gradient: np.ndarray


def balance(
    point: np.ndarray,
    gradient: np.ndarray,
    ends: np.ndarray,
    limits: Limits,
    touched: np.ndarray,
    sizes: np.ndarray,
) -> Balance:
    """The multipliers of the `touched` constraints that leave the least of the gradient."""
    low, high = point <= ends[0], point >= ends[1]
    multipliers = np.zeros(len(limits.values))
    lengths = np.linalg.norm(limits.normals * sizes, axis=1)
    if len(rows := np.flatnonzero((touched | limits.equal) & (lengths > 0))):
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
    return Balance(multipliers, limits.equal | (multipliers > 0), pinned, gradient)


def projected(
    point: np.ndarray, move: np.ndarray, ends: np.ndarray, limits: Limits, sizes: np.ndarray
) -> np.ndarray:
    """The point nearest to `point + move` that is within `ends` and meets `limits`.

    If none does, it is one within `ends` that comes close.
    """
    normals = limits.normals * sizes
    lengths = np.linalg.norm(normals, axis=1)
    if not lengths.any():
        return np.clip(point + move, *ends)
    # A constraint that no parameter moves is replaced by one that always holds.
    moves, lengths = lengths > 0, np.where(lengths > 0, lengths, 1.0)
    normals = np.where(moves[:, None], normals / lengths[:, None], 1.0)
    offsets = np.where(moves, np.clip(-limits.values / lengths, -1e3, 1e3), 1e300)
    box = (ends - point) / sizes
    found = np.asarray(_dykstra(move / sizes, box, normals, offsets, limits.equal & moves))
    return np.where(
        found <= box[0], ends[0], np.where(found >= box[1], ends[1], point + found * sizes)
    )


@jax.jit
def _dykstra(start: Any, box: Any, normals: Any, offsets: Any, equal: Any) -> jax.Array:
    """Dykstra's (1983) projection onto an intersection, from those onto its parts."""

    def onto(x: Any, row: Any) -> tuple[Any, Any]:
        normal, offset, is_equal, lost = row
        plane = projections.projection_hyperplane(x + lost, normal, offset)
        inside = projections.projection_halfspace(x + lost, normal, offset)
        after = jnp.where(is_equal, plane, inside)
        return after, x + lost - after

    def sweep(_: Any, state: Any) -> Any:
        x, lost, clipped = state
        x, lost = jax.lax.scan(onto, x, (normals, offsets, equal, lost))
        after = projections.projection_box(x + clipped, box[0], box[1])
        return after, lost, x + clipped - after

    first = (start, jnp.zeros_like(normals), jnp.zeros_like(start))
    return jax.lax.fori_loop(0, _SWEEPS, sweep, first)[0]
