"""Follows each parameter through a step, to see which gradient methods are unbiased for it.

A pathwise derivative is unbiased when the measure is continuous in the parameter (Glasserman and
Glynn 1992, Lemma 3.1). So each node records which parameters reach it along continuous operations,
and which reach it across a possible jump. An operation may jump unless the table of primitives
says that it is continuous. What depends on the numbers, such as a ramp too steep to be sampled, is
left to a run: see `ramps`.
"""

import functools
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from jax.extend.core import jaxprs_in_params

from jaxregen._base.markers import DIRECT, ORDER, OUTCOME
from jaxregen._base.types import Node
from jaxregen._ir.analyses.zeros import Power, Zeros, zeros_after
from jaxregen._ir.dataflow import Feedback, walk
from jaxregen._ir.graph import Body, Graph, Op, callee, graph_of, is_smooth_call, scan_parts
from jaxregen._ir.program import Program

# A factor beyond this, or a power beyond `_HIGH`, may be there to overflow.
_HUGE, _HIGH = 1e30, 8


class Reach(NamedTuple):
    """The parameters that reach a node. Each field is a set of them, as bits."""

    #: Those in which it has a tangent, and those in which it can jump.
    smooth: int = 0
    jump: int = 0
    #: Those that can move it from a number to NaN or infinity, with no jump on the way.
    edge: int = 0

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(self.smooth | other.smooth, self.jump | other.jump, self.edge | other.edge)

    @property
    def any(self) -> int:
        return self.smooth | self.jump


_NOTHING = Reach()


def union(reaches: Iterable[Reach]) -> Reach:
    return functools.reduce(Reach.__or__, reaches, _NOTHING)


class Flow:
    """Where the parameters reach in a program, at the fixed point over its state.

    With `scored`, the outcome of a draw is held fixed, and the parameter moves its density instead.
    With `commuting`, a change in the order of events is no jump; nor are the comparisons that are
    `smoothed`.
    """

    def __init__(
        self, program: Program, scored: bool, commuting: bool, smoothed: frozenset[Op]
    ) -> None:
        start, step = program.start, program.step
        loops_draw = any(op.primitive is DIRECT for op in (*start.ops, *step.ops))
        how = _Options(scored, commuting, loops_draw, smoothed)
        first, _ = _propagate(start, _seeds(start), start.varying, how)
        #: The nodes of the step that are not the same in every step.
        self.varying = step.varying
        initial = zip(step.inputs[1], (first[node] for node in start.outputs.state), strict=True)
        seeds = _seeds(step) | dict(initial)
        self.nodes, self.zeros = _propagate(step, seeds, step.varying, how, step.feedback)
        self.state = [self.nodes[node] for node in step.inputs[1]]
        self.channels = [self.nodes[node] for node in program.channels]
        self.density = self.nodes[step.outputs.log_density]
        #: Parameters that move the support of a law, or make its density jump, have no score.
        self.moves_support = union(self.nodes[node] for node in step.outputs.supports).any
        self.no_score = self.moves_support | self.density.jump


@functools.lru_cache(maxsize=256)
def flow_of(
    program: Program, scored: bool, commuting: bool = False, smoothed: frozenset[Op] = frozenset()
) -> Flow:
    return Flow(program, scored, commuting, smoothed)


class _Options(NamedTuple):
    scored: bool = False
    commuting: bool = False
    #: Whether each result of a loop is followed by itself, as a score that it hands out must be.
    into_loops: bool = False
    smoothed: frozenset[Op] = frozenset()


def _seeds(graph: Graph) -> dict[Node, Reach]:
    return {node: Reach(1 << index) for index, node in enumerate(graph.inputs[0].parameters)}


def _propagate(
    graph: Graph,
    seeds: dict[Node, Reach],
    varying: Container[Node],
    how: _Options,
    feedback: Feedback = (),
) -> tuple[dict[Node, Reach], dict[Node, Zeros]]:
    """The reach and the zeros of every node."""
    zeros: dict[Node, Zeros] = defaultdict(dict)

    def transfer(op: Op, reach: Mapping[Node, Reach]) -> dict[Node, Reach]:
        given = [reach.get(node, _NOTHING) for node in op.inputs]
        incoming = union(given)
        if op.primitive is ORDER:
            return {op.outputs[0]: Reach(0, incoming.jump if how.commuting else incoming.any)}
        if not incoming.any or op.stops_tangent(how.scored):
            return {}
        if how.into_loops and op.name in ("scan", "while"):
            results = dict(zip(op.outputs, _through_loop(op, given, how), strict=True))
            zeros.update({node: {node: Power()} for node in results if results[node].smooth})
            return results
        if _is_guard(op) or op in how.smoothed:
            return {op.outputs[0]: Reach(0, incoming.jump | incoming.edge)}
        jumps, partial = _behaviour(op, bool(incoming.edge))
        # What the parameters alone decide is finite and continuous nearby, or else the run fails.
        if incoming.smooth and any(node in varying for node in op.inputs):
            found, cancels = zeros_after(graph, op, list(map(zeros_of, op.inputs, given)))
            zeros.update(dict.fromkeys(op.outputs, found))
            jumps |= cancels
            if partial or _may_overflow(graph, op, varying):
                incoming |= Reach(edge=incoming.smooth)
        if op.primitive is OUTCOME:
            incoming = incoming._replace(edge=0)
        of_floats = incoming._replace(jump=incoming.any) if jumps else incoming
        return {n: of_floats if graph.is_float(n) else Reach(0, incoming.any) for n in op.outputs}

    def zeros_of(node: Node, reach: Reach) -> Zeros:
        is_root = node in seeds and node in varying and reach.smooth
        return {node: Power()} if is_root else zeros[node]

    return defaultdict(Reach, walk(graph.ops, seeds, transfer, feedback)), zeros


def _through_body(
    body: Graph, given: list[Reach], how: _Options, feedback: Feedback = ()
) -> tuple[dict[Node, Reach], Reach]:
    """The reach of each node, and the jump for the tangents that a `stop_gradient` drops.

    Inside a call or a loop JAX's own rule for it holds.
    """
    seeds = dict(zip(body.inputs, given, strict=True))
    reach, _ = _propagate(body, seeds, body.downstream(body.inputs), how, feedback)
    return reach, Reach(jump=union(reach[node] for node in body.stopped).smooth)


def _through_loop(op: Op, given: list[Reach], how: _Options) -> list[Reach]:
    if op.name == "scan":
        body, tested, (fixed, count) = graph_of(op.params["jaxpr"]), 0, scan_parts(op.params)
    else:
        body, tested = graph_of(op.params["body_jaxpr"]), op.params["cond_nconsts"]
        fixed, count = op.params["body_nconsts"], len(op.outputs)
    carry = body.inputs[fixed : fixed + count]
    feedback = list(zip(body.outputs, carry, strict=False))
    reach, jumps = _through_body(body, given[tested:], how, feedback)
    results = [reach[node] for node in carry + body.outputs[count:]]
    if op.name == "while":  # The number of iterations can jump in whatever reaches the test.
        test = graph_of(op.params["cond_jaxpr"])
        in_test, dropped = _through_body(test, given[:tested] + results, how)
        jumps |= dropped | Reach(jump=in_test[test.outputs[0]].any)
    return [result | jumps for result in results]


def _is_guard(op: Op) -> bool:
    """A test for NaN or infinity. A number that stays finite as it moves does not flip it."""
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def _may_overflow(graph: Graph, op: Op, varying: Container[Node]) -> bool:
    if op.name == "integer_pow":
        return not 0 <= op.params["y"] <= _HIGH
    if op.name not in ("mul", "div"):
        return False
    factors = (abs(graph.number(node) or 1.0) for node in op.inputs)
    extreme = any(not 1 / _HUGE < factor < _HUGE for factor in factors)
    return extreme or (op.name == "div" and op.inputs[1] in varying)


def _behaviour(op: Op, edge: bool) -> tuple[bool, bool]:
    """Whether `op` may jump, and whether it may cease to be finite. With `edge`, an input may."""
    if op.name == "sort":  # Sorted values are continuous; what is carried along with them is not.
        return len(op.inputs) > 1, False
    if op.name == "convert_element_type":  # Half precision rounds in steps that matter.
        return op.params["new_dtype"].itemsize < 4, False
    traits = op.traits
    if not (traits.continuous and (traits.call or traits.control)):
        return not traits.continuous, traits.partial
    if is_smooth_call(op) and len(op.outputs) == 1:  # A second result is a sign, which jumps.
        return False, callee(op.params) != "logaddexp"
    jumps, partial = _inside(op, edge)
    # A loop hands its results back to itself.
    return _inside(op, True) if partial and op.name == "scan" else (jumps, partial)


@functools.lru_cache(maxsize=1024)
def _inside(op: Op, edge: bool) -> tuple[bool, bool]:
    found = Reach()
    for graph in map(Body, jaxprs_in_params(op.params)):
        given = [Reach(1, 0, edge) if graph.is_float(node) else _NOTHING for node in graph.inputs]
        reach, dropped = _through_body(graph, given, _Options())
        found |= dropped | union(reach[node] for node in graph.outputs)
    return bool(found.jump), bool(found.edge)
