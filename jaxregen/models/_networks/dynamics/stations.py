"""What a station does when a customer comes or goes.

An event runs through every operation that its network has, each with a `where` that says whether
it applies. Each touches a few entries, so a step costs the same whatever the size of the network.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._model.draw import Draw
from jaxregen.models._networks.customers import Customers
from jaxregen.models._networks.dynamics import class_selection
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import UNLIMITED, count_table
from jaxregen.models.toolkit import Array, Index, Mask, get, is_traced, pick, put

#: The kinds of move in a sample path.
TRACED = ("entered", "asked", "started", "completed", "abandoned", "lost", "balked", "left")


class Move(NamedTuple):
    """Something that a measure counts, if `where`; for a tracked customer, with a time it took."""

    node: Index
    where: Mask
    time: Any = None
    #: The part of the period in which the customer came to the station.
    part: Any = None


def _at_random(draw: Draw, counts: Array, sure: bool) -> jax.Array:
    """A place, with a chance in proportion to its count. If `sure`, at most one is above 0."""
    if sure:
        return jnp.argmax(counts).astype(np.int32)
    ends = jnp.cumsum(counts, dtype=np.int32)
    return jnp.sum(ends[:-1] <= _below(draw, ends[-1]), dtype=np.int32)


def _below(draw: Draw, count: Array) -> jax.Array:
    return jnp.minimum((draw.uniform() * count).astype(np.int32), count - 1)


class Stations:
    """`state` as it changes in one event, with the `moves` that were made."""

    def __init__(self, tables: Tables, state: Customers, draw: Draw) -> None:
        self.tables, self.state, self.draw = tables, state, draw
        self.moves = defaultdict[str, list[Move]](list)
        #: For a sample path: each move's kind, node (-1 if it is not made), customer and job.
        self.path = list[tuple[Index, ...]]()
        self.changed = defaultdict[str, list[Any]](list)

    def update(self, **fields: Any) -> None:
        self.state = self.state._replace(**fields)

    def pend(self, **fields: Any) -> None:
        self.update(pending=self.state.pending._replace(**fields))

    def count(self, name: str, node: Index, where: Mask, change: int = 1) -> None:
        count = getattr(self.state, name)
        self.update(**{name: count.added(self.tables, node, pick(where, change, 0))})

    def record(self, name: str, customer: Array) -> Any:
        """What is known of a customer; None in a network that does not keep it."""
        return get(self.state.records[name], customer) if name in self.state.records else None

    def note(self, customer: Array, where: Array, **facts: Any) -> None:
        records = dict(self.state.records)
        for name in (name for name in facts if name in records):
            records[name] = put(records[name], customer, facts[name], where)
        self.update(records=records)

    def timed(self, name: str, node: Index, customer: Array, where: Array) -> None:
        """A move, with the time since the customer came to its station."""
        if self.tables.timed:
            time = self.state.time - self.record("came", customer)
            self.moves[name].append(Move(node, where, time, self.record("part", customer)))

    def trace(self, kind: str, node: Index, customer: Array, where: Mask, job: Index = -1) -> None:
        if self.tables.records_path:
            self.path.append((TRACED.index(kind), pick(where, node, -1), customer, job))

    def is_full(self, station: Array) -> Array | np.bool_:
        top = self.tables.top
        if not any(map(top.can_fill, range(top.stations))):
            return np.False_
        return get(self.state.present.by_station, station) >= get(
            count_table(top.actual_room, 1), station
        )

    def _occupied(self, station: Array, freed: int = 0) -> Index:
        """The servers that are taken, when so many have been `freed` and not yet given out."""
        if self.tables.never_idles:
            present = get(self.state.present.by_station, station)
            return jnp.minimum(present, self._staff(station) - freed)
        counts = (self.state.serving, self.state.blocked)
        return sum(get(count.by_station, station) for count in counts if count is not None)

    def _staff(self, station: Array) -> Array:
        servers, staff = self.tables.top.actual_servers, self.state.staff
        xp = jnp if is_traced(servers) else np
        servers = xp.where(self.tables.disciplines["ps"][: len(servers)], UNLIMITED, servers)
        return get(count_table(servers, servers[0]) if staff is None else staff, station)

    def end_service(self, slot: Index) -> tuple[Array, Any]:
        """The node and the customer of a slot, which is now free."""
        slots, usage = self.tables.services, self.state.services
        customer = None if usage.holder is None else get(usage.holder, slot)
        self.update(services=slots.leave(usage, slot))
        return get(slots.node, slot), customer

    def give_up(self, timer: Index) -> tuple[Array, Any]:
        """The node and the customer whose patience has run out, who is now in no line."""
        slots, usage = self.tables.patience, self.state.patience
        assert usage is not None
        customer = None if usage.holder is None else get(usage.holder, timer)
        self.update(patience=slots.leave(usage, timer))
        if (lines := self.state.lines) is not None and customer is not None:
            self.update(lines=lines.leave(customer, timer < slots.count))
        return get(slots.node, timer), customer

    def serve_next(self, station: Array, where: Array, vacated: Index) -> Array:
        """Give a free server, if there is one, to the next customer. Returns whether it did.

        Where a policy pre-empts, the slot goes to the next of the node that has `vacated` it.
        """
        tables, state, occupied = self.tables, self.state, self._occupied(station, freed=1)
        waiting = get(state.present.by_station, station) - occupied
        starts = where & (occupied < self._staff(station)) & (waiting > 0)
        begins, resumed = starts, None
        if tables.width == 1:
            node = get(tables.members[:, 0], station)
        elif tables.policy is not None:
            node, waiting, starts = self._by_policy(station, starts, where, vacated)
            begins = starts
        else:
            nodes = get(tables.members, station)
            ready = self._ready(nodes)
            ranks = get(tables.priority[tables.members], station)
            best = jnp.min(jnp.where(ready > 0, ranks, UNLIMITED))
            ready = jnp.where(ranks == best, ready, 0)
            if tables.preempts.any():
                # An interrupted service goes before any of its priority that has not begun.
                resumed = self._resume(station, best, starts)
                begins = starts & (resumed == tables.services.count)
            alone = len(set(tables.line[tables.numbers(tables.top.nodes)])) == len(tables.top.nodes)
            node = get(nodes, _at_random(self.draw, ready, alone or tables.tracked))
            waiting = jnp.sum(ready, dtype=np.int32)
        customer, timer = None, get(tables.patience.first, node)
        if tables.tracked:
            customer = self._next_in_line(station, get(tables.line, node), waiting, begins)
            node, timer = self.record("node", customer), self.record("slot", customer)
        if (usage := self.state.patience) is not None:
            self.changed["patience"].append(timer := pick(begins, timer, tables.patience.count))
            self.update(patience=tables.patience.leave(usage, timer))
        slot = self._begin(node, customer, begins)
        if len(state.changed.get("service", ())) > 1 + tables.preempts.any():
            self.changed["service"].append(slot if resumed is None else jnp.minimum(slot, resumed))
        return starts

    def _ready(self, nodes: Array) -> Array:
        """The number who wait at each of `nodes`."""
        state = self.state
        ready = get(state.present.by_node, nodes) - get(state.serving.by_node, nodes)
        return ready if state.blocked is None else ready - get(state.blocked.by_node, nodes)

    def _by_policy(
        self, station: Array, starts: Array, freed: Array, vacated: Index
    ) -> tuple[Array, ...]:
        """The node that the server takes next, the length of its line, and whether it starts."""
        tables, state, chooses = self.tables, self.state, get(self.tables.chooses, station)
        node = get(tables.members[:, 0], station)
        if any(len(at) > 1 and not tables.chooses[s] for s, at in enumerate(tables.top.at)):
            nodes = get(tables.members, station)
            ready = (self._ready(nodes) > 0) & (nodes < tables.nowhere) & starts & ~chooses
            node = get(
                nodes, class_selection.select_class(tables, state, self.draw, station, ready)
            )
        if not tables.chooses.any():
            return node, self._ready(node), starts
        length = get(state.present.by_node, vacated)
        free = get(state.services.taken, get(tables.services.first, vacated)) == 0
        own = (vacated, length, freed & free & (length > 0))
        others = (node, self._ready(node), starts)
        return tuple(pick(chooses, *pair) for pair in zip(own, others, strict=True))

    def _next_in_line(self, station: Array, line: Array, length: Array, where: Array) -> Array:
        lines, disciplines = self.state.lines, self.tables.disciplines
        assert lines is not None
        customer = lines.first(line)
        if disciplines["random"].any():
            random = where & get(disciplines["random"], station)
            customer = lines.at(line, pick(random, _below(self.draw, length), 0))
        if disciplines["lcfs"].any():
            customer = pick(get(disciplines["lcfs"], station), lines.last(line), customer)
        self.update(lines=lines.leave(customer, where))
        return customer

    def _begin(self, node: Index, customer: Any, where: Array) -> Array:
        usage, slot = self.tables.services.take(
            self.state.services, node, customer, where, self.draw
        )
        self.update(services=usage)
        self.count("serving", node, where)
        self.timed("waited", node, customer, where)
        self.trace("started", node, customer, where)
        return slot

    def enter(self, node: Index, customer: Array, where: Array) -> None:
        """A customer who has been let in takes a server, or its place in line."""
        tables, station = self.tables, get(self.tables.station, node)
        self.trace("asked", node, customer, where)
        self.note(customer, where, node=node, came=self.state.time, part=self.state.part)
        occupied, staff = self._occupied(station), self._staff(station)
        starts = where & (occupied < staff)
        if tables.policy is not None:  # A server who has just come free has yet to choose.
            nobody_waits = get(self.state.present.by_station, station) == occupied
            starts &= nobody_waits | get(tables.preemptive_lcfs, station)
        if tables.chooses.any():
            first = where & (get(self.state.present.by_node, node) == 0)
            starts = pick(get(tables.chooses, station), first, starts)
        if tables.preempts.any():
            starts |= self._interrupt(
                station, node, where & ~starts & get(tables.preempts, station)
            )
        self.count("present", node, where)
        slot, queues = self._begin(node, customer, starts), where & ~starts
        if tables.services.may_tie:
            # The next in line bears on a service that ends at this instant.
            is_next = queues & (get(self.state.present.by_station, station) == occupied + 1)
            slot = pick(is_next, get(tables.services.first, node), slot)
        self.changed["service"].append(slot)
        if (usage := self.state.patience) is not None:
            usage, timer = tables.patience.take(usage, node, customer, queues, self.draw)
            self.update(patience=usage)
            self.note(customer, queues, slot=timer)
            self.changed["patience"].append(timer)
        if (lines := self.state.lines) is not None:
            self.update(lines=lines.join(get(tables.line, node), customer, queues))

    def _window(self, station: Array) -> tuple[Array, jax.Array, jax.Array, jax.Array]:
        """Slots that include all of a station's: where they start, and for each the priority
        (-1 at another station), the customers, and those who are not interrupted."""
        tables, slots, usage = self.tables, self.tables.services, self.state.services
        owners = tables.station[slots.node[: slots.count]]
        width = int(np.bincount(owners, minlength=len(tables.preempts))[tables.preempts].max())
        firsts = np.searchsorted(owners, np.arange(tables.stations + 1))
        first = get(np.minimum(firsts, slots.count - width).astype(np.int32), station)
        there, ranks, taken, running = (
            lax.dynamic_slice(jnp.asarray(array), [first], [width], allow_negative_indices=False)
            for array in (owners, tables.priority[slots.node], usage.taken, usage.running)
        )
        return first, jnp.where(there == station, ranks, -1), taken, running

    def _set_running(self, first: Array, counts: Array, where: Array, change: int) -> Array:
        """Interrupt or resume one of `counts`, which start at `first`. Returns its slot."""
        tables, usage, where = self.tables, self.state.services, where & jnp.any(counts > 0)
        single = np.all(tables.top.servers[tables.preempts[: tables.stations]] == 1)
        slot = pick(
            where, first + _at_random(self.draw, counts, bool(single)), tables.services.count
        )
        running = put(usage.running, slot, get(usage.running, slot) + pick(where, change, 0))
        self.update(services=usage._replace(running=running))
        self.count("serving", get(tables.services.node, slot), where, change)
        return slot

    def _resume(self, station: Array, rank: Array, where: Array) -> Array:
        first, ranks, taken, running = self._window(station)
        return self._set_running(first, jnp.where(ranks == rank, taken - running, 0), where, 1)

    def _interrupt(self, station: Array, node: Index, where: Array) -> Array:
        """Stop a service of the lowest priority, if below the node's. Returns whether it did."""
        first, ranks, _, running = self._window(station)
        lowest = jnp.max(jnp.where(running > 0, ranks, -1))
        lower = where & (lowest > get(self.tables.priority, node))
        slot = self._set_running(first, jnp.where(ranks == lowest, running, 0), lower, -1)
        self.changed["service"].append(slot)
        return lower
