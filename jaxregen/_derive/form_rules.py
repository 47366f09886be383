"""How each operation of a step passes on the linear forms that `forms.py` describes."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.indexing import Mask, Number, pick, selected
from jaxregen._base.markers import branching
from jaxregen._base.types import Array, Known, Node
from jaxregen._derive.forms import (
    Form,
    Recorder,
    Term,
    aligned,
    chosen,
    scaled,
    spread,
    summed,
    zero,
)
from jaxregen._derive.tangents import Rule, pushed, tie_gap
from jaxregen._ir.graph import Graph, Op, Shape, primitives_in
from jaxregen._ir.primitives import TABLE, UNKNOWN

#: The most entries of an array that are handled one by one.
FEW = 4
# A longer form is recorded, and so becomes one term.
_MOST_TERMS = 8


class NoSparseForm(Exception):
    """A tangent passes through an operation that has no rule here, or is dense in every step."""


class Forms:
    """The forms of the nodes of a step. A node that has none has no tangent."""

    def __init__(self, graph: Graph, known: Known, recorder: Recorder, rule: Rule) -> None:
        self.graph, self.known, self.recorder, self._rule = graph, known, recorder, rule
        self._forms: dict[Node, Form] = {}

    def __getitem__(self, node: Node) -> Form:
        return self._shaped(node, self._shape(node))

    def __setitem__(self, node: Node, form: Form) -> None:
        if node in self.graph.varying:
            form = _by_single_parameters(form)
        self._forms[node] = form = summed(form)
        if len(form) > _MOST_TERMS:
            if node not in self.graph.varying:
                raise NoSparseForm
            self._forms[node] = [Term(1.0, self.reference(node), node)]

    def reference(self, node: Node) -> Array:
        return self.recorder.reference(self[node], self._shape(node))

    def derivatives(self, node: Node) -> list[tuple[Array, Array]]:
        """Of a single number that depends on a few parameters alone: the reference of each, and
        the derivative in it. That is 0 for all but the first reference to a parameter."""
        if any(term.origin < math.inf for term in self[node]):
            raise NoSparseForm
        references = [term.reference for term in self[node]]
        slopes = (self._tangent(node, _shares(references, i)) for i in range(len(references)))
        return [
            (x, slope) for x, slope in zip(references, slopes, strict=True) if slope is not None
        ]

    def _shape(self, node: Node) -> Shape:
        return self.graph.avals[node].shape

    def push(self, op: Op) -> None:
        """Give the results of `op` their forms, from those of its operands."""
        traits, graph, result = op.traits, self.graph, op.outputs[0]
        if references := self._few_parameters(op):
            forms = self._by_parameter(op, references)
        elif traits.identity or op.name == "convert_element_type":
            forms = [self[node] for node in op.inputs]
        elif traits.kink and traits.elementwise:
            forms = [self._at_kink(op)]
        elif traits.additive:
            signs = {"sub": (1.0, -1.0), "neg": (-1.0,)}.get(op.name, (1.0, 1.0))
            parts = (self._shaped(node, self._shape(result)) for node in op.inputs)
            forms = [[term for part in map(scaled, parts, signs) for term in part]]
        elif traits.moves_data or traits.picks or op.name in ("gather", "scatter"):
            forms = self._moved(op)
        elif traits.reduces == "add":
            forms = [self._sum(op)]
        elif traits.scatters in ("add", "sub"):
            forms = [self._added_at(op)]
        elif _is_elementwise(graph, op):
            forms = self._by_chain_rule(op)
        else:
            raise NoSparseForm
        for node, form in zip(op.outputs, forms, strict=True):
            if graph.is_float(node):
                self[node] = form

    def _shaped(self, node: Node, shape: Shape) -> Form:
        return [term.mapped(lambda x: spread(x, shape)) for term in self._forms.get(node, [])]

    def _few_parameters(self, op: Op) -> list[Array]:
        """Their references, if the operands depend on a few single parameters and nothing else.

        So it is in a sampler, once that has looked up its law. Any operation may follow.
        """
        terms = [term for node in op.inputs for term in self._forms.get(node, [])]
        references = list({id(term.reference): term.reference for term in terms}.values())
        single = all(term.origin == math.inf and not np.ndim(term.reference) for term in terms)
        makes_table = op.traits.joins and op.outputs[0] not in self.graph.varying
        return references if single and len(references) <= _MOST_TERMS and not makes_table else []

    def _by_parameter(self, op: Op, references: list[Array]) -> list[Form]:
        """By forward mode. One reference then serves all the entries of an array."""
        forms: list[Form] = [[] for _ in op.outputs]
        for place, reference in enumerate(references):
            # A tie is not linear, so it must see the whole derivative in a parameter at once.
            shares = _shares(references, place) if op.traits.kink else [(reference, True)]
            tangents = [self._tangent(node, shares) for node in op.inputs]
            slopes = pushed(self.graph, self.known, op, tangents, self._rule)
            for form, slope in zip(forms, slopes, strict=True):
                form.append(Term(slope, reference))
        return forms

    def _tangent(self, node: Node, shares: Sequence[tuple[Array, Mask]]) -> Array | None:
        """The sum of the coefficients of some references, each if its condition holds."""
        parts = [
            pick(counts, self._as_tangent(term.coefficient, node), 0.0)
            for term in self._forms.get(node, [])
            for reference, counts in shares
            if term.reference is reference
        ]
        return functools.reduce(jnp.add, parts) if parts else None

    def _as_tangent(self, coefficient: Number, node: Node) -> Array:
        return jnp.asarray(spread(coefficient, self._shape(node)), self.graph.avals[node].dtype)

    def _by_chain_rule(self, op: Op) -> list[Form]:
        forms: list[Form] = [[] for _ in op.outputs]
        for place, node in enumerate(op.inputs):
            for coefficient, reference, origin in self[node]:
                # Forward mode lets an infinite slope meet a tangent that has cancelled to 0.
                if op.traits.singular and origin < math.inf:
                    raise NoSparseForm
                tangents: list[Array | None] = [None] * len(op.inputs)
                tangents[place] = self._as_tangent(coefficient, node)
                slopes = pushed(self.graph, self.known, op, tangents, self._rule)
                for form, slope in zip(forms, slopes, strict=True):
                    same = np.shape(reference) == slope.shape or slope.size > 1
                    own = spread(reference if same else reference.reshape(()), slope.shape)
                    form.append(Term(slope, own, origin))
        return forms

    def _moved(self, op: Op) -> list[Form]:
        """An operation that only moves numbers moves their references in the same way."""
        graph, result = self.graph, op.outputs[0]
        if op.params.get("update_jaxpr") is not None:
            raise NoSparseForm
        floats = [node for node in op.inputs if graph.is_float(node)]
        if floats[1:] and result in graph.varying and graph.avals[result].size > 1:
            forms = [[Term(1.0, self.reference(node), result)] for node in floats]
        else:
            forms = [self[node] for node in floats]
        if op.name == "gather":
            op = Op(op.primitive, {**op.params, "fill_value": 0}, op.inputs, op.outputs)

        def move(arrays: Sequence[Number]) -> list[Array]:
            own = {n: spread(x, self._shape(n)) for n, x in zip(floats, arrays, strict=True)}
            return op(*(own[node] if node in own else self.known[node] for node in op.inputs))

        results: list[Form] = [[] for _ in op.outputs]
        for coefficients, references, origin in aligned(forms):
            differ = isinstance(coefficients, list)
            factors = move(coefficients) if differ else [coefficients] * len(results)
            for form, factor, reference in zip(results, factors, move(references), strict=True):
                form.append(Term(factor, reference, origin if origin == math.inf else result))
        return results

    def _sum(self, op: Op) -> Form:
        (operand,), (result,) = op.inputs, op.outputs
        size, shape = self.graph.avals[operand].size, self._shape(result)
        if self.graph.avals[result].size > 1:
            raise NoSparseForm
        if size > FEW:
            if shape:
                raise NoSparseForm
            return [Term(1.0, self.recorder.total(self[operand]), result)]

        def item(place: int, x: Array) -> Array:
            return x if np.shape(x) == shape else x.reshape(-1)[place].reshape(shape)

        return [t.mapped(functools.partial(item, i)) for t in self[operand] for i in range(size)]

    def _added_at(self, op: Op) -> Form:
        """For `x.at[i].add(y)` at one entry."""
        array, index, change = op.inputs
        shape, numbers = self._shape(array), op.params["dimension_numbers"]
        references = self.reference(array)
        if not self[change]:
            return [Term(1.0, references, op.outputs[0])]
        every = numbers.scatter_dims_to_operand_dims == tuple(range(len(shape)))
        if self.graph.avals[change].size > 1 or not every:
            raise NoSparseForm
        starts = list(jnp.reshape(self.known[index], -1))
        old = lax.dynamic_slice(references, starts, (1,) * len(shape), allow_negative_indices=False)
        old = old.reshape(self._shape(change))
        form = scaled(self[change], 1.0 if op.traits.scatters == "add" else -1.0)
        new = self.recorder.reference([Term(1.0, old, array), *form], old.shape)
        after = lax.scatter(references, self.known[index], new, numbers, mode=op.params["mode"])
        return [Term(1.0, after, op.outputs[0])]

    def _at_kink(self, op: Op) -> Form:
        """As `tangents` has it. A tie goes on the tape, since it is not linear in the tangents."""
        (result,), sign = op.outputs, -1.0 if op.name == "min" else 1.0
        values = [self.known[node] for node in op.inputs]
        forms = [self._shaped(node, self._shape(result)) for node in op.inputs]
        if op.name == "abs":
            values, forms = [values[0], -values[0]], [forms[0], scaled(forms[0], -1.0)]
        (first, second), (one, other) = jnp.broadcast_arrays(*values), forms
        winner = chosen(first > second if sign > 0 else first < second, one, other, result)
        if (gap := tie_gap(self.graph, self.known, op, self._rule)) is None:
            return winner
        tied = first == second if isinstance(gap, float) else jnp.abs(first - second) <= gap
        if self._rule.averaged:
            return chosen(tied, scaled(one + other, 0.5), winner, result)
        if self._shape(result):
            raise NoSparseForm
        larger = self.recorder.maximum(scaled(one, sign), scaled(other, sign))
        at_tie = Term(sign, selected(branching(tied), larger, zero()), result)
        return chosen(tied, [at_tie], winner, result)


def _by_single_parameters(form: Form) -> Form:
    """With a term for each parameter, if it is that of a short stretch of their tables."""
    arrays = [term for term in form if np.ndim(term.reference)]
    few = sum(np.size(term.reference) for term in form) <= _MOST_TERMS
    if not (arrays and few and all(term.origin == math.inf for term in form)):
        return form
    found = [term for term in form if not np.ndim(term.reference)]
    for coefficient, references, _ in arrays:
        for place, unit in enumerate(np.eye(references.size).reshape(-1, *references.shape)):
            own = coefficient if unit.size == 1 else jnp.where(unit == 1, coefficient, 0.0)
            found.append(Term(own, references.reshape(-1)[place]))
    return found


def _shares(references: list[Array], place: int) -> list[tuple[Array, Mask]]:
    """The references from `place` on, each with whether that one stands for it. Two may turn out
    to be the same, and then the first stands for both."""
    differs = (jnp.not_equal(references[place], other) for other in references[:place])
    is_first = functools.reduce(jnp.logical_and, differs, True)
    return [(x, is_first & jnp.equal(x, references[place])) for x in references[place:]]


def _is_elementwise(graph: Graph, op: Op) -> bool:
    """Also true of any operation on single numbers, and of a call of elementwise operations."""
    shapes = {graph.avals[n].shape for n in (*op.inputs, *op.outputs) if graph.avals[n].size > 1}
    if op.traits.kink or op.traits.elementwise or not shapes:
        return not op.traits.kink
    inside = (TABLE.get(name, UNKNOWN) for name in primitives_in(op) - {"broadcast_in_dim", "jit"})
    return len(shapes) == 1 and op.traits.call and all(t.elementwise or t.call for t in inside)
