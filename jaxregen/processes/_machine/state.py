"""The variables of the machine."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxregen._model.draw import Draw
from jaxregen.models.toolkit import Array, Index, Number
from jaxregen.processes._analysis.probing import Probe
from jaxregen.processes._code import Code, Instruction, Request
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

    def emit(
        self, kind: str, subject: Index, token: Index, **details: Number | Index | None
    ) -> None:
        """Note a move for the measures."""
        given: dict[str, Any] = {name: x for name, x in details.items() if x is not None}
        if self.build.records_path:
            given = {"token": token, "other": given.get("other", np.int32(0))}
        else:
            given.pop("other", None)
        self.moves.append(Move(kind, subject, given))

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
