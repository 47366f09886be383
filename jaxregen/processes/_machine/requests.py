"""Asks for resources, waits in lines, and offers freed units to those who wait."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen.models.toolkit import Array, Index, Mask, get, padded, pick
from jaxregen.processes._code import UNLIMITED, Option, Request
from jaxregen.processes._machine import threads, timers, units
from jaxregen.processes._machine.deadlocks import check_for_deadlock
from jaxregen.processes._machine.lines import end_wait, join_line, leave_line, of_request
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.operands import evaluate
from jaxregen.processes._machine.state import RUNNING, SERVED, Machine, Status
from jaxregen.processes._machine.units import Units

# So few lines are compared without a loop.
_FEW = 3


def options_of(m: Machine, request: Index) -> Iterator[tuple[Index, list[Option]]]:
    """Its first option, its second and so on, each with those that it may be. A request with
    fewer repeats its last."""
    requests = m.code.requests
    for place in range(max(len(each.options) for each in requests)):
        own = [each.options[min(place, len(each.options) - 1)] for each in requests]
        yield look_up({k: option.index for k, option in enumerate(own)}, request), own


def claims_of(m: Machine, option: Index, among: Sequence[Option]) -> Iterator[Units]:
    """An option with fewer claims than others has some of no units."""
    for place in range(max(len(each.claims) for each in among)):
        claims = {each.index: each.claims[place : place + 1] for each in among}
        rows = {
            k: [(grip.pool.index, amount, grip.index, grip.thread) for grip, amount in own]
            or [(len(m.code.pools), 0, 0, 0)]
            for k, own in claims.items()
        }
        yield Units(*(look_up({k: row[0][i] for k, row in rows.items()}, option) for i in range(4)))


def first_free_option(m: Machine, request: Index) -> Index:
    """`NONE` if none can be met now."""
    found = np.int32(NONE)
    for option, among in reversed(list(options_of(m, request))):
        fits = (units.available(m, c.pool) >= c.amount for c in claims_of(m, option, among))
        found = pick(jax.tree.reduce(jnp.logical_and, list(fits)), option, found)
    return found


def take(m: Machine, token: Index, request: Index, option: Index) -> Index:
    """Give the thread its units, and say where it goes on."""
    options, step = m.code.options, of_request(m, request, lambda each: each.step.index)
    m.values["needs setup"] = np.False_
    for claim in claims_of(m, option, options):
        units.take(m, m.record_of(token), claim, step)
    m.option[token] = option
    start = look_up({each.index: each.start.index for each in options}, option)
    setup = look_up({each.index: (each.setup or each.start).index for each in options}, option)
    return pick(m.values.pop("needs setup"), setup, start)


def note_priority(m: Machine, request: Index) -> None:
    if m.has("rank"):
        priorities = {each.index: each.priority for each in m.stage_requests}
        m.rank[m.token] = evaluate(m, priorities, request, m.token)


def run_request(m: Machine) -> None:
    token, request = m.token, m.operand("request")
    requests = m.stage_requests
    if not all(each.preempts for each in requests):
        with m.when(of_request(m, request, lambda each: not each.preempts)):
            note_priority(m, request)
    m.request[token], m.ticket[token] = request, m.tickets
    m.tickets += 1
    m.emit("asked", request, token, part=m.part)
    option = first_free_option(m, request)
    with m.when(option != NONE):
        m.emit("started", request, token, time=np.float64(0.0), part=m.part, other=option)
        m.store("ended a wait", True)
        m.pc = take(m, token, request, option)
    with m.when(option == NONE):
        waits = True
        if any(each.room is not None for each in requests):
            room = of_request(m, request, lambda r: UNLIMITED if r.room is None else r.room)
            waits = m.in_step[of_request(m, request, lambda each: each.step.index)] < room
            with m.when(~waits):
                m.emit("lost", request, token, part=m.part)
                m.pc = of_request(m, request, lambda each: each.otherwise.index)
        with m.when(waits):
            _wait(m, request)


def _wait(m: Machine, request: Index) -> None:
    token, m.pc = m.token, 0
    m.asked[token], m.asked_part[token] = m.now, m.part
    join_line(m, token, request, m.stage_requests)
    if patience := {r.index: r.patience for r in m.stage_requests if r.patience is not None}:
        with m.when(of_request(m, request, lambda each: each.patience is not None)):
            timer = look_up({k: each.index for k, each in patience.items()}, request)
            timers.start(m, list(patience.values()), timer, token, RUNNING)
    check_for_deadlock(m, request)


class _Best(NamedTuple):
    """The best of the first threads of some lines whose requests can be met."""

    token: Index
    request: Index
    option: Index
    #: How many of those lines can be served.
    able: Index


def _best_waiting(m: Machine) -> _Best:
    """Those in one line have one need, and stand in the order in which they are to be served."""
    code = m.code
    lists = [code.users(pool) for pool in code.pools] + [code.requests] * code.freeing_several
    starts = np.cumsum([0, *map(len, lists)]).tolist()
    used = [k for k, own in enumerate(lists) if own]
    first = look_up({k: starts[k] for k in used}, m.freed)
    count = look_up({k: len(lists[k]) for k in used}, m.freed)
    listed: list[Request] = [request for own in lists for request in own]

    def consider(place: Index, best: _Best | None, where: Mask = True) -> _Best:
        request = look_up({k: each.index for k, each in enumerate(listed)}, first + place)
        token, option = m.lines.first(request), first_free_option(m, request)
        fits = (token != m.nobody) & (option != NONE) & where
        own = _Best(token, request, option, fits.astype(np.int32))
        if best is None:
            return own
        # The difference of two tickets is right even after their counter has wrapped round.
        sooner = m.ticket[token] - m.ticket[best.token] < 0
        if m.has("rank"):
            rank, other = m.rank[token], m.rank[best.token]
            sooner = (rank < other) | ((rank == other) & sooner)
        wins = fits & ((best.able == 0) | sooner)
        chosen = _Best._make(pick(wins, a, b) for a, b in zip(own, best, strict=True))
        return chosen._replace(able=best.able + own.able)

    if (longest := max(map(len, lists))) <= _FEW:
        best = consider(0, None)
        for place in range(1, longest):
            best = consider(place, best, place < count)
        return best
    zero = np.int32(0)
    return lax.while_loop(
        lambda turn: turn[0] < count,
        lambda turn: (turn[0] + 1, consider(*turn)),
        (zero, _Best(zero, zero, zero, zero)),
    )[1]


def serve_one(m: Machine) -> None:
    """Meet the best request that the freed units allow, and note whether there may be another."""
    token, request, option, count = _best_waiting(m)
    freed, m.freed = m.freed, NONE
    with m.when(count > 0):
        leave_line(m, token, request)
        pc, resumes = take(m, token, request, option), m.interrupted[token]
        if m.has("interrupted"):
            with m.when(resumes):
                m.interrupted[token], m.status[token] = False, Status.ASLEEP.value
                m.trace("resumed", request, token, option)
                timers.update_running(m, token, SERVED)
        with m.when(~resumes):
            end_wait(m, "started", token, request, option)
            _begin(m, token, request, pc)
        more = (count > 1) | (m.lines.first(request) != m.nobody)
        more &= (freed == len(m.code.pools)) | (units.available(m, freed) > 0)
        m.freed = pick(more, freed, NONE)


def _begin(m: Machine, token: Index, request: Index, pc: Index) -> None:
    """A `Use` starts its work at once. Any other thread runs when its turn comes."""
    requests = m.code.requests
    if patience := [each.patience for each in requests if each.patience is not None]:
        with m.when(of_request(m, request, lambda each: each.patience is not None)):
            timers.stop(m, patience, token, SERVED)
    is_use = of_request(m, request, lambda each: each.is_use)
    starts = [x for r in requests if r.is_use for o in r.options for x in (o.start, o.setup) if x]
    if work := {each.index: each.timer for each in starts if each.timer is not None}:
        with m.when(is_use):
            timer = look_up({k: each.index for k, each in work.items()}, pc)
            m.status[token] = Status.ASLEEP.value
            timers.start(m, list(work.values()), timer, token, SERVED)
    if not all(each.is_use for each in requests):
        with m.when(~is_use):
            threads.make_ready(m, token, pc)


def run_drop(m: Machine) -> None:
    drops, record = m.stage, m.record_of(m.token)
    m.trace("dropped", m.pc, m.token)
    for place in range(max(len(each.grips) for each in drops)):
        rows = {
            each.index: [(g.pool.index, g.amount or 0, g.index, g.thread) for g in each.grips]
            + [(len(m.code.pools), 0, 0, 0)] * (place + 1)
            for each in drops
        }
        own = (look_up({pc: row[place][i] for pc, row in rows.items()}, m.pc) for i in range(4))
        units.give_back(m, record, Units(*own))
    m.pc = m.operand("next")


def run_preempt(m: Machine) -> None:
    """Interrupt one `Use`, if the request needs that and enough interruptions would meet it."""
    request, pc = m.operand("request"), m.pc
    again = look_up({each.index: each.targets[0].index for each in m.stage}, pc)
    with m.when(pc != again):
        note_priority(m, request)
    m.pc = m.operand("next")
    with m.when(first_free_option(m, request) == NONE):
        victim = _victim(m, request)
        with m.when(victim != NONE):
            for claim in claims_of(m, m.option[victim], m.code.options):
                units.give_back(m, m.record_of(victim), claim)
            m.interrupted[victim], m.pc = True, again
            join_line(m, victim, m.request[victim], m.code.requests, in_old_place=True)
            timers.update_running(m, victim, RUNNING)
            # It may be able to resume at once, by another of its options.
            m.freed = len(m.code.pools)


def _victim(m: Machine, request: Index) -> Array:
    """Of those who hold what the request lacks, the worst priority, and then the latest request."""
    code = m.code
    slots = np.array([k for t in code.timers if t.is_interruptible for k in t.slots], np.int32)
    tokens = m.sleeper[slots]
    weaker = (tokens != NONE) & m.runs[slots] & (m.rank[tokens] > m.rank[m.token])
    amounts = np.zeros((len(code.options), len(code.pools) + 1), np.int32)
    for option in code.options:
        for grip, amount in option.claims:
            amounts[option.index, grip.pool.index] = amount
    rows, table = m.option[tokens] * amounts.shape[1], padded(amounts.ravel().tolist())
    victims = jnp.zeros(len(slots), bool)
    for option, among in reversed(list(options_of(m, request))):
        enough, useful = np.True_, jnp.zeros(len(slots), bool)
        for claim in claims_of(m, option, among):
            held = jnp.where(weaker, get(table, rows + claim.pool), 0)
            lacking = claim.amount - units.available(m, claim.pool)
            enough = enough & (jnp.sum(held, dtype=np.int32) >= lacking)
            useful |= (held > 0) & (lacking > 0)
        victims = jnp.where(enough, useful, victims)
    ranks = jnp.where(victims, m.rank[tokens], -np.inf)
    victims &= ranks == jnp.max(ranks)
    ages = jnp.where(victims, m.tickets - m.ticket[tokens], np.iinfo(np.int32).max)
    return jnp.max(jnp.where(victims & (ages == jnp.min(ages)), tokens, NONE))
