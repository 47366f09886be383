"""The epochs at which a system regenerates.

It is at home when no customer of an open flow is there, no unit is down, and each member of a
population is at its first step. If every clock that runs there is exponential, each return ends a
cycle. If one is not, a cycle ends when that clock runs out there.
"""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxregen.laws import Law
from jaxregen.models import Fired
from jaxregen.models.toolkit import Array, Mask
from jaxregen.processes._analysis.probing import Probe
from jaxregen.processes._code import Code, Flow, Op, Request, Timer

_NEVER = "The system has no regeneration epochs that it can use"


def why_no_cycles(code: Code, probe: Probe) -> str | None:
    if probe.reads_time:
        return f"{_NEVER}: a function reads the time."
    for pool in code.pools:
        if pool.has_setups:
            return f"{_NEVER}: the units of {pool.name!r} remember their last steps."
        if pool.life is not None and not pool.life.is_memoryless():
            return f"{_NEVER}: the life of {pool.name!r} is not exponential."
    for flow in code.flows:
        if flow.size is not None and (probe.attributes or _first_step(code, flow) is None):
            return f"{_NEVER}: the past of the members of {flow.name!r} matters."
    ageing = _ageing(code)
    if len(ageing) + (code.timetable is not None) > 1:
        return f"{_NEVER}: the gap of {ageing[0].name!r} is not exponential, nor is another clock."
    return None


def _ageing(code: Code) -> list[Flow]:
    return [f for f in code.flows if isinstance(f.gap, Law) and not f.gap.is_memoryless()]


def _first_step(code: Code, flow: Flow) -> tuple[Timer, Request | None] | None:
    """For a population: its first timer and the line for it, if members there have no past."""
    first = code.instructions[flow.start]
    timer, request = first.timer, first.request
    if first.op is Op.REQUEST and request is not None and request.is_use:
        alone = all(code.users(pool) == [request] for pool in request.pools)
        steady = all(len(pool.levels) == 1 for pool in request.pools)
        plain = len(request.options) == 1 and isinstance(request.priority, int)
        timed = request.patience is not None or request.step.is_named
        timer = request.options[0].start.timer if alone and steady and plain and not timed else None
    elif first.op is not Op.WORK:
        return None
    if timer is None or timer.speed is not None or flow.late is not None or flow.has_leavers:
        return None
    forgets = isinstance(timer.operand, Law) and timer.operand.is_memoryless()
    return (timer, request) if forgets else None


def cycle_stream(code: Code, commutes: bool) -> Flow | None:
    """The flow whose arrivals to a system at home end the cycles, if that is how they end.

    When a system empties, the time to the next arrival keeps a tangent from the busy period. So
    where IPA applies, even exponential arrivals end the cycles.
    """
    if code.timetable is not None:
        return None
    return next(iter(_ageing(code) or (code.streams(Law) if commutes else [])), None)


def draws_on_arrival(code: Code, flow: Flow) -> bool:
    """Whether the event in which a customer arrives may make a draw for it."""
    first = code.instructions[flow.start]
    sleeps = first.op is Op.WORK or (first.request is not None and first.request.is_use)
    plain = sleeps and not code.functions and not (first.request and first.request.room is not None)
    ranked = any(isinstance(request.priority, Law) for request in code.requests)
    return not plain or ranked or isinstance(flow.batch, Law)


def returns(
    code: Code,
    stream: Flow | None,
    before: Mapping[str, Array],
    fired: Fired,
    after: Mapping[str, Array],
) -> Mask:
    if code.timetable is not None:
        return ends_period(code, fired, after) & _is_home(code, before)
    if stream is not None:
        return _is_home(code, before) & (fired.index("arrival") == code.streams(Law).index(stream))
    return _is_home(code, after)


def ends_period(code: Code, fired: Fired, after: Mapping[str, Array]) -> Mask:
    return True if code.timetable is None else fired.of("part") & (after["part"] == 0)


def _is_home(code: Code, state: Mapping[str, Array]) -> Mask:
    home = ~state["due"] & (state["total"] == code.population)
    for flow in (flow for flow in code.flows if flow.size is not None):
        timer, request = _first_step(code, flow) or (code.timers[0], None)
        waiting = 0 if request is None else state["in_step"][request.step.index]
        home &= state["used"][timer.index] + waiting == flow.size
    if failing := code.failing_units:
        home &= ~jnp.any(state["is_down"][: len(failing)])
    return home
