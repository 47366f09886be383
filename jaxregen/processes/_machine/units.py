"""Takes and frees units. Those that fail, or remember their last step, are told apart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen.models import Fired, Schedule
from jaxregen.models.toolkit import Array, Index, Mask, get, padded, pick
from jaxregen.processes._code import UNLIMITED, Code, Pool
from jaxregen.processes._machine import timers
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.state import SERVED, Machine

#: The values of `Machine.ageing`.
DOWN, RESTING, AGEING = 0, 1, 2


class Units(NamedTuple):
    """Some units of one resource, and the grip that counts them. Each is an index."""

    pool: Index
    amount: Index
    grip: Index
    thread: Index


def capacities(code: Code, pool: Pool) -> np.ndarray:
    """For each part of the period."""
    if code.timetable is None:
        return np.array(pool.levels)
    if not isinstance(pool.capacity, Schedule):
        return np.full(len(code.timetable.lengths), pool.capacity)
    return np.array(pool.levels)[code.timetable.places(pool.capacity)]


def capacity(m: Machine, pool: Index) -> Index:
    """One past the last resource stands for none, of which there is always enough."""
    pools = m.code.pools
    if all(len(each.levels) == 1 for each in pools):
        return get(padded([each.most for each in pools], UNLIMITED), pool)
    rows = np.array([capacities(m.code, each) for each in pools])
    return get(padded(rows.ravel().tolist(), UNLIMITED), pool * rows.shape[1] + m.part)


def available(m: Machine, pool: Index) -> Index:
    """How many units could be taken now. After a shift has ended it may be below 0."""
    spare = capacity(m, pool) - m.busy[pool]
    return jnp.minimum(spare, m.idle[pool]) if m.has("idle") else spare


def _pools_of_units(m: Machine) -> np.ndarray:
    return padded([pool.index for pool in m.code.units], NONE)


def _has_units(m: Machine, pool: Index) -> Mask:
    return look_up({own.index: True for own in m.code.units}, pool, False)


class _Window:
    """The entries of the arrays by unit, from a resource's first on. `mask` shows its own."""

    def __init__(self, m: Machine, pool: Index) -> None:
        units, self._m, self._width = m.code.units, m, m.code.most_units
        self._first = look_up({own.index: units.index(own) for own in units}, pool)
        count = look_up({own.index: own.most for own in units}, pool)
        self.mask = np.arange(self._width, dtype=np.int32) < count

    def __getitem__(self, name: str) -> Array:
        if not self._m.has(name):
            return np.zeros(self._width, bool)
        return lax.dynamic_slice(self._m.values[name], [jnp.uint32(self._first)], [self._width])

    def write(self, where: Array, **values: Index) -> None:
        for name in filter(self._m.has, values):
            window = jnp.where(where, values[name], self[name])
            first = [jnp.uint32(self._first)]
            self._m.store(name, lax.dynamic_update_slice(self._m.values[name], window, first))


def take(m: Machine, record: Index, units: Units, step: Index) -> None:
    """It sets the register "needs setup" if one of the units last did another step."""
    key = record * m.code.grips + units.grip
    m.busy[units.pool] += units.amount
    m.idle[units.pool] -= units.amount
    m.held[key] += units.amount
    if not m.code.units:
        return
    with m.when(_has_units(m, units.pool)):
        own = _Window(m, units.pool)
        suited = free = own.mask & (own["gripped_by"] == NONE) & ~own["is_down"]
        if m.has("last_step"):
            # A resource without setups remembers no step, so it gives out its first free units.
            remembers = {pool.index: pool.has_setups for pool in m.code.units}
            step = pick(look_up(remembers, units.pool), step, NONE)
            suited = free & ((own["last_step"] == step) | (own["last_step"] == NONE))
            is_cold = jnp.sum(suited, dtype=np.int32) < units.amount
            m.store("needs setup", m.values["needs setup"] | is_cold)
        chosen = _first(m, suited, free & ~suited, units.amount)
        own.write(chosen, gripped_by=key, holder=m.token_of(record, units.thread), last_step=step)


def _first(m: Machine, best: Array, others: Array, count: Index) -> Array:
    """A mask of the first `count` of the `best` units and then of the `others`."""
    size, claims = len(best), (claim for option in m.code.options for claim in option.claims)
    places = np.arange(size, dtype=np.int32)
    if all(claim.amount == 1 for claim in claims if claim.grip.pool.has_units):
        order = jnp.where(best, places, jnp.where(others, places + size, 2 * size))
        return (order == jnp.min(order)) & (best | others)
    ahead, behind = (jnp.cumsum(mask, dtype=np.int32) for mask in (best, others))
    return (best & (ahead <= count)) | (others & (ahead[-1] + behind <= count))


def give_back(m: Machine, record: Index, units: Units) -> None:
    """Free what a grip holds, which without the column "held" is `units.amount`."""
    key = record * m.code.grips + units.grip
    amount = units.amount
    if m.has("held"):
        amount = pick(units.pool < len(m.code.pools), m.held[key], 0)
        m.held[key] -= amount
    m.busy[units.pool] -= amount
    m.idle[units.pool] += amount
    if m.code.units:
        with m.when(_has_units(m, units.pool)):
            own = _Window(m, units.pool)
            own.write(held := own["gripped_by"] == key, gripped_by=NONE)
            if m.has("is_down"):
                down = jnp.sum(held & own["is_down"], dtype=np.int32)
                m.idle[units.pool] -= down
                m.stalled[m.token_of(record, units.thread)] -= down
    offer(m, units.pool, amount > 0)


def offer(m: Machine, pool: Index, where: Mask = True) -> None:
    """Units of `pool` have become free, and are to go to those who wait for it."""
    freed = pool
    if m.code.freeing_several:
        freed = pick((m.freed == NONE) | (m.freed == pool), pool, len(m.code.pools))
    m.freed = pick(where & (m.queue[pool] > 0), freed, m.freed)


def fail_or_repair(m: Machine, fired: Fired) -> None:
    fails = fired.of("failure")
    m.store("failed", NONE)
    with m.when(fails | fired.of("repair")):
        unit = pick(fails, fired.index("failure"), fired.index("repair"))
        pool, change = get(_pools_of_units(m), unit), pick(fails, 1, -1)
        is_held = m.gripped_by[unit] != NONE
        m.is_down[unit], m.ageing[unit] = fails, DOWN
        m.store("failed", pick(fails, unit, NONE))
        m.idle[pool] -= pick(is_held, 0, change)
        offer(m, pool, ~fails & ~is_held)
        with m.when(is_held):
            holder = m.holder[unit]
            m.stalled[holder] += change
            timers.update_running(m, holder, SERVED)


def update_lives(m: Machine) -> Mask:
    """Tell the clocks of a few units whether they age, and say whether others are still to hear."""
    failing, size = m.code.failing_units, len(m.code.failing_units)
    by_calendar = np.array([not pool.while_busy for pool in failing])
    wears = by_calendar | (m.gripped_by.whole[:size] != NONE)
    wanted = jnp.where(m.is_down.whole[:size], DOWN, jnp.where(wears, AGEING, RESTING))
    places = np.arange(size, dtype=np.int32)
    stale, changed = jnp.where(wanted != m.ageing.whole[:size], places, size), []
    for _ in m.values["changed life"]:
        changed.append(unit := jnp.min(stale))
        m.ageing[unit] = get(wanted, unit)
        stale = jnp.where(places == unit, size, stale)
    m.store("changed life", tuple(changed))
    return jnp.min(stale) < size
