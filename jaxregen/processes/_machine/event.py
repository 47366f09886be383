"""One event: a clock wakes a thread, which then runs for as long as the stages allow.

The rule is this. Freed units are offered first. Then the running thread goes on until it sleeps or
waits. Then the threads that are ready run in turn, and last a new customer enters.

Each kind of instruction is traced in a few stages at most, and reads its operands from tables by
the program counter. So the code does not grow with the steps.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxregen.laws import Bernoulli
from jaxregen.models import Fired, Schedule
from jaxregen.models.toolkit import Mask, detach, is_traced, pick
from jaxregen.processes._code import Instruction, Op
from jaxregen.processes._machine import customers, requests, threads, timers, units
from jaxregen.processes._machine.clocks import has_rate, scheduled_rates
from jaxregen.processes._machine.lines import end_wait, leave_line
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.stages import stages_of
from jaxregen.processes._machine.state import RUNNING, SERVED, Machine, Status, change

_RUN: dict[Op, Callable[[Machine], None]] = {
    Op.REQUEST: requests.run_request,
    Op.PREEMPT: requests.run_preempt,
    Op.DROP: requests.run_drop,
    Op.WORK: customers.run_work,
    Op.BRANCH: customers.run_branch,
    Op.SET: customers.run_set,
    Op.CHECK: customers.run_check,
    Op.EXIT: customers.run_exit,
    Op.ARM: threads.run_arm,
    Op.SPAWN: threads.run_spawn,
    Op.SWITCH: threads.run_switch,
    Op.CANCEL: threads.run_cancel,
    Op.JOIN: threads.run_join,
    Op.GATHER: threads.run_gather,
    Op.CLOSE: threads.run_close,
    Op.DISMISS: threads.run_dismiss,
}


def run_event(m: Machine, fired: Fired) -> None:
    """Change the variables of `m`, and leave in `m.moves` what has happened."""
    code = m.code
    for is_limit in (False, True):
        for channel in (SERVED, RUNNING):
            m.store(change(is_limit, channel), NONE)
    if m.build.one_wait_at_a_time:
        m.values["ended a wait"] = np.False_
    _pass_time(m, fired)
    _wake(m, fired)
    if code.failing_units:
        units.fail_or_repair(m, fired)
    if m.has("resumes_at"):
        with m.when((m.pc == 0) & threads.any_ready(m)):
            threads.run_next_ready(m)
    customers.let_in(m, fired)
    drops, *stages = stages_of(code)
    _run_stage(m, drops)
    if code.requests:
        with m.when((m.freed != NONE) & ~_is_atomic(m) & _may_end_a_wait(m)):
            requests.serve_one(m)
    for stage in stages:
        _run_stage(m, stage)
    _finish(m)
    m.values.pop("ended a wait", None)


def _is_atomic(m: Machine) -> Mask:
    return look_up({each.index: True for each in m.code.instructions if each.atomic}, m.pc, False)


def _may_end_a_wait(m: Machine) -> Mask:
    return ~m.values.get("ended a wait", np.False_)


def _clocks_changed_by(instruction: Instruction) -> set[bool]:
    """For each kind of clock that it may set or stop, whether that is a limit."""
    op, request, gathering = instruction.op, instruction.request, instruction.gathering
    work = op in (Op.WORK, Op.PREEMPT, Op.CANCEL)
    limit = op in (Op.ARM, Op.CANCEL) or (op is Op.REQUEST and request and request.patience)
    limit = limit or (op is Op.GATHER and gathering and gathering.timeout)
    return {is_limit for is_limit, changes in ((False, work), (True, limit)) if changes}


def _run_stage(m: Machine, stage: list[Instruction]) -> None:
    if not stage:
        return
    runs = look_up({each.index: True for each in stage}, m.pc, False)
    if m.code.requests and not all(each.atomic for each in stage):
        runs &= (m.freed == NONE) | look_up({each.index: each.atomic for each in stage}, m.pc)
    for is_limit in sorted({kind for each in stage for kind in _clocks_changed_by(each)}):
        if m.has(name := change(is_limit, RUNNING)):
            runs &= m.values[name] == NONE
    if stage[0].op in (Op.REQUEST, Op.CANCEL):
        runs &= _may_end_a_wait(m)
    with m.when(runs):
        m.stage = stage
        _RUN[stage[0].op](m)


def _pass_time(m: Machine, fired: Fired) -> None:
    code = m.code
    m.now += fired.elapsed
    m.turns = pick(detach(fired.elapsed) > 0, 0, m.turns)
    timers.advance_paced(m, fired.elapsed)
    if code.closing:
        flow = look_up({k: f.index for k, f in enumerate(code.closing)}, fired.index("closing"))
        m.store("closed", closed := pick(fired.of("closing"), flow, len(code.flows)))
        m.is_open[closed] = False
    if code.timetable is not None:
        with m.when(fired.of("part")):
            _note_zero_rates(m)
            m.part = pick(m.part + 1 < len(code.timetable.lengths), m.part + 1, 0)
            if code.streams(Schedule):
                m.store("has_rate", has_rate(code, m.part))
            if code.requests and any(len(pool.levels) > 1 for pool in code.pools):
                m.freed = len(code.pools)


def _note_zero_rates(m: Machine) -> None:
    """No score sees a rate rise from 0. A chance of 0 that moves with it has the run say so."""
    for flow in m.code.streams(Schedule):
        if is_traced(rates := scheduled_rates(m.code, flow)):
            closed = detach(rates) == 0
            m.draw(Bernoulli(jnp.sum(jnp.where(closed, rates, 0.0))), where=jnp.any(closed))


def _wake(m: Machine, fired: Fired) -> None:
    """The thread whose clock has run out becomes the running one."""
    code, slot = m.code, np.int32(NONE)
    if not code.timers:
        return
    for name, own in code.families.items():
        if own[0].speed is not None:
            slot = pick(fired.of(name), timers.first_paced(m, fired.index(name)), slot)
        else:
            slot = pick(fired.of(name), fired.index(name) + own[0].slots.start, slot)
    with m.when(slot != NONE):
        m.token = token = m.sleeper[slot]
        timer = timers.timer_of(m, slot, code.timers)
        m.pc = look_up({t.index: t.wakes.index for t in code.timers if t.wakes}, timer)
        m.status[token] = Status.NOWHERE.value
        if m.build.records_path or any(t.step and t.is_limit for t in code.timers):
            m.emit("woke", timer, token, part=m.asked_part[token] if m.has("part") else None)
        timers.free_slot(m, code.timers, slot, token)
        if patience := {t.index: t.request.index for t in code.timers if t.is_limit and t.request}:
            with m.when(look_up(dict.fromkeys(patience, True), timer, False)):
                leave_line(m, token, request := look_up(patience, timer))
                end_wait(m, "abandoned", token, request)


def _finish(m: Machine) -> None:
    code = m.code
    due = (m.pc != 0) | (m.freed != NONE) | threads.any_ready(m)
    for name in filter(m.has, ("coming", "unborn")):
        due |= m.values[name] != 0
    m.due = due | units.update_lives(m) if code.failing_units else due
    timers.read_speeds(m)
    horizon = m.draw.horizon
    if horizon is None and not (m.build.probe.reads_time or m.build.records_path):
        m.now = pick(m.total > 0, m.now, 0.0)
    if horizon is None or horizon.remaining is None:
        _require_progress(m)


def _require_progress(m: Machine) -> None:
    """Once nobody else can come, somebody who is there must be able to go on."""
    code = m.code
    streams = [flow for flow in code.flows if flow.size is None]
    ends = all(flow.until is not None for flow in streams)
    shifts = any(len(pool.levels) > 1 for pool in code.pools)
    waits = code.gatherings or any(request.holds for request in code.requests)
    if not ends or shifts or code.failing_units or not waits:
        return
    is_live = m.due | (m.total == 0) | jnp.any(m.used.whole[: len(code.timers)] > 0)
    for flow in streams:
        is_live |= m.is_open[flow.index]
    batches = ", ".join(repr(each.step.name) for each in code.gatherings if each.timeout is None)
    cause = f"wait for a batch that cannot fill ({batches}). Give it a timeout" if batches else ""
    m.draw.require(
        is_live, f"all the customers who are left {cause or 'wait for what the others hold'}"
    )
