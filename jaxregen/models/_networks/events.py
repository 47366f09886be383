"""One event of a network: who leaves a station, who takes the server, and who comes to the next.

What moves several customers at once is a chain of events of no duration, one customer in each: a
batch, the parts of a fork, an unblocking that frees room upstream, or a shift with more servers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import add, either, get, padded, pick
from jaxregen._model.draw import Draw
from jaxregen.laws import Bernoulli, Law
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.law_table import LawTable
from jaxregen.models._networks import blocking, routing, sharing
from jaxregen.models._networks.customers import Customers, staffing
from jaxregen.models._networks.stations import Move, Stations
from jaxregen.models._networks.tables import OUTSIDE, PART, Tables
from jaxregen.models._networks.topology import Node


def is_pending(tables: Tables, state: Customers) -> dict[str, Any]:
    """The kinds of event of no duration that the network has, and whether each is due."""
    opening, coming, _, _, staffed = state.pending
    due = {
        "unblocking": None if opening is None else opening < tables.stations,
        "shift": None if staffed is None else staffed < len(tables.top.shifts),
        "comer": None if coming is None else coming > 0,
    }
    return {name: flag for name, flag in due.items() if flag is not None}


class Event(Stations):
    def __init__(self, tables: Tables, state: Customers, fired: Fired, draw: Draw) -> None:
        super().__init__(tables, state, draw)
        self._fired = fired
        if state.time is not None:
            self.update(time=state.time + fired.elapsed)
        if "part" in fired:
            self._turn_part()
        node, customer, served, gone = self._leaver()
        origin = self.record("origin", customer) if tables.merges else get(tables.origin, node)
        leaves, station = served | gone, get(tables.station, node)
        target, customer, moves_on = self._route(node, customer, served)
        # The one who comes to a station in this event: the leaver, or one from elsewhere.
        new, node_of_new, outside, offered = self._comer()
        target, comes = pick(new, node_of_new, target), new | (moves_on & (target < tables.nowhere))
        offered, full = offered | (comes & ~new), self.is_full(get(tables.station, target))
        balks, held = self._balks(target, offered, full), np.False_
        if self.state.blocked is not None:
            held = comes & ~new & full & ~balks & get(tables.blocks, get(tables.station, target))
            blocking.hold(self, node, target, customer, held)
            unblocks = fired.of("unblocking")
            other, wanted, blocked = blocking.release(self, state.pending.opening, unblocks)
            self.count("present", other, unblocks, -1)
            self._pend(opening=pick(unblocks, tables.stations, self.state.pending.opening))
            node, station = (
                pick(unblocks, other, node),
                pick(unblocks, get(tables.station, other), station),
            )
            customer = None if blocked is None else pick(unblocks, blocked, customer)
            self.moves["offered"].append(Move(target, offered))
            target, leaves = pick(unblocks, wanted, target), (leaves & ~held) | unblocks
            comes, full = (comes & ~held) | unblocks, full & ~unblocks
            self.timed(
                "stayed",
                node,
                pick(unblocks, blocked, self._stayer) if tables.tracked else None,
                leaves,
            )
        else:
            self.moves["offered"].append(Move(target, offered))
            self.timed("stayed", node, self._stayer, leaves)
        self._fill_server(station, leaves & ~gone)
        admitted = comes & ~full & ~balks
        self.moves["lost"].append(Move(target, comes & full & ~balks))
        self.moves["balked"].append(Move(target, balks))
        self.moves["admitted"].append(Move(target, admitted))
        self._exit(customer, origin, gone | (moves_on & ~held & ~admitted))
        customer = self._welcome(customer, target, new & admitted, outside)
        if len(tables.sharing):
            sharing.admit(self, target, customer, admitted)
        self.enter(target, customer, admitted)
        if self.state.blocked is not None:
            opens = pick(leaves, blocking.opening(self, station), self.state.pending.opening)
            self._pend(opening=opens)
        if state.time is not None:
            self.update(time=pick(self.state.total > 0, self.state.time, 0.0))
        self.update(changed={name: self.changed[name] for name in state.changed})

    def _pend(self, **fields: Any) -> None:
        self.update(pending=self.state.pending._replace(**fields))

    def _turn_part(self) -> None:
        tables, state, turns = self.tables, self.state, self._fired.of("part")
        assert tables.top.timetable is not None
        following = pick(state.part + 1 < len(tables.top.timetable.lengths), state.part + 1, 0)
        self.update(part=pick(turns, following, state.part))
        if state.staff is not None:
            self.update(staff=either(turns, get(staffing(tables), following), state.staff))
            self._pend(staffed=pick(turns, 0, state.pending.staffed))

    def _leaver(self) -> tuple[Any, Any, Any, Any]:
        """Its node and number, and whether it was served or gave up. It is no longer counted."""
        fired, node, customer = self._fired, np.int32(self.tables.nowhere), None
        served, gone = np.False_, np.False_

        def choose(where: Any, other: tuple[Any, Any]) -> tuple[Any, Any]:
            own = other[1] if customer is None else pick(where, other[1], customer)
            return pick(where, other[0], node), own

        if "service" in fired:
            served, (node, customer) = fired.of("service"), self.end_service(fired.index("service"))
        if "share" in fired:
            node, customer = choose(fired.of("share"), sharing.depart(self, fired.index("share")))
            served = served | fired.of("share")
        self.count("serving", node, served, -1)
        self.moves["served"].append(Move(node, served))
        if "patience" in fired:
            gone = fired.of("patience")
            node, customer = choose(gone, self.give_up(fired.index("patience")))
            self.moves["abandoned"].append(Move(node, gone, None, self.record("part", customer)))
            self.timed("waited", node, customer, gone)
        self.count("present", node, served | gone, -1)
        self._stayer = customer
        return node, customer, served, gone

    def _route(self, node: Any, customer: Any, served: Any) -> tuple[Any, Any, Any]:
        """The target of one just served, who goes on (at a join, the whole job), and whether."""
        tables, top, leaver = self.tables, self.tables.top, node
        number, nowhere = tables.number, tables.nowhere
        if any(list(top.changes(node)) != [node.kind] for node in top.nodes):
            rows = {
                number(n): {number(Node(n.station, k)): p for k, p in top.changes(n).items()}
                for n in top.nodes
            }
            leaver = routing.sample_row(self.draw, rows, node, served, nowhere)
        rows = {n: top.entry("routing", n) for node in top.nodes for n in top.leavers(node)}
        fixed = {
            number(n): {
                nowhere if station == routing.OUT else number(Node(station, n.kind)): p
                for station, p in routing.outcomes(row).items()
            }
            for n, row in rows.items()
            if isinstance(row, tuple)
        }
        target = routing.sample_row(self.draw, fixed, leaver, served, nowhere)
        for own, rule in ((n, row) for n, row in rows.items() if callable(row)):
            name, here = top.name("routing", own), served & (leaver == number(own))
            present = self.state.present.by_station[: tables.stations]
            chosen = routing.sample_rule(self.draw, name, rule, present, here)
            known = np.array([routing.OUT, *top.destinations(own)])
            self.draw.require(
                ~here | jnp.any(known == chosen), f"{name} must avoid a service of None"
            )
            there = pick(chosen == routing.OUT, nowhere, chosen + own.kind * tables.stations)
            target = pick(here, there, target)
        if not tables.forks:
            return target, customer, served
        return target, *self._fork_or_join(node, leaver, target, customer, served)

    def _fork_or_join(
        self, node: Any, leaver: Any, target: Any, customer: Any, served: Any
    ) -> tuple[Any, Any]:
        tables, pending, lines = self.tables, self.state.pending, self.state.lines
        assert lines is not None
        parts = get(tables.parts, leaver)
        forks, job = served & (parts > 0), self.record("job", customer)
        joins = served & ~forks & (target == get(tables.join, node))
        missing = pick(forks, parts, self.record("missing", job) - 1)
        self.note(pick(forks, customer, job), forks | joins, missing=missing)
        self._pend(
            coming=pick(forks, parts, pending.coming),
            comer=pick(forks, get(tables.first_part, leaver), pending.comer),
            job=pick(forks, customer, pending.job),
        )
        self.update(lines=lines.release(customer, joins))
        return pick(joins, job, customer), served & ~forks & (~joins | (missing == 0))

    def _comer(self) -> tuple[Any, Any, Any, Any]:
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
        if not tables.has_comers:
            return outside, node, outside, outside
        _, coming, comer, _, _ = self.state.pending
        if tables.batched:
            size = self._batch(node, outside)
            coming = pick(outside, jnp.maximum(size - 1, 0), coming)
            comer, outside = (
                pick(outside, get(tables.first_of_batch, node), comer),
                outside & (size > 0),
            )
        follows, way = fired.of("comer"), get(tables.comers_from, comer)
        self._pend(coming=coming - follows, comer=comer + (follows & (way != OUTSIDE)))
        node = pick(follows, get(tables.comers, comer), node)
        new, outside = outside | follows, outside | (follows & (way == OUTSIDE))
        return new, node, outside, outside | (follows & (way == PART))

    def _batch(self, node: Any, where: Any) -> Any:
        sizes = self.tables.listed("batches", self.tables.batched)
        fixed = get(padded([n if isinstance(n, int) else 1 for n in sizes], 1, float), node)
        laws = LawTable([size if isinstance(size, Law) else None for size in sizes])
        size = jnp.asarray(laws.draw(self.draw, node, where, fixed))
        whole = (size >= 0) & (size < 2**30) & (size == jnp.round(size))
        self.draw.require(whole, "the size of each of batches must be a whole number, 0 or more")
        return size.astype(np.int32)

    def _balks(self, node: Any, offered: Any, full: Any) -> Any:
        """One who would be lost does not balk."""
        tables, balks = self.tables, np.False_
        rules = tables.listed("balking")
        station = get(tables.station, node)
        for rule in {id(rule): rule for rule in rules if rule is not None}.values():
            here = offered & get(padded([other is rule for other in rules], False, bool), node)
            here &= ~full | (get(tables.blocks, station) & ~self._is_new())
            chance = jnp.asarray(rule(get(self.state.present.by_station, station)), float)
            holds = jnp.all((chance >= 0) & (chance <= 1)) & (chance.size == 1)
            self.draw.require(~here | holds, "balking must return one chance, from 0 to 1")
            balks = balks | self.draw(Bernoulli(jnp.ravel(chance)[0]), where=here)
        return balks

    def _is_new(self) -> Any:
        return ~jnp.asarray(self._fired.of("service") | self._fired.of("share"))

    def _fill_server(self, station: Any, freed: Any) -> None:
        shifts, staffed = list(self.tables.top.shifts), self.state.pending.staffed
        if not shifts:
            self.serve_next(station, freed)
            return
        shift = self._fired.of("shift")
        station = pick(shift, get(padded(shifts), staffed), station)
        self._pend(staffed=staffed + (shift & ~self.serve_next(station, freed | shift)))

    def _count_job(self, origin: Any, where: Any, change: int) -> None:
        self.update(total=self.state.total + pick(where, change, 0))
        if self.state.jobs is not None:
            self.update(jobs=add(self.state.jobs, origin, pick(where, change, 0)))

    def _exit(self, customer: Any, origin: Any, where: Any) -> None:
        self._count_job(origin, where, -1)
        if (entered := self.record("entered", customer)) is not None:
            self.moves["finished"].append(Move(origin, where, self.state.time - entered))
        if (lines := self.state.lines) is not None:
            self.update(lines=lines.release(customer, where))

    def _welcome(self, customer: Any, node: Any, new: Any, outside: Any) -> Any:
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
        self.note(own, new, origin=origin, job=job, entered=state.time)
        return own if customer is None else pick(new, own, customer)
