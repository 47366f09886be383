"""The base of event models: a generalized semi-Markov process."""

import abc
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._base.errors import ModelError
from jaxregen._base.markers import for_order
from jaxregen._base.types import State
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Model, Step
from jaxregen._trace.graph import Graph
from jaxregen._trace.program import matching_state
from jaxregen.laws import Law, is_discrete
from jaxregen.models._events import indexed, thinning
from jaxregen.models._events.boosting import Boosted, boosted_times, reweighed
from jaxregen.models._events.clocks import (
    UNSET,
    Clock,
    ClockFamily,
    check_cancels,
    cut_at_horizon,
    families_of,
    require_progress,
)
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.lines import without_lines
from jaxregen.models._events.pacing import paced
from jaxregen.models._events.race import can_race, race, score_race
from jaxregen.models._times import check_time

# Clocks with discrete laws tie if they differ by less than this share of their age.
_TIE = 1e-9


class _Running(NamedTuple):
    physical: State
    #: None where the clocks run as one race.
    readings: list[Any] | None
    #: How long each clock has run; None where nothing depends on that.
    ages: list[Any]
    boosted: Boosted | None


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

    _is_paced: ClassVar[bool] = False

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

    def measures(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Any]:
        """The measures of a stay in `state` that an event ends. `Level` makes a time average."""
        raise self._lacks("measures")

    def cancels(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Any]:
        """The clocks, by name, that are set afresh although their events stay active."""
        return {}

    def returns(self, state: State, fired: Fired, after: State, /) -> Any:
        """Whether `after` is the one state at which cycles may end, such as an empty system.

        A cycle ends there only if each clock that runs on is exponential, whatever the state.
        """
        return False

    def ends_period(self, state: State, fired: Fired, after: State, /) -> Any:
        """If the model has a rhythm, such as a day: whether the event ends a period."""
        return True

    def changed_clocks(self, state: State, fired: Fired, after: State, /) -> Mapping[str, Any]:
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

    def steady_part(self, state: Any) -> Any:
        if isinstance(state, thinning.Thinned):
            return without_lines(state.physical), state.ages
        return indexed.steady_part(self, state) if self.is_indexed() else state

    def _paced(self) -> "EventModel":
        """The same model, whose step takes its one fixed timer, if it has one, as its unit."""
        return self._as(_paced_class(type(self)))

    def _thinned(self) -> "EventModel":
        """The same model, whose step is a tick of one Poisson stream."""
        if type(self).start is not EventModel.start or type(self).step is not EventModel.step:
            raise ModelError("An event model with a step of its own cannot be thinned.")
        return self._as(_thinned_class(type(self)))

    def _as(self, kind: type["EventModel"]) -> "EventModel":
        twin = object.__new__(kind)
        vars(twin).update(vars(self))
        return twin

    def start(self, draw: Draw) -> Any:
        physical = self.initial(draw)
        model: Any = self._is_paced and paced(self, jax.tree.map(jnp.asarray, physical), draw)
        model = model or self
        if self.is_indexed():
            return indexed.start(model, physical, draw)
        physical = jax.tree.map(jnp.asarray, physical)
        clocks = model.clocks(physical)
        varies = _laws_vary(model, physical)
        families = families_of(clocks)
        free = draw.any_path and not any(varies) and can_race(clocks, families)
        if free and not self._takes_ipa(physical, clocks):
            return _Running(physical, None, [None] * len(families), None)
        ages = [
            None if family.law.is_memoryless() and not varying else jnp.zeros(family.size)
            for family, varying in zip(families, varies, strict=True)
        ]
        boosted = Boosted() if any(family.boost is not None for family in families) else None
        return _Running(
            physical, [jnp.full(family.size, UNSET) for family in families], ages, boosted
        )

    def step(self, running: Any, draw: Draw) -> Step:
        step: Any = indexed.step if self.is_indexed() else EventModel._step
        if self._is_paced and (model := paced(self, running.physical, draw)):
            return model.finished(step(model, running, draw), draw)
        return step(self, running, draw)

    def _step(self, running: Any, draw: Draw) -> Step:
        state, horizon = running.physical, draw.horizon
        clocks = self.clocks_before_horizon(state, None if horizon is None else horizon.remaining)
        families = families_of(clocks)
        if running.readings is None:
            censored, readings = [], None
            duration, hits = race(draw, families)
        else:
            varies = _laws_vary(self, state)
            censored = list(map(functools.partial(_is_censored, draw), families, varies))
            readings = list(
                map(functools.partial(_set, draw), families, censored, running.readings)
            )
            duration, hits = _first(draw, families, readings, running)
        elapsed, completes = cut_at_horizon(draw, duration)
        used = [family.used(elapsed) for family in families]
        for index, family in enumerate(families):
            if readings is None:
                score_race(draw, family, used[index], hits[index] & completes)
            elif censored[index]:
                family.score_survival(
                    draw, running.ages[index], used[index], hits[index] & completes
                )

        masks = {
            name: jnp.concatenate(
                [hit for family, hit in zip(families, hits, strict=True) if family.name == name]
            ).reshape(clock.shape)
            for name, clock in clocks.items()
        }
        fired = Fired(masks, elapsed)
        inner = draw if completes is True else draw.only_where(completes)
        after, measures = self.transition_with_measures(state, fired, inner)
        require_progress(draw, duration < jnp.inf)
        kept = EventModel._kept(self, state, fired, after, families, hits)
        regenerates = jnp.asarray(self.returns(state, fired, after))
        ages = []
        for index, (keep, age) in enumerate(zip(kept, running.ages, strict=True)):
            if readings is not None:
                readings[index] = jnp.where(keep, jnp.abs(readings[index] - used[index]), UNSET)
            ages.append(None if age is None else jnp.where(keep, age + used[index], 0.0))
            regenerates &= True if age is None else ~jnp.any(keep)
        weight = boosted = running.boosted
        if boosted is not None:
            hits = [hit & completes for hit in hits]
            boosted = reweighed(families, running.ages, used, hits, elapsed, boosted)
            weight = boosted.weight
            if horizon is None:
                boosted = jax.tree.map(
                    functools.partial(jnp.where, regenerates), Boosted(), boosted
                )
        running, ends = (
            _Running(after, readings, ages, boosted),
            self.ends_period(state, fired, after),
        )
        return Step(running, regenerates, measures, duration, weight, ends)

    def transition_with_measures(
        self, state: State, fired: Fired, draw: Draw, /
    ) -> tuple[Any, Mapping[str, Any]]:
        """`transition` and `measures`. Override it where a measure needs what the draws decided."""
        after = matching_state(state, self.transition(state, fired, draw))
        return after, self.measures(state, fired, after)

    def clocks_before_horizon(self, state: State, remaining: Any) -> Mapping[str, Clock]:
        """The clocks, given the time that is left in the run, on which a boost may depend."""
        return self.clocks(state)

    def _takes_ipa(self, state: State, clocks: Mapping[str, Clock]) -> bool:
        """If so, the path must move as the system's does, which that of a race does not."""
        if type(self).commutes_for is Model.commutes_for:
            return False
        fired = Fired({name: jnp.zeros(clock.shape, bool) for name, clock in clocks.items()})
        names = self.transition_with_measures(state, fired, Draw(Record()))[1]
        return any(map(self.commutes_for, names))

    def _kept(
        self,
        state: State,
        fired: Fired,
        after: State,
        families: list[ClockFamily],
        hits: list[jax.Array],
    ) -> list[jax.Array]:
        cancelled = self.cancels(state, fired, after)
        check_cancels(cancelled, fired)
        kept = []
        for family, later, hit in zip(families, families_of(self.clocks(after)), hits, strict=True):
            keep = family.active & later.active & ~hit
            if family.name in cancelled:
                keep &= ~family.part(cancelled[family.name], fired[family.name].shape)
            kept.append(keep)
        return kept

    def visible_state(self, state: Any) -> State:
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


@functools.cache
def _paced_class(own: type[EventModel]) -> type[EventModel]:
    return _subclass(own, _is_paced=True)


@functools.cache
def _thinned_class(own: type[EventModel]) -> type[EventModel]:
    return _subclass(own, start=thinning.start, step=thinning.step)


def _subclass(own: type[EventModel], **members: Any) -> type[EventModel]:
    metaclass: Any = type(own)
    return metaclass(own.__name__, (own,), members | {"__module__": own.__module__})


def _has_atoms(part: object) -> bool:
    """Whether it is, or holds, a law under which some single value has a positive probability."""
    if isinstance(part, Law):
        return is_discrete(part) or any(map(_has_atoms, vars(part).values()))
    return isinstance(part, list | tuple) and any(map(_has_atoms, part))


def _laws_vary(model: EventModel, state: State) -> list[bool]:
    """Whether the law of each family depends on the state."""

    def parameters(state: State) -> list[list[Any]]:
        return [jax.tree.leaves(family.law) for family in families_of(model.clocks(state))]

    graph = Graph(parameters, state)
    reached = graph.downstream(graph.inputs)
    return [not reached.isdisjoint(nodes) for nodes in graph.outputs]


def _is_censored(draw: Draw, family: ClockFamily, varies: bool) -> bool:
    """Whether a family is scored as it runs, and not by its density when it is set."""
    possible, horizon = not (varies or is_discrete(family.law)), draw.horizon
    if family.boost is not None:
        if not possible:
            raise ModelError(f"The boosted event {family.name!r} needs one law, with a density.")
        return True
    if horizon is not None:
        return possible and horizon.censor
    # An exponential clock that runs on into the next cycle must leave that part unscored.
    return possible and (family.cancellable or family.law.is_memoryless())


def _set(draw: Draw, family: ClockFamily, censored: bool, reading: jax.Array) -> jax.Array:
    """New clocks are set as a step starts, so that they belong to the cycle that they time."""
    new = family.active & (for_order(reading) < 0)
    sample = draw.unscored(family.law, new) if censored else draw(family.law, where=new)
    check_time(draw, f"the clock of {family.name!r}", family.law, sample)
    family.check_speed(draw)
    return jnp.where(new, sample, reading)


def _first(
    draw: Draw, families: list[ClockFamily], readings: list[Any], running: _Running
) -> tuple[Any, list[jax.Array]]:
    """The time to the next event, and true for that event: the first listed of those due."""
    times = list(map(ClockFamily.time_left, families, readings))
    if running.boosted is not None:
        times = boosted_times(draw, families, times, running.boosted)
    duration = functools.reduce(jnp.minimum, map(jnp.min, times))
    places, first, count = [], [], sum(family.size for family in families)
    for family, time, age in zip(families, times, running.ages, strict=True):
        places.append(sum(map(len, places)) + jnp.arange(family.size, dtype=jnp.int32))
        slack = _TIE * (age + duration) if is_discrete(family.law) else None
        due = for_order(time) <= for_order(duration if slack is None else duration + slack)
        first.append(jnp.min(jnp.where(due, places[-1], count)))
    return duration, [place == functools.reduce(jnp.minimum, first) for place in places]
