"""Where a step may use the vectorised logarithm and power of `elementary`.

Those are several times faster than the C library's, but their last bits differ. That matters when
an exact value meets a discontinuity, as in `2.0**k >= 8` or `floor(log10(10.0))`. So they serve
only where the argument has a density, as in a sampler, or where no discontinuity follows, as in a
score.
"""

from collections.abc import Iterable, Iterator

import jax
from jax.extend.core import jaxprs_in_params

from jaxregen._base.types import Node
from jaxregen._trace.graph import Graph, Op, graph_of

# Of variables with a density and constants other than 0, these give a variable with a density.
_KEEP_DENSITY = frozenset({"add", "sub", "mul", "div", "neg", "abs", "sqrt", "log", "log1p"})
# The discontinuous primitives whose results are all floats.
_DISCONTINUOUS = frozenset({"floor", "ceil", "round", "sign", "rem", "sort", "pure_callback"})


def approximable(graph: Graph) -> frozenset[Op]:
    """The operations whose last bits do not matter, in the graph of `lane.advance`."""
    critical = _before_jumps(graph)
    smooth = (op for op in graph.ops if critical.isdisjoint(op.outputs))
    return frozenset((*smooth, *_of_densities(graph, graph.inputs[3])))


def _of_densities(graph: Graph, given: Iterable[Node]) -> Iterator[Op]:
    """The operations whose first operand has a density, whatever the parameters are."""
    found, never = set(given), set[Node]()
    for op in graph.ops:
        random = [node in found for node in op.inputs]
        if not any(random):
            continue
        if random[0]:
            yield op
        if op.name == "cond":
            for body in map(graph_of, op.params["branches"]):
                pairs = zip(body.inputs, random[1:], strict=True)
                yield from _of_densities(body, [node for node, own in pairs if own])
        elif op.name == "eq" and graph.number(op.inputs[1]) is not None:
            never.update(op.outputs)
        elif op.name == "select_n":
            cases = random[1:2] if op.inputs[0] in never else random[1:]
            found.update(op.outputs if all(cases) else ())
        elif op.name in _KEEP_DENSITY:
            plain = all(node in found or graph.number(node) for node in op.inputs)
            found.update(op.outputs if plain else ())
        elif op.name in ("min", "max") and all(random):
            found.update(op.outputs)


def _before_jumps(graph: Graph) -> set[Node]:
    """The nodes on which a discontinuous operation depends, in this step or a later one."""
    lane_state, tally = graph.outputs
    of_values = set(
        graph.needed((lane_state.state, lane_state.holds, tally.cycles, tally.channels))
    )

    def may_jump(op: Op) -> bool:
        if op.name == "eq" and op not in of_values and graph.number(op.inputs[1]) == 0:
            return False  # It keeps a tangent of 0 from becoming NaN.
        nested = any(True for _ in jaxprs_in_params(op.params))
        return nested or op.name in _DISCONTINUOUS or not all(map(graph.is_float, op.outputs))

    following = dict(zip(*map(jax.tree.leaves, (graph.inputs[2], graph.outputs)), strict=True))
    pending = [node for op in filter(may_jump, graph.needed(graph.outputs)) for node in op.inputs]
    found = set[Node]()
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += graph.producer[node].inputs if node in graph.producer else ()
            pending += [following[node]] if node in following else ()
    return found
