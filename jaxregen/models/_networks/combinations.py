"""Refuses the descriptions whose parts do not go together."""

from collections.abc import Iterator

from jaxregen._base.errors import ArgumentError
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import Topology

# A policy that pre-empts makes a draw for each server after every event.
_MOST_CHOOSING = 32


def check_combinations(tables: Tables) -> None:
    top = tables.top
    for station, nodes in enumerate(top.at):
        if sum(top.population.get(node, 0) for node in nodes) > top.room[station]:
            raise ArgumentError("population puts more customers at a station than its room holds.")
        for first, second in _clashes(tables, station):
            raise ArgumentError(
                f"Station {station} has {first} and {second}, which Network does not support "
                "together. Leave one of them out."
            )
    # One value for all stations is meant for those that it fits.
    given = [s for s in range(top.stations) if any(_has(top, "batches", s))]
    lone = [s for s in given if not any(node.station == s for node in top.sources)]
    if lone and (len(given) < top.stations or not top.sources):
        raise ArgumentError(
            f"batches[{lone[0]}] is given, but nobody comes to that station from outside. Give it "
            "arrivals, or None for its batches."
        )


def _has(top: Topology, field: str, station: int) -> list[bool]:
    return [top.entry(field, node) is not None for node in top.at[station]]


def _clashes(tables: Tables, station: int) -> Iterator[tuple[str, str]]:
    top = tables.top
    nodes, fields, several = top.at[station], top.fields, top.servers[station] > 1
    ages = not all(top.entry("services", node).is_memoryless() for node in nodes)
    many = f"over {_MOST_CHOOSING} servers"
    ranked = len(set(map(top.priority, nodes))) > 1
    targets = [target for node in nodes for target in filter(None, top.next[node])]
    present = {
        'discipline="ps"': fields["discipline"][station] == "ps",
        "preemptive priorities": ranked and fields["preemptive"][station],
        "priorities": ranked,
        "scheduling": fields["scheduling"] is not None and len(nodes) > 1,
        "preemptive scheduling": top.chooses(station),
        "a Schedule": top.timetable is not None,
        many: top.servers[station] > _MOST_CHOOSING,
        "several servers whose services are not exponential": several and ages,
        "several servers whose customers must be told apart": several and tables.tracked,
        "a Schedule of servers": station in top.shifts,
        "patience": any(_has(top, "patience", station)),
        "late": any(_has(top, "late", station)),
        "the parts of a Fork": any(top.inside[node] for node in nodes),
        "balking": any(_has(top, "balking", station)),
        "a finite room": top.can_fill(station),
        "class_changes": any(list(top.changes(node)) != [node.kind] for node in nodes),
        "a route to a station that blocks": any(
            top.blocks(target.station) and target.station != station for target in targets
        ),
    }
    clashes = {
        "scheduling": ("priorities", 'discipline="ps"'),
        "preemptive scheduling": (
            *("a Schedule", "patience", "late", "a route to a station that blocks", many),
            "several servers whose services are not exponential",
            "several servers whose customers must be told apart",
        ),
        'discipline="ps"': (
            *("priorities", "a Schedule of servers", "patience", "late"),
            "a route to a station that blocks",
        ),
        "preemptive priorities": ("a Schedule of servers", "late"),
        "the parts of a Fork": (
            *("patience", "balking", "a finite room", "class_changes"),
            "a route to a station that blocks",
        ),
    }
    for first, others in clashes.items():
        yield from ((first, second) for second in others if present[first] and present[second])
