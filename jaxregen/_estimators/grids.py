"""Reads the points of a sweep: a list of models, or one model and a grid."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._base.errors import ArgumentError
from jaxregen._driver.points import Family
from jaxregen._ir.layout import Layout, Values, leaf_names, take_apart
from jaxregen._model.model import Model
from jaxregen._run.variants import stacked

_MOST_POINTS = 10**6


class Grid(NamedTuple):
    #: The values along each axis, by name.
    axes: dict[str, np.ndarray]
    #: The models. In their places, the last axis runs fastest.
    families: list[Family]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))


def read_grid(models: Model | Sequence[Model], grid: Mapping[str, npt.ArrayLike] | None) -> Grid:
    if grid is None and isinstance(models, Sequence) and len(models):
        return Grid({"model": np.arange(len(models))}, _families(models))
    if not (isinstance(models, Model) and isinstance(grid, Mapping) and grid):
        raise ArgumentError(
            'sweep takes a list of models, or a model and a grid such as {"service.rate": [1, 2]}.'
        )
    layout, values = take_apart(models)
    names = leaf_names(models)
    slots = {slot.name: index for index, slot in enumerate(layout.parameters) if not slot.shape}
    counts = [name for name, (kind, _) in zip(names, layout.static, strict=True) if kind is int]
    axes = {name: _axis(name, given, list(slots), counts) for name, given in grid.items()}
    if (size := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise ArgumentError(f"The grid has over {_MOST_POINTS:,} points. Give fewer values.")
    settings = dict(
        zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True)
    )
    values = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), values)
    parameters = list(values.parameters)
    for name in settings.keys() & slots.keys():
        parameters[slots[name]] = settings.pop(name)
    whole = Family(layout, values._replace(parameters=tuple(parameters)), np.arange(size))
    if not settings:
        return Grid(axes, [whole])
    rows, labels = np.unique(np.transpose(list(settings.values())), axis=0, return_inverse=True)

    def family(label: int) -> Family:
        own = dict(zip(settings, rows[label].tolist(), strict=True))
        pairs = zip(names, jax.tree.leaves(models), strict=True)
        model = layout.treedef.unflatten([own.get(name, leaf) for name, leaf in pairs])
        return whole.only(np.flatnonzero(labels == label))._replace(layout=take_apart(model)[0])

    return Grid(axes, list(map(family, range(len(rows)))))


def _families(models: Sequence[Model]) -> list[Family]:
    members: dict[Layout, dict[int, Values]] = defaultdict(dict)
    for place, (layout, values) in enumerate(map(take_apart, models)):
        members[layout][place] = values
    return [
        Family(layout, stacked(list(own.values())), np.array(list(own)))
        for layout, own in members.items()
    ]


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
