"""Finds the kinks of a step at which two values can tie, and says when they do.

Two values tie if they differ by at most `TOLERANCE` times the size of the terms that were added up
to make them in this step. So 0.1 + 0.2 - 0.3 ties with 0, in any unit.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxregen._base.markers import OUTCOME
from jaxregen._base.types import Known, Node
from jaxregen._trace.continuity import flow_of, union
from jaxregen._trace.graph import Graph, Op, callee
from jaxregen._trace.program import Program

TOLERANCE = {"float64": 1e-9, "float32": 1e-5}

KINKS = frozenset({"max", "min", "abs", "reduce_max", "reduce_min"})
# Kinks at which JAX's own rule, not ours, picks the derivative.
OTHER_KINKS = frozenset({"sort", "top_k", "cummax", "cummin", "clamp"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_SUMS = frozenset({"add", "sub", "neg", "add_any"})
_COPIES = frozenset(
    {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", OUTCOME.name}
    | {"concatenate", "stack"}
)


class Ties:
    """Ties need an atom: a discrete law, or a parameter that acts other than through a density."""

    def __init__(self, program: Program) -> None:
        graph, direct = program.step, flow_of(program, True).nodes
        reach = flow_of(program, False).nodes
        draws = [op for op in graph.ops if op.primitive is OUTCOME]
        atoms = any(op.params["discrete"] for op in draws)
        smeared = _smeared(graph, [op.outputs[0] for op in draws if not op.params["discrete"]])

        def moved(op: Op) -> int:
            return union(reach[node] for node in op.inputs).smooth

        def may_tie(op: Op) -> bool:
            possible = atoms or union(direct[node] for node in op.inputs).smooth
            return bool(moved(op) and possible and not self.cannot(op))

        self._graph, self._smeared = graph, smeared
        used = graph.needed((graph.outputs.state, program.channels))
        #: The kinks that get the tolerance, and the parameters that reach them.
        self.watched = frozenset(op for op in used if op.name in KINKS and may_tie(op))
        self.parameters = functools.reduce(int.__or__, map(moved, self.watched), 0)
        hidden = (op for op in used if _hides_a_kink(op) and may_tie(op))
        self.hidden = functools.reduce(int.__or__, map(moved, hidden), 0)
        #: The comparisons that make up `regenerates`. A tie in one is no strict epoch.
        self.borderline = list(filter(may_tie, _comparisons(graph, graph.outputs.regenerates)))

    def cannot(self, op: Op) -> bool:
        """Whether one side of `op` has a fresh continuous sample added, and the other has not."""
        if op.name not in {"max", "min", "abs"} | _COMPARISONS:
            return False
        sides = [*op.inputs, None][:2]
        return any(
            other not in self._graph.downstream(sample)
            for one, other in (sides, sides[::-1])
            for sample in self._smeared.get(one, ())
        )


@functools.lru_cache(maxsize=128)
def ties_of(program: Program) -> Ties:
    return Ties(program)


def slack(graph: Graph, values: Known, op: Op) -> jax.Array:
    """How far apart the arguments of `op` may be and still tie."""

    @functools.cache
    def size(node: Node) -> Any:
        source = graph.producer.get(node)
        if source is not None and source.name in _SUMS | {"max", "min"}:
            return functools.reduce(jnp.add, map(size, source.inputs))
        if (
            source is not None
            and source.name in _COPIES
            and all(map(graph.is_float, source.inputs))
        ):
            return source(*map(size, source.inputs))[0]
        return jnp.where(jnp.isfinite(values[node]), jnp.abs(values[node]), 0.0)

    total = functools.reduce(jnp.add, map(size, op.inputs))
    return TOLERANCE[total.dtype.name] * total


def _smeared(graph: Graph, samples: list[int]) -> dict[int | None, set[int]]:
    """For each node, the continuous samples that are terms of it."""
    found: dict[int | None, set[int]] = {sample: {sample} for sample in samples}
    for op in graph.ops:
        if op.name in _SUMS or op.name in ("convert_element_type", "broadcast_in_dim"):
            found[op.outputs[0]] = set().union(*(found.get(node, ()) for node in op.inputs))
    return found


def has_kink(op: Op) -> bool:
    return _hides_a_kink(op, inside=True)


def _hides_a_kink(op: Any, inside: bool = False) -> bool:
    name = op.primitive.name
    if name in OTHER_KINKS or (inside and name in KINKS):
        return True
    if callee(op.params) in (
        "logaddexp",
        "_softmax",
        "log_ndtr",
    ):  # Smooth, though they use max.
        return False
    return any(_hides_a_kink(e, True) for jaxpr in jaxprs_in_params(op.params) for e in jaxpr.eqns)


def _comparisons(graph: Graph, node: Node) -> list[Op]:
    op = graph.producer.get(node)
    if op is not None and op.name in ("and", "or", "not", "reduce_and", "reduce_or"):
        return [found for source in op.inputs for found in _comparisons(graph, source)]
    return [op] if op is not None and op.name in _COMPARISONS else []
