"""The dataflow walker, on which every analysis of a graph is built (Kildall 1973).

An analysis attaches a fact to each node that it reaches. It says what it knows at first, and how an
operation passes facts on. Where results come back as inputs, as the state of a step and the carry
of a loop do, the walk repeats until it reaches a fixed point.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

from jaxregen._base.types import Node

#: Pairs of an output, and the input that it becomes in the next step or iteration.
Feedback: TypeAlias = Sequence[tuple[Node, Node]]


class Operation(Protocol):
    @property
    def inputs(self) -> tuple[Node, ...]: ...
    @property
    def outputs(self) -> tuple[Node, ...]: ...


_Op = TypeVar("_Op", bound=Operation)
_Fact = TypeVar("_Fact")


def walk(
    ops: Sequence[_Op],
    seeds: Mapping[Node, _Fact],
    transfer: Callable[[_Op, Mapping[Node, _Fact]], Mapping[Node, _Fact]],
    feedback: Feedback = (),
    backward: bool = False,
    join: Callable[[_Fact, _Fact], _Fact] = operator.or_,
) -> dict[Node, _Fact]:
    """The facts that follow from `seeds`.

    `transfer(op, facts)` gives facts of the outputs of `op`, and is called if an input has one.
    A walk that goes `backward` swaps those roles. `join` merges a fact that is fed back with the
    one that is there. The walk ends if facts can only grow, and only so far.
    """
    facts = dict(seeds)
    unreached = facts.keys().isdisjoint
    edges = [(before, after) for after, before in feedback] if backward else feedback
    while True:
        for op in reversed(ops) if backward else ops:
            if not unreached(op.outputs if backward else op.inputs):
                facts.update(transfer(op, facts))
        settled = True
        for source, target in edges:
            if source in facts:
                fact = join(facts[target], facts[source]) if target in facts else facts[source]
                settled &= target in facts and facts[target] == fact
                facts[target] = fact
        if settled:
            return facts


def reachable(
    ops: Sequence[_Op],
    sources: Iterable[Node],
    follow: Callable[[_Op], Iterable[Node]],
    feedback: Feedback = (),
    backward: bool = False,
) -> set[Node]:
    """`sources`, and for each operation that is reached, the nodes that `follow` gives."""

    def transfer(op: _Op, _: Mapping[Node, bool]) -> dict[Node, bool]:
        return dict.fromkeys(follow(op), True)

    return set(walk(ops, dict.fromkeys(sources, True), transfer, feedback, backward))
