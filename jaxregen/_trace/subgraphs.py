"""The graph of the body of a branch, a loop or a call."""

import functools
from typing import Any

import jax
import jax.core

from jaxregen._trace.graph import Graph


@functools.lru_cache(maxsize=256)
def graph_of(body: Any) -> Graph:
    """Its inputs and outputs are flat."""
    jaxpr, constants = getattr(body, "jaxpr", body), getattr(body, "consts", ())
    types = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars)
    return Graph(functools.partial(jax.core.eval_jaxpr, jaxpr, constants), *types)
