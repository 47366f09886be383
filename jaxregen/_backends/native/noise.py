"""A block's random numbers, and what follows from them alone, as machine code."""

from typing import Any

import jax

from jaxregen._backends import elementary, stream
from jaxregen._backends.native import emitting, trees
from jaxregen._backends.native.arrays import Array, Builder, single
from jaxregen._trace.graph import Graph, assign

_COSTLY = frozenset({"log", "exp", "pow", "log1p", "expm1", "sqrt", "erf_inv"})


def of_block(
    b: Builder, graph: Graph, standing: dict[int, Array], seeds: Array, block: Array, steps: int
) -> dict[int, Array]:
    """For each of a block's `steps`, what depends on its uniforms and not on the lane's state.

    In a loop of its own, that work does not wait for the step before. `graph` takes the values,
    the cycles left, the carry and the uniforms; `standing` depends on the values alone.
    """
    uniforms, moving = graph.inputs[3], graph.downstream(graph.inputs[1:3])
    costly = [op for op in graph.ops if op.name in _COSTLY and op.outputs[0] not in moving]
    early = {node for op in graph.needed([op.outputs for op in costly]) for node in op.outputs}
    noisy = graph.downstream(uniforms) & (early | set(uniforms))
    later = graph.needed(graph.outputs, noisy)
    used = {node for op in later for node in op.inputs} | set(jax.tree.leaves(graph.outputs))
    nodes, shapes = sorted(noisy & used), [graph.avals[node].shape for node in uniforms]
    avals = (graph.avals[node] for node in nodes)
    rows = [b.empty((steps, *x.shape), x.dtype, b.code.width > 1) for x in avals]
    logs = [op for op in costly if op.name == "log" and op.inputs[0] in uniforms]

    def draw(seed: Any, block: Any, turn: Any) -> Any:
        made = assign(uniforms, stream.of_step(seed, block * steps + turn, shapes))
        return made | {op.outputs[0]: elementary.positive_log(made[op.inputs[0]]) for op in logs}

    with b.scratch.nested(), b.code.loop(steps) as turn:
        known = standing | trees.apply(b, draw, seeds, block, single(turn))
        for row, x in zip(rows, emitting.evaluate(b, graph, known, nodes), strict=True):
            b.assign(row, x, (turn, *[0] * len(x.shape)))
        b.flush()
    return dict(zip(nodes, rows, strict=True))
