"""Trains the weights of a random policy by natural gradients (Kakade 2001), with a critic.

A policy's best weights are often infinite, so there is no Hessian to find; and under heavy load a
cycle is too long for its score to say much. The critic stands in for the rest of the cycle, which
trades the noise for a bias. It only steers: the cost that is reported comes from a plain run.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import block_steps
from jaxregen._base.errors import ArgumentError, NumericalError
from jaxregen._derive.plan import Direction, Plan, make_plan
from jaxregen._methods.conditions import unscored
from jaxregen._optimize.critic import Critic, advantages, first_critic, solved
from jaxregen._optimize.journal import Journal
from jaxregen._optimize.objective import Cost, Means
from jaxregen._optimize.optimum import Trace
from jaxregen._optimize.stretches import Lanes, Stretches, Unending
from jaxregen._trace.continuity import flow_of, union
from jaxregen._trace.layout import Layout, Values, wrapped
from jaxregen._trace.program import program_of
from jaxregen._trace.selection import named
from jaxregen._trace.validity import check_requirements

_MOST_WEIGHTS, _MOST_CONTROLS = 2000, 64
# Rounds in all, of at least so many steps; and those at first that only fit the critic.
_ROUNDS, _FEWEST_ROUNDS, _SHORTEST, _WARM_UP = 100, 12, 3e5, 3
# A round also has this many stretches for each weight, or its step is mostly noise.
_STRETCHES = 40
# The size of the first steps, about as a change in the scores.
_RATE = 0.5
# The share of its first value that the information keeps, when the policy is no longer random.
_DAMPING, _RIDGE = 0.02, 1e-3
_MEMORY, _INFORMATION_ROWS = 0.7, 4000
# The cost has levelled off if the last quarter of the rounds gained less than this share of it.
_LEVEL = 0.01


class _Progress(NamedTuple):
    """All that a round hands to the next, beside the lanes."""

    point: np.ndarray
    critic: Critic
    #: Fisher's information in a step, now and at first.
    information: np.ndarray
    first: np.ndarray
    #: A row for each round: the cost, its standard error, the point and the gradient.
    history: np.ndarray


def policy_plan(
    layout: Layout, values: Values, parameters: Sequence[int], measures: Sequence[str]
) -> Plan | None:
    """The plan that sums the scores of `parameters`, and then of the model's other draws.

    None unless all lie in fields that the model lists as `policies`, and act through draws alone.
    """
    fields = layout.build(values).policies
    inside = {index for name in fields for index in named(layout, name, required=False)}
    sizes = [slot.size for slot in layout.parameters]
    if not inside.issuperset(parameters) or sum(sizes[p] for p in parameters) > _MOST_WEIGHTS:
        return None
    program = program_of(wrapped(layout, values, Unending)[0])
    flow = flow_of(program, True)
    barred = union(flow.state + flow.channels).smooth
    for name in measures:
        barred |= unscored(program, name)
    if program.weighted or any(barred >> p & 1 for p in parameters):
        return None
    others = [p for p in range(len(sizes)) if p not in parameters and not barred >> p & 1]
    others = [p for p in others if sizes[p] <= _MOST_CONTROLS]
    fitting = np.cumsum([sizes[p] for p in others]) <= _MOST_CONTROLS
    members = (*parameters, *others[: fitting.sum()])
    direction = Direction("lr", members, sum(sizes[p] for p in members), (), (), True, scored=True)
    plain = make_plan(program, {name: {} for name in measures})
    return dataclasses.replace(plain, directions=(direction,))


class Training:
    def __init__(
        self, goals: Cost, plan: Plan, values: Values, parameters: Sequence[int], ends: np.ndarray
    ) -> None:
        self._plan, self._values, self._parameters, self._ends = plan, values, parameters, ends
        self._layout, self.steps = plan.program.layout, 0
        self.point = np.clip(self._layout.join(parameters, values), *ends)
        self._history = np.empty((0, 2 + 2 * len(self.point)))

        def cost(point: Any, estimates: dict[str, Any]) -> Any:
            means = Means(plan.program)
            means.update(estimates)
            return goals(self._layout.build(self.values(point)), means)[0]

        self._cost = jax.jit(jax.value_and_grad(cost, (0, 1)))

    def values(self, point: Any) -> Values:
        moved, kept = self._layout.split(self._parameters, point), self._values.parameters
        return self._values._replace(parameters=tuple(moved.get(*pair) for pair in enumerate(kept)))

    def run(self, key: jax.Array, steps: float, journal: Journal, bar: Any) -> None:
        least = max(_SHORTEST, _STRETCHES * len(self.point) * block_steps(self._plan))
        rounds = int(np.clip(steps // least, _FEWEST_ROUNDS, _ROUNDS))
        lanes = Lanes(self._plan, self.values(self.point), key, steps / rounds)
        label, none = journal.label("training", key, self._layout, self._values), np.zeros(1)
        now = _Progress(
            self.point, Critic(*[none] * len(Critic._fields)), none, none, self._history
        )
        now, lanes.group = journal.recall(label, (now, lanes.group)) or (now, lanes.group)
        bar.update(len(now.history) * lanes.steps)
        while True:
            self.point, self._history = now.point, now.history
            self.steps = len(now.history) * lanes.steps
            if len(now.history) == rounds:
                return
            done = max(len(now.history) - _WARM_UP, 0) / (rounds - _WARM_UP)
            rate = _RATE * (1 - done) * (len(now.history) >= _WARM_UP)
            now = self._round(now, lanes.advance(self.values(now.point)), lanes.length, rate)
            journal.keep(label, (now, lanes.group))
            bar.update(lanes.steps)
            bar.set_postfix_str(f"cost {now.history[-1, 0]:.5g}", refresh=False)

    def trace(self) -> Trace:
        points, gradients = np.split(self._history[:, 2:], 2, axis=1)
        names = tuple(self._layout.elements(self._parameters))
        return Trace(names, points, self._history[:, 0], gradients)

    def has_levelled_off(self) -> bool:
        quarter = len(self._history) // 4
        before, last = np.split(self._history[-2 * quarter :, :2], 2)
        # Rounds share their lanes, so their errors may not average out.
        noise = np.hypot(before[:, 1].mean(), last[:, 1].mean())
        gain = before[:, 0].mean() - last[:, 0].mean()
        return bool(abs(gain) <= 3 * noise + _LEVEL * abs(last[:, 0].mean()))

    def _round(self, now: _Progress, seen: Stretches, length: int, rate: float) -> _Progress:
        cost, direct, costs = self._linearised(now.point, seen)
        size, warming = len(now.point), len(now.history) < _WARM_UP - 1
        critic = first_critic(seen.states) if warming else now.critic
        ahead, critic = advantages(critic, seen.states, costs, seen.scores[..., size:])
        scores = seen.scores.reshape(costs.size, -1)[:, :size]
        gradient = direct + ahead.ravel() @ scores / costs.size
        some = np.ascontiguousarray(scores[:: max(len(scores) // _INFORMATION_ROWS, 1)])
        information = some.T @ some / (len(some) * length)
        if not warming:
            information = _MEMORY * now.information + (1 - _MEMORY) * information
        first = now.first if rate else information
        point = now.point
        if rate and np.trace(first) > 0:
            ridge = _RIDGE * np.trace(first) / size * np.eye(size)
            move = -solved(information + _DAMPING * first + ridge, gradient, 0.0)
            reach = -gradient @ move / (np.trace(first) / size**0.5)
            point = self._towards(point, move * rate / (np.sqrt(reach) or 1.0))
        error = costs.mean(axis=0).std() / costs.shape[1] ** 0.5
        history = np.vstack([now.history, np.r_[cost, error, now.point, gradient]])
        return _Progress(point, critic, information, first, history)

    def _linearised(self, point: np.ndarray, seen: Stretches) -> tuple[float, Any, np.ndarray]:
        """The cost; its gradient with the means held; and each stretch's part in its error."""
        sides, shape = {}, seen.scores.shape[:2]
        for name in self._plan.measures:
            pair = (
                np.moveaxis(seen.sums[c], (0, 1), (-2, -1))
                for c in self._plan.program.measures[name]
            )
            sides[name] = np.broadcast_arrays(*pair)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = {
                n: top.sum((-2, -1)) / bottom.sum((-2, -1)) for n, (top, bottom) in sides.items()
            }
            cost, (direct, weights) = jax.tree.map(np.asarray, self._cost(point, means))
            costs = np.zeros(shape)
            for name, (top, bottom) in sides.items():
                excess = (top - means[name][..., None, None] * bottom) / bottom.mean(
                    (-2, -1), keepdims=True
                )
                costs += np.tensordot(weights[name], np.nan_to_num(excess), weights[name].ndim)
        if not all(np.all(np.isfinite(part)) for part in (cost, direct, costs)):
            raise NumericalError(
                "The cost or its gradient is not finite. Check for a log, root or division that "
                "fails, or, if a rare measure is read, raise steps=."
            )
        return float(cost), direct, costs

    def _towards(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        for halvings in range(20):
            target = np.clip(point + move / 2**halvings, *self._ends)
            with contextlib.suppress(ArgumentError):
                check_requirements(self._layout.build(self.values(target)))
                return target
        return point
