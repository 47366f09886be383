"""The loop over the steps of a block, as machine code."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxregen._backends import group
from jaxregen._backends.native import control, emitting, trees
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.carry import Carry
from jaxregen._backends.native.code import Scalar
from jaxregen._backends.native.lookups import tabulated
from jaxregen._backends.native.statements import Counter
from jaxregen._backends.native.tape import Tape
from jaxregen._base.types import Node, State
from jaxregen._derive.plan import Plan
from jaxregen._derive.tape import Layout, Seed, layout_of
from jaxregen._ir.graph import Aval, Graph

#: A lane's `LaneState` and `Tally`, with arrays that are being compiled, or with their types.
Lane: TypeAlias = tuple[State, State]
#: It writes the code of a step, given the step's number.
_Step: TypeAlias = Callable[[Scalar], None]


def steps_of(plan: Plan, types: Lane, uniforms: Sequence[Aval]) -> "Steps":
    """With a tape for each direction that suits one."""
    layouts = {index: layout_of(plan, index) for index in range(len(plan.directions))}
    taped = {index: layout for index, layout in layouts.items() if layout is not None}
    return TapedSteps(plan, types, uniforms, taped) if taped else Steps(plan, types, uniforms)


class Steps:
    def __init__(self, plan: Plan, types: Lane, uniforms: Sequence[Aval]) -> None:
        step, self._count = functools.partial(group.step, plan), group.block_steps(plan)
        #: It takes the values, the cycles left, the lane and the uniforms, and gives the lane.
        self.graph = tabulated(Graph(step, plan.program.values, np.zeros(()), types, uniforms))

    def run(
        self, b: Builder, known: dict[Node, Array], drawn: dict[Node, Array], lane: Lane
    ) -> Lane:
        """The lane's state after a block, and the sums of that block alone.

        `known` has what is the same in every step, and `drawn` has a row for each.
        """
        graph, first = self.graph, trees.leaves(self._first(b, lane))
        nodes, targets = jax.tree.leaves(graph.inputs[2]), jax.tree.leaves(graph.outputs)
        kinds = [graph.avals[node] for node in nodes]
        carry = Carry(b, first, kinds, [b.code.width > 1] * len(first))

        def step(turn: Scalar) -> None:
            given = known | dict(zip(nodes, carry.read(), strict=True))
            given |= {node: control.row(b, rows, turn) for node, rows in drawn.items()}
            carry.write(emitting.evaluate(b, graph, given, targets, carry.homes))

        with carry.inside():
            self._loop(b, carry, step)
        return self._lane(carry.result())

    def _first(self, b: Builder, lane: Lane) -> Lane:
        lane_state, tally = lane
        zeros = trees.mapped(lambda x: b.constant(np.zeros(x.shape), x.dtype), tally)
        # The end of the block does not read these as they were, so they change where they lie.
        state, tangents = trees.mapped(b.adopted, (lane_state.state, lane_state.tangents))
        return lane_state._replace(state=state, tangents=tangents), zeros

    def _loop(self, b: Builder, carry: Carry, step: _Step) -> None:
        with b.code.loop(self._count) as turn:
            step(turn)

    def _lane(self, arrays: list[Array]) -> Lane:
        return jax.tree.structure(self.graph.outputs).unflatten(arrays)


class TapedSteps(Steps):
    """The directions in `layouts` are taken in reverse mode. That gives the numbers of forward
    mode, but for rounding, and shows nowhere outside the block."""

    def __init__(
        self, plan: Plan, types: Lane, uniforms: Sequence[Aval], layouts: dict[int, Layout]
    ) -> None:
        self._plan, self._layouts, self._tapes = plan, layouts, dict[int, Tape]()
        directions = tuple(
            direction._replace(mode="tape") if index in layouts else direction
            for index, direction in enumerate(plan.directions)
        )
        scores = tuple(index for index in plan.controls.scores if index not in layouts)
        controls = plan.controls._replace(scores=scores)
        inner = dataclasses.replace(plan, directions=directions, controls=controls)
        empty = {index: layout.first_carry() for index, layout in layouts.items()}
        super().__init__(inner, self._with_references(types, empty), uniforms)

    def run(
        self, b: Builder, known: dict[Node, Array], drawn: dict[Node, Array], lane: Lane
    ) -> Lane:
        dense = {index: _dense_rows(b, lane, index) for index in self._layouts}
        self._tapes = {index: Tape(b, self._layouts[index], own) for index, own in dense.items()}
        b.tapes = {index: tape.record for index, tape in self._tapes.items()}
        lane = super().run(b, known, drawn, lane)
        for index, rows in dense.items():
            self._restore(b, lane, index, rows)
        b.tapes, self._tapes = {}, {}
        return lane

    def _first(self, b: Builder, lane: Lane) -> Lane:
        return self._with_references(super()._first(b, lane), self._empty(b))

    def _loop(self, b: Builder, carry: Carry, step: _Step) -> None:
        """The tapes are swept whenever one is full, and at the end."""
        done = Counter(b.code)
        with b.code.forever() as while_steps_are_left:
            self._begin(b, carry)
            with b.code.forever() as while_there_is_room:
                counting = self._lane(carry.read())[0].counting.at()
                step(done.add(1).scalar)
                with b.code.when(counting):
                    self._seed(carry)
                room = (tape.has_room() for tape in self._tapes.values())
                goes_on = functools.reduce(operator.and_, room, done.get() < self._count)
                while_there_is_room(goes_on.scalar)
            for index, tape in self._tapes.items():
                rows = len(self._layouts[index].shapes)
                tape.sweep(self._lane(carry.read())[0].tangents[index][:rows])
            while_steps_are_left((done.get() < self._count).scalar)

    def _begin(self, b: Builder, carry: Carry) -> None:
        lane_state, tally = self._lane(carry.read())
        for index, references in self._empty(b).items():
            lane_state.tangents[index] = references
            self._tapes[index].begin()
        arrays = trees.leaves((lane_state, tally))
        del lane_state, tally
        carry.write(arrays)

    def _seed(self, carry: Carry) -> None:
        carried = self._lane(carry.read())[0].tangents
        for index, tape in self._tapes.items():
            for seed in (x for x in carried[index] if isinstance(x, Seed)):
                tape.seed(seed)

    def _empty(self, b: Builder) -> dict[int, object]:
        """What the lane carries for each tape while that is empty."""
        carried = {index: layout.first_carry() for index, layout in self._layouts.items()}
        return jax.tree.map(lambda x: b.constant(x, x.dtype), carried)

    def _with_references(self, lane: Lane, references: Mapping[int, object]) -> Lane:
        """With `references` in the place of the tangents, and without the rest that tapes keep."""
        (lane_state, tally), controlled = lane, self._plan.controls.scores

        def without(arrays: list[object], empty: object = None) -> list[object]:
            return [empty if index in references else x for index, x in enumerate(arrays)]

        tangents = [references.get(index, x) for index, x in enumerate(lane_state.tangents)]
        scores, recent = without(lane_state.scores), without(lane_state.recent)
        owners = [None] * (len(tally.controls) - len(controlled)) + list(controlled)
        controls = [x for i, x in zip(owners, tally.controls, strict=True) if i not in references]
        return (
            lane_state._replace(tangents=tangents, scores=scores, recent=recent),
            tally._replace(
                slopes=without(tally.slopes, {}), scores=without(tally.scores), controls=controls
            ),
        )

    def _restore(self, b: Builder, lane: Lane, index: int, rows: list[Array]) -> None:
        """Put back into `lane` what `_with_references` took out for one tape."""
        plan, tape, (lane_state, tally) = self._plan, self._tapes[index], lane
        direction, column = plan.directions[index], 0
        lane_state.tangents[index] = rows[: len(direction.carried)]
        if scores := rows[len(direction.carried) :]:
            lane_state.scores[index] = scores[0]
        if scores[1:]:
            lane_state.recent[index] = trees.apply(b, operator.sub, *scores)
        for channel in direction.channels:
            tally.slopes[index][channel] = tape.sums(column, plan.program.shape(channel))
            column += math.prod(plan.program.shape(channel))
        if plan.sums_score(direction):
            tally.scores[index] = tape.sums(column, ())
        if index in plan.controls.scores:  # They stand last, in the order of their directions.
            later = sum(i > index and i not in self._layouts for i in plan.controls.scores)
            tally.controls.insert(len(tally.controls) - later, tally.scores[index])


def _dense_rows(b: Builder, lane: Lane, index: int) -> list[Array]:
    """As in `Layout.shapes`. The scores are copies, since the end of the block reads the old."""
    tangents, score, recent = (x[index] for x in (lane[0].tangents, lane[0].scores, lane[0].recent))
    older = None if recent is None else trees.apply(b, operator.sub, score, recent)
    return [*tangents, *(b.copy(x) for x in (score, older) if x is not None)]
