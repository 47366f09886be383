"""Blocking after service: a customer who finds its next station full keeps its server."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._model.draw import Draw
from jaxregen.models._networks.dynamics.stations import Stations
from jaxregen.models.toolkit import Array, Index, add, get, padded, pick


def hold(stations: Stations, node: Index, target: Index, customer: Array, where: Array) -> None:
    """A customer who is no longer counted at `node` stays there, and waits for `target`."""
    tables, lines = stations.tables, stations.state.lines
    stations.count("present", node, where)
    _count(stations, node, target, where, 1)
    if lines is not None:
        stations.note(customer, where, target=target)
        line = tables.lines + get(tables.station, target)
        stations.update(lines=lines.join(line, customer, where))
    if stations.state.links is not None:
        stations.draw.seldom(where, functools.partial(_check_rings, stations), None)


def release(stations: Stations, station: Array, where: Array) -> tuple[Array, Array, Any]:
    """The node, the target and the number of the customer whom `station` has blocked longest."""
    tables, lines, customer = stations.tables, stations.state.lines, None
    if lines is None:
        moves = [(tables.blocked_by(s) or [(None, None)])[0] for s in range(tables.stations)]
        node, target = (
            get(padded(tables.numbers(side), tables.nowhere), station)
            for side in zip(*moves, strict=True)
        )
    else:
        customer = lines.first(tables.lines + pick(where, station, 0))
        node, target = stations.record("node", customer), stations.record("target", customer)
        stations.update(lines=lines.leave(customer, where))
    _count(stations, node, target, where, -1)
    return node, target, customer


def opening(stations: Stations, station: Array) -> Array:
    """`station`, if it has room for a customer whom it has blocked."""
    opens = (get(stations.state.holding, station) > 0) & ~stations.is_full(station)
    return pick(opens, station, stations.tables.stations)


def _count(stations: Stations, node: Index, target: Index, where: Array, change: int) -> None:
    tables, state, amount = stations.tables, stations.state, pick(where, change, 0)
    origin, full = get(tables.station, node), get(tables.station, target)
    stations.count("blocked", node, where, change)
    stations.update(holding=add(state.holding, full, amount))
    if state.links is not None:
        stations.update(links=add(state.links, origin * tables.stations + full, amount))


def _check_rings(stations: Stations, draw: Draw) -> None:
    """A station is stuck if only blocked customers could leave it, who wait for stuck ones."""
    tables, state, top = stations.tables, stations.state, stations.tables.top
    assert state.blocked is not None
    for ring in map(np.array, tables.deadlocks()):
        present, blocked = (get(count.by_station, ring) for count in (state.present, state.blocked))
        patient = np.array([all(top.entry("patience", n) is None for n in top.at[s]) for s in ring])
        stuck = (blocked > 0) & (
            (blocked == present) | (patient & (blocked >= top.actual_servers[ring]))
        )
        links = get(state.links, (ring[:, None] * tables.stations + ring[None]).ravel())
        links = links.reshape(len(ring), len(ring))

        def narrowed(
            _: int, stuck: jax.Array, links: jax.Array = links, blocked: jax.Array = blocked
        ) -> jax.Array:
            return stuck & (jnp.sum(jnp.where(stuck[None], links, 0), 1, np.int32) == blocked)

        names = f"{', '.join(map(str, ring[:-1]))} and {ring[-1]}"
        draw.require(
            ~jnp.any(lax.fori_loop(0, len(ring), narrowed, stuck)),
            f"the network came to a deadlock among the stations {names}: each server of a full "
            "station waits for room at another. Give one of them more room, or when_full='lose'",
        )
