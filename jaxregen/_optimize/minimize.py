"""Robbins-Monro on regenerative gradients (Glynn 1987, section 2)."""

from typing import Any

import jax
import numpy as np
import optax

from jaxregen._component import whole_number
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import Program, program_of
from jaxregen._engine.stream import as_key
from jaxregen._engine.validity import Status
from jaxregen._errors import ArgumentError, warn
from jaxregen._estimators import diagnostics, driver, methods
from jaxregen._estimators.batches import batch_length, set_up
from jaxregen._estimators.quantiles import Thresholds
from jaxregen._estimators.ratios import stderr
from jaxregen._estimators.request import checked, growing
from jaxregen._estimators.results import build_result
from jaxregen._estimators.selection import Selector, select_parameters
from jaxregen._model import Model
from jaxregen._optimize import transforms
from jaxregen._optimize.bounds import read_bounds
from jaxregen._optimize.curvature import curvature
from jaxregen._optimize.objective import Cost, Objective, measures_read
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.walk import RareCycles, Walk

# The budget is cut into equal runs, and spent in these numbers of them.
_RUNS, _MOST_SEARCH, _CURVATURE, _FINAL = 200, 80, 15, 15
_REVERSALS = 6


def minimize(
    cost: Cost,
    model: Model,
    *,
    key: jax.Array,
    wrt: Selector = None,
    bounds: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: float = 4e7,
    method: Any = "auto",
    estimator: str = "auto",
    progress: bool | None = None,
) -> Optimum:
    """The parameters at which a cost of the model and its long-run means is least.

    A search with shrinking steps finds the neighbourhood of a local minimum. Robbins-Monro steps
    follow, and their iterates are averaged. No step goes to an invalid or unstable model.

    Args:
        cost: `cost(model, means)`, a number that JAX can differentiate. `means` maps the name of
            each measure to its long-run mean, and `means.quantile(name, level)` is a quantile.
        model: Where to start. It must be stable.
        key: A JAX key.
        wrt: The parameters to tune, as in `steady_state`. The default is all.
        bounds: `(low, high)`, where each end is None, a number, or numbers in the order of `wrt`;
            or a dict of such pairs by parameter name.
        optimizer: Any optax optimiser, to propose the steps. They are shortened where they
            overshoot. The default needs no tuning, whatever the units.
        steps: About how many steps to simulate in all. The error falls as their square root.
        method: The gradient method, as in `steady_state`.
        estimator: As in `steady_state`.
        progress: Whether to show a progress bar. The default shows it on a terminal in long runs.

    Example:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=1.5), service=Exponential(rate=5.0))
        >>> best = rg.minimize(
        ...     lambda model, means: means["sojourn"] + 0.1 * model.service.rate**2,
        ...     queue, key=jax.random.key(1), wrt=lambda model: model.service.rate,
        ... )
        >>> print(f"{best.model.service.rate:.1f} {best.cost:.2f}")
        2.8 1.55
    """
    driver.refuse_transformations("minimize")
    if not callable(cost) or isinstance(cost, Model):
        raise ArgumentError("The first argument must be a function `cost(model, means)`.")
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise ArgumentError("optimizer must be an optax optimiser, such as optax.adam(0.1).")
    key, steps = as_key(key), whole_number("steps", steps)

    def solve(model: Model, estimator: str = estimator, least_batch: int = 0) -> Optimum:
        bar.total = getattr(bar, "n", 0) + steps
        layout, values = checked(model)
        parameters = select_parameters(layout, wrt)
        if not parameters:
            raise ArgumentError("There is no parameter to tune. A parameter is a float field.")
        ends = read_bounds(layout, parameters, bounds)
        names, targets = measures_read(cost, program_of(layout))
        thresholds = Thresholds(layout, values, targets)

        def planner(program: Program) -> tuple[Plan, list[str]]:
            return methods.choose(program, method, names, parameters, sides=())

        setup = set_up(
            thresholds.layout, thresholds.values, planner, key, estimator, least_batch or None
        )
        batched = setup.plan.program.layout.estimator == "batch-means"
        may_batch = estimator == "auto" and not batched and model._may_batch()
        objective = Objective(cost, setup, thresholds, bar.update)
        try:
            walk = Walk(objective, ends, key, steps / _RUNS, may_batch)
            optimum = _solve(walk, optimizer, steps / _RUNS, setup.warnings)
        except RareCycles:
            return solve(model, "batch-means")
        # The batches were measured at the start, and the optimum may settle more slowly.
        if batched and optimum.converged:
            needed = batch_length(setup.plan, objective.values(walk.here.point), key)
            if needed > 2 * setup.values.data[-1]:
                return solve(optimum.model, "batch-means", needed)
        return optimum

    with jax.enable_x64(True), driver.progress_bar(progress, "steps") as bar:
        optimum = growing(solve, model)
    for message in optimum.warnings:
        warn(message)
    return optimum


def _solve(
    walk: Walk, optimizer: optax.GradientTransformation | None, run: float, warnings: list[str]
) -> Optimum:
    proposer = optimizer or transforms.relative_sign_steps(walk.floor)
    limit = transforms.limit_steps(walk.floor, 0.5)
    state, gain = _search(walk, optax.chain(proposer, limit, transforms.shrink_on_reversal()))
    point = walk.here.point
    if optimizer is None:
        free = ~walk.pinned(point, walk.here.gradient)
        inverse = curvature(walk, point, free, _CURVATURE * run).inverse
        # A parameter that is pinned now may come free, and then moves as it did in the search.
        steep = np.where(free | (walk.here.gradient == 0), np.inf, np.abs(walk.here.gradient))
        inverse += np.diag(0.05 * walk.sizes(point) / steep)
        proposer = transforms.precondition(inverse)
        state, gain = proposer.init(point), 0.8
    decay = optax.chain(limit, optax.scale(gain), transforms.robbins_monro())
    runs = _RUNS - len(walk.history) - 2 * _CURVATURE - _FINAL
    average = _average(walk, optax.chain(proposer, decay), (state, decay.init(point)), runs)
    best, errors = _correct(walk, *average, _CURVATURE * run)
    return _report(walk, best, errors, _FINAL * run, warnings)


def _search(walk: Walk, optimizer: optax.GradientTransformation) -> tuple[Any, Any]:
    """Step until every parameter has passed its optimum several times, or rests on a bound."""
    take = walk.stepper(optimizer)
    state: Any = optimizer.init(walk.here.point)
    for _ in range(_MOST_SEARCH):
        state = take(state)
        here = walk.here
        resting = walk.pinned(here.point, here.gradient) | (here.gradient == 0)
        if np.all(resting | (np.asarray(state[-1].turns) >= _REVERSALS)):
            break
    return state[0], np.asarray(state[-1].gain)


def _average(
    walk: Walk, optimizer: optax.GradientTransformation, state: Any, runs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean iterate, the mean gradient and its covariance, after the first eighth of `runs`."""
    take, skipped = walk.stepper(optimizer), runs // 8
    covariance = 0.0
    for index in range(runs):
        state = take(state)
        if index >= skipped:
            covariance = covariance + walk.here.deviations.T @ walk.here.deviations
    points, _, gradients = map(np.array, zip(*walk.history[skipped - runs :], strict=True))
    point = np.clip(points.mean(axis=0), points.min(axis=0), points.max(axis=0))
    return point, gradients.mean(axis=0), np.asarray(covariance) / len(points) ** 2


def _correct(
    walk: Walk, point: np.ndarray, gradient: np.ndarray, covariance: np.ndarray, steps: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The optimum and its standard errors, or None for those if `point` is not near one.

    The mean gradient is the gradient at the mean iterate, so one Newton step removes what the
    start has left in the average. The error that remains is the inverse Hessian times noise.
    """
    near = np.clip(point - 1e-3 * walk.sizes(point) * np.sign(gradient), *walk.ends)
    free = ~walk.pinned(near, gradient)
    point = np.where(free, point, near)
    inverse, convex, doubt = curvature(walk, point, free, steps)
    step = -inverse @ gradient
    errors = (1 + doubt) * np.sqrt(np.diag(inverse @ covariance @ inverse))
    best = np.clip(point + step, *walk.ends)
    close = np.all(np.abs(step) <= np.maximum(4 * errors, 0.01 * walk.sizes(point)))
    if not (convex and close and walk.objective.status(best) == Status.OK):
        return point, None
    # The Hessian is itself an estimate, good to a fifth or so.
    return best, np.hypot(errors, step / 5)


def _report(
    walk: Walk, best: np.ndarray, errors: np.ndarray | None, steps: float, warnings: list[str]
) -> Optimum:
    objective, layout, plan = walk.objective, walk.objective.layout, walk.objective.plan
    final = objective.observe(best, walk.key(), steps)
    doubts = list(map(str, diagnostics.doubts(final.run, final.sample)))
    warnings = [*warnings, *doubts]
    converged = errors is not None
    if errors is None:
        errors = np.full(len(best), np.inf)
        warnings.append(
            f"minimize did not converge; it stopped at {objective.describe(best)}. The cost may "
            "have no minimum, or be flat in a parameter: give bounds= or narrow wrt=. Otherwise "
            "raise steps=, or the optimiser's step size."
        )
    names = tuple(objective.names)
    return Optimum(
        model=layout.build(objective.values(best)),
        stderr=layout.shaped(layout.split(plan.parameters, errors)),
        cost=float(final.cost),
        cost_stderr=float(stderr(final.costs)),
        means=build_result(final.sample, Status.OK, doubts),
        trace=Trace(names, *map(np.array, zip(*walk.history, strict=True))),
        converged=converged,
        steps=objective.steps,
        warnings=tuple(warnings),
        _tuned=layout.shaped(layout.split(plan.parameters, best)),
        _rows=tuple(zip(names, best.tolist(), errors.tolist(), strict=True)),
    )
