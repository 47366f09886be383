"""What a step adds to the sums of the channels, and to those of their derivatives.

A level that is held, times a clock c, is summed by parts: the sum of level[k] c[k] is the last
level times all of c, less each change of the level times the c before it. So a step pays for the
entries that change. The derivatives follow in the same way from those of the clock.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import add, either, get, put, selected
from jaxregen._base.types import Array, Known, Node, Sums
from jaxregen._derive.plan import Plan
from jaxregen._ir.analyses.entries import entry
from jaxregen._ir.analyses.sparse import Added, Held
from jaxregen._ir.graph import Graph, Op

# An array of terms this long is not multiplied by a score while it is all 0.
_LONG = 8


class Level(NamedTuple):
    """What a lane remembers of a `Held` part."""

    #: As it was in the last step.
    values: Array
    #: Where it may have changed since; and whether it may have changed anywhere.
    changes: list[Array]
    stale: Array


def held_parts(plan: Plan) -> list[tuple[int, Held]]:
    return [(c, part) for c, own in plan.parts.items() for part in own if isinstance(part, Held)]


def first_levels(plan: Plan) -> list[Level]:
    return [
        Level(
            jnp.zeros(plan.program.shape(c)),
            [np.zeros((), np.int32)] * len(part.changes),
            np.ones((), bool),
        )
        for c, part in held_parts(plan)
    ]


def term_nodes(plan: Plan, channels: Iterable[int]) -> list[Node]:
    """The nodes whose tangents the derivatives of `channels` need."""
    nodes = []
    for channel in channels:
        if channel not in plan.parts:
            nodes.append(plan.program.channels[channel])
        nodes += [part.value for part in plan.parts.get(channel, ()) if isinstance(part, Added)]
    return nodes


def with_changes(
    plan: Plan, known: Known, levels: list[Level], channels: Sums, slopes: list[Sums]
) -> tuple[list[Level], Sums, list[Sums]]:
    """The levels of this step, and the sums with what their changes take away."""
    graph, after = plan.program.step, []
    channels, slopes = dict(channels), [dict(sums) for sums in slopes]
    for (channel, part), (values, changes, stale) in zip(held_parts(plan), levels, strict=True):
        moving = [sums for sums in (channels, *slopes) if channel in sums]
        upset = functools.reduce(jnp.logical_or, graph.evaluate(part.restarts, known), stale)
        level = graph.evaluate(part.level, known).astype(float)
        whole = [sums[channel] - outer(sums[part.clock], level - values) for sums in moving]
        values, totals = either(upset, (level, whole), (values, [s[channel] for s in moving]))
        for index in changes:
            now = entry(graph, known, graph.varying, part.level, index).astype(float)
            fall, values = get(values, index) - now, put(values, index, now)
            totals = [
                _update_rows(add, total, sums[part.clock] * fall, index)
                for total, sums in zip(totals, moving, strict=True)
            ]
        for sums, total in zip(moving, totals, strict=True):
            sums[channel] = total
        indices = [(graph.evaluate(node, known), offset) for node, offset in part.changes]
        changes: list[Array] = [
            jnp.clip(jnp.reshape(index, ()).astype(np.int32) - offset, 0, len(values) - 1)
            for index, offset in indices
        ]
        upsets = graph.evaluate(part.upsets, known)
        after.append(
            Level(values, changes, functools.reduce(jnp.logical_or, upsets, np.zeros((), bool)))
        )
    return after, channels, slopes


def settled(
    plan: Plan, levels: list[Level], channels: Sums, slopes: list[Sums]
) -> tuple[Sums, list[Sums]]:
    """The sums of a block with their last terms. Arrays may have lanes on a last axis."""
    channels, slopes = dict(channels), [dict(sums) for sums in slopes]
    for (channel, part), level in zip(held_parts(plan), levels, strict=True):
        channels[channel] += channels[part.clock][None] * level.values
        for sums in (sums for sums in slopes if channel in sums):
            sums[channel] += sums[part.clock][:, None] * level.values[None]
    return channels, slopes


def added(
    plan: Plan,
    known: Known,
    channel: int,
    total: Array,
    counting: Array,
    terms: Callable[[Node], Array | None] | None = None,
) -> Array:
    """`total` with a step's terms, if the lane counts it. They are the channel's own; or, for its
    derivatives, `terms(node)`, which is None where that is 0."""
    graph, own = plan.program.step, terms is None
    terms = terms or functools.partial(graph.evaluate, values=known)

    def counted(term: Array) -> Array:
        # A choice between the new total and the old is a masked store, which is slow on AMD.
        return jnp.where(counting, term, 0.0)

    if channel not in plan.parts:
        op = graph.producer.get(node := plan.program.channels[channel])
        if own and op and plan.program.indexed and _is_seldom(graph, op):
            taken = graph.evaluate(graph.branch_of(op), known)
            return selected(taken, total + counted(graph.evaluate(op.inputs[2], known)), total)
        term = terms(node)
        return total if term is None else total + counted(term)
    for part in plan.parts[channel]:
        if isinstance(part, Added) and (term := terms(part.value)) is not None:
            index = graph.evaluate(part.scatter.inputs[1], known)
            rank = len(plan.program.shape(channel))
            total = _update_rows(
                functools.partial(_scattered, part), total, counted(term), index, rank
            )
    return total


def _is_seldom(graph: Graph, op: Op) -> bool:
    """Whether it gives a long array that is 0 but in a branch."""
    long = graph.avals[op.outputs[0]].size >= _LONG
    return long and graph.branch_of(op) is not None and graph.number(op.inputs[1]) == 0


def is_mostly_zero(plan: Plan, channel: int, rows: int) -> bool:
    """Whether a long array, such as one of last states, is worth testing for a term to add."""
    program = plan.program
    long = max(program.step.avals[program.channels[channel]].size, rows) >= _LONG
    return program.indexed and long and channel not in plan.parts


def outer(score: Array, term: Array) -> Array:
    """Each entry of `score`, a vector or one number, times `term`."""
    if jnp.ndim(score) == 0:
        return score * term
    return jnp.reshape(score, (-1,) + (1,) * jnp.ndim(term)) * jnp.expand_dims(term, 0)


def _scattered(part: Added, total: Array, index: Array, term: Array) -> Array:
    return part.scatter(total, index, term)[0]


def _update_rows(
    update: Callable[[Array, Array, Array], Array],
    total: Array,
    term: Array,
    index: Array,
    rank: int = 1,
) -> Array:
    """`update` on a channel's sums, or on each row of their derivatives."""
    if total.ndim == rank:
        return update(total, index, term)
    return jax.vmap(update, (0, None, 0))(total, index, term)
