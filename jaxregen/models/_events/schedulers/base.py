"""The interface of an event scheduler, and the parts of a step that all schedulers share."""

import abc
from collections.abc import Mapping
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Indices, Mask, Number
from jaxregen._base.types import Array, State
from jaxregen._model.draw import Draw
from jaxregen._model.model import Measures, Step
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.fired import Fired

#: The model's own state, which is its field `physical`, and the scheduler's.
Running = TypeVar("Running")


class Dynamics(Protocol):
    """The methods of an `EventModel` that a scheduler calls."""

    def initial(self, draw: Draw, /) -> State: ...

    def clocks(self, state: State, /) -> Mapping[str, Clock]: ...

    def clocks_before_horizon(
        self, state: State, remaining: Number | None, /
    ) -> Mapping[str, Clock]: ...

    def transition_with_measures(
        self, state: State, fired: Fired, draw: Draw, /
    ) -> tuple[State, Measures]: ...

    def cancels(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Mask]: ...

    def changed_clocks(
        self, state: State, fired: Fired, after: State, /
    ) -> Mapping[str, Indices]: ...

    def returns(self, state: State, fired: Fired, after: State, /) -> Mask: ...

    def ends_period(self, state: State, fired: Fired, after: State, /) -> Mask: ...


class Scheduler(abc.ABC, Generic[Running]):
    """A way to find and score the next event. Every scheduler gives the path the same law."""

    @abc.abstractmethod
    def start(self, model: Dynamics, physical: State, draw: Draw) -> Running:
        """Add the scheduler's state to `physical`, the first state of the model."""

    @abc.abstractmethod
    def step(self, model: Dynamics, running: Running, draw: Draw) -> Step:
        """Advance to the next event."""

    def steady_part(self, model: Dynamics, running: Running) -> State:
        """See `Model.steady_part`."""
        return running


def cancelled_clocks(
    model: Dynamics, state: State, fired: Fired, after: State
) -> Mapping[str, Mask]:
    cancelled = model.cancels(state, fired, after)
    if unknown := set(cancelled) - set(fired):
        raise ModelError(f"`cancels` names {sorted(unknown)}, but the events are {list(fired)}.")
    return cancelled


def time_to_horizon(draw: Draw) -> Number | None:
    return None if draw.horizon is None else draw.horizon.remaining


def cut_at_horizon(draw: Draw, duration: Number) -> tuple[Number, jax.Array | bool]:
    """The part of a holding time that lies within the run, and whether that is all of it."""
    if (remaining := time_to_horizon(draw)) is None:
        return duration, True
    return jnp.minimum(duration, remaining), jnp.asarray(duration <= remaining)


def require_progress(draw: Draw, holds: Mask) -> None:
    if time_to_horizon(draw) is None:
        draw.require(holds, "a state has no running clock, so time cannot go on")


def immediate_events(clocks: Mapping[str, Clock]) -> tuple[dict[str, Mask], Array | np.bool_]:
    """For each event of no duration, whether it is the first that is due; and whether any is."""
    first, found = dict[str, Mask](), np.False_
    for name, clock in clocks.items():
        if clock.law is None:
            first[name] = clock.active & ~found
            found = found | first[name]
    return first, found
