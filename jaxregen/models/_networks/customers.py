"""The state of a network, and how it stands at the start."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen.models._events.lines import Lines
from jaxregen.models._networks.slots import ClockSlots, SlotUsage
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import Node, count_table, on_duty
from jaxregen.models.toolkit import (
    Array,
    Index,
    add,
    bounds_of,
    get,
    is_traced,
    padded_full,
)

_SHARES = {"given": float, "since": float, "left": float, "present": np.int32}


class Count(NamedTuple):
    """Customers at each station, and with several classes at each node."""

    by_station: Array
    own: Array | None

    @property
    def by_node(self) -> Array:
        return self.by_station if self.own is None else self.own

    def added(self, tables: Tables, node: Index, change: Index) -> "Count":
        if self.own is None:
            return Count(add(self.by_station, node, change), None)
        station = get(tables.station, node)
        return Count(add(self.by_station, station, change), add(self.own, node, change))


class Pending(NamedTuple):
    """Work for steps of no duration. Each part is None in a network that never has it."""

    #: A station with room for a customer whom it has blocked.
    opening: Any = None
    #: How many are still to come, their place in `Tables.pending_nodes`, and their job.
    coming: Any = None
    cursor: Any = None
    job: Any = None
    #: How many stations with shifts have put their new servers to work.
    staffed: Any = None


class Customers(NamedTuple):
    """The customers in a network. Arrays have a spare last entry."""

    present: Count
    serving: Count
    blocked: Count | None
    #: The jobs in the network; and by the class in which they came, if there are several kinds.
    total: Index
    jobs: Any
    services: SlotUsage
    patience: SlotUsage | None
    #: By station, the customers whom it blocks; and by pair of stations, if they can deadlock.
    holding: Any
    links: Any
    #: If customers are told apart: their lines, and what is known of each.
    lines: Lines | None
    records: Mapping[str, Any]
    #: For each station that shares its servers: the service that each customer there has had since
    #: it was last empty, when that was brought up to date, the time to the next departure, and the
    #: number present. Pre-emptive last come first served uses the last two.
    shares: dict[str, Array]
    pending: Pending
    #: The time since the network was last empty, the part of the period, and the servers on duty.
    time: Any
    part: Any
    staff: Any
    #: By name, the clocks that the last event may have changed.
    changed: dict[str, list[Index]]
    #: The number at each station.
    number: Any = None


def initial(tables: Tables, population: dict[Node, int]) -> Customers:
    """The state with a `population`. Where the network's own is traced, it is that of the actual
    numbers: a table then has the state for each combination of them."""
    top = tables.top
    servers = {n.station: top.fields["servers"][n.station] for n in population}
    numbers = [*top.actual_population.values(), *(n for n in servers.values() if is_traced(n))]
    if not (population and is_traced(numbers)):
        own = top.actual_population if population == top.population else population
        return placed(
            tables, own, top.servers if is_traced(top.actual_servers) else top.actual_servers
        )
    ranges = [range(least, most + 1) for least, most in map(bounds_of, numbers)]
    states, varied = [], [station for station, n in servers.items() if is_traced(n)]
    for case in itertools.product(*ranges):
        staff = top.servers.copy()
        staff[varied] = case[len(population) :]
        states.append(placed(tables, dict(zip(population, case, strict=False)), staff))
    index = 0
    for number, own in zip(numbers, ranges, strict=True):
        index = index * len(own) + number - own.start
    return jax.tree.map(lambda *leaves: get(np.stack(leaves), index), *states)


def placed(tables: Tables, population: dict[Node, int], servers: Array) -> Customers:
    """The population, placed by priority and then by the name of its class."""
    top, stations = tables.top, tables.stations

    def count() -> Count:
        return Count(
            padded_full(stations), padded_full(tables.nowhere) if len(top.classes) > 1 else None
        )

    blocks, forks, parted = tables.blocks.any(), bool(tables.forks), top.timetable is not None
    lines = (
        Lines.empty(tables.lines + stations * bool(blocks), tables.pool) if tables.tracked else None
    )
    kept = {"node": tables.tracked, "slot": tables.patience.count, "origin": tables.merges}
    kept |= {"target": blocks, "job": forks, "missing": forks, "part": parted}
    times = {"came": tables.timed, "entered": tables.samples, "tag": len(tables.sharing)}
    records = (
        {} if lines is None else {n: padded_full(lines.size) for n, own in kept.items() if own}
    )
    if lines is not None:
        records |= {name: padded_full(lines.size, 0.0, float) for name, own in times.items() if own}
    several = len(top.classes) > 1 and top.sources
    customers = Customers(
        *(count(), count(), count() if blocks else None),
        *(np.int32(sum(population.values())), padded_full(len(top.classes)) if several else None),
        *(tables.services.empty(), tables.patience.empty() if tables.patience.count else None),
        padded_full(stations) if blocks else None,
        padded_full(stations**2) if tables.deadlocks() else None,
        *(lines, records),
        {
            n: padded_full(len(tables.sharing), 0, t)
            for n, t in _SHARES.items()
            if len(tables.sharing)
        },
        Pending(
            np.int32(stations) if blocks else None,
            np.int32(tables.placed) if tables.has_pending else None,
            np.int32(0) if tables.has_pending else None,
            np.int32(0) if forks else None,
            np.int32(len(top.shifts)) if top.shifts else None,
        ),
        0.0 if tables.timed or len(tables.sharing) else None,
        np.int32(0) if parted else None,
        staffing(tables)[0] if top.shifts else None,
        jax.tree.map(np.int32, _nothing_changed(tables)),
    )
    customers = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.array(leaf), customers)
    for node in sorted(population, key=lambda node: (top.priority(node), node.kind)):
        if customers.jobs is not None:
            customers.jobs[tables.origin[tables.number(node)]] += population[node]
        for _ in range(population[node] * (node.station not in tables.sharing)):
            _place(tables, customers, node, servers)
    return customers


def staffing(tables: Tables) -> Array:
    """For each part of the period, the servers at each station."""
    top = tables.top
    assert top.timetable is not None
    xp, servers = (
        jnp if is_traced(top.fields["servers"]) else np,
        count_table(top.actual_servers, 0),
    )
    table = xp.tile(servers, (len(top.timetable.lengths), 1))
    for station, schedule in top.shifts.items():
        column = count_table(on_duty(schedule))[top.timetable.places(schedule), None]
        table = xp.where(np.arange(len(servers))[None] == station, column, table)
    return table


def _nothing_changed(tables: Tables) -> dict[str, list[int]]:
    """A server's next customer needs no entry, if it is sure to get the same slot."""
    elsewhere = tables.width > 1 or tables.blocks.any() or bool(tables.top.shifts)
    sizes = {
        "service": (tables.services.count, 1 + elsewhere + int(tables.preempts.any())),
        "patience": (tables.patience.count, 2),
        "share": (len(tables.sharing), 1),
    }
    return {name: [none] * slots for name, (none, slots) in sizes.items() if none}


def _place(tables: Tables, customers: Customers, node: Node, servers: Array) -> None:
    """One more customer, in arrays of NumPy that are changed where they lie."""
    number, station, lines = tables.number(node), node.station, customers.lines
    customer, staff = 0, servers if customers.staff is None else customers.staff
    starts = customers.serving.by_station[station] < staff[station]
    if lines is not None:
        customer, lines.count[...] = int(lines.count), lines.count + 1
        customers.records["node"][customer] = number
        if tables.merges:
            customers.records["origin"][customer] = tables.origin[number]
    for count in (customers.present, *[customers.serving] * bool(starts)):
        count.by_station[station] += 1
        if count.own is not None:
            count.own[number] += 1
    if starts:
        _take_slot(tables.services, customers.services, number, customer)
        return
    if tables.chooses[station] and customers.present.by_node[number] == 1:
        customers.services.running[
            _take_slot(tables.services, customers.services, number, customer)
        ] = 0
        return
    if customers.patience is not None:
        slot = _take_slot(tables.patience, customers.patience, number, customer)
        if lines is not None:
            customers.records["slot"][customer] = slot
    if lines is not None:
        head = lines.head(tables.line[number])
        last = lines.ahead[head]
        lines.behind[last], lines.behind[customer] = customer, head
        lines.ahead[customer], lines.ahead[head] = last, customer


def _take_slot(slots: ClockSlots, usage: SlotUsage, node: int, customer: int) -> int:
    slot = int(slots.first[node])
    if slot == slots.count:
        return slot
    if slots.size[node] > 1:
        slot, usage.used[node] = slot + usage.used[node], usage.used[node] + 1
    for array in (array for array in (usage.taken, usage.running) if array is not None):
        array[slot] += 1
    if usage.holder is not None:
        usage.holder[slot] = customer
    return slot
