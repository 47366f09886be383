"""From the mean of the iterates to the optimum and its covariance."""

from typing import NamedTuple

import numpy as np

from jaxregen._optimize import kinks
from jaxregen._optimize.constraints import Balance, Limits, balance
from jaxregen._optimize.curvature import Curvature, curvature
from jaxregen._optimize.walk import Walk
from jaxregen._trace.validity import Status

# The nudges of a Hessian that reach a bend are cut to a quarter, up to this many times.
_NARROWINGS = 3


class Found(NamedTuple):
    point: np.ndarray
    converged: bool
    #: Of the point as an estimate of the optimum; None if it is not known.
    covariance: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    #: The parameters whose derivatives jump there, if that leaves the point with no interval.
    kinked: tuple[str, ...] = ()


class Average(NamedTuple):
    """Means over the iterates: of the cost and constraints, their gradients, and who was active."""

    point: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    active: np.ndarray
    #: Rows whose outer products add up to the covariance of `value` and `slope`.
    deviations: tuple[np.ndarray, np.ndarray]
    runs: int
    latest: list[kinks.Iterate]


def corrected(walk: Walk, average: Average, steps: float) -> tuple[Found, np.ndarray]:
    """The optimum, if the average is near one; and the inverse Hessian there."""
    point, ends, sizes = average.point, walk.region.ends, walk.sizes(average.point)
    limits = walk.limits_at(point, average.value[1:], average.slope[1:])
    # The mean of iterates that bounce on a bound is a little off it.
    near = np.where(point - ends[0] < 1e-3 * sizes, ends[0], point)
    near = np.where(ends[1] - point < 1e-3 * sizes, ends[1], near)
    touched = average.active | limits.binding(0 * sizes, sizes)
    held = balance(near, average.slope[0], ends, limits, touched, sizes)
    point = np.where(held.pinned, near, point)
    limits = limits._replace(values=limits.values + limits.normals @ (point - average.point))
    wide = hessian = curvature(walk, point, limits, held, steps)
    first = _newton_step(walk, average, point, limits, held, wide)
    if not wide.free.size:
        return first, wide.inverse
    if kink := kinks.among(walk, average.latest, held):
        return _at_kink(walk, point, held, wide.free, kink), wide.inverse
    found = first
    for narrowings in range(_NARROWINGS + 1):
        bend = kinks.around(walk, point, hessian.nudges, held)
        if bend is None:
            if not narrowings or _is_within(found, point, hessian.nudges):
                return found, hessian.inverse
            break
        kink = bend if bend.is_kink else kink
        if narrowings < _NARROWINGS:
            widest = np.max(np.abs(hessian.nudges) / sizes) / 4
            hessian = curvature(walk, point, limits, held, steps, widest)
            found = _newton_step(walk, average, point, limits, held, hessian)
    if kink is None:
        return found if found.converged else first, wide.inverse
    return _at_kink(walk, point, held, wide.free, kink), wide.inverse


def _is_within(found: Found, point: np.ndarray, nudges: np.ndarray) -> bool:
    """Whether the whole interval lies where the gradient was seen to be linear."""
    if found.covariance is None:
        return False
    reach = np.abs(found.point - point) + 2 * np.sqrt(np.diag(found.covariance))
    widths = np.abs(nudges).max(axis=0)
    return bool(np.all((reach <= widths) | (widths == 0)))


def _at_kink(
    walk: Walk, point: np.ndarray, held: Balance, free: np.ndarray, kink: kinks.Bend
) -> Found:
    """With one way to move, bisection gives an interval. With more, there is none."""
    is_line = free.shape[1] == 1 and not held.active[: len(walk.here.value) - 1].any()
    if is_line and (found := kinks.along(walk, point, free[:, 0])):
        return Found(found[0], True, found[1])
    return Found(point, False, kinked=tuple(np.array(walk.objective.names)[kink.moved].tolist()))


def _newton_step(
    walk: Walk,
    average: Average,
    point: np.ndarray,
    limits: Limits,
    held: Balance,
    hessian: Curvature,
) -> Found:
    """One Newton step removes what the start has left in the average.

    The mean gradient is the gradient at the mean iterate, so the error that remains is the inverse
    Hessian times noise.
    """
    inverse, restore, convex, doubt = hessian[:4]
    ends, sizes, count = walk.region.ends, walk.sizes(average.point), len(average.value) - 1
    step = -inverse @ held.gradient - restore @ limits.values
    of_values, of_slopes = average.deviations
    of_gradient = np.einsum("rkp,k->rp", of_slopes, np.r_[1, held.multipliers[:count]])
    noise = (1 + doubt) * (of_gradient @ inverse + of_values[:, 1:] @ restore[:, :count].T)
    covariance, best = noise.T @ noise, np.clip(point + step, *ends)
    close = np.all(np.abs(step) <= np.maximum(4 * np.sqrt(np.diag(covariance)), 0.01 * sizes))
    errors = np.r_[np.linalg.norm(of_values[:, 1:], axis=0), np.zeros(len(limits.values) - count)]
    eased = Limits(limits.values - 4 * errors, limits.normals, limits.equal)
    if (
        convex
        and close
        and eased.met(best - point, sizes)
        and walk.objective.status(best) == Status.OK
    ):
        # The Hessian is itself an estimate, good to a fifth or so.
        along = inverse @ held.gradient
        return Found(best, True, covariance + np.outer(along, along) / 25)
    return Found(point, False)
