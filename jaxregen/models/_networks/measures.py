"""The measures of a network, from its state and the moves of an event."""

import functools
from collections.abc import Callable, Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._model.model import Ever, Level, Ratio, Total
from jaxregen.models._networks.customers import Count, Customers
from jaxregen.models._networks.dynamics.stations import Move
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import UNLIMITED, Node
from jaxregen.models.toolkit import Array, Index, Mask, Measure, add, get, is_traced, pick

Moves = Mapping[str, list[Move]]
_MANY_CLASSES = 8
#: Each is the share of some moves among others.
_SHARES = {
    "loss": ("lost", "offered"),
    "balking": ("balked", "offered"),
    "abandonment": ("abandoned", "admitted"),
}


def groups(tables: Tables) -> Iterator[tuple[str, int | None]]:
    """The suffix of each set of measures, and its class."""
    yield "", None
    for kind in sorted({node.kind for node in tables.top.nodes}):
        if (name := tables.top.classes[kind]) is not None:
            yield f"/{name}", kind if len(tables.top.classes) > 1 else None


def part_of(tables: Tables, count: Count, kind: int | None) -> Array:
    if kind is None:
        return count.by_station[: tables.stations]
    return _row(tables, count.by_node, kind)


def _has_many_classes(tables: Tables) -> bool:
    return len(tables.top.classes) >= max(_MANY_CLASSES, tables.stations)


def _row(tables: Tables, by_node: Array, kind: int) -> Array:
    """A class's entries. The engine sums a slice by its changes, at a cost for each class in every
    step. It sums a row of a table whole, but skips it while it is 0, as most of many classes are.
    """
    if _has_many_classes(tables):
        return by_node[: tables.nowhere].reshape(-1, tables.stations)[kind]
    return by_node[kind * tables.stations : (kind + 1) * tables.stations]


def can_vary(tables: Tables, measure: str, kind: int | None, lasting: bool = False) -> np.ndarray:
    """For each station, whether a measure can be other than 0; if `lasting`, in the long run."""
    top = tables.top

    def queues(node: Node) -> bool:
        return top.queues(node.station)

    def is_blocked(node: Node) -> bool:
        targets = filter(None, top.next[node])
        return any(tables.blocks[t.station] and t.station != node.station for t in targets)

    tests: dict[str, Callable[[Node], Mask]] = {
        "loss": top.loses,
        "balking": lambda node: top.entry("balking", node) is not None,
        "abandonment": lambda node: top.entry("patience", node) is not None and queues(node),
        "late": lambda node: top.entry("late", node) is not None and queues(node),
        "wait": queues,
        "utilization": lambda node: top.servers[node.station] < UNLIMITED,
        "blocked": is_blocked,
    }
    test = tests.get(measure, lambda node: True)
    found = np.zeros(tables.stations, bool)
    for node in _nodes(tables, kind, lasting):
        found[node.station] |= bool(test(node))
    return found


def _nodes(tables: Tables, kind: int | None, lasting: bool) -> list[Node]:
    nodes = tables.recurrence.lasting if lasting else tables.top.nodes
    return [node for node in nodes if kind in (None, node.kind)]


def _is_given(tables: Tables, measure: str, kind: int | None) -> bool:
    top, nodes = tables.top, [node for node in tables.top.nodes if kind in (None, node.kind)]
    if measure == "loss":
        return any(top.room[node.station] < UNLIMITED for node in nodes)
    field = "patience" if measure == "abandonment" else measure
    return any(top.entry(field, node) is not None for node in nodes)


def path_row(tables: Tables, state: Customers, moves: list[tuple[Index, ...]]) -> Array:
    """The moves of an event; and in rows of that width, the servers held and the number waiting."""
    present, busy = (part_of(tables, count, None) for count in (state.present, state.serving))
    busy = busy if state.blocked is None else busy + part_of(tables, state.blocked, None)
    none = np.full(tables.stations, -1)
    levels = jnp.stack([none, none, busy, present - busy], axis=1)
    return jnp.concatenate([jnp.array(moves, np.int32), levels])


class Measures:
    def __init__(
        self,
        tables: Tables,
        before: Customers,
        after: Customers,
        moves: Moves,
        long_run: bool = False,
    ) -> None:
        self._tables, self._before, self._after, self._moves = tables, before, after, moves
        self._long_run = long_run

    def all(self) -> dict[str, Measure]:
        tables, before, measures = self._tables, self._before, {}
        for suffix, kind in groups(tables):
            own = self._levels(kind) | (self._counts(kind) if self._moves else {})
            now, later = (part_of(tables, each.present, kind) for each in (before, self._after))
            own |= self._overflows("", now, later)
            own |= self._by_part(kind) if self._moves and before.part is not None else {}
            measures |= {name + suffix: measure for name, measure in own.items()}
        measures["total_number"] = Level(before.total)
        measures |= self._overflows("total_", before.total, self._after.total)
        for suffix, kind in groups(tables) if self._moves else ():
            if kinds := [k for k in tables.entering if kind in (None, k)]:
                ((origin, where, _, _),) = self._moves["entered"]
                jobs = self._open_jobs(kinds)
                counted = where if kind is None else where & (origin == kind)
                measures[f"total_sojourn{suffix}"] = Ratio(Level(jobs), pick(counted, 1.0, 0.0))
        return measures | {f"sample of {name}": self._sample(name) for name in tables.samples}

    def _open_jobs(self, kinds: list[int]) -> Index:
        """Those in the network who came in one of the classes `kinds`."""
        if (jobs := self._before.jobs) is not None:
            return functools.reduce(jnp.add, (jobs[kind] for kind in kinds))
        closed = sum(self._tables.recurrence.home.values())
        return self._before.total - closed if closed else self._before.total

    def _busy(self, kind: int | None) -> Array:
        """The servers at work for a class. Those who share them have a part of one each."""
        tables, state = self._tables, self._before
        busy = part_of(tables, state.serving, kind)
        if not tables.disciplines["ps"].any():
            return busy
        xp = jnp if is_traced(servers := tables.top.actual_servers) else np
        servers = xp.where(tables.disciplines["ps"][: tables.stations], servers, UNLIMITED)
        return busy / jnp.maximum(part_of(tables, state.present, None) / servers.astype(float), 1.0)

    def _levels(self, kind: int | None) -> dict[str, Measure]:
        tables, state, servers = self._tables, self._before, self._tables.top.servers
        number, limited = part_of(tables, state.present, kind), servers < UNLIMITED
        own: dict[str, Measure] = {"number": Level(number)}
        own["utilization"] = Level(
            self._busy(kind) * (limited / tables.top.actual_servers.astype(float))
        )
        if state.staff is not None:
            staff = state.staff[: tables.stations]
            own["utilization"] = Ratio(Level(self._busy(kind) * limited), Level(staff))
        if state.blocked is not None and can_vary(tables, "blocked", kind).any():
            own["blocked"] = Level(part_of(tables, state.blocked, kind))
        return own

    def _overflows(self, prefix: str, now: Index, later: Index) -> dict[str, Measure]:
        if (level := self._tables.top.fields["overflow"]) is None:
            return {}
        return {
            f"{prefix}overflow": Level(now >= level),
            f"{prefix}overflowed": Ever(jnp.maximum(now, later) >= level),
        }

    def _sum(
        self,
        name: str,
        kind: int | None,
        amount: Callable[[Move], Array] | None = None,
        by_part: bool = False,
    ) -> Array:
        """By station, the number of the moves called `name`, or the sum of an `amount` of each."""
        tables, moves = self._tables, self._moves.get(name, ())
        if kind is not None and not by_part and _has_many_classes(tables):
            total = jnp.zeros(tables.nowhere + 1)
            for move in moves:
                total = add(
                    total, move.node, pick(move.where, amount(move) if amount else 1.0, 0.0)
                )
            return _row(tables, total, kind)
        total = jnp.zeros((self._parts(), tables.stations) if by_part else tables.stations)
        for move in moves:
            where = move.where
            where = where if kind is None else where & (get(tables.kind, move.node) == kind)
            place = get(tables.station, move.node)
            if by_part:
                place = self._before.part if move.part is None else move.part, place
            value = pick(where, 1.0 if amount is None else amount(move), 0.0)
            total = total.at[place].add(value, mode="clip", wrap_negative_indices=False)
        return total

    def _parts(self) -> int:
        timetable = self._tables.top.timetable
        return 1 if timetable is None else len(timetable.lengths)

    def _per(self, name: str, kind: int | None, by_part: bool = False) -> Array:
        """`_sum` as a denominator, which is not 0 where nobody comes."""
        tables = self._tables
        unvisited = ~can_vary(tables, "", kind, self._long_run)
        unvisited = unvisited | ~open_parts(tables, kind) if by_part else unvisited
        total = self._sum(name, kind, by_part=by_part)
        return total + unvisited.astype(float) if unvisited.any() else total

    def _is_late(self, move: Move) -> Array:
        limits = [np.inf if limit is None else limit for limit in self._tables.listed("late")]
        # Equal times that were summed in another order may differ by rounding.
        margin = 64 * jnp.finfo(jnp.result_type(float)).eps * self._before.time
        return pick(move.time - margin > get(jnp.stack([*limits, np.inf]), move.node), 1.0, 0.0)

    def _counts(self, kind: int | None) -> dict[str, Measure]:
        tables, state = self._tables, self._before
        number, per = part_of(tables, state.present, kind), functools.cache(self._per)
        waiting = number - self._busy(kind)
        if state.blocked is not None:
            waiting -= part_of(tables, state.blocked, kind)
        own = {
            "wait": Ratio(Level(waiting), per("admitted", kind)),
            "sojourn": Ratio(Level(number), per("admitted", kind)),
            "throughput": Ratio(self._sum("served", kind), Level(1.0)),
            "arrived": Total(self._sum("offered", kind)),
        }
        for name, (some, among) in _SHARES.items():
            if _is_given(tables, name, kind):
                own[name] = Ratio(self._sum(some, kind), per(among, kind))
        if _is_given(tables, "late", kind):
            own["late"] = Ratio(self._sum("waited", kind, self._is_late), per("waited", kind))
        return own

    def _by_part(self, kind: int | None) -> dict[str, Measure]:
        tables, state = self._tables, self._before
        total = functools.partial(self._sum, kind=kind, by_part=True)
        per = functools.cache(functools.partial(self._per, kind=kind, by_part=True))

        def now(level: Array) -> Level:
            zeros = jnp.zeros((self._parts(), len(level)))
            return Level(zeros.at[state.part].add(level, mode="clip", wrap_negative_indices=False))

        servers, time = tables.top.servers, now(jnp.ones(1))
        staff = tables.top.actual_servers
        staff = staff if state.staff is None else jnp.maximum(state.staff[: tables.stations], 1)
        waits = total("waited", amount=lambda move: move.time)
        own = {
            "number": Ratio(now(part_of(tables, state.present, kind).astype(float)), time),
            "utilization": Ratio(now(self._busy(kind) * (servers < UNLIMITED) / staff), time),
            "throughput": Ratio(total("served"), time),
            "wait": Ratio(waits, per("waited")),
        }
        for name, (some, among) in _SHARES.items():
            if _is_given(tables, name, kind):
                own[name] = Ratio(total(some), per("waited" if among == "admitted" else among))
        if _is_given(tables, "late", kind):
            own["late"] = Ratio(total("waited", amount=self._is_late), per("waited"))
        return {f"{name}_by_part": measure for name, measure in own.items()}

    def _sample(self, name: str) -> Ratio:
        tables = self._tables
        measure, kind, station = read_sample(tables, name) or ("", None, None)
        time, seen = 0.0, np.False_
        for move in self._moves[_SAMPLED[measure]]:
            if station is None:
                mine = np.isin(
                    np.arange(len(tables.top.classes) + 1),
                    tables.entering if kind is None else kind,
                )
            else:
                mine = (tables.station == station) & (kind is None or tables.kind == kind)
            where = move.where & get(mine, move.node)
            time, seen = pick(where, move.time, time), seen | where
        return Ratio(time, seen)


_SAMPLED = {"wait": "waited", "sojourn": "stayed", "total_sojourn": "finished"}


def open_parts(tables: Tables, kind: int | None) -> np.ndarray:
    """For each part of the period and each station, whether anybody can come."""
    top, timetable = tables.top, tables.top.timetable
    assert timetable is not None
    found = np.zeros((len(timetable.lengths), tables.stations), bool)
    for node in (node for node in top.nodes if kind in (None, node.kind)):
        fed = any(target == node for _, target in top.feeders[node.station])
        if fed or node not in top.timed:
            found[:, node.station] = True
        else:
            rates = np.array([type(rate) is not int for rate in top.timed[node].values])
            found[:, node.station] |= rates[timetable.places(top.timed[node])]
    return found


def read_sample(tables: Tables, name: str) -> tuple[str, int | None, int | None] | None:
    """The measure, class and station of a name such as "wait/urgent[2]", if it has samples."""
    top, (whole, _, index) = tables.top, name.removesuffix("]").partition("[")
    measure, _, own = whole.partition("/")
    if measure not in _SAMPLED or (own and own not in top.kinds):
        return None
    kind = top.kinds.get(own)
    if measure == "total_sojourn":
        if index:
            raise ArgumentError(f"{whole!r} is one number for the whole network. Drop [{index}].")
        return measure, kind, None
    visited = np.flatnonzero(can_vary(tables, "", kind)).tolist()
    station = int(index) if index else visited[0] if len(visited) == 1 else None
    if station not in visited:
        raise ArgumentError(
            f"A quantile of {whole!r} is that of one station, among {visited}. Name it, as in "
            f"'{whole}[{visited[0]}]'."
        )
    if measure == "wait" and (
        tables.preempts[station]
        or top.preemptive_lcfs(station)
        or top.chooses(station)
        or top.fields["discipline"][station] == "ps"
    ):
        raise ArgumentError(
            f"Station {station} shares or interrupts its services, so a wait there has no "
            "quantile. Take that of the sojourn."
        )
    return measure, kind, station
