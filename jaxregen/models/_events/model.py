"""The base of event models: a generalized semi-Markov process."""

import abc
import copy
from collections.abc import Mapping
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Indices, Mask, Number
from jaxregen._base.types import State
from jaxregen._ir.program import matching_state
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Measures, Model, Step
from jaxregen.laws import Law, is_discrete
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.schedulers.base import Scheduler
from jaxregen.models._events.schedulers.next_reaction import NextReaction
from jaxregen.models._events.schedulers.race import Race, can_race
from jaxregen.models._events.schedulers.scan import ClockScan, ScanState
from jaxregen.models._events.schedulers.time_scaling import TimeScaling
from jaxregen.models._events.schedulers.uniformization import Uniformization

Form = Literal["time-scaled", "uniformized"]


class EventModel(Model):
    """A system that moves from event to event (Nakayama and Shahabuddin 1998, section 2).

    Each active event has a clock. The first to run out occurs, and `transition` gives the next
    state. A step is one event. Of simultaneous events, the one that `clocks` lists first occurs
    first, and within a vector the one with the lowest index.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential, Law, Weibull
        >>> class MachineRepair(rg.models.EventModel):
        ...     life: Exponential
        ...     repair: Law
        ...     machines: int
        ...
        ...     def initial(self, draw):
        ...         return 0
        ...
        ...     def clocks(self, down):
        ...         working = self.machines - down
        ...         return {
        ...             "failure": rg.models.Clock(self.life, working > 0, speed=working),
        ...             "repair": rg.models.Clock(self.repair, down > 0),
        ...         }
        ...
        ...     def transition(self, down, fired, draw):
        ...         return down + fired["failure"] - fired["repair"]
        ...
        ...     def measures(self, down, fired, after):
        ...         return {"down": rg.Level(down)}
        ...
        ...     def returns(self, down, fired, after):
        ...         return after == 0
        >>> shop = MachineRepair(Exponential(0.1), Weibull(shape=2.0, scale=1.0), machines=5)
        >>> result = rg.steady_state(shop, key=jax.random.key(0), steps=1e6)
        >>> print(f"{result['down'].value:.1f} {result['down'].method.repair.shape}")
        0.5 lr
    """

    #: The form of the step that a gradient method has asked for, if not the usual one.
    _form: Form | None = eqx.field(default=None, static=True, init=False, repr=False)

    @abc.abstractmethod
    def initial(self, draw: Draw, /) -> State:
        """The first state, without clocks."""

    @abc.abstractmethod
    def clocks(self, state: State, /) -> Mapping[str, Clock]:
        """The events by name. A law that depends on `state` is read when its clock is set."""

    def transition(self, state: State, fired: Fired, draw: Draw, /) -> State:
        """The state after an event. `fired` is shaped as the clocks, and true for that event."""
        if type(self).transition_with_measures is EventModel.transition_with_measures:
            raise self._lacks("transition")
        return self.transition_with_measures(state, fired, draw)[0]

    def measures(self, state: State, fired: Fired, after: State, /) -> Measures:
        """The measures of a stay in `state` that an event ends. `Level` makes a time average."""
        raise self._lacks("measures")

    def cancels(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Mask]:
        """The clocks, by name, that are set afresh although their events stay active."""
        return {}

    def returns(self, state: State, fired: Fired, after: State, /) -> Mask:
        """Whether `after` is the one state at which cycles may end, such as an empty system.

        A cycle ends there only if each clock that runs on is exponential, whatever the state.
        """
        return False

    def ends_period(self, state: State, fired: Fired, after: State, /) -> Mask:
        """If the model has a rhythm, such as a day: whether the event ends a period."""
        return True

    def changed_clocks(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Indices]:
        """By name, the indices of the clocks whose `active` or `speed` the event may have changed.

        With this method an event costs the logarithm of the number of clocks, and not a pass over
        them, provided that `transition` uses `fired.index(name)` and `x.at[i]`. Leave out the
        clock that ran out, and any that is no vector. An index past the end stands for none.
        """
        return {}

    def is_indexed(self) -> bool:
        return type(self).changed_clocks is not EventModel.changed_clocks

    def has_simultaneous_events(self) -> bool:
        clocks = self.clocks(jax.tree.map(jnp.asarray, self.initial(Draw(Record()))))
        return any(clock.law is None or _has_atoms(clock.law) for clock in clocks.values())

    def _lacks(self, name: str) -> ModelError:
        return ModelError(
            f"{type(self).__name__} has no method `{name}`. An event model defines `transition` "
            "and `measures`, or else `transition_with_measures`."
        )

    def start(self, draw: Draw) -> State:
        physical = self.initial(draw)
        races = draw.any_path and self._may_race(physical)
        return self._scheduler(races).start(self, physical, draw)

    def step(self, running: State, draw: Draw) -> Step:
        races = isinstance(running, ScanState) and running.readings is None
        return self._scheduler(races).step(self, running, draw)

    def steady_part(self, state: State) -> State:
        return self._scheduler().steady_part(self, state)

    def _scheduler(self, races: bool = False) -> Scheduler[State]:
        if self._form == "uniformized":
            return Uniformization()
        usual = NextReaction() if self.is_indexed() else Race() if races else ClockScan()
        return TimeScaling(usual) if self._form == "time-scaled" else usual

    def _in_form(self, form: Form) -> "EventModel":
        """A copy of the model whose `start` and `step` use the scheduler of that form."""
        usual = type(self).start is EventModel.start and type(self).step is EventModel.step
        if form == "uniformized" and not usual:
            raise ModelError("An event model with a step of its own cannot be uniformized.")
        model = copy.copy(self)
        object.__setattr__(model, "_form", form)
        return model

    def transition_with_measures(
        self, state: State, fired: Fired, draw: Draw, /
    ) -> tuple[State, Measures]:
        """`transition` and `measures`. Define it in their place if a measure needs the draws."""
        after = matching_state(state, self.transition(state, fired, draw))
        return after, self.measures(state, fired, after)

    def clocks_before_horizon(self, state: State, remaining: Number | None) -> Mapping[str, Clock]:
        """The clocks, given the time that is left in the run, on which a boost may depend."""
        return self.clocks(state)

    def _may_race(self, physical: State) -> bool:
        """IPA needs a path that moves with a parameter as the system's does, and so no race."""
        if self._form == "uniformized" or self.is_indexed():
            return False
        state = jax.tree.map(jnp.asarray, physical)
        races = can_race(self, state)
        if not races or type(self).commutes_for is Model.commutes_for:
            return races
        fired = Fired({name: jnp.zeros(c.shape, bool) for name, c in self.clocks(state).items()})
        names = self.transition_with_measures(state, fired, Draw(Record()))[1]
        return not any(map(self.commutes_for, names))

    def visible_state(self, state: State) -> State:
        return state.physical

    def why_no_cycles(self) -> str | None:
        if type(self).returns is not EventModel.returns:
            return None
        return f"{type(self).__name__} has no regeneration epochs, as it has no method `returns`."

    def explain_stall(self, steps: int, limit: int) -> str:
        return super().explain_stall(steps, limit) + (
            " An event model regenerates only when each clock that runs on is exponential, so with "
            "other laws it may have no such epoch."
        )


def _has_atoms(part: object) -> bool:
    """Whether it is, or holds, a law under which some single value has a positive probability."""
    if isinstance(part, Law):
        return is_discrete(part) or any(map(_has_atoms, vars(part).values()))
    return isinstance(part, list | tuple) and any(map(_has_atoms, part))
