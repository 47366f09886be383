"""An event model whose unit of time is its one fixed timer, so that the timer has a score.

To lengthen the timer by 1% is to make every other clock 1% shorter, and then all of time 1% longer.
The first change moves only densities, and the second changes the order of no events. This pushes
the parameter out into the other laws. The numbers of a path stay as they are.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.markers import frozen
from jaxregen._base.types import State
from jaxregen._model.draw import Draw
from jaxregen._model.model import Step
from jaxregen._trace.graph import Graph
from jaxregen.laws import Deterministic, Exponential, Law, Scaled, is_discrete
from jaxregen.models._events.clocks import Clock, checked_shapes
from jaxregen.models._events.fired import Fired

if TYPE_CHECKING:
    from jaxregen.models._events.model import EventModel


class Paced:
    """Stands in for `model` in its step. `fired.elapsed` reaches the model in its own unit."""

    def __init__(self, model: "EventModel", timer: Any) -> None:
        self._model, self._timer = model, timer
        unit = jnp.where(frozen(timer) > 0, frozen(timer), 1.0)
        #: 1, with the derivative of the timer's logarithm.
        self._stretch = jnp.reshape(1 + (timer - frozen(timer)) / unit, ())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def finished(self, step: Step, draw: Draw) -> Step:
        # A timer of 0 is no unit. This makes its derivative NaN, with a warning.
        draw._note("impossible", jnp.sum(jnp.where(frozen(self._timer) > 0, 0.0, 1 + self._timer)))
        return dataclasses.replace(step, duration=step.duration * self._stretch)

    def clocks(self, state: State) -> Mapping[str, Clock]:
        return self._in_units(self._model.clocks(state))

    def clocks_before_horizon(self, state: State, remaining: Any) -> Mapping[str, Clock]:
        return self._in_units(self._model.clocks_before_horizon(state, remaining))

    def transition_with_measures(self, state: State, fired: Fired, draw: Draw) -> Any:
        return self._model.transition_with_measures(state, self._timed(fired), draw)

    def cancels(self, state: State, fired: Fired, after: State) -> Any:
        return self._model.cancels(state, self._timed(fired), after)

    def _timed(self, fired: Fired) -> Fired:
        return Fired(fired, fired.elapsed * self._stretch, fired._indices)

    def _in_units(self, clocks: Mapping[str, Clock]) -> dict[str, Clock]:
        laws = {id(law): self._shortened(law) for law in _laws(clocks)}

        def own(law: Any) -> Any:
            return list(map(own, law)) if isinstance(law, list | tuple) else laws.get(id(law))

        return {name: dataclasses.replace(c, law=own(c.law)) for name, c in clocks.items()}

    def _shortened(self, law: Law) -> Law:
        if type(law) is Deterministic:
            return Deterministic(frozen(law.value))
        if type(law) is Exponential:
            return Exponential(law.rate * self._stretch)
        return Scaled(law, 1 / self._stretch)


def paced(model: "EventModel", state: State, draw: Draw) -> Paced | None:
    """None unless all clocks but one timer have densities. A horizon in time is a second timer."""
    clocks = model.clocks(state)
    checked_shapes(clocks)
    timers = [law for law in _laws(clocks) if is_discrete(law)]
    timed = draw.horizon is not None and draw.horizon.remaining is not None
    boosted = any(clock.boost is not None for clock in clocks.values())
    if timed or boosted or not timers or any(type(law) is not Deterministic for law in timers):
        return None

    def lengths(state: State) -> list[Any]:
        return [law.value for law in _laws(model.clocks(state)) if type(law) is Deterministic]

    graph, (first, *_) = Graph(lengths, state), lengths(state)
    if len(set(graph.outputs)) > 1 or graph.outputs[0] in graph.downstream(graph.inputs):
        return None
    return Paced(model, first) if np.size(first) == 1 and isinstance(first, jax.Array) else None


def _laws(clocks: Mapping[str, Clock]) -> list[Law]:
    """Each of them once."""
    lists = (c.law if isinstance(c.law, list | tuple) else [c.law] for c in clocks.values())
    return list({id(law): law for laws in lists for law in laws if isinstance(law, Law)}.values())
