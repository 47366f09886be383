"""How the next-reaction method's clocks are set, stopped and scored.

An exponential clock is scored by its hazard, which needs only the total speed of each law. Any
other is scored by its density as it is set. If it is cancelled or outlives the run, its survival
function takes the place of that (Nakayama and Shahabuddin 1998, equation 5).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_traced
from jaxregen._base.indexing import Index, Mask, Number, add, either, get, padded_full, pick, put
from jaxregen._base.markers import detach, order_key
from jaxregen._base.types import Array
from jaxregen._model.draw import Draw
from jaxregen.laws import Law, is_discrete
from jaxregen.models._events.calendar import Calendar
from jaxregen.models._events.clocks import UNSET
from jaxregen.models._events.law_table import LawGroup
from jaxregen.models._events.schedulers.clock_index import ClockIndex
from jaxregen.models._times import check_time


class Timers(NamedTuple):
    #: When each running clock runs out; for one at speed 0, what it has left.
    calendar: Calendar
    now: Number
    #: The speed of each clock, or `UNSET`.
    speeds: Array
    #: For each kind of exponential law, the total speed of the clocks of each of its laws.
    loads: list[Any]
    #: The reading that each clock was set to, if one that is cancelled needs it.
    lengths: Array | None
    #: The number of clocks that are set and not exponential.
    ageing: Any
    #: For each law, when a clock of it last ran out or was named; if such times can tie.
    marks: Array | None


class _Sample(NamedTuple):
    """What a clock would be set to, as it stands now."""

    active: Array | np.bool_
    speed: Number
    length: Number
    #: For each kind: its place, its law there, whether the clock is of it, its row and its sample.
    parts: list[tuple[int, Law, Array, Array, jax.Array]]

    def chosen(self, where: Mask, otherwise: "_Sample") -> "_Sample":
        """This one if `where`, and else another sample of the same clock."""
        pairs = zip(self.parts, otherwise.parts, strict=True)
        parts = [(*own[:4], pick(where, own[4], other[4])) for own, other in pairs]
        return self._replace(length=pick(where, self.length, otherwise.length), parts=parts)


class TimerRules:
    def __init__(self, lookup: ClockIndex, draw: Draw) -> None:
        self._numbering, self._draw = lookup, draw
        self._kinds = [kind for kind, _ in lookup.kinds]
        self._forgets = [k.law.is_memoryless() and not varies for k, varies in lookup.kinds]
        self._dense = [not (varies or is_discrete(k.law)) for k, varies in lookup.kinds]
        self._censors = draw.horizon is None or draw.horizon.censor
        self._remaining = None if draw.horizon is None else draw.horizon.remaining
        discrete = [(k, varies) for k, varies in lookup.kinds if is_discrete(k.law)]
        #: Discrete times that differ by less than this share are the same.
        self.slack = 5e4 * float(jnp.finfo(jnp.result_type(float)).eps) if discrete else 0.0
        self.slack = min(self.slack, 1e-6)
        #: Whether a parameter may move one of two simultaneous events.
        self._kinked = any(is_traced(kind.law) and not varies for kind, varies in discrete)

    def empty(self) -> Timers:
        lookup = self._numbering
        loads = [
            padded_full(k.count, 0.0, float) if own else None
            for k, own in self._each(self._forgets)
        ]
        cancellable = [name for name in lookup.spans if lookup.clocks[name].cancellable]
        keeps = any(self._is_rescored(place) for place, _ in self._among(cancellable))
        return Timers(
            Calendar.empty(lookup.size),
            0.0,
            padded_full(lookup.size, UNSET, float),
            loads,
            padded_full(lookup.size, 0.0, float) if keeps else None,
            None if all(self._forgets) else np.int32(0),
            padded_full(int(lookup.laws[-1]), UNSET, float) if self._kinked else None,
        )

    def _each(self, flags: list[bool]) -> Iterator[tuple[LawGroup, bool]]:
        return zip(self._kinds, flags, strict=True)

    def _among(self, names: list[str]) -> Iterator[tuple[int, LawGroup]]:
        spans = [self._numbering.spans[name] for name in names]
        for place, kind in enumerate(self._kinds):
            if any((kind.rows[span.start : span.stop] < kind.count).any() for span in spans):
                yield place, kind

    def _is_rescored(self, place: int) -> bool:
        return self._dense[place] and not self._forgets[place]

    def _sample(
        self, draw: Draw, names: list[str], number: Index, state: list[jax.Array] | None = None
    ) -> _Sample:
        """`number` may be an array of constants, given the `state`: their activity and speed."""
        active, speed = state or self._numbering.read(names, number)
        if is_traced(speed):
            holds = ~active | ((speed >= 0) & (speed <= jnp.finfo(jnp.result_type(speed)).max))
            named = " or ".join(repr(n) for n in names if not self._numbering.has_unit_speed(n))
            draw.require(
                holds, f"the speed of {named or 'a clock'} must be finite and not negative"
            )
        length, parts = 0.0, []
        for place, kind in self._among(names):
            law, mine, row = kind.at(number)
            vetted = not self._numbering.kinds[place][1]
            own = draw.unscored(law, mine & active, row_of=kind.law if vetted else None)
            own = own.astype(float)
            if kind.count > 1 and not self._forgets[place] and not np.ndim(number):
                # Its parameters are looked up, so it cannot be drawn ahead, and may be costly.
                own = either(mine & active, own, jnp.ones_like(own))
            label = " or ".join(repr(name) for name in names if place in dict(self._among([name])))
            whole, where = (kind.law, True) if vetted else (law, mine & active)
            check_time(draw, f"the clock of {label}", whole, pick(mine & active, own, 0.0), where)
            length = pick(mine, own, length) if parts else own
            parts.append((place, law, mine, row, own))
        return _Sample(active, speed, length, parts)

    def loses_precision(self, timers: Timers) -> jax.Array:
        """Whether adding the shortest usual length to the time would lose half of its digits."""
        least = np.inf
        for kind in (kind for kind, varies in self._numbering.kinds if not varies):
            with jax.numpy_rank_promotion("allow"):
                usual = detach(kind.law.generate(lambda kind=kind: jnp.full(kind.count, 0.4)))
            least = jnp.minimum(least, jnp.min(jnp.where(usual > 0, usual, np.inf)))
        # As an outcome it stays as it is under a likelihood ratio for other parameters.
        limit = jnp.asarray(least * float(jnp.finfo(jnp.result_type(float)).eps) ** -0.5)
        return self._draw.outcome(detach(timers.now) > limit, discrete=False)

    def restart(self, draw: Draw, timers: Timers, number: Index) -> Timers:
        """Set the clock that ran out last, or else remove it from the calendar."""
        names = list(self._numbering.spans)
        active, speed, length, _ = sample = self._sample(draw, names, number)
        timers, now = self._marked(timers, number)
        running, time = active, now + length
        if is_traced(speed):
            running = active & (detach(speed) > 0)
            time = pick(running, now + length / pick(running, speed, 1.0), length)
        timers = timers._replace(
            calendar=timers.calendar.set(number, time, running, True, self.slack),
            speeds=put(timers.speeds, number, pick(active, speed, UNSET)),
        )
        return self._booked(draw, timers, number, sample, active, pick(active, speed, 0.0))

    def refresh(
        self, draw: Draw, timers: Timers, name: str, number: Index, mentions: list[Mask]
    ) -> Timers:
        """Set a clock, change its speed, or remove it from the calendar if it was cancelled.

        Each of its `mentions` has its own random numbers, and the first that is true counts.
        """
        *others, sample = [self._sample(draw, [name], number) for _ in mentions]
        for mention, other in reversed(list(zip(mentions, others, strict=False))):
            sample = other.chosen(mention, sample)
        active, speed, length, _ = sample
        timers, now = self._marked(timers, number)
        old = get(timers.speeds, number)
        new = active & (detach(old) < 0)
        if not is_traced(speed):
            changed, running, time = new, active, now + length
        else:
            changed = new | (active & (detach(old) != detach(speed)))
            stored, running = get(timers.calendar.times, number), active & (detach(speed) > 0)
            left = pick(new, length, pick(detach(old) > 0, (stored - now) * old, stored))
            time = pick(running, now + left / pick(running, speed, 1.0), left)
        written = changed | ~active if self._numbering.clocks[name].cancellable else changed
        calendar = timers.calendar.set(number, time, running, written, self.slack)
        timers = timers._replace(
            calendar=calendar, speeds=put(timers.speeds, number, speed, changed)
        )
        rise = pick(changed, speed - pick(new, 0.0, old), 0.0)
        return self._booked(draw, timers, number, sample, new, rise)

    def _marked(self, timers: Timers, number: Index) -> tuple[Timers, Number]:
        """Also the time from which the clock runs.

        Of two events at once that bear on a clock, the one that is moved later starts it.
        """
        if timers.marks is None:
            return timers, timers.now
        own = get(self._numbering.laws, number)
        now = jnp.maximum(timers.now, get(timers.marks, own))
        return timers._replace(marks=put(timers.marks, own, now)), now

    def _booked(
        self, draw: Draw, timers: Timers, number: Index, sample: _Sample, new: Mask, rise: Number
    ) -> Timers:
        """Count a clock whose speed has this `rise`, and score its sample if it is `new`."""
        if timers.lengths is not None:
            timers = timers._replace(lengths=put(timers.lengths, number, sample.length, new))
        for place, law, mine, row, own in sample.parts:
            timers = self._counted(timers, place, row, rise, pick(mine & new, 1, 0))
            self._score_set(draw, place, law, own, mine & new)
        return timers

    def set_first_clocks(self, draw: Draw, timers: Timers, numbers: np.ndarray) -> Timers:
        """At the start, set each of the clocks `numbers` that is active."""
        lookup, size = self._numbering, len(numbers)
        names = [name for name in lookup.spans if lookup.is_of(name, numbers).any()]
        state = [jnp.asarray(lookup.whole(field))[numbers] for field in ("active", "speed")]
        active, speed, length, parts = self._sample(draw, names, numbers, state)
        running = active & (detach(speed) > 0)
        times = jnp.broadcast_to(length / jnp.where(running, speed, 1.0), (size,))

        def written(array: Array, values: Number) -> jax.Array:
            return jnp.asarray(array).at[numbers].set(values, unique_indices=True)

        loads, ageing = list(timers.loads), timers.ageing
        for place, law, mine, row, own in parts:
            if self._forgets[place]:
                loads[place] = loads[place].at[row].add(jnp.where(active, speed, 0.0))
            else:
                ageing += jnp.sum(mine & active, dtype=np.int32)
            self._score_set(draw, place, law, own, mine & active)
        return Timers(
            timers.calendar.set_all(numbers, times, running, self.slack),
            timers.now,
            written(timers.speeds, jnp.where(active, speed, UNSET)),
            loads,
            None if timers.lengths is None else written(timers.lengths, length),
            ageing,
            timers.marks,
        )

    def _counted(
        self, timers: Timers, place: int, row: Index, speed: Number, clocks: Index
    ) -> Timers:
        if not self._forgets[place]:
            return timers._replace(ageing=timers.ageing + clocks)
        loads = list(timers.loads)
        loads[place] = add(loads[place], row, speed)
        return timers._replace(loads=loads)

    def _bound(self) -> Number | None:
        """The most that a clock can run down before the end, if that is used."""
        lookup, clocks = self._numbering, self._numbering.clocks
        slow = all(
            lookup.has_unit_speed(name)
            or (lookup.is_at_most_unit_speed(name) and not clocks[name].cancellable)
            for name in lookup.spans
        )
        return self._remaining if slow and self._censors else None

    def _score_set(self, draw: Draw, place: int, law: Law, length: Number, new: Mask) -> None:
        if self._forgets[place] and self._censors:
            return
        bound = self._bound() if self._dense[place] else None
        if bound is None:
            return draw.add_density(law, length, new)
        beyond = new & (detach(length) > detach(bound))
        draw.add_density(law, length, new & ~beyond)
        draw.seldom(jnp.any(beyond), lambda own: _add_survival(own, law, bound, beyond), None)

    def score_hazards(
        self, timers: Timers, number: Index, elapsed: Number, completes: Mask
    ) -> None:
        """Score a holding time, which the clock `number` ends if it `completes`."""
        lookup, chances = self._numbering, 0.0
        for kind, loads in zip(self._kinds, timers.loads, strict=True):
            if loads is not None and self._censors:
                rates, row = -kind.law.log_survival(jnp.ones(kind.count)), get(kind.rows, number)
                self._draw.add_score(rates * (loads[: kind.count] * -elapsed))
                self._draw.add_score(jnp.log(get(rates, row)), (row < kind.count) & completes)
                chances += jnp.where(kind.rows < kind.count, get(rates, kind.rows), 0.0)[:-1]
        if all(self._forgets) and self._censors:
            self._draw.chances(chances * lookup.whole("active") * lookup.whole("speed"))

    def run_out(self, timers: Timers, number: Index) -> Timers:
        """With the clock `number`, whose event has occurred, no longer set."""
        lookup = self._numbering
        names = list(lookup.spans)
        speed = 1.0 if all(map(lookup.has_unit_speed, names)) else get(timers.speeds, number)
        timers = self._uncounted(timers, names, number, speed, number < lookup.size)
        return timers._replace(speeds=put(timers.speeds, number, UNSET))

    def cancel(
        self, draw: Draw, timers: Timers, name: str, number: Index, where: Mask, elapsed: Number
    ) -> Timers:
        """With the clock `number` stopped before it has run out, if `where`.

        `timers.now` is the time of the event, `elapsed` after the step began.
        """
        speed = get(timers.speeds, number)
        ends = where & (detach(speed) >= 0)
        for place, kind in self._among([name]):
            if self._is_rescored(place) and self._censors:
                law, mine, _ = kind.at(number)
                self._rescore(draw, timers, number, law, mine & ends, elapsed)
        timers = self._uncounted(timers, [name], number, speed, ends)
        return timers._replace(speeds=put(timers.speeds, number, UNSET, ends))

    def _uncounted(
        self, timers: Timers, names: list[str], number: Index, speed: Number, where: Mask
    ) -> Timers:
        for place, kind in self._among(names):
            row = get(kind.rows, number)
            fall, clocks = pick(where, -speed, 0.0), pick((row < kind.count) & where, -1, 0)
            timers = self._counted(timers, place, row, fall, clocks)
        return timers

    def _rescore(
        self, draw: Draw, timers: Timers, number: Index, law: Law, cancelled: Mask, elapsed: Number
    ) -> None:
        if timers.lengths is None:
            return
        speed, stored = get(timers.speeds, number), get(timers.calendar.times, number)
        length, bound = get(timers.lengths, number), self._bound()
        age = length - pick(detach(speed) > 0, (stored - timers.now) * speed, stored)

        def replace(draw: Draw) -> None:
            _add_survival(draw, law, age, True)
            if bound is None:
                return draw.add_density(law, length, weight=-1.0)
            beyond = detach(length) > detach(then := age + bound - elapsed)
            draw.add_density(law, length, ~beyond, weight=-1.0)
            draw.add_score(-law.log_survival(then), beyond)

        draw.seldom(cancelled, replace, None)

    def next_time(self, timers: Timers, number: Index) -> jax.Array:
        """When the clock `number` runs out. Within the slack of the last event, it is with it."""
        time, now = get(timers.calendar.times, number), timers.now
        if not self.slack:
            return time
        gap = order_key(time - now)
        return time - detach(pick(gap <= self.slack * order_key(time), gap, 0.0))


def _add_survival(draw: Draw, law: Law, age: Number, where: Mask) -> None:
    draw.add_score(law.log_survival(jnp.broadcast_to(age, jnp.shape(where))), where)
