"""Search, Robbins-Monro steps and averaging, for up to a hundred parameters."""

from typing import Any

import numpy as np
import optax

from jaxregen._driver.precision import Precision
from jaxregen._optimize import kinks, transforms
from jaxregen._optimize.correction import Average, Found, corrected
from jaxregen._optimize.curvature import curvature
from jaxregen._optimize.optimizers import Optimizer, adapted
from jaxregen._optimize.walk import FINAL, Walk
from jaxregen._statistics.ratios import stderr

#: The shares of the budget that the search may take, and that each Hessian takes.
_SEARCH, _CURVATURE = 0.4, 0.075
_REVERSALS, _LATER_RUNS = 6, 48
# The look for a kink takes about this many runs, and an average no fewer than so many.
_CHECKS, _FEWEST = 8, 16


def solve(walk: Walk, optimizer: Optimizer | None, precision: Precision | None) -> Found:
    """With a `precision`, longer rounds follow until it is met or is out of reach."""
    proposer = (
        transforms.relative_sign_steps(walk.floor)
        if optimizer is None
        else adapted(optimizer, walk)
    )
    state, gain = _search(walk, proposer)
    probing = _CURVATURE * walk.runs * walk.steps
    runs = int(walk.runs * (1 - 2 * _CURVATURE - FINAL)) - len(walk.history)
    inverse, failures, searched = None, 0, walk.objective.steps
    if optimizer is None:
        inverse = curvature(walk, walk.here.point, walk.limits, walk.balance, probing).inverse
    # Runs overrun, so the average stops in time for `max_steps` to pay for the interval.
    hessian = max(walk.objective.steps - searched, walk.objective.price(probing))
    affordable = (walk.spare() - 1.1 * hessian) * len(walk.history) / searched - _CHECKS
    runs = int(min(runs, affordable)) if affordable >= _FEWEST else runs
    while True:
        if inverse is not None:
            proposer, gain = _newton_steps(walk, inverse), 0.8
            state = proposer.init(walk.here.point)
        average = _average(walk, proposer, state, gain, runs)
        found, inverse = corrected(walk, average, probing)
        failures += not found.converged
        if precision is None or failures > 2 or found.kinked:
            return found
        growth, rtol, most = 4.0, precision.rtol, precision.max_steps
        if found.covariance is not None:
            error = np.max(1.97 * np.sqrt(np.diag(found.covariance)) / walk.sizes(found.point))
            if error <= rtol:
                return found
            growth = np.clip(1.3 * (error / rtol) ** 2, 2, 100)
        room = (most - walk.objective.steps) / (average.runs * walk.steps * 1.3)
        if room < 1.5:
            note = f"rtol={rtol} was not reached within max_steps={most:.3g}. Raise either."
            return found._replace(notes=(note,))
        runs, probing = _LATER_RUNS, probing * (1 if found.converged else 2)
        walk.steps *= min(growth, room) * average.runs / (runs - runs // 8)
        walk.objective.expect(runs * walk.steps + probing)
        there = walk.towards(walk.here.point, found.point, walk.key(), walk.steps)
        walk.arrive(there, walk.balance.active)


def _search(walk: Walk, proposer: optax.GradientTransformation) -> tuple[Any, Any]:
    """Step until every parameter has passed its optimum several times, or has nowhere to go."""
    limit, shrink = transforms.limit_steps(walk.floor), transforms.shrink_on_reversal()
    optimizer = optax.chain(proposer, limit, shrink)
    state: Any = optimizer.init(walk.here.point)
    for _ in range(int(_SEARCH * walk.runs)):
        state = walk.step(optimizer, state)
        resting = walk.balance.pinned | (walk.balance.gradient == 0)
        if np.all(resting | (state[-1].turns >= _REVERSALS)) and _is_near_constraints(walk):
            break
    return state[0], state[-1].gain


def _is_near_constraints(walk: Walk) -> bool:
    count, sizes = len(walk.here.value) - 1, walk.sizes(walk.here.point)
    values, slack = walk.limits.values[:count], walk.limits.slack(0 * sizes, sizes)[:count]
    near = (np.abs(values) <= 2 * stderr(walk.here.values)[1:]) | (np.abs(slack) < 1e-3)
    return bool(np.all(near | ((values < 0) & ~walk.balance.active[:count])))


def _newton_steps(walk: Walk, inverse: np.ndarray) -> optax.GradientTransformation:
    """What is held now may come free, and then moves as it did in the search."""
    held, sizes = walk.balance, walk.sizes(walk.here.point)
    slopes = np.abs(held.gradient) * sizes
    loose = np.diag(0.05 * sizes**2 / np.where(held.pinned & (slopes > 0), slopes, np.inf))
    for normal, multiplier in zip(walk.limits.normals * sizes, held.multipliers, strict=True):
        if multiplier > 0:
            away = normal * sizes
            loose += 0.05 * np.outer(away, away) / (multiplier * np.linalg.norm(normal) ** 3)
    return transforms.precondition(inverse + loose)


def _average(
    walk: Walk, proposer: optax.GradientTransformation, state: Any, gain: Any, runs: int
) -> Average:
    """Robbins-Monro steps, averaged after the first eighth of `runs`."""
    gains = transforms.scaled(lambda count: gain * transforms.robbins_monro(count))
    decay = optax.chain(transforms.limit_steps(walk.floor), gains)
    optimizer, state = optax.chain(proposer, decay), (state, decay.init(walk.here.point))
    kept, deviations, iterates = [], [], []
    for index in range(runs):
        state = walk.step(optimizer, state, transforms.robbins_monro(index))
        if index >= runs // 8:
            here = walk.here
            kept.append((here.point, here.value, here.slope, walk.balance.active))
            deviations.append(here.deviations)
            iterates.append(kinks.Iterate(here.point, here.slopes[0], stderr(here.slopes)))
    points, values, slopes, active = map(np.array, zip(*kept, strict=True))
    point = np.clip(points.mean(axis=0), points.min(axis=0), points.max(axis=0))
    of_values, of_slopes = (np.concatenate(d) / len(kept) for d in zip(*deviations, strict=True))
    means = (values.mean(axis=0), slopes.mean(axis=0), active.mean(axis=0) > 0.3)
    return Average(point, *means, (of_values, of_slopes), len(kept), iterates[len(kept) // 2 :])
