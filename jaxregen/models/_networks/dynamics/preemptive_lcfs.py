"""Pre-emptive last come first served, where an interrupted service later resumes.

All customers at such a station stand in one line, in order of arrival, and the last of them have
the servers. A customer's tag is the time at which its service will end, or while it is interrupted
the work that it still needs. As under processor sharing, one clock times the next departure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxregen.models._events.law_table import LawTable
from jaxregen.models._networks.dynamics.stations import Stations
from jaxregen.models._networks.topology import count_table
from jaxregen.models.toolkit import Array, Index, detach, get, order_key, padded, pick, put


class _Place(NamedTuple):
    """The station of an event, if `where`: its clock, line, servers and the number present."""

    where: Array
    clock: Array
    line: Array
    servers: Array
    present: Array


def depart(stations: Stations, clock: Array) -> tuple[Array, Array]:
    """The node and the customer whose service ends, if `clock` is that of such a station."""
    tables, lines = stations.tables, stations.state.lines
    assert lines is not None
    station = get(padded(tables.sharing, tables.stations), clock)
    place = _place(stations, station, get(tables.preemptive_lcfs, station))
    oldest, customer = _in_service(stations, place, place.present)
    resumes = place.where & (place.present > place.servers)
    _switch(stations, get(lines.ahead, oldest), resumes, 1)
    stations.update(lines=lines.leave(customer, place.where))
    _set_clock(stations, place, place.present - 1)
    return stations.record("node", customer), customer


def admit(stations: Stations, node: Index, customer: Array, where: Array) -> Array:
    """Before a customer is counted at its node. Returns the clock that it changes."""
    tables, state = stations.tables, stations.state
    assert state.lines is not None
    station = get(tables.station, node)
    place = _place(stations, station, where & get(tables.preemptive_lcfs, station))
    oldest, _ = _in_service(stations, place, place.present)
    _switch(stations, oldest, place.where & (place.present >= place.servers), -1)
    nodes = (own for own in tables.top.nodes if tables.preemptive_lcfs[own.station])
    work = LawTable(tables.listed("services", nodes)).draw(stations.draw, node, place.where)
    stations.note(customer, place.where, tag=state.time + work)
    stations.update(lines=state.lines.join(place.line, customer, place.where))
    _set_clock(stations, place, place.present + 1)
    return place.clock


def _place(stations: Stations, station: Array, where: Array) -> _Place:
    tables = stations.tables
    return _Place(
        where,
        pick(where, get(tables.share_clock, station), len(tables.sharing)),
        get(tables.line, get(tables.members[:, 0], station)),
        get(count_table(tables.top.actual_servers, 1), station),
        get(stations.state.present.by_station, station),
    )


def _in_service(stations: Stations, place: _Place, present: Array) -> tuple[Array, Array]:
    """Of the customers in service, the one who came first, and the one who will be done first."""
    tables, lines = stations.tables, stations.state.lines
    assert lines is not None
    last = lines.last(place.line)
    if tables.top.servers[tables.preemptive_lcfs[: tables.stations]].max() == 1:
        return last, last
    tags = order_key(stations.state.records["tag"])

    def further(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        customer, soonest = get(lines.ahead, found[0]), found[1]
        return customer, pick(get(tags, customer) <= get(tags, soonest), customer, soonest)

    busy = pick(place.where, jnp.minimum(present, place.servers), 0)
    return lax.fori_loop(1, busy, further, (last, last))


def _switch(stations: Stations, customer: Array, where: Array, change: int) -> None:
    """Resume a service if `change` is 1, and interrupt it if -1."""
    tag = stations.record("tag", customer) + change * stations.state.time
    stations.note(customer, where, tag=tag)
    stations.count("serving", stations.record("node", customer), where, change)


def _set_clock(stations: Stations, place: _Place, present: Array) -> None:
    state = stations.state
    left = stations.record("tag", _in_service(stations, place, present)[1]) - state.time
    new = {"left": pick((present > 0) & (detach(left) > 0), left, 0.0), "present": present}
    new = {name: put(state.shares[name], place.clock, x, place.where) for name, x in new.items()}
    stations.update(shares=state.shares | new)
