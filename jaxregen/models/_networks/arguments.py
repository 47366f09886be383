"""Reads and checks the arguments of a network."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen.laws import Law, is_discrete
from jaxregen.models._fields import DISCIPLINES, among, each
from jaxregen.models._networks import routing as _routing
from jaxregen.models._networks.routing import Rule
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models._times import check_law
from jaxregen.models.toolkit import Array, Number, is_traced, whole_number

MOST_STATIONS = 5000

T = TypeVar("T")
#: One value for all stations, or a list with an entry for each.
ByStation = T | Sequence[T | None] | np.ndarray
#: One value for all classes, or a dict by the name of the class.
ByClass = T | Mapping[str, T] | Mapping[int, T]
Row = Sequence[_routing.Entry] | Array | _routing.Fork | Rule
Changes = Mapping[str, Mapping[str, _routing.Entry]] | Mapping[int, Mapping[int, _routing.Entry]]
Time = float

_CHOICES = {
    "preemptive": (False, True),
    "discipline": (*DISCIPLINES, "lcfs", "ps"),
    "when_full": ("lose", "block"),
}


def normalized(network: Any) -> dict[str, Any]:
    """The fields of a network, each with one entry for every station and class."""
    named = isinstance(network.services, Mapping)
    first = next(iter(network.services.values()), None) if named else network.services
    if not isinstance(first, list | tuple) or not first:
        raise ArgumentError(
            "services must be a list with a law for each station, or a dict of such lists by class."
        )
    classes, count = sorted(network.services) if named else [None], len(first)
    if count > MOST_STATIONS:
        raise ArgumentError(
            f"A Network has at most {MOST_STATIONS:,} stations, and this has {count:,}. Model a "
            "part of it, or pool like stations into one with several servers."
        )

    def by_class(name: str, read: Any) -> Any:
        value = getattr(network, name)
        if not isinstance(value, Mapping):
            return read(name, value)
        if unknown := set(value) - set(classes):
            raise ArgumentError(f"{name} has the class {unknown.pop()!r}, but services does not.")
        return {kind: read(f"{name}[{kind!r}]", value.get(kind)) for kind in classes}

    def listed(read: Any) -> Any:
        return lambda name, value: tuple(
            None if entry is None else read(f"{name}[{station}]", entry)
            for station, entry in enumerate(each(name, value, count, "station"))
        )

    def laws(name: str, value: object) -> tuple[Law | Schedule | None, ...]:
        if isinstance(value, Law | Schedule) and count > 1:
            raise ArgumentError(f"{name} must be a list with a law or None for each station.")
        return listed(_arrivals if name.startswith("arrivals") else _law)(name, value)

    def routing(name: str, value: Any) -> tuple[Any, ...]:
        table = np.asarray(value) if hasattr(value, "shape") else value
        is_matrix = getattr(table, "shape", None) == (count, count) and table.dtype.kind in "iuf"
        rows = table if is_matrix else each(name, table, count, "station")
        return tuple(_row(f"{name}[{i}]", row, count) for i, row in enumerate(rows))

    def population(name: str, value: object) -> tuple[int, ...]:
        if count > 1 and isinstance(value, int) and value:
            raise ArgumentError(f"{name} must be a list with the number at each station at first.")
        return tuple(n or 0 for n in listed(lambda n, v: _limit(n, v, 0))(name, value))

    fields = {name: by_class(name, laws) for name in ("services", "arrivals", "patience")}
    fields |= {"routing": by_class("routing", routing)}
    fields |= {"population": by_class("population", population)}
    fields |= {"priorities": by_class("priorities", lambda n, v: whole_number(n, v or 0, least=0))}
    for name, read in (("batches", _batch), ("balking", _balking), ("late", _late)):
        fields[name] = None if getattr(network, name) is None else by_class(name, listed(read))
    fields["servers"] = listed(_servers)("servers", network.servers)
    fields["room"] = listed(_limit)("room", network.room)
    for name, allowed in _CHOICES.items():
        fields[name] = among(name, each(name, getattr(network, name), count, "station"), allowed)
    # At its default it stays so, by which a checkpoint from before it existed knows the network.
    fields["when_full"] = fields["when_full"] if "block" in fields["when_full"] else "lose"
    for name in ("arrivals", "population"):
        if named and not isinstance(fields[name], Mapping) and any(fields[name]):
            raise ArgumentError(f"{name} must be a dict by class, as services is.")
    if network.overflow is not None:
        fields["overflow"] = whole_number("overflow", network.overflow)
    if network.scheduling is not None and not (callable(network.scheduling) and named):
        raise ArgumentError(
            "scheduling must be a function from the numbers present, by station and class, to "
            "scores, such as a LinearPolicy; and services must then be a dict by class."
        )
    changes = each("class_changes", network.class_changes, count, "station")
    fields["class_changes"] = tuple(_changes(i, table, classes) for i, table in enumerate(changes))
    fields["names"] = _names(network.names, count)
    fields["line_bound"] = whole_number("line_bound", network.line_bound)
    return fields


def _names(names: object, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = each("names", names, count, "station")
    if not all(isinstance(name, str) and name for name in listed) or len(set(listed)) < count:
        raise ArgumentError(f"names must be a different string for each station, not {names!r}.")
    return listed


def _law(name: str, law: Law) -> Law:
    check_law(name, law)
    return law


def _arrivals(name: str, law: Law | Schedule) -> Law | Schedule:
    """A rate of 0 has no score, and is kept as an int, which is structure."""
    if not isinstance(law, Schedule):
        return _law(name, law)
    if any(rate is None for rate in law.values):
        raise ArgumentError(f"{name} has a rate of None. Give 0 for a time without arrivals.")
    rates = [rate if is_traced(rate) else float(rate) or 0 for rate in law.values]
    if all(type(rate) is int for rate in rates):
        raise ArgumentError(f"{name} has a rate of 0 throughout. Give None for no arrivals.")
    return Schedule(rates, law.ends)


def _limit(name: str, limit: float, least: int = 1) -> int | None:
    unlimited = isinstance(limit, float) and limit == math.inf
    return None if unlimited else whole_number(name, limit, least)


def _servers(name: str, servers: float | Schedule) -> int | Schedule | None:
    if not isinstance(servers, Schedule):
        return _limit(name, servers)
    counts = [
        None if count is None else whole_number(f"{name}.values[{k}]", count, 0)
        for k, count in enumerate(servers.values)
    ]
    if set(counts) == {0}:
        raise ArgumentError(f"{name} has no server at any time. Give it one in some shift.")
    return Schedule(counts, servers.ends)


def _batch(name: str, size: int | Law) -> int | Law:
    if not isinstance(size, Law):
        return whole_number(name, size)
    if not is_discrete(_law(name, size)):
        raise ArgumentError(
            f"{name} must be a law of whole numbers, such as Geometric or Discrete, not {size!r}."
        )
    return size


def _balking(name: str, rule: Rule) -> Rule:
    if not callable(rule):
        raise ArgumentError(
            f"{name} must be a function from the number present to the chance of not joining, "
            f"such as `lambda n: n / (n + 1)`, but it is {rule!r}."
        )
    return rule


def _late(name: str, time: Number) -> Number:
    real = isinstance(time, int | float | np.number) and not isinstance(time, bool)
    if not (is_traced(time) or (real and 0 <= time < math.inf)):
        raise ArgumentError(f"{name} must be a time, 0 or more, but it is {time!r}.")
    return time if is_traced(time) else float(time)


def _row(name: str, row: Any, count: int) -> Any:
    if isinstance(row, _routing.Fork):
        parts = list(row.stations) if np.ndim(row.stations) == 1 else []
        known = set(parts) | ({row.join} - {None}) <= set(range(count))
        if len(parts) < 2 or not known or row.join in parts:
            raise ArgumentError(
                f"{name} must fork to two or more stations, from 0 to {count - 1}, and join at "
                f"another or at None, but it is Fork({row.stations!r}, join={row.join!r})."
            )
        return _routing.Fork(tuple(map(int, parts)), None if row.join is None else int(row.join))
    if isinstance(row, int | float) and row and count > 1:
        raise ArgumentError(f"{name} must be a list, with an entry for each station.")
    if callable(row):
        return row
    if isinstance(row, np.ndarray) and row.shape == (count,) and row.dtype.kind in "iuf":
        return _routing.read_row(name, row)
    return _routing.read_row(name, each(name, 0 if row is None else row, count, "station"))


def _changes(station: int, table: Any, classes: list[Any]) -> Changes | None:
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
