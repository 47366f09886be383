"""Models that run another and change one thing about it."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.component import Real
from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import State
from jaxregen._ir.layout import Cycles
from jaxregen._ir.program import check_step
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Step
from jaxregen._model.ticks import counts


class Wrapper(Model):
    """Does all as `inner()` does."""

    model: eqx.AbstractVar[Model]

    def inner(self) -> Model:
        return self.model

    def start(self, draw: Draw) -> State:
        return self.inner().start(draw)

    def step(self, state: State, draw: Draw) -> Step:
        step = self.inner().step(state, draw)
        check_step(step)
        return step

    def traffic_intensity(self) -> ArrayLike | None:
        return self.inner().traffic_intensity()

    @property
    def regenerates_by_construction(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.regenerates_by_construction

    def visible_state(self, state: State) -> State:
        return self.inner().visible_state(state)

    def steady_part(self, state: State) -> State:
        return self.inner().steady_part(state)

    def is_indexed(self) -> bool:
        return self.model.is_indexed()

    def commutes_for(self, measure: str) -> bool | Sequence[str]:
        return self.model.commutes_for(measure)

    def has_simultaneous_events(self) -> bool:
        return self.model.has_simultaneous_events()

    def is_share(self, measure: str) -> bool:
        return self.model.is_share(measure)

    def constant_entries(self, measure: str) -> bool | np.ndarray:
        return self.model.constant_entries(measure)

    def why_no_cycles(self) -> str | None:
        return self.inner().why_no_cycles()

    def allows_batch_means(self) -> bool:
        return self.inner().allows_batch_means()

    def with_larger_arrays(self) -> Model | None:
        larger = self.model.with_larger_arrays()
        return larger and eqx.tree_at(lambda wrapper: wrapper.model, self, larger)

    def explain_overload(self) -> str:
        return self.inner().explain_overload()

    def explain_stall(self, steps: int, limit: int) -> str:
        return self.model.explain_stall(steps, limit)


class Batched(Wrapper):
    """Batches of `length` steps stand in for cycles, after a warm-up of one to three.

    The warm-up differs from lane to lane. If all stopped after the same number of steps, they would
    all cut a model's rhythm, such as a day, at the same point, and agree on a wrong mean.

    A term is weighted by the score of its own batch so far and of the one before. That is the
    lag-window estimator of Glynn (1987, section 5), with a window of one to two batches.
    """

    model: Model
    length: Real

    estimator: ClassVar[str] = "batch-means"
    cycles: ClassVar[Cycles] = Cycles(lag_window=True, staggered=True)
    regenerates_by_construction: ClassVar[bool] = True  # pyright: ignore[reportIncompatibleMethodOverride]

    def start(self, draw: Draw) -> State:
        state = self.model.start(draw)
        batches = 1 + jnp.sum(draw.uniform((2,))) if self.cycles.staggered else 2
        return state, batches * self.length

    def step(self, state: State, draw: Draw) -> Step:
        left = state[1] - counts(step := super().step(state[0], draw))
        if step.weight is not None:
            raise ArgumentError(
                "Importance sampling needs regenerative cycles to keep its weights bounded, and "
                "this model has none. Turn it off, or use finite_horizon."
            )
        kept = {n: m for n, m in step.measures.items() if n not in self.model.cycle_only_measures}
        ends = left <= 0 if step.ends_period is True else (left <= 0) & step.ends_period
        state = (step.state, jnp.where(ends, self.length, left))
        return dataclasses.replace(step, state=state, regenerates=ends, measures=kept)

    def steady_part(self, state: State) -> State:
        return self.model.steady_part(state[0])


class Chained(Batched):
    """Batches in a few long chains, for a model that gains nothing from many lanes.

    A chain counts every step. The host drops its warm-up, and cuts the rest into segments.
    """

    cycles: ClassVar[Cycles] = Cycles(lag_window=True, chained=True)


class Unstaggered(Batched):
    """Batches as a checkpoint of format 1 holds them, with a warm-up of two in every lane."""

    cycles: ClassVar[Cycles] = Cycles(lag_window=True)
