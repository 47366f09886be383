"""Chooses the strategy for a problem, runs it, and keeps its work if it is interrupted."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._base.errors import ArgumentError, Interrupted
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.iterates import LAST_RUN, Iterates
from jaxregen._optimize.objective import Objective, drive_objective
from jaxregen._optimize.observation import MOST_FOR_NEWTON
from jaxregen._optimize.optimum import Optimum
from jaxregen._optimize.policy.rollouts import policy_scores, rollout_request
from jaxregen._optimize.problem import Problem
from jaxregen._optimize.strategies.base import Strategy, unconverged
from jaxregen._optimize.strategies.first_order import FirstOrderSearch
from jaxregen._optimize.strategies.integer_descent import IntegerDescent
from jaxregen._optimize.strategies.natural_gradient import NaturalGradient
from jaxregen._optimize.strategies.newton import StochasticNewton
from jaxregen._optimize.strategies.short_budget import ShortBudgetSearch
from jaxregen._statistics.significance import critical


def solve(problem: Problem) -> Optimum[Model]:
    started: list[Strategy] = []

    def named(found: Optimum[Model], strategy: Strategy) -> Optimum[Model]:
        return dataclasses.replace(found, strategy=strategy.name, steps=problem.spent)

    def run(strategy: Strategy) -> Optimum[Model]:
        started.append(strategy)
        return named(strategy.search(), strategy)

    try:
        return _choose(problem, run)
    except KeyboardInterrupt:
        # A restart may go back to the first point, so an earlier search may have done better.
        found = [named(best, each) for each in started if (best := each.best_so_far())]
        best = min(found, key=_rank, default=None)
        best = best and unconverged(best, "unfinished", "The search was interrupted.")
        raise Interrupted(best) from None


def _choose(problem: Problem, run: Callable[[Strategy], Optimum[Model]]) -> Optimum[Model]:
    """Calls `run` with the first strategy that suits, and again after each restart."""
    if problem.lattice is not None:
        return run(IntegerDescent(problem, problem.lattice, solve))
    has_many = problem.region.bounds.shape[1] > MOST_FOR_NEWTON
    if has_many and problem.precision is not None:
        raise ArgumentError(f"rtol serves up to {MOST_FOR_NEWTON} parameters. Give steps=.")
    request = problem.request()._replace(method=problem.method, wrt=problem.wrt)
    if (scores := policy_scores(problem)) is not None:
        request = rollout_request(problem)

    def search(objective: Objective) -> Optimum[Model]:
        problem.expect(problem.steps)
        if scores is not None:
            return run(NaturalGradient(objective, scores))
        iterates = Iterates(objective)
        if has_many:
            return run(FirstOrderSearch(iterates))
        if not iterates.affords_hessian and problem.optimizer is None:
            return run(ShortBudgetSearch(iterates))
        return run(StochasticNewton(iterates))

    return drive_objective(problem, request, LAST_RUN, search)


def _rank(found: Optimum[Model]) -> tuple[float, float]:
    """By how far the constraints are significantly broken, and then by cost."""
    noise = critical(WIDTH, len(found.constraints)) * found.constraints_stderr
    return float(np.max(found.constraints - noise, initial=0.0)), found.cost
