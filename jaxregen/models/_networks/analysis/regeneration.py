"""The epochs at which a network regenerates.

The regeneration state, or home, is the starting state less the customers who can leave, and with
the others moved on from transient stations. If every clock that runs there is exponential, each
return to it ends a cycle. If one is not, a cycle ends when that clock runs out there, as when a
customer comes to an empty network, or when a period ends.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen.models._events.fired import Fired
from jaxregen.models._networks.analysis.ipa_conditions import commuting_parameters
from jaxregen.models._networks.customers import Customers, initial, placed
from jaxregen.models._networks.dynamics.event import is_pending
from jaxregen.models._networks.tables import Tables
from jaxregen.models._networks.topology import Node
from jaxregen.models.toolkit import Index, Mask, either, get


def returns(tables: Tables, customers: Customers, fired: Fired, after: Customers) -> Mask:
    top, ageing = tables.top, _ageing(tables)
    if why_no_cycles(tables):
        return False
    if top.timetable is not None:
        return ends_period(fired, after) & _is_home(tables, customers)
    ageing = ageing or _first_stream(tables)
    if not ageing:
        return _is_home(tables, after)
    field, node = ageing[0]
    if field == "arrivals":
        return _is_home(tables, customers) & (fired.index("arrival") == tables.rates.index(node))
    # The routing is drawn in this step, so the new cycle must start from one outcome of it.
    home = initial(tables, tables.recurrence.home).present.by_node
    places = np.arange(len(home))
    change = np.int32(1) * (places == tables.number(top.next[node][0])) - (
        places == tables.number(node)
    )
    moved = home + change
    served = get(tables.services.node, fired.index("service")) == tables.number(node)
    return _is_home(tables, customers) & served & jnp.all(after.present.by_node == moved)


def _first_stream(tables: Tables) -> list[tuple[str, Node]]:
    """The first stream of an open network that IPA serves, whose arrivals then end the cycles.

    When such a network empties, the time to the next arrival keeps a tangent from the busy period.
    That biases a derivative by one cycle's worth, which is all there is to that of a throughput.
    """
    plain = tables.rates and not (tables.recurrence.home or _is_drawn(tables))
    wanted = plain and commuting_parameters(tables, "throughput")
    return [("arrivals", tables.rates[0])] if wanted else []


def _is_drawn(tables: Tables) -> bool:
    """Whether an arrival to an empty network can leave more than one state."""
    return bool(tables.has_pending or len(tables.sharing) or any(tables.listed("balking")))


def ends_period(fired: Fired, after: Customers) -> Mask:
    return True if after.part is None else fired.of("part") & (after.part == 0)


def why_no_steady_state(tables: Tables) -> str | None:
    if (node := tables.recurrence.undecided) is not None:
        return (
            "The network has no single steady state: the customers who start at station "
            f"{node.station} end up for good where chance decides, or find no room there. Put the "
            "population where it is to stay, or use finite_horizon."
        )
    if not tables.top.sources and not tables.recurrence.home:
        return (
            "The network has no steady state: nobody arrives and customers can leave, so it "
            "drains. Make each row of routing sum to 1, or use finite_horizon."
        )
    return None


def conserves_customers(tables: Tables) -> bool:
    kept = sum(tables.recurrence.home.values())
    return not tables.top.sources and kept == sum(tables.top.population.values())


def why_no_cycles(tables: Tables) -> str | None:
    top, ageing, home = tables.top, _ageing(tables), tables.recurrence.home
    names = [top.name(field, node) for field, node in ageing]
    never = "The network has no regeneration epochs that it can use"
    if len(ageing) > 1:
        return (
            f"{never}: clocks of {names[0]} and {names[1]} are not exponential, and run at the "
            "same time in its starting state."
        )
    if home and (tables.timed or any(node.station in tables.sharing for node in home)):
        return f"{never}: it is never empty, and the past of its customers matters."
    paused = [node for node in home if tables.chooses[node.station]]
    if not all(top.entry("services", node).is_memoryless() for node in paused):
        return f"{never}: it is never empty, and scheduling interrupts services that have an age."
    # After that event, a random choice would leave more than one possible state.
    mixed = tables.width > 1 and (tables.disciplines["random"] | tables.preempts).any()
    mixed |= tables.policy is not None
    if ageing and (top.timetable is not None or _is_drawn(tables) or (home and mixed)):
        return f"{never}: {names[0]} is not exponential."
    return None


def _is_home(tables: Tables, customers: Customers) -> Mask:
    population = tables.recurrence.home
    is_own = population == tables.top.population
    home = customers.total == sum((tables.top.actual_population if is_own else population).values())
    for flag in is_pending(tables, customers).values():
        home &= ~flag
    if not population:
        return home
    # The same services, none interrupted or blocked, and each line in the same order of classes.
    first = initial(tables, population)
    for name in ("present", "serving", "blocked"):
        if (count := getattr(customers, name)) is not None:
            home &= jnp.all(count.by_node == getattr(first, name).by_node)
    if tables.preempts.any():
        home &= jnp.all(customers.services.running == customers.services.taken)
    lines = [tables.line[tables.number(node)] for node in population]
    for line in (line for line in set(lines) if lines.count(line) > 1 and tables.tracked):
        home = either(home, _same_order(first, customers, line), np.False_)
    return home


def _same_order(first: Customers, customers: Customers, line: int) -> jax.Array:
    assert first.lines is not None and customers.lines is not None
    wanted, link, lines = [], first.lines.head(line), customers.lines
    while (link := first.lines.behind[link]) < first.lines.size:
        wanted.append(first.records["node"][link])

    def follow(link: Index, node: Index) -> tuple[Index, Mask]:
        link = get(lines.behind, link)
        return link, get(customers.records["node"], link) == node

    return jnp.all(lax.scan(follow, np.int32(lines.head(line)), np.array(wanted, np.int32))[1])


def _ageing(tables: Tables) -> list[tuple[str, Node]]:
    """The clocks that run when the network is at home and are not exponential: field and node."""
    top, home = tables.top, tables.recurrence.home
    running = [("arrivals", node) for node in tables.rates]
    if home:
        serving = placed(tables, home, top.servers).serving.by_node
        running += [("services", n) for n in home for _ in range(min(serving[tables.number(n)], 2))]
    return [(field, node) for field, node in running if not top.entry(field, node).is_memoryless()]
