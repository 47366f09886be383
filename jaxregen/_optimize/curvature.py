"""The Hessian of the cost along the constraints, from gradients on common random numbers.

Every run nudges all the parameters at once, by the signs of a Hadamard matrix. Each run then bears
on each entry, so that the noise does not grow with the number of parameters.
"""

from typing import NamedTuple

import numpy as np

from jaxregen._optimize.constraints import Balance, Limits
from jaxregen._optimize.walk import Walk
from jaxregen._statistics.ratios import stderr

_WIDEST, _SHARP = 0.15, 0.2


class Curvature(NamedTuple):
    #: The inverse Hessian in the directions that are free, made positive definite.
    inverse: np.ndarray
    #: Takes the values of the constraints to minus the cheapest move that brings them to 0.
    restore: np.ndarray
    #: Whether the cost was seen to curve upwards in every free direction.
    convex: bool
    #: The share by which the estimate may overstate the curvature.
    doubt: float
    #: The moves that were made to each side of the point, one to a row.
    nudges: np.ndarray
    #: The directions that are free, one to a column.
    free: np.ndarray


def curvature(
    walk: Walk,
    point: np.ndarray,
    limits: Limits,
    balance: Balance,
    steps: float,
    widest: float = _WIDEST,
) -> Curvature:
    """`steps` is the length of all the runs together, unless their noise calls for more.

    No parameter is nudged by more than the share `widest` of its size.
    """
    sizes, free = walk.sizes(point), np.eye(len(point))[:, ~balance.pinned]
    normals = (limits.normals * sizes * balance.active[:, None]) @ free
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    onto = free @ np.linalg.pinv(normals / lengths, rtol=1e-9) / lengths.T
    shares, vectors = np.linalg.eigh(free.T @ onto @ normals)
    basis = free @ vectors[:, shares < 0.5]
    if not basis.size:
        return Curvature(
            np.zeros((len(point), len(point))), sizes[:, None] * onto, True, 0.0, basis.T, basis
        )
    # Long cycles mean that instability is near, and that the curvature changes fast.
    share = 0.05 if walk.objective.finite else np.clip(0.2 / walk.here.cycle_length, 0.01, 0.05)
    tries = [(share, steps)] * int(share < widest) + [(widest, n * steps) for n in (1, 4, 16)]
    signs = _hadamard(free.shape[1]) @ free.T @ basis @ basis.T
    signs = signs[np.abs(signs).max(axis=1) > 0.1]
    signs /= np.maximum(np.abs(signs).max(axis=1, keepdims=True), 1)
    while True:
        share, steps = tries.pop(0)
        across = _differences(walk, point, balance, share * signs, basis, steps)
        rows = across @ basis
        rows = (rows + rows.transpose(0, 2, 1)) / 2
        eigenvalues, vectors = np.linalg.eigh(rows[0])
        errors = stderr(vectors.T @ rows @ vectors)
        # An entry's noise matters against the two eigenvalues that it joins.
        weights = np.minimum(np.abs(eigenvalues)[:, None] / (np.abs(eigenvalues) + 1e-300), 1)
        noise = np.sqrt(np.sum(errors**2 * weights, axis=1))
        # Pathwise gradients are sharp at once. Scores need a wide nudge, and perhaps longer runs.
        # Most of what is left under `max_steps` is for the steps that the Hessian serves.
        if (
            not tries
            or 4 * tries[0][1] > walk.spare()
            or np.all(noise <= _SHARP * np.abs(eigenvalues))
        ):
            break
    least = np.maximum(2 * noise, 1e-9 * np.max(np.abs(eigenvalues)))
    safe = np.maximum(np.abs(eigenvalues), least)
    safe = np.where(safe > 0, safe, np.inf)
    reduced = vectors / safe @ vectors.T
    restore = sizes[:, None] * (onto - basis @ reduced @ across[0] @ onto)
    # A wide nudge overstates the curvature near a pole, taken here to be half a size away.
    doubt = 8 * share**2 + 2 * np.max(noise / safe) ** 2
    scaled = sizes[:, None] * basis
    convex = bool(np.all(eigenvalues > least))
    return Curvature(
        scaled @ reduced @ scaled.T, restore, convex, doubt, share * signs * sizes, scaled
    )


def _hadamard(size: int) -> np.ndarray:
    matrix = np.ones((1, 1))
    while len(matrix) < size:
        matrix = np.kron([[1, 1], [1, -1]], matrix)
    return matrix[:, :size]


def _differences(
    walk: Walk,
    point: np.ndarray,
    balance: Balance,
    nudges: np.ndarray,
    basis: np.ndarray,
    steps: float,
) -> np.ndarray:
    """The replicates of `basis.T @ Hessian`, with each parameter in units of its size."""
    sizes, moves, changes = walk.sizes(point), [], []
    for nudge in nudges * sizes:
        key, ends = walk.key(), (np.clip(point + s * nudge, *walk.region.ends) for s in (1, -1))
        up, down = (walk.towards(point, end, key, steps / (2 * len(nudges))) for end in ends)
        moves.append((up.point - down.point) / sizes)
        changes.append((up.lagrangian(balance) - down.lagrangian(balance)) * sizes)
    return np.linalg.pinv(np.array(moves) @ basis) @ np.stack(changes, axis=1)
