"""Tangents as linear forms in the entries of a tape, for reverse mode over an indexed step.

In forward mode a number's tangent is a row, with a derivative for each parameter. Here it is a
short sum of coefficients times *references*: whole numbers that stand for such rows. Reference 0
is a row of zeros, and 1 to n are the unit rows of the n parameters. Any other is an entry of the
tape, which is a Wengert list (Griewank and Walther 2008): each entry is an earlier one plus a
multiple of another. The state holds references, so a tangent moves as cheaply as its number does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import Mask, Number, pick
from jaxregen._base.markers import RECORD
from jaxregen._base.types import Array, Node
from jaxregen._ir.graph import Shape


class Term(NamedTuple):
    #: One Python float for all the entries, or an array in the shape of `reference`.
    coefficient: Number
    reference: Array
    #: The node at which the reference arose; infinite if it can only be that of a parameter.
    origin: float = math.inf

    def mapped(self, function: Callable[[Array], Array]) -> "Term":
        """The term of `function` of the array, where that picks entries or spreads them."""
        own = self.coefficient
        coefficient = own if isinstance(own, float | int) else function(own)
        return Term(coefficient, function(self.reference), self.origin)


Form: TypeAlias = list[Term]


def scaled(form: Form, factor: Number) -> Form:
    return [term._replace(coefficient=_product(term.coefficient, factor)) for term in form]


def _product(one: Number, other: Number) -> Number:
    return other if _is_one(one) else one if _is_one(other) else one * other


def _is_one(x: Number) -> bool:
    return isinstance(x, float) and x == 1


def summed(form: Form) -> Form:
    """With one term for each reference, and none that has cancelled."""
    terms: dict[int, Term] = {}
    for term in form:
        if (other := terms.get(id(term.reference))) is not None:
            term = term._replace(coefficient=other.coefficient + term.coefficient)
        terms[id(term.reference)] = term
    return [t for t in terms.values() if not isinstance(t.coefficient, float) or t.coefficient]


def zero(shape: Shape = ()) -> np.ndarray:
    """The references of an array that has no tangent."""
    return np.zeros(shape, np.int32)


def spread(x: Number, shape: Shape) -> Array:
    if isinstance(x, jax.Array | np.ndarray) and x.shape == shape:
        return x
    return jnp.broadcast_to(x, shape) if isinstance(x, jax.Array) else np.broadcast_to(x, shape)


class Recorder:
    """Writes entries on the tape of one direction. `anchor` is any scalar that changes from step
    to step, which keeps the writes inside the loop over them."""

    def __init__(self, tape: int, anchor: Array) -> None:
        self._tape, self._anchor = tape, anchor

    def _record(self, kind: str, base: Array, term: Term) -> jax.Array:
        shape = np.shape(term.reference)
        operands = (base, term.reference, spread(term.coefficient, shape))
        return RECORD.bind(self._anchor, *operands, tape=self._tape, kind=kind)

    def reference(self, form: Form, shape: Shape = (), kind: str = "sum") -> Array:
        """One for each entry of an array with the tangent `form`. The kind "change" is for terms
        whose coefficients are often 0, and then records nothing."""
        terms, base = sorted(form, key=lambda term: term.origin), zero(shape)
        if terms and _is_one(terms[0].coefficient):
            base = terms.pop(0).reference
            # A running sum of differences, as in `time + (next - now)`, may take back a term.
            if terms[1:] and terms[1].origin < math.inf:
                base = self._record("telescope", base, terms.pop(0))
        for term in terms:
            base = self._record(kind, base, term)
        return base

    def total(self, form: Form) -> Array:
        """The reference of the sum of all the entries of an array."""
        return functools.reduce(functools.partial(self._record, "total"), form, zero())

    def maximum(self, one: Form, other: Form) -> Array:
        """The reference of the larger of two tangents, for each parameter by itself."""
        return self._record("maximum", self.reference(one), Term(0.0, self.reference(other)))


def aligned(forms: Sequence[Form]) -> list[tuple[float | list[Number], list[Array], float]]:
    """For each place in `forms`: the coefficients there, or their one value; the references; and
    the earliest origin. A shorter form is filled up with zeros."""
    found = []
    for place in range(max(map(len, forms))):
        terms = [form[place] if place < len(form) else Term(0.0, zero()) for form in forms]
        first, *rest = (form[place].coefficient for form in forms if place < len(form))
        same = isinstance(first, float) and all(isinstance(x, float) and x == first for x in rest)
        coefficients, references, origins = map(list, zip(*terms, strict=True))
        found.append((first if same else coefficients, references, min(origins)))
    return found


def chosen(condition: Mask, yes: Form, no: Form, node: Node) -> Form:
    """The form of `node`, which is `yes` where `condition` holds and else `no`."""

    def choose(pair: Sequence[Number]) -> Array:
        return pick(condition, *(spread(x, np.shape(condition)) for x in pair))

    return [
        Term(choose(c) if isinstance(c, list) else c, choose(r), max(origin, node))
        for c, r, origin in aligned([yes, no])
    ]
