"""Where a customer goes after its service: its new class, its route, a fork or a join."""

import jax.numpy as jnp
import numpy as np

from jaxregen.models._networks import routing
from jaxregen.models._networks.dynamics.stations import Stations
from jaxregen.models._networks.topology import Node
from jaxregen.models.toolkit import Array, Index, get, pick


def route(
    stations: Stations, node: Index, customer: Array, served: Array
) -> tuple[Array, Array, Array]:
    """The next node, the customer who goes there (at a join, the job), and whether it goes."""
    tables, top, exit_node = stations.tables, stations.tables.top, node
    number, nowhere = tables.number, tables.nowhere
    if any(list(top.changes(node)) != [node.kind] for node in top.nodes):
        rows = {
            number(n): {number(Node(n.station, k)): p for k, p in top.changes(n).items()}
            for n in top.nodes
        }
        exit_node = routing.sample_row(stations.draw, rows, node, served, nowhere)
    rows = {n: top.entry("routing", n) for node in top.nodes for n in top.exits(node)}
    fixed = {
        number(n): {
            nowhere if station == routing.OUT else number(Node(station, n.kind)): p
            for station, p in routing.outcomes(row).items()
        }
        for n, row in rows.items()
        if isinstance(row, tuple)
    }
    target = routing.sample_row(stations.draw, fixed, exit_node, served, nowhere)
    rules: dict[Node, routing.Rule] = {n: rows[n] for n in rows if callable(rows[n])}
    for own, rule in rules.items():
        name, here = top.name("routing", own), served & (exit_node == number(own))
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
    return target, *_fork_or_join(stations, node, exit_node, target, customer, served)


def _fork_or_join(
    stations: Stations, node: Index, exit_node: Index, target: Array, customer: Array, served: Array
) -> tuple[Array, Array]:
    tables, pending, lines = stations.tables, stations.state.pending, stations.state.lines
    assert lines is not None
    parts = get(tables.parts, exit_node)
    forks, job = served & (parts > 0), stations.record("job", customer)
    joins = served & ~forks & (target == get(tables.join, node))
    missing = pick(forks, parts, stations.record("missing", job) - 1)
    stations.note(pick(forks, customer, job), forks | joins, missing=missing)
    stations.pend(
        coming=pick(forks, parts, pending.coming),
        cursor=pick(forks, get(tables.first_part, exit_node), pending.cursor),
        job=pick(forks, customer, pending.job),
    )
    stations.update(lines=lines.release(customer, joins))
    return pick(joins, job, customer), served & ~forks & (~joins | (missing == 0))
