"""Room for arrays, in one block of scratch memory on the heap, and the loads and stores to it.

An array holds a `Lease` on its slot, and so does all that may still read it. When Python drops the
last reference the slot is free. So code that overwrites a free slot cannot spoil a later read, and
an update is made in place exactly when nothing else needs the old array.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jaxregen._backends.native import scalars
from jaxregen._backends.native.code import BOOL, Code, Scalar, constant
from jaxregen._ir.graph import Shape

Index: TypeAlias = tuple[Scalar | int, ...]
ALIGNMENT = 64
# A mask in scratch is as wide as the integers that it mostly selects, and all ones if true.
_MASK = np.dtype(np.int32)


@dataclasses.dataclass(eq=False)
class Slot:
    offset: int
    size: int
    #: The loop or branch in which it may be used again, by its depth. Outside that, a later turn
    #: of the loop may still read it.
    depth: int
    leased: bool = False
    #: Whether it is kept for the value that a loop carries.
    reserved: bool = False
    #: Its address, if it lies in the caller's memory.
    pointer: str | None = None


class Lease:
    def __init__(self, slot: Slot) -> None:
        self.slot, slot.leased = slot, True

    def __del__(self) -> None:
        self.slot.leased = False


class Scratch:
    def __init__(self) -> None:
        self.size, self.depth = 0, 0
        self._slots: list[Slot] = []

    def take(self, size: int) -> Lease:
        size = -(-size // ALIGNMENT) * ALIGNMENT
        for slot in reversed(self._slots):
            if slot.size == size and self.is_free(slot) and not slot.reserved:
                return Lease(slot)
        self._slots.append(Slot(self.size, size, self.depth))
        self.size += size
        return Lease(self._slots[-1])

    def adopt(self, pointer: str) -> Lease:
        """On memory of the caller's, which may then be overwritten as any other."""
        self._slots.append(Slot(0, -1, self.depth, pointer=pointer))
        return Lease(self._slots[-1])

    def is_free(self, slot: Slot) -> bool:
        return not slot.leased and slot.depth == self.depth

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        yield
        self.depth -= 1
        for slot in self._slots:
            slot.depth = min(slot.depth, self.depth)


@dataclasses.dataclass(eq=False)
class Stored:
    """An array in memory. A wide one has its lanes side by side."""

    code: Code
    pointer: str
    shape: Shape
    dtype: np.dtype
    wide: bool
    #: The numbers from one element to the next.
    pitch: int = 1
    #: None for memory that the caller owns, where booleans are NumPy's.
    lease: Lease | None = None
    #: Whether the first axis runs fastest, which keeps a row of tangents together; else the last.
    by_columns: bool = False

    @classmethod
    def room(cls, code: Code, shape: Shape, dtype: np.dtype, wide: bool) -> int:
        size = (_MASK if dtype == BOOL else dtype).itemsize
        return math.prod(shape) * size * (code.width if wide else 1)

    @classmethod
    def leased(
        cls, code: Code, lease: Lease, shape: Shape, dtype: np.dtype, wide: bool
    ) -> "Stored":
        offset = f"getelementptr inbounds i8, ptr %scratch, i64 {lease.slot.offset}"
        pointer, pitch = lease.slot.pointer or code.at_entry(offset), code.width if wide else 1
        return cls(code, pointer, shape, dtype, wide, pitch, lease, code.width == 1)

    def read(self, index: Index) -> Scalar:
        code, place = self.code, self._place(index)
        code.count_access()

        def load(place: Scalar | int, wide: bool) -> Scalar:
            kind, pointer = code.type(self._kept, wide), self.address(place)
            size = self._kept.itemsize
            text = code.fresh(f"load {kind}, ptr {pointer}, align {size}{code.access}")
            return Scalar(text, self._kept, wide)

        if isinstance(place, Scalar) and place.wide:
            x = code.joined(lambda lane: load(self._of_lane(place, lane), False))
        else:
            x = load(place, self.wide)
        if self.dtype != BOOL:
            return x
        return scalars.compare(code, "lt" if self.lease else "ne", x, constant(0, x.dtype))

    def write(self, index: Index, x: Scalar) -> None:
        code, place = self.code, self._place(index)
        code.count_access()
        x = code.spread(x, self.wide)
        if self.dtype == BOOL:
            x = scalars.cast(code, "sext" if self.lease else "zext", x, self._kept)

        def store(place: Scalar | int, x: Scalar) -> None:
            where = f"ptr {self.address(place)}, align {x.dtype.itemsize}"
            code.do(f"store {code.typed(x)}, {where}{code.access}")

        if isinstance(place, Scalar) and place.wide:
            for lane in range(code.width):
                store(self._of_lane(place, lane), code.lane(x, lane))
        else:
            store(place, x)

    @property
    def _kept(self) -> np.dtype:
        return self.dtype if self.dtype != BOOL else _MASK if self.lease else np.dtype(np.int8)

    def _place(self, index: Index) -> Scalar | int:
        spans = (
            self.shape[:a] if self.by_columns else self.shape[a + 1 :] for a in range(len(index))
        )
        strides = [self.pitch * math.prod(span) for span in spans]
        terms = [scalars.times(self.code, i, n) for i, n in zip(index, strides, strict=True)]
        return scalars.total(self.code, terms)

    def _of_lane(self, place: Scalar, lane: int) -> Scalar | int:
        return scalars.total(self.code, [self.code.lane(place, lane), lane * self.wide])

    def address(self, place: Scalar | int) -> str:
        kind, offset = self.code.type(self._kept, False), getattr(place, "text", place)
        return self.code.pure(f"getelementptr inbounds {kind}, ptr {self.pointer}, i64 {offset}")
