"""Diagnostic sums for batch means: was the warm-up long enough, and the score's lag window?

They are kept once a block, not once a step, and so cost next to nothing. Each weighs a block's sums
by something known before the block, which leaves their means as they are.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxregen._base.types import Array, Sums
from jaxregen._derive.lane import LaneState, Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.program import STEPS

# A score that has left the window fades by this factor in each batch. So it counts for five more
# batches on average, and the audit sees about four times as far back as the window does.
_FADE = 0.8
#: The sums of the channels, and those of their pathwise derivatives.
Averages: TypeAlias = tuple[Sums, list[Sums]]


class Audit(NamedTuple):
    """Arrays have the lanes on their last axis."""

    #: `averaged` sums over the first half of a lane's first batch, and over half of its run.
    #: A chain keeps none, since the host has its sums at many points.
    early: list[Averages]
    #: For each direction, the faded score of the steps that have left the window, if it is scored.
    older: list[Array | None]
    #: For each direction, what `older` would have added to its slopes.
    missed: list[Sums]


def averaged(plan: Plan, tally: Tally) -> Averages:
    """The sums that are plain averages over time: the channels, and their pathwise slopes."""
    pairs = zip(tally.slopes, plan.directions, strict=True)
    return tally.channels, [sums for sums, direction in pairs if not direction.scored]


def empty_audit(plan: Plan, lane_state: LaneState, tally: Tally) -> Audit | None:
    if plan.program.layout.estimator != "batch-means":
        return None
    pairs = zip(tally.slopes, plan.directions, strict=True)
    missed = [sums if direction.scored else {} for sums, direction in pairs]
    early = [] if plan.cycles.chained else [averaged(plan, tally)] * 2
    return jax.tree.map(jnp.zeros_like, Audit(early, lane_state.scores, missed))


def with_block(
    plan: Plan, audit: Audit, before: LaneState, added: Tally, early: list[Array], rolled: Array
) -> Audit:
    """`early` says in which lanes the block belongs to each early part, and `rolled` in which a
    batch has ended."""

    def where(lanes: Array, new: Array, old: Array | float) -> Array:
        return jnp.where(jnp.broadcast_to(lanes, new.shape), new, old)

    def part(sums: Averages, lanes: Array) -> Averages:
        return jax.tree.map(lambda a, b: a + where(lanes, b, 0.0), sums, averaged(plan, added))

    older, missed = list(audit.older), list(audit.missed)
    for index, (old, score, recent) in enumerate(
        zip(older, before.scores, before.recent, strict=True)
    ):
        if old is not None and score is not None and recent is not None:
            older[index] = where(rolled, _FADE * old + score - recent, old)
            missed[index] = {
                c: x + _outer(old, added.channels[c]) for c, x in missed[index].items()
            }
    return Audit(list(map(part, audit.early, early)), older, missed)


def early_lanes(
    plan: Plan, tally: Tally, length: Array, steps: Array, cycles: Array
) -> list[Array]:
    """For batches of `length`, and a lane's quota of `steps` or `cycles`."""
    if plan.program.periodic:  # A part of a period would differ from the whole in any run.
        return [tally.cycles < 1, 2 * (tally.cycles + 1) <= jnp.minimum(steps / length, cycles)]
    done = tally.channels[STEPS]
    return [2 * done < length, 2 * done < jnp.minimum(steps, cycles * length)]


def _outer(score: Array, sums: Array) -> Array:
    """Both may have the lanes on a last axis."""
    rank = sums.ndim - (score.ndim - 1)
    return jnp.expand_dims(score, tuple(range(1, 1 + rank))) * sums[None]
