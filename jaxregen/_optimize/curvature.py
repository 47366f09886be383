"""The Hessian of the cost, from differences of gradients on common random numbers."""

from typing import NamedTuple

import numpy as np

from jaxregen._estimators.ratios import stderr
from jaxregen._optimize.walk import Walk

_WIDEST, _SHARP = 0.15, 0.2


class Curvature(NamedTuple):
    #: The inverse Hessian over the free parameters, made positive definite; 0 for the others.
    inverse: np.ndarray
    #: Whether the cost was seen to curve upwards in every free direction.
    convex: bool
    #: The share by which the estimate may overstate the curvature.
    doubt: float


def curvature(walk: Walk, point: np.ndarray, free: np.ndarray, steps: float) -> Curvature:
    """`steps` is the length of all the runs together, unless their noise calls for more."""
    inverse = np.zeros((len(point), len(point)))
    places = np.flatnonzero(free)
    if not len(places):
        return Curvature(inverse, True, 0.0)
    # Long cycles mean that instability is near, and that the curvature changes fast.
    share = np.clip(0.2 / walk.here.cycle_length, 0.01, 0.05)
    tries = [(share, steps), (_WIDEST, steps), (_WIDEST, 4 * steps), (_WIDEST, 16 * steps)]
    while True:
        share, steps = tries.pop(0)
        rows = _differences(walk, point, places, share, steps)
        eigenvalues, vectors = np.linalg.eigh(rows[0])
        noise = stderr(np.einsum("ij,rik,kj->rj", vectors, rows, vectors))
        # Pathwise gradients are sharp at once. Scores need a wide nudge, and perhaps longer runs.
        if not tries or np.all(noise <= _SHARP * np.abs(eigenvalues)):
            break
    least = np.maximum(2 * noise, 1e-9 * np.max(np.abs(eigenvalues)))
    safe = np.maximum(np.abs(eigenvalues), least)
    safe = np.where(safe > 0, safe, np.inf)
    scaled = vectors * walk.sizes(point)[places, None]
    inverse[np.ix_(places, places)] = scaled / safe @ scaled.T
    # A wide nudge overstates the curvature near a pole, taken here to be half a size away.
    doubt = 8 * share**2 + 2 * np.max(noise / safe) ** 2
    return Curvature(inverse, bool(np.all(eigenvalues > least)), doubt)


def _differences(
    walk: Walk, point: np.ndarray, places: np.ndarray, share: float, steps: float
) -> np.ndarray:
    """The replicates of the Hessian, with each parameter in units of its size."""
    sizes, key, columns = walk.sizes(point)[places], walk.key(), []
    for place, size in zip(places, sizes, strict=True):
        nudge = share * size * (np.arange(len(point)) == place)
        ends = (np.clip(point + side * nudge, *walk.ends) for side in (1, -1))
        up, down = (walk.towards(point, end, key, steps / (2 * len(places))) for end in ends)
        width = max((up.point - down.point)[place], np.finfo(float).tiny)
        columns.append((up.gradients - down.gradients)[:, places] / width)
    rows = np.stack(columns, axis=-1) * np.outer(sizes, sizes)
    return (rows + rows.transpose(0, 2, 1)) / 2
