"""Reads from the code of a sampler whether its samples lie on separate points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxregen._base.component import is_float, is_traced

if TYPE_CHECKING:
    from jaxregen.laws._base import Law

_STEPS = frozenset({"floor", "ceil", "round", "sign"})
_UNIFORMS = 1


class SamplerAnalysis(NamedTuple):
    #: Whether the sample is piecewise constant in the uniforms.
    discrete: bool
    #: The traced parameters that move the sample continuously.
    movers: list[jax.Array]


def read_sampler(law: "Law") -> SamplerAnalysis:
    """Follows the uniforms and the parameters to the sample. Rounding, or a value that is not a
    float, stops them. Nothing is compiled."""
    leaves, tree = jax.tree.flatten(law)
    live = [index for index, leaf in enumerate(leaves) if is_traced(leaf) and is_float(leaf)]

    def sample(uniform: jax.Array, *parameters: jax.Array) -> jax.Array:
        given = dict(zip(live, parameters, strict=True))
        again = tree.unflatten([given.get(index, leaf) for index, leaf in enumerate(leaves)])
        return jnp.asarray(again.generate(lambda: uniform))

    shapes = [law.batch_shape, *(leaves[index].shape for index in live)]
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    with jax.numpy_rank_promotion("allow"):
        jaxpr = jax.make_jaxpr(sample)(*arguments).jaxpr
    (reach,) = _follow(jaxpr, [_UNIFORMS << bit for bit in range(len(shapes))])
    movers = [leaves[index] for bit, index in enumerate(live, 1) if reach >> bit & 1]
    return SamplerAnalysis(not reach & _UNIFORMS, movers)


def _follow(jaxpr: Jaxpr, inputs: Sequence[int]) -> list[int]:
    """For each output, the bits of the inputs that reach it continuously."""
    reach = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Var | Literal) -> int:
        return 0 if isinstance(variable, Literal) else reach.get(variable, 0)

    for equation in jaxpr.eqns:
        results = _through(equation, list(map(read, equation.invars)))
        for variable, bits in zip(equation.outvars, results, strict=True):
            reach[variable] = bits if _is_float(variable) else 0
    return list(map(read, jaxpr.outvars))


def _is_float(variable: Var) -> bool:
    return isinstance(aval := variable.aval, ShapedArray) and jnp.issubdtype(
        aval.dtype, jnp.floating
    )


def _through(equation: JaxprEqn, inputs: list[int]) -> list[int]:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name in _STEPS:
        return [0]
    if name == "while":
        own = inputs[params["cond_nconsts"] :]
        return _loop(params["body_jaxpr"], own, params["body_nconsts"], count)
    inner = list(jaxprs_in_params(params))
    if name == "scan" and "num_carry" in params:
        return _loop(inner[0], inputs, params["num_consts"], params["num_carry"])
    if name == "cond":
        branches = [_follow(branch, inputs[1:]) for branch in inner]
        return [_union(outputs) for outputs in zip(*branches, strict=True)]
    if name in ("jit", "custom_jvp_call", "closed_call"):
        return _follow(inner[0], inputs)
    return [_union(inputs)] * count


def _loop(body: Jaxpr, inputs: list[int], first: int, carried: int) -> list[int]:
    """The body of a loop takes `first` constants, and then the values that it hands on."""
    inputs, span = list(inputs), slice(first, first + carried)
    while True:
        outputs = _follow(getattr(body, "jaxpr", body), inputs)
        after = [old | new for old, new in zip(inputs[span], outputs, strict=False)]
        if after == inputs[span]:
            return after + outputs[carried:]
        inputs[span] = after


def _union(reaches: Sequence[int]) -> int:
    bits = 0
    for reach in reaches:
        bits |= reach
    return bits
