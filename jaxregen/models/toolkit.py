"""Functions for writing a model. The built-in models use these, and nothing that is private."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxregen._base.bounded import bounds_of
from jaxregen._base.component import (
    Component,
    Real,
    Requirement,
    finite,
    is_traced,
    probability,
    whole_number,
)
from jaxregen._base.errors import warn
from jaxregen._base.indexing import (
    Index,
    Mask,
    Number,
    add,
    either,
    get,
    padded,
    padded_full,
    pick,
    put,
)
from jaxregen._base.markers import detach, order_key
from jaxregen._base.transformations import is_transformed
from jaxregen._base.types import Array
from jaxregen._ir.layout import Values, take_apart
from jaxregen._model.model import Measure, Model
from jaxregen.laws import Law

__all__ = [
    "Array",
    "Component",
    "Index",
    "Mask",
    "Measure",
    "Number",
    "Real",
    "Requirement",
    "add",
    "bounds_of",
    "detach",
    "either",
    "finite",
    "get",
    "is_built_in",
    "is_traced",
    "is_transformed",
    "order_key",
    "padded",
    "padded_full",
    "pick",
    "probability",
    "put",
    "split_parameters",
    "warn",
    "whole_number",
]

AnyModel = TypeVar("AnyModel", bound=Model)


def is_built_in(law: Law) -> bool:
    """Whether the law and its parts are jaxregen's own, so that its formulas match its samples."""
    return law._is_built_in()


def split_parameters(model: AnyModel) -> tuple[AnyModel, Callable[[AnyModel], AnyModel]]:
    """The parameters, shaped as a gradient is; and a function that builds the model from them."""
    layout, values = take_apart(model)

    def build(parameters: AnyModel) -> AnyModel:
        return layout.build(Values(tuple(jax.tree.leaves(parameters)), values.data))

    return layout.shaped(dict(enumerate(values.parameters))), build
