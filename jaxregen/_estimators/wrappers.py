"""Models that run another and change one thing about it."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxregen._component import Real
from jaxregen._draw import Draw
from jaxregen._engine.layout import Values
from jaxregen._engine.program import check_step
from jaxregen._errors import ArgumentError
from jaxregen._model import Model, Step


class Wrapper(Model):
    """Does all as `inner()` does."""

    model: eqx.AbstractVar[Model]

    def inner(self) -> Model:
        return self.model

    def start(self, draw: Draw) -> Any:
        return self.inner().start(draw)

    def step(self, state: Any, draw: Draw) -> Step:
        step = self.inner().step(state, draw)
        check_step(step)
        return step

    def traffic_intensity(self) -> Any:
        return self.inner().traffic_intensity()

    @property
    def _vouched(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model._vouched

    def _visible(self, state: Any) -> Any:
        return self.model._visible(state)

    def _why_no_cycles(self) -> str | None:
        return self.model._why_no_cycles()

    def _may_batch(self) -> bool:
        return self.inner()._may_batch()

    def _grown(self) -> Model | None:
        larger = self.model._grown()
        return larger and eqx.tree_at(lambda wrapper: wrapper.model, self, larger)

    def _explain_overload(self) -> str:
        return self.inner()._explain_overload()

    def _explain_stall(self, steps: int, limit: int) -> str:
        return self.model._explain_stall(steps, limit)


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
    staggered: ClassVar[bool] = True
    _lag_window: ClassVar[bool] = True
    _vouched: ClassVar[bool] = True  # pyright: ignore[reportIncompatibleMethodOverride]

    def start(self, draw: Draw) -> Any:
        state = self.model.start(draw)
        batches = 1 + jnp.sum(draw._uniform((2,))) if self.staggered else 2
        return state, batches * self.length

    def step(self, state: Any, draw: Draw) -> Step:
        step, left = super().step(state[0], draw), state[1] - 1
        if step.weight is not None:
            raise ArgumentError(
                "Importance sampling needs regenerative cycles to keep its weights bounded, and "
                "this model has none. Turn it off, or use finite_horizon."
            )
        kept = {n: m for n, m in step.measures.items() if n not in self.model._steady_only}
        state = (step.state, jnp.where(left <= 0, self.length, left))
        return dataclasses.replace(step, state=state, regenerates=left <= 0, measures=kept)


class Unstaggered(Batched):
    """Batches as a checkpoint of format 1 holds them, with a warm-up of two in every lane."""

    staggered: ClassVar[bool] = False


def length_of(values: Values) -> float:
    """The length of a batch, among the numbers of a `Batched` model."""
    return float(values.data[-1])


def with_length(values: Values, length: float) -> Values:
    return values._replace(data=(*values.data[:-1], np.float64(length)))
