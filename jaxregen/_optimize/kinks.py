"""Finds where the gradient of the cost jumps, and locates an optimum there.

Newton's step and its standard error take the gradient to be linear. Along a line, the second
difference of a smooth gradient falls to a quarter when the line is halved; across a kink it stays.
That shows a kink wherever it comes from: the cost, a constraint, a quantile or the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._optimize.constraints import Balance
from jaxregen._optimize.walk import Walk
from jaxregen._statistics.ratios import stderr

# A second difference counts if it is this share of the first differences, and this far from noise.
_UNEVEN, _SURE = 0.15, 4.0
# At this share the curvature on one side is four times that on the other.
_LOPSIDED = 0.6
_HALVINGS = 4
# So many separate searches give an interval, each to this share of the parameter's size at best.
_REPEATS, _FINEST = 8, 1e-6

#: The replicates of the gradient at a point, on random numbers that are the same for every point.
Field = Callable[[np.ndarray], np.ndarray]


class Bend(NamedTuple):
    """A place where the gradient is far from linear."""

    #: Whether the gradient jumps there, and does not merely turn.
    is_kink: bool
    #: The parameters whose derivatives jump.
    moved: np.ndarray


class Iterate(NamedTuple):
    point: np.ndarray
    #: The gradients of the cost and of each constraint, and their standard errors.
    slopes: np.ndarray
    errors: np.ndarray


def among(walk: Walk, iterates: list[Iterate], held: Balance) -> Bend | None:
    """A kink between the iterates. Only a gradient that varies beyond its noise is looked into."""
    points, slopes, errors = map(np.array, zip(*iterates, strict=True))
    weights = np.r_[1, held.multipliers][: slopes.shape[1]]
    slopes, noise = weights @ slopes, np.median(np.abs(weights) @ errors, axis=0)
    excess = slopes.std(axis=0) / (noise + 1e-9 * np.abs(slopes).max(axis=0) + 1e-300)
    worst = np.argmax(excess := np.where(held.pinned, 0.0, excess))
    if excess[worst] < 2:
        return None
    ends = points[np.argmin(slopes[:, worst])], points[np.argmax(slopes[:, worst])]
    bends = (_bend(field, *ends, held) for field in _fields(walk, (ends[0] + ends[1]) / 2, held))
    return next((bend for bend in bends if bend and bend.is_kink), None)


def around(walk: Walk, point: np.ndarray, nudges: np.ndarray, held: Balance) -> Bend | None:
    """A bend within the nudges that gave the Hessian; a kink if there is one."""
    fields, found = _fields(walk, point, held), None
    for nudge in nudges[:2]:
        ends = [_as_far_as_may_be(walk, point, side * nudge) for side in (-1, 1)]
        for field in fields:
            found = _bend(field, ends[0], ends[1], held) or found
            if found and found.is_kink:
                return found
    return found


def _as_far_as_may_be(walk: Walk, point: np.ndarray, move: np.ndarray) -> np.ndarray:
    ends = (point + move / 2**halvings for halvings in range(10))
    return next((end for end in ends if walk.may_run(point, end)), point)


def _fields(walk: Walk, centre: np.ndarray, held: Balance) -> tuple[Field, Field]:
    """The gradient with the means of one run, which shows a kink in the cost through any noise.

    And the gradient from a run at each point, which shows one in the model.
    """
    key, weights = walk.key(), np.r_[1, held.multipliers][: len(walk.here.value)]
    middle = walk.towards(centre, centre, key, walk.steps)

    def extrapolated(point: np.ndarray) -> np.ndarray:
        return np.tile(weights @ walk.objective.extrapolated(middle, point), (3, 1))

    def simulated(point: np.ndarray) -> np.ndarray:
        return walk.towards(point, point, key, walk.steps).lagrangian(held)

    return extrapolated, simulated


def _bend(field: Field, start: np.ndarray, end: np.ndarray, held: Balance) -> Bend | None:
    """Halve a line towards the greater change in the gradient, while its halves stay unlike."""
    points = [start, (start + end) / 2, end]
    slopes = [field(point) for point in points]
    first, changes = _differences(slopes)
    moved = ~held.pinned & (first > _UNEVEN * changes.sum(axis=0))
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


def _differences(slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The size of the second difference, or 0 where noise may explain it; and of the two first."""
    with np.errstate(invalid="ignore"):
        second = slopes[0] - 2 * slopes[1] + slopes[2]
        sure = np.abs(second[0]) > _SURE * stderr(second) + 1e-9 * np.abs(slopes[1][0])
        changes = np.abs(np.diff([rows[0] for rows in slopes], axis=0))
    return np.where(sure, np.abs(second[0]), 0.0), np.nan_to_num(changes)


def along(walk: Walk, point: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimum on the line of `axis`, with its covariance; None if the slope never turns.

    Each of a few runs has its own optimum, where its slope changes sign, and bisection finds that
    with no Hessian. Their mean may be biased by 0.4 of their spread, as a kink holds some of them
    and not others. Half of the spread covers that and their noise.
    """
    axis = axis / np.max(np.abs(axis) / walk.sizes(point))
    found, reach = [], 0.01
    for _ in range(_REPEATS):
        key = walk.key()

        def rises(place: float, key: jax.Array = key) -> bool | None:
            there = point + place * axis
            if not walk.may_run(there, there):
                return None
            return bool(walk.towards(there, there, key, walk.steps).slopes[0, 0] @ axis > 0)

        start = float(np.median(found)) if found else 0.0
        if (place := _turn(rises, start, reach, len(found) > 0)) is None:
            return None
        found.append(place)
        reach = max(float(np.std(found)), _FINEST)
    best, error = point + np.mean(found) * axis, np.hypot(np.std(found, ddof=1) / 2, _FINEST)
    return best, error**2 * np.outer(axis, axis)


def _turn(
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
