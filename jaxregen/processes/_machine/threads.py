"""Starts, joins and cancels threads, and gathers customers into batches."""

import numpy as np

from jaxregen.models.toolkit import Index, Mask, pick
from jaxregen.processes._code import CLEANER, TIMEOUT, Op
from jaxregen.processes._machine import timers
from jaxregen.processes._machine.lines import end_wait, leave_line
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.state import RUNNING, Machine, Status


def make_ready(m: Machine, token: Index, pc: Index) -> None:
    m.lines = m.lines.join(m.ready_line, token)
    m.resumes_at[token], m.status[token] = pc, Status.READY.value


def any_ready(m: Machine) -> Mask:
    return m.lines.first(m.ready_line) != m.nobody if m.has("resumes_at") else np.False_


def run_next_ready(m: Machine) -> None:
    m.token = token = m.lines.first(m.ready_line)
    m.lines = m.lines.leave(token)
    m.pc, m.status[token] = m.resumes_at[token], Status.NOWHERE.value


def _named_thread(m: Machine) -> Index:
    return m.token_of(m.record_of(m.token), m.operand("thread"))


def _target(m: Machine, op: Op, pc: Index) -> Index:
    return look_up({each.index: each.targets[0].index for each in m.code.of(op)}, pc)


def run_spawn(m: Machine) -> None:
    make_ready(m, _named_thread(m), _target(m, Op.SPAWN, m.pc))
    m.pc = m.operand("next")


def run_switch(m: Machine) -> None:
    m.token, m.pc = _named_thread(m), m.operand("next")


def run_arm(m: Machine) -> None:
    token, timer = _named_thread(m), m.operand("timer")
    m.emit("armed", timer, token, part=m.part)
    m.status[token], m.asked_part[token] = Status.ASLEEP.value, m.part
    timers.start(m, [each.timer for each in m.stage if each.timer], timer, token, RUNNING)
    m.pc = m.operand("next")


def run_join(m: Machine) -> None:
    parent = _named_thread(m)
    ended = m.joined[parent] + 1
    goes_on = ended == m.operand("count")
    m.joined[parent] = pick(goes_on, 0, ended)
    m.pc = pick(goes_on, m.operand("next"), 0)


def run_cancel(m: Machine) -> None:
    token = _named_thread(m)
    status = m.status[token]
    m.trace("cancelled", m.pc, token)
    m.pc = m.operand("next")
    if m.has("resumes_at"):
        with m.when(status == Status.READY.value):
            m.lines = m.lines.leave(token)
    if m.code.requests:
        with m.when(status == Status.IN_LINE.value):
            request = m.request[token]
            leave_line(m, token, request)
            with m.when(~m.interrupted[token]):
                end_wait(m, "withdrawn", token, request)
            m.interrupted[token] = False
    if any(each.emptied is not each.start for each in m.code.gatherings):
        with m.when(status == Status.IN_BATCH.value):
            _leave_batch(m, token)
    if m.code.timers:
        with m.when(m.slot[token] != NONE):
            timers.stop(m, m.code.timers, token, RUNNING)
    m.status[token], m.joined[token] = Status.NOWHERE.value, 0


def new_record(m: Machine) -> tuple[Index, Mask]:
    """Its number, and whether there was room for it."""
    m.draw.require_room(fits := m.records.has_room())
    m.records, record = m.records.new()
    return record, fits


def _members_line(m: Machine, record: Index) -> Index:
    return m.ready_line + 1 + record


def _of_gathering(m: Machine, gathering: Index, field: str) -> Index:
    given = {each.index: getattr(each, field) for each in m.code.gatherings}
    return look_up(
        {k: getattr(x, "index", x) for k, x in given.items() if x is not None}, gathering
    )


def run_gather(m: Machine) -> None:
    token, pc, gathering = m.token, m.pc, m.operand("gathering")
    m.pc = 0
    with m.when(m.gathering[gathering] == NONE):
        record, fits = new_record(m)
        with m.when(fits):
            _open_batch(m, gathering, record)
    batch = m.gathering[gathering]
    with m.when(batch != NONE):
        m.emit("gathered", gathering, token, part=m.part, other=batch)
        m.lines = m.lines.join(_members_line(m, batch), token)
        m.status[token], m.resumes_at[token], m.batch[token] = Status.IN_BATCH.value, pc, batch
        m.members[batch] = members = m.members[batch] + 1
        m.in_step[_of_gathering(m, gathering, "step")] += 1
        with m.when(members == _of_gathering(m, gathering, "size")):
            _close(m, gathering, batch)
            make_ready(m, m.token_of(batch), _of_gathering(m, gathering, "start"))


def _open_batch(m: Machine, gathering: Index, record: Index) -> None:
    first = m.record_of(m.token)
    m.gathering[gathering], m.arrived[record] = record, m.arrived[first]
    m.batch_size[record] = 1
    for column in map(m.attribute, m.build.probe.attributes):
        column[record] = column[first]
    if timeouts := [each.timeout for each in m.code.gatherings if each.timeout is not None]:
        timed = {each.index: each.timeout is not None for each in m.code.gatherings}
        with m.when(look_up(timed, gathering)):
            token = m.token_of(record, TIMEOUT)
            m.status[token] = Status.ASLEEP.value
            timers.start(m, timeouts, _of_gathering(m, gathering, "timeout"), token, RUNNING)


def _close(m: Machine, gathering: Index, batch: Index) -> None:
    m.trace("closed", gathering, m.token_of(batch))
    m.gathering[gathering], m.batch_size[batch] = NONE, m.members[batch]
    m.in_step[_of_gathering(m, gathering, "step")] -= m.members[batch]


def run_close(m: Machine) -> None:
    _close(m, m.operand("gathering"), m.record_of(m.token))
    m.pc = m.operand("next")


def _leave_batch(m: Machine, token: Index) -> None:
    places = {each.index: each.gathering.index for each in m.code.of(Op.GATHER) if each.gathering}
    batch, gathering = m.batch[token], look_up(places, m.resumes_at[token])
    is_open = m.gathering[gathering] == batch
    m.lines = m.lines.leave(token)
    m.members[batch] = members = m.members[batch] - 1
    m.in_step[_of_gathering(m, gathering, "step")] -= pick(is_open, 1, 0)
    with m.when(members == 0):
        m.gathering[gathering] = pick(is_open, NONE, m.gathering[gathering])
        make_ready(m, m.token_of(batch, CLEANER), _of_gathering(m, gathering, "emptied"))


def run_dismiss(m: Machine) -> None:
    batch, gathers = m.record_of(m.token), m.code.of(Op.GATHER)
    members = m.members[batch]
    with m.when(members > 0):
        member = m.lines.first(_members_line(m, batch))
        pc = m.resumes_at[member]
        onwards = look_up({each.index: each.next.index for each in gathers if each.next}, pc)
        m.trace("dismissed", m.pc, member)
        m.lines, m.members[batch] = m.lines.leave(member), members - 1
        early = m.operand("early")
        make_ready(m, member, pick(early, _target(m, Op.GATHER, pc), onwards))
    m.pc = pick(members > 1, m.pc, m.operand("next"))
