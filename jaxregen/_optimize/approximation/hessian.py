"""The Hessian of the cost along the constraints, from gradients on common random numbers.

Every run perturbs all the parameters at once, by the signs of a Hadamard matrix. Each run then
bears on each entry, so that the noise does not grow with the number of parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxregen._optimize.approximation.constraints import KKT
from jaxregen._optimize.approximation.iterates import Iterates
from jaxregen._statistics.ratios import stderr
from jaxregen._statistics.significance import critical

# The relative error of an eigenvalue that is good enough.
_PRECISE = 0.2


class Hessian(NamedTuple):
    #: The inverse Hessian in the directions that are free, made positive definite.
    inverse: np.ndarray
    #: If the constraints have `values`, `-restore @ values` is the cheapest move that zeroes them.
    restore: np.ndarray
    #: Whether the cost was seen to curve upwards in every free direction.
    is_convex: bool
    #: The share by which the estimate may overstate the curvature.
    bias: float
    #: The moves that were made to each side of the point, one to a row.
    perturbations: np.ndarray
    #: The directions that are free, one to a column.
    free: np.ndarray


def estimate_hessian(iterates: Iterates, kkt: KKT, steps: float, widest: float = 0.15) -> Hessian:
    """`steps` is the length of all the runs together, unless their noise calls for more.

    No parameter is perturbed by more than the share `widest` of its size.
    """
    point, bounds = kkt.constraints.point, kkt.constraints.bounds
    sizes, free = iterates.sizes(point), np.eye(len(point))[:, ~kkt.pinned]
    normals = (kkt.constraints.normals * sizes * kkt.active[:, None]) @ free
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    onto = free @ np.linalg.pinv(normals / lengths, rtol=1e-9) / lengths.T
    shares, vectors = np.linalg.eigh(free.T @ onto @ normals)
    basis = free @ vectors[:, shares < 0.5]
    if not basis.size:
        return Hessian(np.diag(0 * sizes), sizes[:, None] * onto, True, 0.0, basis.T, basis)

    def differences(moves: np.ndarray, steps: float) -> np.ndarray:
        """The replicates of `basis.T @ Hessian`, with each parameter in units of its size."""
        spans, changes = [], []
        for move in moves * sizes:
            key, ends = iterates.key(), np.clip([point + move, point - move], *bounds)
            up, down = (iterates.observe(point, end, key, steps / (2 * len(moves))) for end in ends)
            spans.append((up.point - down.point) / sizes)
            changes.append((kkt.lagrangian(up.slopes) - kkt.lagrangian(down.slopes)) * sizes)
        return np.linalg.pinv(np.array(spans) @ basis) @ np.stack(changes, axis=1)

    # Long cycles mean that instability is near, and that the curvature changes fast.
    length = 1 if iterates.objective.is_finite else iterates.here.cycle_length
    share, count = np.clip(0.2 / length, 0.01, 0.05), free.shape[1]
    tries = [(share, steps)] * int(share < widest) + [(widest, n * steps) for n in (1, 4, 16)]
    signs = linalg.hadamard(1 << (count - 1).bit_length())[:, :count] @ free.T @ basis @ basis.T
    signs = signs[np.abs(signs).max(axis=1) > 0.1]
    signs /= np.maximum(np.abs(signs).max(axis=1, keepdims=True), 1)
    while True:
        share, steps = tries.pop(0)
        across = differences(share * signs, steps)
        rows = across @ basis
        rows = (rows + rows.transpose(0, 2, 1)) / 2
        eigenvalues, vectors = np.linalg.eigh(rows[0])
        errors = stderr(vectors.T @ rows @ vectors)
        # An entry's noise matters against the two eigenvalues that it joins.
        weights = np.minimum(np.abs(eigenvalues)[:, None] / (np.abs(eigenvalues) + 1e-300), 1)
        noise = np.sqrt(np.sum(errors**2 * weights, axis=1))
        # A pathwise gradient is precise at once. A score needs wide moves, and perhaps long runs.
        is_precise = np.all(noise <= _PRECISE * np.abs(eigenvalues))
        # Most of what is left under `max_steps` is for the steps that the Hessian serves.
        if is_precise or not tries or 4 * tries[0][1] > iterates.spare():
            break
    # Noise must not make a step long, so each eigenvalue gets a floor.
    least = np.maximum(2 * noise, 1e-9 * np.max(np.abs(eigenvalues)))
    safe = np.maximum(np.abs(eigenvalues), least)
    safe = np.where(safe > 0, safe, np.inf)
    reduced = vectors / safe @ vectors.T
    restore = sizes[:, None] * (onto - basis @ reduced @ across[0] @ onto)
    # A wide move overstates the curvature near a pole, taken here to be half a size away.
    bias = 8 * share**2 + 2 * np.max(noise / safe) ** 2
    scaled = sizes[:, None] * basis
    significant = critical(len(rows) - 1, len(eigenvalues)) * np.diag(errors)
    convex = bool(np.all(eigenvalues > np.maximum(least, significant)))
    inverse = scaled @ reduced @ scaled.T
    return Hessian(inverse, restore, convex, bias, share * signs * sizes, scaled)
