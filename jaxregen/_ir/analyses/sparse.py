"""Finds the arrays of measures of which a step changes only a few entries.

There are two kinds. `jnp.zeros(n).at[i].add(x)` has one entry that is not 0. `Level(counts)` has
many, but if the step sets `counts` by `.at[i]`, summation by parts needs only those that change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._base.types import Node
from jaxregen._ir.analyses.entries import start_of
from jaxregen._ir.graph import Graph, Op

#: Scalars that a part is multiplied by, each with whether it is a condition for it to count.
_Factors = tuple[tuple[Node, bool], ...]


class Added(NamedTuple):
    """`scatter` adds `value` at a few places."""

    scatter: Op
    value: Node


class Held(NamedTuple):
    """The vector `level`, which no parameter moves, times the scalar channel `clock`."""

    level: Node
    clock: int
    #: The entries that this step may change for the next: each an index, less an offset.
    changes: tuple[tuple[Node, int], ...]
    #: Conditions under which any entry may be new in this step, and in the next.
    restarts: tuple[Node, ...]
    upsets: tuple[Node, ...]


Part = Added | Held


class _Dense(Exception):
    """The array has no such form."""


def parts_of(graph: Graph, channels: list[Node]) -> dict[int, list[Part]]:
    """By channel. It adds nodes to `graph`, and to `channels` any clock that is not one yet."""
    reader, found = _Reader(graph, channels), {}
    for channel, node in enumerate(list(channels)):
        try:
            if graph.avals[node].size > 2:
                found[channel] = list(reader.parts(node, ()))
        except _Dense:
            continue
    return found


class _Reader:
    def __init__(self, graph: Graph, channels: list[Node]) -> None:
        self._graph, self._channels = graph, channels
        self._varying = graph.varying
        self._tuned = graph.downstream(graph.inputs[0].parameters)
        self._next = dict(zip(graph.inputs[1], graph.outputs.state, strict=True))

    def parts(self, node: Node, factors: _Factors) -> Iterator[Part]:
        graph = self._graph
        if graph.number(node) == 0:
            return
        op, (inner, factor) = graph.producer.get(node), self._peeled(node)
        if factor is not None:
            yield from self.parts(inner, (factor, *factors))
        elif op is not None and op.name == "scatter-add":
            yield Added(op, self._scaled(op.inputs[2], factors))
            yield from self.parts(op.inputs[0], factors)
        elif op is not None and op.name == "add" and self._holds_scatter(op):
            for term in op.inputs:
                if graph.number(term) != 0 and graph.avals[term].shape != graph.avals[node].shape:
                    raise _Dense
                yield from self.parts(term, factors)
        elif op is not None and op.name == "convert_element_type" and self._holds_scatter(op):
            if not (graph.is_float(node) and graph.avals[op.inputs[0]].dtype.kind in "if"):
                raise _Dense
            yield from self.parts(op.inputs[0], factors)
        else:
            yield self._held(node, factors)

    def _peeled(self, node: Node) -> tuple[Node, tuple[Node, bool] | None]:
        """`node` as another array and one factor."""
        graph = self._graph
        op, shape = graph.producer.get(node), graph.avals[node].shape
        sources = [] if op is None else list(map(graph.origin, op.inputs))
        if op is not None and op.name == "mul":
            for array, scalar in ((op.inputs[0], sources[1]), (op.inputs[1], sources[0])):
                if graph.avals[scalar].shape == () and graph.avals[array].shape == shape:
                    return array, (scalar, False)
        if op is not None and op.name == "select_n" and graph.number(op.inputs[1]) == 0:
            condition = graph.avals[sources[0]]
            if condition.shape == () and condition.dtype == bool:
                return op.inputs[2], (sources[0], True)
        return node, None

    def _holds_scatter(self, op: Op) -> bool:
        """Whether an operand is made by adding to zeros, and is not an array of the state."""
        for node in op.inputs:
            while (source := self._graph.producer.get(node)) and source.name == "scatter-add":
                if self._graph.number(node := source.inputs[0]) == 0:
                    return True
        return False

    def _scaled(self, node: Node, factors: _Factors) -> Node:
        def product(value: jax.Array, *scalars: jax.Array) -> jax.Array:
            value = value.astype(float)
            for scalar, (_, is_condition) in zip(scalars, factors, strict=True):
                value = jnp.where(scalar, value, 0.0) if is_condition else value * scalar
            return value

        return self._graph.extend(product, node, *(scalar for scalar, _ in factors))

    def _held(self, level: Node, factors: _Factors) -> Held:
        if self._graph.avals[level].ndim != 1:
            raise _Dense
        restarts, changes, upsets = (
            dict[Node, None](),
            dict[tuple[Node, int], None](),
            dict[Node, None](),
        )
        for leaf, offset in dict.fromkeys(self._leaves(level, 0, restarts)):
            indices = self._updates(self._next[leaf], leaf, upsets)
            changes |= dict.fromkeys((index, offset) for index in indices)
        return Held(level, self._clock(factors), tuple(changes), tuple(restarts), tuple(upsets))

    def _clock(self, factors: _Factors) -> int:
        for channel, node in enumerate(self._channels):
            own: _Factors = ()
            while self._graph.avals[node].shape == () and (peeled := self._peeled(node))[1]:
                node, own = peeled[0], (peeled[1], *own)
            is_one = self._graph.avals[node].shape == () and self._graph.number(node) == 1
            if is_one and own == factors:
                return channel
        self._channels.append(self._scaled(self._channels[0], factors))
        return len(self._channels) - 1

    def _leaves(
        self, node: Node, offset: int, restarts: dict[Node, None]
    ) -> Iterator[tuple[Node, int]]:
        """The arrays of the state that an elementwise formula reads, each from an offset."""
        graph, op = self._graph, self._graph.producer.get(node)
        if node not in self._varying and node not in self._tuned:
            return
        if node in self._next and graph.avals[node].ndim == 1 and not graph.is_float(node):
            yield node, offset
        elif op is not None and (taken := graph.branch_of(op)) is not None:
            if graph.is_float(node):
                raise _Dense
            restarts[taken] = None
            yield from self._leaves(op.inputs[1], offset, restarts)
        elif op is not None and op.traits.basic:
            for source in op.inputs:
                # One entry that is spread over the array changes all of it.
                if source in self._varying and graph.avals[source].shape != graph.avals[node].shape:
                    raise _Dense
                yield from self._leaves(source, offset, restarts)
        elif op is not None and (start := start_of(op)) is not None:
            yield from self._leaves(op.inputs[0], offset + start, restarts)
        else:
            raise _Dense

    def _updates(self, node: Node, leaf: Node, upsets: dict[Node, None]) -> list[Node]:
        """The indices at which `node` may differ from `leaf`, but for a branch in `upsets`."""
        graph, indices = self._graph, []
        while node != leaf:
            if (op := graph.producer.get(node)) is None:
                raise _Dense
            if (taken := graph.branch_of(op)) is not None:
                try:
                    indices += self._updates(op.inputs[2], leaf, upsets)
                except _Dense:
                    upsets[taken] = None
                node = op.inputs[1]
                continue
            is_slice = op.name == "dynamic_update_slice"
            if not op.traits.updates:
                raise _Dense
            if graph.avals[op.inputs[1 if is_slice else 2]].size != 1:
                raise _Dense
            node, indices = op.inputs[0], [*indices, op.inputs[2 if is_slice else 1]]
        return indices
