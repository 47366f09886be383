"""A first-come first-served queue through one day, with callers who may hang up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxregen._advice.heap import Heap, at
from jaxregen._base.component import Real, fixed
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Model, Ratio, Step

# Callers in a step. They share the cost of its measures, which have an entry for each period.
_CALLERS = 128
#: A time that never comes.
NEVER = 1e15


class Slots(NamedTuple):
    """Stretches of the day in which nothing changes. The last has no arrivals and no end."""

    starts: Any
    ends: Any
    #: Arrivals a second, and the factor on their service times.
    rates: Any
    scales: Any
    servers: Any
    #: All servers share one speed. Service times pass on a clock that runs at that speed, and
    #: reads `work_starts` at `starts`.
    speeds: Any
    work_starts: Any
    work_ends: Any
    #: The entry of the measures that those who arrive in it count in.
    entries: Any
    #: Whether it draws a new factor on its rate, or keeps that of the slot before.
    renews: Any
    #: The part of the sample of gaps that it draws on, and the mean number that it takes in a row
    #: (the stationary bootstrap of Politis and Romano 1994).
    first_gaps: Any
    gap_counts: Any
    runs: Any


class Samples(NamedTuple):
    """Equally likely values. `gaps` and `services` are padded, so that few shapes compile."""

    #: In units of the mean gap, in the order in which they came.
    gaps: Any
    services: Any
    service_count: Any
    #: Whether each service time stays with its gap.
    paired: Any
    patience: Any
    day_factors: Any
    period_factors: Any


class _State(NamedTuple):
    slot: Any
    time: Any
    #: The expected arrivals until the next caller, and where that gap is in the sample.
    gap: Any
    place: Any
    day_factor: Any
    period_factor: Any
    #: The slot in which the last caller was answered, or would have been; and when each of that
    #: slot's servers comes free, on the clock of work.
    shift: Any
    free: Heap


class Day(Model):
    """A recursion over callers, each of whom takes the server who comes free first.

    When a shift ends, the first servers to finish leave, and no call is cut off. A caller whose
    wait would pass their patience leaves then. Each caller takes the same uniforms whatever the
    staffing, and the volume thins one stream, so that runs on one key differ only where they must.
    """

    #: The share of the stream of callers who do call.
    volume: Real
    slots: Slots = fixed()
    samples: Samples = fixed()
    #: The time within which an answer is in time.
    within: Real = fixed()
    #: Whether the service level counts those who hang up before that time, and after it.
    counts_quitters: Real = fixed()
    #: For each entry, the seconds of its servers; 0 if it is no period, and reports the whole day.
    capacity: Real = fixed()
    most_servers: int = fixed()

    def start(self, draw: Draw) -> _State:
        samples, (day, period, first, share) = self.samples, draw.uniform((4,))
        here = self._slot(0)
        place = here.first_gaps + (first * here.gap_counts).astype(jnp.int32)
        factors = _pick(samples.day_factors, day), _pick(samples.period_factors, period)
        # With exponential gaps, the first must be a whole one.
        gap = at(samples.gaps, place) * jnp.where(here.runs > 1, share, 1.0)
        slot = jnp.int32(0)
        return _State(slot, 0.0, gap, place, *factors, slot, Heap.empty(self.most_servers))

    def step(self, state: _State, draw: Draw) -> Step:
        sums = jnp.zeros((len(self.capacity), 5)), jnp.zeros(len(self.capacity))
        # Any arithmetic puts them in memory once; otherwise each read in the loop would copy all.
        uniforms = 1 - draw.uniform((_CALLERS, 4))
        _, state, (counts, busy) = lax.while_loop(
            lambda x: (x[0] < _CALLERS) & self._is_open(x[1]),
            lambda x: (x[0] + 1, *self._event(x[1], x[2], at(uniforms, x[0]))),
            (0, state, sums),
        )
        is_period = self.capacity > 0

        def entries(values: jax.Array) -> jax.Array:
            return jnp.where(is_period, values, jnp.sum(jnp.where(is_period, values, 0.0)))

        offered, counted, in_time, abandoned, wait = (entries(column) for column in counts.T)
        closed = ~self._is_open(state)
        measures = {
            "service_level": Ratio(in_time, counted),
            "wait": Ratio(wait, offered),
            "abandonment": Ratio(abandoned, offered),
            "occupancy": Ratio(entries(busy), entries(self.capacity) * closed),
            "closed": Ever(closed),
        }
        return Step(state, False, measures)

    def _slot(self, index: Any) -> Slots:
        return Slots(*(at(column, index) for column in self.slots))

    def _is_open(self, state: _State) -> jax.Array:
        return at(self.slots.ends, state.slot) < NEVER

    def _event(self, state: _State, sums: Any, uniforms: jax.Array) -> tuple[_State, Any]:
        """The next caller, or the end of the slot if that comes first."""
        (counts, busy), (for_gap, for_service, for_patience, for_thinning) = sums, uniforms
        samples, here = self.samples, self._slot(state.slot)
        rate = here.rates * state.day_factor * state.period_factor
        expected = (here.ends - state.time) * rate
        arrives = state.gap < expected
        time = jnp.where(arrives, state.time + state.gap / jnp.maximum(rate, 1e-300), here.ends)
        offered = arrives & (for_thinning < self.volume)

        drawn = (for_service * samples.service_count).astype(jnp.int32)
        service = at(samples.services, jnp.where(samples.paired, state.place, drawn))
        service *= here.scales
        arrival = here.work_starts + (time - here.starts) * here.speeds
        shift, free = self._answering(state.shift, state.free, arrival)
        begins = lax.max(arrival, free.least)
        then = self._slot(shift)
        answered = then.starts + (begins - then.work_starts) / then.speeds
        delay = jnp.where(begins > arrival, answered - time, 0.0)
        patience = _pick(samples.patience, for_patience)
        served, quits = offered & (delay <= patience), offered & (delay > patience)
        free = free.replaced(jnp.where(served, begins + service, free.least))

        weight = jnp.where(patience <= self.within, *self.counts_quitters)
        terms = [offered, served + quits * weight, served & (delay <= self.within), quits]
        terms = jnp.stack([*terms, offered * jnp.minimum(delay, patience)])
        counts = counts.at[here.entries].add(terms, mode="promise_in_bounds")
        # A service counts wholly at a random moment of it, which is right on average.
        share = for_thinning * 4096
        moment = begins + service * (share - jnp.floor(share))
        slot = lax.while_loop(lambda slot: self._is_past(slot, moment), lambda s: s + 1, shift)
        seconds = served * service / at(self.slots.speeds, slot)
        busy = busy.at[at(self.slots.entries, slot)].add(seconds, mode="promise_in_bounds")

        place = _next_place(state.place, here, for_gap)
        slot = state.slot + ~arrives
        renews = ~arrives & at(self.slots.renews, slot)
        state = _State(
            slot,
            time,
            jnp.where(arrives, at(samples.gaps, place), state.gap - expected),
            jnp.where(arrives, place, state.place),
            state.day_factor,
            jnp.where(renews, _pick(samples.period_factors, for_gap), state.period_factor),
            shift,
            free,
        )
        return state, (counts, busy)

    def _answering(self, shift: Any, free: Heap, arrival: Any) -> tuple[Any, Heap]:
        """The slot in which a caller would be answered, and its servers."""

        def changes(pair: tuple[Any, Heap]) -> Any:
            shift, free = pair
            return (free.size == 0) | self._is_past(shift, lax.max(arrival, free.least))

        def change(pair: tuple[Any, Heap]) -> tuple[Any, Heap]:
            shift, free = pair[0] + (pair[1].size > 0), pair[1]
            servers, now = at(self.slots.servers, shift), at(self.slots.work_starts, shift)
            free = lax.while_loop(lambda x: x.size < servers, lambda x: x.pushed(now), free)
            return shift, lax.while_loop(lambda x: x.size > servers, Heap.popped, free)

        return lax.while_loop(changes, change, (shift, free))

    def _is_past(self, slot: Any, moment: Any) -> Any:
        end = at(self.slots.work_ends, slot)
        return (moment >= end) & (end < NEVER)


def _next_place(place: Any, slot: Slots, uniform: Any) -> jax.Array:
    """The next in the slot's part of the sample, round in a ring; or now and then any in it."""
    into = place - slot.first_gaps
    jump = uniform * jnp.where((into >= 0) & (into < slot.gap_counts), slot.runs, 1.0)
    following = jnp.where(into + 1 < slot.gap_counts, into + 1, 0)
    return slot.first_gaps + jnp.where(
        jump < 1, (jump * slot.gap_counts).astype(jnp.int32), following
    )


def _pick(values: Any, uniform: Any) -> jax.Array:
    return at(values, (uniform * len(values)).astype(jnp.int32))
