"""Which of the failed components the crews repair."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxregen._model.draw import Draw
from jaxregen.models._events.lines import Lines
from jaxregen.models.toolkit import Array, Index, add, get, padded_full, pick, put

# A crew looks into a line for each priority.
_MOST_PRIORITIES = 4


class Crews(NamedTuple):
    """The fields of a `Reliability` that say who is repaired when."""

    #: For each component, its crew and its priority.
    crews: np.ndarray
    priorities: np.ndarray
    #: For each crew.
    repairers: np.ndarray
    preemptive: np.ndarray
    discipline: np.ndarray
    repair_needs: Mapping[int, Sequence[int]] | None


class Condition(NamedTuple):
    up: Array
    #: Whether each component has a repairer now.
    in_repair: Array
    #: How many have failed, and whether the system has been down since none had.
    failed: Array | np.integer
    has_failed: Array | np.bool_
    #: The order in which the failed components failed, from 1; or `RepairShop`.
    order: Any


class RepairShop(NamedTuple):
    #: The components that wait, by crew and priority; and the repairers of each crew at work.
    lines: Lines
    busy: Array
    #: The component whose repair the last event began, or the number of components.
    begun: Index


def is_local(system: Crews) -> bool:
    """Whether an event changes only its own component and the next in line."""
    levels = len(set(system.priorities))
    ordered = "random" not in system.discipline and not (levels > 1 and np.any(system.preemptive))
    return bool(ordered and not system.repair_needs and levels <= _MOST_PRIORITIES)


def empty_repair_shop(system: Crews) -> RepairShop:
    count, crews = len(system.crews), len(system.repairers)
    return RepairShop(
        Lines.empty(crews * _MOST_PRIORITIES, count), padded_full(crews), np.int32(count)
    )


def apply_event(system: Crews, state: Condition, part: Array, fails: Array) -> Condition:
    """The state after `part` fails or is repaired, in a system that `is_local`."""
    count, (lines, busy, _) = len(system.crews), state.order
    ranks = np.unique(system.priorities, return_inverse=True)[1].astype(np.int32)
    crew = get(np.array(system.crews, np.int32), part)
    free = get(busy, crew) < get(np.array(system.repairers, np.int32), crew)
    following = lines.size
    for rank in range(ranks.max(), -1, -1):
        first = lines.first(crew * _MOST_PRIORITIES + rank)
        following = pick(first < lines.size, first, following)
    begins, begun = pick(fails, free, following < lines.size), pick(fails, part, following)
    lines = lines.join(crew * _MOST_PRIORITIES + get(ranks, part), part, fails & ~free)
    lines = lines.leave(following, ~fails)
    busy = add(busy, crew, pick(begins, 1, 0) - pick(fails, 0, 1))
    in_repair = put(put(state.in_repair, part, False), pick(begins, begun, part), begins)
    return state._replace(
        up=put(state.up, part, ~fails),
        in_repair=in_repair,
        failed=state.failed + pick(fails, 1, -1),
        order=RepairShop(lines, busy, pick(begins, begun, count)),
    )


def assign_repairers(system: Crews, state: Condition, working: Array, draw: Draw) -> Array:
    """Each crew takes those that stand first: by priority, being in hand, and order."""
    crews, ranks, count = system.crews, system.priorities, len(state.up)
    ready = ~state.up
    if system.repair_needs:
        ready &= ~jnp.any(matrix(system.repair_needs, count) & ~working[None], axis=1)
    sizes = system.repairers[crews]
    if np.all(sizes >= np.bincount(crews)[crews]):
        return ready
    preempts = system.preemptive[crews]
    tier = 2 * ranks + ~state.in_repair * np.where(preempts, 1, 2 * ranks.max() + 1)
    order = state.order.astype(float)
    if "random" in system.discipline:
        random = system.discipline[crews] == "random"
        order = jnp.where(random, draw.uniform((count,)), order)
    # The order fills the gap between tiers. Of those that failed together, the lower leads.
    order = order + np.arange(count) * (order >= 1) / count
    place = jnp.where(ready, tier + order / (order + 1), math.inf)
    if len(set(crews)) == 1 and sizes[0] == 1:  # Cheaper than comparing every pair.
        return ready & (place == jnp.min(place))
    ahead = (crews[None] == crews[:, None]) & (place[None] < place[:, None])
    return ready & (jnp.sum(ahead, axis=1, dtype=jnp.int32) < sizes)


def matrix(links: Mapping[int, Sequence[int]] | None, count: int) -> np.ndarray:
    found = np.zeros((count, count), bool)
    for source, targets in (links or {}).items():
        found[source, list(targets)] = True
    return found
