"""Trees of arrays that are being compiled, and JAX functions of them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxregen._backends.native import emitting
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._trace.graph import Graph


def _is_array(node: Any) -> bool:
    return isinstance(node, Array)


def leaves(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, _is_array)


def mapped(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=_is_array)


def apply(b: Builder, function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile a call of a JAX function on trees of arrays."""
    graph = Graph(function, *mapped(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments))
    results = emitting.call(b, graph, leaves(arguments))
    return jax.tree.structure(graph.outputs).unflatten(results)
