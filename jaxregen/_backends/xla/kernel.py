"""Starts and advances a group as a `lax.scan` over its steps, with the lanes on the last axis."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxregen._backends import stream
from jaxregen._backends.group import (
    Group,
    Quota,
    after_block,
    block_steps,
    closed,
    cycles_left,
    faults,
    first_carry,
    first_group,
    first_status,
    goes_on,
    is_wanted,
    step,
)
from jaxregen._backends.xla.reverse import Backward, Carried, Path
from jaxregen._backends.xla.stages import Stages
from jaxregen._base.types import Array, Sums
from jaxregen._derive.lane import Carry
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values

_CARRIED = ("tangents", "scores", "recent")


class Kernel:
    """The traceable functions that start and advance a group, for one plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        program = plan.program
        self._first, self._shapes = program.start.uniform_shapes(), program.step.uniform_shapes()
        first, each = (
            [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
            for shapes in (self._first, self._shapes)
        )
        forward = plan.forward_part()
        carry = jax.eval_shape(functools.partial(first_carry, forward), program.values, first, True)
        each_step = functools.partial(step, forward)
        self._reversed = range(len(forward.directions), len(plan.directions))
        self._stages = Stages(each_step, program.values, carry[1].cycles, carry, each)

    def start(self, values: Values, seeds: Array, quota: Quota) -> Group:
        uniforms = [block[0] for block in stream.hashed(~seeds, 0, 1, self._first)]
        first = jax.vmap(functools.partial(first_carry, self.plan), (None, -1, -1), -1)
        status = first_status(self.plan.program, values)
        return first_group(self.plan, seeds, *first(values, uniforms, is_wanted(quota)), status)

    def advance(
        self, values: Values, group: Group, quota: Quota, blocks: ArrayLike
    ) -> tuple[Group, Array]:
        """Run at most `blocks` more blocks. Also returns whether the group has more to do."""
        prepared, last = self._stages.prepare(values), group.block + blocks
        group = jax.lax.while_loop(
            lambda group: (group.block < last) & goes_on(self.plan, group, quota),
            lambda group: self._block(prepared, values, group, quota, *self._draws(group)),
            group,
        )
        return group, goes_on(self.plan, group, quota)

    def advance_sharing(
        self, values: Values, groups: Group, quotas: Quota, blocks: Array
    ) -> tuple[Group, Array]:
        """`advance` for a stack of groups. The first that goes on makes the draws of its next
        block, and each that has its seeds and stands at that block takes its steps on them."""
        prepared = jax.lax.map(lambda own: self._stages.prepare(own[0]), (values, blocks))
        last = groups.block + blocks
        go_on = functools.partial(jax.vmap(functools.partial(goes_on, self.plan)), quota=quotas)

        def waiting(groups: Group) -> Array:
            return go_on(groups) & (groups.block < last)

        def one_block(groups: Group) -> Group:
            leader = jax.tree.map(operator.itemgetter(jnp.argmax(waiting(groups))), groups)
            draws = self._draws(leader)
            follow = (groups.block == leader.block) & (groups.seeds[:, 0] == leader.seeds[0])

            def each(own: tuple[Array, list[Array], Values, Group, Quota]) -> Group:
                return jax.lax.cond(own[0], lambda: self._block(*own[1:], *draws), lambda: own[3])

            return jax.lax.map(each, (follow & waiting(groups), prepared, values, groups, quotas))

        groups = jax.lax.while_loop(lambda groups: waiting(groups).any(), one_block, groups)
        return groups, go_on(groups)

    def _draws(self, group: Group) -> tuple[Sequence[Array], list[Array]]:
        """The uniforms of a group's next block, and what follows from them alone."""
        fill = stream.hashed if self.plan.program.layout.hashed else stream.uniforms
        uniforms = fill(group.seeds, group.block, block_steps(self.plan), self._shapes)
        return uniforms, self._stages.noise(uniforms)

    def _block(
        self,
        prepared: list[Array],
        values: Values,
        group: Group,
        quota: Quota,
        uniforms: Sequence[Array],
        noise: list[Array],
    ) -> Group:
        carry = (group.lane_state, jax.tree.map(jnp.zeros_like, group.tally))
        run = functools.partial(self._stages.run, prepared, cycles_left(group, quota))
        if self._reversed:
            lane_state, added = self._with_reversed(run, values, carry, uniforms, noise)
        else:
            (lane_state, added), _ = run(carry, noise, block_steps(self.plan))
        group = after_block(self.plan, values, quota, group, lane_state, added)
        return closed(group, quota, faults(self.plan, group, quota))

    def _with_reversed(
        self, run: Any, values: Values, carry: Carry, uniforms: Sequence[Array], noise: list[Array]
    ) -> Carry:
        """A block with the forward directions alone, and then the others along its path."""

        def record(before: Carry, after: Carry) -> tuple[list[Array], Array, Array, Sums]:
            return before[0].state, before[0].counting, after[0].regenerated, after[1].channels

        def first_only(part: Any, fields: tuple[str, ...]) -> Any:
            return part._replace(**{f: getattr(part, f)[: self._reversed.start] for f in fields})

        old, empty = carry
        forward = first_only(old, _CARRIED), first_only(empty, ("slopes", "unseen", "scores"))
        (lane_state, added), steps = run(forward, noise, block_steps(self.plan), record)
        for index in self._reversed:
            before = Carried(*(getattr(old, field)[index] for field in _CARRIED))
            backward = Backward(self.plan, self.plan.directions[index], values)
            after, slopes, unseen = backward.through(Path._make((*steps, uniforms)), before)
            for field, part in zip(_CARRIED, after, strict=True):
                getattr(lane_state, field).append(part)
            added.slopes.append(slopes)
            added.unseen.append(None if empty.unseen[index] is None else unseen)
            added.scores.append(None)
        return lane_state, added
