"""The loop over the steps of a block, as machine code."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._backends import group
from jaxregen._backends.native import control, emitting, trees
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.carry import Carry
from jaxregen._backends.native.code import Scalar
from jaxregen._backends.native.statements import Counter
from jaxregen._backends.native.tape import Tape
from jaxregen._derive import lane
from jaxregen._derive.plan import Plan
from jaxregen._derive.tape import Seed, layout_of
from jaxregen._ir.graph import Aval, Graph


class Steps:
    """For one plan. `types` are those of a lane's state and tally, and of a step's uniforms.

    Each direction that suits it goes on a tape. That gives the numbers of forward mode, but for
    rounding, and shows nowhere outside the block.
    """

    def __init__(self, plan: Plan, types: lane.Carry, uniforms: Sequence[Aval]) -> None:
        layouts = {index: layout_of(plan, index) for index in range(len(plan.directions))}
        self._plan, self._layouts = plan, {i: x for i, x in layouts.items() if x is not None}
        directions = [
            direction._replace(mode="tape") if index in self._layouts else direction
            for index, direction in enumerate(plan.directions)
        ]
        scores = tuple(index for index in plan.controls.scores if index not in self._layouts)
        controls = plan.controls._replace(scores=scores)
        inner = dataclasses.replace(plan, directions=tuple(directions), controls=controls)
        carry = self._for_tapes(types, {i: x.first_carry() for i, x in self._layouts.items()})
        #: It takes the values, the cycles left, the carry and the uniforms, and gives the carry.
        self.graph = Graph(
            functools.partial(group.step, inner), plan.program.values, np.zeros(()), carry, uniforms
        )

    def run(
        self,
        b: Builder,
        known: dict[int, Array],
        drawn: dict[int, Array],
        lane_state: Any,
        tally: Any,
    ) -> lane.Carry:
        """The lane's state after a block, and the block's sums, which are like `tally`.

        `known` has what is the same in each step, and `drawn` has a row for each.
        """
        graph = self.graph
        zeros = trees.mapped(lambda x: b.constant(np.zeros(x.shape), x.dtype), tally)
        # The end of the block does not read these as they were, so they change where they lie.
        state, tangents = trees.mapped(b.adopted, (lane_state.state, lane_state.tangents))
        dense = {index: _dense_rows(b, lane_state, index) for index in self._layouts}
        tapes = {index: Tape(b, self._layouts[index], rows) for index, rows in dense.items()}
        b.tapes = {index: tape.record for index, tape in tapes.items()}
        empty = {
            index: jax.tree.map(lambda x: b.constant(x, x.dtype), layout.first_carry())
            for index, layout in self._layouts.items()
        }
        first = trees.leaves(
            self._for_tapes((lane_state._replace(state=state, tangents=tangents), zeros), empty)
        )
        del state, tangents
        nodes, tree = jax.tree.flatten(graph.inputs[2])
        carry = Carry(
            b, first, [graph.avals[node] for node in nodes], [b.code.width > 1] * len(first)
        )
        with carry.inside():
            for turn in self._turns(b, carry, tapes, empty):
                given = known | dict(zip(nodes, carry.read(), strict=True))
                given |= {node: control.row(b, rows, turn) for node, rows in drawn.items()}
                carry.write(
                    emitting.evaluate(b, graph, given, jax.tree.leaves(graph.outputs), carry.homes)
                )
                b.flush()
        return self._from_tapes(tapes, dense, *tree.unflatten(carry.result()))

    def _turns(
        self, b: Builder, carry: Carry, tapes: dict[int, Tape], empty: dict[int, Any]
    ) -> Iterator[Scalar]:
        """For `for`: the number of the step. The tapes are swept if one is full, and at the end."""
        count = group.block_steps(self._plan)
        if not tapes:
            with b.code.loop(count) as turn:
                yield turn
            return
        tree, done = jax.tree.structure(self.graph.inputs[2]), Counter(b.code)

        def carried(index: int) -> list[Any]:
            return tree.unflatten(carry.read())[0].tangents[index]

        with b.code.forever() as while_steps_are_left:
            lane_state, tally = tree.unflatten(carry.read())
            for index, tape in tapes.items():
                lane_state.tangents[index] = empty[index]
                tape.begin()
            arrays = trees.leaves((lane_state, tally))
            del lane_state, tally
            carry.write(arrays)
            with b.code.forever() as while_there_is_room:
                yield done.add(1).scalar
                goes_on = done.get() < count
                for index, tape in tapes.items():
                    for seed in [x for x in carried(index) if isinstance(x, Seed)]:
                        tape.seed(seed)
                    goes_on &= tape.has_room()
                while_there_is_room(goes_on.scalar)
            for index, tape in tapes.items():
                tape.sweep(carried(index)[: len(self._layouts[index].shapes)])
            while_steps_are_left((done.get() < count).scalar)

    def _for_tapes(self, carry: Any, references: dict[int, Any]) -> lane.Carry:
        """With `references` in the place of all that the tapes keep."""
        (lane_state, tally), controlled = carry, self._plan.controls.scores

        def without(arrays: list[Any], empty: object = None) -> list[Any]:
            return [empty if index in references else x for index, x in enumerate(arrays)]

        tangents = [references.get(index, x) for index, x in enumerate(lane_state.tangents)]
        scores, recent = without(lane_state.scores), without(lane_state.recent)
        first = len(tally.controls) - len(controlled)
        owners = zip([None] * first + list(controlled), tally.controls, strict=True)
        return lane_state._replace(tangents=tangents, scores=scores, recent=recent), tally._replace(
            slopes=without(tally.slopes, {}),
            scores=without(tally.scores),
            controls=[x for index, x in owners if index not in references],
        )

    def _from_tapes(
        self, tapes: dict[int, Tape], dense: dict[int, list[Array]], lane_state: Any, tally: Any
    ) -> lane.Carry:
        plan, controlled = self._plan, self._plan.controls.scores
        first = len(tally.controls) - len(set(controlled) - set(tapes))
        for index, tape in tapes.items():
            direction, column = plan.directions[index], 0
            carried = len(direction.carried)
            lane_state.tangents[index] = dense[index][:carried]
            lane_state.scores[index], lane_state.recent[index], *_ = (
                *dense[index][carried:],
                None,
                None,
            )
            for channel in direction.channels:
                shape = plan.program.shape(channel)
                tally.slopes[index][channel] = tape.sums(column, shape)
                column += math.prod(shape)
            if plan.sums_score(direction):
                tally.scores[index] = tape.sums(column, ())
            if index in controlled:
                tally.controls.insert(first + controlled.index(index), tally.scores[index])
        return lane_state, tally


def _dense_rows(b: Builder, lane_state: Any, index: int) -> list[Array]:
    """The scores are copied, since the end of the block reads them as they were."""
    scores = (lane_state.scores[index], lane_state.recent[index])
    return [*lane_state.tangents[index], *(b.copy(x) for x in scores if x is not None)]
