"""Lets customers in and out, and runs the instructions that concern one alone."""

import jax.numpy as jnp
import numpy as np

from jaxregen.laws import Law
from jaxregen.models import Fired, Schedule
from jaxregen.models.toolkit import Index, Mask, get, padded, pick
from jaxregen.processes._machine import threads, timers
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.operands import evaluate
from jaxregen.processes._machine.state import RUNNING, UNDRAWN, Machine, Status

#: Loops may turn so many times at one instant, and a few more for each record.
_MOST_TURNS = 10_000


def arrival(m: Machine, fired: Fired) -> tuple[Mask, Index]:
    """Whether the event is an arrival, and of which flow."""
    comes, flow = np.False_, np.int32(0)
    for name, kind in (("arrival", Law), ("scheduled arrival", Schedule)):
        if streams := m.code.streams(kind):
            own = look_up({k: each.index for k, each in enumerate(streams)}, fired.index(name))
            flow = own if comes is np.False_ else pick(fired.of(name), own, flow)
            comes = comes | fired.of(name)
    return comes, flow


def let_in(m: Machine, fired: Fired) -> None:
    """One customer enters, if any is due and all that the last one set off has settled."""
    code, (comes, flow) = m.code, arrival(m, fired)
    if m.has("turns") and code.streams(Law):
        with m.when(comes):
            count_turn(m, flow, "customers keep arriving")
    is_idle = (m.pc == 0) & (m.freed == NONE)
    if m.has("coming"):
        m.coming, m.source = pick(comes, UNDRAWN, m.coming), pick(comes, flow, m.source)
        may_enter = (
            is_idle & ~(comes & (m.total == code.population))
            if m.build.pauses_on_arrival
            else is_idle
        )
        with m.when(may_enter & (m.coming == UNDRAWN)):
            m.coming = _size_of_batch(m)
        comes, flow = may_enter & (m.coming > 0), m.source
        m.coming -= pick(comes, 1, 0)
    if code.population:
        members = [each.index for each in reversed(code.flows) for _ in range(each.size or 0)]
        is_born = is_idle & (m.unborn > 0)
        m.unborn -= pick(is_born, 1, 0)
        comes, flow = (
            comes | is_born,
            pick(is_born, get(padded(members, members[0]), m.unborn), flow),
        )
    with m.when(comes):
        record, fits = threads.new_record(m)
        with m.when(fits):
            m.number[flow] += 1
            m.total += 1
            m.batch_size[record] = 1
            for name in m.build.probe.attributes:
                m.attribute(name)[record] = 0
            _begin_round(m, record, flow)


def _size_of_batch(m: Machine) -> Index:
    flows = [flow for flow in m.code.flows if flow.size is None]
    size = evaluate(m, {flow.index: flow.batch for flow in flows}, m.source, m.token)
    for flow in (flow for flow in flows if isinstance(flow.batch, Law)):
        whole = (m.source != flow.index) | (
            (size >= 0) & (size < 2**30) & (size == jnp.round(size))
        )
        m.draw.require(whole, f"the batch of {flow.name!r} must be a whole number, 0 or more")
    return size


def _begin_round(m: Machine, record: Index, flow: Index) -> None:
    m.arrived[record], m.arrived_part[record] = m.now, m.part
    m.token = m.token_of(record)
    m.pc = look_up({each.index: each.start for each in m.code.flows}, flow)
    m.emit("arrived", flow, m.token, part=m.part)


def count_turn(m: Machine, flow: Index, what: str) -> None:
    m.turns += 1
    limit = _MOST_TURNS + 4 * m.code.records
    with m.when(m.turns > limit):
        for each in m.code.flows:
            m.draw.require(
                flow != each.index,
                f"in the flow {each.name!r}, {what} while no time passes. Make sure that each "
                "turn takes some time, or that the loop ends",
            )


def run_exit(m: Machine) -> None:
    code, exits, record = m.code, m.stage, m.record_of(m.token)
    flow, early = m.operand("flow"), m.operand("early")
    is_customer = look_up({each.index: each.flow is not None for each in exits}, m.pc)
    stays = look_up({each.index: bool(each.flow and each.flow.size) for each in exits}, m.pc)
    with m.when(is_customer):
        part = m.arrived_part[record] if m.has("part") else None
        m.emit("left", flow, m.token, time=m.now - m.arrived[record], part=part, early=early)
    m.pc = 0
    if code.population:
        with m.when(stays):
            count_turn(m, flow, "a member repeats its steps")
            _begin_round(m, record, flow)
    if code.gatherings or any(each.size is None for each in code.flows):
        with m.when(~stays):
            m.records = m.records.release(record)
            m.number[flow] -= pick(is_customer, 1, 0)
            m.total -= pick(is_customer, 1, 0)


def run_work(m: Machine) -> None:
    among = [each.timer for each in m.stage if each.timer is not None]
    timer, m.pc = m.operand("timer"), 0
    m.trace("slept", timer, m.token)
    m.status[m.token] = Status.ASLEEP.value
    timers.start(m, among, timer, m.token, RUNNING)


def run_branch(m: Machine) -> None:
    branches, pc = m.stage, m.pc
    operands = {each.index: each.operand for each in branches if each.operand is not None}
    outcome = jnp.asarray(evaluate(m, operands, pc, m.token)).astype(np.int32)
    if any(each.loops for each in branches):
        with m.when(look_up({each.index: each.loops for each in branches}, pc)):
            count_turn(m, m.operand("flow"), "a While loop keeps turning")
    starts = np.cumsum([0, *(len(each.targets) for each in branches)]).tolist()
    first = look_up({each.index: start for each, start in zip(branches, starts, strict=False)}, pc)
    m.pc = get(padded([t.index for each in branches for t in each.targets]), first + outcome)


def run_set(m: Machine) -> None:
    operands = {each.index: each.operand for each in m.stage if each.operand is not None}
    m.attribute(m.stage[0].name)[m.record_of(m.token)] = evaluate(m, operands, m.pc, m.token)
    m.pc = m.operand("next")


def run_check(m: Machine) -> None:
    first = m.record_of(m.token) * m.code.grips
    for each in m.stage:
        holds = sum((m.held[first + grip.index] for grip in each.grips), np.int32(0)) > 0
        m.draw.require((m.pc != each.index) | (holds == each.expected), each.message)
    m.pc = m.operand("next")
