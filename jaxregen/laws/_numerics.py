"""Arithmetic on the logarithms of chances, where a chance of 0 must not make a NaN tangent."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_float, is_traced
from jaxregen._base.markers import detach
from jaxregen._base.types import Array

#: A number or an array of them, concrete or traced.
Numbers: TypeAlias = float | Array
#: An end of an interval; None if it has none.
Bound: TypeAlias = Numbers | None
_Arguments = ParamSpec("_Arguments")
_Tree = TypeVar("_Tree")


def safe_log(x: Numbers) -> jax.Array:
    positive = detach(x) > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), -jnp.inf)


def log_sum(logs: Sequence[Numbers], weights: Sequence[Numbers]) -> jax.Array:
    """The log of sum_i weights[i] exp(logs[i])."""
    top = functools.reduce(jnp.maximum, map(detach, logs))
    top = jnp.where(top > -jnp.inf, top, 0.0)
    shifted = (jnp.where(detach(log) > -jnp.inf, log - top, -jnp.inf) for log in logs)
    return top + safe_log(sum(w * jnp.exp(log) for w, log in zip(weights, shifted, strict=True)))


def share_between(upper: Numbers, lower: Numbers) -> jax.Array:
    """1 - exp(lower - upper), or 0 where `lower` is not the lower."""
    ordered = detach(lower) < detach(upper)
    gap = jnp.where(ordered & (detach(lower) > -jnp.inf), lower - upper, -jnp.inf)
    return jnp.where(ordered, -jnp.expm1(gap), 0.0)


def with_implicit_tangent(x: Numbers, residual: Numbers, log_slope: Numbers) -> jax.Array:
    """The root `x`, with the tangent of a `residual` that falls in x at the rate exp(log_slope)."""
    step = detach(jnp.exp(-log_slope))
    sound = (step < jnp.inf) & (jnp.abs(detach(residual)) < jnp.inf)
    residual = jnp.where(sound, residual, 0.0)
    return x + (residual - detach(residual)) * jnp.where(sound, step, 0.0)


def all_frozen(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda x: detach(x) if is_traced(x) and is_float(x) else x, tree)


def arrays_for(*values: Any) -> ModuleType:
    """NumPy, if it can compute with `values`: a constant then stays one, and nothing compiles."""
    return jnp if is_traced(values) else np


def compiled(function: Callable[_Arguments, _Tree]) -> Callable[_Arguments, _Tree]:
    """`function`, compiled once for all values of the floats in its arguments, which broadcast."""

    @eqx.filter_jit
    def traced(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Tree:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **named)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Tree:
        arguments = jax.tree.map(lambda x: jnp.asarray(x) if is_float(x) else x, arguments)
        return traced(*arguments, **named)

    return call
