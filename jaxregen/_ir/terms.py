"""Single numbers as terms of an expression, with constants folded and repeats merged.

A term knows the few values that it can take, if they are few. So a comparison that can go only one
way is a constant, and an index that can be 3 or 7 leaves the other entries of an array alone.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.typing import DTypeLike

from jaxregen._base.types import Array
from jaxregen._ir.graph import Op
from jaxregen._ir.host import ELEMENTWISE, apply_on_host

#: The most values, or combinations of values, that are kept track of.
MOST_CASES = 512
_COMPARISONS = lax.eq_p, lax.gt_p, lax.lt_p
_PRIMITIVES = {
    each.name: each
    for each in (
        lax.add_p,
        lax.and_p,
        lax.or_p,
        lax.max_p,
        lax.min_p,
        lax.select_n_p,
        *_COMPARISONS,
    )
}


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A constant, an input, or an elementwise operation on other terms."""

    dtype: np.dtype
    #: The values that it can take, or None if they are not known.
    cases: frozenset[float] | None = None
    op: Op | None = None
    operands: tuple["Term", ...] = ()
    #: What an input stands for.
    source: Hashable = None

    @property
    def value(self) -> float | None:
        """That of a constant."""
        return next(iter(self.cases)) if self.cases and len(self.cases) == 1 else None


class Terms:
    """Makes terms. Those that are built alike are one object."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Term] = {}

    def constant(self, value: float, dtype: DTypeLike) -> Term:
        number = np.asarray(value).astype(dtype)
        key = (number.dtype, number.tobytes())
        return self._made.setdefault(key, Term(number.dtype, frozenset([number.item()])))

    def input(self, source: Hashable, dtype: np.dtype) -> Term:
        return self._made.setdefault(source, Term(dtype, _all_cases(dtype), source=source))

    def apply(self, op: Op | str, *operands: Term, dtype: DTypeLike | None = None) -> Term:
        """An operation of a graph, or a primitive by name. The type is by default the last's."""
        op = Op(_PRIMITIVES[op], {}, (), ()) if isinstance(op, str) else op
        dtype = np.dtype(operands[-1].dtype if dtype is None else dtype)
        key = (op.name, dtype, tuple(op.params.items()), operands)
        if key not in self._made:
            self._made[key] = self._simplified(op, operands, dtype) or self._new(
                op, operands, dtype
            )
        return self._made[key]

    def where(self, condition: Term, yes: Term, no: Term) -> Term:
        return self.apply("select_n", condition, no, yes)

    def equals(self, term: Term, value: float) -> Term:
        return self.apply("eq", term, self.constant(value, term.dtype), dtype=bool)

    def bounded(self, index: Term, most: int) -> Term:
        """An index with known cases. All that lie before 0 are one, and so are all past `most`."""
        if index.cases is not None:
            return index
        least = -1 if index.dtype.kind == "i" else 0
        raised = self.apply("max", index, self.constant(least, index.dtype))
        clamped = self.apply("min", raised, self.constant(most + 1, index.dtype))
        own = dataclasses.replace(clamped, cases=frozenset(range(least, most + 2)))
        return self._made.setdefault((clamped, most), own)

    def given(self, term: Term, known: Term, value: float) -> Term:
        """`term`, where `known` has that value."""
        rebuilt = {known: self.constant(value, known.dtype)}
        for own in in_order([term]):
            if (
                own.op is not None
                and own is not known
                and not rebuilt.keys().isdisjoint(own.operands)
            ):
                operands = (rebuilt.get(operand, operand) for operand in own.operands)
                rebuilt[own] = self.apply(own.op, *operands, dtype=own.dtype)
        return rebuilt.get(term, term)

    def _simplified(self, op: Op, operands: Sequence[Term], dtype: np.dtype) -> Term | None:
        """One of the operands, if the others make the result that one."""
        first, last = operands[0], operands[-1]
        if op.name == "select_n":
            chosen = {operands[1 + i] for i in _choices(first, len(operands) - 1)}
            return chosen.pop() if len(chosen) == 1 else None
        if op.name == "convert_element_type":
            return first if first.dtype == dtype else None
        if op.name == "sub":
            return first if last.value == 0 else None
        for one, other in ((first, last), (last, first)) if first.dtype == dtype else ():
            if op.name in ("add", "or") and one.value == 0:
                return other
            if op.name == "mul" and one.value in (0, 1) and (one.value or dtype.kind != "f"):
                return other if one.value else one
            if op.name in ("and", "or") and dtype.kind == "b" and one.value is not None:
                return other if one.value == (op.name == "and") else one
        return None

    def _new(self, op: Op, operands: tuple[Term, ...], dtype: np.dtype) -> Term:
        cases = _cases(op, operands, dtype)
        if cases is not None and len(cases) == 1:
            return self.constant(next(iter(cases)), dtype)
        return Term(dtype, cases or _all_cases(dtype), op, operands)


def _all_cases(dtype: np.dtype) -> frozenset[float] | None:
    return frozenset((False, True)) if dtype.kind == "b" else None


def _choices(which: Term, count: int) -> set[int]:
    return {int(np.clip(case, 0, count - 1)) for case in which.cases or range(count)}


def _cases(op: Op, operands: Sequence[Term], dtype: np.dtype) -> frozenset[float] | None:
    if op.name == "select_n":
        sides = [operands[1 + i].cases for i in _choices(operands[0], len(operands) - 1)]
        known = [cases for cases in sides if cases is not None]
        union = frozenset[float]().union(*known)
        return union if len(known) == len(sides) and len(union) <= MOST_CASES else None
    distinct = list(dict.fromkeys(operands))
    has_rule = op.name in ELEMENTWISE or op.name == "convert_element_type"
    if not has_rule or (columns := combinations(distinct)) is None:
        return None
    with np.errstate(all="ignore"):
        (found,) = apply_on_host(op, [columns[term] for term in operands], ShapedArray((), dtype))
    return frozenset(np.unique(np.asarray(found, dtype)).tolist())


def combinations(terms: Sequence[Term]) -> dict[Term, np.ndarray] | None:
    """For each term, its value in each combination of their cases; None if those are too many."""
    cases = [sorted(term.cases or ()) for term in terms]
    if not 0 < np.prod(list(map(len, cases)), dtype=float) <= MOST_CASES:
        return None
    columns = zip(*itertools.product(*cases), strict=True)
    return {term: np.array(own, term.dtype) for term, own in zip(terms, columns, strict=True)}


def in_order(targets: Iterable[Term]) -> list[Term]:
    """`targets` and all that they are made of, each after its operands."""
    found, pending = dict[Term, None](), list(targets)
    while pending:
        if missing := [term for term in pending[-1].operands if term not in found]:
            pending += missing
        else:
            found[pending.pop()] = None
    return list(found)


def evaluated(targets: Sequence[Term], read: Callable[[Hashable], Array]) -> Mapping[Term, Array]:
    """The terms in JAX. `read` gives each input, as a number or as a vector of some one length."""
    found: dict[Term, Array] = {}
    for term in in_order(targets):
        if term.op is not None:
            operands = [found[operand] for operand in term.operands]
            shape = np.broadcast_shapes(*map(np.shape, operands))
            found[term] = term.op(*(jnp.broadcast_to(x, shape) for x in operands))[0]
        else:
            found[term] = (
                read(term.source) if term.value is None else np.array(term.value, term.dtype)
            )
    return found
