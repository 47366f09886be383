"""Arrays while they are compiled: in registers, in memory, or as formulas.

A small array is a set of registers. A large elementwise one is deferred, so that all those of one
shape are computed in one loop, and only those that are needed later are stored.
"""

import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends.native.code import Code, Scalar, constant, element_type
from jaxregen._backends.native.memory import Index, Lease, Scratch, Slot, Stored
from jaxregen._backends.native.scalars import total
from jaxregen._ir.graph import Op, Shape

Formula: TypeAlias = Callable[[Index], Scalar]


class Registers(NamedTuple):
    items: dict[Index, Scalar]

    def read(self, index: Index) -> Scalar:
        return self.items[index]


class View(NamedTuple):
    """Computed wherever it is read. Its indices are the same in all lanes."""

    read: Formula


@dataclasses.dataclass(eq=False)
class _Cell:
    """A deferred array's formula, and its element in the turn of the loop that is being written."""

    formula: Formula | None
    value: Any = None


@dataclasses.dataclass(eq=False)
class Deferred:
    cell: _Cell
    dtype: np.dtype
    wide: bool
    #: The slot in which it had best be stored.
    home: Slot | None = None
    stored: Stored | None = None

    def read(self, index: Index) -> Scalar:
        assert self.stored is not None
        return self.stored.read(index)


def core(shape: Shape, index: Sequence[Any] | None = None) -> tuple[Any, ...]:
    """A shape, or an index into it, without the axes of length 1."""
    return tuple(x for x, n in zip(shape if index is None else index, shape, strict=True) if n != 1)


def full(shape: Shape, index: Index) -> Index:
    """The inverse of `core`."""
    rest = iter(index)
    return tuple(0 if n == 1 else next(rest) for n in shape)


class Array(NamedTuple):
    shape: Shape
    dtype: np.dtype
    wide: bool
    #: It is indexed by the `core` of the shape.
    source: Registers | View | Deferred | Stored

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stored(self) -> Stored | None:
        source = self.source.stored if isinstance(self.source, Deferred) else self.source
        return source if isinstance(source, Stored) else None

    def at(self, index: Sequence[Scalar | int] = ()) -> Scalar:
        return self.source.read(core(self.shape, index))


def single(x: Scalar) -> Array:
    return Array((), x.dtype, x.wide, Registers({(): x}))


class Builder:
    """Makes the arrays of one function. The `approximate` operations need not be exact."""

    def __init__(self, code: Code, approximate: frozenset[Op] = frozenset()) -> None:
        self.code, self.scratch, self.small = code, Scratch(), code.small
        self.approximate = approximate
        #: By the number of a tape, the rule that records entries of a kind on it.
        self.tapes: dict[int, Callable[[str, list[Array]], Array]] = {}
        self._deferred: dict[Shape, list[tuple[_Cell, weakref.ref[Deferred]]]] = {}
        # For each deferred shape, what its loop reads at another index than the one it writes.
        self._foreign: dict[Shape, list[Array]] = {}

    def constant(self, value: ArrayLike, dtype: np.dtype) -> Array:
        element_type(dtype)
        array = np.array(value, dtype, order="C")
        shape, dtype = array.shape, array.dtype
        if array.size <= self.small:
            items: dict[Any, Scalar] = {i: constant(x, dtype) for i, x in np.ndenumerate(array)}
            return self.view(shape, dtype, False, items.__getitem__)
        if array.tobytes() == array.flat[:1].tobytes() * array.size:
            return self.view(shape, dtype, False, lambda _: constant(array.flat[0], dtype))
        table = Stored(self.code, self.code.table(array), core(shape), dtype, False)
        return Array(shape, dtype, False, table)

    def view(self, shape: Shape, dtype: np.dtype, wide: bool, formula: Formula) -> Array:
        """For a formula that is cheap, and whose operands are `readable`."""
        if math.prod(shape) > self.small:
            return Array(shape, dtype, wide, View(lambda index: formula(full(shape, index))))
        items = {core(shape, index): formula(index) for index in np.ndindex(shape)}
        return Array(shape, dtype, wide, Registers(items))

    def computed(
        self, shape: Shape, dtype: np.dtype, wide: bool, formula: Formula, reads: Sequence[Array]
    ) -> Array:
        """For any formula. `reads` are the `readable` operands that it takes at other indices."""
        if math.prod(shape) <= self.small:
            return self.view(shape, dtype, wide, formula)
        source = Deferred(_Cell(lambda index: formula(full(shape, index))), dtype, wide)
        self._deferred.setdefault(core(shape), []).append((source.cell, weakref.ref(source)))
        self._foreign.setdefault(core(shape), []).extend(reads)
        return Array(shape, dtype, wide, source)

    def mapped(self, rule: Callable[..., Scalar], dtype: np.dtype, *operands: Array) -> Array:
        """`rule` on each element. Operands may be scalars, or have axes of length 1."""
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        readers, foreign = [], []
        for x in operands:
            aligned = core(x.shape) == core(shape)
            if aligned and isinstance(x.source, Deferred) and x.stored is None:
                readers.append(lambda _, cell=x.source.cell: cell.value)
                continue
            x = self.readable(x, math.prod(shape))
            readers.append(lambda index, x=x: x.at(index[len(index) - len(x.shape) :]))
            foreign += [x] * (not aligned or x.stored is None)

        def formula(index: Index) -> Scalar:
            return rule(*(read(index) for read in readers))

        return self.computed(shape, dtype, any(x.wide for x in operands), formula, foreign)

    def readable(self, x: Array, reads: float = math.inf) -> Array:
        """`x`, ready for so many reads. More than a few of them are made in a loop."""
        if isinstance(x.source, Deferred) and x.stored is None:
            self._flush(core(x.shape))
        if isinstance(x.source, Registers) and x.size > 1 and reads > self.small:
            return self.copy(x)
        return x

    def loaded(self, x: Array) -> Array:
        """A small array in registers, where a later store to its memory cannot change it."""
        return x if x.size > self.small else self.view(x.shape, x.dtype, x.wide, x.at)

    def in_memory(self, x: Array) -> Array:
        """`x`, ready for reads at indices that differ between lanes."""
        x = self.readable(x, 0)
        return x if x.stored is not None or x.size == 1 else self.copy(x)

    def empty(self, shape: Shape, dtype: np.dtype, wide: bool, slot: Slot | None = None) -> Array:
        size = Stored.room(self.code, shape, dtype, wide)
        lease = self.scratch.take(size) if slot is None else Lease(slot)
        return Array(shape, dtype, wide, Stored.leased(self.code, lease, core(shape), dtype, wide))

    def copy(self, x: Array, wide: bool = False) -> Array:
        x = self.readable(x, 0)
        target = self.empty(x.shape, x.dtype, x.wide or wide)
        self.assign(target, x)
        return target

    def assign(self, target: Array, x: Array, origin: Index | None = None) -> None:
        """Write `x` to an array in memory, or to the part of it that starts at `origin`."""
        x, stored = self.readable(x, 0), target.stored
        assert stored is not None
        for index in self.each(x.shape, independent=True):
            place = index
            if origin is not None:
                whole = (0,) * (len(origin) - len(index)) + index
                place = [total(self.code, list(pair)) for pair in zip(origin, whole, strict=True)]
            stored.write(core(target.shape, place), x.at(index))

    def owned(self, operands: list[Array], place: int, wide: bool) -> Array:
        """Take an operand out of a list, as an array that may be overwritten.

        It keeps its memory if nothing else will read that.
        """
        self.flush()
        shape, dtype, own, _ = operands[place]
        stored = operands[place].stored
        slot = stored.lease.slot if stored and stored.lease and own >= wide else None
        if slot is None:
            return self.copy(operands.pop(place), wide)
        del operands[place], stored, _
        if self.scratch.is_free(slot):
            return self.empty(shape, dtype, own, slot)
        return self.copy(self.borrowed(shape, dtype, own, slot))

    def adopted(self, x: Array) -> Array:
        """A lane's own large array in the caller's memory, which may now be updated in place."""
        if self.code.width > 1 or x.size <= self.small or x.dtype == bool or x.stored is None:
            return x
        lease = self.scratch.adopt(x.stored.pointer)
        return x._replace(source=dataclasses.replace(x.stored, lease=lease))

    def borrowed(self, shape: Shape, dtype: np.dtype, wide: bool, slot: Slot) -> Array:
        """A slot's array for use at once, without a lease on the slot itself."""
        return self.empty(shape, dtype, wide, dataclasses.replace(slot))

    def each(self, shape: Shape, independent: bool = False) -> Iterator[Index]:
        """Every index of `shape`, written out; or one that stands for them, inside loops."""
        if math.prod(shape) <= self.small:
            yield from np.ndindex(shape)
            return
        axes = [axis for axis, n in enumerate(shape) if n != 1][:: 1 if self.code.width > 1 else -1]
        with self.code.in_vectors(), contextlib.ExitStack() as loops:
            turns = {a: loops.enter_context(self.code.loop(shape[a], independent)) for a in axes}
            yield tuple(turns.get(axis, 0) for axis in range(len(shape)))

    def flush(self) -> None:
        for shape in list(self._deferred):
            self._flush(shape)

    def _flush(self, shape: Shape) -> None:
        members, foreign = self._deferred.pop(shape), self._foreign.pop(shape)
        kept = [source for _, reference in members if (source := reference()) is not None]
        targets = [self.empty(shape, source.dtype, source.wide) for source in kept]
        for index in self.each(shape, independent=True) if kept else ():
            for cell, _ in members:
                assert cell.formula is not None
                cell.value, cell.formula = cell.formula(index), None
            # The formulas are gone, so an array that only they read, at this index, is now free.
            for source, target in zip(kept, targets, strict=True):
                if source.home is not None and self.scratch.is_free(source.home):
                    target = self.empty(shape, source.dtype, source.wide, source.home)
                source.stored = target.stored
                assert source.stored is not None
                source.stored.write(index, source.cell.value)
        del foreign
