"""Where IPA is unbiased for a network: Glasserman's (1991) commuting condition.

Two events that swap places must lead to the same state. So each station has one class, nobody is
turned away, routing ignores the state, and no two stations compete for a place at a third.
"""

from jaxregen.models._networks.tables import Tables

#: Levels, and their ratios to counts whose shares among the events the routing alone decides.
_MEASURES = frozenset(
    """
    blocked number overflow sojourn throughput total_number total_overflow total_sojourn
    utilization wait
    """.split()  # noqa: SIM905
)


def commuting_parameters(tables: Tables, measure: str) -> list[str]:
    if measure.partition("/")[0] not in _MEASURES or not _commutes(tables):
        return []
    # With a second stream, a change in the rate of one would move the two apart without end.
    single = len(tables.top.sources) == 1 and tables.top.timetable is None
    return ["services", *["arrivals"] * single]


def _commutes(tables: Tables) -> bool:
    top = tables.top
    if tables.width > 1 or top.shifts or tables.merges:
        return False
    for node in top.nodes:
        station, rows = node.station, (top.entry("routing", n) for n in top.leavers(node))
        turns_away = top.loses(node) or top.entry("balking", node) is not None
        if turns_away or top.entry("patience", node) is not None or any(map(callable, rows)):
            return False
        # Sharing magnifies a change in the times, and round a loop it would do so without end.
        if station in tables.sharing and node in top.reachable(filter(None, top.next[node])):
            return False
        if len(tables.blocked_by(station)) > 1:
            return False
        # A join waits for the parts of one job, which must then keep their order.
        in_turn = top.servers[station] == 1 and top.fields["discipline"][station] == "fcfs"
        if top.inside[node] and not (in_turn and len(top.feeders[station]) == 1):
            return False
        if top.inside[node] and len(top.next[node]) > 1 and node not in tables.forks:
            return False
    if top.sources:
        return set(top.nodes) == top.reachable(top.sources)
    # Closed customers must all go round one set of stations.
    first = top.nodes[0]
    back, pending = {first}, [first]
    while pending:
        new = {origin for origin, _ in top.feeders[pending.pop().station]} - back
        back, pending = back | new, pending + list(new)
    return back == set(top.nodes) == top.reachable([first])
