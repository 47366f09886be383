"""The range of the state and its tangents over the regenerations of a run.

If a declared regeneration is true, both are the same every time. They are sampled only where a
block of steps ends on one, which costs next to nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxregen._base.types import Array
from jaxregen._derive.lane import LaneState
from jaxregen._derive.plan import Plan

_FIRST = 8
#: The leaves of the state, and the tangents of each direction.
_Watched: TypeAlias = tuple[list[Array], list[list[Array]]]


class Epochs(NamedTuple):
    """The least and the greatest values that were seen at a regeneration."""

    least: _Watched
    most: _Watched


def _sampled_leaves(plan: Plan, lane_state: LaneState) -> _Watched:
    """Of an indexed model, no tangents and only the start of each array."""
    watched = lane_state.state, lane_state.tangents
    if plan.program.indexed:
        pairs = zip(lane_state.state, plan.program.state, strict=True)
        watched = [leaf[:_FIRST] if kind.shape else leaf for leaf, kind in pairs], []
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), watched)


def no_epochs(plan: Plan, lane_state: LaneState) -> Epochs:
    def filled(value: float) -> _Watched:
        return jax.tree.map(
            lambda leaf: jnp.full_like(leaf, value), _sampled_leaves(plan, lane_state)
        )

    return Epochs(filled(jnp.inf), filled(-jnp.inf))


def with_epoch(plan: Plan, epochs: Epochs, lane_state: LaneState) -> Epochs:
    def widened(ends: _Watched, beyond: Callable[[Array, Array], Array]) -> _Watched:
        def leaf(end: Array, now: Array) -> Array:
            fresh = jnp.broadcast_to(lane_state.regenerated, now.shape)
            return jnp.where(fresh & beyond(now, end), now, end)

        return jax.tree.map(leaf, ends, _sampled_leaves(plan, lane_state))

    return Epochs(widened(epochs.least, jnp.less), widened(epochs.most, jnp.greater))
