"""The push-out method for a model's one fixed timer: as the unit of time, it has a score.

To lengthen the timer by 1% is to make every other clock 1% shorter, and then all of time 1% longer.
The first change moves only densities, and the second changes the order of no events. This pushes
the parameter out into the other laws. The numbers of a path stay as they are.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import Mask, Number
from jaxregen._base.markers import detach
from jaxregen._base.types import State
from jaxregen._ir.graph import Graph
from jaxregen._model.draw import Draw
from jaxregen._model.model import Measures, Step
from jaxregen.laws import Deterministic, Exponential, Law, Scaled, is_discrete
from jaxregen.models._events.clocks import Clock, checked_shapes
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.schedulers.base import Dynamics, Scheduler, time_to_horizon


class TimeScaling(Scheduler[State]):
    """Runs another scheduler in units of the model's one fixed timer, if it has one."""

    def __init__(self, inner: Scheduler[State]) -> None:
        self._inner = inner

    def start(self, model: Dynamics, physical: State, draw: Draw) -> State:
        timer = _fixed_timer(model, jax.tree.map(jnp.asarray, physical), draw)
        return self._inner.start(model if timer is None else _Scaled(model, timer), physical, draw)

    def step(self, model: Dynamics, running: State, draw: Draw) -> Step:
        if (timer := _fixed_timer(model, running.physical, draw)) is None:
            return self._inner.step(model, running, draw)
        step = self._inner.step(scaled := _Scaled(model, timer), running, draw)
        # A timer of 0 is no unit. This makes its derivative NaN, with a warning.
        draw._note("impossible", jnp.sum(jnp.where(detach(timer) > 0, 0.0, 1 + timer)))
        assert step.duration is not None
        return dataclasses.replace(step, duration=step.duration * scaled.stretch)

    def steady_part(self, model: Dynamics, running: State) -> State:
        return self._inner.steady_part(model, running)


class _Scaled:
    """The `Dynamics` of a model in units of `timer`. It still gets `fired.elapsed` in its own."""

    def __init__(self, model: Dynamics, timer: jax.Array) -> None:
        self._model, self.initial, self.changed_clocks = model, model.initial, model.changed_clocks
        self.returns, self.ends_period = model.returns, model.ends_period
        unit = jnp.where(detach(timer) > 0, detach(timer), 1.0)
        #: 1, with the derivative of the timer's logarithm.
        self.stretch = jnp.reshape(1 + (timer - detach(timer)) / unit, ())

    def clocks(self, state: State) -> Mapping[str, Clock]:
        return self._in_units(self._model.clocks(state))

    def clocks_before_horizon(self, state: State, remaining: Number | None) -> Mapping[str, Clock]:
        return self._in_units(self._model.clocks_before_horizon(state, remaining))

    def transition_with_measures(
        self, state: State, fired: Fired, draw: Draw
    ) -> tuple[State, Measures]:
        return self._model.transition_with_measures(state, self._timed(fired), draw)

    def cancels(self, state: State, fired: Fired, after: State) -> Mapping[str, Mask]:
        return self._model.cancels(state, self._timed(fired), after)

    def _timed(self, fired: Fired) -> Fired:
        return Fired(fired, fired.elapsed * self.stretch, fired._indices)

    def _in_units(self, clocks: Mapping[str, Clock]) -> dict[str, Clock]:
        laws = {id(law): self._shortened(law) for law in _laws(clocks)}

        def own(law: Any) -> Any:
            return list(map(own, law)) if isinstance(law, list | tuple) else laws.get(id(law))

        return {name: dataclasses.replace(c, law=own(c.law)) for name, c in clocks.items()}

    def _shortened(self, law: Law) -> Law:
        if type(law) is Deterministic:
            return Deterministic(detach(law.value))
        if type(law) is Exponential:
            return Exponential(law.rate * self.stretch)
        return Scaled(law, 1 / self.stretch)


def _fixed_timer(model: Dynamics, state: State, draw: Draw) -> jax.Array | None:
    """None unless all clocks but one timer have densities. A horizon in time is a second timer."""
    clocks = model.clocks(state)
    checked_shapes(clocks)
    timers = [law for law in _laws(clocks) if is_discrete(law)]
    timed = time_to_horizon(draw) is not None
    boosted = any(clock.boost is not None for clock in clocks.values())
    if timed or boosted or not timers or any(type(law) is not Deterministic for law in timers):
        return None

    def lengths(state: State) -> list[Number]:
        return [law.value for law in _laws(model.clocks(state)) if type(law) is Deterministic]

    graph, (first, *_) = Graph(lengths, state), lengths(state)
    if len(set(graph.outputs)) > 1 or graph.outputs[0] in graph.downstream(graph.inputs):
        return None
    return first if np.size(first) == 1 and isinstance(first, jax.Array) else None


def _laws(clocks: Mapping[str, Clock]) -> list[Law]:
    """Each of them once."""
    lists = (c.law if isinstance(c.law, list | tuple) else [c.law] for c in clocks.values())
    return list({id(law): law for laws in lists for law in laws if isinstance(law, Law)}.values())
