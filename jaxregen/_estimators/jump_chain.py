"""The sums that permuted estimators need from a path of a chain, and what they give."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, fixed
from jaxregen._base.errors import MethodError
from jaxregen._base.types import Array, State
from jaxregen._driver.calls import Answer, estimate
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request, checked
from jaxregen._driver.running import Outcome
from jaxregen._ir.layout import Cycles, Layout, Values
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Step
from jaxregen._statistics import permutations
from jaxregen._statistics.permutations import Pieces
from jaxregen.laws import Categorical
from jaxregen.laws._discrete import rise
from jaxregen.models import BirthDeath, MarkovChain


class _Walk(Model):
    """The jump chain, with the sums that the estimators need.

    A move has a vector of rewards: Y, T, and the score for each parameter. In continuous time a
    stay is replaced by its mean, and `linear` holds what that leaves out.
    """

    #: For each state, its moves: to each state, or in a birth-death chain down, nowhere and up.
    chances: Real = fixed()
    rewards: Real = fixed()
    linear: Real = fixed()
    #: The return states. Where they are the same, the estimator is the standard one.
    states: np.ndarray = fixed()
    banded: bool = False
    every: bool = False

    def start(self, draw: Draw) -> State:
        return self.states[0], False, jnp.zeros(self.rewards.shape[-1])

    def step(self, walk: State, draw: Draw) -> Step:
        state, away, piece = walk
        move = draw(Categorical(self.chances[state]))
        after = state + move - 1 if self.banded else move
        home, measures = after == self.states[0], {"linear": self.linear[state]}
        if self.every:
            here = jnp.arange(len(self.chances)) == state
            measures["counts"] = here[:, None] & (jnp.arange(3) == move)[None]
            return Step((after, away, piece), home, measures)
        piece += self.rewards[state][move]
        ends = home | (after == self.states[1])
        kind = (jnp.arange(4) == 2 * away + ~home) & ends
        measures |= {"number": kind, "total": jnp.where(kind[:, None], piece[None], 0.0)}
        measures["products"] = jnp.where(kind[:, None, None], jnp.outer(piece, piece)[None], 0.0)
        return Step(
            (after, jnp.where(ends, ~home, away), jnp.where(ends, 0.0, piece)), home, measures
        )


def walk_of(chain: MarkovChain, measure: str, home: int, second: int | str | None) -> _Walk:
    layout, values = checked(chain)
    parameters, banded = range(len(layout.parameters)), isinstance(chain, BirthDeath)

    def tables(flat: Array) -> tuple[jax.Array, jax.Array]:
        moved = layout.build(Values(tuple(layout.split(parameters, flat).values()), values.data))
        weights = jnp.stack(moved._columns(), axis=1) if banded else moved._matrix()
        stay = 1 / weights.sum(axis=1) if chain.continuous else jnp.ones(len(weights))
        terms = jnp.stack([moved._rewards()[measure] * stay, stay], axis=1)
        return weights / weights.sum(axis=1, keepdims=True), terms

    flat = layout.join(parameters, values)
    (chances, terms), (changes, slopes) = jax.tree.map(
        np.asarray, (tables(flat), jax.jacfwd(tables)(flat))
    )
    if np.any(rise(changes[chances == 0], flat[None], 1.0)):
        raise MethodError("A parameter moves a transition probability of 0, which has no score.")
    scores = changes / np.where(chances > 0, chances, 1)[..., None]
    rewards = np.concatenate([np.repeat(terms[:, None], chances.shape[1], axis=1), scores], axis=-1)
    # An exponential stay has the square of its mean as its variance.
    spread = terms[:, :, None] * terms[:, None] * chain.continuous
    states = np.array([home, second if isinstance(second, int) else home], np.int32)
    linear = np.concatenate([spread, slopes], axis=-1)
    return _Walk(chances, rewards, linear, states, banded, second == "all")


def simulate(
    walk: _Walk, request: Request, report: Callable[[dict[str, np.ndarray]], Answer]
) -> Answer:
    """What `report` makes of the sums of each lane. Those are no estimates, and get no checks."""

    def from_home(layout: Layout, values: Values) -> tuple[Layout, Values]:
        return dataclasses.replace(layout, cycles=Cycles(begin_at_start=True)), values

    def reported(prepared: Prepared, outcome: Outcome) -> Answer:
        sums, measures = outcome.sample.tally.channels, prepared.plan.program.measures
        return report({name: np.asarray(sums[top]) for name, (top, _) in measures.items()})

    request = request._replace(wrt=(), controls=False, estimator="regenerative", wrap=from_home)
    return estimate(walk, request, reported, None)


def statistics(walk: _Walk, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The estimates from each row of `sums`."""
    if walk.every:
        cycles = permutations.all_sequences(sums["counts"], walk.rewards, walk.states[0])
    else:
        kinds = [Pieces(*(sums[field][:, kind] for field in Pieces._fields)) for kind in range(4)]
        cycles = permutations.two_sequences(kinds)
    count = cycles.number
    reward, length = cycles.total[:, :2].T / count
    # The products of Y and T with Y, T and each score; the last gain their direct derivatives.
    with_reward, with_length = (
        np.moveaxis((cycles.products[:, :2] + sums["linear"]), 1, 0) / count[:, None]
    )
    mean = reward / length
    centred = with_reward - mean[:, None] * with_length
    return {
        "mean": mean,
        "gradient": centred[:, 2:] / length[:, None],
        "tin": mean + centred[:, 1] / length**2 / count,
        "second_moment": with_reward[:, 0],
        "variance_constant": (centred[:, 0] - mean * centred[:, 1]) / length,
        "cycles": count,
    }
