"""A network laid out as the flat tables that its step reads, and what the step must keep track of.

A node's number is its class times the number of stations, plus its station. The next number,
`nowhere`, stands for no node, and for leaving.
"""

import dataclasses
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from scipy.sparse import coo_array, csgraph

from jaxregen._base.errors import ArgumentError
from jaxregen._model.model import Model
from jaxregen.models._networks.analysis.recurrence import Recurrence
from jaxregen.models._networks.routing import OUT, Fork
from jaxregen.models._networks.slots import ClockSlots
from jaxregen.models._networks.topology import UNLIMITED, Node, Topology
from jaxregen.models.toolkit import padded

#: Times `line_bound`: the customers that lines hold, and that unlimited servers serve.
LINE, SERVED = 128, 32
_MOST_CLOCKS = 2**20
#: Who comes with no service just ended: from outside, as the part of a job, or at the start.
OUTSIDE, PART, PLACED = range(3)

#: Among the samples that are asked for, and among the measures: the moves of a sample path.
PATH = " path"
_made: dict[int, "Tables"] = {}


def tables_of(network: Model) -> "Tables":
    """Each method of a network needs them, and they last as long as it does."""
    if id(network) not in _made:
        # The fields that a user's subclass adds mean nothing to the network.
        own = next(
            kind for kind in type(network).__mro__ if kind.__module__.startswith("jaxregen.")
        )
        names = (field.name for field in dataclasses.fields(own) if field.init)
        fields = {name: getattr(network, name) for name in names}
        _made[id(network)] = Tables(Topology(fields))
        weakref.finalize(network, _made.pop, id(network))
    return _made[id(network)]


class Tables:
    def __init__(self, top: Topology) -> None:
        self.top, self.stations, fields = top, top.stations, top.fields
        self.nowhere = top.stations * len(top.classes)
        self.station = padded(np.arange(self.nowhere) % top.stations, top.stations)
        self.kind = padded(np.arange(self.nowhere) // top.stations, len(top.classes))
        self.width = max(map(len, top.at))
        #: The nodes of each station, in rows of `width`.
        self.members = np.full((top.stations + 1, self.width), self.nowhere, np.int32)
        for station, nodes in enumerate(top.at):
            self.members[station, : len(nodes)] = self.numbers(nodes)
        self.priority = self.by_node(top.priority, UNLIMITED)
        ranked = [top.is_ranked(station) for station in range(top.stations)]
        self.preempts = padded(np.array(fields["preemptive"]) & ranked, False, bool)
        #: The stations that are pre-emptive last come first served.
        self.preemptive_lcfs = padded(
            [top.preemptive_lcfs(s) for s in range(top.stations)], False, bool
        )
        self.blocks = padded([top.blocks(s) for s in range(top.stations)], False, bool)
        self.disciplines = {
            name: padded(
                [d == name and bool(top.at[s]) for s, d in enumerate(fields["discipline"])],
                False,
                bool,
            )
            for name in ("lcfs", "random", "ps")
        }
        #: None where no station has a choice to make.
        self.policy: Any = fields["scheduling"] if self.width > 1 else None
        #: The stations that choose again after every event.
        self.chooses = padded([top.chooses(s) for s in range(top.stations)], False, bool)
        rank = top.priority if self.policy is None else lambda node: node.kind
        lines = sorted({(node.station, rank(node)) for node in top.nodes})
        numbers = {line: number for number, line in enumerate(lines)}
        self.lines = len(lines)
        self.line = self.by_node(lambda node: numbers[node.station, rank(node)], 0)
        self.recurrence = Recurrence(top)
        self._find_origins()
        self.samples = fields["_samples"].split("\n") if fields["_samples"] else []
        self.records_path = PATH in self.samples
        late = any(top.entry("late", node) is not None for node in top.nodes)
        #: Whether the times at which customers come are kept.
        self.timed = late or bool(self.samples) or top.timetable is not None
        #: Whether customers are told apart. If not, their numbers are all the state.
        self.tracked = self.timed or self.merges or self._has_order()
        if not self.tracked:  # Like exponential customers are as many under any discipline.
            self.disciplines["ps"][:] = self.preemptive_lcfs[:] = False
        #: The stations where each newcomer starts at once, and one clock times the next departure.
        self.sharing = np.flatnonzero(self.disciplines["ps"] | self.preemptive_lcfs)
        self.share_clock = padded([len(self.sharing)] * top.stations, len(self.sharing))
        self.share_clock[self.sharing] = np.arange(len(self.sharing))
        others = self.blocks.any() or self.preempts.any() or len(self.sharing) or top.shifts
        #: Whether each station always serves as many as it can, up to its servers. A step then
        #: reads only the numbers present, and a run keeps other counts only if it measures them.
        self.never_idles = not others and self.policy is None
        self._lay_out_clocks()
        self._list_pending_arrivals()

    def number(self, node: Node | None) -> int:
        return self.nowhere if node is None else node.kind * self.stations + node.station

    def numbers(self, nodes: Iterable[Node | None]) -> np.ndarray:
        return np.array([self.number(node) for node in nodes], np.int32)

    def by_node(
        self, entry: Callable[[Node], int], spare: int, dtype: DTypeLike = np.int32
    ) -> np.ndarray:
        table = padded([spare] * self.nowhere, spare, dtype)
        table[self.numbers(self.top.nodes)] = [entry(node) for node in self.top.nodes]
        return table

    def listed(self, field: str, nodes: Iterable[Node] | None = None) -> list[Any]:
        """A field's entry for each node's number; None but for `nodes`."""
        entries = [None] * self.nowhere
        for node in self.top.nodes if nodes is None else nodes:
            entries[self.number(node)] = self.top.entry(field, node)
        return entries

    def _find_origins(self) -> None:
        """The class in which a node's customers came; one past the last, for closed ones."""
        top, found = self.top, dict[Node, int]()
        self.entering, self.merges = sorted({node.kind for node in top.sources}), False
        for kind in self.entering:
            reached = top.reachable(node for node in top.sources if node.kind == kind)
            self.merges |= not reached.isdisjoint(found)
            found |= dict.fromkeys(reached, kind)
        # Those who start where no stream comes count with a stream that they will join.
        for node in top.population if top.sources else ():
            reached = set() if node in found else top.reachable([node])
            if kinds := {found[other] for other in reached & found.keys()}:
                self.merges |= len(kinds) > 1
                kind = node.kind if node.kind in kinds else min(kinds)
                found |= dict.fromkeys(reached - found.keys(), kind)
        self.origin = self.by_node(lambda node: found.get(node, len(top.classes)), len(top.classes))

    def _has_order(self) -> bool:
        top, lines = self.top, self.line[self.numbers(self.top.nodes)]
        for node, shared in zip(top.nodes, np.bincount(lines)[lines] > 1, strict=True):
            station, patience = node.station, top.entry("patience", node)
            queues = top.queues(station)
            if top.inside[node] or (self.blocks[station] and len(self.blocked_by(station)) > 1):
                return True
            if queues and patience is not None and not patience.is_memoryless():
                return True
            if queues and shared and not self.disciplines["random"][station]:
                return True
            ages = not top.entry("services", node).is_memoryless()
            one_clock = self.disciplines["ps"][station] or self.preemptive_lcfs[station]
            if queues and ages and one_clock:
                return True
        return False

    def blocked_by(self, station: int) -> list[tuple[Node, Node]]:
        """The moves that a full station holds up."""
        feeders = self.top.feeders[station] if self.blocks[station] else []
        return [(origin, target) for origin, target in feeders if origin.station != station]

    def _lay_out_clocks(self) -> None:
        top, bound = self.top, self.top.fields["line_bound"]
        most, start = np.minimum(top.room, top.most), sum(top.population.values())
        impatient = [node for node in top.nodes if top.entry("patience", node) is not None]
        services, patience = {}, {}
        for node in (node for node in top.nodes if node.station not in self.sharing):
            servers = int(min(top.servers[node.station], most[node.station]))
            slots = servers if top.servers[node.station] < UNLIMITED else SERVED * bound + start
            services[self.number(node)] = top.entry("services", node), servers, slots
        for node in impatient:
            slots = max(LINE * bound // len(impatient), 8 * bound) + start
            law = top.entry("patience", node)
            patience[self.number(node)] = law, int(most[node.station]), slots
        own = (law.is_memoryless() and not self.tracked for law, _, _ in services.values())
        sizes = (
            1 if shares else min(b[1:]) for shares, b in zip(own, services.values(), strict=True)
        )
        if (count := sum(sizes)) > _MOST_CLOCKS:
            raise ArgumentError(
                f"The network needs {count:,} clocks for its services, and at most "
                f"{_MOST_CLOCKS:,} can run. Give fewer servers, or None for no limit."
            )
        pauses = bool(self.preempts.any() or self.chooses.any())
        self.services = ClockSlots(services, self.nowhere, self.tracked, pauses)
        self.patience = ClockSlots(patience, self.nowhere, self.tracked, False)
        held = sum(int(most[station]) for station, nodes in enumerate(top.at) if nodes)
        #: The most customers that are tracked at once. One more may be on the way in.
        self.pool = min(LINE * bound + count + start, held + 1, top.most + 1)
        self.rates = [node for node in top.sources if node not in top.timed]

    def _list_pending_arrivals(self) -> None:
        """List the customers who may arrive in steps of no duration, by node and by source."""
        top, pending_nodes = self.top, list[tuple[Node, int]]()
        self.batched = [node for node in top.sources if top.entry("batches", node) is not None]
        self.forks = dict[Node, Fork]()
        for node in top.nodes:
            rows = ((origin, top.entry("routing", origin)) for origin in top.exits(node))
            self.forks |= {origin: row for origin, row in rows if isinstance(row, Fork)}
        placed = [
            n
            for n, count in top.population.items()
            if n.station in self.sharing
            for _ in range(count)
        ]
        pending_nodes, self.placed = [(node, PLACED) for node in placed], len(placed)
        self.first_of_batch, self.first_part, self.parts = (
            padded([0] * self.nowhere) for _ in range(3)
        )
        for node in self.batched:
            self.first_of_batch[self.number(node)] = len(pending_nodes)
            pending_nodes.append((node, OUTSIDE))
        for node, fork in self.forks.items():
            self.first_part[self.number(node)] = len(pending_nodes)
            self.parts[self.number(node)] = len(fork.stations)
            pending_nodes += [(Node(station, node.kind), PART) for station in fork.stations]
        self.pending_nodes = padded(self.numbers(node for node, _ in pending_nodes), self.nowhere)
        self.pending_sources = padded([way for _, way in pending_nodes], PLACED)
        self.has_pending = bool(pending_nodes)

        def join(node: Node) -> int:
            if not top.inside[node]:
                return -1
            station = top.inside[node][-1][0]
            return self.number(None if station == OUT else Node(station, node.kind))

        self.join = self.by_node(join, -1)

    def deadlocks(self) -> list[list[int]]:
        """The sets of stations that may block each other in a ring."""
        links = {(o.station, s) for s in range(self.stations) for o, _ in self.blocked_by(s)}
        if not links:
            return []
        graph = coo_array(
            (np.ones(len(links)), np.array(list(links)).T), shape=(self.stations,) * 2
        )
        _, labels = csgraph.connected_components(graph, connection="strong")
        rings = np.flatnonzero(np.bincount(labels) > 1)
        return [np.flatnonzero(labels == ring).tolist() for ring in rings]
