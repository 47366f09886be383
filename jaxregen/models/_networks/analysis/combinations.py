"""Refuses the options that do not go together, and warns of those that have no effect."""

from collections.abc import Iterator, Mapping

from jaxregen._base.errors import ArgumentError
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import UNLIMITED, Topology
from jaxregen.models.toolkit import warn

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
    interrupts = [s for s in range(top.stations) if top.fields["preemptive"][s]]
    idle = [
        s for s in interrupts if not (top.is_ranked(s) or top.chooses(s) or top.preemptive_lcfs(s))
    ]
    shifts = [station for station in idle if station in top.shifts]
    if shifts and (len(interrupts) < top.stations or idle == interrupts):
        raise ArgumentError(
            f"Station {shifts[0]} has preemptive=True and a Schedule of servers, but the end of a "
            "shift never interrupts a service. Leave out preemptive."
        )
    for message in _without_effect(tables):
        warn(message)


def _without_effect(tables: Tables) -> Iterator[str]:
    """The options that lack what they would act on. The answer is right, but hardly meant."""
    top, fields = tables.top, tables.top.fields
    by_class = isinstance(fields["priorities"], Mapping)
    orders = zip(fields["preemptive"], fields["discipline"], strict=True)
    ordered = by_class or fields["scheduling"] is not None or (True, "lcfs") in orders
    if any(fields["preemptive"]) and not ordered:
        yield (
            'preemptive has no effect without priorities, scheduling or discipline="lcfs". Give '
            "one of them, or leave it out."
        )
    if not by_class and fields["priorities"]:
        yield "priorities has no effect, as all classes have the same. Give a dict by class."
    if fields["scheduling"] is not None and tables.policy is None:
        yield "scheduling has no effect, as no station serves several classes. Leave it out."
    fed = (s for s in range(top.stations) if any(o.station != s for o, _ in top.feeders[s]))
    may_block = any(top.holds_back(s) and top.room[s] < UNLIMITED for s in fed)
    if fields["when_full"] != "lose" and not may_block:
        yield (
            'when_full="block" has no effect: it needs a station with a finite room, to which '
            "customers come from another. Those from outside are lost. Give room, or leave it out."
        )
    for field in ("batches", "patience", "balking", "late"):
        nodes = top.sources if field == "batches" else top.nodes
        given = fields[field] if isinstance(fields[field], Mapping) else {None: fields[field]}
        for name, entries in given.items():
            own = (node for node in nodes if name in (None, top.classes[node.kind]))
            if any(e is not None for e in entries or ()) and all(
                top.entry(field, node) is None for node in own
            ):
                label = field if name is None else f"{field}[{name!r}]"
                yield (
                    f"{label} has no effect, as no such customer "
                    f"{'arrives from outside' if field == 'batches' else 'comes'} where it is "
                    "given. Check arrivals and routing, or leave it out."
                )


def _has(top: Topology, field: str, station: int) -> list[bool]:
    return [top.entry(field, node) is not None for node in top.at[station]]


def _clashes(tables: Tables, station: int) -> Iterator[tuple[str, str]]:
    top = tables.top
    nodes, fields, several = top.at[station], top.fields, top.servers[station] > 1
    ages = not all(top.entry("services", node).is_memoryless() for node in nodes)
    many = f"over {_MOST_CHOOSING} servers"
    ranked = top.is_ranked(station)
    targets = [target for node in nodes for target in filter(None, top.next[node])]
    present = {
        'discipline="ps"': fields["discipline"][station] == "ps",
        "preemptive priorities": ranked and fields["preemptive"][station],
        'preemptive "lcfs"': top.preemptive_lcfs(station),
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
        'preemptive "lcfs"': (
            *("a Schedule of servers", "patience", "late"),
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
