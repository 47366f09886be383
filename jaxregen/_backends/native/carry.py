"""The arrays that a loop hands from one turn to the next, or a branch to what follows it."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxregen._backends.native.arrays import Array, Builder
from jaxregen._backends.native.code import Variable
from jaxregen._backends.native.memory import Index, Slot
from jaxregen._ir.graph import Aval, Shape


class _Place(NamedTuple):
    shape: Shape
    dtype: np.dtype
    wide: bool
    #: A small array is in variables, and a large one in a slot.
    variables: dict[Index, Variable]
    slot: Slot | None


class Carry:
    """`first` has the first arrays, and is emptied; or None, for one that only gets its type."""

    def __init__(
        self, b: Builder, first: list[Any], types: Sequence[Aval], wide: Sequence[bool]
    ) -> None:
        self._b, self._places, self._reserved = b, list[_Place](), list[bool]()
        b.flush()
        for kind, is_wide in zip(types, wide, strict=True):
            shape, dtype, variables, slot = kind.shape, kind.dtype, dict[Index, Variable](), None
            if math.prod(shape) <= b.small:
                variables |= {i: b.code.variable(dtype, is_wide) for i in np.ndindex(shape)}
                if (x := first.pop(0)) is not None:
                    for index, variable in variables.items():
                        variable.set(x.at(index))
            else:
                if first[0] is None:
                    first[0] = b.empty(shape, dtype, is_wide)
                slot = _slot(b.owned(first, 0, is_wide))
                assert slot is not None
                self._reserved.append(slot.reserved)
                slot.reserved = True
            self._places.append(_Place(shape, dtype, is_wide, variables, slot))

    @property
    def homes(self) -> list[Slot | None]:
        return [place.slot for place in self._places]

    @contextlib.contextmanager
    def inside(self) -> Iterator[None]:
        """The body, in which the carried arrays may be overwritten and no outer one may."""
        with self._b.scratch.nested():
            for slot in filter(None, self.homes):
                slot.depth = self._b.scratch.depth
            yield
            self._b.flush()

    def read(self) -> list[Array]:
        def array(place: _Place) -> Array:
            shape, dtype, wide, variables, slot = place
            if slot is None:
                return self._b.view(shape, dtype, wide, lambda index: variables[index].get())
            return self._b.empty(shape, dtype, wide, slot)

        return list(map(array, self._places))

    def write(self, arrays: list[Any]) -> None:
        """`arrays` is emptied, so that each old array is let go once nothing needs it."""
        b, waiting = self._b, []
        b.flush()
        for index, place in enumerate(self._places):
            if place.slot is None:
                for element, variable in place.variables.items():
                    variable.set(arrays[index].at(element))
            elif _slot(arrays[index]) is not place.slot:
                waiting.append(index)
                continue
            arrays[index] = None
        # An array that is still to be written may be a view of the old one in this slot.
        held = [index for index in waiting if not b.scratch.is_free(self.homes[index])]  # pyright: ignore[reportArgumentType]
        for index in waiting if held else ():
            slot = _slot(arrays[index])
            if slot is None or slot.reserved:
                arrays[index] = b.copy(arrays[index])
        for index in waiting:
            shape, dtype, wide, _, slot = self._places[index]
            assert slot is not None
            b.assign(b.borrowed(shape, dtype, wide, slot), arrays[index])
        arrays.clear()

    def result(self) -> list[Array]:
        """After the loop or the branches."""
        for slot, reserved in zip(filter(None, self.homes), self._reserved, strict=True):
            slot.reserved = reserved
        return self.read()


def _slot(x: Array) -> Slot | None:
    return x.stored.lease.slot if x.stored and x.stored.lease else None
