"""The first state of the machine, with only the variables that a system needs."""

from collections.abc import Mapping

import numpy as np

from jaxregen.laws import Law
from jaxregen.models import Calendar, Lines
from jaxregen.models.toolkit import Array, padded, padded_full
from jaxregen.processes._code import Code, Function, Op
from jaxregen.processes._machine.memory import NONE
from jaxregen.processes._machine.state import RUNNING, SERVED, Build, Variables, change


def first_variables(code: Code, build: Build, drawn: Mapping[str, Array]) -> Variables:
    """An empty system. The populations enter it at time 0."""
    zero, none, tokens = np.int32(0), np.int32(NONE), code.records * code.threads
    lines = len(code.requests) + 1 + code.records * bool(code.gatherings)
    variables: Variables = {
        "token": zero,
        "pc": zero,
        "freed": none,
        "due": np.bool_(code.population > 0),
        "now": 0.0,
        "total": zero,
        "lines": Lines.empty(lines, tokens),
        "records": Lines.empty(1, code.records)._replace(behind=np.zeros(1), ahead=np.zeros(1)),
        "number": padded_full(len(code.flows)),
        "busy": padded_full(len(code.pools)),
        "queue": padded_full(len(code.pools)),
        "in_step": padded_full(len(code.steps)),
        "arrived": padded_full(code.records, 0.0, float),
        "asked": padded_full(tokens, 0.0, float),
        "sleeper": padded_full(code.slots, NONE),
        "drawn": dict(drawn),
    }
    for is_limit in {timer.is_limit for timer in code.timers}:
        variables |= {change(is_limit, channel): none for channel in (SERVED, RUNNING)}
    for name, kind in build.probe.attributes.items():
        variables[f"attribute {name}"] = padded_full(code.records, 0, kind)
    for part in (_of_flows, _of_threads, _of_timers, _of_units):
        variables |= {
            name: x for needed, own in part(code, build) if needed for name, x in own.items()
        }
    return variables


#: Variables, each group with whether the system needs it.
_Optional = list[tuple[object, Variables]]


def _of_flows(code: Code, build: Build) -> _Optional:
    zero, tokens = np.int32(0), code.records * code.threads
    in_groups = any(isinstance(flow.batch, Law) or flow.batch > 1 for flow in code.flows)
    parts = {"arrived_part": padded_full(code.records), "asked_part": padded_full(tokens)}
    return [
        (in_groups or build.pauses_on_arrival, {"coming": zero, "source": zero}),
        (code.population, {"unborn": np.int32(code.population)}),
        (
            code.closing,
            {"is_open": padded_full(len(code.flows), True, bool), "closed": np.int32(NONE)},
        ),
        (code.timetable, {"part": zero, **parts}),
        (code.may_spin, {"turns": zero}),
        (build.deadlocks, {"in_line": padded_full(len(code.requests))}),
    ]


def _of_threads(code: Code, build: Build) -> _Optional:
    def by_thread(value: float = 0, kind: type = np.int32) -> np.ndarray:
        return padded_full(code.records * code.threads, value, kind)

    cancels, preempts, fails = Op.CANCEL in code.ops, Op.PREEMPT in code.ops, code.failing_units
    priorities = [request.priority for request in code.requests]
    ranked = not all(isinstance(rank, int) and rank == priorities[0] for rank in priorities)
    shared = any(len(code.users(pool)) > 1 for pool in code.pools)
    ordered = shared or ranked or code.freeing_several
    grips = [grip for each in code.of(Op.DROP, Op.CHECK) for grip in each.grips]
    counted = any(len(r.options) > 1 for r in code.requests) or any(g.amount is None for g in grips)
    counted = counted or (any(each.early for each in code.of(Op.DROP)) and cancels)
    wakes = any(not request.is_use for request in code.requests) or Op.SPAWN in code.ops
    patient = any(request.patience for request in code.requests)
    batches = {
        "members": padded_full(code.records),
        "batch_size": padded_full(code.records, 1),
        "batch": by_thread(),
        "gathering": padded_full(len(code.gatherings), NONE),
    }
    return [
        (counted, {"held": padded_full(code.records * code.grips)}),
        (cancels or preempts or fails, {"status": by_thread()}),
        (cancels or preempts or fails or patient, {"slot": by_thread(NONE)}),
        (cancels or preempts, {"request": by_thread()}),
        (wakes or code.gatherings, {"resumes_at": by_thread()}),
        (ranked, {"rank": by_thread(0.0, float)}),
        (ordered, {"ticket": by_thread(), "tickets": np.int32(0)}),
        (preempts, {"option": by_thread(), "interrupted": by_thread(False, bool)}),
        (fails, {"stalled": by_thread()}),
        (Op.JOIN in code.ops, {"joined": by_thread()}),
        (code.gatherings, batches),
    ]


def _of_timers(code: Code, build: Build) -> _Optional:
    paced = code.families.get("paced work", [])
    blank = {
        name: padded_full(len(paced), 0.0, float) for name in ("progress", "pace", "time_left")
    }
    computed = any(isinstance(t.operand, Function) and t.speed is None for t in code.timers)
    return [
        (True, {"used": padded_full(len(code.timers))}),
        (code.slots > len(code.timers), {"unused": padded(np.arange(code.slots), code.slots)}),
        (Op.PREEMPT in code.ops or code.failing_units, {"runs": padded_full(code.slots, 0, bool)}),
        (computed, {"length": padded_full(code.slots, 0.0, float)}),
        (paced, blank | {f"ends {t.index}": Calendar.empty(len(t.slots)) for t in paced}),
    ]


def _of_units(code: Code, build: Build) -> _Optional:
    # A window as wide as the largest resource must fit after the first unit of each.
    units, failing = len(code.units) + code.most_units, code.failing_units
    up = [pool.most for pool in code.pools]
    failures = {
        "holder": padded_full(units),
        "is_down": padded_full(units, False, bool),
        "ageing": padded([1 if pool.while_busy else 2 for pool in failing]),
        "idle": padded(up, max(up, default=0)),
        "failed": np.int32(NONE),
        "changed life": (np.int32(NONE),) * (1 + any(pool.while_busy for pool in failing)),
    }
    return [
        (units, {"gripped_by": padded_full(units, NONE)}),
        (any(pool.has_setups for pool in code.pools), {"last_step": padded_full(units, NONE)}),
        (failing, failures),
    ]
