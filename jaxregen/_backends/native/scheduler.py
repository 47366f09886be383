"""The order in which the operations of a graph are compiled.

All that reads an array comes before the update that overwrites it, so that the update can be made
in place. Selects on one `branching` condition become one real branch, which takes in the work that
only one of its sides needs.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from jax.extend.core.primitives import cond_p

from jaxregen._base.types import Node
from jaxregen._ir.graph import Graph, Op

#: A condition and the place of a select's operand; or None, outside every branch.
_Side: TypeAlias = tuple[Node | None, int] | None


def origin_of(graph: Graph, result: int) -> int | None:
    """The input of which an output is an updated copy."""
    node = graph.outputs[result]
    while (op := graph.producer.get(node)) is not None:
        if not op.traits.updates and graph.branch_of(op) is None:
            break
        node = op.inputs[op.name == "select_n"]
    return graph.inputs.index(node) if node in graph.inputs else None


def schedule(
    graph: Graph, ops: list[Op], targets: Sequence[Node], small: int, forks: bool
) -> list[Op]:
    """`ops` in their order. Arrays up to `small` have no memory to overwrite."""
    conditions = {op: c for op in ops if forks and (c := graph.branch_of(op)) is not None}
    if not conditions and not any(op.traits.updates or op.name in ("scan", "while") for op in ops):
        return ops
    return _Schedule(graph, ops, targets, small, conditions).order


class _Schedule:
    """Sets of operations are bits, by their place among those outside any branch."""

    def __init__(
        self,
        graph: Graph,
        ops: list[Op],
        targets: Sequence[Node],
        small: int,
        conditions: dict[Op, Node],
    ) -> None:
        self._graph, self._small, self._conditions = graph, small, conditions
        self._inside = _inside(ops, targets, conditions)
        self._position = {op: place for place, op in enumerate(ops)}
        self._ops = [op for op in ops if op not in self._inside]
        self._reads = [self._read_by(op) for op in self._ops]
        self._ancestors, self._readers, made = list[int](), defaultdict[Node, int](int), {}
        self._views: dict[Node, Node] = {}
        for place, (op, reads) in enumerate(zip(self._ops, self._reads, strict=True)):
            before = 0
            for node in reads:
                before |= made.get(node, 0)
                self._readers[self._views.get(node, node)] |= 1 << place
            self._ancestors.append(before)
            made |= dict.fromkeys(op.outputs, before | 1 << place)
            if op.traits.is_view and self._is_large(op.outputs[0]):
                self._views[op.outputs[0]] = self._views.get(op.inputs[0], op.inputs[0])
        self.order, self._done, self._open = list[Op](), 0, 0
        # Each update ends a loop over the arrays that are waiting, so it comes as late as it can.
        for late in (False, True):
            for place, op in enumerate(self._ops):
                if late or not (op.traits.updates or op in conditions):
                    self._emit(place)

    def _is_large(self, node: Node) -> bool:
        return self._graph.avals[node].size > self._small

    def _read_by(self, op: Op) -> list[Node]:
        if op not in self._conditions:
            return list(op.inputs)
        return [self._conditions[op], *self._side(op.inputs[1:])[1]]

    def _side(self, targets: Iterable[Node]) -> tuple[list[Op], list[Node]]:
        """The operations inside a branch that give `targets`, and what they read from outside."""
        ops, outside, pending = set[Op](), set[Node](), list(targets)
        while pending:
            op = self._graph.producer.get(node := pending.pop())
            if op not in self._inside:
                outside.add(node)
            elif op not in ops:
                ops.add(op)
                pending += op.inputs
        return sorted(ops, key=self._position.__getitem__), sorted(outside)

    def _emit(self, place: int) -> None:
        if self._done >> place & 1:
            return
        op, group, before = self._ops[place], 1 << place, self._ancestors[place]
        self._open |= group
        for other in _places(before & ~self._done):
            self._emit(other)
        if op in self._conditions:
            for other, mate in enumerate(self._ops):
                if self._conditions.get(mate) != self._conditions[op]:
                    continue
                free = not (self._done | self._open | before) >> other & 1
                if free and not self._ancestors[other] & self._open:
                    group, before = group | 1 << other, before | self._ancestors[other]
                    self._open |= 1 << other
            for other in _places(before & ~self._done):
                self._emit(other)
        for node in [node for member in _places(group) for node in self._overwritten(member)]:
            for reader in _places(self._readers[self._views.get(node, node)] & ~self._open):
                if not self._ancestors[reader] & self._open:
                    self._emit(reader)
        members = [self._ops[member] for member in _places(group)]
        self.order.append(self._fork(members) if op in self._conditions else op)
        self._done, self._open = self._done | group, self._open & ~group

    def _overwritten(self, place: int) -> Iterator[Node]:
        op, avals = self._ops[place], self._graph.avals
        if op.traits.updates:
            yield from filter(self._is_large, op.inputs[:1])
        elif op in self._conditions or op.traits.control:
            shapes = {avals[node].shape for node in op.outputs if self._is_large(node)}
            yield from (node for node in self._reads[place] if avals[node].shape in shapes)

    def _fork(self, selects: list[Op]) -> Op:
        results = [[op.inputs[side] for op in selects] for side in (1, 2)]
        sides = list(map(self._side, results))
        given = sorted(
            {node for _, outside in sides for node in outside} - set(self._graph.constants)
        )
        branches = [
            self._graph.part(ops, given, own) for (ops, _), own in zip(sides, results, strict=True)
        ]
        outputs = tuple(op.outputs[0] for op in selects)
        return Op(cond_p, {"branches": branches}, (self._conditions[selects[0]], *given), outputs)


def _inside(ops: list[Op], targets: Sequence[Node], conditions: dict[Op, Node]) -> set[Op]:
    """The operations that only one side of one condition needs, or only the true sides of some."""
    sides: dict[Node, _Side] = dict.fromkeys(targets)
    inside = set[Op]()

    def needs(node: Node, side: _Side) -> None:
        other = sides.get(node, side)
        seldom = side is not None and other is not None and side[1] == other[1] == 2
        sides[node] = side if other == side else (None, 2) if seldom else None

    for op in reversed(ops):
        for node in (node for node in op.outputs[1:] if node in sides):
            needs(op.outputs[0], sides[node])
        side = sides.get(op.outputs[0])
        if side is not None:
            inside.add(op)
        elif op in conditions:
            needs(conditions[op], None)
            needs(op.inputs[0], (conditions[op], 0))
            for place in (1, 2):
                needs(op.inputs[place], (conditions[op], place))
            continue
        for node in op.inputs:
            needs(node, side)
    return inside


def _places(bits: int) -> Iterator[int]:
    while bits:
        yield (bits & -bits).bit_length() - 1
        bits &= bits - 1
