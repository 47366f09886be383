"""A group of lanes, run block by block until each has finished its share of whole cycles.

A lane leaves out the steps before its first regeneration, counts cycles until it has its quota,
and then finishes the open one. It decides to count a cycle before it sees it, so by Wald's identity
its sums have the ratio of one cycle's means, and the lanes are independent copies of them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._engine import lane, lowering, stream
from jaxregen._engine.audit import Audit, early_lanes, empty_audit, with_block
from jaxregen._engine.epochs import Epochs, no_epochs, with_epoch
from jaxregen._engine.lane import Motion, Tally
from jaxregen._engine.layout import Values
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import STEPS
from jaxregen._engine.reverse import Backward, Carried, Path
from jaxregen._engine.stages import Stages
from jaxregen._engine.validity import Status, status_before_running

#: Lanes in a group: the unit of work of one thread.
WIDTH = 64
#: A run also stalls when half the lanes of a group pass this share of the limit on a cycle.
COMMON_STALL = 1 / 16
_CARRIED = ("tangents", "scores", "recent")


class Quota(NamedTuple):
    """Each lane counts cycles until it has this many steps or this many cycles."""

    steps: Any
    cycles: Any
    #: The longest that a cycle may be, in steps.
    patience: Any


class Group(NamedTuple):
    """All that a group of lanes needs to go on. Arrays have the lanes on their last axis."""

    seeds: Any
    block: Any
    motion: Motion
    tally: Tally
    #: What rounding has lost from the tally; kept in float32 only.
    lost: Tally | None
    #: Steps since each lane last regenerated, and the most that this has been.
    idle: Any
    longest: Any
    status: Any
    epochs: Epochs
    audit: Audit | None


class Kernel:
    """The traceable functions that start and advance a group, for one plan.

    With `fused`, `advance` is one CPU kernel where it can be, and needs `lowering.KERNEL_OPTIONS`.
    """

    def __init__(self, plan: Plan, fused: bool) -> None:
        self.plan = plan
        program = plan.program
        self._first, self._shapes = (
            [graph.avals[node].shape for node in graph.uniforms]
            for graph in (program.start, program.step)
        )
        first, each = (
            [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
            for shapes in (self._first, self._shapes)
        )
        forward = plan.forward_part()
        carry = jax.eval_shape(
            functools.partial(_first_carry, forward), program.values, first, True
        )
        step = functools.partial(lane.advance, forward)
        self._reversed = range(len(forward.directions), len(plan.directions))
        self._fused, fused = fused, fused and not self._reversed
        self._stages = Stages(step, program.values, carry[1].cycles, carry, each, fused=fused)

    def start(self, values: Values, seeds: jax.Array, quota: Quota) -> Group:
        uniforms = [block[0] for block in stream.uniforms(~seeds, 0, 1, self._first)]
        wanted = (quota.steps > 0) & (quota.cycles > 0)
        first = jax.vmap(
            functools.partial(_first_carry, self.plan), in_axes=(None, -1, -1), out_axes=-1
        )
        motion, tally = first(values, uniforms, wanted)
        lost = None if tally.cycles.dtype == jnp.float64 else tally
        status = status_before_running(self.plan.program, values)
        idle = jnp.zeros_like(tally.cycles)
        block, epochs = jnp.zeros((), int), no_epochs(motion)
        audit = empty_audit(self.plan, motion, tally)
        return Group(seeds, block, motion, tally, lost, idle, idle, status, epochs, audit)

    def advance(self, values: Values, group: Group, quota: Quota, blocks: Any) -> tuple[Group, Any]:
        """Run at most `blocks` more blocks. Also returns whether the group has more to do."""

        def loop(prepared: list[Any], group: Group, quota: Quota, last: Any) -> Group:
            return jax.lax.while_loop(
                lambda group: (group.block < last) & _goes_on(group, quota),
                lambda group: self._block(prepared, values, group, quota),
                group,
            )

        arguments = (self._stages.prepare(values), group, quota, group.block + blocks)
        fits = self._stages.fits_one_kernel
        group = lowering.as_one_kernel(loop, *arguments) if fits else loop(*arguments)
        return group, _goes_on(group, quota)

    def _block(self, prepared: list[Any], values: Values, group: Group, quota: Quota) -> Group:
        steps = block_steps(self.plan)
        fill = functools.partial(stream.uniforms, steps=steps, shapes=self._shapes)
        if (
            self._stages.fits_one_kernel
        ):  # A core overlaps more turns of two short loops than of one.
            fill = functools.partial(lowering.apart, fill)
        uniforms = fill(group.seeds, group.block)
        carry = (group.motion, jax.tree.map(jnp.zeros_like, group.tally))
        run = functools.partial(self._stages.run, prepared, _left(group, quota))
        if self._reversed:
            motion, added = self._with_reversed(run, values, carry, uniforms)
        else:
            (motion, added), _ = run(carry, uniforms, steps)
        tally, lost = _add(group.tally, group.lost, added)
        regenerated = (added.cycles > 0) | (motion.counting != group.motion.counting)
        idle = jnp.where(regenerated | ~_unfinished(group, quota), 0.0, group.idle + steps)
        crowd = jnp.sum(idle > quota.patience * COMMON_STALL, dtype=jnp.int32) > WIDTH // 2
        broken = [jnp.isnan(leaf) for leaf in motion.state]
        broken += [~jnp.isfinite(leaf) for leaf in jax.tree.leaves((tally.channels, tally.slopes))]
        status = jnp.where(crowd | jnp.any(idle > quota.patience), Status.STALLED, Status.OK)
        status = jnp.where(_any(broken), Status.NOT_FINITE, status)
        status = jnp.where(_any([~held for held in motion.holds]), Status.INVALID, status)
        longest = jnp.maximum(group.longest, idle)
        status, epochs = status.astype(jnp.int32), with_epoch(group.epochs, motion)
        if (audit := group.audit) is not None:
            early = early_lanes(group.tally, values.data[-1], quota.steps, quota.cycles)
            audit = with_block(self.plan, audit, group.motion, added, early, regenerated)
        return Group(
            group.seeds, group.block + 1, motion, tally, lost, idle, longest, status, epochs, audit
        )

    def _with_reversed(
        self, run: Any, values: Values, carry: tuple[Motion, Tally], uniforms: list[Any]
    ) -> tuple[Motion, Tally]:
        """A block with the forward directions alone, and then the others along its path."""

        def record(before: Any, after: Any) -> tuple[Any, ...]:
            return before[0].state, before[0].counting, after[0].regenerated, after[1].channels

        def first_only(part: Any, fields: tuple[str, ...]) -> Any:
            return part._replace(**{f: getattr(part, f)[: self._reversed.start] for f in fields})

        old, empty = carry
        forward = first_only(old, _CARRIED), first_only(empty, ("slopes", "unseen", "scores"))
        (motion, added), steps = run(forward, uniforms, block_steps(self.plan), record)
        for index in self._reversed:
            before = Carried(*(getattr(old, field)[index] for field in _CARRIED))
            backward = Backward(self.plan, self.plan.directions[index], values, self._fused)
            after, slopes, unseen = backward.through(Path._make((*steps, uniforms)), before)
            for field, part in zip(_CARRIED, after, strict=True):
                getattr(motion, field).append(part)
            added.slopes.append(slopes)
            added.unseen.append(None if empty.unseen[index] is None else unseen)
            added.scores.append(None)
        return motion, added


def _first_carry(plan: Plan, values: Values, uniforms: Any, wanted: Any) -> tuple[Motion, Tally]:
    return lane.first_motion(plan, values, uniforms, wanted), lane.empty_tally(plan)


def block_steps(plan: Plan) -> int:
    """A block's random numbers should stay in the processor's cache. An odd length keeps the ends
    of blocks from falling in step with cycles of an even one. Batch means sees the state once a
    block, so its shortest batch is a few blocks long."""
    graph, wrappers = plan.program.step, plan.program.layout.wrappers
    most = 31 if wrappers and getattr(wrappers[-1][0], "staggered", False) else 127
    uniforms = sum(graph.avals[node].size for node in graph.uniforms)
    return max(8, min(most, 512 // max(1, uniforms))) | 1


def _left(group: Group, quota: Quota) -> jax.Array:
    short = group.tally.channels[STEPS] < quota.steps
    return jnp.where(short, quota.cycles - group.tally.cycles, 0.0)


def _unfinished(group: Group, quota: Quota) -> jax.Array:
    return group.motion.counting | (_left(group, quota) > 0)


def _goes_on(group: Group, quota: Quota) -> jax.Array:
    return (group.status == Status.OK) & jnp.any(_unfinished(group, quota))


def _any(arrays: list[jax.Array]) -> Any:
    lanes = [jnp.any(array, axis=tuple(range(array.ndim - 1))) for array in arrays]
    return jnp.any(functools.reduce(jnp.logical_or, lanes)) if lanes else False


def _add(tally: Tally, lost: Tally | None, added: Tally) -> tuple[Tally, Tally | None]:
    """Add a block's sums to the tally; in float32, by Kahan's compensated summation."""
    if lost is None:
        return jax.tree.map(jnp.add, tally, added), None
    added = jax.tree.map(jnp.add, added, lost)
    total = jax.tree.map(jnp.add, tally, added)
    return total, jax.tree.map(lambda new, old, part: part - (new - old), total, tally, added)
