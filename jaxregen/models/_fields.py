"""Reads the arguments of the built-in models that have an entry for each station or component."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxregen._base.errors import ArgumentError

DISCIPLINES = ("fcfs", "random")
#: Up to this many, a pass over the clocks costs less than the next-reaction method.
FEW_CLOCKS = 8


def each(name: str, value: Any, count: int, unit: str) -> tuple[Any, ...]:
    """One entry for each of `count` units. A single value stands for all."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return (value,) * count
    if len(value) != count:
        raise ArgumentError(
            f"{name} has {len(value)} entries, but it needs one for each {unit}: {count}."
        )
    return tuple(value)


def among(name: str, values: Sequence[Any], allowed: Sequence[Any]) -> tuple[Any, ...]:
    for place, value in enumerate(values):
        if not (isinstance(value, str | int | np.integer | np.bool_) and value in allowed):
            raise ArgumentError(f"{name}[{place}] must be one of {list(allowed)}, not {value!r}.")
    return tuple(allowed[list(allowed).index(value)] for value in values)
