"""Finds the kinks that a parameter meets while the outcomes of the draws are held fixed.

A rate such as min(n * mu, cap) puts a kink in the log-density. Where its two sides tie, the score
is one-sided. Where a continuous draw moves one side past the other, the score is right, but its own
derivative misses the curvature that lies in the kink.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._base.markers import FROZEN, OUTCOME
from jaxregen._base.types import Node
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.ties import has_kink, slack, ties_of
from jaxregen._ir.dataflow import reachable
from jaxregen._ir.graph import Graph, Op
from jaxregen._ir.host import HostInterpreter
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program


class Kink(NamedTuple):
    op: Op
    #: Those that move it, as bits.
    parameters: int
    #: Whether it depends on the parameters alone.
    standing: bool
    #: Whether it depends on a continuous draw, of this step or an earlier one.
    smeared: bool


@functools.lru_cache(maxsize=128)
def scored_kinks(program: Program) -> tuple[Kink, ...]:
    graph, flow = program.step, flow_of(program, True)
    held = {op.outputs[0] for op in graph.ops if op.primitive in (OUTCOME, FROZEN)}
    targets = [*program.channels, graph.outputs.log_density]
    live = set(graph.needed(targets, held | graph.stopped, graph.feedback))

    def float_results(op: Op) -> Iterable[Node]:
        return () if op.primitive is OUTCOME else filter(graph.is_float, op.outputs)

    smeared = reachable(graph.ops, graph.outcomes(discrete=False), float_results, graph.feedback)
    return tuple(
        Kink(op, moved, flow.varying.isdisjoint(op.inputs), not smeared.isdisjoint(op.inputs))
        for op in graph.needed(targets, held, graph.feedback)
        if (moved := union(flow.nodes[node] for node in op.inputs).smooth)
        if (has_kink(op) and not _is_unmoved(program, op)) or _is_root_of_square(program, op)
        if op in live or not _is_shift(graph, op)
    )


def parameters_at_ties(program: Program, values: Values | None = None) -> int:
    """The parameters, as bits, whose score may be one-sided; anywhere, or at these `values`."""
    watched, found = ties_of(program).watched, 0
    for kink in scored_kinks(program):
        if kink.op in watched and (values is None or may_tie(program, values, kink)):
            found |= kink.parameters
    return found


def standing_ties(program: Program, values: Values) -> int:
    """The parameters that are at a tie whatever the state, which takes no run to see."""
    kinks = (kink for kink in scored_kinks(program) if kink.standing and kink.op.traits.kink)
    tied = (kink.parameters for kink in kinks if may_tie(program, values, kink))
    return functools.reduce(int.__or__, tied, 0)


def hidden_ties(program: Program) -> int:
    """The parameters whose score may meet a tie at which JAX's rule holds, and not ours."""
    kinks = (k for k in scored_kinks(program) if not k.op.traits.kink and has_kink(k.op))
    return functools.reduce(int.__or__, (k.parameters for k in kinks if not k.smeared), 0)


def may_tie(program: Program, values: Values, kink: Kink) -> bool:
    """False only for a max, min or abs of the parameters alone that has no tie to break."""
    if not kink.standing or not kink.op.traits.kink:
        return True
    if not (tied := _count_ties(program.step, values, kink.op)).any():
        return False
    # Sides that stay equal as the parameters move, as 0 * a and 0 * b do, make no kink.
    shifts, nearby = np.random.default_rng(0), []
    for here in values.parameters:
        scale = np.where(here == 0, 1.0, here)
        nearby.append(here + scale * shifts.uniform(1e-5, 1e-3, np.shape(here)))
    return bool(
        np.any(tied > _count_ties(program.step, Values(tuple(nearby), values.data), kink.op))
    )


def _count_ties(graph: Graph, values: Values, op: Op) -> np.ndarray:
    """For each element of the result, the number of branches that tie with the winner."""
    nodes = sorted(graph.upstream(op.inputs))
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        arrays = HostInterpreter(graph, values, nodes)([], [])
        known = {node: array[..., 0] for node, array in zip(nodes, arrays, strict=True)}
        sides = [known[node] for node in op.inputs]
        if len(sides) == 2:
            # No slack is above this. Far from a tie, that saves compiling the exact one.
            terms = [node for each in graph.needed(op.inputs) for node in each.inputs]
            largest = sum(np.max(np.abs(known[node]), initial=0) for node in (*terms, *op.inputs))
            if np.all(apart := np.abs(sides[0] - sides[1]) > 1e-6 * largest):
                return np.zeros(np.shape(apart), int)
        gap = np.asarray(slack(graph, known, op))
        if not op.traits.reduces:
            return np.asarray(np.abs(sides[0] - sum(sides[1:])) <= gap, int)
        axes = tuple(op.params["axes"])
        best = (np.max if op.name == "reduce_max" else np.min)(sides[0], axes, keepdims=True)
        return np.maximum(np.sum(np.abs(sides[0] - best) <= gap, axes) - 1, 0)


def _is_unmoved(program: Program, op: Op) -> bool:
    """Whether a kink is at 0 in a product whose sign no parameter changes: max(x / scale, 0)."""
    graph, flow = program.step, flow_of(program, True)

    def keeps_sign(node: Node) -> bool:
        source = graph.producer.get(node)
        if not flow.nodes[node].smooth:
            return True
        if source is None or source.name not in ("div", "broadcast_in_dim", "convert_element_type"):
            return False
        return keeps_sign(source.inputs[0]) and flow.varying.isdisjoint(source.inputs[1:])

    sides = [node for node in op.inputs if graph.number(node) != 0]
    return op.name in ("max", "min", "abs") and len(sides) == 1 and keeps_sign(sides[0])


def _is_root_of_square(program: Program, op: Op) -> bool:
    powers = flow_of(program, True).zeros[op.outputs[0]].values()
    return op.name in ("sqrt", "pow") and any(p.folded and p.order == 1 for p in powers)


def _is_shift(graph: Graph, op: Op) -> bool:
    """Whether `op` finds the largest of an array, which softmax takes out and which cancels."""
    bottom = any(graph.number(node) == -np.inf for node in op.inputs)
    return op.name == "reduce_max" or (op.name == "max" and bottom)
