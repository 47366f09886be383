"""The public function: it checks the arguments, and hands the problem to a strategy."""

import os
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.progress import progress_bar
from jaxregen._base.time_limit import limited_to
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.precision import Precision
from jaxregen._driver.wrappers.horizon import HorizonOptions, read_horizon
from jaxregen._ir.fingerprints import digest
from jaxregen._ir.layout import take_apart
from jaxregen._ir.selection import Selector
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.optimizers import Optimizer, check_optimizer
from jaxregen._optimize.checkpoint import SearchCheckpoint
from jaxregen._optimize.cost import Cost, Goals, stack_goals
from jaxregen._optimize.lattice import read_lattice
from jaxregen._optimize.optimum import M, Optimum
from jaxregen._optimize.problem import Problem
from jaxregen._optimize.region import Bounds, Budget
from jaxregen._optimize.strategies.choice import solve
from jaxregen._results.tables import Json

_DEFAULT_STEPS, _FIRST_ROUND = 4e7, 4e6


def minimize(
    cost: Cost[M],
    model: M,
    *,
    key: jax.Array,
    wrt: Selector = None,
    bounds: Bounds = None,
    optimizer: Optimizer | None = None,
    steps: float | None = None,
    method: MethodChoice = "auto",
    estimator: str = "auto",
    progress: bool | None = None,
    budget: Budget = None,
    constraints: Cost[M] | Sequence[Cost[M]] = (),
    horizon: HorizonOptions | None = None,
    rtol: float | None = None,
    max_steps: float = 1e10,
    backend: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    confidence: float = 0.95,
    tolerance: float | None = None,
    max_seconds: float | None = None,
) -> Optimum[M]:
    """The parameters at which a cost of the model and its long-run means is least.

    It finds a local minimum, and takes no step to an invalid or unstable model. The usual search is
    Robbins-Monro on regenerative gradients (Glynn 1987, section 2), scaled by a Hessian. Others
    serve a small `max_steps`, over 100 parameters, whole numbers, and the weights of a policy such
    as a network's `scheduling`. The result's `strategy` names the one that ran.

    Args:
        cost: `cost(model, means)`, a number that JAX can differentiate. `means` maps the name of
            each measure to its long-run mean, and `means.quantile(name, level)` is a quantile.
        model: Where to start. It must be stable.
        key: A JAX key.
        wrt: The parameters to tune, as in `steady_state`. The default is all. It may also name
            whole numbers, such as "servers", which are 1 or more unless `bounds` says otherwise.
        bounds: `(low, high)`, where each end is None, a number, or numbers in the order of `wrt`;
            or a dict of such pairs by parameter name.
        optimizer: Any optax optimiser, or other object with `init` and `update`, to propose the
            steps. They are shortened where they overshoot. The default needs no tuning, whatever
            the units.
        steps: About how many steps to simulate in all: 40 million by default. The error falls as
            their square root. Every run finishes its cycles, so a tiny budget is overrun. With
            `rtol` it is the first round, of 4 million by default. Each choice of whole numbers
            gets a tenth, and more where it is hard to tell from its neighbours.
        method: The gradient method, as in `steady_state`.
        estimator: As in `steady_state`.
        progress: As in `steady_state`.
        budget: The total of some parameters, by their name or a tuple of names: `{"services": 30}`,
            or `{"services": (None, 30)}` for at most that. Probabilities have a total of 1. The
            parts stay positive, unless `bounds` gives them a low end.
        constraints: A function `(model, means)` whose result must be at most 0, or a list of them.
        horizon: For the means of a finite run, its `time`, `steps` or `until`, as
            `finite_horizon` takes them.
        rtol: Go on until each parameter's 95% interval is within this share of its size.
        max_steps: The most that `rtol` may take. Without `rtol` or whole numbers, the most that
            noisy gradients may stretch `steps` to; the search ends there, to within a run. Steps
            before a restart count too.
        backend: As in `steady_state`.
        checkpoint: The path of a file in which the search is kept. The same call goes on from
            there, to the numbers that it would have given anyway.
        confidence: With whole numbers, the probability that the choice is within `tolerance` of
            the best of its neighbours.
        tolerance: A difference in the cost that does not matter; by default 1% of the cost.
        max_seconds: Return the best point so far after about this many seconds by the clock, with
            a warning unless the search has converged. If `steps` would take longer, its runs are
            made shorter; but with a `checkpoint` they stay, and the same call goes on from there.

    Examples:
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
    refuse_transformations("minimize")
    if not callable(cost) or isinstance(cost, Model):
        raise ArgumentError("The first argument must be a function `cost(model, means)`.")
    check_optimizer(optimizer)
    constraints = [constraints] if callable(constraints) else constraints
    if not (isinstance(constraints, Sequence) and all(map(callable, constraints))):
        raise ArgumentError("constraints must be a function `(model, means)`, or a list of them.")
    limit = whole_number("max_steps", max_steps)
    precision = None if rtol is None else Precision(rtol, limit)
    usual = _DEFAULT_STEPS if precision is None else min(_FIRST_ROUND, limit)
    steps = whole_number("steps", usual if steps is None else steps)
    lattice, wrt, bounds, budget = read_lattice(model, wrt, bounds, budget)
    real = int | float | np.number
    if not (isinstance(confidence, real) and 0 < confidence < 1):
        raise ArgumentError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    if not (tolerance is None or (isinstance(tolerance, real) and 0 < tolerance < np.inf)):
        raise ArgumentError(f"tolerance must be a positive cost, but it is {tolerance!r}.")
    if lattice is None and tolerance is not None:
        raise ArgumentError("tolerance is for whole numbers, and wrt= names none. Use rtol=.")
    with limited_to(max_seconds, firm=False), progress_bar(progress, "steps") as bar:
        problem = Problem(
            goals=cast(Goals, stack_goals(cost, constraints)),
            is_constrained=bool(constraints or budget),
            model=model,
            key=as_key(key),
            wrt=wrt,
            bounds=bounds,
            budget=budget,
            lattice=lattice,
            optimizer=optimizer,
            steps=steps,
            max_steps=limit if precision is None and lattice is None and limit >= steps else np.inf,
            precision=precision,
            confidence=confidence,
            tolerance=tolerance,
            method=method,
            estimator=estimator,
            horizon=read_horizon(horizon),
            backend=backend,
            bar=bar,
            checkpoint=SearchCheckpoint(checkpoint),
        )
        if checkpoint is not None:
            problem.checkpoint.require_call(_settings(problem))
        try:
            with jax.enable_x64(True):
                optimum = solve(problem)
        finally:
            problem.checkpoint.save()
    for message in optimum.warnings:
        warn(message)
    return cast(Optimum[M], optimum)


def _settings(problem: Problem) -> dict[str, Json]:
    """The parts of a call that a checkpoint compares, by the words that a refusal uses."""
    lattice, horizon = problem.lattice, problem.horizon
    region = problem.region if problem.parameters else ()
    trees = {
        "model": take_apart(problem.model)[1],
        "start, bounds or budget": (region, lattice and (lattice.start, lattice.region)),
        "horizon": horizon and (horizon.time, horizon.steps),
    }
    floats = [problem.layout.parameters[index].name for index in problem.parameters]
    return {
        "steps": problem.steps,
        "rtol": problem.precision and float(problem.precision.rtol),
        "estimator": problem.estimator,
        "key": np.asarray(jax.random.key_data(problem.key)).tolist(),
        "wrt": floats + list(lattice.names if lattice else ()),
    } | {
        name: digest(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(tree))
        for name, tree in trees.items()
    }
