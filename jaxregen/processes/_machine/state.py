"""The variables of the machine, and which of them a system needs."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._model.draw import Draw
from jaxregen.laws import Law
from jaxregen.models import Calendar, Lines
from jaxregen.models.toolkit import Array, Index, padded, padded_full
from jaxregen.processes._analysis.probing import Probe
from jaxregen.processes._code import Code, Function, Instruction, Op, Request
from jaxregen.processes._machine.memory import NONE, Column, Memory, Move, Register, Table, look_up
from jaxregen.processes._views import Customer, State

#: The physical state of a system: the variables of `Machine` that it needs, by name.
Variables = dict[str, Any]
#: An event sets or stops a clock of work, and one of a limit, for the thread that it serves from a
#: line and for the one that runs. What would change more is left to the next event.
SERVED, RUNNING = 0, 1
#: A size of a batch of arrivals that has yet to be drawn.
UNDRAWN = -1
#: The kinds of move.
MOVES = (
    *("arrived", "left", "asked", "started", "lost", "abandoned", "withdrawn"),
    *(
        "resumed",
        "dropped",
        "slept",
        "armed",
        "woke",
        "cancelled",
        "gathered",
        "closed",
        "dismissed",
    ),
)


class Status(enum.IntEnum):
    """Where a thread waits."""

    NOWHERE = 0
    READY = enum.auto()
    IN_LINE = enum.auto()
    ASLEEP = enum.auto()
    IN_BATCH = enum.auto()


class Build(NamedTuple):
    """All that decides what the machine traces, beside the code."""

    probe: Probe
    #: The sets of requests that may wait for one another for ever, each with its message.
    deadlocks: tuple[tuple[tuple[int, ...], str], ...]
    #: Whether an arrival to an empty system ends a cycle, and so must leave its draws to the next.
    pauses_on_arrival: bool
    #: Whether no event may end two waits, as a quantile needs; and whether a path is recorded.
    one_wait_at_a_time: bool
    records_path: bool


def change(is_limit: bool, channel: int) -> str:
    """The name of the register with the slot whose clock has changed."""
    return f"changed {'limit' if is_limit else 'work'} {channel}"


class Machine(Memory):
    """A thread is known by its token: its record's number times `code.threads`, plus its own."""

    #: The running thread and its instruction, which is 0 if none runs.
    token, pc = Register(), Register()
    #: The resource whose freed units have yet to be offered; one past the last for several.
    freed = Register(np.int32(NONE))
    #: Whether another event is due at this instant.
    due = Register()
    now, part, total = Register(), Register(), Register()
    #: Those who are still to be let in: of the batch of the flow `source`, and of the populations.
    coming, source, unborn = Register(np.int32(0)), Register(np.int32(0)), Register(np.int32(0))
    #: The requests so far, and the turns of loops since time last passed.
    tickets, turns = Register(np.int32(0)), Register(np.int32(0))
    #: A line for each request, for the threads that are ready, and for the members of each batch.
    lines = Register()
    #: Hands out the numbers of records.
    records = Register()

    # By flow.
    number, is_open = Table(), Table(np.True_)
    # By resource: the units held, the threads waiting, and the units neither held nor down.
    busy, queue, idle = Table(), Table(), Table()
    # By step and by request: the threads waiting.
    in_step, in_line = Table(), Table()
    # By record.
    arrived, arrived_part, members, batch_size = Table(0.0), Table(), Table(), Table(1)
    # By record and grip.
    held = Table()
    # By thread: where it waits, and where it goes on.
    status, resumes_at, slot = Table(), Table(), Table(NONE)
    # By thread: its request, with its priority, number, time and part, and its option.
    request, rank, ticket = Table(), Table(0.0), Table()
    asked, asked_part, option = Table(0.0), Table(), Table()
    # By thread: whether it has been pre-empted, and how many of its units are down.
    interrupted, stalled = Table(np.False_), Table()
    # By thread: its branches that have ended, and the record of its batch.
    joined, batch = Table(), Table()
    # By slot: the sleeper, whether its clock runs, and its length if that is computed.
    sleeper, runs, length = Table(), Table(np.True_), Table()
    # By timer, the number of its slots in use; and from there on, those that are not.
    used, unused = Table(), Table()
    # By paced timer: the work that each sleeper has had, its speed, and the time to an end.
    progress, pace, time_left = Table(), Table(), Table()
    # By unit: the grip and the thread that hold it, its last step, and whether it is down.
    gripped_by, holder, last_step, is_down = Table(), Table(), Table(), Table(np.False_)
    # By unit: whether its life is over, paused or running, as its clock knows it.
    ageing = Table()
    # By `Batch`: the record that is gathering.
    gathering = Table()

    def __init__(self, code: Code, build: Build, variables: Variables, draw: Draw) -> None:
        super().__init__(variables, draw)
        self.code, self.build = code, build
        #: The instructions that the running one may be, in the stage that is being traced.
        self.stage: list[Instruction] = []
        self.nobody, self.ready_line = code.records * code.threads, len(code.requests)

    def record_of(self, token: Index) -> Index:
        return token >> (self.code.threads.bit_length() - 1) if self.code.threads > 1 else token

    def token_of(self, record: Index, thread: Index = 0) -> Index:
        return record * self.code.threads + thread if self.code.threads > 1 else record

    def operand(self, field: str) -> Array:
        """A field of the running instruction, or the index of that field."""
        given = {each.index: getattr(each, field) for each in self.stage}
        entries = {pc: getattr(x, "index", x) for pc, x in given.items() if x is not None}
        return look_up(entries, self.pc)

    @property
    def stage_requests(self) -> list[Request]:
        return [each.request for each in self.stage if each.request is not None]

    def attribute(self, name: str) -> Column:
        return Column(self, f"attribute {name}")

    def customer(self, token: Index) -> Customer:
        def read(name: str) -> Array:
            column = getattr(self, name) if name in ("arrived", "batch_size") else None
            return (column or self.attribute(name))[self.record_of(token)]

        return Customer(list(self.build.probe.attributes), read)

    def state(self) -> State:
        def read(quantity: str, index: int) -> Array:
            columns = {"busy": self.busy, "waiting": self.queue, "number": self.number}
            if quantity in columns:
                return columns[quantity][index]
            return self.now if quantity == "time" else self.part

        code = self.code
        return State([pool.name for pool in code.pools], [flow.name for flow in code.flows], read)

    def emit(self, kind: str, subject: Index, token: Index, **details: ArrayLike | None) -> None:
        """Note a move for the measures."""
        given = {name: detail for name, detail in details.items() if detail is not None}
        if self.build.records_path:
            given = {"token": token, "other": given.get("other", np.int32(0))}
        else:
            given.pop("other", None)
        self.moves.append(Move(kind, np.int32(subject) if type(subject) is int else subject, given))  # pyright: ignore

    def trace(self, kind: str, subject: Index, token: Index, other: Index | None = None) -> None:
        """Note a move that only a sample path needs."""
        if self.build.records_path:
            self.emit(kind, subject, token, other=other)

    def path_row(self) -> Array:
        """For a sample path: the kind, subject, token and detail of each move; and then, in rows
        of the same width, the units held and the numbers waiting."""
        rows = [
            (MOVES.index(x.kind), x.subject, x.details["token"], x.details["other"])
            for x in self.moves
        ]
        rows += [
            (NONE, pool.index, self.busy[pool.index], self.queue[pool.index])
            for pool in self.code.pools
        ]
        return jnp.array(rows, np.int32)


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
