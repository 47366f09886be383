"""Who can go where in a network. A node is a class of customers at a station that it can reach."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen.laws import Law
from jaxregen.models._networks import routing
from jaxregen.models._networks.routing import OUT, Fork
from jaxregen.models._networks.schedule import Schedule, Timetable
from jaxregen.models._times import never_negative
from jaxregen.models.toolkit import Array, Index, Requirement, bounds_of, is_traced, padded_full

#: Stands for no limit, in the integer arithmetic of a step.
UNLIMITED = 2**30


class Node(NamedTuple):
    station: int
    kind: int


#: The forks that a customer is a part of: for each, its join and its number of parts.
Forks = tuple[tuple[int, int], ...]


def on_duty(shifts: Schedule) -> list[Index]:
    return [UNLIMITED if count is None else count for count in shifts.values]


def count_table(numbers: Sequence[Index] | Array, spare: Index | None = None) -> Array:
    """Whole numbers, which may be traced, as an array; `padded`, if there is a `spare`."""
    rest = [] if spare is None else [spare] * (len(padded_full(len(numbers))) - len(numbers))
    if isinstance(numbers, jax.Array):
        return jnp.append(numbers, jnp.array(rest, np.int32))
    return (jnp if is_traced((numbers, spare)) else np).array([*numbers, *rest], np.int32)


def _limits(given: Sequence[Index | Schedule | None]) -> tuple[Array, np.ndarray, np.ndarray]:
    """For each station: the number, and the least and the most that it can be.

    For a `Schedule`, all three are the most that it can ever have.
    """
    numbers = [
        max(bounds_of(count).most for count in on_duty(n)) if isinstance(n, Schedule) else n
        for n in (UNLIMITED if n is None else n for n in given)
    ]
    least, most = np.array(list(map(bounds_of, numbers)), np.int32).T
    return count_table(numbers), least, most


class Topology:
    """The entries of laws and probabilities may be traced, and so may the `actual` numbers. All
    else is constant.
    """

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self.fields, services = fields, fields["services"]
        self.classes: list[Any] = sorted(services) if isinstance(services, Mapping) else [None]
        #: Each class by the name that it has in measures.
        self.kinds = {f"{name}": kind for kind, name in enumerate(self.classes)}
        self.stations = len(fields["servers"])
        self.shifts = {s: n for s, n in enumerate(fields["servers"]) if isinstance(n, Schedule)}
        #: `servers`, `room` and `population` are the most that there can be, which sets the sizes
        #: of arrays. A step reads the actual numbers, which a sweep may vary below those.
        self.actual_servers, self._least_servers, self.servers = _limits(fields["servers"])
        self.actual_room, self._least_room, self.room = _limits(fields["room"])
        every = [Node(s, k) for s in range(self.stations) for k in range(len(self.classes))]
        self.sources = [node for node in every if self.entry("arrivals", node) is not None]
        given = ((node, self.entry("population", node)) for node in every)
        self.actual_population = {node: n for node, n in given if is_traced(n) or n}
        self.population = {node: bounds_of(n).most for node, n in self.actual_population.items()}
        if not self.sources and not self.population:
            raise ArgumentError("The network has no customers: give arrivals or a population.")
        #: For each node, where its customers may go next; `None` for leaving.
        self.next: dict[Node, list[Node | None]] = {}
        #: For each node, the forks that its customers are parts of.
        self.inside: dict[Node, Forks] = {}
        self._explore()
        self.nodes = sorted(self.next)
        self.at: list[list[Node]] = [[] for _ in range(self.stations)]
        self.feeders: list[list[tuple[Node, Node]]] = [[] for _ in range(self.stations)]
        for node in self.nodes:
            self.at[node.station].append(node)
            for target in filter(None, self.next[node]):
                self.feeders[target.station].append((node, target))
        forks = any(self.inside.values())
        #: The most customers that there can be.
        self.most = UNLIMITED if self.sources or forks else sum(self.population.values())
        self.timed = {
            n: law for n in self.sources if isinstance(law := self.entry("arrivals", n), Schedule)
        }
        schedules = [*self.timed.values(), *self.shifts.values()]
        self.timetable = Timetable(schedules) if schedules else None

    def entry(self, field: str, node: Node) -> Any:
        value = self.fields[field]
        value = value[self.classes[node.kind]] if isinstance(value, Mapping) else value
        return None if value is None else value[node.station]

    def name(self, field: str, node: Node) -> str:
        named = isinstance(self.fields[field], Mapping)
        return field + (f"[{self.classes[node.kind]!r}]" if named else "") + f"[{node.station}]"

    def priority(self, node: Node) -> int:
        ranks = self.fields["priorities"]
        return ranks[self.classes[node.kind]] if isinstance(ranks, Mapping) else 0

    def chooses(self, station: int) -> bool:
        """Whether a policy gives out its servers afresh after every event."""
        if self.fields["scheduling"] is None or not self.fields["preemptive"][station]:
            return False
        limited = self.servers[station] < UNLIMITED or station in self.shifts
        return len(self.at[station]) > 1 and limited

    def is_ranked(self, station: int) -> bool:
        """Whether its customers have several priorities."""
        return len(set(map(self.priority, self.at[station]))) > 1

    def queues(self, station: int) -> bool:
        """Whether it can have more customers than servers."""
        held = min(self.room[station], self.most)
        return station in self.shifts or self._least_servers[station] < held

    def preemptive_lcfs(self, station: int) -> bool:
        """Whether it is pre-emptive last come first served: each newcomer starts at once."""
        fields = self.fields
        wanted = fields["preemptive"][station] and fields["discipline"][station] == "lcfs"
        others = self.is_ranked(station) or self.chooses(station)
        return bool(wanted and not others and self.at[station] and self.queues(station))

    def changes(self, node: Node) -> dict[int, routing.Entry]:
        """The `outcomes` of the class that a customer takes after its service."""
        row = (self.fields["class_changes"][node.station] or {}).get(self.classes[node.kind])
        if row is None:
            return {node.kind: routing.REST}
        return routing.outcomes([row.get(kind, 0) for kind in self.classes])

    def exits(self, node: Node) -> list[Node]:
        """Its station, with each class in which its customers may leave."""
        return [Node(node.station, kind) for kind in self.changes(node)]

    def destinations(self, origin: Node) -> list[int]:
        row = self.entry("routing", origin)
        if isinstance(row, routing.ShortestQueue | Fork):
            return [station for station in row.stations if station in range(self.stations)]
        if callable(row):
            served = (Node(station, origin.kind) for station in range(self.stations))
            return [n.station for n in served if self.entry("services", n) is not None]
        return list(routing.outcomes(row))

    def holds_back(self, station: int) -> bool:
        """Whether it blocks when it is full."""
        return self.fields["when_full"] != "lose" and self.fields["when_full"][station] == "block"

    def can_fill(self, station: int) -> bool:
        return bool(self.at[station]) and self._least_room[station] < self.most

    def blocks(self, station: int) -> bool:
        others = any(origin.station != station for origin, _ in self.feeders[station])
        return others and self.can_fill(station) and self.holds_back(station)

    def loses(self, node: Node) -> bool:
        full = self.can_fill(node.station)
        if self.holds_back(node.station):
            return full and node in self.sources
        return full and (
            node in self.sources
            or any(o.station != node.station for o, _ in self.feeders[node.station])
        )

    def reachable(self, starts: Iterable[Node]) -> set[Node]:
        pending = list(starts)
        found = set(pending)
        while pending:
            new = set(filter(None, self.next[pending.pop()])) - found
            pending += new
            found |= new
        return found

    def _explore(self) -> None:
        pending: list[tuple[Node, Forks]] = [
            (node, ()) for node in (*self.sources, *self.population)
        ]
        while pending:
            node, inside = pending.pop()
            if self.inside.setdefault(node, inside) != inside:
                raise ArgumentError(
                    f"Station {node.station} serves both whole jobs and the parts of a Fork, or "
                    "the parts of different forks, in one class. Give the others another class."
                )
            if node in self.next:
                continue
            if self.entry("services", node) is None:
                raise ArgumentError(
                    f"Customers reach station {node.station}, but {self.name('services', node)} is "
                    "None. Give it a law, or route them elsewhere."
                )
            targets = self.next[node] = []
            for origin in self.exits(node):
                for station, further in self._steps(origin, inside):
                    targets.append(None if station == OUT else Node(station, origin.kind))
                    pending += [(Node(station, origin.kind), further)] * (station != OUT)

    def _steps(self, origin: Node, inside: Forks) -> Iterator[tuple[int, Forks]]:
        """Each destination, with the forks that a customer is then a part of."""
        row = self.entry("routing", origin)
        if isinstance(row, Fork):
            inside = (*inside, (OUT if row.join is None else row.join, len(row.stations)))
        for station in self.destinations(origin):
            further = inside[:-1] if inside and station == inside[-1][0] else inside
            if any(station in (OUT, join) for join, _ in further) or (inside and callable(row)):
                raise ArgumentError(
                    f"Each part of a Fork must come to its own join, by fixed probabilities, but "
                    f"{self.name('routing', origin)} may send one past it. Change that row."
                )
            yield station, further

    def requirements(self) -> Iterator[Requirement]:
        for station, kind in np.ndindex(self.stations, len(self.classes)):
            node = Node(station, kind)
            for field in ("services", "arrivals", "patience"):
                if isinstance(law := self.entry(field, node), Law):
                    yield from never_negative(self.name(field, node), law)
            if isinstance(row := self.entry("routing", node), tuple):
                yield from routing.row_requirements(
                    self.name("routing", node), routing.entries(row)
                )
        for node, schedule in self.timed.items():
            for k, rate in enumerate(schedule.values):
                message = f"{self.name('arrivals', node)}.values[{k}] must stay above 0"
                yield Requirement(type(rate) is int or rate > 0, message, rate)
        for station, table in enumerate(self.fields["class_changes"]):
            for old, row in (table or {}).items():
                yield from routing.row_requirements(f"class_changes[{station}][{old!r}]", row)
