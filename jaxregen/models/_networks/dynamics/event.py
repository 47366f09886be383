"""One event of a network: who leaves a station, who takes the server, and who comes to the next.

What moves several customers at once is a chain of events of no duration, one customer in each: a
batch, the parts of a fork, an unblocking that frees room upstream, or a shift with more servers.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._model.draw import Draw
from jaxregen.laws import Bernoulli, Law
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.law_table import LawTable
from jaxregen.models._networks.customers import Customers, staffing
from jaxregen.models._networks.dynamics import (
    blocking,
    class_selection,
    preemptive_lcfs,
    processor_sharing,
)
from jaxregen.models._networks.dynamics.departures import route
from jaxregen.models._networks.dynamics.stations import Move, Stations
from jaxregen.models._networks.tables import OUTSIDE, PART, Tables
from jaxregen.models.toolkit import Array, Index, Mask, add, either, get, padded, pick


def is_pending(tables: Tables, state: Customers) -> dict[str, Array]:
    """The kinds of event of no duration that the network has, and whether each is due."""
    opening, coming, _, _, staffed = state.pending
    due = {
        "unblocking": None if opening is None else opening < tables.stations,
        "shift": None if staffed is None else staffed < len(tables.top.shifts),
        "comer": None if coming is None else coming > 0,
    }
    return {name: flag for name, flag in due.items() if flag is not None}


def _sharing_rules(tables: Tables) -> list[tuple[ModuleType, np.ndarray]]:
    """The disciplines of `Tables.sharing` that the network has, each with a mask of stations."""
    rules = (processor_sharing, tables.disciplines["ps"]), (preemptive_lcfs, tables.preemptive_lcfs)
    return [(rule, stations) for rule, stations in rules if stations.any()]


class _Departure(NamedTuple):
    """The customer who is done at a station in this event."""

    node: Index
    customer: Any
    #: Whether its service has ended, and whether it has given up waiting.
    served: Any
    abandons: Any


class _Arrival(NamedTuple):
    """The customer who comes to a station in this event, if `comes`."""

    node: Index
    customer: Any
    comes: Array
    #: Whether it was at no station before, and whether it is from outside the network.
    new: Array
    outside: Array


class Event(Stations):
    def __init__(self, tables: Tables, state: Customers, fired: Fired, draw: Draw) -> None:
        super().__init__(tables, state, draw)
        self._fired, self._pending = fired, state.pending
        self._pass_time()
        leaving = self._departure()
        origin = get(tables.origin, leaving.node)
        origin = self.record("origin", leaving.customer) if tables.merges else origin
        target, job, moves_on = route(self, leaving.node, leaving.customer, leaving.served)
        arrival, offered = self._arrival(target, job, moves_on)
        full = self.is_full(get(tables.station, arrival.node))
        balks, held = self._balks(arrival, offered, full), np.False_
        self.moves["offered"].append(Move(arrival.node, offered))
        self.moves["balked"].append(Move(arrival.node, balks))
        arrival = arrival._replace(comes=arrival.comes & ~balks)
        if state.blocked is not None:
            held = arrival.comes & ~arrival.new & full
            held &= get(tables.blocks, get(tables.station, target))
            leaving, arrival = self._block_or_unblock(leaving, arrival, held)
            full &= ~fired.of("unblocking")
        station = get(tables.station, leaving.node)
        leaves = leaving.served & ~held | leaving.abandons
        self.timed("stayed", leaving.node, leaving.customer, leaves)
        if tables.records_path:
            self.trace("completed", leaving.node, leaving.customer, leaving.served & ~held)
            self.trace("abandoned", leaving.node, leaving.customer, leaving.abandons)
            known = pick(arrival.new, -1, arrival.customer)
            self.trace("balked", arrival.node, known, balks)
            self.trace("lost", arrival.node, known, arrival.comes & full)
        if tables.policy is None:
            self._fill_server(leaving.node, leaving.served & ~held)
        self.moves["lost"].append(Move(arrival.node, arrival.comes & full))
        admitted = arrival.comes & ~full
        self._exit(job, origin, leaving.abandons | (moves_on & ~held & ~admitted))
        self._admit(arrival._replace(comes=admitted))
        if tables.policy is not None:  # It sees the customer who has moved at its new station.
            self._fill_server(leaving.node, leaving.served & ~held)
        if tables.chooses.any():
            self.state = class_selection.reassign_servers(tables, self.state, draw)
        if state.blocked is not None:
            self.pend(opening=pick(leaves, blocking.opening(self, station), state.pending.opening))
        if state.time is not None:
            self.update(time=pick(self.state.total > 0, self.state.time, 0.0))
        self.update(changed={name: self.changed[name] for name in state.changed})

    def _block_or_unblock(
        self, leaving: _Departure, arrival: _Arrival, held: Array
    ) -> tuple[_Departure, _Arrival]:
        """An unblocked customer moves on as if its service had just ended."""
        freed = self._fired.of("unblocking")
        blocking.hold(self, leaving.node, arrival.node, arrival.customer, held)
        node, target, customer = blocking.release(self, self._pending.opening, freed)
        self.count("present", node, freed, -1)
        own = [
            None if customer is None else pick(freed, customer, x.customer)
            for x in (leaving, arrival)
        ]
        leaving = _Departure(
            pick(freed, node, leaving.node), own[0], leaving.served | freed, leaving.abandons
        )
        comes = (arrival.comes & ~held) | freed
        return leaving, arrival._replace(
            node=pick(freed, target, arrival.node), customer=own[1], comes=comes
        )

    def _pass_time(self) -> None:
        tables, state, turns = self.tables, self.state, self._fired.of("part")
        if state.time is not None:
            self.update(time=state.time + self._fired.elapsed)
        if tables.top.timetable is None:
            return
        following = pick(state.part + 1 < len(tables.top.timetable.lengths), state.part + 1, 0)
        self.update(part=pick(turns, following, state.part))
        if state.staff is not None:
            self.update(staff=either(turns, get(staffing(tables), following), state.staff))
            self.pend(staffed=pick(turns, 0, state.pending.staffed))

    def _departure(self) -> _Departure:
        """The customer whose service or patience ends, who is then no longer at its node."""
        fired, node, customer = self._fired, np.int32(self.tables.nowhere), None
        served, abandons = np.False_, np.False_

        def choose(where: Array, other: tuple[Any, Any]) -> tuple[Any, Any]:
            own = other[1] if customer is None else pick(where, other[1], customer)
            return pick(where, other[0], node), own

        if "service" in fired:
            served, (node, customer) = fired.of("service"), self.end_service(fired.index("service"))
        for rule, stations in _sharing_rules(self.tables):
            clock = fired.index("share")
            ends = get(padded(stations[self.tables.sharing], False, bool), clock)
            node, customer = choose(ends, rule.depart(self, clock))
            served = served | ends
        self.count("serving", node, served, -1)
        self.moves["served"].append(Move(node, served))
        if "patience" in fired:
            abandons = fired.of("patience")
            node, customer = choose(abandons, self.give_up(fired.index("patience")))
            self.moves["abandoned"].append(
                Move(node, abandons, None, self.record("part", customer))
            )
            self.timed("waited", node, customer, abandons)
        self.count("present", node, served | abandons, -1)
        return _Departure(node, customer, served, abandons)

    def _arrival(self, target: Array, job: Array, moves_on: Array) -> tuple[_Arrival, Array]:
        """The customer who moves on, or else a new one; and whether it counts as an arrival."""
        new, node, outside, offered = self._new_arrival()
        moves_on &= target < self.tables.nowhere
        arrival = _Arrival(pick(new, node, target), job, new | moves_on, new, outside)
        return arrival, offered | moves_on

    def _new_arrival(self) -> tuple[Any, Any, Any, Any]:
        """Whether one comes who was at no station, to which node, whether from outside, and whether
        it counts as an arrival there."""
        tables, top, fired = self.tables, self.tables.top, self._fired
        outside, node = np.False_, np.int32(tables.nowhere)
        if "arrival" in fired:
            sources = padded(tables.numbers(tables.rates), tables.nowhere)
            outside, node = fired.of("arrival"), get(sources, fired.index("arrival"))
        for place, source in enumerate(top.timed):
            own = fired.of(f"arrival {place}")
            outside, node = outside | own, pick(own, tables.number(source), node)
        if not tables.has_pending:
            return outside, node, outside, outside
        _, coming, place, _, _ = self.state.pending
        if tables.batched:
            size = self._batch(node, outside)
            coming = pick(outside, jnp.maximum(size - 1, 0), coming)
            place = pick(outside, get(tables.first_of_batch, node), place)
            outside &= size > 0
        follows, way = fired.of("comer"), get(tables.pending_sources, place)
        self.pend(coming=coming - follows, cursor=place + (follows & (way != OUTSIDE)))
        node = pick(follows, get(tables.pending_nodes, place), node)
        new, outside = outside | follows, outside | (follows & (way == OUTSIDE))
        return new, node, outside, outside | (follows & (way == PART))

    def _batch(self, node: Index, where: Mask) -> jax.Array:
        sizes = self.tables.listed("batches", self.tables.batched)
        fixed = get(padded([n if isinstance(n, int) else 1 for n in sizes], 1, float), node)
        laws = LawTable([size if isinstance(size, Law) else None for size in sizes])
        size = jnp.asarray(laws.draw(self.draw, node, where, fixed))
        whole = (size >= 0) & (size < 2**30) & (size == jnp.round(size))
        self.draw.require(whole, "the size of each of batches must be a whole number, 0 or more")
        return size.astype(np.int32)

    def _balks(self, arrival: _Arrival, offered: Array, full: Array | np.bool_) -> Array | np.bool_:
        """Whether the customer balks. One who would be lost does not."""
        tables, balks, node = self.tables, np.False_, arrival.node
        rules = tables.listed("balking")
        station = get(tables.station, node)
        for rule in {id(rule): rule for rule in rules if rule is not None}.values():
            here = offered & get(padded([other is rule for other in rules], False, bool), node)
            here &= ~full | (get(tables.blocks, station) & ~arrival.new)
            chance = jnp.asarray(rule(get(self.state.present.by_station, station)), float)
            holds = jnp.all((chance >= 0) & (chance <= 1)) & (chance.size == 1)
            self.draw.require(~here | holds, "balking must return one chance, from 0 to 1")
            balks = balks | self.draw(Bernoulli(jnp.ravel(chance)[0]), where=here)
        return balks

    def _fill_server(self, vacated: Index, freed: Array) -> None:
        station = get(self.tables.station, vacated)
        shifts, staffed = list(self.tables.top.shifts), self.state.pending.staffed
        if not shifts:
            self.serve_next(station, freed, vacated)
            return
        shift = self._fired.of("shift")
        station = pick(shift, get(padded(shifts), staffed), station)
        self.pend(staffed=staffed + (shift & ~self.serve_next(station, freed | shift, vacated)))

    def _count_job(self, origin: Array, where: Array, change: int) -> None:
        self.update(total=self.state.total + pick(where, change, 0))
        if self.state.jobs is not None:
            self.update(jobs=add(self.state.jobs, origin, pick(where, change, 0)))

    def _exit(self, customer: Array, origin: Array, where: Array) -> None:
        self._count_job(origin, where, -1)
        self.trace("left", 0, customer, where)
        if (entered := self.record("entered", customer)) is not None:
            self.moves["finished"].append(Move(origin, where, self.state.time - entered))
        if (lines := self.state.lines) is not None:
            self.update(lines=lines.release(customer, where))

    def _admit(self, arrival: _Arrival) -> None:
        node, comes = arrival.node, arrival.comes
        self.moves["admitted"].append(Move(node, comes))
        customer = self._register(arrival.customer, node, arrival.new & comes, arrival.outside)
        if rules := _sharing_rules(self.tables):
            clocks = [rule.admit(self, node, customer, comes) for rule, _ in rules]
            self.changed["share"].append(functools.reduce(jnp.minimum, clocks))
        self.enter(node, customer, comes)

    def _register(self, customer: Array, node: Index, new: Array, outside: Array) -> Any:
        """The one who comes to `node`, with a record of its own if it is `new`."""
        tables, state, kind = self.tables, self.state, get(self.tables.kind, node)
        self._count_job(kind, new & outside, 1)
        self.moves["entered"].append(Move(kind, new & outside))
        if state.lines is None:
            return None
        self.draw.require_room(~new | state.lines.has_room())
        lines, own = state.lines.new(new)
        self.update(lines=lines)
        origin, job = pick(outside, kind, get(tables.origin, node)), state.pending.job
        if tables.merges and job is not None:
            is_part = ~outside & (get(tables.join, node) >= 0)
            origin = pick(is_part, self.record("origin", job), origin)
        if tables.records_path:
            whole = -1 if job is None else pick(~outside & (get(tables.join, node) >= 0), job, -1)
            self.trace("entered", node, own, new, whole)
        self.note(own, new, origin=origin, job=job, entered=state.time)
        return own if customer is None else pick(new, own, customer)
