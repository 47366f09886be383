"""Where a customer goes after its service: its new class, its route, a fork or a join."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import get, pick
from jaxregen.models._networks import routing
from jaxregen.models._networks.stations import Stations
from jaxregen.models._networks.topology import Node


def route(stations: Stations, node: Any, customer: Any, served: Any) -> tuple[Any, Any, Any]:
    """The target of one just served, who goes on (at a join, the whole job), and whether."""
    tables, top, leaver = stations.tables, stations.tables.top, node
    number, nowhere = tables.number, tables.nowhere
    if any(list(top.changes(node)) != [node.kind] for node in top.nodes):
        rows = {
            number(n): {number(Node(n.station, k)): p for k, p in top.changes(n).items()}
            for n in top.nodes
        }
        leaver = routing.sample_row(stations.draw, rows, node, served, nowhere)
    rows = {n: top.entry("routing", n) for node in top.nodes for n in top.leavers(node)}
    fixed = {
        number(n): {
            nowhere if station == routing.OUT else number(Node(station, n.kind)): p
            for station, p in routing.outcomes(row).items()
        }
        for n, row in rows.items()
        if isinstance(row, tuple)
    }
    target = routing.sample_row(stations.draw, fixed, leaver, served, nowhere)
    for own, rule in ((n, row) for n, row in rows.items() if callable(row)):
        name, here = top.name("routing", own), served & (leaver == number(own))
        present = stations.state.present.by_station[: tables.stations]
        chosen = routing.sample_rule(stations.draw, name, rule, present, here)
        known = np.array([routing.OUT, *top.destinations(own)])
        stations.draw.require(
            ~here | jnp.any(known == chosen), f"{name} must avoid a service of None"
        )
        there = pick(chosen == routing.OUT, nowhere, chosen + own.kind * tables.stations)
        target = pick(here, there, target)
    if not tables.forks:
        return target, customer, served
    return target, *_fork_or_join(stations, node, leaver, target, customer, served)


def _fork_or_join(
    stations: Stations, node: Any, leaver: Any, target: Any, customer: Any, served: Any
) -> tuple[Any, Any]:
    tables, pending, lines = stations.tables, stations.state.pending, stations.state.lines
    assert lines is not None
    parts = get(tables.parts, leaver)
    forks, job = served & (parts > 0), stations.record("job", customer)
    joins = served & ~forks & (target == get(tables.join, node))
    missing = pick(forks, parts, stations.record("missing", job) - 1)
    stations.note(pick(forks, customer, job), forks | joins, missing=missing)
    stations.pend(
        coming=pick(forks, parts, pending.coming),
        comer=pick(forks, get(tables.first_part, leaver), pending.comer),
        job=pick(forks, customer, pending.job),
    )
    stations.update(lines=lines.release(customer, joins))
    return pick(joins, job, customer), served & ~forks & (~joins | (missing == 0))
