"""Trains the weights of a random policy by natural gradients (Kakade 2001), with a critic.

A policy's best weights are often infinite, so there is no Hessian to find; and under heavy load a
cycle is too long for its score to say much. The critic stands in for the rest of the cycle, which
trades the noise for a bias. It only steers: the cost that is reported comes from a plain run.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import ArgumentError, NumericalError
from jaxregen._base.types import Array
from jaxregen._derive.plan import Direction
from jaxregen._ir.validity import check_requirements
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.iterates import LAST_RUN
from jaxregen._optimize.cost import Means
from jaxregen._optimize.objective import Objective, evaluate
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.policy.critic import Critic, advantages, initial_critic, solve_ridge
from jaxregen._optimize.policy.rollouts import Rollouts, Segments
from jaxregen._optimize.problem import Problem
from jaxregen._optimize.strategies.base import Strategy, has_levelled_off, unconverged

# Rounds in all, of at least so many steps; and those at first that only fit the critic.
_ROUNDS, _FEWEST_ROUNDS, _SHORTEST, _WARM_UP = 100, 12, 3e5, 3
# A round also has this many segments for each weight, or its step is mostly noise.
_SEGMENTS = 40
# The size of the first steps, about as a change in the scores.
_RATE = 0.5
# The share of its first value that the information keeps, when the policy is no longer random.
_DAMPING, _RIDGE = 0.02, 1e-3
_MEMORY, _INFORMATION_ROWS = 0.7, 4000


class _TrainingState(NamedTuple):
    """All that a round hands to the next, beside the lanes."""

    point: np.ndarray
    critic: Critic
    #: Fisher's information in a step, now and at first.
    information: np.ndarray
    first: np.ndarray
    #: A row for each round: the cost, its standard error, the point and the gradient.
    history: np.ndarray


class NaturalGradient(Strategy):
    name = "natural-gradient"

    def __init__(self, objective: Objective, scores: Direction) -> None:
        self._objective, self.problem = objective, (problem := objective.problem)
        self._plan = dataclasses.replace(objective.plan, directions=(scores,), shortest_block=0)
        self._steps = min(problem.steps, problem.steps_left())
        point, none = objective.start(), np.zeros(1)
        critic, history = Critic(*[none] * len(Critic._fields)), np.empty((0, 2 + 2 * len(point)))
        self._now = _TrainingState(point, critic, none, none, history)

        def cost(point: Array, estimates: dict[str, Array]) -> jax.Array:
            return problem.goals(objective.model(point), Means(self._plan.program, estimates))[0]

        self._cost = jax.jit(jax.value_and_grad(cost, (0, 1)))

    def search(self) -> Optimum[Model]:
        finished = self._train(self._steps - LAST_RUN * self._steps)
        best, history = self._report(evaluate(self._last_run())), self._now.history
        if not finished:
            return unconverged(best, "unfinished", self.problem.why_exhausted())
        costs, errors = history[-2 * (len(history) // 4) :, :2].T
        # Rounds share their lanes, so their errors may not average out.
        if has_levelled_off(costs, np.hypot(*errors.reshape(2, -1).mean(axis=1)), WIDTH):
            return best
        reason = "minimize did not converge: the cost had not levelled off. Raise steps=."
        return unconverged(best, "unfinished", reason)

    def best_so_far(self) -> Optimum[Model] | None:
        if not len(self._now.history):
            return None
        return self._report(evaluate(self._last_run().shortened()))

    def _last_run(self) -> Problem:
        model = self._objective.model(self._now.point)
        return self.problem.subproblem(model, 1, int(LAST_RUN * self._steps))

    def _report(self, found: Optimum[Model]) -> Optimum[Model]:
        points, gradients = np.split((history := self._now.history)[:, 2:], 2, axis=1)
        return self.with_path(found, Trace(self.problem.names, points, history[:, 0], gradients))

    def _train(self, steps: float) -> bool:
        """It is false if the time ran out."""
        problem, objective, point = self.problem, self._objective, self._now.point
        key, values = jax.random.fold_in(problem.key, 0), objective.prepared.values
        least = max(_SHORTEST, _SEGMENTS * len(point) * block_steps(self._plan))
        rounds = int(np.clip(steps // least, _FEWEST_ROUNDS, _ROUNDS))
        rollouts = Rollouts(self._plan, objective.values(point), key, steps / rounds)
        label = problem.checkpoint.label("training", key, objective.layout, values)
        if stored := problem.checkpoint.recall(label, (self._now, rollouts.group)):
            self._now, rollouts.group = stored
            problem.spend(len(self._now.history) * rollouts.steps)
            problem.bar.update(len(self._now.history) * rollouts.steps)
        for index in range(len(self._now.history), rounds):
            if problem.is_out_of_time():
                return False
            done = (index - _WARM_UP) / (rounds - _WARM_UP)
            rate = _RATE * (1 - done) if index >= _WARM_UP else 0.0
            seen = rollouts.advance(objective.values(self._now.point))
            self._now = self._round(seen, rate)
            problem.checkpoint.store(label, (self._now, rollouts.group))
            problem.spend(rollouts.steps)
            problem.bar.update(rollouts.steps)
            problem.show(self._now.history[-1, 0])
        return True

    def _round(self, seen: Segments, rate: float) -> _TrainingState:
        now, length = self._now, block_steps(self._plan)
        cost, direct, costs = self._linearise(now.point, seen)
        size, warming = len(now.point), len(now.history) < _WARM_UP - 1
        critic = initial_critic(seen.states) if warming else now.critic
        advantage, critic = advantages(critic, seen.states, costs, seen.scores[..., size:])
        scores = seen.scores.reshape(costs.size, -1)[:, :size]
        gradient = direct + advantage.ravel() @ scores / costs.size
        some = np.ascontiguousarray(scores[:: max(len(scores) // _INFORMATION_ROWS, 1)])
        information = some.T @ some / (len(some) * length)
        if not warming:
            information = _MEMORY * now.information + (1 - _MEMORY) * information
        first = now.first if rate else information
        point = now.point
        if rate and np.trace(first) > 0:
            ridge = _RIDGE * np.trace(first) / size * np.eye(size)
            move = -solve_ridge(information + _DAMPING * first + ridge, gradient, 0.0)
            reach = -gradient @ move / (np.trace(first) / size**0.5)
            point = self._backtrack(point, move * rate / (np.sqrt(reach) or 1.0))
        error = costs.mean(axis=0).std() / costs.shape[1] ** 0.5
        history = np.vstack([now.history, np.r_[cost, error, now.point, gradient]])
        return _TrainingState(point, critic, information, first, history)

    def _linearise(self, point: np.ndarray, seen: Segments) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost; its gradient with the means held; and each segment's part in its error."""
        sides, shape = {}, seen.scores.shape[:2]
        for name in self._plan.measures:
            pair = (seen.sums[channel] for channel in self._plan.program.measures[name])
            sides[name] = np.broadcast_arrays(*(np.moveaxis(x, (0, 1), (-2, -1)) for x in pair))
        with np.errstate(divide="ignore", invalid="ignore"):
            means = {
                n: top.sum((-2, -1)) / bottom.sum((-2, -1)) for n, (top, bottom) in sides.items()
            }
            cost, (direct, weights) = jax.tree.map(np.asarray, self._cost(point, means))
            costs = np.zeros(shape)
            for name, (top, bottom) in sides.items():
                excess = top - means[name][..., None, None] * bottom
                excess = excess / bottom.mean((-2, -1), keepdims=True)
                costs += np.tensordot(weights[name], np.nan_to_num(excess), weights[name].ndim)
        if not all(np.all(np.isfinite(part)) for part in (cost, direct, costs)):
            raise NumericalError(
                "The cost or its gradient is not finite. Check for a log, root or division that "
                "fails, or, if a rare measure is read, raise steps=."
            )
        return float(cost), direct, costs

    def _backtrack(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        for halvings in range(20):
            target = np.clip(point + move / 2**halvings, *self.problem.region.bounds)
            with contextlib.suppress(ArgumentError):
                check_requirements(self._objective.model(target))
                return target
        return point
