"""The epochs at which a network regenerates.

Its home is its starting state, less the customers who can leave. If every clock that runs there is
exponential, each return home ends a cycle. If one is not, a cycle ends when that clock runs out
at home, as when a customer comes to an empty network.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen.models._events.model import Fired
from jaxregen.models._networks.routing import OUT
from jaxregen.models._networks.stations import Customers, Stations
from jaxregen.models._networks.topology import UNLIMITED, Node, Topology


def returns(top: Topology, customers: Customers, fired: Fired, after: Customers) -> Any:
    ageing = _ageing(top)
    if not ageing:
        return _is_home(top, after)
    field, index = ageing[0]
    if field == "arrivals":
        return _is_home(top, customers) & fired["arrival"][list(top.sources).index(index)]
    # The routing is drawn in this step, so the new cycle must start from one outcome of it.
    home = top.nodes[index]
    kind = next(iter(top.changes(home)))
    target = Node(top.destinations(Node(home.station, kind))[0], kind)
    moved = _home(top) + [(node == target) - (node == home) for node in top.nodes]
    served = jnp.any(fired["service"] & (top.position == index))
    return _is_home(top, customers) & served & jnp.all(after.present == moved)


def drains(top: Topology) -> bool:
    return not len(top.sources) and not _home(top).any()


def why_never(top: Topology) -> str | None:
    ageing = _ageing(top)
    names = [top.name(field, top.nodes[node]) for field, node in ageing]
    if len(ageing) > 1:
        return (
            f"The network has no regeneration epochs that it can use: clocks of {names[0]} and "
            f"{names[1]} are not exponential, and run at the same time in its starting state."
        )
    # After that event, a random choice among classes would leave more than one possible state.
    mixed = len(top.nodes) > len(set(top.station)) and (top.random | top.preempts).any()
    if ageing and _home(top).any() and mixed:
        return f"The network has no regeneration epochs that it can use: {names[0]} ages."
    return None


def _home(top: Topology) -> np.ndarray:
    """The number at each node once the first customers who can leave have left."""

    def may_leave(node: Node) -> bool:
        full = top.room[node.station] < (UNLIMITED if len(top.sources) else top.population.sum())
        return (
            full
            or top.entry("patience", node) is not None
            or any(OUT in top.destinations(Node(node.station, kind)) for kind in top.changes(node))
        )

    if not top.population.any():
        return top.population
    leaves = [any(map(may_leave, top.reachable([node]))) for node in top.nodes]
    return np.where(leaves, 0, top.population)


def _is_home(top: Topology, customers: Customers) -> jax.Array:
    first = Stations(top).initial(_home(top))
    home = jnp.all(customers.present == first.present)
    if not first.present.any():
        return home
    # The same services, none interrupted, and each line in the same order of classes.
    last = [first.place[top.slot == node].max() for node in top.slot]
    home &= jnp.all(customers.started == first.started) & jnp.all(
        customers.serving == first.started
    )
    return home & jnp.all(customers.place <= np.array(last, np.int32))


def _ageing(top: Topology) -> list[tuple[str, int]]:
    """The clocks that run when the network is at home and are not exponential: field and node."""
    first = Stations(top).initial(_home(top))
    running = [("arrivals", node) for node in top.sources]
    running += [("services", node) for node in top.position[first.started > 0]]
    return [(f, node) for f, node in running if not top.entry(f, top.nodes[node]).is_memoryless()]
