"""Lanes that run on while the parameters change, seen at the end of each short stretch of steps."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._backends.interface import compiled, shares
from jaxregen._backends.stream import lane_seeds
from jaxregen._base.types import State
from jaxregen._derive.plan import Plan
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Step
from jaxregen._run.dispatcher import part
from jaxregen._run.failures import explain_failure
from jaxregen._run.run import Effort
from jaxregen._trace.layout import Cycles, Values

# A round has this many stretches or more in each lane, and at most this many groups of lanes.
# With more, each lane lags far behind the policy, and the critic mistakes its drift for a value.
_STRETCHES, _MOST_GROUPS = 12, 2


class Unending(Wrapper):
    """One cycle from the start, which never ends."""

    model: Model

    cycles: ClassVar[Cycles] = Cycles(begin_at_start=True, staggered=True)

    def step(self, state: State, draw: Draw) -> Step:
        return dataclasses.replace(super().step(state, draw), regenerates=False)


class Stretches(NamedTuple):
    """Arrays by stretch and lane."""

    #: The steady part of the state, as a vector, before each stretch and after the last.
    states: np.ndarray
    #: The sum over each stretch of each channel, and of the score of each of the plan's parameters.
    sums: dict[int, np.ndarray]
    scores: np.ndarray


class Lanes:
    def __init__(self, plan: Plan, values: Values, key: jax.Array, steps: float) -> None:
        """Each round takes about `steps`. The plan has one direction, of pure scores."""
        self._plan, self.length, parts = plan, block_steps(plan), shares(plan)
        wanted = np.clip(steps // (WIDTH * self.length * _STRETCHES), 1, _MOST_GROUPS)
        self._groups = parts * -(-int(wanted) // parts)
        lanes = self._groups * WIDTH
        self._count = max(round(steps / (lanes * self.length)), 2)
        self.steps = self._count * lanes * self.length
        self._quotas = Effort(lanes, patience=np.inf).quotas(plan)
        start, self._advance = compiled(plan, self._groups, tuple(jax.devices()))
        numbers = np.arange(lanes, dtype=np.uint32).reshape(-1, WIDTH)
        seeds = np.stack([lane_seeds(key, group) for group in numbers])
        self.group = jax.tree.map(np.asarray, start(self._repeated(values), seeds, self._quotas))
        program = plan.program

        def vector(values: Values, state: list[Any]) -> jax.Array:
            steady = program.layout.runnable(values).steady_part(program.tree.unflatten(state))
            return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, jax.tree.leaves(steady))])

        self._vectors = jax.jit(jax.vmap(vector, (None, 0)))

    def advance(self, values: Values) -> Stretches:
        repeated, one = self._repeated(values), np.ones(self._groups, np.int64)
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
        flat = [leaf.reshape(-1, *leaf.shape[2:]) for leaf in _stacked(states)]
        vectors = np.asarray(self._vectors(values, flat)).reshape(len(states), len(one) * WIDTH, -1)
        return Stretches(vectors, _stacked(sums), _stacked(scores))

    def _repeated(self, values: Values) -> Values:
        return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], self._groups, 0), values)


def _stacked(rows: list[Any]) -> Any:
    """From groups with their lanes last, to one axis of stretches and then one of lanes."""

    def stack(*leaves: np.ndarray) -> np.ndarray:
        whole = np.moveaxis(np.stack(leaves), -1, 2)
        return whole.reshape(len(whole), whole.shape[1] * WIDTH, *whole.shape[3:])

    return jax.tree.map(stack, *rows)
