"""Lines of customers that share one pool of places."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.component import whole_number
from jaxregen._base.indexing import Index, Mask, get, padded, pick, put
from jaxregen._base.types import Array, State


class Lines(NamedTuple):
    """Any number of lines, as doubly linked lists. It is a part of a model's state.

    A customer is a number below `size`. Keep what you know of it in arrays of length `size + 1`:
    the last entry is that of nobody, who stands in wherever `where` is false or a line is empty.
    Each operation takes the same time however long the lines are, but for `at`.

    Examples:
        >>> lines, first = Lines.empty(2, size=100).new()
        >>> lines, second = lines.new()
        >>> lines = lines.join(1, first).join(1, second).leave(first)
        >>> bool(lines.first(1) == second), bool(lines.first(0) == lines.size)
        (True, True)
    """

    #: For each customer, for nobody, and then for the head of each line.
    behind: Array
    ahead: Array
    #: The numbers that are not in use, from `count` on.
    unused: Array
    count: Any

    @classmethod
    def empty(cls, lines: int, size: int) -> "Lines":
        """With room for `size` customers in all, or a few more."""
        size = max(whole_number("size", size), 4)
        links = np.arange(size + 1 + whole_number("lines", lines), dtype=np.int32)
        return cls(links, links, padded(np.arange(size), size), np.int32(0))

    @property
    def size(self) -> int:
        return len(self.unused) - 1

    def has_room(self) -> Mask:
        """Whether `new` can give a customer. Pass it to `draw.require_room`."""
        return self.count < self.size

    def new(self, where: Mask = True) -> tuple["Lines", Array]:
        """With one more customer, who is in no line yet; and its number."""
        where = where & self.has_room()
        customer = get(self.unused, pick(where, self.count, self.size))
        return self._replace(count=self.count + pick(where, 1, 0)), customer

    def release(self, customer: Index, where: Mask = True) -> "Lines":
        """Without a customer, who must be in no line."""
        where = where & (customer < self.size)
        count = self.count - pick(where, 1, 0)
        unused = put(self.unused, pick(where, count, self.size), pick(where, customer, self.size))
        return self._replace(unused=unused, count=count)

    def join(self, line: Index, customer: Index, where: Mask = True) -> "Lines":
        """With `customer` at the back of `line`."""
        return self.cut_in(self.head(line), customer, where)

    def cut_in(self, other: Index, customer: Index, where: Mask = True) -> "Lines":
        """With `customer` just ahead of `other`."""
        where = where & (customer < self.size)
        other, customer = pick(where, other, self.size), pick(where, customer, self.size)
        before = get(self.ahead, other)
        behind = put(put(self.behind, before, customer), customer, other)
        ahead = put(put(self.ahead, customer, before), other, customer)
        return self._replace(behind=behind, ahead=ahead)

    def leave(self, customer: Index, where: Mask = True) -> "Lines":
        """With `customer` out of its line, from wherever it stands."""
        customer = pick(where, customer, self.size)
        before, after = get(self.ahead, customer), get(self.behind, customer)
        behind, ahead = put(self.behind, before, after), put(self.ahead, after, before)
        return self._replace(behind=behind, ahead=ahead)

    def head(self, line: Index) -> Index:
        """The link that is ahead of the first customer of `line`, and behind the last."""
        return line + (self.size + 1)

    def first(self, line: Index) -> jax.Array:
        return jnp.minimum(get(self.behind, self.head(line)), self.size)

    def last(self, line: Index) -> jax.Array:
        return jnp.minimum(get(self.ahead, self.head(line)), self.size)

    def at(self, line: Index, place: Index) -> jax.Array:
        """The customer with `place` others ahead. There must be so many."""
        return lax.fori_loop(0, place, lambda _, c: get(self.behind, c), self.first(line))


def without_lines(state: State) -> State:
    """With a count for each `Lines`, whose places in a pool mean nothing."""
    return jax.tree.map(
        lambda part: part.count if isinstance(part, Lines) else part,
        state,
        is_leaf=lambda part: isinstance(part, Lines),
    )
