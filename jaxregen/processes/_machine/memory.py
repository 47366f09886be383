"""Mutable variables and `if` statements for code that JAX traces.

The variables are the entries of one dict. A write replaces an entry, and `when` ends by choosing
between the old entries and the new, which the native back end compiles to a real branch that writes
in place. A variable that a system does not need is left out of the dict: a write to it does
nothing, and a read gives its default. So only the code for the pieces in use is traced.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxregen._model.draw import Draw
from jaxregen.models.toolkit import Array, Index, Mask, either, get, put

#: No index.
NONE = -1


class Move(NamedTuple):
    """Something that may have happened in this event, for the measures and the sample path."""

    kind: str
    #: The index of what it happened at, such as a request; `NONE` if it did not happen.
    subject: Index
    details: Mapping[str, Array]


class Memory:
    def __init__(self, values: Mapping[str, Any], draw: Draw) -> None:
        self.values, self.draw, self.moves = dict(values), draw, list[Move]()

    def has(self, name: str) -> bool:
        return name in self.values

    def store(self, name: str, value: Any) -> None:
        if name in self.values:
            old = self.values[name]
            is_array = not isinstance(old, tuple)
            self.values[name] = _as(value, jnp.result_type(old)) if is_array else value

    @contextlib.contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """What is written, drawn, required or emitted inside counts only if `condition` holds."""
        if isinstance(condition, bool | np.bool_) and condition:
            yield
            return
        condition = jnp.asarray(condition)
        before, outer, first, inner = dict(self.values), self.draw, len(self.moves), list[Draw]()
        outer.seldom(condition, inner.append, None)
        self.draw = inner[0]
        yield
        moved = [(move.subject, move.details) for move in self.moves[first:]]
        unmoved = [(np.int32(NONE), jax.tree.map(_zero, details)) for _, details in moved]
        self.values, moved = either(condition, (self.values, moved), (before, unmoved))
        kinds = (move.kind for move in self.moves[first:])
        self.moves[first:] = [Move(kind, *own) for kind, own in zip(kinds, moved, strict=True)]
        self.draw = outer


class Register:
    """A variable of a `Memory` that is read and written whole."""

    def __init__(self, default: object = None) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, memory: Memory, owner: type | None = None) -> Any:
        return memory.values.get(self._name, self._default)

    def __set__(self, memory: Memory, value: object) -> None:
        memory.store(self._name, value)


class Column:
    """An array in a `Memory`, whose last entry is a spare."""

    def __init__(self, memory: Memory, name: str, default: object = None) -> None:
        self._memory, self._name, self._default = memory, name, default

    def __getitem__(self, index: Index) -> Any:
        values = self._memory.values
        return get(values[self._name], index) if self._name in values else self._default

    def __setitem__(self, index: Index, value: ArrayLike) -> None:
        if self._name in (values := self._memory.values):
            values[self._name] = put(values[self._name], index, value)

    @property
    def whole(self) -> jax.Array:
        return self._memory.values[self._name]


class Table:
    """Declares a `Column` in a class."""

    def __init__(self, default: object = 0) -> None:
        self._default = np.int32(default) if type(default) is int else default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, memory: Memory, owner: type | None = None) -> Column:
        return Column(memory, self._name, self._default)


def look_up(entries: Mapping[int, float], index: Index, default: float | None = None) -> Any:
    """A constant by its index. Without a `default`, the index is promised to be among `entries`,
    so that the result is a constant if they are all alike."""
    default = next(iter(entries.values()), 0) if default is None else default
    kind = bool if isinstance(default, bool | np.bool_) else np.int32
    table = np.full(max(max(entries, default=0) + 2, 5), default, kind)
    table[list(entries)] = list(entries.values())
    if kind is bool and np.ndim(index) == 0 and np.sum(table) == 1:
        return index == np.int32(np.argmax(table))
    return get(table, index)


def _as(value: ArrayLike, kind: np.dtype) -> ArrayLike:
    if isinstance(value, jax.Array):
        return value if value.dtype == kind else lax.convert_element_type(value, kind)
    return np.asarray(value, kind)[()]


def _zero(value: Array) -> ArrayLike:
    return np.zeros((), jnp.result_type(value))[()]
