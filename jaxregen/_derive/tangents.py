"""Derivatives of a graph, one operation at a time. A node that is absent has derivative zero."""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.markers import DIRECT
from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.analyses.ties import Ties, slack
from jaxregen._ir.dataflow import reachable
from jaxregen._ir.graph import Graph, Nodes, Op
from jaxregen._ir.loops import has_loop

# A sampler may look up this many numbers and still be differentiated in each by itself.
_MOST_ENTRIES = 4


def path_of(
    graph: Graph, sources: Iterable[Node], targets: Iterable[Node], scored: bool
) -> list[Op]:
    """The operations that carry a tangent from `sources` to `targets`."""
    forward, path = list[Op](), list[Op]()

    def onwards(op: Op) -> Iterable[Node]:
        if op.stops_tangent(scored):
            return ()
        forward.append(op)
        return filter(graph.is_float, op.outputs)

    def back(op: Op) -> Iterable[Node]:
        path.append(op)
        return reached.intersection(op.inputs)

    reached = reachable(graph.ops, sources, onwards)
    reachable(forward, reached.intersection(targets), back, backward=True)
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
    graph: Graph, values: Known, seeds: Known, targets: list[int], rule: Rule
) -> dict[Node, Array]:
    """Forward mode: the tangents of `targets`, given those of the nodes in `seeds`.

    What follows from a few entries of tables alone, as a sampler does from its law's parameters, is
    differentiated in those entries and multiplied by their tangents at its end. That is
    preaccumulation (Griewank and Walther 2008): under `vmap` it is done once for all the seeds.
    """
    tangents, partials = dict(seeds), dict[Node, dict[Node, Array]]()

    def tangent(node: Node) -> Array | None:
        if node in partials and node not in tangents:
            parts = (
                (slope, tangents[entry].reshape(())) for entry, slope in partials[node].items()
            )
            # An infinite slope must not turn 0 into NaN.
            terms = (
                jnp.where(own == 0, 0.0, slope * own).astype(slope.dtype) for slope, own in parts
            )
            tangents[node] = functools.reduce(jnp.add, terms)
        return tangents.get(node)

    for op in path_of(graph, seeds, targets, rule.scored):
        if op.outputs[0] in seeds:  # A table of tables, which has a seed of its own.
            continue
        entries = dict.fromkeys(entry for node in op.inputs for entry in partials.get(node, ()))
        alone = all(node in partials or node not in tangents for node in op.inputs)
        if alone and len(entries) <= _MOST_ENTRIES and not _may_tie(op, rule):
            for entry in entries:
                slopes = [partials.get(node, {}).get(entry) for node in op.inputs]
                for node, slope in _floats(graph, op, pushed(graph, values, op, slopes, rule)):
                    partials.setdefault(node, {})[entry] = slope
            continue
        results = pushed(graph, values, op, list(map(tangent, op.inputs)), rule)
        tangents.update(_floats(graph, op, results))
        if (
            op.name == "dynamic_slice"
            and op.inputs[0] not in graph.varying
            and results[0].size == 1
        ):
            partials[op.outputs[0]] = {op.outputs[0]: jnp.ones(results[0].shape, results[0].dtype)}
    return {node: found for node in targets if (found := tangent(node)) is not None}


def _floats(graph: Graph, op: Op, results: list[Array]) -> list[tuple[Node, Array]]:
    return [pair for pair in zip(op.outputs, results, strict=True) if graph.is_float(pair[0])]


def _may_tie(op: Op, rule: Rule) -> bool:
    """Whether it may meet a tie that matters, at which it is not linear in its tangents."""
    if not op.traits.kink:
        return False
    return rule.scored or rule.ties is None or op in rule.ties.watched


def pushed(
    graph: Graph, values: Known, op: Op, tangents: list[Array | None], rule: Rule
) -> list[Array]:
    """The tangents of the results of one operation, from those of its operands."""
    primals = [values[node] for node in op.inputs]
    if not op.traits.kink:
        return _tangent(op, primals, tangents)
    return [_at_kink(op, primals, tangents, tie_gap(graph, values, op, rule), rule.averaged)]


def tie_gap(graph: Graph, values: Known, op: Op, rule: Rule) -> Array | float | None:
    """How far apart the arguments of a kink may be and still tie; None if they cannot."""
    if rule.ties is not None and rule.ties.cannot(op):
        return None
    return slack(graph, values, op) if rule.ties is not None and op in rule.ties.watched else 0.0


def pull(graph: Graph, values: Known, sources: list[int], targets: list[int]) -> list[Array]:
    """Reverse mode, with the outcomes of draws held fixed: the gradient of a sum of scalars."""
    path = [op for op in path_of(graph, sources, targets, True) if op.outputs[0] not in sources]
    live = {node for op in path for node in op.outputs if graph.is_float(node)}.union(sources)
    cotangents: Known = {target: jnp.asarray(float(targets.count(target))) for target in targets}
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


def can_reverse(
    graph: Graph, sources: Iterable[Node], targets: Iterable[Node], scored: bool
) -> bool:
    """Whether the tangents avoid loops of unknown length, which have forward mode only."""
    path = path_of(graph, sources, targets, scored)
    return not any(op.primitive is DIRECT or has_loop(op) for op in path)


def as_function(
    graph: Graph,
    values: Known,
    sources: list[int],
    targets: Nodes,
    scored: bool,
    held: Container[int] = (),
    bumps: bool = False,
) -> Callable[[list[Any]], Any]:
    """`targets` as a function of `sources`, for JAX's reverse mode. `values` holds the inputs.

    An operation reads the nodes in `held` as constants. With `bumps`, an argument is added to its
    node, which may itself follow from another.
    """
    path = path_of(graph, sources, jax.tree.leaves(targets), scored)
    graph.evaluate([targets, sources, [op.inputs for op in path]], values)

    def function(arguments: list[Array]) -> Any:
        given = dict(zip(sources, arguments, strict=True))
        live = {node: values[node] + x for node, x in given.items()} if bumps else dict(given)
        for op in path:
            moving = [i for i, node in enumerate(op.inputs) if node in live and node not in held]
            if not moving:
                continue
            primals = [live[n] if i in moving else values[n] for i, n in enumerate(op.inputs)]
            results = _guarded(op, moving)(primals) if _may_be_infinite(op) else op(*primals)
            for node, result in zip(op.outputs, results, strict=True):
                if graph.is_float(node):
                    live[node] = result + given[node] if node in given else result
        return jax.tree.map(lambda node: jnp.asarray(live.get(node, values[node])), targets)

    return function


def _may_be_infinite(op: Op) -> bool:
    """Whether the slope of an elementwise operation may be, so that 0 times it would be NaN."""
    traits = op.traits
    return traits.elementwise and (traits.rational or traits.partial or traits.singular)


def _guarded(op: Op, moving: list[int]) -> Callable[[list[Array]], list[Array]]:
    def backward(primals: list[Array], incoming: list[Array]) -> tuple[list[Array | None]]:
        parts = dict(zip(moving, _cotangent(op, primals, moving, [0], incoming), strict=True))
        return ([parts.get(place) for place in range(len(primals))],)

    call = jax.custom_vjp(lambda primals: op(*primals))
    call.defvjp(lambda primals: (op(*primals), primals), backward)
    return call


def _partial(op: Op, primals: Sequence[Array], moving: Sequence[int]) -> Callable[..., list[Array]]:
    def call(*arguments: Array) -> list[Array]:
        if op.primitive is DIRECT:
            return list(arguments)
        replaced = dict(zip(moving, arguments, strict=True))
        return op(*(replaced.get(place, primal) for place, primal in enumerate(primals)))

    return call


def _tangent(op: Op, primals: list[Array], tangents: list[Array | None]) -> list[Array]:
    moving = [place for place, tangent in enumerate(tangents) if tangent is not None]
    # JAX's rule for a scatter passes over the whole array, in case two indices are the same.
    single = op.name == "scatter" and jnp.size(primals[2]) == 1 and not op.params["update_jaxpr"]
    if op.traits.picks or single:
        linear = [
            p for p, x in enumerate(primals) if jnp.issubdtype(jnp.result_type(x), np.floating)
        ]
        zeros = {p: jnp.zeros_like(primals[p]) for p in linear if tangents[p] is None}
        return op(*(zeros.get(p, tangents[p]) if p in linear else x for p, x in enumerate(primals)))
    arguments = [jnp.asarray(primals[place]) for place in moving]
    changes = [tangents[place] for place in moving]
    _, results = jax.jvp(_partial(op, primals, moving), arguments, changes)
    if op.traits.singular and len(changes) == 1:  # An infinite slope must not turn 0 into NaN.
        return [jnp.where(changes[0] == 0, 0.0, results[0])]
    return results


def _at_kink(op: Op, primals: list[Array], tangents: list[Any], gap: Any, averaged: bool) -> Array:
    """The tangent of a max, min or abs. Values within `gap` tie; with None, none do."""
    larger = "min" not in op.name
    if op.traits.reduces:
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
    op: Op, primals: list[Array], moving: list[int], kept: list[int], incoming: list[Array]
) -> Sequence[Array]:
    if op.name == "dynamic_slice" and jnp.ndim(primals[0]) == incoming[0].size == 1:
        # As a formula, it joins the loop of whatever comes next.
        length = len(primals[0])
        here = jnp.arange(length, dtype=jnp.int32) == jnp.clip(primals[1], 0, length - 1)
        return [jnp.where(here, incoming[0][0], 0.0)]
    arguments = [jnp.asarray(primals[place]) for place in moving]
    call = _partial(op, primals, moving)
    if not _may_be_infinite(op):
        return jax.vjp(lambda *xs: [call(*xs)[place] for place in kept], *arguments)[1](incoming)
    # A masked-out draw may have any parameters, so a zero cotangent stays zero.
    shape = incoming[0].shape
    spread, gather = jax.vjp(lambda *xs: [jnp.broadcast_to(x, shape) for x in xs], *arguments)
    parts = jax.vjp(call, *spread)[1](incoming)
    return gather([jnp.where(incoming[0] == 0, 0.0, part) for part in parts])
