"""Where the nodes of a step vanish, which shows the jumps that smooth operations can make.

A root is a random quantity that a parameter can move through 0, such as x - 1. Near it a node goes
as a power of the root. If the powers cancel in a product, and a factor has lost the root's sign,
the product jumps there: (x - 1) / abs(x - 1). A divisor that shares no root with its dividend, as
in x / rate or x / (x + y), makes no such jump.
"""

from collections.abc import Hashable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from jaxregen._ir.graph import Graph, Op


class Power(NamedTuple):
    """A node near a root, as a power of it. A negative order is a pole."""

    order: float = 1.0
    #: Whether it is another formula on each side, as after an `abs`.
    folded: bool = False


#: The root of a difference is the set of its two terms; any other is a node.
Zeros: TypeAlias = dict[Hashable, Power]


def zeros_after(graph: Graph, op: Op, inputs: list[Zeros]) -> tuple[Zeros, bool]:
    """The zeros of the result of `op`, from those of its inputs, and whether it jumps at one."""
    name, traits, first = op.name, op.traits, inputs[0]
    if traits.identity or traits.reshapes or name in ("neg", "convert_element_type"):
        return first, False
    if name == "abs":
        return _raised(first, 1.0, folded=True), False
    if name in ("mul", "div"):
        return _product(first, _raised(inputs[1], 1.0 if name == "mul" else -1.0))
    if (exponent := _exponent(graph, op)) is not None:
        return _raised(first, exponent, folded=exponent % 1 != 0), False
    if traits.through_zero or traits.saturates:
        poles = (root for root, power in first.items() if power.order < 0)
        jumps = traits.saturates and any(isinstance(root, frozenset) for root in poles)
        return (_vanishing(first) if traits.through_zero else {}), jumps
    if name == "exp":
        return {}, False
    if name == "tan":
        return _vanishing(first) | {frozenset(op.outputs): Power(-1.0)}, False
    own: Zeros = {frozenset(op.inputs) if name == "sub" else op.outputs[0]: Power()}
    if name == "pow":  # 0 ** y is 1 at y = 0, and 0 above it.
        return own, graph.number(op.inputs[0]) == 0 and bool(inputs[1])
    if name in ("add", "sub", "max", "min"):
        terms = [z for z, node in zip(inputs, op.inputs, strict=True) if graph.number(node) != 0]
        shared = _shared(list(map(_vanishing, terms)), folded=name in ("max", "min"))
        return (shared if len(terms) == 1 else own | shared), False
    return own, False


def _exponent(graph: Graph, op: Op) -> float | None:
    if op.name == "integer_pow":
        return op.params["y"]
    if op.name == "pow":
        return graph.number(op.inputs[1])
    return float(Fraction(op.traits.power)) if op.traits.power else None


def _raised(zeros: Zeros, exponent: float, folded: bool = False) -> Zeros:
    return {root: Power(p.order * exponent, p.folded or folded) for root, p in zeros.items()}


def _vanishing(zeros: Zeros) -> Zeros:
    return {root: power for root, power in zeros.items() if power.order > 0}


def _shared(terms: list[Zeros], folded: bool) -> Zeros:
    return {
        root: Power(
            min(term[root].order for term in terms),
            folded or any(term[root].folded for term in terms),
        )
        for root in terms[0]
        if all(root in term for term in terms)
    }


def _product(first: Zeros, second: Zeros) -> tuple[Zeros, bool]:
    zeros, jumps = first | second, False
    for root in first.keys() & second.keys():
        one, other = first[root], second[root]
        zeros[root] = Power(one.order + other.order, one.folded or other.folded)
        if abs(zeros[root].order) < 1e-9:
            jumps |= zeros.pop(root).folded
    return zeros, jumps
