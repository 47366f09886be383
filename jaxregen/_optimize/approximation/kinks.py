"""Finds where the gradient of the cost jumps, and locates an optimum there.

Newton's step and its standard error take the gradient to be linear. Along a line, the second
difference of a smooth gradient falls to a quarter when the line is halved; across a kink it stays.
That shows a kink wherever it comes from: the cost, a constraint, a quantile or the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._optimize.approximation.constraints import KKT
from jaxregen._optimize.approximation.iterates import Iterates
from jaxregen._optimize.observation import Observation
from jaxregen._statistics.ratios import stderr
from jaxregen._statistics.significance import critical

# A second difference counts if it is this share of the first differences, and is significant.
_UNEVEN = 0.15
# At this share the curvature on one side is four times that on the other.
_LOPSIDED = 0.6
_HALVINGS = 4
# So many separate searches give an interval, each to this share of the parameter's size at best.
_REPEATS, _FINEST = 8, 1e-6

#: The replicates of the gradient at a point, on random numbers that are the same for every point.
GradientField = Callable[[np.ndarray], np.ndarray]


class Bend(NamedTuple):
    """A place where the gradient is far from linear."""

    #: Whether the gradient jumps there, and does not merely turn.
    is_kink: bool
    #: The parameters whose derivatives jump.
    parameters: np.ndarray


def find_between(iterates: Iterates, latest: list[Observation], kkt: KKT) -> Bend | None:
    """A kink between the iterates. It is sought only if the gradient varies more than its noise."""
    rows = [(each.point, each.slopes[0], stderr(each.slopes)) for each in latest]
    points, slopes, errors = map(np.array, zip(*rows, strict=True))
    weights = kkt.weights(slopes.shape[1])
    slopes, noise = weights @ slopes, np.median(np.abs(weights) @ errors, axis=0)
    excess = slopes.std(axis=0) / (noise + 1e-9 * np.abs(slopes).max(axis=0) + 1e-300)
    worst = np.argmax(excess := np.where(kkt.pinned, 0.0, excess))
    if excess[worst] < 2:
        return None
    ends = points[np.argmin(slopes[:, worst])], points[np.argmax(slopes[:, worst])]
    fields = _gradient_fields(iterates, (ends[0] + ends[1]) / 2, kkt)
    bends = (_find_bend(field, *ends, kkt) for field in fields)
    return next((bend for bend in bends if bend and bend.is_kink), None)


def find_around(iterates: Iterates, perturbations: np.ndarray, kkt: KKT) -> Bend | None:
    """A bend within the perturbations that gave the Hessian; a kink if there is one."""
    fields, found = _gradient_fields(iterates, point := kkt.constraints.point, kkt), None
    for move in perturbations[:2]:
        ends = [_backtrack(iterates, point, side * move) for side in (-1, 1)]
        for field in fields:
            found = _find_bend(field, ends[0], ends[1], kkt) or found
            if found and found.is_kink:
                return found
    return found


def _backtrack(iterates: Iterates, point: np.ndarray, move: np.ndarray) -> np.ndarray:
    ends = (point + move / 2**halvings for halvings in range(10))
    return next((end for end in ends if iterates.may_run(point, end)), point)


def _gradient_fields(iterates: Iterates, centre: np.ndarray, kkt: KKT) -> list[GradientField]:
    """Two ways to get the gradient near `centre`.

    The first extrapolates the means of one run, and shows a kink in the cost through any noise.
    The second makes a run at each point, and shows a kink in the model.
    """
    key, weights = iterates.key(), kkt.weights(len(iterates.here.value))
    middle = iterates.observe(centre, centre, key, iterates.steps)

    def extrapolated(point: np.ndarray) -> np.ndarray:
        return np.tile(weights @ iterates.objective.extrapolate(middle, point), (3, 1))

    def simulated(point: np.ndarray) -> np.ndarray:
        return kkt.lagrangian(iterates.observe(point, point, key, iterates.steps).slopes)

    return [extrapolated, simulated]


def _find_bend(field: GradientField, start: np.ndarray, end: np.ndarray, kkt: KKT) -> Bend | None:
    """Halve a line towards the greater change in the gradient, while its halves stay unlike."""
    points = [start, (start + end) / 2, end]
    slopes = [field(point) for point in points]
    first, changes = _differences(slopes)
    moved = ~kkt.pinned & (first > _UNEVEN * changes.sum(axis=0))
    # The terms across parameters may cancel, so curvature is judged along the line.
    turn, halves = _differences([rows @ (end - start) for rows in slopes])
    bend = Bend(False, moved) if turn > _LOPSIDED * halves.sum() else None
    for halvings in range(_HALVINGS + 1):
        jump, changes = _differences(slopes)
        if not (moved := moved & (jump > first / 3)).any():
            return bend
        if halvings < _HALVINGS:
            worst = np.argmax(moved * jump / (changes.sum(axis=0) + 1e-300))
            half = int(np.argmax(changes[:, worst]))
            points, slopes = points[half : half + 2], slopes[half : half + 2]
            points.insert(1, (points[0] + points[1]) / 2)
            slopes.insert(1, field(points[1]))
    return Bend(True, moved)


@np.errstate(invalid="ignore")
def _differences(slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The size of the second difference, or 0 where noise may explain it; and of the two first."""
    second = slopes[0] - 2 * slopes[1] + slopes[2]
    noise = critical(len(second) - 1, second[0].size) * stderr(second)
    significant = np.abs(second[0]) > noise + 1e-9 * np.abs(slopes[1][0])
    changes = np.abs(np.diff([rows[0] for rows in slopes], axis=0))
    return np.where(significant, np.abs(second[0]), 0.0), np.nan_to_num(changes)


def bisect_line(
    iterates: Iterates, point: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimum on the line of `axis`, with its covariance; None if the slope never turns.

    Each of a few runs has its own optimum, where its slope changes sign, and bisection finds that
    with no Hessian. Their mean may be biased by 0.4 of their spread, as a kink holds some of them
    and not others. Half of the spread covers that and their noise.
    """
    axis = axis / np.max(np.abs(axis) / iterates.sizes(point))
    found, reach = [], 0.01
    for _ in range(_REPEATS):
        key = iterates.key()

        def rises(place: float, key: jax.Array = key) -> bool | None:
            there = point + place * axis
            if not iterates.may_run(there, there):
                return None
            return bool(iterates.observe(there, there, key, iterates.steps).slopes[0, 0] @ axis > 0)

        start = float(np.median(found)) if found else 0.0
        if (place := _find_sign_change(rises, start, reach, len(found) > 0)) is None:
            return None
        found.append(place)
        reach = max(float(np.std(found)), _FINEST)
    best, error = point + np.mean(found) * axis, np.hypot(np.std(found, ddof=1) / 2, _FINEST)
    return best, error**2 * np.outer(axis, axis)


def _find_sign_change(
    rises: Callable[[float], bool | None], start: float, reach: float, rough: bool
) -> float | None:
    """Where the slope turns from down to up, or meets the edge of what may be run (a None).

    A `rough` answer is good to a tenth of the distance that it had to go.
    """
    uphill, near = rises(start), start
    side = -1 if uphill else 1
    while rises(far := start + side * reach) == uphill:
        near, reach = far, 4 * reach
        if reach > 1:
            return None
    while abs(far - near) > max(_FINEST, 0.1 * rough * abs(far - start)) * 1.001:
        middle = (near + far) / 2
        near, far = (middle, far) if rises(middle) == uphill else (near, middle)
    return (near + far) / 2 if rises(far) is not None else near
