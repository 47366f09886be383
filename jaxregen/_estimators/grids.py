"""Reads the points of a sweep: a list of models, or one model and a grid."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._base.errors import ArgumentError
from jaxregen._ir.layout import Layout, Values, leaf_names, take_apart
from jaxregen._model.model import Model

_MOST_POINTS = 10**6


class Grid(NamedTuple):
    #: The values along each axis, by name.
    axes: dict[str, np.ndarray]
    #: The models, with the last axis running fastest.
    points: list[tuple[Layout, Values]]


def read_grid(models: Model | Sequence[Model], grid: Mapping[str, npt.ArrayLike] | None) -> Grid:
    if grid is None and isinstance(models, Sequence) and len(models):
        return Grid({"model": np.arange(len(models))}, list(map(take_apart, models)))
    if not (isinstance(models, Model) and isinstance(grid, Mapping) and grid):
        raise ArgumentError(
            'sweep takes a list of models, or a model and a grid such as {"service.rate": [1, 2]}.'
        )
    layout, values = take_apart(models)
    names = leaf_names(models)
    slots = {slot.name: index for index, slot in enumerate(layout.parameters) if not slot.shape}
    counts = [name for name, (kind, _) in zip(names, layout.static, strict=True) if kind is int]
    axes = {name: _axis(name, given, list(slots), counts) for name, given in grid.items()}
    if np.prod([float(len(axis)) for axis in axes.values()]) > _MOST_POINTS:
        raise ArgumentError(f"The grid has over {_MOST_POINTS:,} points. Give fewer values.")
    layouts: dict[tuple[float, ...], Layout] = {}

    def point(settings: dict[str, float]) -> tuple[Layout, Values]:
        parameters = list(values.parameters)
        for name in settings.keys() & slots.keys():
            parameters[slots[name]] = np.asarray(settings.pop(name))
        if (whole := tuple(settings.values())) not in layouts:
            pairs = zip(names, jax.tree.leaves(models), strict=True)
            leaves = [int(settings[name]) if name in settings else leaf for name, leaf in pairs]
            layouts[whole] = take_apart(layout.treedef.unflatten(leaves))[0]
        return layouts[whole], values._replace(parameters=tuple(parameters))

    every = itertools.product(*axes.values())
    return Grid(axes, [point(dict(zip(axes, place, strict=True))) for place in every])


def _axis(name: str, given: npt.ArrayLike, parameters: list[str], counts: list[str]) -> np.ndarray:
    if name not in parameters + counts:
        raise ArgumentError(
            f"The grid names {name!r}, but the single numbers of the model are: "
            f"{', '.join(parameters + counts)}. For anything else, give a list of models."
        )
    try:
        axis = np.asarray(given, float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    whole = name in counts
    if axis.ndim != 1 or not axis.size or (whole and not np.all((axis >= 1) & (axis % 1 == 0))):
        kind = "whole numbers, 1 or more" if whole else "numbers"
        raise ArgumentError(f"The grid needs a list of {kind} for {name}, not {given!r}.")
    return axis.astype(int) if whole else axis
