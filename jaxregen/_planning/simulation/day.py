"""A first-come first-served queue through one day, with callers who may hang up."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxregen._base.component import Real, fixed
from jaxregen._base.indexing import get
from jaxregen._base.types import Array
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Model, Ratio, Step
from jaxregen.models import Calendar

# Callers in a step. They share the cost of its measures, which have an entry for each period.
_CALLERS = 128
#: A time that never comes.
NEVER = 1e15
#: For each entry of the measures, five sums over its callers; and the seconds of service in it.
_Sums: TypeAlias = tuple[jax.Array, jax.Array]


class Slots(NamedTuple):
    """Stretches of the day in which nothing changes. The last has no arrivals and no end."""

    starts: Array
    ends: Array
    #: Arrivals a second, and the factor on their service times.
    rates: Array
    scales: Array
    servers: Array
    #: All servers share one speed. Service times pass on a clock that runs at that speed, and
    #: reads `work_starts` at `starts`.
    speeds: Array
    work_starts: Array
    work_ends: Array
    #: The index into the measures, which is its period, for those who arrive in it.
    entries: Array
    #: Whether it draws a new random factor on its rate, or keeps that of the slot before.
    renews: Array
    #: The part of the sample of gaps that it draws on, and the mean length of a block
    #: (the stationary bootstrap of Politis and Romano 1994).
    first_gaps: Array
    gap_counts: Array
    block_lengths: Array


class Samples(NamedTuple):
    """Equally likely values. `gaps` and `services` are padded, so that few shapes compile."""

    #: In units of the mean gap, in the order in which they came.
    gaps: Array
    services: Array
    service_count: float
    #: Whether each service time stays with its gap.
    paired: Array
    patience: Array
    day_factors: Array
    period_factors: Array


class _Servers(NamedTuple):
    """When each server on duty comes free. They have the first `size` places of the calendar."""

    calendar: Calendar
    size: jax.Array

    @property
    def least(self) -> Array:
        return self.calendar.first()[1]

    def replaced(self, time: Array) -> "_Servers":
        """With `time` in place of the least."""
        return self._replace(calendar=self.calendar.set(self.calendar.first()[0], time))

    def pushed(self, time: jax.Array) -> "_Servers":
        return _Servers(self.calendar.set(self.size, time), self.size + 1)

    def popped(self) -> "_Servers":
        """Without the least, whose place the last one takes."""
        last = self.size - 1
        return _Servers(self.replaced(get(self.calendar.times, last)).calendar.cancel(last), last)


class _State(NamedTuple):
    slot: jax.Array
    time: jax.Array
    #: The expected arrivals until the next caller, and where that gap is in the sample.
    gap: jax.Array
    place: jax.Array
    day_factor: jax.Array
    period_factor: jax.Array
    #: The slot in which the last caller was answered, or would have been; and when each of that
    #: slot's servers comes free, on the clock of work.
    shift: jax.Array
    free: _Servers


class QueueDay(Model):
    """A recursion over callers, each of whom takes the server who comes free first.

    When a shift ends, the first servers to finish leave, and no call is cut off. A caller whose
    wait would pass their patience leaves then. Each caller takes the same uniforms whatever the
    staffing, and the volume thins one stream, so that runs on one key differ only where they must.
    """

    #: The probability with which the thinning keeps an arrival.
    volume: Real
    slots: Slots = fixed()
    samples: Samples = fixed()
    #: The longest wait that counts towards the service level.
    within: Real = fixed()
    #: Whether the service level counts those who hang up before that time, and after it.
    counts_abandoners: Real = fixed()
    #: For each entry, the seconds of its servers; 0 if it is no period, and reports the whole day.
    capacity: Real = fixed()
    most_servers: int = fixed()

    def start(self, draw: Draw) -> _State:
        samples, (day, period, first, share) = self.samples, draw.uniform((4,))
        here = self._slot(0)
        place = here.first_gaps + (first * here.gap_counts).astype(jnp.int32)
        factors = _pick(samples.day_factors, day), _pick(samples.period_factors, period)
        # The day opens part of the way through a gap, unless the gaps are memoryless.
        gap = get(samples.gaps, place) * jnp.where(here.block_lengths > 1, share, 1.0)
        slot = jnp.int32(0)
        nobody = _Servers(Calendar.empty(self.most_servers), slot)
        return _State(slot, jnp.zeros(()), gap, place, *factors, slot, nobody)

    def step(self, state: _State, draw: Draw) -> Step:
        sums = jnp.zeros((len(self.capacity), 5)), jnp.zeros(len(self.capacity))
        # The subtraction stores the uniforms once. Without it, each read in the loop copies all.
        uniforms = 1 - draw.uniform((_CALLERS, 4))
        _, state, (counts, busy) = lax.while_loop(
            lambda x: (x[0] < _CALLERS) & self._is_open(x[1]),
            lambda x: (x[0] + 1, *self._event(x[1], x[2], get(uniforms, x[0]))),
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

    def _slot(self, index: int | jax.Array) -> Slots:
        return Slots(*(get(column, index) for column in self.slots))

    def _is_open(self, state: _State) -> jax.Array:
        return get(self.slots.ends, state.slot) < NEVER

    def _event(self, state: _State, sums: _Sums, uniforms: jax.Array) -> tuple[_State, _Sums]:
        """The next caller, or the end of the slot if that comes first."""
        (counts, busy), (for_gap, for_service, for_patience, for_thinning) = sums, uniforms
        samples, here = self.samples, self._slot(state.slot)
        rate = here.rates * state.day_factor * state.period_factor
        expected = (here.ends - state.time) * rate
        arrives = state.gap < expected
        time = jnp.where(arrives, state.time + state.gap / jnp.maximum(rate, 1e-300), here.ends)
        offered = arrives & (for_thinning < self.volume)

        drawn = (for_service * samples.service_count).astype(jnp.int32)
        service = get(samples.services, jnp.where(samples.paired, state.place, drawn))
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

        weight = jnp.where(patience <= self.within, *self.counts_abandoners)
        terms = [offered, served + quits * weight, served & (delay <= self.within), quits]
        terms = jnp.stack([*terms, offered * jnp.minimum(delay, patience)])
        counts = counts.at[here.entries].add(terms, mode="promise_in_bounds")
        # The whole service counts in the slot of a uniformly random moment of it: that is unbiased.
        share = for_thinning * 4096
        moment = begins + service * (share - jnp.floor(share))
        slot = lax.while_loop(lambda slot: self._is_past(slot, moment), lambda s: s + 1, shift)
        seconds = served * service / get(self.slots.speeds, slot)
        busy = busy.at[get(self.slots.entries, slot)].add(seconds, mode="promise_in_bounds")

        place = _next_place(state.place, here, for_gap)
        slot = state.slot + ~arrives
        renews = ~arrives & get(self.slots.renews, slot)
        state = _State(
            slot,
            time,
            jnp.where(arrives, get(samples.gaps, place), state.gap - expected),
            jnp.where(arrives, place, state.place),
            state.day_factor,
            jnp.where(renews, _pick(samples.period_factors, for_gap), state.period_factor),
            shift,
            free,
        )
        return state, (counts, busy)

    def _answering(
        self, shift: jax.Array, free: _Servers, arrival: Array
    ) -> tuple[jax.Array, _Servers]:
        """The slot in which a caller would be answered, and its servers."""

        def changes(pair: tuple[jax.Array, _Servers]) -> jax.Array:
            shift, free = pair
            return (free.size == 0) | self._is_past(shift, lax.max(arrival, free.least))

        def change(pair: tuple[jax.Array, _Servers]) -> tuple[jax.Array, _Servers]:
            # The calendar is empty before the first caller, and in a slot that has no servers.
            entered = (pair[1].size > 0) | (get(self.slots.servers, pair[0]) == 0)
            shift, free = pair[0] + entered, pair[1]
            servers, now = get(self.slots.servers, shift), get(self.slots.work_starts, shift)
            free = lax.while_loop(lambda x: x.size < servers, lambda x: x.pushed(now), free)
            return shift, lax.while_loop(lambda x: x.size > servers, _Servers.popped, free)

        return lax.while_loop(changes, change, (shift, free))

    def _is_past(self, slot: jax.Array, moment: jax.Array) -> jax.Array:
        end = get(self.slots.work_ends, slot)
        return (moment >= end) & (end < NEVER)


def _next_place(place: jax.Array, slot: Slots, uniform: jax.Array) -> Array:
    """A step of the stationary bootstrap: the next gap of the slot's part, or a random one."""
    into = place - slot.first_gaps
    jump = uniform * jnp.where((into >= 0) & (into < slot.gap_counts), slot.block_lengths, 1.0)
    following = jnp.where(into + 1 < slot.gap_counts, into + 1, 0)
    return slot.first_gaps + jnp.where(
        jump < 1, (jump * slot.gap_counts).astype(jnp.int32), following
    )


def _pick(values: Array, uniform: jax.Array) -> jax.Array:
    return get(values, (uniform * len(values)).astype(jnp.int32))
