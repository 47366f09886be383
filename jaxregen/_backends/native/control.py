"""Branches and loops. Where lanes disagree, all go every way and each keeps its own result."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jax.core import ShapedArray

from jaxregen._backends.native import scalars, shapes
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.carry import Carry
from jaxregen._backends.native.code import INDEX, Scalar, constant
from jaxregen._backends.native.memory import Slot
from jaxregen._backends.native.scheduler import origin_of
from jaxregen._ir.graph import Graph, graph_of, scan_parts

_MOST_UNROLLED = 640


class Call(Protocol):
    """Compiles a graph with flat inputs and outputs. It empties `arguments`."""

    def __call__(
        self, b: Builder, graph: Graph, arguments: list[Array], homes: Sequence[Slot | None] = ()
    ) -> list[Array]: ...


def _taken(xs: list[Array], count: int) -> list[Array]:
    taken, xs[:count] = xs[:count], []
    return taken


def _chosen(b: Builder, which: Array, cases: Sequence[Array]) -> Array:
    rule = functools.partial(scalars.RULES["select_n"], b.code)
    return b.mapped(rule, cases[0].dtype, which, *cases)


def widths(graph: Graph, wide: Sequence[bool], first: int, count: int) -> list[bool]:
    """Which outputs are wide, if `count` of them become the inputs from `first` on, and so on."""
    carry = graph.inputs[first : first + count]
    feedback = list(zip(graph.outputs, carry, strict=False))
    reached = graph.downstream(list(itertools.compress(graph.inputs, wide)), (), feedback)
    return [node in reached for node in carry + graph.outputs[count:]]


def row(b: Builder, x: Array, index: Scalar | int) -> Array:
    """`x` is readable in a loop."""
    return shapes.rearranged(b, x, x.shape[1:], lambda rest: (index, *rest))


def _is_short(b: Builder, body: Graph, length: int) -> bool:
    """Whether a loop is worth writing out, as one up the levels of a tree is."""
    plain = not any(op.traits.control or op.traits.call for op in body.ops)
    return b.code.width == 1 and plain and length * len(body.ops) <= _MOST_UNROLLED


def _scan(
    call: Call, b: Builder, xs: list[Array], outs: Sequence[ShapedArray], **params: Any
) -> list[Array]:
    body, length = graph_of(params["jaxpr"]), params["length"]
    fixed, count = scan_parts(params)
    wide = widths(body, [x.wide for x in xs], fixed, count)
    shared, first = _taken(xs, fixed), _taken(xs, count)
    rows = [b.readable(x) for x in xs]
    stacks = [b.empty(y.shape, y.dtype, own) for y, own in zip(outs, wide, strict=True)][count:]
    carry = Carry(b, first, outs[:count], wide[:count])
    if length:
        with carry.inside(), b.code.loop(length, unrolled=_is_short(b, body, length)) as turn:
            if params["reverse"]:
                turn = scalars.binary(b.code, "sub", constant(length - 1, INDEX), turn)
            arguments = shared + carry.read() + [row(b, x, turn) for x in rows]
            results = call(b, body, arguments, carry.homes)
            for stack in reversed(stacks):
                b.assign(stack, results.pop(), (turn, *[0] * (len(stack.shape) - 1)))
            carry.write(results)
    return carry.result() + list(map(b.loaded, stacks))


def _while(
    call: Call, b: Builder, xs: list[Array], outs: Sequence[ShapedArray], **params: Any
) -> list[Array]:
    test, body = graph_of(params["cond_jaxpr"]), graph_of(params["body_jaxpr"])
    tested, shared = _taken(xs, params["cond_nconsts"]), _taken(xs, params["body_nconsts"])
    wide = widths(body, [x.wide for x in shared + xs], len(shared), len(xs))
    (diverges,) = widths(test, [x.wide for x in tested] + wide, 0, 0)
    carry = Carry(b, xs, outs, [own or diverges for own in wide])
    with carry.inside(), b.code.forever() as only_while:
        # Holding the carried arrays keeps the test from overwriting them.
        held = carry.read()
        (goes_on,) = call(b, test, tested + held)
        only_while(scalars.any_lane(b.code, goes_on.at()))
        if diverges:
            pairs = zip(held, call(b, body, shared + held), strict=True)
            results = [_chosen(b, goes_on, pair) for pair in pairs]
            del held, pairs
        else:
            held[:0] = shared
            results = call(b, body, held, carry.homes)
        carry.write(results)
    return carry.result()


def _cond(
    call: Call, b: Builder, xs: list[Array], outs: Sequence[ShapedArray], **params: Any
) -> list[Array]:
    branches, which = list(map(graph_of, params["branches"])), xs.pop(0)
    if which.wide:
        results = zip(*(call(b, branch, list(xs)) for branch in branches), strict=True)
        return [_chosen(b, which, cases) for cases in results]
    given = [x.wide for x in xs]
    wide = list(map(any, zip(*(widths(branch, given, 0, 0) for branch in branches), strict=True)))
    # A large operand that the branches update or hand on takes the place of its result.
    origins: dict[int, int] = {}
    for result, out in enumerate(outs):
        found = {origin_of(branch, result) for branch in branches} - {None, *origins}
        same = [place for place in found if place is not None and given[place] == wide[result]]
        if out.size > b.small and same:
            origins[min(same)] = result
    first: list[Any] = [None] * len(outs)
    operands: list[Any] = xs
    for place, result in origins.items():
        first[result], operands[place] = xs[place], None
    carry = Carry(b, first, outs, wide)
    number, _ = scalars.clamped_index(b.code, which.at(), len(branches) - 1)
    for index, branch in enumerate(branches):
        taken = scalars.compare(b.code, "eq", number, constant(index, INDEX))
        with carry.inside(), b.code.when(taken):
            carried = carry.read()
            arguments = [carried[origins[i]] if x is None else x for i, x in enumerate(operands)]
            del carried
            carry.write(call(b, branch, arguments, carry.homes))
    return carry.result()


#: By primitive: a function of a `Call`, the builder, the operands, the results' types and the
#: parameters.
RULES: dict[str, Callable[..., list[Array]]] = {"scan": _scan, "while": _while, "cond": _cond}
