"""Which class a server takes under a policy: each that waits, in proportion to exp(score).

Where the policy pre-empts, the first customers of each class hold slots, whose clocks run only
while that class is chosen. The choice is part of the state, so it is part of a cycle's home too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen.models._networks.customers import Count, Customers
from jaxregen.models._networks.policies import Greedy
from jaxregen.models._networks.tables import Tables
from jaxregen.models.toolkit import Array, Index, detach, get, pick


def select_class(
    tables: Tables, state: Customers, draw: Draw, station: Array, ready: Array
) -> Index:
    """The place, among the `members` of a station, of the class that its free server takes."""
    scores = get(_scores(tables, state), get(tables.members, station))
    hits = _choice(tables, draw, list(jnp.unstack(scores)), list(jnp.unstack(ready)))
    return sum(pick(hit, place, 0) for place, hit in enumerate(hits))


def reassign_servers(tables: Tables, state: Customers, draw: Draw) -> Customers:
    """Each station that pre-empts gives out its servers afresh, one after another."""
    top, slots, usage = tables.top, tables.services, state.services
    scores, present = (jnp.unstack(x) for x in (_scores(tables, state), state.present.by_node))
    serving, busy, taken, running = (
        list(jnp.unstack(jnp.asarray(array)))
        for array in (state.serving.by_node, state.serving.by_station, *usage[:2])
    )
    for station in np.flatnonzero(tables.chooses):
        nodes, servers = tables.numbers(top.at[station]), top.servers[station]
        served: list[Any] = [np.int32(0)] * len(nodes)
        for _ in range(servers):
            ready = [present[node] > count for node, count in zip(nodes, served, strict=True)]
            hits = _choice(tables, draw, [scores[node] for node in nodes], ready)
            served = [count + pick(hit, 1, 0) for count, hit in zip(served, hits, strict=True)]
        busy[station] = jnp.asarray(sum(served))
        for node, count in zip(nodes, served, strict=True):
            serving[node] = running[slots.first[node]] = count
            taken[slots.first[node]] = jnp.minimum(present[node], servers)

    def whole(entries: list[jax.Array], size: int) -> jax.Array:
        """With its spare entries at 0, so that nothing is computed for them."""
        return jnp.stack([*entries[:size], *[np.int32(0)] * (len(entries) - size)])

    return state._replace(
        serving=Count(whole(busy, tables.stations), whole(serving, tables.nowhere)),
        services=usage._replace(
            taken=whole(taken, slots.count), running=whole(running, slots.count)
        ),
    )


def _scores(tables: Tables, state: Customers) -> jax.Array:
    """By node, with a spare last entry."""
    shape = (tables.stations, len(tables.top.classes))
    number = jnp.reshape(state.present.by_node[: tables.nowhere], shape[::-1]).T
    scores = jnp.asarray(tables.policy(number), float)
    if scores.shape not in (shape, shape[1:]):
        raise ArgumentError(
            f"scheduling must return a score for each station and class, of shape {shape}, but it "
            f"returns the shape {scores.shape}."
        )
    return jnp.concatenate([jnp.broadcast_to(scores, shape).T.ravel(), jnp.zeros(1)])


def _choice(
    tables: Tables, draw: Draw, scores: list[jax.Array], ready: list[jax.Array]
) -> list[jax.Array]:
    """For each class, whether it is taken. None is, if none is `ready`."""
    best, some, first = -jnp.inf, np.False_, np.int32(0)
    for place, (score, waits) in enumerate(zip(map(detach, scores), ready, strict=True)):
        better = waits & ((score > best) | jnp.isnan(score))
        best, first, some = jnp.where(better, score, best), pick(better, place, first), some | waits
    draw.require(~some | jnp.isfinite(best), "scheduling must give a waiting class a finite score")
    if not isinstance(tables.policy, Greedy):
        logits = [jnp.where(w, s - best, 0.0) for s, w in zip(scores, ready, strict=True)]
        total, ends = 0.0, []
        for logit, waits in zip(logits, ready, strict=True):
            ends.append(total := total + jnp.where(waits, jnp.exp(logit), 0.0))
        ticket = draw.uniform() * total
        first = draw.outcome(sum(pick(end < ticket, 1, 0) for end in ends), discrete=True)
        own = sum(jnp.where(first == place, logit, 0.0) for place, logit in enumerate(logits))
        draw.add_score(own - jnp.log(jnp.where(some, total, 1.0)))
    return [some & (first == place) for place in range(len(ready))]
