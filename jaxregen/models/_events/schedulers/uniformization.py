"""Uniformization, for phantoms: all events are thinned from one Poisson stream.

Each tick of the stream names a clock, which then runs out with a chance of its hazard over a bound
(Jensen 1953; Lewis and Shedler 1979). The events have the law of the model's own. Two copies on the
same ticks take the same events wherever both can, and so coalesce.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Index, Mask, Number, either, get, pick
from jaxregen._base.markers import detach
from jaxregen._base.types import Array, State
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Level, Ratio, Total
from jaxregen._model.ticks import EVENTS, Shared, Tick
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.lines import without_lines
from jaxregen.models._events.schedulers.base import (
    Dynamics,
    Scheduler,
    cancelled_clocks,
    cut_at_horizon,
    immediate_events,
)
from jaxregen.models._events.schedulers.clock_index import ClockIndex
from jaxregen.models._events.schedulers.hazards import Hazards, has_hazard

_BAD_SPEED = "the speed of a clock must be finite and not negative"


class _Stream(NamedTuple):
    """What two copies must agree on, if a tick is to be the same for both."""

    #: If speeds vary: a bound on each, the highest so far, and whether one has just risen.
    bounds: jax.Array | None
    risen: Mask | None
    #: If there are events of no duration: whether one is due, so that time stands still.
    waits: Mask | None


class UniformizedState(NamedTuple):
    physical: State
    #: The time since the last event; and how far each clock had then run, if that matters.
    since: Number
    ages: Array | None
    #: If speeds vary: the bounds in use, and the cumulative rates of naming the clocks.
    table: Any
    stream: Shared


class Uniformization(Scheduler[UniformizedState]):
    def start(self, model: Dynamics, physical: State, draw: Draw) -> UniformizedState:
        physical = jax.tree.map(jnp.asarray, physical)
        lookup = ClockIndex(model, physical)
        laws = [has_hazard(kind.law) and not varies for kind, varies in lookup.kinds]
        if not (laws and all(laws)):
            raise ModelError(
                "Only clocks whose laws have a hazard, in any state, can be uniformized."
            )
        varies, zeros = _has_varying_speeds(lookup), np.zeros(lookup.size)
        stream = _Stream(_first_bounds(lookup) if varies else None, varies or None, _waits(lookup))
        ages = zeros if Hazards(lookup).ageing.any() else None
        return UniformizedState(
            physical, 0.0, ages, (zeros, zeros) if varies else None, Shared(stream)
        )

    def step(self, model: Dynamics, running: UniformizedState, draw: Draw) -> Tick:
        lookup = ClockIndex(model, running.physical)
        hazards, size, stream = Hazards(lookup), lookup.size, running.stream.part
        bounds = _first_bounds(lookup) if stream.bounds is None else stream.bounds
        table = bounds, jnp.cumsum(hazards.peaks[:size] * bounds)
        bounds, ends = (
            table if stream.bounds is None else either(stream.risen, table, running.table)
        )

        urgent, taken = immediate_events(lookup.clocks)
        waits = np.False_ if stream.waits is None else stream.waits
        gap = draw.outcome(jnp.log(draw.uniform()) * (-1 / ends[-1]), discrete=False)
        since = running.since + pick(waits, 0.0, gap)
        elapsed, completes = cut_at_horizon(draw, since)
        ticks = ~waits & completes

        def read(number: Index) -> tuple[Mask, Number, Number]:
            active, speed = lookup.read(list(lookup.spans), number)
            age = 1.0 if running.ages is None else get(running.ages, number) + speed * since
            return active & ticks, speed, age

        named = draw.outcome(_bisect(ends, draw.uniform() * ends[-1]), discrete=True)
        active, speed, age = read(named)
        runs = active & (detach(speed) > 0)
        if running.ages is not None or stream.bounds is not None:
            share = draw.uniform() * get(bounds, named) / pick(runs, detach(speed), 1.0)
            runs = hazards.exceeds(draw, named, detach(age), share, runs)
        number = draw.outcome(pick(runs, named, size), discrete=True)

        # A phantom takes each clock equally often, so that a rare event is no rarer in it.
        other = jnp.minimum((draw.uniform() * size).astype(np.int32), size - 1)
        active, speed, age = read(other)
        rate = speed * hazards.at(other, pick(detach(age) > 0, age, 1.0))
        draw._may_swap(
            number, active, other[None], np.full(1, size), (rate * size / ends[-1])[None]
        )

        fired = lookup.fired(number, urgent, elapsed)
        idle = running._replace(
            since=since,
            table=running.table and (bounds, ends),
            stream=Shared(
                _Stream(stream.bounds, *(None if x is None else False for x in stream[1:]))
            ),
        )
        happens = (number < size) | taken | jnp.logical_not(completes)
        tick = _tick(model, lookup, hazards, idle, fired, draw, happens, completes)
        if running.ages is None and completes is True and not fired._is_timed:
            # Time is then only summed, so the mean of a gap will do.
            since = running.since + pick(waits, 0.0, 1 / ends[-1])
        state = tick.state._replace(since=pick(happens, 0.0, since))
        return dataclasses.replace(tick, state=state, duration=pick(happens, since, 0.0))

    def steady_part(self, model: Dynamics, running: UniformizedState) -> State:
        return without_lines(running.physical), running.ages


def _bisect(ends: Array, point: Number) -> jax.Array:
    """The first of the rising `ends` that lies beyond `point`, by bisection without a branch."""
    place, count = np.int32(0), len(ends)
    while count > 1:
        half, count = count // 2, count - count // 2
        place += pick(get(ends, place + (half - 1)) <= point, half, 0)
    return jnp.asarray(place)


def _tick(
    model: Dynamics,
    lookup: ClockIndex,
    hazards: Hazards,
    idle: UniformizedState,
    fired: Fired,
    draw: Draw,
    happens: Mask,
    completes: Mask,
) -> Tick:
    """A tick, still without its duration: the event `fired` if it `happens`, else `idle`."""
    state, found = idle.physical, {}

    def event(draw: Draw) -> UniformizedState:
        inner = draw.only_where(completes)
        after, found["measures"] = model.transition_with_measures(state, fired, inner)
        later, (bounds, risen, _) = ClockIndex(model, after), idle.stream.part
        found["returns"], ages = model.returns(state, fired, after), None
        found["ends"] = model.ends_period(state, fired, after)
        if bounds is not None:
            speeds = detach(_speeds(later))
            inner.require((speeds >= 0) & (speeds < np.inf), _BAD_SPEED)
            bounds, risen = jnp.maximum(bounds, speeds), jnp.any(speeds > idle.table[0])
        if idle.ages is not None:
            kept = hazards.ageing[:-1] & _running_on(model, lookup, later, state, fired, after)
            ages = jnp.where(kept, idle.ages + _speeds(lookup) * idle.since, 0.0)
            found["returns"] &= ~jnp.any(kept)
        stream = Shared(_Stream(bounds, risen, _waits(later)))
        return idle._replace(physical=after, ages=ages, stream=stream)

    running = draw.seldom(happens, event, idle)
    measures = {name: _masked(happens, measure) for name, measure in found["measures"].items()}
    ends = found["ends"] if found["ends"] is True else _masked(happens, found["ends"])
    regenerates = _masked(happens, found["returns"])
    return Tick(running, regenerates, measures | {EVENTS: happens}, None, None, ends, happens)


def _masked(happens: Mask, measure: Any) -> Any:
    if isinstance(measure, Ratio | Level | Total | Ever):
        return type(measure)(*(_masked(happens, part) for part in vars(measure).values()))
    value = jnp.asarray(measure)
    return either(happens, value, jnp.zeros_like(value))


def _has_varying_speeds(lookup: ClockIndex) -> bool:
    return any(
        lookup.speed_varies(name) and not lookup.is_at_most_unit_speed(name)
        for name in lookup.spans
    )


def _speeds(lookup: ClockIndex) -> jax.Array:
    return jnp.where(lookup.whole("active"), lookup.whole("speed"), 0.0)


def _first_bounds(lookup: ClockIndex) -> jax.Array:
    """A clock that stands still is named too, in case a parameter sets it going."""
    if _has_varying_speeds(lookup):
        speeds = detach(_speeds(lookup))
    else:
        parts = [
            np.ones(len(span)) if lookup.is_at_most_unit_speed(name) else lookup.clocks[name].speed
            for name, span in lookup.spans.items()
        ]
        sizes = ((len(span),) for span in lookup.spans.values())
        speeds = detach(jnp.concatenate(list(map(jnp.broadcast_to, parts, sizes)), dtype=float))
    return jnp.where(speeds > 0, speeds, 1.0)


def _waits(lookup: ClockIndex) -> jax.Array | None:
    flags = [jnp.asarray(lookup.clocks[name].active) for name in lookup.immediate]
    return functools.reduce(jnp.logical_or, flags) if flags else None


def _running_on(
    model: Dynamics, before: ClockIndex, later: ClockIndex, state: State, fired: Fired, after: State
) -> Array:
    """Whether each clock runs on."""
    cancelled = cancelled_clocks(model, state, fired, after)
    ended = [jnp.ravel(fired[name] | cancelled.get(name, False)) for name in before.spans]
    return before.whole("active") & later.whole("active") & ~jnp.concatenate(ended)
