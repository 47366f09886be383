"""Variables, tables and loops, for the machine code that is written by hand and not traced."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxregen._backends.native import scalars
from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.code import INDEX, Code, Scalar, constant
from jaxregen._backends.native.memory import Stored

Operand: TypeAlias = "Value | int | float"


class Value:
    """A number, or a SIMD vector of them, whose operators write instructions."""

    def __init__(self, code: Code, scalar: Scalar) -> None:
        self.code, self.scalar = code, scalar

    @classmethod
    def of(cls, code: Code, x: "Scalar | Operand", dtype: DTypeLike = INDEX) -> "Value":
        """`x` as a `dtype`."""
        if isinstance(x, Value):
            code, x = x.code, x.scalar
        own = x if isinstance(x, Scalar) else constant(x, dtype)
        return cls(code, scalars.convert(code, own, dtype))

    def apply(self, name: str, other: Operand) -> "Value":
        """The binary primitive of that name."""
        other = Value.of(self.code, other, self.scalar.dtype)
        code = other.code if other.scalar.wide else self.code
        return Value(code, scalars.RULES[name](code, self.scalar, other.scalar))

    def __add__(self, other: Operand) -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.apply("sub", other)

    def __mul__(self, other: Operand) -> "Value":
        return self.apply("mul", other)

    def __and__(self, other: Operand) -> "Value":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.apply("or", other)

    def __lt__(self, other: Operand) -> "Value":
        return self.apply("lt", other)

    def __ge__(self, other: Operand) -> "Value":
        return self.apply("ge", other)

    def equals(self, other: Operand) -> "Value":
        return self.apply("eq", other)

    def differs(self, other: Operand) -> "Value":
        return self.apply("ne", other)

    def choose(self, yes: "Value", no: Operand) -> "Value":
        """For a condition: `yes` where it holds, and else `no`."""
        no = Value.of(self.code, no, yes.scalar.dtype)
        return Value(yes.code, scalars.select(yes.code, self.scalar, yes.scalar, no.scalar))

    def item(self, place: int) -> "Value":
        return Value(self.code, self.code.lane(self.scalar, place))


class Counter:
    """A variable that holds a whole number."""

    def __init__(self, code: Code, first: Operand = 0) -> None:
        self._code, self._variable = code, code.variable(INDEX, False)
        self.set(first)

    def get(self) -> Value:
        return Value(self._code, self._variable.get())

    def set(self, x: Operand) -> None:
        self._variable.set(Value.of(self._code, x).scalar)

    def add(self, change: Operand) -> Value:
        """It gives the number as it was."""
        self.set((before := self.get()) + change)
        return before


class Table:
    """Entries in memory, each a number or a SIMD vector. Every index is clamped into it."""

    def __init__(self, stored: Stored, size: int) -> None:
        self._stored, self._code, self.size = stored, stored.code, size

    @classmethod
    def new(cls, b: Builder, size: int, dtype: DTypeLike, width: int = 1) -> "Table":
        code, dtype = b.code, np.dtype(dtype)
        if width > 1:  # It writes to the same function, with vectors of another length.
            code = copy.copy(code)
            code.width = width
        lease = b.scratch.take(size * width * dtype.itemsize)
        return cls(Stored.leased(code, lease, (size,), dtype, width > 1), size)

    @classmethod
    def pair(cls, b: Builder, size: int, dtype: DTypeLike) -> tuple["Table", "Table"]:
        """Two whose entries lie side by side, so that one line of the cache holds both."""
        whole = cls.new(b, 2 * size, dtype)._stored
        first, second = (
            dataclasses.replace(whole, pointer=whole.address(i), shape=(size,), pitch=2)
            for i in (0, 1)
        )
        return cls(first, size), cls(second, size)

    @classmethod
    def over(cls, x: Array) -> "Table":
        """The entries of a lane's array in memory, with its first axis running fastest."""
        stored = x.stored
        assert stored is not None and stored.by_columns and stored.pitch == 1 and x.dtype == float
        own = Stored(stored.code, stored.pointer, (x.size,), x.dtype, False, lease=stored.lease)
        return cls(own, x.size)

    def _clamped(self, index: Operand, length: int = 1) -> Scalar:
        place = Value.of(self._code, Value.of(self._code, index), np.uint64).scalar
        return scalars.clamped_index(self._code, place, self.size - length)[0]

    def __getitem__(self, index: Operand) -> Value:
        """Whole numbers come as indices."""
        x = Value(self._code, self._stored.read((self._clamped(index),)))
        return x if x.scalar.dtype.kind == "f" else Value.of(self._code, x)

    def __setitem__(self, index: Operand, x: Operand) -> None:
        self._stored.write(
            (self._clamped(index),), Value.of(self._code, x, self._stored.dtype).scalar
        )

    def vector(self, items: dict[int, Value]) -> Value:
        """Like an entry, with 0 where `items` has none."""
        zero = constant(0, self._stored.dtype)
        return Value(
            self._code, self._code.joined(lambda i: items[i].scalar if i in items else zero)
        )

    def _address(self, index: Operand) -> str:
        place = scalars.times(self._code, self._clamped(index), self._stored.pitch)
        return self._stored.address(place)

    def prefetch(self, index: Operand) -> None:
        self._code.globals["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
        self._code.do(
            f"call void @llvm.prefetch.p0(ptr {self._address(index)}, i32 1, i32 3, i32 1)"
        )

    def numbers(self, index: Operand) -> "Table":
        """Those of one entry."""
        width, dtype = self._stored.pitch, self._stored.dtype
        return Table(Stored(self._code, self._address(index), (width,), dtype, False), width)

    def array(self, first: int, shape: tuple[int, ...]) -> Array:
        """The entries from `first` on, with the first axis running fastest."""
        stored, core = self._stored, tuple(n for n in shape if n != 1)
        own = Stored(self._code, stored.address(first), core, stored.dtype, False, by_columns=True)
        return Array(shape, stored.dtype, False, own)

    def row(self, index: Operand, length: int) -> "Row":
        """If the table is cut into rows of `length` numbers."""
        first = self._clamped(Value.of(self._code, index) * length, length)
        return Row(self._code, self._stored.address(first), length)


class Row:
    """Floats that lie side by side in a table."""

    def __init__(self, code: Code, pointer: str, length: int) -> None:
        self._code, self._pointer, self._length = code, pointer, length
        self._stored = Stored(code, pointer, (length,), np.dtype(float), False)

    def unless(self, condition: Value, other: "Row") -> "Row":
        choice = f"select i1 {condition.scalar.text}, ptr {other._pointer}, ptr {self._pointer}"
        return Row(self._code, self._code.pure(choice), self._length)

    def add_at(self, index: Value, change: Value) -> None:
        table = Table(self._stored, self._length)
        table[index] += change

    def clear(self) -> None:
        self._call("memset.p0.i64", "i8", "0")

    def copy_from(self, other: "Row") -> None:
        self._call("memmove.p0.p0.i64", "ptr", other._pointer)

    def _call(self, name: str, kind: str, source: str) -> None:
        self._code.globals[name] = f"declare void @llvm.{name}(ptr, {kind}, i64, i1)"
        arguments = f"ptr {self._pointer}, {kind} {source}, i64 {8 * self._length}, i1 false"
        self._code.do(f"call void @llvm.{name}({arguments})")

    def combine(self, name: str, other: "Row", factor: Operand = 1.0) -> None:
        """Replace each number x by the primitive `name` of x and `factor` times that of `other`."""
        with self._code.in_vectors(), self._code.loop(self._length, independent=True) as turn:
            mine, theirs = (Value(self._code, row._stored.read((turn,))) for row in (self, other))
            self._stored.write((turn,), mine.apply(name, theirs * factor).scalar)


def when(condition: Value) -> contextlib.AbstractContextManager[None]:
    return condition.code.when(condition.scalar)


def upwards(code: Code, count: int) -> Iterator[Value]:
    """For `for`: one value, which stands for each of `range(count)`."""
    if count:
        with code.loop(count) as turn:
            yield Value(code, turn)


def downwards(code: Code, first: int, end: Value) -> Iterator[Value]:
    """For `for`: one value, which stands for each from `end - 1` down to `first`."""
    counter = Counter(code, end)
    with code.forever() as only_while:
        index = counter.add(-1) - 1
        only_while((index >= first).scalar)
        yield index
