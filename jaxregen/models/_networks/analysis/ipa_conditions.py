"""Where IPA is unbiased for a network: Glasserman's (1991) commuting condition.

Two events that swap places must lead to the same state. So each station has one class, nobody is
turned away, routing ignores the state, and no two stations compete for a place at a third.

IPA is allowed only for what is listed here. A new measure, field or option of `Network` gets the
score method until someone shows that it is safe and adds it.
"""

from collections.abc import Callable

from jaxregen.laws import Law
from jaxregen.models._networks.routing import Fork
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import Node, Topology

#: Levels, and their ratios to counts whose shares among the events the routing alone decides.
_SAFE_MEASURES = (
    *("blocked", "number", "overflow", "sojourn", "throughput", "utilization", "wait"),
    *("total_number", "total_overflow", "total_sojourn"),
)
#: The fields that may have any value.
_SAFE_FIELDS = ("services", "batches", "overflow", "late", "line_bound", "names", "_samples")


def commuting_parameters(tables: Tables, measure: str) -> list[str]:
    """The fields in whose parameters IPA is unbiased for `measure`."""
    top = tables.top
    given = (name for name, value in top.fields.items() if value is not None)
    checks = [_SAFE_IF.get(name) for name in given if name not in _SAFE_FIELDS]
    if measure.partition("/")[0] not in _SAFE_MEASURES or not _is_connected(top):
        return []
    if not all(check is not None and check(tables, node) for check in checks for node in top.nodes):
        return []
    # With a second stream, a change in the rate of one would move the two apart without end.
    single = len(top.sources) == 1 and top.timetable is None
    return ["services", *["arrivals"] * single]


def _has_one_class(tables: Tables, node: Node) -> bool:
    return len(tables.top.at[node.station]) == 1 and not tables.merges


def _has_fixed_routes(tables: Tables, node: Node) -> bool:
    top, station = tables.top, node.station
    rows = all(isinstance(top.entry("routing", own), tuple | Fork) for own in top.exits(node))
    if not (rows and top.inside[node]):
        return rows
    # A join waits for the parts of one job, which must then keep their order.
    in_turn = top.servers[station] == 1 and top.fields["discipline"][station] == "fcfs"
    one_way = len(top.next[node]) == 1 or node in tables.forks
    return in_turn and one_way and len(top.feeders[station]) == 1


def _has_fixed_servers(tables: Tables, node: Node) -> bool:
    return not tables.top.shifts


def _has_safe_discipline(tables: Tables, node: Node) -> bool:
    top = tables.top
    # Sharing magnifies a change in the times, and round a loop it would do so without end.
    if node.station in tables.sharing and node in top.reachable(filter(None, top.next[node])):
        return False
    return top.fields["discipline"][node.station] in ("fcfs", "lcfs", "random", "ps")


def _blocks_one_feeder(tables: Tables, node: Node) -> bool:
    rules = tables.top.fields["when_full"]
    known = rules == "lose" or rules[node.station] in ("lose", "block")
    return known and len(tables.blocked_by(node.station)) <= 1


#: For each of the other fields that may be given, what must hold at every node.
_SAFE_IF: dict[str, Callable[[Tables, Node], bool]] = {
    "arrivals": lambda t, node: isinstance(t.top.entry("arrivals", node), Law | Schedule | None),
    "routing": _has_fixed_routes,
    "servers": _has_fixed_servers,
    "room": lambda t, node: not t.top.loses(node),
    "when_full": _blocks_one_feeder,
    "discipline": _has_safe_discipline,
    # An arrival just before a departure would interrupt that service, and one just after would not.
    "preemptive": lambda t, node: not t.preemptive_lcfs[node.station],
    "patience": lambda t, node: t.top.entry("patience", node) is None,
    "balking": lambda t, node: t.top.entry("balking", node) is None,
    **dict.fromkeys(("priorities", "scheduling", "class_changes", "population"), _has_one_class),
}


def _is_connected(top: Topology) -> bool:
    """Whether arrivals reach every node; or, if there are none, every node reaches every other."""
    if top.sources:
        return set(top.nodes) == top.reachable(top.sources)
    first = top.nodes[0]
    back, pending = {first}, [first]
    while pending:
        new = {origin for origin, _ in top.feeders[pending.pop().station]} - back
        back, pending = back | new, pending + list(new)
    return back == set(top.nodes) == top.reachable([first])
