"""The traffic equations of a network."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxregen.laws import Law
from jaxregen.models._networks import routing
from jaxregen.models._networks.analysis import overtime
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models._networks.topology import UNLIMITED, Node, Topology
from jaxregen.models._times import mean_or_none
from jaxregen.models.toolkit import Array, Number, is_traced


def loads(top: Topology) -> Array | None:
    """For each station, the least share of its servers' time that open customers need.

    It counts only the flow that surely comes: none that passes a station that may turn it away, or
    routing that depends on the state. It is None for a closed network, or without the laws' means.
    """
    place = {node: index for index, node in enumerate(top.nodes)}
    sure = {node: _is_sure(top, node) for node in top.nodes}
    inflows = [_inflow(top, node) for node in top.nodes]
    services = [mean_or_none(top.entry("services", node)) for node in top.nodes]
    if not top.sources or any(mean is None for mean in inflows + services):
        return None
    opened = top.reachable(top.sources)
    links = [
        (place[target], place[node], chance)
        for node in top.nodes
        if sure[node] and node in opened
        for target, chance in _links(top, node)
    ]
    targets, origins = (np.array([link[side] for link in links], int) for side in (0, 1))
    chances, count = [link[2] for link in links], len(place)
    # NumPy where it can: JAX would compile each of these operations, for seconds in all.
    xp: Any = jnp if is_traced((inflows, services, chances, top.fields["servers"])) else np
    # The small leak turns customers who can never leave into a huge load, and not a NaN.
    stay = 1 + 4 * jnp.finfo(float if xp is np else jnp.result_type(float)).eps
    with np.errstate(all="ignore"):
        if xp is np:
            flow = sparse.csc_array((np.array(chances, float), (targets, origins)), (count, count))
            rates = linalg.spsolve(
                stay * sparse.identity(count, format="csc") - flow, np.array(inflows, float)
            )
        else:
            flow = jnp.zeros((count, count)).at[targets, origins].add(jnp.array(chances, float))
            rates = jnp.linalg.solve(jnp.eye(count) * stay - flow, jnp.array(inflows, float))
        rates = xp.where(np.array(list(sure.values())) & (rates > 0), rates, 0.0)
        work = xp.where(rates > 0, rates * xp.array(services), 0.0)
        stations = np.array([node.station for node in top.nodes])
        if xp is np:
            found = np.bincount(stations, work, top.stations) / top.actual_servers
        else:
            found = jnp.zeros(top.stations).at[stations].add(work) / top.actual_servers.astype(
                float
            )
        for station, shifts in top.shifts.items():
            if nodes := top.at[station]:
                laws = [top.entry("services", node) for node in nodes]
                own = overtime.load(shifts, [rates[place[node]] for node in nodes], laws)
                found = xp.where(np.arange(top.stations) == station, own, found)
        return found


def _is_sure(top: Topology, node: Node) -> bool:
    """Whether all who come to a node from within are served there."""
    waits = top.room[node.station] == UNLIMITED or top.holds_back(node.station)
    stays = all(top.entry(field, node) is None for field in ("patience", "balking"))
    return bool(waits and stays)


def _inflow(top: Topology, node: Node) -> Number | None:
    arrivals, batch = top.entry("arrivals", node), top.entry("batches", node)
    if arrivals is None or top.room[node.station] < UNLIMITED:
        return 0.0
    size = mean_or_none(batch) if isinstance(batch, Law) else batch or 1
    if isinstance(arrivals, Schedule):
        return None if size is None else size * arrivals.mean()
    gap = mean_or_none(arrivals)
    if gap is None or size is None:
        return None
    return size / gap if is_traced(gap) or gap else np.inf


def _links(top: Topology, node: Node) -> Iterator[tuple[Node, Number]]:
    """Where a node's customers go, and how many of them for each that it serves."""
    join, parts = top.inside[node][-1] if top.inside[node] else (None, 1)
    for kind, chance in routing.chances(top.changes(node)).items():
        row = top.entry("routing", Node(node.station, kind))
        if isinstance(row, routing.Fork):
            yield from ((Node(station, kind), chance) for station in row.stations)
        elif not callable(row):
            for station, share in routing.chances(routing.outcomes(row)).items():
                if station != routing.OUT:
                    yield Node(station, kind), chance * share / (parts if station == join else 1)
