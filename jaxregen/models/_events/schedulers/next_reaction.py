"""The next-reaction method (Gibson and Bruck 2000), for a model with `changed_clocks`.

Times are absolute and lie in an event list, and only the clocks that the model names are looked at
again. So an event costs the logarithm of the number of clocks, and changes a few tangents.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_traced
from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Index, Mask, Number, clamped, either, pick
from jaxregen._base.markers import detach
from jaxregen._base.types import State
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Step
from jaxregen.models._events.clocks import UNSET
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.lines import without_lines
from jaxregen.models._events.schedulers.base import (
    Dynamics,
    Scheduler,
    cancelled_clocks,
    cut_at_horizon,
    immediate_events,
    require_progress,
)
from jaxregen.models._events.schedulers.clock_index import ClockIndex, EntryReader
from jaxregen.models._events.schedulers.timers import TimerRules, Timers

# The origin of time moves after this many events for each clock, and at first after `_SOON`.
_EVENTS, _SOON = 32, 7
_MISSED = (
    "a clock changed that `changed_clocks` did not name, or one that is not `cancellable` stopped. "
    "Name each entry whose `active` or `speed` the transition may change"
)


class NextReactionState(NamedTuple):
    physical: State
    timers: Timers
    #: The clock that ran out last; and by name, the others that may have changed since.
    last: Index
    changed: dict[str, list[Index]]
    #: Whether the first clocks have yet to be set; None if `last` and `changed` name them.
    fresh: Mask | None
    #: The events until the origin moves.
    countdown: Index


class NextReaction(Scheduler[NextReactionState]):
    def start(self, model: Dynamics, physical: State, draw: Draw) -> NextReactionState:
        lookup = ClockIndex(model, jax.tree.map(jnp.asarray, physical))
        waiting, nothing = _first_clocks(model, physical), lookup.fired(lookup.size, {}, 0.0)
        changed, last = _changed(model, lookup, physical, nothing, physical), lookup.size
        for name, numbers in changed.items():
            for place, number in enumerate(numbers):
                if not isinstance(number, int):
                    own = [n for n in waiting if n in lookup.spans[name]]
                    numbers[place] = np.int32(own[0] if own else lookup.size)
                waiting = [other for other in waiting if other != numbers[place]]
        if fresh := len(waiting) > 1:
            changed = jax.tree.map(lambda _: lookup.size, changed)
        else:
            last = waiting[0] if waiting else last
        last, changed = jax.tree.map(np.int32, (last, changed))
        timers = TimerRules(lookup, draw).empty()
        return NextReactionState(physical, timers, last, changed, fresh or None, np.int32(_SOON))

    def step(self, model: Dynamics, running: NextReactionState, draw: Draw) -> Step:
        state, lookup = running.physical, ClockIndex(model, running.physical)
        rules = TimerRules(lookup, draw)
        timers, countdown = _with_clocks_set(model, running, lookup, rules, draw)

        number, timed = timers.calendar.earliest(rules.slack)
        number = clamped(number, lookup.size)
        time = rules.next_time(timers, number)
        duration = pick(timed, time - timers.now, np.inf)
        urgent, taken = immediate_events(lookup.clocks)
        number = pick(timed & ~taken, number, lookup.size)
        duration, time = pick(taken, 0.0, duration), pick(taken, timers.now, time)
        elapsed, completes = cut_at_horizon(draw, duration)
        rules.score_hazards(timers, number, elapsed, completes)

        fired = lookup.fired(number, urgent, elapsed)
        inner = draw.only_where(completes)
        after, measures = model.transition_with_measures(state, fired, inner)
        require_progress(draw, timed | taken)
        changed = _changed(model, lookup, state, fired, after)
        timers = rules.run_out(timers._replace(now=time), number)
        for name, early, other in _cancelled(model, lookup, changed, state, fired, after):
            timers = rules.cancel(inner, timers, name, other, early, elapsed)
        regenerates = jnp.asarray(model.returns(state, fired, after))
        if timers.ageing is not None:
            regenerates &= timers.ageing == 0
        fresh, changed = None if running.fresh is None else False, jax.tree.map(jnp.int32, changed)
        running = NextReactionState(after, timers, number, changed, fresh, countdown)
        ends_period = model.ends_period(state, fired, after)
        return Step(running, regenerates, measures, duration, None, ends_period)

    def steady_part(
        self, model: Dynamics, running: NextReactionState
    ) -> tuple[State, jax.Array | None]:
        """The state without its `Lines`; and for each law, the time that its clocks have left."""
        physical = without_lines(running.physical)
        timers, lookup = running.timers, ClockIndex(model, running.physical)
        if timers.ageing is None:
            return physical, None
        times, speeds = (array[: lookup.size] for array in (timers.calendar.times, timers.speeds))
        left = jnp.where(speeds > 0, times - timers.now, 0.0)
        ends = np.flatnonzero(np.diff(lookup.laws))
        return physical, jnp.diff(jnp.cumsum(left)[ends], prepend=0.0)


def _first_clocks(model: Dynamics, physical: State) -> list[int]:
    """Those that may be active at the start."""
    numbers, first = [], 0
    for clock in model.clocks(physical).values():
        if clock.law is not None:
            active = True if is_traced(clock.active) else np.asarray(clock.active)
            flags = np.ravel(np.broadcast_to(active, clock.shape))
            numbers, first = numbers + (first + np.flatnonzero(flags)).tolist(), first + len(flags)
    return numbers


def _changed(
    model: Dynamics, lookup: ClockIndex, state: State, fired: Fired, after: State
) -> dict[str, list[Index]]:
    named = model.changed_clocks(state, fired, after)
    cancelled = cancelled_clocks(model, state, fired, after)
    if not isinstance(named, Mapping) or not set(named) <= set(lookup.spans):
        raise ModelError(
            f"`changed_clocks` must return indices by name, among {list(lookup.spans)}."
        )
    changed = {}
    for name, span in lookup.spans.items():
        if name in named:
            parts = jax.tree.leaves(named[name])
            indices = [i for part in parts for i in (jnp.ravel(part) if np.ndim(part) else [part])]
            changed[name] = [jnp.asarray(lookup.number(name, index)) for index in indices]
        elif len(span) == 1 and (name in cancelled or lookup.may_change(name)):
            changed[name] = [span.start]
    return changed


def _named(lookup: ClockIndex, name: str, numbers: list[Index]) -> list[tuple[Index, list[Mask]]]:
    """The clocks that `numbers` may stand for, each with whether each mention of it does.

    The mentions of a name's only clock share one branch, which a processor predicts better.
    """
    clocks = [lookup.within(name, number) for number in numbers]
    if len(lookup.spans[name]) == 1 and clocks:
        return [(clocks[0][0], [named for _, named in clocks])]
    return [(number, [named]) for number, named in clocks]


def _any(masks: list[Mask]) -> Mask:
    return functools.reduce(jnp.logical_or, masks)


def _with_clocks_set(
    model: Dynamics, running: NextReactionState, lookup: ClockIndex, rules: TimerRules, draw: Draw
) -> tuple[Timers, Index]:
    """New clocks are set as a step starts, so that they belong to the cycle that they time."""
    timers = running.timers
    if running.fresh is not None:
        numbers = np.array(_first_clocks(model, model.initial(Draw(Record()))), np.int32)
        prime = functools.partial(rules.set_first_clocks, timers=timers, numbers=numbers)
        timers = draw.seldom(running.fresh, prime, timers)
    due = running.countdown <= 0
    timers = either(due | rules.loses_precision(timers), _shifted(timers, rules.slack), timers)
    timers = rules.restart(draw, timers, clamped(running.last, lookup.size))
    for name, numbers in running.changed.items():
        for number, mentions in _named(lookup, name, numbers):
            own = {"name": name, "number": number, "mentions": mentions}
            refresh = functools.partial(rules.refresh, timers=timers, **own)
            timers = draw.seldom(_any(mentions), refresh, timers)

    def audit(draw: Draw) -> None:
        wanted = jnp.where(lookup.whole("active"), lookup.whole("speed"), UNSET)
        draw.require(detach(wanted) == detach(timers.speeds[: lookup.size]), _MISSED)

    draw.seldom(due, audit, None)
    return timers, pick(due, _EVENTS * (lookup.size + 8), running.countdown - 1)


def _shifted(timers: Timers, slack: float) -> Timers:
    # A slack is a share of the time, which must then stay large beside its rounding so far.
    origin = timers.now * (15 / 16) if slack else timers.now
    marks = None if timers.marks is None else timers.marks - origin
    calendar = timers.calendar.shifted(origin)
    return timers._replace(calendar=calendar, now=timers.now - origin, marks=marks)


def _cancelled(
    model: Dynamics,
    lookup: ClockIndex,
    changed: dict[str, list[Index]],
    state: State,
    fired: Fired,
    after: State,
) -> list[tuple[str, Mask, Index]]:
    """For each clock that the event may have cancelled: its name, whether so, and its number."""
    cancelled = model.cancels(state, fired, after)
    names = [name for name in changed if lookup.clocks[name].cancellable or name in cancelled]
    if not names:
        return []

    def ending(
        state: State,
        masks: dict[str, jax.Array],
        elapsed: Number,
        indices: dict[str, jax.Array],
        after: State,
    ) -> dict[str, jax.Array]:
        own = model.cancels(state, Fired(masks, elapsed, indices), after)
        clocks = model.clocks(after)
        return {n: jnp.logical_not(clocks[n].active) | own.get(n, False) for n in names}

    indices = {name: fired.index(name) for name in fired}
    reading, found = EntryReader(ending, state, dict(fired), fired.elapsed, indices, after), []
    for name in names:
        for number, mentions in _named(lookup, name, changed[name]):
            early = reading.at(reading.nodes[name], number - lookup.spans[name].start)
            found.append((name, _any(mentions) & early, number))
    return found
