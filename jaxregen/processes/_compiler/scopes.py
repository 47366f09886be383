"""What the compiler knows at a place in a flow: who runs there, and what it may hold."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxregen.processes._code import Flow, Grip, Instruction, Op, Pool


class Seized(NamedTuple):
    """What `Seize` has taken and no `Release` has freed: on every path, and on some."""

    surely: Mapping[Pool, int]
    maybe: frozenset[Pool]

    def plus(self, options: list[dict[Pool, int]]) -> "Seized":
        return meet(Seized(total(self.surely, own), self.maybe | set(own)) for own in options)

    def without(self, pools: Iterable[Pool], surely: bool = True) -> "Seized":
        """After `pools` have been released; unless `surely`, after they may have been."""
        gone = set(pools)
        kept = {pool: amount for pool, amount in self.surely.items() if pool not in gone}
        return Seized(kept, self.maybe - gone if surely else self.maybe)


NOTHING = Seized({}, frozenset())


def total(*amounts: Mapping[Pool, int]) -> dict[Pool, int]:
    return {pool: sum(each.get(pool, 0) for each in amounts) for own in amounts for pool in own}


def meet(paths: Iterable[Seized]) -> Seized:
    """Where several paths come together."""
    first, *others = paths = list(paths)
    least = {p: min([n, *(o.surely.get(p, 0) for o in others)]) for p, n in first.surely.items()}
    maybe = frozenset[Pool]().union(*(path.maybe for path in paths))
    return Seized({pool: amount for pool, amount in least.items() if amount}, maybe)


@dataclasses.dataclass(eq=False)
class Region:
    """Steps that are cancelled as one: a record's, a branch's, or those under a deadline."""

    parent: "Region | None" = None
    #: The `Parallel` of which it is a branch, as any object that stands for that.
    fork: object = None
    #: The threads and the grips that are used in it, at any depth.
    threads: set[int] = dataclasses.field(default_factory=set)
    grips: list[Grip] = dataclasses.field(default_factory=list)
    #: The grips of its own `Seize` steps.
    seized: dict[Pool, Grip] = dataclasses.field(default_factory=dict)

    def lineage(self) -> "list[Region]":
        return [self, *(self.parent.lineage() if self.parent else [])]

    def runs_beside(self, other: "Region") -> bool:
        """Whether the two lie in different branches of one `Parallel`."""
        pairs = ((a, b) for a in self.lineage() for b in other.lineage())
        return any(a.fork is not None and a.fork is b.fork and a is not b for a, b in pairs)


@dataclasses.dataclass(eq=False)
class Record:
    """The steps of a flow's customer, or those of a batch."""

    flow: Flow
    is_batch: bool
    root: Region = dataclasses.field(default_factory=Region)
    regions: list[Region] = dataclasses.field(default_factory=list)
    #: Where a thread goes to end the record early: from anywhere, and once it holds nothing.
    abort: Instruction = dataclasses.field(default_factory=lambda: Instruction(Op.JUMP))
    leave: Instruction = dataclasses.field(default_factory=lambda: Instruction(Op.JUMP))

    def seized(self, pools: Iterable[Pool], beside: Region | None = None) -> list[Grip]:
        """The grips of `Seize` steps on `pools`, but for those in branches that run `beside`."""
        wanted = set(pools)
        regions = (r for r in self.regions if beside is None or not r.runs_beside(beside))
        return [grip for r in regions for pool, grip in r.seized.items() if pool in wanted]


class Scope(NamedTuple):
    record: Record
    region: Region
    thread: int = 0
    #: The first thread that nothing round this place uses.
    spare: int = 1
    #: The grips of each `Hold` round it, the innermost first; and the units that those surely have.
    holds: tuple[Grip, ...] = ()
    held: Mapping[Pool, int] = {}
    #: Of those and of what was seized, the units that are counted for another branch.
    shared: Mapping[Pool, int] = {}
    #: The threads of the deadlines round it.
    deadlines: tuple[int, ...] = ()
    #: Whether a deadline, or another branch, may cancel it.
    cancellable: bool = False

    def inside(self, fork: object = None) -> "Scope":
        self.record.regions.append(region := Region(self.region, fork))
        return self._replace(region=region)

    @property
    def is_in_branch(self) -> bool:
        return any(region.fork is not None for region in self.region.lineage())
