"""The tangent of a long sum of weights times levels, from the few levels that a step changes.

The score of many exponential clocks has such a term: their rates, times the number of each that
run, times the length of the step. The tangent of the sum over the clocks is one entry of the tape,
which each change of a level replaces with another.
"""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import either, get, selected
from jaxregen._base.types import Array, Known, Node
from jaxregen._derive.form_rules import FEW, Forms
from jaxregen._derive.forms import Form, Term, scaled
from jaxregen._ir.analyses.entries import entry, start_of
from jaxregen._ir.graph import Graph, Op

#: What a lane carries for a sum whose entry is not on the tape yet.
UNRECORDED = np.int32(-1)


class WeightedSum(NamedTuple):
    """The sum of a product of vectors, times some single numbers."""

    #: Vectors that are the same in every step. Only these have tangents.
    weights: list[Node]
    #: Vectors that are elementwise formulas in `array` from `offset` on, by way of `formula`.
    levels: list[Node]
    formula: set[Node]
    array: Node
    offset: int
    #: The leaf of the state of which `array` is an updated copy.
    leaf: int
    #: Single numbers: factors, and conditions for the sum to count.
    factors: list[Node]


def weighted_sum(graph: Graph, op: Op, moving: set[Node]) -> WeightedSum | None:
    """`op` in that form, if it has it. The nodes in `moving` have tangents."""
    sums = op.name == "reduce_sum" or op.name == "dot_general"
    shapes = {graph.avals[node].shape for node in op.inputs}
    if not sums or graph.avals[op.outputs[0]].shape or len(shapes) > 1:
        return None
    if len(shape := shapes.pop()) != 1 or shape[0] <= FEW:
        return None
    parts = [factor for node in op.inputs for factor in _factors(graph, node)]
    factors = [node for node in parts if not graph.avals[node].shape]
    weights = [node for node in parts if node not in factors and node not in graph.varying]
    levels = [node for node in parts if node not in factors and node in graph.varying]
    formula = set[Node]()
    arrays = {found for node in levels for found in _arrays(graph, node, 0, formula)}
    alike = all(graph.avals[node].shape == shape for node in weights + levels)
    if len(arrays) != 1 or not alike or not moving.isdisjoint(factors + levels):
        return None
    array, offset = arrays.pop()
    node = array
    while (earlier := _updated(graph, node)) is not None:
        node = earlier
    if node not in graph.inputs[1] or graph.avals[array].ndim != 1:
        return None
    leaf = graph.inputs[1].index(node)
    return WeightedSum(weights, levels, formula, array, offset, leaf, factors)


def _factors(graph: Graph, node: Node) -> Iterator[Node]:
    op, origin = graph.producer.get(node), graph.origin(node)
    if not graph.avals[origin].shape:
        yield origin
    elif op is None or node not in graph.varying:
        yield node
    elif op.name == "mul":
        yield from (factor for operand in op.inputs for factor in _factors(graph, operand))
    elif op.name == "select_n" and graph.number(op.inputs[1]) == 0 and len(op.inputs) == 3:
        yield from (factor for place in (0, 2) for factor in _factors(graph, op.inputs[place]))
    else:
        yield node


def _arrays(graph: Graph, node: Node, offset: int, formula: set[Node]) -> list[tuple[Node, int]]:
    """What an elementwise formula reads that varies, each with an offset. It fills `formula`."""
    op = graph.producer.get(node)
    if node not in graph.varying:
        return []
    if op is None or graph.branch_of(op) is not None or graph.avals[node].ndim != 1:
        return [(node, offset)]
    if (start := start_of(op)) is None and not op.traits.basic:
        return [(node, offset)]
    formula.add(node)
    return [
        x for operand in op.inputs for x in _arrays(graph, operand, offset + (start or 0), formula)
    ]


def _updated(graph: Graph, node: Node) -> Node | None:
    """The vector that `node` is, but for one entry or for a branch."""
    if (op := graph.producer.get(node)) is None:
        return None
    if graph.branch_of(op) is not None:
        return op.inputs[1]
    written = (
        op.inputs[1 if op.name == "dynamic_update_slice" else 2] if op.traits.updates else None
    )
    return None if written is None or graph.avals[written].size > 1 else op.inputs[0]


class RunningSum:
    """One sum in one step. `carried` is its reference for the state that the step starts from."""

    def __init__(self, forms: Forms, own: WeightedSum, carried: Array) -> None:
        self._forms, self._sum, self._graph = forms, own, forms.graph
        known, self._weights = forms.known, Form()
        for place, node in enumerate(own.weights):
            others = [known[other] for other in own.weights[:place] + own.weights[place + 1 :]]
            self._weights += scaled(forms[node], _product(others))
        first = self._graph.inputs[1][own.leaf]
        self._references = {first: either(carried == UNRECORDED, self._afresh(first), carried)}

    def form(self, origin: Node) -> Form:
        factor = _product([self._forms.known[node] for node in self._sum.factors])
        return [Term(factor, self._reference(self._sum.array), origin)]

    def next_reference(self) -> Array:
        return self._reference(self._graph.outputs.state[self._sum.leaf])

    def _reference(self, array: Node) -> Array:
        """That of the sum, if its levels were read from `array`."""
        if array not in self._references:
            self._references[array] = self._derived(array)
        return self._references[array]

    def _derived(self, array: Node) -> Array:
        graph, known, own = self._graph, self._forms.known, self._sum
        if (before := _updated(graph, array)) is None:
            return self._afresh(array)
        op = graph.producer[array]
        if (taken := graph.branch_of(op)) is not None:
            return selected(known[taken], self._reference(op.inputs[2]), self._reference(before))
        index = jnp.reshape(known[op.inputs[2 if op.name == "dynamic_update_slice" else 1]], ())
        last = own.offset + graph.avals[own.levels[0]].size - 1
        index = jnp.clip(index, own.offset, last).astype(np.int32) - own.offset

        def level(array: Node) -> Array | float:
            values = self._with(array)
            return _product([entry(graph, values, own.formula, n, index) for n in own.levels])

        weights = [term.mapped(lambda x: get(x, index)) for term in self._weights]
        change = scaled(weights, level(array) - level(before))
        form = [Term(1.0, self._reference(before), array), *change]
        return self._forms.recorder.reference(form, kind="change")

    def _afresh(self, array: Node) -> Array:
        levels = self._graph.evaluate(self._sum.levels, self._with(array))
        return self._forms.recorder.total(scaled(self._weights, _product(levels)))

    def _with(self, array: Node) -> Known:
        """What is known, with `array` in the place of that which the levels read."""
        known, own = self._forms.known, self._sum
        kept = {node: value for node, value in known.items() if node not in own.formula}
        return kept | {own.array: known[array]}


def _product(factors: list[Array]) -> Array | float:
    """As floats. It is 0 if a condition among them is false, whatever the others are."""
    numbers = [jnp.asarray(x, float) for x in factors if jnp.result_type(x) != np.bool_]
    product = functools.reduce(operator.mul, numbers) if numbers else 1.0
    for condition in (x for x in factors if jnp.result_type(x) == np.bool_):
        product = jnp.where(condition, product, 0.0)
    return product
