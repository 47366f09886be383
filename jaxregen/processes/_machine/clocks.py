"""The clocks of a system, as `EventModel` wants them."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from jaxregen.laws import Deterministic, Exponential, Law
from jaxregen.models import Clock, Fired, Schedule
from jaxregen.models.toolkit import Array, Index, Mask, detach, get, is_traced, pick
from jaxregen.processes._code import Code, Flow, Function, Op, Timer
from jaxregen.processes._machine.memory import NONE, look_up
from jaxregen.processes._machine.state import RUNNING, SERVED, Variables, change
from jaxregen.processes._machine.units import AGEING, DOWN


def clocks_of(code: Code, state: Variables) -> dict[str, Clock]:
    """In the order in which simultaneous events occur."""
    clocks = {"next instruction": Clock(None, state["due"])}
    clocks |= {name: _of_timers(code, state, own) for name, own in code.families.items()}
    if failing := code.failing_units:
        ageing, size = state["ageing"][: len(failing)], len(failing)
        speed = ageing == AGEING if any(pool.while_busy for pool in failing) else 1.0
        repairs, lives = ([getattr(p, name) for p in failing] for name in ("repair", "life"))
        clocks["repair"] = Clock(repairs, state["is_down"][:size], cancellable=False)
        clocks["failure"] = Clock(lives, ageing != DOWN, speed, cancellable=False)
    if code.timetable is not None:
        length = get(code.timetable.lengths, state["part"])
        clocks["part"] = Clock(Deterministic(length), cancellable=False)
    if streams := code.streams(Law):
        closes, gaps = any(f.until is not None for f in streams), _laws(f.gap for f in streams)
        is_open = _are_open(state, streams) if closes else True
        clocks["arrival"] = Clock(gaps, is_open, cancellable=closes)
    if streams := code.streams(Schedule):
        runs = state["has_rate"]
        law = Exponential(jnp.where(runs, rates_in(code, state["part"]), 1.0))
        clocks["scheduled arrival"] = Clock(law, runs & _are_open(state, streams))
    if code.closing:
        ends = [Deterministic(flow.until) for flow in code.closing]
        clocks["closing"] = Clock(ends, _are_open(state, code.closing), cancellable=False)
    return clocks


def scheduled_rates(code: Code, flow: Flow) -> Array:
    """For each part of the period."""
    assert code.timetable is not None and isinstance(flow.gap, Schedule)
    values = flow.gap.values
    xp = jnp if is_traced(values) else np
    return xp.stack([xp.asarray(rate, float) for rate in values])[code.timetable.places(flow.gap)]


def rates_in(code: Code, part: Index) -> Array:
    """That of each scheduled flow."""
    return jnp.stack([get(scheduled_rates(code, flow), part) for flow in code.streams(Schedule)])


def has_rate(code: Code, part: Index) -> Array:
    """For each scheduled flow. A rate that is above 0 stays so as a parameter moves."""
    return detach(rates_in(code, part)) > 0


def _are_open(state: Variables, flows: list[Flow]) -> Mask:
    if "is_open" not in state:
        return True
    return state["is_open"][np.array([flow.index for flow in flows])]


def _laws(given: Iterable[object]) -> list[Law]:
    return [law for law in given if isinstance(law, Law)]


def _span(timers: list[Timer]) -> slice:
    return slice(timers[0].slots.start, timers[-1].slots.stop)


def _of_timers(code: Code, state: Variables, timers: list[Timer]) -> Clock:
    first, span = timers[0], _span(timers)
    if first.speed is not None:
        return Clock(
            Deterministic(state["time_left"][: len(timers)]), state["pace"][: len(timers)] > 0
        )
    if isinstance(first.operand, Function):
        law = Deterministic(state["length"][span])
    else:
        law = _laws(timer.operand for timer in timers for _ in timer.slots)
    speed = state["runs"][span] if "runs" in state and not first.is_limit else 1.0
    cancellable = first.is_limit or any(each.early for each in code.of(Op.CANCEL))
    return Clock(law, state["sleeper"][span] != NONE, speed, cancellable=cancellable)


def changed_clocks(code: Code, fired: Fired, after: Variables) -> dict[str, list[Index]]:
    changed: dict[str, list[Index]] = {}
    for name, timers in code.families.items():
        if timers[0].speed is not None:
            changed[name] = list(range(len(timers)))
            continue
        slots = [after[change(timers[0].is_limit, channel)] for channel in _channels(code, timers)]
        changed[name] = [slot - timers[0].slots.start for slot in slots]
        if not timers[0].is_limit:  # The clock that ran out is looked at again in any case.
            changed[name] = [pick(k == fired.index(name), NONE, k) for k in changed[name]]
    if code.failing_units:
        changed |= {"repair": [after["failed"]], "failure": list(after["changed life"])}
    if any(flow.until is not None for flow in code.streams(Law)):
        places = {flow.index: k for k, flow in enumerate(code.streams(Law))}
        changed["arrival"] = [look_up(places, after["closed"], NONE)]
    if streams := code.streams(Schedule):
        ends = (fired.of("part") | (after.get("closed", NONE) == flow.index) for flow in streams)
        changed["scheduled arrival"] = [pick(own, k, NONE) for k, own in enumerate(ends)]
    if code.closing:
        changed["closing"] = []
    return changed


def _channels(code: Code, timers: list[Timer]) -> list[int]:
    is_served = any(timer.request is not None for timer in timers)
    fails = bool(code.failing_units) and not timers[0].is_limit
    return [SERVED, RUNNING] if is_served or fails else [RUNNING]


def cancelled_clocks(code: Code, fired: Fired, after: Variables) -> dict[str, Mask]:
    """Those that start afresh, though they stay active."""
    cancelled: dict[str, Mask] = {}
    for name, timers in code.families.items():
        if timers[0].speed is not None:
            cancelled[name] = jnp.ones(len(timers), bool)
        elif timers[0].is_limit and SERVED in _channels(code, timers):
            slots = np.arange(code.slots, dtype=np.int32)[_span(timers)]
            cancelled[name] = slots == after[change(True, SERVED)]
    if code.streams(Schedule):
        cancelled["scheduled arrival"] = fired.of("part")
    return cancelled
