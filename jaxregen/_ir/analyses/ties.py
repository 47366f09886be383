"""Finds the kinks of a step at which two values can tie, and says when they do.

Two values tie if they differ by at most `TOLERANCE` times the size of the terms that were added up
to make them in this step. So 0.1 + 0.2 - 0.3 ties with 0, in any unit.
"""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.dataflow import walk
from jaxregen._ir.graph import Graph, Op, is_smooth_call
from jaxregen._ir.primitives import TABLE, UNKNOWN, names_where
from jaxregen._ir.program import Program

TOLERANCE = {"float64": 1e-9, "float32": 1e-5}

KINKS = names_where(lambda traits: traits.kink)


class Ties:
    """Ties need an atom: a discrete law, or a parameter that acts other than through a density."""

    def __init__(self, program: Program) -> None:
        graph, direct = program.step, flow_of(program, True).nodes
        reach = flow_of(program, False).nodes
        atoms = bool(graph.outcomes(discrete=True))

        def moved(op: Op) -> int:
            return union(reach[node] for node in op.inputs).smooth

        def may_tie(op: Op) -> bool:
            possible = atoms or union(direct[node] for node in op.inputs).smooth
            return bool(moved(op) and possible and not self.cannot(op))

        self._samples = _added_samples(graph)
        self._downstream = functools.cache(graph.downstream)
        used = graph.needed((graph.outputs.state, program.channels))
        #: The kinks that get the tolerance, and the parameters that reach them.
        self.watched = frozenset(op for op in used if op.traits.kink and may_tie(op))
        self.parameters = functools.reduce(int.__or__, map(moved, self.watched), 0)
        hidden = (op for op in used if _hides_a_kink(op) and may_tie(op))
        self.hidden = functools.reduce(int.__or__, map(moved, hidden), 0)
        #: The comparisons that make up `regenerates`. A tie in one is no strict epoch.
        self.borderline = list(filter(may_tie, _comparisons(graph, graph.outputs.regenerates)))

    def cannot(self, op: Op) -> bool:
        """Whether one side of `op` has a fresh continuous sample added, and the other has not."""
        if not (op.traits.comparison or (op.traits.kink and op.traits.elementwise)):
            return False
        sides = [*op.inputs, None][:2]
        return any(
            other not in self._downstream(sample)
            for one, other in (sides, sides[::-1])
            if one in self._samples
            for sample in self._samples[one]
        )


@functools.lru_cache(maxsize=128)
def ties_of(program: Program) -> Ties:
    return Ties(program)


def slack(graph: Graph, values: Known, op: Op) -> Array:
    """How far apart the arguments of `op` may be and still tie."""

    @functools.cache
    def size(node: Node) -> Array:
        source = graph.producer.get(node)
        if source is not None and (source.traits.additive or source.name in ("max", "min")):
            return functools.reduce(jnp.add, map(size, source.inputs))
        if source is not None and _copies(source) and all(map(graph.is_float, source.inputs)):
            return source(*map(size, source.inputs))[source.outputs.index(node)]
        return jnp.where(jnp.isfinite(values[node]), jnp.abs(values[node]), 0.0)

    total = functools.reduce(jnp.add, map(size, op.inputs))
    return TOLERANCE[total.dtype.name] * total


def _copies(op: Op) -> bool:
    return op.traits.moves_data or op.name == "convert_element_type"


def _added_samples(graph: Graph) -> dict[Node, set[Node]]:
    """For each node, the continuous samples that are terms of it."""

    def transfer(op: Op, terms: Mapping[Node, set[Node]]) -> dict[Node, set[Node]]:
        if not (op.traits.additive or op.name in ("convert_element_type", "broadcast_in_dim")):
            return {}
        return {op.outputs[0]: set[Node]().union(*(terms.get(node, ()) for node in op.inputs))}

    return walk(graph.ops, {node: {node} for node in graph.outcomes(discrete=False)}, transfer)


def has_kink(op: Op) -> bool:
    return _hides_a_kink(op, inside=True)


def _hides_a_kink(op: Op | JaxprEqn, inside: bool = False) -> bool:
    """Whether JAX's rule meets a kink in `op`, as it does at every kink `inside` a call."""
    traits = TABLE.get(op.primitive.name, UNKNOWN)
    if traits.jax_kink or (inside and traits.kink):
        return True
    if is_smooth_call(op):
        return False
    return any(_hides_a_kink(e, True) for jaxpr in jaxprs_in_params(op.params) for e in jaxpr.eqns)


def _comparisons(graph: Graph, node: Node) -> list[Op]:
    op = graph.producer.get(node)
    if op is not None and op.name in ("and", "or", "not", "reduce_and", "reduce_or"):
        return [found for source in op.inputs for found in _comparisons(graph, source)]
    return [op] if op is not None and op.traits.comparison else []
