"""Follows each parameter through a step, to see which gradient methods are unbiased for it.

A pathwise derivative is unbiased when the measure is continuous in the parameter (Glasserman and
Glynn 1992, Lemma 3.1). So each node records which parameters reach it along continuous operations,
and which reach it across a possible jump. An operation that is not listed here is a jump.
What depends on the numbers, such as a ramp too steep to be sampled, is left to a run: see
`steepness`.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jax.extend.core import jaxprs_in_params

from jaxregen._base.markers import DIRECT, ORDER, OUTCOME
from jaxregen._trace.graph import Body, Graph, Op, callee, graph_of, scan_parts
from jaxregen._trace.program import Program
from jaxregen._trace.zeros import Power, Zeros, zeros_after

_CONTINUOUS = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky clamp concatenate convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod
    cumsum digamma div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2
    expm1 gather igamma igammac integer_pow jaxregen_outcome lgamma log log1p log2 logistic max min
    mul neg one_minus_square pad polygamma pow reduce_max reduce_min reduce_prod reduce_sum reshape
    rev rsqrt scatter scatter-add scatter_add select_n sin sinh slice split sqrt square squeeze
    stack sub tan tanh tile top_k transpose triangular_solve unstack jaxregen_direct
    """.split()  # noqa: SIM905
)
# These are continuous only as far as they are finite: they have a domain, a pole, or overflow.
_PARTIAL = frozenset(
    """
    acos acosh asin atanh cholesky cosh cumprod digamma erf_inv exp exp2 expm1 igamma igammac lgamma
    log log1p log2 polygamma pow reduce_prod rsqrt sinh sqrt tan triangular_solve
    """.split()  # noqa: SIM905
)
# A factor beyond this, or a power beyond `_HIGH`, may be there to overflow.
_HUGE, _HIGH = 1e30, 8
# These are continuous if all that they run is.
_CALLS = frozenset(
    {"jit", "custom_jvp_call", "closed_call", "remat2", "checkpoint", "cond", "scan"}
)
# Functions of JAX that branch between formulas for one smooth function.
_SMOOTH_CALLS = frozenset({"log_ndtr", "xlogy", "xlog1py", "logit", "expit", "logaddexp"})


class Reach(NamedTuple):
    """Sets of parameters, as bits: those that have a tangent here, and those that can jump."""

    smooth: int = 0
    jump: int = 0
    #: Those that can move it from a number to NaN or infinity, with no jump on the way.
    edge: int = 0

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(self.smooth | other.smooth, self.jump | other.jump, self.edge | other.edge)

    @property
    def any(self) -> int:
        return self.smooth | self.jump


def union(reaches: Iterable[Reach]) -> Reach:
    return functools.reduce(Reach.__or__, reaches, Reach())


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
        how = _Reading(scored, commuting, any(map(_loops_draw, (start, step))), smoothed)
        first, _ = _follow(start, _seeds(start), start.downstream(start.uniforms), how)
        #: The nodes of the step that are not the same in every step.
        self.varying = step.downstream((step.inputs[1], step.uniforms))
        self.state = [first[node] for node in start.outputs.state]
        while True:
            seeds = _seeds(step) | dict(zip(step.inputs[1], self.state, strict=True))
            self.nodes, self.zeros = _follow(step, seeds, self.varying, how)
            after = [self.nodes[node] for node in step.outputs.state]
            after = [old | new for old, new in zip(self.state, after, strict=True)]
            if after == self.state:
                break
            self.state = after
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


class _Reading(NamedTuple):
    scored: bool = False
    commuting: bool = False
    #: Whether each result of a loop is followed by itself, as a score that it hands out must be.
    into_loops: bool = False
    smoothed: frozenset[Op] = frozenset()


def _loops_draw(graph: Graph) -> bool:
    return any(op.primitive is DIRECT for op in graph.ops)


def _seeds(graph: Graph) -> dict[int, Reach]:
    return {node: Reach(1 << index) for index, node in enumerate(graph.inputs[0].parameters)}


def _follow(
    graph: Graph, seeds: dict[int, Reach], varying: set[int], how: _Reading
) -> tuple[dict[int, Reach], dict[int, Zeros]]:
    reach = defaultdict(Reach, seeds)
    zeros: dict[int, Zeros] = defaultdict(dict)
    for node in varying.intersection(seeds):
        zeros[node] = {node: Power()} if seeds[node].smooth else {}
    for op in graph.ops:
        incoming = union(reach[node] for node in op.inputs)
        if op.primitive is ORDER:
            reach[op.outputs[0]] = Reach(0, incoming.jump if how.commuting else incoming.any)
        if not incoming.any or op.stops_tangent(how.scored):
            continue
        if how.into_loops and op.name in ("scan", "while"):
            results = _through_loop(op, [reach[node] for node in op.inputs], how)
            reach.update(zip(op.outputs, results, strict=True))
            zeros.update({node: {node: Power()} for node in op.outputs if reach[node].smooth})
            continue
        if _is_guard(op) or op in how.smoothed:
            reach[op.outputs[0]] = Reach(0, incoming.jump | incoming.edge)
            continue
        jumps, partial = _behaviour(op, bool(incoming.edge))
        # What the parameters alone decide is finite and continuous nearby, or else the run fails.
        if incoming.smooth and not varying.isdisjoint(op.inputs):
            found, cancels = zeros_after(graph, op, [zeros[node] for node in op.inputs])
            zeros |= dict.fromkeys(op.outputs, found)
            jumps |= cancels
            if partial or _may_overflow(graph, op, varying):
                incoming |= Reach(edge=incoming.smooth)
        if op.primitive is OUTCOME:
            incoming = incoming._replace(edge=0)
        for node in op.outputs:
            if not graph.is_float(node):
                reach[node] = Reach(0, incoming.any)
            else:
                reach[node] = incoming._replace(jump=incoming.any) if jumps else incoming
    return reach, zeros


def _through_loop(op: Op, given: list[Reach], how: _Reading) -> list[Reach]:
    def through(name: str, arguments: list[Reach]) -> list[Reach]:
        body = graph_of(op.params[name])
        seeds = dict(zip(body.inputs, arguments, strict=True))
        reach, _ = _follow(body, seeds, body.downstream(body.inputs), how)
        dropped = Reach(jump=union(reach[node] for node in body.stopped).smooth)
        return [reach[node] | dropped for node in body.outputs]

    if op.name == "scan":
        tested, (fixed, count) = 0, scan_parts(op.params)
    else:
        tested, count = op.params["cond_nconsts"], len(op.outputs)
        fixed = tested + op.params["body_nconsts"]
    carried = given[fixed : fixed + count]
    while True:
        arguments = [*given[tested:fixed], *carried, *given[fixed + count :]]
        results = through("jaxpr" if op.name == "scan" else "body_jaxpr", arguments)
        turns = Reach()
        if op.name == "while":
            turns = Reach(jump=through("cond_jaxpr", given[:tested] + carried)[0].any)
        after = [old | new | turns for old, new in zip(carried, results, strict=False)]
        if after == carried:
            return carried + results[count:]
        carried = after


def _is_guard(op: Op) -> bool:
    """A test for NaN or infinity. A number that stays finite as it moves does not flip it."""
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def _may_overflow(graph: Graph, op: Op, varying: set[int]) -> bool:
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
    if op.name not in _CALLS:
        return op.name not in _CONTINUOUS, op.name in _PARTIAL
    if callee(op.params) in _SMOOTH_CALLS:
        return False, callee(op.params) != "logaddexp"
    jumps, partial = _inside(op, edge)
    # A loop hands its results back to itself.
    return _inside(op, True) if partial and op.name == "scan" else (jumps, partial)


@functools.lru_cache(maxsize=1024)
def _inside(op: Op, edge: bool) -> tuple[bool, bool]:
    found = Reach()
    for graph in map(Body, jaxprs_in_params(op.params)):
        seeds = {node: Reach(1, 0, edge) for node in graph.inputs if graph.is_float(node)}
        reach, _ = _follow(graph, seeds, graph.downstream(graph.inputs), _Reading())
        found |= union(reach[node] for node in graph.outputs)
        # In here JAX's own rule holds, and it drops the tangent.
        found |= Reach(jump=union(reach[node] for node in graph.stopped).smooth)
    return bool(found.jump), bool(found.edge)
