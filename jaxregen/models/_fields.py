"""Reads the arguments of the built-in models that have an entry for each station or component."""

import inspect
from collections.abc import Sequence
from typing import Any

import equinox as eqx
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


class ChecksKeys(type(eqx.Module)):
    """A metaclass that explains a dict whose keys JAX cannot sort.

    Equinox flattens the arguments before `__init__`, so no method of the class could do that.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except (TypeError, ValueError):
            given = dict(zip(inspect.signature(cls).parameters, args, strict=False)) | kwargs
            for name, value in given.items():
                _check_keys(name, value)
            raise


def _check_keys(name: str, value: object) -> None:
    if isinstance(value, dict) and len({isinstance(key, str) for key in value}) > 1:
        raise ArgumentError(
            f"The keys of {name} must be all strings or all integers, but they are {list(value)}."
        ) from None
    if isinstance(value, dict | list | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            _check_keys(f"{name}[{key!r}]", part)
