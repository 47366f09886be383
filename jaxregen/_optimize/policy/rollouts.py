"""Lanes that run on while a policy changes, observed after each short segment of steps."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._backends.interface import compiled, shares
from jaxregen._backends.stream import lane_seeds
from jaxregen._base.types import Array, State
from jaxregen._derive.plan import Direction, Plan
from jaxregen._driver.request import Request
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.layout import Cycles, Values, wrapped
from jaxregen._ir.selection import named
from jaxregen._methods.conditions import unscored
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Step
from jaxregen._optimize.cost import measures_read
from jaxregen._optimize.problem import Problem
from jaxregen._run.dispatcher import part
from jaxregen._run.failures import explain_failure
from jaxregen._run.run import Effort

_MOST_WEIGHTS, _MOST_CONTROLS = 2000, 64
# A round has this many segments or more in each lane, and at most this many groups of lanes.
# With more, each lane lags far behind the policy, and the critic mistakes its drift for a value.
_SEGMENTS, _MOST_GROUPS = 12, 2

T = TypeVar("T")


class NonRegenerating(Wrapper):
    """One cycle from the start, which never ends."""

    model: Model

    cycles: ClassVar[Cycles] = Cycles(begin_at_start=True, staggered=True)

    def step(self, state: State, draw: Draw) -> Step:
        return dataclasses.replace(super().step(state, draw), regenerates=False)

    def why_no_cycles(self) -> None:
        """A rollout needs none, so the driver is not to refuse a model that has none."""


def rollout_request(problem: Problem) -> Request:
    return problem.request()._replace(
        wrap=lambda layout, values: wrapped(layout, values, NonRegenerating),
        estimator="regenerative",
        controls=False,
    )


def policy_scores(problem: Problem) -> Direction | None:
    """The scores of the tuned weights, and then those of the model's other draws, as controls.

    It is None unless all the weights lie in the model's `policies` and act through draws alone, and
    the call asks for nothing that training cannot give.
    """
    layout, tuned = problem.layout, problem.parameters
    inside = {index for name in problem.model.policies for index in named(layout, name, False)}
    sizes = [slot.size for slot in layout.parameters]
    if (
        not inside.issuperset(tuned)
        or len(problem.names) > _MOST_WEIGHTS
        or problem.is_constrained
        or problem.method not in ("auto", "lr")
        or any(x is not None for x in (problem.optimizer, problem.precision, problem.horizon))
    ):
        return None
    program = problem.trace(rollout_request(problem))
    measures, quantiles = measures_read(problem.goals, program)
    if quantiles or program.weighted:
        return None
    flow = flow_of(program, True)
    barred = union(flow.state + flow.channels).smooth
    for name in measures:
        barred |= unscored(program, name)
    if any(barred >> p & 1 for p in tuned):
        return None
    others = [p for p in range(len(sizes)) if p not in tuned and not barred >> p & 1]
    others = [p for p in others if sizes[p] <= _MOST_CONTROLS]
    fitting = np.cumsum([sizes[p] for p in others]) <= _MOST_CONTROLS
    members = (*tuned, *others[: fitting.sum()])
    return Direction("lr", members, sum(sizes[p] for p in members), (), (), True, scored=True)


class Segments(NamedTuple):
    """Arrays by segment and lane."""

    #: The steady part of the state, as a vector, before each segment and after the last.
    states: np.ndarray
    #: The sum over each segment of each channel, and of the score of each of the plan's parameters.
    sums: dict[int, np.ndarray]
    scores: np.ndarray


class Rollouts:
    def __init__(self, plan: Plan, values: Values, key: jax.Array, steps: float) -> None:
        """Each round takes about `steps`. The plan has one direction, of pure scores."""
        self._plan, length, parts = plan, block_steps(plan), shares(plan)
        wanted = np.clip(steps // (WIDTH * length * _SEGMENTS), 1, _MOST_GROUPS)
        self._groups = parts * -(-int(wanted) // parts)
        lanes = self._groups * WIDTH
        self._count = max(round(steps / (lanes * length)), 2)
        self.steps = self._count * lanes * length
        self._quotas = Effort(lanes, patience=np.inf).quotas(plan)
        start, self._advance = compiled(plan, self._groups, tuple(jax.devices()))
        numbers = np.arange(lanes, dtype=np.uint32).reshape(-1, WIDTH)
        seeds = np.stack([lane_seeds(key, group) for group in numbers])
        self.group = jax.tree.map(np.asarray, start(self._replicate(values), seeds, self._quotas))
        program = plan.program

        def vector(values: Values, state: list[Array]) -> jax.Array:
            steady = program.layout.runnable(values).steady_part(program.tree.unflatten(state))
            return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, jax.tree.leaves(steady))])

        self._vectors = jax.jit(jax.vmap(vector, (None, 0)))

    def advance(self, values: Values) -> Segments:
        repeated, one = self._replicate(values), np.ones(self._groups, np.int64)
        states, sums, scores = [self.group.lane_state.state], [], []
        empty = jax.tree.map(np.zeros_like, self.group.tally)
        for _ in range(self._count):
            lanes = self.group.lane_state._replace(scores=empty.scores)
            group = self.group._replace(tally=empty, lane_state=lanes)
            group = jax.tree.map(np.asarray, self._advance(repeated, group, self._quotas, one)[0])
            if group.status.any():
                worst = part(group, np.argmax(group.status))
                raise explain_failure(self._plan, values, worst, np.inf)
            states.append(group.lane_state.state)
            sums.append(group.tally.channels)
            scores.append(group.tally.scores[0])
            self.group = group._replace(tally=empty)
        flat = [leaf.reshape(-1, *leaf.shape[2:]) for leaf in _stack(states)]
        vectors = np.asarray(self._vectors(values, flat)).reshape(len(states), len(one) * WIDTH, -1)
        return Segments(vectors, _stack(sums), _stack(scores))

    def _replicate(self, values: Values) -> Values:
        return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], self._groups, 0), values)


def _stack(rows: Sequence[T]) -> T:
    """From groups with their lanes last, to one axis of segments and then one of lanes."""

    def stack(*leaves: np.ndarray) -> np.ndarray:
        whole = np.moveaxis(np.stack(leaves), -1, 2)
        return whole.reshape(len(whole), whole.shape[1] * WIDTH, *whole.shape[3:])

    return jax.tree.map(stack, *rows)
