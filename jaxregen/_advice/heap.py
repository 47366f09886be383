"""A binary heap of the times at which servers come free, for use inside a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax


def at(array: Any, index: Any) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: jax.Array, index: Any, value: Any) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


class Heap(NamedTuple):
    """The least is at index 1, and the children of i at 2i and 2i + 1. The rest is infinite."""

    times: Any
    size: Any

    @classmethod
    def empty(cls, room: int) -> "Heap":
        return cls(jnp.full(room + 2, jnp.inf), jnp.int32(0))

    @property
    def least(self) -> jax.Array:
        return self.times[1]

    def replaced(self, time: Any) -> "Heap":
        """With `time` in place of the least."""

        def sink(pair: tuple[Any, Any]) -> tuple[Any, Any]:
            times, hole = pair
            left, right = at(times, 2 * hole), at(times, 2 * hole + 1)
            return _put(times, hole, lax.min(left, right)), 2 * hole + (right < left)

        # The hole goes all the way down, since a new time is mostly among the latest.
        first = self.times, jnp.int32(1)
        times, hole = lax.while_loop(lambda pair: 2 * pair[1] <= self.size, sink, first)
        return Heap(_risen(times, hole, time), self.size)

    def pushed(self, time: Any) -> "Heap":
        return Heap(_risen(self.times, self.size + 1, time), self.size + 1)

    def popped(self) -> "Heap":
        """Without the least. One time must remain."""
        last = at(self.times, self.size)
        return Heap(_put(self.times, self.size, jnp.inf), self.size - 1).replaced(last)


def _risen(times: jax.Array, hole: Any, time: Any) -> jax.Array:
    times, hole = lax.while_loop(
        lambda pair: (pair[1] > 1) & (at(pair[0], pair[1] >> 1) > time),
        lambda pair: (_put(*pair, at(pair[0], pair[1] >> 1)), pair[1] >> 1),
        (times, hole),
    )
    return _put(times, hole, time)
