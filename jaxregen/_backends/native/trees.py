"""Trees of arrays that are being compiled, and JAX functions of them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxregen._backends.native import emitting
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._ir.graph import Graph, abstract


def _is_array(node: object) -> bool:
    return isinstance(node, Array)


def leaves(tree: object) -> list[Any]:
    return jax.tree.leaves(tree, _is_array)


def mapped(function: Callable[..., object], *trees: object) -> Any:
    return jax.tree.map(function, *trees, is_leaf=_is_array)


def apply(b: Builder, function: Callable[..., object], *arguments: object) -> Any:
    """Compile a call of a JAX function on trees of arrays."""
    graph = Graph(function, *mapped(abstract, arguments))
    results = emitting.call(b, graph, leaves(arguments))
    return jax.tree.structure(graph.outputs).unflatten(results)
