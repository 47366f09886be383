"""The caller's arrays as a compiled function sees them, a vector of lanes at a time."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxregen._backends.native import scalars
from jaxregen._backends.native.arrays import Array, Builder, core
from jaxregen._backends.native.code import Scalar
from jaxregen._backends.native.memory import Stored
from jaxregen._ir.graph import Aval


def arguments(b: Builder, types: Sequence[Aval], own: Sequence[bool] = ()) -> list[Array]:
    """The arrays whose addresses are in the function's table.

    With one lane at a time, those that are a group's `own` lie by columns, so lane after lane.
    """

    def argument(place: int, kind: Aval) -> Array:
        entry = b.code.pure(f"getelementptr inbounds ptr, ptr %table, i64 {place}")
        pointer, dtype = b.code.fresh(f"load ptr, ptr {entry}"), np.dtype(kind.dtype)
        by_columns = b.code.width == 1 and any(own[place : place + 1])
        stored = Stored(b.code, pointer, core(kind.shape), dtype, False, by_columns=by_columns)
        return Array(kind.shape, dtype, False, stored)

    return [argument(place, kind) for place, kind in enumerate(types)]


@contextlib.contextmanager
def each_vector(b: Builder, lanes: int) -> Iterator[Scalar | int]:
    """A loop over the lanes, which gives the first of each vector."""
    b.flush()
    with b.scratch.nested(), b.code.loop(lanes // b.code.width) as turn:
        yield scalars.times(b.code, turn, b.code.width)
        b.flush()


def vector(b: Builder, x: Array, first: Scalar | int) -> Array:
    """Of an array in memory with the lanes on its last axis, the vector of them from `first`."""
    stored, (*shape, lanes), wide = x.stored, x.shape, b.code.width > 1
    assert stored is not None
    if stored.by_columns:
        first, lanes = scalars.times(b.code, first, math.prod(shape)), 1
    own = {"pointer": stored.address(first), "shape": core(tuple(shape)), "wide": wide}
    return Array(tuple(shape), x.dtype, wide, dataclasses.replace(stored, pitch=lanes, **own))


def store(b: Builder, targets: Sequence[Array], arrays: Sequence[Array]) -> None:
    """An array that may read one of `targets` is first taken out of harm's way."""
    b.flush()
    pairs = [
        (
            target,
            x if x.stored and x.stored.lease else b.copy(x) if x.size > b.small else b.loaded(x),
        )
        for target, x in zip(targets, arrays, strict=True)
        if not _is_at(x, target)
    ]
    for target, x in pairs:
        b.assign(target, x)


def _is_at(x: Array, target: Array) -> bool:
    if x.source is target.source:
        return True
    return bool(x.stored and target.stored and x.stored.pointer == target.stored.pointer)
