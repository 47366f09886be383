"""The least and the greatest value that each integer of a graph can take: an interval analysis.

It assumes nothing of the graph's inputs but their types. So what it proves holds in any state, even
one from a damaged checkpoint, and a back end may drop the bounds checks that it shows to be idle.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxregen._base.component import is_traced
from jaxregen._base.types import Node
from jaxregen._ir.graph import Graph, Op

# How many operations back from a select its condition is followed.
_DEPTH = 4
_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class Range(NamedTuple):
    """Both ends belong to it. For an array, it holds every entry."""

    low: int
    high: int

    def within(self, other: "Range") -> bool:
        return other.low <= self.low and self.high <= other.high

    def narrowed(self, other: "Range") -> "Range":
        """What the two share. If that is nothing, the case cannot arise, and any range will do."""
        low, high = max(self.low, other.low), min(self.high, other.high)
        return Range(low, high) if low <= high else self


@functools.cache
def range_of_type(dtype: np.dtype) -> Range | None:
    """None for a type that is no integer or boolean."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iub":
        return None
    return Range(0, 1) if dtype.kind == "b" else Range(np.iinfo(dtype).min, np.iinfo(dtype).max)


def decided(comparison: str, x: Range, y: Range) -> bool | None:
    """The result of a comparison, if it is the same for all values in the ranges."""
    if comparison in ("eq", "ne"):
        apart = x.high < y.low or y.high < x.low
        return comparison == "ne" if apart else None
    compare = getattr(operator, comparison)
    results = {compare(x.low, y.high), compare(x.high, y.low)}
    return results.pop() if len(results) == 1 else None


def ranges_of(graph: Graph, ops: Sequence[Op], given: Mapping[Node, Range]) -> dict[Node, Range]:
    """The ranges of the integer results of `ops`, from those that are `given` for their inputs."""
    analysis = _Analysis(graph, given)
    for op in ops:
        if len(op.outputs) == 1 and range_of_type(graph.avals[op.outputs[0]].dtype):
            analysis.found[op.outputs[0]] = analysis.result(op, analysis.range)
    return analysis.found


def _hull(*parts: Sequence[int]) -> Range:
    return Range(min(map(min, parts)), max(map(max, parts)))


def _at_corners(function: Callable[..., int]) -> Callable[..., Range]:
    """For a function that is monotone in each operand while the others are held."""
    return lambda *operands: _hull([function(*ends) for ends in itertools.product(*operands)])


def _and(x: Range, y: Range) -> Range | None:
    masks = [each.high for each in (x, y) if each.low >= 0]
    return Range(0, min(masks)) if masks else None


def _or(x: Range, y: Range) -> Range | None:
    return Range(0, 2 ** max(x.high, y.high).bit_length() - 1) if min(x.low, y.low) >= 0 else None


def _shift_right(x: Range, y: Range) -> Range | None:
    fits = x.low >= 0 and y.within(Range(0, 64))
    return Range(x.low >> y.high, x.high >> y.low) if fits else None


def _quotient(x: Range, y: Range) -> Range | None:
    return Range(x.low // y.high, x.high // y.low) if x.low >= 0 and y.low > 0 else None


def _remainder(x: Range, y: Range) -> Range | None:
    return Range(0 if x.low >= 0 else 1 - y.high, y.high - 1) if y.low > 0 else None


#: By primitive: the result's range from those of all operands, as if integers had no limit.
_RULES: dict[str, Callable[..., Range | None]] = {
    **{name: _at_corners(getattr(operator, name)) for name in ("add", "sub", "mul", "neg")},
    "min": _at_corners(min),
    "max": _at_corners(max),
    "clamp": _at_corners(lambda low, x, high: min(max(x, low), high)),
    "and": _and,
    "or": _or,
    "xor": _or,
    "shift_right_logical": _shift_right,
    "shift_right_arithmetic": _shift_right,
    "div": _quotient,
    "rem": _remainder,
    "convert_element_type": _hull,
}
#: By primitive: the operands from which each entry of the result is copied.
_SOURCES = {"dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "gather": (0,)}


class _Analysis:
    def __init__(self, graph: Graph, given: Mapping[Node, Range]) -> None:
        self._graph, self.found = graph, dict(given)

    def range(self, node: Node) -> Range:
        """Of an integer."""
        if node not in self.found:
            value, aval = self._graph.constants.get(node), self._graph.avals[node]
            if value is None or is_traced(value) or not aval.size:
                self.found[node] = self._widest(node)
            else:
                value = np.asarray(value).astype(aval.dtype)
                self.found[node] = Range(int(value.min()), int(value.max()))
        return self.found[node]

    def result(self, op: Op, range_of: Callable[[Node], Range]) -> Range:
        """A result that may overflow can be anything."""
        found, widest = self._unlimited(op, range_of), self._widest(op.outputs[0])
        return found if found is not None and found.within(widest) else widest

    def _widest(self, node: Node) -> Range:
        widest = range_of_type(self._graph.avals[node].dtype)
        assert widest is not None
        return widest

    def _is_whole(self, node: Node) -> bool:
        return range_of_type(self._graph.avals[node].dtype) is not None

    def _unlimited(self, op: Op, range_of: Callable[[Node], Range]) -> Range | None:
        avals, name = self._graph.avals, op.name
        if name == "iota":
            return Range(0, max(op.params["shape"][op.params["dimension"]] - 1, 0))
        if name in ("argmin", "argmax"):
            return Range(0, avals[op.inputs[0]].shape[op.params["axes"][0]] - 1)
        if not op.inputs or not all(map(self._is_whole, op.inputs)):
            return None
        if name in _RULES:
            return _RULES[name](*map(range_of, op.inputs))
        if name in _OPPOSITE:
            result = decided(name, *map(range_of, op.inputs))
            return None if result is None else Range(int(result), int(result))
        if name == "select_n":
            return self._selected(op, range_of)
        if name == "gather" and op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            return None
        if name in _SOURCES:
            return _hull(*(range_of(op.inputs[place]) for place in _SOURCES[name]))
        picks_one = op.traits.reduces in ("min", "max") and avals[op.inputs[0]].size
        return _hull(*map(range_of, op.inputs)) if op.traits.moves_data or picks_one else None

    def _selected(self, op: Op, range_of: Callable[[Node], Range]) -> Range:
        """`where(i < n, i, n)` is at most n, since each side is taken only on its condition."""
        which, *cases = op.inputs
        if self._graph.avals[which].dtype.kind != "b" or len(cases) != 2:
            return _hull(*map(range_of, cases))
        sides = []
        for truth in set(range_of(which)):
            facts: dict[Node, Range] = {}
            if not self._graph.avals[op.outputs[0]].shape:
                self._assume(which, bool(truth), facts, _DEPTH)
            case = cases[truth]
            sides.append(self._given(facts, case, _DEPTH) if facts else range_of(case))
        return _hull(*sides)

    def _assume(self, condition: Node, truth: bool, facts: dict[Node, Range], depth: int) -> None:
        """Add to `facts` what follows if the scalar `condition` is `truth`."""
        if (op := self._graph.producer.get(condition)) is None or not depth:
            return
        if op.name in ("not", "and" if truth else "or", "jaxregen_branch"):
            for node in op.inputs:
                self._assume(node, truth != (op.name == "not"), facts, depth - 1)
        elif op.traits.comparison and all(map(self._is_whole, op.inputs)):
            name = op.name if truth else _OPPOSITE[op.name]
            less, more = op.inputs if name in ("lt", "le") else op.inputs[::-1]
            x, y = (facts.get(node) or self.range(node) for node in (less, more))
            gap = name in ("lt", "gt")
            facts[less] = x.narrowed(Range(x.low, y.high - gap))
            facts[more] = y.narrowed(Range(x.low + gap, y.high))

    def _given(self, facts: Mapping[Node, Range], node: Node, depth: int) -> Range:
        op, known = self._graph.producer.get(node), facts.get(node) or self.range(node)
        if op is None or op.name not in _RULES or not depth:
            return known
        return known.narrowed(self.result(op, lambda source: self._given(facts, source, depth - 1)))
