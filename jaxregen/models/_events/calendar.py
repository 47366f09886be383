"""A set of times, of which the earliest is found at once and one is changed in logarithmic time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.component import whole_number
from jaxregen._base.indexing import Index, Mask, Number, get, padded_full, pick, put
from jaxregen._base.markers import order_key
from jaxregen._base.types import Array

# So few times are compared one by one.
_FEW = 4
#: The keys and winners of the tree; and a node on the way to the root, with its key and winner.
_Path = tuple[Array, Array, Array, Array, Array]


class Calendar(NamedTuple):
    """Times by index, in a tournament tree. It is a part of a model's state.

    A derivative passes through the times, and not through the choice of the earliest. Of equal
    times the lowest index is the earliest. `slack` makes times equal that differ by that share.

    Examples:
        >>> calendar = Calendar.empty(10).set(3, 2.5).set(7, 1.5).set(8, 0.5).cancel(8)
        >>> index, time = calendar.first()
        >>> int(index), float(time)
        (7, 1.5)
    """

    #: With a spare last entry.
    times: Array
    #: The tree, from its root at 1 down to a leaf for each time; or, if they are few, those alone.
    #: A key is an integer in the order of its time, which is infinite unless it is running.
    keys: Array
    winners: Array | None

    @classmethod
    def empty(cls, size: int) -> "Calendar":
        """With no time set, for the indices below `size`."""
        times, never = padded_full(whole_number("size", size), 0.0, float), _never()
        if size <= _FEW:
            return cls(times, np.full(len(times), never), None)
        leaves = 1 << size.bit_length()
        winners = np.r_[np.zeros(leaves), np.arange(leaves)].astype(np.int32)
        return cls(times, np.full(2 * leaves, never), winners)

    def first(self, slack: float = 0.0) -> tuple[Index, Array]:
        """The index and the time of the earliest entry. With none running, the time is infinite."""
        index, running = self.earliest(slack)
        return index, pick(running, get(self.times, index), np.inf)

    def earliest(self, slack: float = 0.0) -> tuple[Index, Mask]:
        """The index of the earliest entry, and whether it is running."""
        if self.winners is not None:
            return self.winners[1], self.keys[1] < _never()
        index, key = np.int32(0), self.keys[0]
        for other in range(1, len(self.keys) - 1):
            sooner = self.keys[other] + _ticks(slack) < key
            index, key = pick(sooner, other, index), pick(sooner, self.keys[other], key)
        return index, key < _never()

    def set(
        self,
        index: Index,
        time: Number,
        running: Mask = True,
        where: Mask = True,
        slack: float = 0.0,
    ) -> "Calendar":
        """With `time` at `index`, if `where`. One that is not `running` is only stored."""
        index = pick(where, index, len(self.times) - 1)
        key = pick(running & where, _key(time), _never())
        return self._replace(times=put(self.times, index, time))._keyed(index, key, slack)

    def cancel(self, index: Index, where: Mask = True, slack: float = 0.0) -> "Calendar":
        """With the entry at `index` no longer running, if `where`."""
        return self._keyed(pick(where, index, len(self.times) - 1), _never(), slack)

    def set_all(self, indices: np.ndarray, times: Array, running: Mask, slack: float) -> "Calendar":
        """`set` for many different indices at once."""
        first, keys = self._first_leaf(), jnp.where(running, _key(times), _never())
        stored = jnp.asarray(self.times).at[indices].set(times, unique_indices=True)
        keys = jnp.asarray(self.keys).at[first + indices].set(keys)
        if self.winners is None:
            return Calendar(stored, keys, None)

        def play(turn: jax.Array, tree: tuple[Array, Array]) -> tuple[jax.Array, ...]:
            node = (first - 1 - turn).astype(np.int32)
            right = get(tree[0], 2 * node + 1) + _ticks(slack) < get(tree[0], 2 * node)
            return tuple(put(part, node, get(part, 2 * node + right)) for part in tree)

        return Calendar(stored, *lax.fori_loop(0, first - 1, play, (keys, self.winners)))

    def shifted(self, origin: Number) -> "Calendar":
        """With `origin` taken from each running time. Times that grow would lose their digits."""
        first, kind = self._first_leaf(), jnp.result_type(float)
        running = self.keys[first : first + len(self.times)] < _never()
        keys = _key(lax.bitcast_convert_type(_folded(self.keys), kind) - order_key(origin))
        return Calendar(self.times - jnp.where(running, origin, 0.0), keys, self.winners)

    def _first_leaf(self) -> int:
        return 0 if self.winners is None else len(self.keys) // 2

    def _keyed(self, index: Index, key: Index, slack: float) -> "Calendar":
        if self.winners is None:
            return self._replace(keys=put(self.keys, index, key))
        leaves, index = len(self.keys) // 2, jnp.asarray(index, np.int32)

        def climb(_: int, carry: _Path) -> _Path:
            keys, winners, node, key, winner = carry
            # The mask shows the compiler that the indices need no check.
            node &= 2 * leaves - 1
            other, rival, left = get(keys, node ^ 1), get(winners, node ^ 1), (node ^ 1) & 1
            lead = left.astype(key.dtype) * (2 * _ticks(slack) + 1) - _ticks(slack)
            key, winner = pick(mine := key < other + lead, key, other), pick(mine, winner, rival)
            node >>= 1
            return put(keys, node, key), put(winners, node, winner), node, key, winner

        node = index + leaves
        first = put(self.keys, node, key), self.winners, node, jnp.asarray(key), index
        keys, winners, *_ = lax.fori_loop(0, leaves.bit_length() - 1, climb, first)
        return Calendar(self.times, keys, winners)


def _never() -> np.integer:
    return jnp.result_type(float).type(np.inf).view(jnp.result_type(int))


def _ticks(slack: float) -> int:
    """The difference of the keys of two times that differ by the share `slack`, or up to twice."""
    return round(slack / float(jnp.finfo(jnp.result_type(float)).eps))


def _key(time: Number) -> Array:
    """Integers are chosen between without a branch, which floats are not."""
    time = order_key(jnp.asarray(time, float))
    return _folded(lax.bitcast_convert_type(time, jnp.result_type(int)))


def _folded(bits: Array) -> Array:
    """The bits of negative floats run the wrong way."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)
