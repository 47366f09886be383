"""A plain JAX function as machine code, for one lane."""

from collections.abc import Callable

import jax
import numpy as np

from jaxregen._backends.native import emitting, lanes
from jaxregen._backends.native.arrays import Builder
from jaxregen._backends.native.code import Code
from jaxregen._backends.native.machine import Module
from jaxregen._base.types import Tree
from jaxregen._ir.graph import Graph


def compiled_function(function: Callable[..., Tree], *types: object) -> Callable[..., Tree]:
    """It takes and gives trees of NumPy arrays. Those that it takes must be shaped as `types`."""
    graph, code = Graph(function, *types), Code(1)
    given, made = (
        [graph.avals[n] for n in jax.tree.leaves(x)] for x in (graph.inputs, graph.outputs)
    )
    with code.function("call"):
        b = Builder(code)
        arrays = lanes.arguments(b, given + made)
        lanes.store(b, arrays[len(given) :], emitting.call(b, graph, arrays[: len(given)]))
    native = Module(code, vectorise=True).function("call", b.scratch.size)

    def call(*arguments: object) -> Tree:
        pairs = zip(jax.tree.leaves(arguments), given, strict=True)
        inputs = [np.array(x, kind.dtype, order="C").reshape(kind.shape) for x, kind in pairs]
        outputs = [np.zeros(kind.shape, kind.dtype) for kind in made]
        native([array.ctypes.data for array in inputs + outputs])
        return jax.tree.structure(graph.outputs).unflatten(outputs)

    return call
