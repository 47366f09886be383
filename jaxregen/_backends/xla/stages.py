"""Splits a lane's step by what each operation depends on, and hoists what it can out of the loop.

What depends on the parameters alone runs once. What depends on the uniforms alone runs for a block
of steps at a time: inside the loop, XLA would compute it again for each of its users. The rest is
the body of a `lax.scan`, with the lanes on the last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxregen._backends.approximation import approximable
from jaxregen._backends.xla import batching
from jaxregen._base.types import Array, Known, Node, Tree
from jaxregen._derive.lane import Carry
from jaxregen._ir.graph import Graph, Nodes, assign
from jaxregen._ir.layout import Values


class Stages:
    """`step(values, left, carry, uniforms) -> carry`, run over blocks of steps and lanes."""

    def __init__(self, step: Callable[..., Carry], *arguments: object) -> None:
        graph = self._graph = Graph(step, *arguments)
        values, left, carry, uniforms = graph.inputs
        fixed, noisy = graph.downstream(values), graph.downstream(uniforms)
        moving = graph.downstream((left, carry)) | (fixed & noisy)
        used = {
            self._source(node)
            for op in graph.needed(graph.outputs)
            if not moving.isdisjoint(op.outputs)
            for node in op.inputs
        }
        used = (used | set(jax.tree.leaves(graph.outputs))) - moving
        self._once = sorted(used & fixed)
        self._noise = sorted(used & noisy)
        self._approximate = approximable(graph)

    def prepare(self, values: Values) -> list[Array]:
        return self._graph.evaluate(self._once, assign(self._graph.inputs[0], values))

    def noise(self, uniforms: Sequence[Array]) -> list[Array]:
        """What the steps of a block need that depends on its uniforms alone."""

        def of_step(uniforms: Sequence[Array]) -> list[Array]:
            own = assign(self._graph.inputs[3], uniforms)
            return self._compute(self._noise, {}, own, uniforms[0].shape[-1])

        return jax.vmap(of_step)(uniforms) if uniforms else []

    def run(
        self,
        prepared: list[Array],
        left: Array,
        carry: Carry,
        noise: list[Array],
        steps: int,
        record: Callable[[Carry, Carry], Tree] | None = None,
    ) -> tuple[Carry, Tree | None]:
        """The last carry, and `record(before, after)` of each step."""
        graph = self._graph
        once, lanes = assign(self._once, prepared), left.shape[-1]

        def step(carry: Carry, noise: list[Array]) -> tuple[Carry, Tree | None]:
            own = assign((graph.inputs[1:3], self._noise), (left, carry, noise))
            after = self._compute(graph.outputs, once, own, lanes)
            return after, record and record(carry, after)

        return jax.lax.scan(step, carry, noise, steps)

    def _compute(self, targets: Nodes, shared: Known, own: Known, lanes: int) -> Any:
        graph, approximate = self._graph, self._approximate
        return batching.over_lanes(graph, targets, shared, own, lanes, graph.inputs[3], approximate)

    def _source(self, node: Node) -> int:
        """A reshape or a slice costs nothing if it is left beside its user."""
        op = self._graph.producer.get(node)
        is_free = op is not None and (op.traits.reshapes or op.traits.slices)
        return self._source(op.inputs[0]) if op and is_free else node
