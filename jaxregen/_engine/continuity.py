"""Follows each parameter through a step, to see which gradient methods are unbiased for it.

A pathwise derivative is unbiased when the measure is continuous in the parameter (Glasserman and
Glynn 1992, Lemma 3.1). So each node records which parameters reach it along continuous operations,
and which reach it across a possible jump. The analysis errs on the side of jumps.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxregen._engine.graph import Graph, Op, callee
from jaxregen._engine.program import Program

_CONTINUOUS = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky clamp concatenate convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod
    cumsum digamma div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2
    expm1 gather igamma igammac integer_pow jaxregen_outcome lgamma log log1p log2 logistic max min
    mul neg one_minus_square pad polygamma pow reduce_max reduce_min reduce_prod reduce_sum reshape
    rev rsqrt scatter scatter-add scatter_add select_n sin sinh slice split sqrt square squeeze
    stack sub tan tanh tile top_k transpose triangular_solve unstack
    """.split()  # noqa: SIM905
)
# These are continuous if all that they run is.
_CALLS = frozenset(
    {"jit", "custom_jvp_call", "closed_call", "remat2", "checkpoint", "cond", "scan"}
)
# Functions of JAX that branch between formulas for one smooth function.
_SMOOTH_CALLS = frozenset({"log_ndtr", "xlogy", "xlog1py", "logit", "expit"})


class Reach(NamedTuple):
    """Sets of parameters, as bits: those that have a tangent here, and those that can jump."""

    smooth: int = 0
    jump: int = 0

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(self.smooth | other.smooth, self.jump | other.jump)

    @property
    def any(self) -> int:
        return self.smooth | self.jump


def union(reaches: Iterable[Reach]) -> Reach:
    return functools.reduce(Reach.__or__, reaches, Reach())


class Flow:
    """Where the parameters reach in a program, at the fixed point over its state.

    With `scored`, the outcome of a draw is held fixed, and the parameter moves its density instead.
    """

    def __init__(self, program: Program, scored: bool) -> None:
        start, step = program.start, program.step
        first = _follow(start, {}, scored)
        self.state = [first[node] for node in start.outputs.state]
        while True:
            self.nodes = _follow(step, dict(zip(step.inputs[1], self.state, strict=True)), scored)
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
def flow_of(program: Program, scored: bool) -> Flow:
    return Flow(program, scored)


def _follow(graph: Graph, state: dict[int, Reach], scored: bool) -> dict[int, Reach]:
    reach = defaultdict(Reach, state)
    for index, node in enumerate(graph.inputs[0].parameters):
        reach[node] = Reach(smooth=1 << index)
    for op in graph.ops:
        incoming = union(reach[node] for node in op.inputs)
        if not incoming.any or op.stops_tangent(scored) or _is_guard(op.name, op.inputs):
            continue
        continuous = _is_continuous(op)
        for node in op.outputs:
            if not graph.is_float(node):
                reach[node] = Reach(0, incoming.any)
            else:
                reach[node] = incoming if continuous else Reach(incoming.smooth, incoming.any)
    return reach


def _is_guard(name: str, inputs: Any) -> bool:
    """A test for NaN or infinity, which a small change of a parameter does not flip."""
    return name == "is_finite" or (name == "ne" and inputs[0] == inputs[1])


def _is_continuous(op: Op | Any) -> bool:
    name = op.primitive.name
    if name == "sort":  # Sorted values are continuous; what is carried along with them is not.
        return len(op.inputs if isinstance(op, Op) else op.invars) == 1
    if name not in _CALLS:
        return name in _CONTINUOUS
    return callee(op.params) in _SMOOTH_CALLS or not any(
        _may_jump(equation) for jaxpr in jaxprs_in_params(op.params) for equation in jaxpr.eqns
    )


def _may_jump(equation: Any) -> bool:
    """Whether an equation inside a call turns a float into a jump."""

    def floats(variables: Any) -> list[bool]:
        return [jnp.issubdtype(variable.aval.dtype, jnp.floating) for variable in variables]

    if not any(floats(equation.invars)) or _is_guard(equation.primitive.name, equation.invars):
        return False
    nested = equation.primitive.name in _CALLS
    return not (_is_continuous(equation) and (nested or all(floats(equation.outvars))))
