"""The load at each station of a network, from its traffic equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_traced
from jaxregen.models._networks import routing
from jaxregen.models._networks.topology import UNLIMITED, Node, Topology
from jaxregen.models._times import mean_or_none


def loads(top: Topology) -> Any:
    """A lower bound on the work offered to each station, over what it can do; None if unknown.

    It is exact with unlimited room and patience and fixed routing. Otherwise it leaves out the
    customers who may be lost, may abandon, or have passed a rule that depends on the state.
    """
    count = len(top.nodes)
    counted = [
        top.room[node.station] == UNLIMITED and top.entry("patience", node) is None
        for node in top.nodes
    ]
    laws = [(top.entry("arrivals", node), top.entry("services", node)) for node in top.nodes]
    gaps = [np.inf if arrival is None else mean_or_none(arrival) for arrival, _ in laws]
    services = [mean_or_none(service) for _, service in laws]
    if not len(top.sources) or any(mean is None for mean in gaps + services):
        return None
    opened = top.reachable([top.nodes[source] for source in top.sources])
    links = [
        (top.nodes.index(Node(station, kind)), origin, p * q)
        for origin, node in enumerate(top.nodes)
        if counted[origin] and node in opened
        for kind, p in top.changes(node).items()
        if not callable(row := top.entry("routing", Node(node.station, kind)))
        for station, q in routing.outcomes(row).items()
        if station != routing.OUT
    ]
    # NumPy where it can: JAX would compile each of these operations, for seconds in all.
    xp: Any = jnp if is_traced((gaps, services, links)) else np
    targets, origins, chances = (
        xp.array([link[part] for link in links], float) for part in range(3)
    )
    nodes = np.arange(count)[:, None]
    flow = ((nodes == targets[None]) * chances[None]) @ (nodes == origins[None]).T
    # The small leak turns customers who can never leave into a huge load, and not a NaN.
    leak = 4 * jnp.finfo(flow.dtype).eps
    with np.errstate(all="ignore"):
        rates = xp.linalg.solve(xp.eye(count) * (1 + leak) - flow, 1 / xp.array(gaps))
        work = xp.where(np.array(counted), rates * xp.array(services), 0.0)
        at = top.station[None] == np.arange(top.stations)[:, None]
        return xp.sum(xp.where(at, work[None], 0.0), axis=1) / top.servers
