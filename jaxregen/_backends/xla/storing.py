"""Decides which intermediate arrays of a step are stored, and which are computed again.

XLA makes one loop for each array that a step returns, and copies into it all the cheap operations
that lead there. In a step with many results, that can repeat most of the work many times.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax

from jaxregen._backends.xla import batching, lowering
from jaxregen._base.types import Known, Node
from jaxregen._trace.graph import Graph, Op

# Rough costs, in simple vector operations for each element.
_COSTS = {"log": 30, "exp": 20, "pow": 60, "div": 8, "sqrt": 10, "gather": 16, "concatenate": 2}
_COSTS |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "slice", "unstack"), 0)
_STORE = 16


def with_storing(
    graph: Graph,
    targets: Any,
    shared: Known,
    own: Known,
    lanes: int,
    positive: Sequence[int] = (),
) -> Any:
    """`batching.over_lanes`, with each node that is worth it computed apart."""

    def compute(targets: Any, shared: Known, own: Known) -> Any:
        return batching.over_lanes(graph, targets, shared, own, lanes, positive)

    for node in _worth_storing(graph, targets, shared, own):
        used = {source for op in graph.needed(node, shared | own) for source in op.inputs}
        arguments = ({n: group[n] for n in group.keys() & used} for group in (shared, own))
        own[node] = lowering.apart(functools.partial(compute, node), *arguments)
    return compute(targets, shared, own)


def _worth_storing(
    graph: Graph, targets: Any, shared: Iterable[int], known: Iterable[int]
) -> list[int]:
    """The nodes between `known` and `targets` that cost more to repeat than to store, in order."""
    per_lane = graph.downstream(list(known))
    ops = [op for op in graph.needed(targets, [*shared, *known]) if op.outputs[0] in per_lane]
    results = set(jax.tree.leaves(targets))

    def size(node: Node) -> int:
        return max(1, graph.avals[node].size)

    # Backwards: how many elements of each node are computed, for each loop that uses it.
    demand: dict[int, dict[int, float]] = {node: {node: size(node)} for node in results}
    repeats: dict[int, float] = {}
    for op in reversed(ops):
        for node in op.outputs:
            if node not in demand:
                continue
            repeats[node] = sum(demand[node].values()) / size(node) - 1
            if repeats[node] > 0 and _COSTS.get(op.name, 1):
                demand[node] = {node: size(node)}
            for source in op.inputs:
                loops, share = demand.setdefault(source, {}), _share(graph, op, source, node)
                for loop, elements in demand[node].items():
                    loops[loop] = max(loops.get(loop, 0), elements * share)

    # Forwards: what it costs to compute a node from the stored ones.
    stored: list[int] = []
    formula: dict[int, dict[Op, float]] = {}
    for op in ops:
        own = _COSTS.get(op.name, 1)
        for node in filter(repeats.__contains__, op.outputs):
            cost = {op: float(own * max(_share(graph, op, source, node) for source in op.inputs))}
            for source in op.inputs:
                share = _share(graph, op, source, node)
                for earlier, each in formula.get(source, {}).items():
                    cost[earlier] = max(cost.get(earlier, 0), each * share)
            if own and sum(cost.values()) * repeats[node] > _STORE:
                stored.append(node)
            else:
                formula[node] = cost
    return stored


def _share(graph: Graph, op: Op, source: int, node: Node) -> float:
    """How many elements of `source` are read for one element of `node`."""
    if op.name.startswith(("reduce_", "arg")):
        return math.prod(graph.avals[source].shape[axis] for axis in op.params["axes"])
    if op.name == "dot_general":
        (axes, _), _ = op.params["dimension_numbers"]
        return math.prod(graph.avals[op.inputs[0]].shape[axis] for axis in axes)
    if op.name in ("concatenate", "stack"):
        return graph.avals[source].size / max(1, graph.avals[node].size)
    return 1
