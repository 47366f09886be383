"""A group of lanes, run block by block until each has finished its share of whole cycles.

A lane leaves out the steps before its first regeneration, counts cycles until it has its quota,
and then finishes the open one. It decides to count a cycle before it sees it, so by Wald's identity
its sums have the ratio of one cycle's means, and the lanes are independent copies of them.

A long chain is a group of one lane. It counts every step, and pauses at the end of the block in
which it meets its quota of steps, so its path does not depend on where it pauses.

The functions here take one lane, or many along the last axis of each array.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.types import Array, Sums
from jaxregen._derive import lane
from jaxregen._derive.audit import Audit, early_lanes, empty_audit, with_block
from jaxregen._derive.epochs import Epochs, no_epochs, with_epoch
from jaxregen._derive.lane import Carry, LaneState, Tally
from jaxregen._derive.plan import Plan
from jaxregen._derive.sums import settled
from jaxregen._ir import loops
from jaxregen._ir.layout import Values
from jaxregen._ir.program import STEPS, Program
from jaxregen._ir.validity import Status, status_before_running

#: Lanes in a group: the unit of work of one thread.
WIDTH = 64
#: A run also stalls when half the lanes of a group pass this share of the limit on a cycle.
COMMON_STALL = 1 / 16
# A longer block would be quicker, but a score's window is at least a few blocks long.
_CHAIN_BLOCK = 128


class Quota(NamedTuple):
    """Each lane counts cycles until it has this many steps or this many cycles."""

    steps: Array
    cycles: Array
    #: The longest that a cycle may be, in steps.
    patience: Array


class Group(NamedTuple):
    """All that a group of lanes needs to go on.

    Arrays have the lanes on their last axis, but for `block` and `status`, which they share.
    """

    seeds: Array
    block: Array
    lane_state: LaneState
    tally: Tally
    #: What rounding has lost from the tally; kept in float32 only.
    lost: Tally | None
    #: Steps since each lane last regenerated, and the most that this has been.
    idle: Array
    longest: Array
    status: Array
    epochs: Epochs
    audit: Audit | None


class Totals(NamedTuple):
    """What a run inside a caller's trace hands back."""

    tally: Tally
    #: Under batch means, the sums of the channels over the first half of each lane's run.
    early: Sums | None

    @classmethod
    def of(cls, group: Group) -> "Totals":
        return cls(group.tally, group.audit and group.audit.early[-1][0])


class Compiled(NamedTuple):
    """What a back end makes of a plan. Every array leads with an axis over the groups."""

    #: From values, seeds and quotas: new groups.
    start: Callable[..., Group]
    #: From values, groups, quotas and the most blocks to run: the groups, and which go on.
    advance: Callable[..., tuple[Group, Array]]


#: Takes some groups further at each call, from their quotas of steps and the most blocks to run.
#: It gives the groups, which its next call may overwrite, and which of them go on.
Resumable: TypeAlias = Callable[[ArrayLike, ArrayLike], tuple[Group, np.ndarray]]


def width(plan: Plan) -> int:
    """The lanes in each group of a plan."""
    return 1 if plan.cycles.chained else WIDTH


def block_steps(plan: Plan) -> int:
    """A block's random numbers should stay in the processor's cache. An odd length keeps the ends
    of blocks from falling in step with cycles of an even one. Batch means sees the state once a
    block, so its shortest batch is a few blocks long; but each block copies the state, so a large
    one gets long blocks. An indexed state is not copied, but its sums are."""
    if plan.program.indexed:
        entries = sum(math.prod(plan.program.shape(channel)) for channel in plan.channels)
        steps = min(19 + 4 * entries if plan.cycles.lag_window else 127 + 16 * entries, 4095)
        if plan.cycles.chained:  # It has no cycles, and whole vectors of draws are quicker.
            return -(-max(steps, plan.shortest_block, _CHAIN_BLOCK) // 8) * 8
        return max(steps, 0 if plan.program.layout.legacy else plan.shortest_block) | 1
    graph, most = plan.program.step, 31 if plan.cycles.staggered else 127
    uniforms = sum(graph.avals[node].size for node in graph.uniforms)
    steps = max(8, min(most, 512 // max(1, uniforms)))
    if not plan.program.layout.hashed and plan == plan.forward_part():
        size = sum(leaf.size for leaf in plan.program.state)
        steps = max(steps, min(size, 1024, 8192 // max(1, uniforms)))
    return steps | 1


def first_slice(plan: Plan) -> int:
    """The blocks to run before their speed is known. Python sees Ctrl-C only between slices."""
    graph = plan.program.step
    any_length = has_loops(plan.program) or any(op.name == "scan" for op in graph.ops)
    return 1 if any_length or graph.printing else 64


def next_slice(blocks: int, seconds: float, wanted: float) -> int:
    """The blocks that should take `wanted` seconds, if `blocks` took `seconds`."""
    return max(1, int(blocks * (min(wanted / seconds, 64) if seconds else 2)))


def first_carry(plan: Plan, values: Values, uniforms: Sequence[Array], wanted: Array) -> Carry:
    """Of one lane."""
    first, tally = functools.partial(lane.first_state, plan), lane.empty_tally(plan)
    if not has_loops(plan.program):
        return first(values, uniforms, wanted), tally
    lane_state, endless = loops.bounded(first, values, uniforms, wanted)
    return lane_state, _mark_endless(tally, endless)


def step(plan: Plan, values: Values, left: Array, carry: Carry, uniforms: Sequence[Array]) -> Carry:
    """`lane.advance`, which always returns. After an endless loop, a lane enters no other."""
    advance = functools.partial(lane.advance, plan)
    if not has_loops(plan.program):
        return advance(values, left, carry, uniforms)
    live = ~met_endless_loop(carry[1])
    (lane_state, tally), endless = loops.bounded(advance, values, left, carry, uniforms, live=live)
    return lane_state, _mark_endless(tally, endless)


def first_status(program: Program, values: Values) -> Array:
    """`status_before_running`, which always returns."""
    if not has_loops(program):
        return status_before_running(program, values)
    status, endless = loops.bounded(functools.partial(status_before_running, program), values)
    return jnp.where(endless, jnp.int32(Status.INVALID), status)


@functools.lru_cache(maxsize=128)
def has_loops(program: Program) -> bool:
    return any(loops.has_loop(op) for graph in (program.start, program.step) for op in graph.ops)


def _mark_endless(tally: Tally, endless: loops.Flag) -> Tally:
    """A lane in which a loop was cut off has NaN for its number of cycles, which nothing undoes."""
    return tally._replace(cycles=jnp.where(endless, jnp.nan, tally.cycles))


def met_endless_loop(tally: Tally) -> Array:
    return tally.cycles != tally.cycles


def is_wanted(quota: Quota) -> Array:
    return (quota.steps > 0) & (quota.cycles > 0)


def first_group(
    plan: Plan, seeds: Array, lane_state: LaneState, tally: Tally, status: Array
) -> Group:
    lost = None if tally.cycles.dtype == jnp.float64 else tally
    idle, block = jnp.zeros_like(tally.cycles), jnp.zeros((), int)
    checks = no_epochs(plan, lane_state), empty_audit(plan, lane_state, tally)
    return Group(seeds, block, lane_state, tally, lost, idle, idle, status, *checks)


def cycles_left(group: Group, quota: Quota) -> Array:
    # A chain begins a block only while it is short of its steps, and has no limit on its cycles.
    short = group.tally.channels[STEPS] < quota.steps
    return jnp.where(short, quota.cycles - group.tally.cycles, 0.0)


def is_unfinished(plan: Plan, group: Group, quota: Quota) -> Array:
    # A lane that met an endless loop in its start goes on, to fail at the end of its first block.
    short = ~(cycles_left(group, quota) <= 0)
    return short if plan.cycles.chained else group.lane_state.counting | short


def goes_on(plan: Plan, group: Group, quota: Quota) -> Array:
    return (group.status == Status.OK) & jnp.any(is_unfinished(plan, group, quota))


def after_block(
    plan: Plan, values: Values, quota: Quota, group: Group, lane_state: LaneState, added: Tally
) -> Group:
    """The lanes after a block that ended in `lane_state` and summed to `added`."""
    channels, slopes = settled(plan, lane_state.levels, added.channels, added.slopes)
    added, epochs = added._replace(channels=channels, slopes=slopes), group.epochs
    tally, lost = _add(group.tally, group.lost, added)
    regenerated = (added.cycles > 0) | (lane_state.counting != group.lane_state.counting)
    if lane_state.counts_next is not None:
        regenerated |= lane_state.counts_next != group.lane_state.counts_next
    resting = regenerated | ~is_unfinished(plan, group, quota)
    idle = jnp.where(resting, 0.0, group.idle + block_steps(plan))
    if (audit := group.audit) is not None:
        early = early_lanes(plan, group.tally, values.data[-1], quota.steps, quota.cycles)
        audit = with_block(plan, audit, group.lane_state, added, early, regenerated)
    return group._replace(
        lane_state=lane_state,
        tally=tally,
        lost=lost,
        idle=idle,
        longest=jnp.maximum(group.longest, idle),
        epochs=epochs if plan.cycles.lag_window else with_epoch(plan, epochs, lane_state),
        audit=audit,
    )


def faults(plan: Plan, group: Group, quota: Quota) -> Array:
    """The status of each lane by itself."""

    def any_of(flags: Sequence[Array]) -> Array:
        lanes = (jnp.any(x, axis=tuple(range(x.ndim - group.idle.ndim))) for x in flags)
        return functools.reduce(jnp.logical_or, lanes, jnp.zeros(group.idle.shape, bool))

    sums = jax.tree.leaves((group.tally.channels, group.tally.slopes))
    # In a long indexed array, a NaN that matters shows in the sums.
    pairs = zip(group.lane_state.state, plan.program.state, strict=True)
    state = [leaf for leaf, kind in pairs if not plan.program.indexed or kind.size <= WIDTH]
    broken = [*map(jnp.isnan, state), *(~jnp.isfinite(leaf) for leaf in sums)]
    status = jnp.where(group.idle > quota.patience, Status.STALLED, Status.OK)
    status = jnp.where(any_of(broken), Status.NOT_FINITE, status)
    invalid = [met_endless_loop(group.tally), *(~held for held in group.lane_state.holds)]
    status = jnp.where(any_of(invalid), Status.INVALID, status)
    return status.astype(jnp.int32)


def closed(group: Group, quota: Quota, faults: Array) -> Group:
    """A whole group at the end of a block, given the `faults` of its lanes."""
    stalling = jnp.sum(group.idle > quota.patience * COMMON_STALL, dtype=jnp.int32) > WIDTH // 2
    status = jnp.maximum(jnp.max(faults), jnp.where(stalling, Status.STALLED, Status.OK))
    return group._replace(block=group.block + 1, status=status.astype(jnp.int32))


def _add(tally: Tally, lost: Tally | None, added: Tally) -> tuple[Tally, Tally | None]:
    """Add a block's sums to the tally; in float32, by Kahan's compensated summation."""
    if lost is None:
        return jax.tree.map(jnp.add, tally, added), None
    added = jax.tree.map(jnp.add, added, lost)
    total = jax.tree.map(jnp.add, tally, added)
    return total, jax.tree.map(lambda new, old, part: part - (new - old), total, tally, added)


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
