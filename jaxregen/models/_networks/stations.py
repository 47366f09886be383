"""What a station does when a customer comes or goes, for all stations at once.

An event touches at most two nodes. Each is given as a boolean vector over the nodes, and each
operation is a masked update, so a step costs time in proportion to the size of the network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._model.draw import Draw
from jaxregen.models._networks.topology import UNLIMITED, Topology


class Customers(NamedTuple):
    """The customers in a network."""

    #: The number at each node.
    present: Any
    #: The services begun at each position, and those of them that are not interrupted.
    started: Any
    running: Any
    #: For each slot, the place in its station's line of the customer in it, from 1; or 0.
    place: Any
    #: The number at each station.
    number: Any = None

    @property
    def serving(self) -> jax.Array:
        return self.started if self.running is None else self.running


def sum_by(groups: np.ndarray, count: int, amounts: jax.Array) -> jax.Array:
    """The total of `amounts` in each of `count` groups."""
    if np.array_equal(groups, np.arange(count)):
        return amounts
    member = groups[None] == np.arange(count)[:, None]
    return jnp.sum(jnp.where(member, amounts[None], 0), axis=1, dtype=amounts.dtype)


def spread(groups: np.ndarray, values: jax.Array) -> jax.Array:
    """The value of its group, for each member."""
    if np.array_equal(groups, np.arange(len(values))):
        return values
    if values.dtype == bool:
        return jnp.any((groups[:, None] == np.arange(len(values))[None]) & values[None], axis=1)
    member = groups[:, None] == np.arange(len(values))[None]
    return jnp.sum(jnp.where(member, values[None], 0), axis=1, dtype=values.dtype)


def _ints(flags: jax.Array) -> jax.Array:
    return flags.astype(jnp.int32)


def _first(allowed: jax.Array) -> jax.Array:
    places = np.arange(len(allowed), dtype=np.int32)
    return places == jnp.min(jnp.where(allowed, places, len(allowed)))


def _least(allowed: jax.Array, keys: Any) -> jax.Array:
    return allowed & (keys == jnp.min(jnp.where(allowed, keys, UNLIMITED)))


def _at_random(draw: Draw, counts: jax.Array) -> jax.Array:
    """One place, with a chance in proportion to its count; none if all are 0."""
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    ticket = jnp.minimum((draw.uniform() * ends[-1]).astype(jnp.int32), ends[-1] - 1)
    return (ends - counts <= ticket) & (ticket < ends)


class Stations:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._nodes = len(topology.nodes)
        self._alone = self._nodes == len(set(topology.station))
        self._preempts = bool(topology.preempts.any()) and not self._alone
        self._slotted = np.isin(np.arange(self._nodes), topology.slot)

    def initial(self, population: np.ndarray) -> Customers:
        """The population, placed by priority and then by the name of its class."""
        top = self.topology
        started, place = np.zeros(len(top.position), np.int32), np.zeros(len(top.slot), np.int32)
        free, line = top.servers.copy(), np.zeros(top.stations, np.int32)
        for node in np.lexsort((top.kind, top.priority)):
            station, left = top.station[node], population[node]
            for position in np.flatnonzero(top.position == node):
                started[position] = min(left, top.capacity[position], free[station])
                left, free[station] = left - started[position], free[station] - started[position]
            for slot in np.flatnonzero(top.slot == node)[:left]:
                place[slot] = line[station] = line[station] + 1
        return Customers(population, started, started if self._preempts else None, place)

    def by_node(self, amounts: jax.Array) -> jax.Array:
        """The total over the positions of each node."""
        return sum_by(self.topology.position, self._nodes, amounts)

    def by_station(self, amounts: jax.Array) -> jax.Array:
        return sum_by(self.topology.station, self.topology.stations, amounts)

    def _neighbours(self, node: jax.Array) -> jax.Array:
        """The nodes at the station of `node`."""
        return (
            node if self._alone else spread(self.topology.station, self.by_station(_ints(node)) > 0)
        )

    def _at_station(self, amounts: jax.Array) -> jax.Array:
        """For each node, the total at its station."""
        return amounts if self._alone else spread(self.topology.station, self.by_station(amounts))

    def finish(self, customers: Customers, position: jax.Array, draw: Draw) -> Customers:
        """End the service at `position`, and give its server to the next customer."""
        top, ended = self.topology, _ints(position)
        node = self.by_node(ended)
        running = None if customers.running is None else customers.running - ended
        customers = Customers(
            customers.present - node, customers.started - ended, running, customers.place
        )
        here = self._neighbours(node > 0)
        waiting = customers.present - self.by_node(customers.started)
        best = here & (customers.present > self.by_node(customers.serving))
        if len(set(top.priority)) > 1:
            best = _least(best, top.priority)
        if customers.running is not None:
            # An interrupted service goes before any of its priority that has not begun.
            paused = jnp.where(spread(top.position, best), customers.started - customers.running, 0)
            resumed = _at_random(draw, paused)
            customers = customers._replace(running=customers.running + _ints(resumed))
            best &= ~jnp.any(resumed)
        chosen = best
        if len(top.slot):
            slot = spread(top.slot, best) & (customers.place > 0)
            head = _least(slot, customers.place)
            chosen = jnp.where(self._slotted, sum_by(top.slot, self._nodes, _ints(head)) > 0, best)
        if top.random.any():
            chosen = jnp.where(top.random, _at_random(draw, jnp.where(best, waiting, 0)), chosen)
        if len(top.slot):
            slot = spread(top.slot, chosen) & (customers.place > 0)
            taken = _least(slot, customers.place)
            if top.random[top.slot].any():
                taken = jnp.where(top.random[top.slot], _at_random(draw, _ints(slot)), taken)
            customers = self._leave_line(customers, taken, here)
        return self._begin(customers, chosen)

    def abandon(self, customers: Customers, slot: jax.Array) -> tuple[Customers, jax.Array]:
        """Also returns the node that the customer left."""
        node = sum_by(self.topology.slot, self._nodes, _ints(slot))
        customers = customers._replace(present=customers.present - node)
        return self._leave_line(customers, slot, self._neighbours(node > 0)), node > 0

    def arrive(
        self, customers: Customers, node: jax.Array, draw: Draw
    ) -> tuple[Customers, jax.Array]:
        """Also returns `node` if the customer was let in."""
        top = self.topology
        if np.any(top.room < UNLIMITED):
            node &= self._at_station(customers.present) < top.room[top.station]
        starts = node & (
            self._at_station(self.by_node(customers.serving)) < top.servers[top.station]
        )
        if customers.running is not None:
            rank = jnp.min(jnp.where(node & ~starts & top.preempts, top.priority, UNLIMITED))
            lower = (
                self._neighbours(node)
                & (top.priority > rank)
                & (self.by_node(customers.running) > 0)
            )
            lowest = spread(top.position, _least(lower, -top.priority))
            victim = _at_random(draw, jnp.where(lowest, customers.running, 0))
            customers = customers._replace(running=customers.running - _ints(victim))
            starts |= node & jnp.any(victim)
        if len(top.slot):
            queues = node & ~starts & self._slotted
            slot = _first(spread(top.slot, queues) & (customers.place == 0))
            draw.require_room(jnp.any(slot) | ~jnp.any(queues))
            last = jnp.max(jnp.where(spread(top.slot, self._neighbours(node)), customers.place, 0))
            customers = customers._replace(place=jnp.where(slot, last + 1, customers.place))
        return self._begin(
            customers._replace(present=customers.present + _ints(node)), starts
        ), node

    def _begin(self, customers: Customers, node: jax.Array) -> Customers:
        top = self.topology
        position = spread(top.position, node)
        if len(top.position) > self._nodes:
            position = _first(position & (customers.started < top.capacity))
        running = None if customers.running is None else customers.running + _ints(position)
        return customers._replace(started=customers.started + _ints(position), running=running)

    def _leave_line(self, customers: Customers, slot: jax.Array, station: jax.Array) -> Customers:
        gone = jnp.min(jnp.where(slot, customers.place, UNLIMITED))
        behind = spread(self.topology.slot, station) & (customers.place > gone)
        return customers._replace(place=jnp.where(slot, 0, customers.place - _ints(behind)))
