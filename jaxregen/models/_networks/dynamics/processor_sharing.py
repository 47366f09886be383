"""Processor sharing, in virtual time.

All customers at such a station have had the same service since they met. So each gets a tag as it
comes: the service given so far, plus its own need. They leave in the order of their tags.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen.models._events.law_table import LawTable
from jaxregen.models._networks.dynamics.stations import Stations
from jaxregen.models._networks.topology import count_table
from jaxregen.models.toolkit import Array, Index, detach, get, order_key, padded, pick, put


def depart(stations: Stations, index: Array) -> tuple[Array, Array]:
    """The node and the customer whose service ends, if the clock `index` is such a station's."""
    tables, lines = stations.tables, stations.state.lines
    assert lines is not None
    ends, station = index < len(tables.sharing), get(padded(tables.sharing, tables.stations), index)
    ends = ends & ~get(tables.preemptive_lcfs, station)
    line = get(tables.line, get(tables.members[:, 0], station))
    customer = lines.first(line)
    stations.update(lines=lines.leave(customer, ends))
    others = get(stations.state.present.by_station, station) - 1
    _set_clock(stations, index, line, stations.record("tag", customer), others, ends)
    return stations.record("node", customer), customer


def admit(stations: Stations, node: Index, customer: Array, where: Array) -> Array:
    """Before a customer is counted at its node. Returns the clock that it changes."""
    tables, state, lines = stations.tables, stations.state, stations.state.lines
    assert lines is not None
    places = np.where(tables.preemptive_lcfs, np.int32(len(tables.sharing)), tables.share_clock)
    station, line = get(tables.station, node), get(tables.line, node)
    index = pick(where, get(places, station), len(tables.sharing))
    where, others = index < len(tables.sharing), get(state.present.by_station, station)
    passed = state.time - get(state.shares["since"], index)
    given = get(state.shares["given"], index) + passed / _stretch(stations, index, others)
    given = pick(others > 0, given, 0.0)
    nodes = (node for node in tables.top.nodes if tables.disciplines["ps"][node.station])
    tag = given + LawTable(tables.listed("services", nodes)).draw(stations.draw, node, where)
    tags, own = order_key(state.records["tag"]), order_key(tag)
    other = lax.while_loop(
        lambda other: where & (other < lines.size) & (get(tags, other) <= own),
        lambda other: get(lines.behind, other),
        get(lines.behind, lines.head(line)),
    )
    stations.note(customer, where, tag=tag)
    stations.update(lines=lines.cut_in(other, customer, where))
    _set_clock(stations, index, line, given, others + 1, where)
    return index


def _stretch(stations: Stations, index: Array, number: Array) -> jax.Array:
    """How many times as long a service takes, with `number` present."""
    servers = get(
        count_table(stations.tables.top.actual_servers[stations.tables.sharing], 1), index
    )
    return jnp.maximum(number / jnp.asarray(servers, float), 1.0)


def _set_clock(
    stations: Stations, index: Array, line: Array, given: Array, number: Array, where: Array
) -> None:
    state = stations.state
    assert state.lines is not None
    need = stations.record("tag", state.lines.first(line)) - given
    # Rounding may leave less than nothing. A need of 0 keeps its derivative.
    need -= detach(jnp.minimum(need, 0.0))
    left = pick(number > 0, need * _stretch(stations, index, number), 0.0)
    new = {"given": given, "since": state.time, "left": left, "present": number}
    stations.update(shares={n: put(state.shares[n], index, x, where) for n, x in new.items()})
