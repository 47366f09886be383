"""Splits a lane's step by what each operation depends on, so that none runs more often than it must.

What depends on the parameters alone runs once. What depends on the uniforms alone runs for a block
of steps at a time: inside the loop, XLA would compute it again for each of its users. The rest is
the body of a `lax.scan`, with the lanes on the last axis.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxregen._engine import lowering
from jaxregen._engine.graph import Graph, assign

# Left beside their users, these cost nothing.
_VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze"})


class Stages:
    """`step(values, left, carry, uniforms) -> carry`, made to run over blocks of steps and lanes."""

    def __init__(self, step: Callable[..., Any], *arguments: Any) -> None:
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
        self.fits_one_kernel = lowering.fits_one_kernel(graph.needed(graph.outputs, self._once))

    def prepare(self, values: Any) -> list[Any]:
        return self._graph.evaluate(self._once, assign(self._graph.inputs[0], values))

    def run(self, prepared: list[Any], left: Any, carry: Any, uniforms: list[Any], steps: int) -> Any:
        graph = self._graph

        def noise(uniforms: list[Any]) -> list[Any]:
            return graph.evaluate(self._noise, assign(graph.inputs[3], uniforms), lowering.apply)

        def step(left: Any, carry: Any, noise: list[Any]) -> Any:
            nodes = (self._once, graph.inputs[1:3], self._noise)
            known = assign(nodes, (prepared, left, carry, noise))
            return graph.evaluate(graph.outputs, known, lowering.apply)

        def lanes(function: Callable[..., Any]) -> Callable[..., Any]:
            return jax.vmap(function, in_axes=-1, out_axes=-1)

        block = jax.vmap(lanes(noise))(uniforms) if self._noise else []
        return jax.lax.scan(
            lambda carry, row: (lanes(step)(left, carry, row), None), carry, block, steps
        )[0]

    def _source(self, node: int) -> int:
        op = self._graph.producer.get(node)
        return self._source(op.inputs[0]) if op is not None and op.name in _VIEWS else node
