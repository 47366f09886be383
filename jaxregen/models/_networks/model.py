"""Queueing networks with several classes of customers."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Requirement
from jaxregen._base.types import State
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Level, Ratio, Total
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.model import EventModel, Fired
from jaxregen.models._networks import returns, traffic
from jaxregen.models._networks import routing as _routing
from jaxregen.models._networks.stations import Customers, Stations, sum_by
from jaxregen.models._networks.topology import UNLIMITED, Node, Topology, normalized

_LONGEST_LINE = 1024


class Network(EventModel):
    """An open, closed or mixed network (Nakayama and Shahabuddin 1998, section 5.2).

    An argument is a list with an entry for each station. With several classes, `services` is a dict
    of such lists by class name, and so may be `arrivals`, `routing`, `patience` and `population`.
    Of simultaneous events, services end first, then customers abandon, then they arrive; each kind
    by station and then by class name. `until=` sees a state whose `number` is the number at each
    station.

    Measures, each with an entry for each station; "wait/urgent" is "wait" for the class "urgent":
        number, utilization: Time averages. With unlimited servers, utilization is 0.
        wait, sojourn: The time out of service, and in all, per visit, by Little's law. They count
            customers who abandon, and are 0 where a class never comes. In `finite_horizon` they
            are cut at the horizon: a visit that is still open counts with its time so far.
        throughput: Services ended per unit time.
        loss: With a finite `room`, the share of arrivals that find it full. Those from other
            stations count, and so does each re-entry of one customer.
        abandonment: With `patience`, the share of admitted customers who give up.
        overflow: With `overflow`, the share of the time with at least that many present.
        arrived, final_number, overflowed: In `finite_horizon`, the number who come, the number
            present at the end, and the probability of ever reaching `overflow`.
        total_number, total_overflow, total_overflowed: One number, for the whole network.

    Args:
        services: The law of a service time, or None where the class never comes.
        arrivals: The law of the time between arrivals from outside, or None.
        routing: Row i has the probability of going from station i to each station; the others
            leave. Zeros are not parameters. In a row that sums to 1 the last entry is not either:
            it becomes "rest", and takes up any change in the others. A row may also be a function
            from the number at each station to those probabilities, such as `ShortestQueue`.
        servers: The number of servers; None for no limit.
        room: The most that a station holds, in service or waiting; None for no limit. A customer
            who finds it full is lost, also one who comes from another station.
        priorities: A dict by class; a lower number is served first.
        preemptive: Whether a higher priority interrupts a service, which later resumes. Among the
            lowest priority in service, the one to interrupt or resume is chosen at random.
        discipline: "fcfs" or "random", within a priority.
        patience: The law of how long a customer waits for its service to begin before it leaves.
        class_changes: `{old: {new: probability}}` or None, applied after a service there. The
            customer then takes the route of its new class.
        population: The number at each station at the start. Without arrivals the network is closed.
        overflow: The number of customers that counts as an overflow.
        line_bound: The first length of the arrays that keep a line in order. It does not limit the
            line: a run that outgrows it is repeated with twice the length.
    """

    services: Any
    arrivals: Any = None
    routing: Any = None
    servers: Any = 1
    room: Any = None
    priorities: Any = None
    preemptive: Any = False
    discipline: Any = "fcfs"
    patience: Any = None
    class_changes: Any = None
    population: Any = None
    overflow: int | None = None
    line_bound: int = 32

    regenerates_by_construction: ClassVar[bool] = True

    def _check_structure(self) -> None:
        for name, value in normalized(self).items():
            object.__setattr__(self, name, value)

    def requirements(self) -> Iterator[Requirement]:
        return Topology(self).requirements()

    def initial(self, draw: Draw) -> Customers:
        top = Topology(self)
        return Stations(top).initial(top.population)

    def clocks(self, customers: Customers) -> dict[str, Clock]:
        top = Topology(self)

        def laws(field: str, nodes: np.ndarray) -> list[Any]:
            return [top.entry(field, top.nodes[node]) for node in nodes]

        varies = customers.running is not None or np.any(top.capacity > 1)
        speed = customers.serving if varies else 1.0
        services = laws("services", top.position)
        clocks = {"service": Clock(services, customers.started > 0, speed, cancellable=False)}
        if len(slots := top.impatient):
            clocks["patience"] = Clock(
                laws("patience", top.slot[slots]), _take(customers.place, slots) > 0
            )
        if len(top.sources):
            clocks["arrival"] = Clock(laws("arrivals", top.sources), cancellable=False)
        return clocks

    def transition(self, customers: Customers, fired: Fired, draw: Draw) -> Customers:
        return self.transition_with_measures(customers, fired, draw)[0]

    def measures(self, customers: Customers, fired: Fired, after: Customers) -> Mapping[str, Any]:
        """The measures that the states alone give. The rest need to know who moved."""
        return self._by_station(customers, after, {})

    def transition_with_measures(
        self, customers: Customers, fired: Fired, draw: Draw
    ) -> tuple[Customers, Mapping[str, Any]]:
        top = Topology(self)
        stations = Stations(top)
        served = stations.by_node(fired["service"].astype(jnp.int32)) > 0
        after, moves = stations.finish(customers, fired["service"], draw), {"served": served}
        if "patience" in fired:
            slot = sum_by(top.impatient, len(top.slot), fired["patience"].astype(jnp.int32)) > 0
            after, moves["abandoned"] = stations.abandon(after, slot)
        offered = self._destination(top, served, stations.by_station(after.present), draw)
        if "arrival" in fired:
            offered |= sum_by(top.sources, len(top.nodes), fired["arrival"].astype(jnp.int32)) > 0
        after, admitted = stations.arrive(after, offered, draw)
        return after, self._by_station(
            customers, after, moves | {"offered": offered, "admitted": admitted}
        )

    def _destination(self, top: Topology, served: jax.Array, number: jax.Array, draw: Draw) -> Any:
        """The node that the customer just served goes to, after any change of class."""
        leavers, leaving, kind = top.nodes, served, 0
        if len(top.classes) > 1:
            changes = [top.changes(node) for node in top.nodes]
            kind = _routing.sample_row(draw, changes, served)
            pairs = zip(top.station, changes, strict=True)
            leavers = sorted({Node(int(station), new) for station, row in pairs for new in row})
            places, kinds = np.array(leavers, np.int32).T
            leaving = (places == _routing.look_up(top.station, served)) & (kinds == kind)
        rows = [top.entry("routing", node) for node in leavers]
        fixed = [{_routing.OUT: 1.0} if callable(row) else _routing.outcomes(row) for row in rows]
        station = _routing.sample_row(draw, fixed, leaving)
        for index, row in enumerate(rows):
            if callable(row):
                name, here = top.name("routing", leavers[index]), leaving[index]
                chosen = _routing.sample_rule(draw, name, row, number, here)
                known = np.array([_routing.OUT, *top.destinations(leavers[index])])
                draw.require(
                    ~here | jnp.any(known == chosen), f"{name} must avoid a service of None"
                )
                station = jnp.where(here, chosen, station)
        return (top.station == station) & (top.kind == kind)

    def _by_station(
        self, customers: Customers, after: Customers, moves: Mapping[str, Any]
    ) -> dict[str, Any]:
        top = Topology(self)
        stations, measures = Stations(top), {}
        serving = stations.by_node(customers.serving)
        for suffix, members in _groups(top):

            def total(amounts: jax.Array, members: np.ndarray = members) -> jax.Array:
                amounts = amounts.astype(jnp.int32)
                return stations.by_station(amounts if members.all() else amounts * members)

            def per(amounts: jax.Array, members: np.ndarray = members) -> jax.Array:
                unvisited = top.by_station(members) == 0
                return total(amounts) + unvisited if unvisited.any() else total(amounts)

            number, busy = total(customers.present), total(serving)
            shares = np.where(top.servers < UNLIMITED, 1 / top.servers, 0.0)
            own: dict[str, Any] = {"number": Level(number), "utilization": Level(busy * shares)}
            if moves:
                own["wait"] = Ratio(Level(number - busy), per(moves["admitted"]))
                own["sojourn"] = Ratio(Level(number), per(moves["admitted"]))
                own["throughput"] = Ratio(total(moves["served"]), Level(1.0))
                own["arrived"] = Total(total(moves["offered"]))
            if moves and np.any(top.room[top.station[members]] < UNLIMITED):
                lost = moves["offered"] & ~moves["admitted"]
                own["loss"] = Ratio(total(lost), per(moves["offered"]))
            if "abandoned" in moves and members[top.slot[top.impatient]].any():
                own["abandonment"] = Ratio(total(moves["abandoned"]), per(moves["admitted"]))
            own |= self._overflows("", number, total(after.present))
            measures |= {name + suffix: measure for name, measure in own.items()}
        now, later = (jnp.sum(each.present, dtype=jnp.int32) for each in (customers, after))
        return measures | {"total_number": Level(now)} | self._overflows("total_", now, later)

    def _overflows(self, prefix: str, now: jax.Array, later: jax.Array) -> dict[str, Any]:
        if self.overflow is None:
            return {}
        return {
            f"{prefix}overflow": Level(now >= self.overflow),
            f"{prefix}overflowed": Ever(jnp.maximum(now, later) >= self.overflow),
        }

    def terminal(self, customers: Customers) -> dict[str, Any]:
        top = Topology(self)
        return {
            f"final_number{suffix}": Stations(top).by_station(customers.present * members)
            for suffix, members in _groups(top)
        }

    def visible_state(self, state: State) -> Customers:
        customers = super().visible_state(state)
        return customers._replace(number=Stations(Topology(self)).by_station(customers.present))

    def returns(self, customers: Customers, fired: Fired, after: Customers) -> Any:
        return returns.returns(Topology(self), customers, fired, after)

    def allows_batch_means(self) -> bool:
        return True

    def why_no_cycles(self) -> str | None:
        return returns.why_never(Topology(self))

    def traffic_intensity(self) -> Any:
        top = Topology(self)
        return np.inf if returns.drains(top) else traffic.loads(top)

    def explain_overload(self) -> str:
        if returns.drains(Topology(self)):
            return (
                "The network has no steady state: nobody arrives and customers can leave, so it "
                "drains. Make each row of routing sum to 1, or use finite_horizon."
            )
        loads = np.nan_to_num(self.traffic_intensity(), nan=np.inf)
        station = int(np.argmax(loads))
        if loads[station] > 1e9:
            return f"The network is unstable: routing never lets customers leave station {station}."
        return (
            f"The network is unstable: work arrives at station {station} at {loads[station]:.2f} "
            "times the rate that its servers can do it. Shorten its services, raise "
            f"servers[{station}], or use finite_horizon."
        )

    def with_larger_arrays(self) -> "Network | None":
        if self.line_bound >= _LONGEST_LINE:
            return None
        return eqx.tree_at(lambda network: network.line_bound, self, 2 * self.line_bound)


def _groups(top: Topology) -> Iterator[tuple[str, np.ndarray]]:
    """The suffix of each set of measures, and the nodes that it covers."""
    yield "", np.ones(len(top.nodes), bool)
    for kind, name in enumerate(top.classes):
        if name is not None and np.any(top.kind == kind):
            yield f"/{name}", top.kind == kind


def _take(array: jax.Array, places: np.ndarray) -> jax.Array:
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    return jnp.concatenate([array[run[0] : run[-1] + 1] for run in runs])
