"""Where a step may use the vectorised logarithm and power of `elementary`.

Those are several times faster than the C library's, but their last bits differ. That matters when
an exact value meets a discontinuity, as in `2.0**k >= 8` or `floor(log10(10.0))`. So they serve
only where the argument has a density, as in a sampler, or where no discontinuity follows, as in a
score.
"""

import itertools
from collections.abc import Iterable, Mapping

import jax

from jaxregen._base.markers import RECORD
from jaxregen._base.types import Node
from jaxregen._ir.dataflow import walk
from jaxregen._ir.graph import Graph, Op, graph_of


def approximable(graph: Graph) -> frozenset[Op]:
    """The operations whose last bits do not matter, in the graph of `lane.advance`."""
    critical = _before_jumps(graph)
    smooth = (op for op in graph.ops if critical.isdisjoint(op.outputs))
    return frozenset((*smooth, *_of_densities(graph, graph.inputs[3])))


def _of_densities(graph: Graph, given: Iterable[Node]) -> list[Op]:
    """The operations whose first operand has a density, whatever the parameters are."""
    found, never_true = list[Op](), set[Node]()

    def transfer(op: Op, dense: Mapping[Node, bool]) -> dict[Node, bool]:
        random, keeps = [node in dense for node in op.inputs], False
        if random[0]:
            found.append(op)
        if op.name == "cond":
            for body in map(graph_of, op.params["branches"]):
                found.extend(_of_densities(body, itertools.compress(body.inputs, random[1:])))
        elif op.name == "eq" and graph.number(op.inputs[1]) is not None:
            never_true.update(op.outputs)
        elif op.name == "select_n":
            keeps = all(random[1:2] if op.inputs[0] in never_true else random[1:])
        elif op.traits.keeps_density:
            keeps = all(node in dense or graph.number(node) for node in op.inputs)
        elif op.name in ("min", "max"):
            keeps = all(random)
        return dict.fromkeys(op.outputs if keeps else (), True)

    walk(graph.ops, dict.fromkeys(given, True), transfer)
    return found


def _before_jumps(graph: Graph) -> set[Node]:
    """The nodes on which a discontinuous operation depends, in this step or a later one."""
    lane_state, tally = graph.outputs
    of_values = set(
        graph.needed((lane_state.state, lane_state.holds, tally.cycles, tally.channels))
    )

    def may_jump(op: Op) -> bool:
        if op.name == "eq" and op not in of_values and graph.number(op.inputs[1]) == 0:
            return False  # It keeps a tangent of 0 from becoming NaN.
        if op.primitive is RECORD:
            return False
        if op.traits.call or op.traits.control or op.name == "sort":
            return True
        return not (op.traits.continuous and all(map(graph.is_float, op.outputs)))

    feedback = list(zip(*map(jax.tree.leaves, (graph.outputs, graph.inputs[2])), strict=True))
    return graph.upstream(
        [op.inputs for op in graph.needed(graph.outputs) if may_jump(op)], feedback
    )
