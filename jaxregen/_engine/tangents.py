"""Derivatives of a graph, one operation at a time. A node that is absent has derivative zero."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._engine.graph import Graph, Op
from jaxregen._engine.ties import KINKS, Ties, slack

# At some points these have an infinite slope, which must not turn a zero tangent into NaN.
_SINGULAR = frozenset({"sqrt", "rsqrt", "cbrt", "log", "log1p", "pow"})
_MULTIPLYING = _SINGULAR | {"mul", "div", "exp", "integer_pow", "square", "lgamma", "igammac"}


def _path(graph: Graph, sources: Any, targets: Any, scored: bool) -> list[Op]:
    """The operations that carry a tangent from `sources` to `targets`."""
    reached, forward = set(sources), []
    for op in graph.ops:
        if not reached.isdisjoint(op.inputs) and not op.stops_tangent(scored):
            forward.append(op)
            reached.update(node for node in op.outputs if graph.is_float(node))
    wanted, path = set(targets) & reached, []
    for op in reversed(forward):
        if not wanted.isdisjoint(op.outputs):
            path.append(op)
            wanted.update(reached.intersection(op.inputs))
    return path[::-1]


class Rule(NamedTuple):
    """How tangents pass."""

    #: Whether the outcomes of draws are held fixed.
    scored: bool
    #: Which kinks can tie, if the graph is a step.
    ties: Ties | None = None
    #: Whether a tie takes the mean of its branches, which gives a subgradient, or the one-sided
    #: derivative along the tangent (Homem-de-Mello 2001, equation 6.2).
    averaged: bool = False


def push(
    graph: Graph, values: dict[int, Any], seeds: dict[int, Any], targets: list[int], rule: Rule
) -> dict[int, Any]:
    """Forward mode: the tangents of `targets`, given those of the nodes in `seeds`."""
    tangents = dict(seeds)
    for op in _path(graph, seeds, targets, rule.scored):
        primals = [values[node] for node in op.inputs]
        changes = [tangents.get(node) for node in op.inputs]
        if op.name in KINKS:
            watched = rule.ties is not None and op in rule.ties.watched
            apart = rule.ties is not None and rule.ties.cannot(op)
            gap = None if apart else slack(graph, values, op) if watched else 0.0
            results = [_at_kink(op, primals, changes, gap, rule.averaged)]
        else:
            results = _tangent(op, primals, changes)
        pairs = zip(op.outputs, results, strict=True)
        tangents.update((node, result) for node, result in pairs if graph.is_float(node))
    return {node: tangents[node] for node in targets if node in tangents}


def pull(graph: Graph, values: dict[int, Any], sources: list[int], target: int) -> list[Any]:
    """Reverse mode, with the outcomes of draws held fixed: the gradient of a scalar `target`."""
    path = _path(graph, sources, [target], scored=True)
    live = {node for op in path for node in op.outputs if graph.is_float(node)}.union(sources)
    cotangents = {target: jnp.ones(())}
    for op in reversed(path):
        moving = [place for place, node in enumerate(op.inputs) if node in live]
        primals = [values[node] for node in op.inputs]
        kept = [place for place, node in enumerate(op.outputs) if node in cotangents]
        incoming = [cotangents[op.outputs[place]] for place in kept]
        for place, part in zip(
            moving, _cotangent(op, primals, moving, kept, incoming), strict=True
        ):
            node = op.inputs[place]
            cotangents[node] = cotangents[node] + part if node in cotangents else part
    return [cotangents.get(node, jnp.zeros(graph.avals[node].shape)) for node in sources]


def _partial(op: Op, primals: Sequence[Any], moving: Sequence[int]) -> Any:
    def call(*arguments: Any) -> list[Any]:
        replaced = dict(zip(moving, arguments, strict=True))
        return op(*(replaced.get(place, primal) for place, primal in enumerate(primals)))

    return call


def _tangent(op: Op, primals: list[Any], tangents: list[Any]) -> list[Any]:
    moving = [place for place, tangent in enumerate(tangents) if tangent is not None]
    arguments = [jnp.asarray(primals[place]) for place in moving]
    changes = [tangents[place] for place in moving]
    _, results = jax.jvp(_partial(op, primals, moving), arguments, changes)
    if op.name in _SINGULAR and len(changes) == 1:
        return [jnp.where(changes[0] == 0, 0.0, results[0])]
    return results


def _at_kink(op: Op, primals: list[Any], tangents: list[Any], gap: Any, averaged: bool) -> Any:
    """The tangent of a max, min or abs. Values within `gap` tie; with None, none do."""
    larger = "min" not in op.name
    if op.name.startswith("reduce"):
        axes = op.params["axes"]
        best = jnp.expand_dims(op(*primals)[0], axes)
        gap = gap if isinstance(gap, float) else jnp.max(gap, axes, keepdims=True)
        tied = (primals[0] == best) | (jnp.abs(primals[0] - best) <= gap)
        if averaged:
            return jnp.sum(jnp.where(tied, tangents[0], 0.0), axes) / jnp.sum(tied, axes)
        return op(jnp.where(tied, tangents[0], -jnp.inf if larger else jnp.inf))[0]
    if op.name == "abs":
        primals, tangents = [primals[0], -primals[0]], [tangents[0], -tangents[0]]
    first, second, one, other = jnp.broadcast_arrays(
        *primals, *(0.0 if tangent is None else tangent for tangent in tangents)
    )
    winner = jnp.where(first > second if larger else first < second, one, other)
    if gap is None:
        return winner
    tied = (one + other) / 2 if averaged else (jnp.maximum if larger else jnp.minimum)(one, other)
    exact = isinstance(gap, float)
    return jnp.where(first == second if exact else jnp.abs(first - second) <= gap, tied, winner)


def _cotangent(
    op: Op, primals: list[Any], moving: list[int], kept: list[int], incoming: list[Any]
) -> Sequence[Any]:
    arguments = [jnp.asarray(primals[place]) for place in moving]
    call = _partial(op, primals, moving)
    if op.name not in _MULTIPLYING:
        return jax.vjp(lambda *xs: [call(*xs)[place] for place in kept], *arguments)[1](incoming)
    # A masked-out draw may have any parameters, so a zero cotangent stays zero.
    shape = incoming[0].shape
    spread, gather = jax.vjp(lambda *xs: [jnp.broadcast_to(x, shape) for x in xs], *arguments)
    parts = jax.vjp(call, *spread)[1](incoming)
    return gather([jnp.where(incoming[0] == 0, 0.0, part) for part in parts])
