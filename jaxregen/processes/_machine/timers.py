"""Puts threads to sleep on timers, and stops, pauses and resumes their clocks.

Work that goes at a `speed` runs in virtual time, as under processor sharing: all its sleepers have
had the same work since they met, so each gets the amount at which it will be done, and the timer
has one clock, for the first of them.
"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxregen.models import Calendar
from jaxregen.models.toolkit import Index, Mask, Number, detach, get, pick
from jaxregen.processes._code import Function, Timer
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.operands import call, evaluate
from jaxregen.processes._machine.state import Machine, Status, change


def paced(m: Machine) -> list[Timer]:
    return m.code.families.get("paced work", [])


def timer_of(m: Machine, slot: Index, among: Sequence[Timer]) -> Index:
    return look_up({k: timer.index for timer in among for k in timer.slots}, slot)


def _is_among(timer: Index, some: Sequence[Timer], among: Sequence[Timer]) -> Mask:
    return len(some) == len(among) or look_up({each.index: True for each in some}, timer, False)


def start(m: Machine, among: Sequence[Timer], timer: Index, token: Index, channel: int) -> None:
    """The thread `token` sleeps on `timer`, which is one of `among`. Those are all of one kind."""
    used, fits = m.used[timer], True
    if any(each.most is None and len(each.slots) < m.code.records for each in among):
        fits = used < look_up({each.index: len(each.slots) for each in among}, timer)
        m.draw.require_room(fits)
    with m.when(fits):
        slot = look_up({each.index: each.slots.start for each in among}, timer)
        slot = m.unused[slot + used] if any(len(each.slots) > 1 for each in among) else slot
        if drawn := [t for t in among if isinstance(t.operand, Function) or t.speed is not None]:
            with m.when(_is_among(timer, drawn, among)):
                operands = {each.index: each.operand for each in drawn}
                _set_length(m, among, slot, evaluate(m, operands, timer, token, True), token)
        m.used[timer] = used + 1
        m.sleeper[slot], m.slot[token] = token, slot
        if not among[0].is_limit:
            m.runs[slot] = m.stalled[token] == 0
        m.store(change(among[0].is_limit, channel), slot)


def _set_length(
    m: Machine, among: Sequence[Timer], slot: Index, length: Number, token: Index
) -> None:
    m.length[slot] = length
    for k, place, name in _each_paced(m, among, slot):
        runs = m.stalled[token] == 0
        m.store(name, m.values[name].set(place, length + pick(runs, m.progress[k], 0.0), runs))


def _each_paced(
    m: Machine, among: Sequence[Timer], slot: Index
) -> Iterator[tuple[int, Index, str]]:
    """In a branch for each paced timer that `slot` may be of: its place, the slot's, and the name
    of its calendar."""
    for k, timer in enumerate(paced(m)):
        if timer in among:
            with m.when(len(among) == 1 or (slot >= timer.slots.start) & (slot < timer.slots.stop)):
                yield k, slot - timer.slots.start, f"ends {timer.index}"


def free_slot(m: Machine, among: Sequence[Timer], slot: Index, token: Index) -> None:
    timer = timer_of(m, slot, among)
    m.used[timer] = used = m.used[timer] - 1
    if any(len(each.slots) > 1 for each in among):
        m.unused[look_up({each.index: each.slots.start for each in among}, timer) + used] = slot
    m.sleeper[slot], m.slot[token] = NONE, NONE
    for _, place, name in _each_paced(m, among, slot):
        m.store(name, m.values[name].cancel(place))


def stop(m: Machine, among: Sequence[Timer], token: Index, channel: int) -> None:
    """Cancel the clock of `token`, which has one."""
    slot = m.slot[token]
    free_slot(m, among, slot, token)
    kinds = {timer.is_limit for timer in among}
    first_limit = min((timer.slots.start for timer in among if timer.is_limit), default=0)
    for is_limit in kinds:
        own, name = len(kinds) == 1 or (slot >= first_limit) == is_limit, change(is_limit, channel)
        m.store(name, pick(own, slot, m.values[name]))


def update_running(m: Machine, token: Index, channel: int) -> None:
    """Pause or resume the work of `token`, if it has any, after a failure or a pre-emption."""
    work = [timer for timer in m.code.timers if not timer.is_limit]
    if not work:
        return
    slot, runs = m.slot[token], (m.status[token] == Status.ASLEEP.value) & (m.stalled[token] == 0)
    with m.when((slot >= 0) & (slot < work[-1].slots.stop) & (m.runs[slot] != runs)):
        m.runs[slot] = runs
        m.store(change(False, channel), slot)
        for k, place, name in _each_paced(m, work, slot):
            ends: Calendar = m.values[name]
            shift = pick(runs, m.progress[k], -m.progress[k])
            m.store(name, ends.set(place, get(ends.times, place) + shift, runs))


def advance_paced(m: Machine, elapsed: Number) -> None:
    for k in range(len(paced(m))):
        m.progress[k] += m.pace[k] * elapsed


def first_paced(m: Machine, index: Index) -> Index:
    """The slot whose work has ended, if the clock `index` of the paced work has run out."""
    slot = np.int32(NONE)
    for k, timer in enumerate(paced(m)):
        first = m.values[f"ends {timer.index}"].earliest()[0]
        slot = pick(index == k, first + timer.slots.start, slot)
    return slot


def read_speeds(m: Machine) -> None:
    """At the end of an event: the speed of each paced timer, and the time that its clock needs."""
    for k, timer in enumerate(paced(m)):
        assert timer.speed is not None
        ends: Calendar = m.values[f"ends {timer.index}"]
        first, running = ends.earliest()
        m.progress[k] = pick(m.used[timer.index] > 0, m.progress[k], 0.0)
        m.pace[k] = 0.0
        with m.when(running & ~m.due):
            m.pace[k] = speed = call(m, timer.speed, first, is_time=True)
            work = get(ends.times, first) - m.progress[k]
            # Rounding may leave less than nothing. Work of 0 keeps its derivative.
            work -= detach(jnp.minimum(work, 0.0))
            m.time_left[k] = work / pick(speed > 0, speed, 1.0)
