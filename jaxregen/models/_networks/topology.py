"""The description of a network, checked and laid out as flat tables.

A node is a class of customers at a station that it can reach. A position is the clock of one
service, and a slot is a place in line for a customer whose order or patience matters.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxregen._base.component import Requirement, whole_number
from jaxregen._base.errors import ArgumentError
from jaxregen.laws import Law
from jaxregen.models._fields import DISCIPLINES, among, each
from jaxregen.models._networks import routing as _routing
from jaxregen.models._times import check_law, never_negative

#: Stands for no limit, in the integer arithmetic of a step.
UNLIMITED = 2**30
_LAWS = ("services", "arrivals", "patience")


def normalized(network: Any) -> dict[str, Any]:
    """The fields of a network, each with one entry for every station and class."""
    named = isinstance(network.services, Mapping)
    first = next(iter(network.services.values()), None) if named else network.services
    if not isinstance(first, list | tuple) or not first:
        raise ArgumentError(
            "services must be a list with a law for each station, or a dict of such lists by class."
        )
    classes, count = sorted(network.services) if named else [None], len(first)

    def by_class(name: str, read: Any) -> Any:
        value = getattr(network, name)
        if not isinstance(value, Mapping):
            return read(name, value)
        if unknown := set(value) - set(classes):
            raise ArgumentError(f"{name} has the class {unknown.pop()!r}, but services does not.")
        return {kind: read(f"{name}[{kind!r}]", value.get(kind)) for kind in classes}

    def laws(name: str, value: Any) -> tuple[Any, ...]:
        if isinstance(value, Law) and count > 1:
            raise ArgumentError(f"{name} must be a list with a law or None for each station.")
        entries = each(name, value, count, "station")
        for station, law in enumerate(entries):
            if law is not None:
                check_law(f"{name}[{station}]", law)
        return entries

    def numbers(name: str, value: Any, least: int = 1) -> tuple[Any, ...]:
        return tuple(
            None if n is None or n == math.inf else whole_number(f"{name}[{station}]", n, least)
            for station, n in enumerate(each(name, value, count, "station"))
        )

    def routing(name: str, value: Any) -> tuple[Any, ...]:
        rows = each(name, np.asarray(value) if hasattr(value, "shape") else value, count, "station")
        for i, row in enumerate(rows):
            if isinstance(row, int | float) and row and count > 1:
                raise ArgumentError(f"{name}[{i}] must be a list, with an entry for each station.")
        return tuple(
            row
            if callable(row)
            else _routing.read_row(
                f"{name}[{i}]", each(f"{name}[{i}]", 0 if row is None else row, count, "station")
            )
            for i, row in enumerate(rows)
        )

    def population(name: str, value: Any) -> tuple[int, ...]:
        if count > 1 and isinstance(value, int) and value:
            raise ArgumentError(f"{name} must be a list with the number at each station at first.")
        return tuple(n or 0 for n in numbers(name, value, least=0))

    fields = {name: by_class(name, laws) for name in _LAWS}
    fields |= {"routing": by_class("routing", routing)}
    fields |= {"population": by_class("population", population)}
    fields |= {"priorities": by_class("priorities", lambda n, v: whole_number(n, v or 0, least=0))}
    fields |= {name: numbers(name, getattr(network, name)) for name in ("servers", "room")}
    for name, allowed in (("preemptive", (False, True)), ("discipline", DISCIPLINES)):
        fields[name] = among(name, each(name, getattr(network, name), count, "station"), allowed)
    for name in ("arrivals", "population"):
        if named and not isinstance(fields[name], Mapping) and any(fields[name]):
            raise ArgumentError(f"{name} must be a dict by class, as services is.")
    if network.overflow is not None:
        fields["overflow"] = whole_number("overflow", network.overflow)
    changes = each("class_changes", network.class_changes, count, "station")
    fields["class_changes"] = tuple(_changes(i, table, classes) for i, table in enumerate(changes))
    fields["line_bound"] = whole_number("line_bound", network.line_bound)
    return fields


def _changes(station: int, table: Any, classes: list[Any]) -> Any:
    if table is None:
        return None
    name = f"class_changes[{station}]"
    nested = isinstance(table, Mapping) and all(isinstance(r, Mapping) for r in table.values())
    if not nested or not set(table).union(*table.values()) <= set(classes):
        raise ArgumentError(f"{name} must be {{old: {{new: probability}}}}, among {classes}.")
    return {
        old: dict(
            zip(row, _routing.read_row(f"{name}[{old!r}]", list(row.values()), True), strict=True)
        )
        for old, row in table.items()
    }


class Node(NamedTuple):
    station: int
    kind: int


class Topology:
    """The tables that a step reads. Those of laws and probabilities may be traced."""

    def __init__(self, network: Any) -> None:
        self._network = network
        named = isinstance(network.services, Mapping)
        self.classes = sorted(network.services) if named else [None]
        self.stations = len(network.servers)
        self.servers, self.room = (
            np.array([UNLIMITED if n is None else n for n in limits], np.int32)
            for limits in (network.servers, network.room)
        )
        every = [Node(s, k) for s in range(self.stations) for k in range(len(self.classes))]
        sources = [node for node in every if self.entry("arrivals", node) is not None]
        homes = [node for node in every if self.entry("population", node)]
        if not sources and not homes:
            raise ArgumentError("The network has no customers: give arrivals or a population.")
        self.nodes = self.reachable(sources + homes)
        self.sources = np.array([self.nodes.index(node) for node in sources], int)
        self.station, self.kind = np.array(self.nodes, np.int32).T
        ranks = network.priorities
        ranks = [ranks[kind] if isinstance(ranks, Mapping) else 0 for kind in self.classes]
        self.priority = np.unique(ranks, return_inverse=True)[1].astype(np.int32)[self.kind]
        self.population = np.array([self.entry("population", n) for n in self.nodes], np.int32)
        self.preempts = np.array(network.preemptive)[self.station]
        self.random = np.array(network.discipline)[self.station] == "random"
        self._lay_out()

    def entry(self, field: str, node: Node) -> Any:
        value = getattr(self._network, field)
        return (value[self.classes[node.kind]] if isinstance(value, Mapping) else value)[
            node.station
        ]

    def name(self, field: str, node: Node) -> str:
        named = isinstance(getattr(self._network, field), Mapping)
        return field + (f"[{self.classes[node.kind]!r}]" if named else "") + f"[{node.station}]"

    def changes(self, node: Node) -> dict[int, Any]:
        """The classes that a customer may take after its service, with their probabilities."""
        row = (self._network.class_changes[node.station] or {}).get(self.classes[node.kind])
        if row is None:
            return {node.kind: 1.0}
        return _routing.outcomes([row.get(kind, 0) for kind in self.classes])

    def destinations(self, node: Node) -> list[int]:
        """Where a customer may go from a station, in the class that it leaves in."""
        row = self.entry("routing", node)
        if isinstance(row, _routing.ShortestQueue):
            return [station for station in row.stations if station in range(self.stations)]
        if callable(row):
            served = (Node(station, node.kind) for station in range(self.stations))
            return [n.station for n in served if self.entry("services", n) is not None]
        return list(_routing.outcomes(row))

    def reachable(self, starts: list[Node]) -> list[Node]:
        found, pending = set(starts), list(starts)
        while pending:
            node = pending.pop()
            if self.entry("services", node) is None:
                raise ArgumentError(
                    f"Customers reach station {node.station}, but {self.name('services', node)} is "
                    "None. Give it a law, or route them elsewhere."
                )
            for kind in self.changes(node):
                stations = self.destinations(Node(node.station, kind))
                new = {Node(station, kind) for station in stations if station != _routing.OUT}
                pending += new - found
                found |= new
        return sorted(found)

    def _lay_out(self) -> None:
        closed = UNLIMITED if len(self.sources) else int(self.population.sum())
        positions, slots = [], []
        for index, node in enumerate(self.nodes):
            servers = min(self.servers[node.station], self.room[node.station], closed)
            # Exponential services share one clock, which runs as fast as there are customers.
            if self.entry("services", node).is_memoryless():
                positions.append((index, servers))
            elif servers == UNLIMITED:
                raise ArgumentError(
                    f"servers[{node.station}] must be finite, as {self.name('services', node)} is "
                    "not exponential."
                )
            else:
                positions += [(index, 1)] * servers
            peers = (self.station == node.station) & (self.priority == self.priority[index])
            ordered = peers.sum() > 1 and not self.random[index]
            if (ordered or self.entry("patience", node) is not None) and servers < UNLIMITED:
                bound = max(self._network.line_bound, self.population[index])
                slots += [index] * min(self.room[node.station], closed, bound)
        self.position, self.capacity = np.array(positions, np.int32).T
        self.slot = np.array(slots, np.int32)
        patience = [self.entry("patience", self.nodes[node]) for node in slots]
        self.impatient = np.flatnonzero([law is not None for law in patience])
        if np.any(self.by_station(self.population) > self.room):
            raise ArgumentError("population puts more customers at a station than its room holds.")

    def by_station(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.station, amounts, self.stations).astype(np.int32)

    def requirements(self) -> Iterator[Requirement]:
        for station, kind in np.ndindex(self.stations, len(self.classes)):
            node = Node(station, kind)
            for field in _LAWS:
                if (law := self.entry(field, node)) is not None:
                    yield from never_negative(self.name(field, node), law)
            if not callable(row := self.entry("routing", node)):
                yield from _routing.row_requirements(
                    self.name("routing", node), dict(enumerate(row))
                )
        for station, table in enumerate(self._network.class_changes):
            for old, row in (table or {}).items():
                yield from _routing.row_requirements(f"class_changes[{station}][{old!r}]", row)
