"""Whole numbers that are data: one compiled step serves every value between two bounds."""

import weakref
from typing import NamedTuple

import jax
import jax.core

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Index


class Bounds(NamedTuple):
    least: int
    most: int


class Bounded(int):
    """A leaf of a model that is traced as an array, although it is an int on the host."""

    bounds: Bounds

    @classmethod
    def within(cls, value: Index, bounds: Bounds) -> Index:
        """`value`, which may be traced, in a form whose `bounds_of` are these."""
        if isinstance(value, jax.core.Tracer):
            if id(value) not in _traced:
                weakref.finalize(value, _traced.pop, id(value))
            _traced[id(value)] = bounds
            return value
        number = cls(value)
        number.bounds = bounds
        return number


# A tracer has no room for an attribute. An entry lasts as long as its tracer does.
_traced: dict[int, Bounds] = {}


def bounds_of(number: Index) -> Bounds:
    """The `least` and the `most` that a whole number of a model can be, as plain ints.

    Both are the number itself, unless the model names it in `whole_numbers_as_data` and a sweep
    varies it. Then it is traced, and the bounds are what can give an array its length.
    """
    if isinstance(number, Bounded):
        return number.bounds
    if not isinstance(number, jax.core.Tracer):
        return Bounds(int(number), int(number))
    if id(number) not in _traced:
        raise ModelError("bounds_of takes a whole number as it stands in a field of the model.")
    return _traced[id(number)]
