"""From the mean of the iterates to the optimum and its covariance."""

from typing import NamedTuple

import numpy as np

from jaxregen._ir.validity import Status
from jaxregen._optimize.approximation import kinks
from jaxregen._optimize.approximation.constraints import KKT, fit_kkt
from jaxregen._optimize.approximation.hessian import Hessian, estimate_hessian
from jaxregen._optimize.approximation.iterates import Iterates
from jaxregen._optimize.observation import Observation
from jaxregen._statistics.significance import critical

# Perturbations that reach a bend in the gradient are cut to a quarter, up to this many times.
_NARROWINGS = 3


class Solution(NamedTuple):
    point: np.ndarray
    converged: bool
    #: Of the point as an estimate of the optimum; None if it is not known.
    covariance: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    #: The parameters whose derivatives jump there, if that leaves the point with no interval.
    kinked: tuple[str, ...] = ()


class Average(NamedTuple):
    """The Polyak-Ruppert average of some iterates, and the means of their goals and gradients."""

    runs: list[Observation]
    #: The constraints that were often active.
    active: np.ndarray
    point: np.ndarray
    value: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, runs: list[Observation], active: np.ndarray) -> "Average":
        rows = [(each.point, each.value, each.slope) for each in runs]
        points, values, slopes = map(np.array, zip(*rows, strict=True))
        point = np.clip(points.mean(axis=0), points.min(axis=0), points.max(axis=0))
        return cls(runs, active, point, values.mean(axis=0), slopes.mean(axis=0))


def correct(iterates: Iterates, average: Average, steps: float) -> tuple[Solution, np.ndarray]:
    """The optimum, if the average is near one; and the inverse Hessian there, from `steps`."""
    linear = iterates.linearise(average.point, average.value, average.slope)
    point, sizes, (low, high) = linear[:3]
    # The mean of iterates that bounce on a bound is a little off it.
    near = np.select([high - point < 1e-3 * sizes, point - low < 1e-3 * sizes], [high, low], point)
    kkt = fit_kkt(linear._replace(point=near), average.slope[0], average.active)
    point = np.where(kkt.pinned, near, point)
    values = linear.values + linear.normals @ (point - average.point)
    kkt = kkt._replace(constraints=linear._replace(point=point, values=values))
    wide = hessian = estimate_hessian(iterates, kkt, steps)
    found = first = _newton_step(iterates, average, kkt, wide)
    if not wide.free.size:
        return first, wide.inverse
    if kink := kinks.find_between(iterates, average.runs[len(average.runs) // 2 :], kkt):
        return _at_kink(iterates, kkt, wide.free, kink), wide.inverse
    for narrowings in range(_NARROWINGS + 1):
        bend = kinks.find_around(iterates, hessian.perturbations, kkt)
        if bend is None:
            if not narrowings or _is_within(found, point, hessian.perturbations):
                return found, hessian.inverse
            break
        kink = bend if bend.is_kink else kink
        if narrowings < _NARROWINGS:
            widest = np.max(np.abs(hessian.perturbations) / sizes) / 4
            hessian = estimate_hessian(iterates, kkt, steps, widest)
            found = _newton_step(iterates, average, kkt, hessian)
    if kink is None:
        return found if found.converged else first, wide.inverse
    return _at_kink(iterates, kkt, wide.free, kink), wide.inverse


def _is_within(found: Solution, point: np.ndarray, perturbations: np.ndarray) -> bool:
    """Whether the whole 95% interval lies where the gradient was seen to be linear."""
    if found.covariance is None:
        return False
    reach = np.abs(found.point - point) + 2 * np.sqrt(np.diag(found.covariance))
    widths = np.abs(perturbations).max(axis=0)
    return bool(np.all((reach <= widths) | (widths == 0)))


def _at_kink(iterates: Iterates, kkt: KKT, free: np.ndarray, kink: kinks.Bend) -> Solution:
    """With one free direction, bisection gives an interval. With more, there is none."""
    point = kkt.constraints.point
    is_line = free.shape[1] == 1 and not kkt.active[: len(iterates.here.value) - 1].any()
    if is_line and (found := kinks.bisect_line(iterates, point, free[:, 0])):
        return Solution(found[0], True, found[1])
    names = np.array(iterates.problem.names)[kink.parameters]
    return Solution(point, False, kinked=tuple(names.tolist()))


def _newton_step(iterates: Iterates, average: Average, kkt: KKT, hessian: Hessian) -> Solution:
    """One Newton step removes the bias that the start has left in the average.

    The mean gradient is the gradient at the mean iterate, so the error that remains is the inverse
    Hessian times noise.
    """
    inverse, restore, is_convex, bias = hessian[:4]
    point, sizes, bounds, values = kkt.constraints[:4]
    count, runs = len(average.value) - 1, average.runs
    step = -inverse @ kkt.gradient - restore @ values
    deviations = zip(*(run.deviations() for run in runs), strict=True)
    of_values, of_slopes = (np.concatenate(rows) / len(runs) for rows in deviations)
    noise = kkt.lagrangian(of_slopes) @ inverse + of_values[:, 1:] @ restore[:, :count].T
    noise = (1 + bias) * noise
    covariance, best = noise.T @ noise, np.clip(point + step, *bounds)
    limit = critical(len(noise), len(point) + count)
    is_close = np.all(np.abs(step) <= np.maximum(limit * np.diag(covariance) ** 0.5, 0.01 * sizes))
    errors = np.r_[np.linalg.norm(of_values[:, 1:], axis=0), np.zeros(len(values) - count)]
    is_feasible = kkt.constraints._replace(values=values - limit * errors).met(best)
    if is_convex and is_close and is_feasible and iterates.objective.status(best) == Status.OK:
        # The Hessian is itself an estimate, good to a fifth or so.
        along = inverse @ kkt.gradient
        return Solution(best, True, covariance + np.outer(along, along) / 25)
    return Solution(point, False)
