"""A system as a list of instructions, which is all that the machine and the analyses read.

Each customer has a record with a fixed set of threads: one for its steps, one for each branch of a
`Parallel` and one for each deadline. A batch has a record of its own. A thread's program counter is
the index of an instruction. What a record holds is counted in its grips, so that cancelling part
of a flow is a list of instructions too: stop these threads, and drop these grips.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from jaxregen.laws import Law, is_discrete
from jaxregen.models import Schedule
from jaxregen.models._networks.schedule import Timetable
from jaxregen.models.toolkit import Mask, Number
from jaxregen.processes._pieces import Steps
from jaxregen.processes._views import Customer, State

#: The capacity of a resource that has no limit.
UNLIMITED = 2**30
#: The threads of a batch, beside that of its steps: for its timeout, and to end it when empty.
TIMEOUT, CLEANER = 1, 2


class Function(NamedTuple):
    """A user's function, and the words for its place in an error."""

    call: Callable[[Customer, State], Law | Number | Mask]
    place: str


#: What an instruction evaluates: it samples a law, and calls a function for a law or a number.
Operand: TypeAlias = Law | Number | Function


class Op(enum.IntEnum):
    #: No thread is running.
    IDLE = 0
    #: Ask for the `request`, and take it, wait or be turned away.
    REQUEST = enum.auto()
    #: Interrupt one customer for the `request`, and go to `targets[0]`; or, if none, go on.
    PREEMPT = enum.auto()
    #: Start the `timer`, and sleep.
    WORK = enum.auto()
    #: Free what the `grips` hold.
    DROP = enum.auto()
    #: Go to the one of `targets` that the `operand` gives.
    BRANCH = enum.auto()
    #: Store the `operand` in the attribute `name`.
    SET = enum.auto()
    #: Stop the run with the `message`, unless whether any of the `grips` is held is `expected`.
    CHECK = enum.auto()
    #: Put `thread` to sleep on the `timer`.
    ARM = enum.auto()
    #: Make `thread` ready to run from `targets[0]`.
    SPAWN = enum.auto()
    #: Go on as `thread`.
    SWITCH = enum.auto()
    #: Stop `thread`, wherever it waits.
    CANCEL = enum.auto()
    #: Count a branch of the parent `thread` as ended. Only the `count`-th goes on.
    JOIN = enum.auto()
    #: Join the batch of the `gathering`, and sleep. One whose batch leaves goes to `targets[0]`.
    GATHER = enum.auto()
    #: Let nobody else into this batch.
    CLOSE = enum.auto()
    #: Wake each member of this batch, to go on or, if `early`, to leave.
    DISMISS = enum.auto()
    #: End a customer of the `flow`, or a batch. A member of a population goes on.
    EXIT = enum.auto()
    #: A label or a jump, which no other instruction leads to once the code is linked.
    JUMP = enum.auto()


@dataclasses.dataclass(eq=False)
class Pool:
    """A resource."""

    index: int
    name: str
    capacity: int | Schedule
    life: Law | None = None
    repair: Law | None = None
    while_busy: bool = False
    #: Whether a `Use` of it has a setup.
    has_setups: bool = False

    @property
    def levels(self) -> tuple[int, ...]:
        """Each capacity that it has at some time."""
        return self.capacity.values if isinstance(self.capacity, Schedule) else (self.capacity,)

    @property
    def most(self) -> int:
        return max(self.levels)

    @property
    def has_units(self) -> bool:
        """Whether its units must be told apart."""
        return self.has_setups or self.life is not None


@dataclasses.dataclass(eq=False)
class Flow:
    index: int
    name: str
    #: The size of a population; None for arrivals.
    size: int | None
    gap: Law | Schedule | None = None
    batch: int | Law = 1
    late: Number | None = None
    until: Number | None = None
    start: int = 0
    #: Whether a customer may leave before the end of its steps.
    has_leavers: bool = False
    steps: Steps = ()


@dataclasses.dataclass(eq=False)
class Step:
    """What is measured and labelled as one: all the pieces of one name, or a piece without one."""

    index: int
    name: str
    kind: str
    is_named: bool
    late: Number | None = None


@dataclasses.dataclass(eq=False)
class Grip:
    """A count, in each record of a flow, of the units of `pool` that `thread` has taken."""

    index: int
    pool: Pool
    thread: int
    #: What it holds whenever it holds any; None for that of a `Seize`, which adds up.
    amount: int | None


class Claim(NamedTuple):
    grip: Grip
    amount: int


@dataclasses.dataclass(eq=False)
class Timer:
    """A place in the code where threads sleep. Each sleeper has a slot, which is a clock."""

    operand: Law | Function
    #: Whether it limits a wait, as patience or a deadline does; or else it is work.
    is_limit: bool
    #: The most who can sleep here at once, if that is known.
    most: int | None
    #: Where a sleeper goes on.
    wakes: "Instruction | None" = None
    #: The request whose patience it is, or whose `Use` it is part of.
    request: "Request | None" = None
    #: The `Delay` or `Within` that it times.
    step: Step | None = None
    speed: Function | None = None
    #: Whether a request may pre-empt a sleeper.
    is_interruptible: bool = False
    index: int = 0
    slots: range = range(0)

    @property
    def family(self) -> str:
        """The name of its clocks."""
        if self.speed is not None:
            return "paced work"
        return "computed " * isinstance(self.operand, Function) + ("work", "limit")[self.is_limit]


@dataclasses.dataclass(eq=False)
class Option:
    """One way to meet a request, and where the thread then goes on, without a setup and with."""

    index: int
    claims: list[Claim]
    start: "Instruction"
    setup: "Instruction | None" = None

    @property
    def amounts(self) -> dict[Pool, int]:
        return {grip.pool: amount for grip, amount in self.claims}


@dataclasses.dataclass(eq=False)
class Request:
    """A `Use`, `Hold` or `Seize`. Its index is also that of its line."""

    index: int
    flow: Flow
    step: Step
    priority: Operand
    preempts: bool
    room: int | None
    #: Where one goes who gives up or finds no room.
    otherwise: "Instruction"
    #: The units that one who waits here is sure to hold, and cannot free before it is served.
    holds: Mapping[Pool, int]
    #: Whether a deadline or another branch may end the wait.
    cancellable: bool
    options: list[Option] = dataclasses.field(default_factory=list)
    patience: Timer | None = None

    @property
    def is_use(self) -> bool:
        return self.step.kind == "Use"

    @property
    def is_one_of(self) -> bool:
        """Whether it takes one resource of several, which no other `Seize` adds to."""
        single = all(len(option.claims) == 1 for option in self.options)
        return single and self.step.kind != "Seize"

    @property
    def pools(self) -> list[Pool]:
        return list(dict.fromkeys(c.grip.pool for option in self.options for c in option.claims))


@dataclasses.dataclass(eq=False)
class Gathering:
    """A `Batch`, and where its record starts when it is full and when it has lost every member."""

    index: int
    step: Step
    size: int
    start: "Instruction"
    emptied: "Instruction"
    timeout: Timer | None = None


@dataclasses.dataclass(eq=False)
class Instruction:
    """`Op` says which of the fields each kind uses."""

    op: Op
    #: By default, the instruction after it.
    next: "Instruction | None" = None
    targets: "list[Instruction]" = dataclasses.field(default_factory=list)
    #: Whether it runs even before freed units are offered to those who wait.
    atomic: bool = False
    operand: Operand | None = None
    request: Request | None = None
    timer: Timer | None = None
    gathering: Gathering | None = None
    flow: Flow | None = None
    grips: list[Grip] = dataclasses.field(default_factory=list)
    thread: int = 0
    count: int = 0
    name: str = ""
    message: str = ""
    expected: bool = False
    #: Whether it is part of a cancellation, or of leaving before the end.
    early: bool = False
    #: Whether it is the test of a loop.
    loops: bool = False
    index: int = 0


@dataclasses.dataclass(eq=False)
class Code:
    pools: list[Pool]
    flows: list[Flow] = dataclasses.field(default_factory=list)
    steps: list[Step] = dataclasses.field(default_factory=list)
    requests: list[Request] = dataclasses.field(default_factory=list)
    options: list[Option] = dataclasses.field(default_factory=list)
    timers: list[Timer] = dataclasses.field(default_factory=list)
    gatherings: list[Gathering] = dataclasses.field(default_factory=list)
    instructions: list[Instruction] = dataclasses.field(default_factory=list)
    #: The numbers of threads and of grips in a record, and of records.
    threads: int = 1
    grips: int = 1
    records: int = 0

    def of(self, *ops: Op) -> list[Instruction]:
        return [each for each in self.instructions if each.op in ops]

    @functools.cached_property
    def ops(self) -> set[Op]:
        return {each.op for each in self.instructions}

    @functools.cached_property
    def timetable(self) -> Timetable | None:
        given = [*(flow.gap for flow in self.flows), *(pool.capacity for pool in self.pools)]
        schedules = [each for each in given if isinstance(each, Schedule)]
        return Timetable(schedules) if schedules else None

    @functools.cached_property
    def functions(self) -> list[Function]:
        operands = [each.operand for each in (*self.instructions, *self.timers)]
        operands += [request.priority for request in self.requests]
        operands += [timer.speed for timer in self.timers]
        return [operand for operand in operands if isinstance(operand, Function)]

    @functools.cached_property
    def families(self) -> dict[str, list[Timer]]:
        """The timers by the name of their clocks, in the order of their slots."""
        found: dict[str, list[Timer]] = {}
        for timer in self.timers:
            found.setdefault(timer.family, []).append(timer)
        return found

    @property
    def slots(self) -> int:
        return self.timers[-1].slots.stop if self.timers else 0

    @functools.cached_property
    def units(self) -> list[Pool]:
        """The pool of each unit that is told apart. Those that fail come first."""
        pools = sorted((p for p in self.pools if p.has_units), key=lambda pool: pool.life is None)
        return [pool for pool in pools for _ in range(pool.most)]

    @property
    def most_units(self) -> int:
        """Of one resource whose units are told apart."""
        return max((pool.most for pool in self.units), default=0)

    @property
    def failing_units(self) -> list[Pool]:
        return [pool for pool in self.units if pool.life is not None]

    def users(self, pool: Pool) -> list[Request]:
        return [request for request in self.requests if pool in request.pools]

    def streams(self, kind: type) -> list[Flow]:
        """The open flows whose gap is a `Law`, or a `Schedule`."""
        return [flow for flow in self.flows if isinstance(flow.gap, kind)]

    @property
    def closing(self) -> list[Flow]:
        return [flow for flow in self.flows if flow.until is not None]

    @property
    def population(self) -> int:
        return sum(flow.size or 0 for flow in self.flows)

    @functools.cached_property
    def freeing_several(self) -> bool:
        """Whether units of several resources can become free at once."""
        drops = self.of(Op.DROP)
        one_of = [
            {c.grip for o in r.options for c in o.claims} for r in self.requests if r.is_one_of
        ]
        several = (each for each in drops if len({grip.pool for grip in each.grips}) > 1)
        return (
            any(set(each.grips) not in one_of for each in several)
            or any(each.atomic for each in drops)
            or any(len(pool.levels) > 1 for pool in self.pools)
            or Op.PREEMPT in self.ops
        )

    @functools.cached_property
    def may_spin(self) -> bool:
        """Whether events might follow one another for ever while no time passes."""
        gaps = (flow.gap for flow in self.flows if isinstance(flow.gap, Law))
        loops = any(each.loops for each in self.instructions)
        return loops or self.population > 0 or any(map(is_discrete, gaps))
