"""The Hessian of the cost, from differences of gradients on common random numbers."""

from typing import NamedTuple

import numpy as np

from jaxregen._engine.program import STEPS
from jaxregen._estimators.ratios import stderr
from jaxregen._optimize.walk import Walk


class Curvature(NamedTuple):
    #: The inverse Hessian over the free parameters, made positive definite; 0 for the others.
    inverse: np.ndarray
    #: Whether the cost was seen to curve upwards in every free direction.
    convex: bool


def curvature(walk: Walk, point: np.ndarray, free: np.ndarray, steps: float) -> Curvature:
    """`steps` is the length of all the runs together."""
    inverse = np.zeros((len(point), len(point)))
    places = np.flatnonzero(free)
    if not len(places):
        return Curvature(inverse, True)
    sizes, key = walk.sizes(point)[places], walk.key()
    # Long cycles mean that instability is near, and that the curvature changes fast.
    tally = walk.here.sample.tally
    share = np.clip(0.2 * tally.cycles.sum() / tally.channels[STEPS].sum(), 0.01, 0.05)
    columns = []
    for place, size in zip(places, sizes, strict=True):
        nudge = share * size * (np.arange(len(point)) == place)
        ends = (np.clip(point + side * nudge, *walk.ends) for side in (1, -1))
        up, down = (walk.towards(point, end, key, steps / (2 * len(places))) for end in ends)
        width = max((up.point - down.point)[place], np.finfo(float).tiny)
        columns.append((up.gradients - down.gradients)[:, places] / width)
    rows = np.stack(columns, axis=-1) * np.outer(sizes, sizes)
    rows = (rows + rows.transpose(0, 2, 1)) / 2
    eigenvalues, vectors = np.linalg.eigh(rows[0])
    noise = stderr(np.einsum("ij,rik,kj->rj", vectors, rows, vectors))
    least = np.maximum(2 * noise, 1e-9 * np.max(np.abs(eigenvalues)))
    safe = np.maximum(np.abs(eigenvalues), least)
    scaled = vectors * sizes[:, None]
    inverse[np.ix_(places, places)] = scaled / np.where(safe > 0, safe, np.inf) @ scaled.T
    return Curvature(inverse, bool(np.all(eigenvalues > least)))
