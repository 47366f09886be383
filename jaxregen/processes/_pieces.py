"""The pieces from which a system is written. They are plain records, which the compiler reads."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from jaxregen.laws import Law
from jaxregen.models import Schedule
from jaxregen.models.toolkit import Mask, Number

if TYPE_CHECKING:
    from jaxregen.processes._views import Customer, State

#: A law, a number, or a function of the customer and the state that returns one.
Value: TypeAlias = "Law | Number | Callable[[Customer, State], Law | Number | Mask]"
#: Resources that are taken all at once: a name, a list of names, or amounts by name.
Bundle: TypeAlias = str | Sequence[str] | Mapping[str, int]
Need: TypeAlias = "Bundle | AnyOf"
#: One step, or a list of steps and of such lists.
Steps: TypeAlias = "Piece | Sequence[Steps]"


@dataclasses.dataclass(frozen=True, eq=False)
class Failures:
    """Each unit of a resource fails on its own, and is then repaired.

    The customer who holds a failed unit keeps it. Its `Use` or `Delay` stands still until the
    repair ends, and then resumes.

    Args:
        life: The time from a repair to the next failure: a law or a number.
        repair: The time that a repair takes. Any number of them can go on at once.
        while_busy: Whether a unit ages only while it is held, and not by the calendar.
    """

    life: Law | Number
    repair: Law | Number
    while_busy: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Resource:
    """A pool of like units, such as nurses, beds or machines.

    Args:
        capacity: A whole number, None for no limit, or a `Schedule` of them. When a shift ends,
            work goes on, and no other starts until fewer units are held than are on duty.
        failures: How its units break down.
    """

    capacity: int | Schedule | None
    failures: Failures | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Arrivals:
    """An open flow: customers come from outside, take the steps and leave.

    Args:
        gap: The time between arrivals, as a law or a number; or a `Schedule` of Poisson rates.
        steps: What each customer does.
        batch: How many come together: a whole number, or a law of one.
        late: The time in the system beyond which a customer counts in "late/<flow>".
        until: The time after which nobody comes.
    """

    gap: Law | Number | Schedule
    steps: Steps
    batch: int | Law = 1
    late: Number | None = None
    until: Number | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """A closed flow: `size` members start at time 0, and repeat the steps for ever.

    A member keeps its attributes from round to round. The measures of the flow are of one round,
    and `late` is the length beyond which a round counts in "late/<flow>".
    """

    size: int
    steps: Steps
    late: Number | None = None


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class AnyOf:
    """A need that any one of several resources, or bundles of them, meets.

    A customer takes the first that is free, in the order given.
    """

    options: tuple[Bundle, ...]

    def __init__(self, *options: Bundle) -> None:
        object.__setattr__(self, "options", options)


class Piece:
    """A step of a flow."""

    def parts(self) -> "list[Steps]":
        """The lists of steps inside it."""
        names = ("steps", "otherwise", "branches")
        return [part for name in names if (part := getattr(self, name, None)) is not None]


@dataclasses.dataclass(frozen=True, eq=False)
class Asking(Piece):
    """A step that waits for resources. `Use` describes the options."""

    need: Need
    _: dataclasses.KW_ONLY
    name: str | None = None
    priority: Value = 0
    preempts: bool = False
    patience: "Value | None" = None
    room: int | None = None
    late: Number | None = None
    otherwise: "Steps | None" = None

    @property
    def may_fail(self) -> bool:
        return self.patience is not None or self.room is not None


@dataclasses.dataclass(frozen=True, eq=False)
class Use(Asking):
    """Wait for `need`, keep it for `time`, and release it.

    Args:
        need: A resource's name; a list, or a dict of amounts, that are taken all at once; or
            `AnyOf`.
        time: A law, a number, or a function of the customer and the state that returns one. With
            `AnyOf` it may be a dict by resource.
        name: The step's name in the measures. Steps of one name are measured together.
        priority: The lowest is served first, and among equals the longest wait. It may be a
            function, which is read when the request is made.
        preempts: Whether the request, as it is made, interrupts a `Use` of a worse priority. That
            one waits again in its old place, and resumes.
        patience: How long the customer waits before it gives up.
        room: The most who may wait at this step, not counting those who are served. With 0
            nobody waits.
        late: The wait beyond which a request counts in "late/<name>".
        otherwise: What one who gives up, or finds no room, does in place of this step. By default
            it frees all that it holds, and leaves.
        setup: A time that is added when the unit last did another step.
        speed: A function of the state, which is read after each event. Work of length `time` then
            takes `time / speed`.
    """

    time: "Value | Mapping[str, Value]"
    _: dataclasses.KW_ONLY
    setup: "Value | None" = None
    speed: "Callable[[State], Number] | Number | None" = None


@dataclasses.dataclass(frozen=True, eq=False)
class Hold(Asking):
    """Wait for `need`, and keep it during other `steps`. The options are as in `Use`."""

    steps: Steps


@dataclasses.dataclass(frozen=True, eq=False)
class Seize(Asking):
    """Wait for `need`, and keep it until a `Release`. The options are as in `Use`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Release(Piece):
    """Free all that the customer has seized of a resource, of each in a list, or of an `AnyOf`."""

    resource: "str | Sequence[str] | AnyOf"


@dataclasses.dataclass(frozen=True, eq=False)
class Delay(Piece):
    """Time passes, and no resource is needed. `name` labels the step in a sample path."""

    time: Value
    name: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Chance(Piece):
    """Take `steps` with probability `p`, and else `otherwise`. `p` may be a function."""

    p: Value
    steps: Steps
    otherwise: Steps = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Piece):
    """Take one of `branches`, each with its entry of `probs`. `probs` may be a function."""

    probs: "Sequence[Number] | Number | Callable[[Customer, State], Sequence[Number] | Number]"
    branches: Sequence[Steps]


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Set(Piece):
    """Give the customer attributes, in the order given. A law is sampled.

    A function reads one as `customer.<name>`. Each is 0 until it is set.
    """

    attributes: Mapping[str, Value]

    def __init__(self, /, **attributes: Value) -> None:
        object.__setattr__(self, "attributes", attributes)


@dataclasses.dataclass(frozen=True, eq=False)
class If(Piece):
    """Take `steps` if `test(customer, state)` is true, and else `otherwise`."""

    test: Value
    steps: Steps
    otherwise: Steps = ()


@dataclasses.dataclass(frozen=True, eq=False)
class While(Piece):
    """Repeat `steps` as long as `test(customer, state)` is true. `test` may be a `Bernoulli`."""

    test: Value
    steps: Steps


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Parallel(Piece):
    """Take all `branches` at once, and go on when all have ended. They share the attributes.

    With `wait_for=k` the first k to end cancel the rest, which free what they hold.
    """

    branches: tuple[Steps, ...]
    wait_for: int | None

    def __init__(self, *branches: Steps, wait_for: int | None = None) -> None:
        object.__setattr__(self, "branches", branches)
        object.__setattr__(self, "wait_for", wait_for)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch(Piece):
    """Customers gather, take `steps` as one, and then go on each by itself.

    The batch has the attributes of its first member, and `customer.batch_size`.

    Args:
        size: The number with which it starts.
        steps: What the batch does.
        timeout: The time after its first member came at which it starts, full or not.
        name: For "wait/<name>", the time until the batch starts.
    """

    size: int
    steps: Steps
    timeout: "Value | None" = None
    name: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Within(Piece):
    """Take `steps` under a deadline, `time` from now.

    At the deadline they are cancelled and free what they hold, and the customer takes `otherwise`
    and goes on. With a `name`, "abandonment/<name>" is the share who miss the deadline.
    """

    time: Value
    steps: Steps
    otherwise: Steps = ()
    name: str | None = None


def in_order(steps: object) -> Iterator[object]:
    """The entries of a list of steps, with the lists inside it opened."""
    if isinstance(steps, list | tuple):
        for step in steps:
            yield from in_order(step)
    else:
        yield steps


def all_pieces(steps: object) -> Iterator[Piece]:
    """The pieces of `steps`, at any depth."""
    for piece in in_order(steps):
        if isinstance(piece, Piece):
            yield piece
            yield from all_pieces(piece.parts())


def may_leave(steps: object) -> bool:
    """Whether a customer may give up or be turned away in `steps`, and so leave."""
    asking = (piece for piece in all_pieces(steps) if isinstance(piece, Asking))
    return any(piece.may_fail and piece.otherwise is None for piece in asking)
