"""Reads the points of a sweep: a list of models, or one model and a grid."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._base.bounded import Bounded, Bounds
from jaxregen._base.errors import ArgumentError
from jaxregen._driver.families import Family
from jaxregen._driver.screening import classes
from jaxregen._ir.layout import Layout, Values, leaf_names, take_apart
from jaxregen._model.model import Model
from jaxregen._run.dispatcher import part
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


def read_grid(
    models: Model | Sequence[Model], grid: Mapping[str, npt.ArrayLike] | None, as_data: bool = True
) -> Grid:
    """Without `as_data`, each value of a whole number has a layout of its own."""
    if grid is None and isinstance(models, Sequence) and len(models):
        return Grid({"model": np.arange(len(models))}, _of_list(models, as_data))
    if not (isinstance(models, Model) and isinstance(grid, Mapping) and grid):
        raise ArgumentError(
            'sweep takes a list of models, or a model and a grid such as {"service.rate": [1, 2]}.'
        )
    layout, values = take_apart(models)
    slots = {slot.name: index for index, slot in enumerate(layout.parameters) if not slot.shape}
    names = leaf_names(models)
    counts = {names[i]: i for i, (kind, _) in enumerate(layout.static) if kind is int}
    axes = {name: _axis(name, given, list(slots), list(counts)) for name, given in grid.items()}
    if (size := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise ArgumentError(f"The grid has over {_MOST_POINTS:,} points. Give fewer values.")
    columns = dict(
        zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True)
    )
    values = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), values)
    parameters = list(values.parameters)
    for name in columns.keys() & slots.keys():
        parameters[slots[name]] = columns.pop(name)
    whole = Family(layout, values._replace(parameters=tuple(parameters)), np.arange(size))
    numbers = {counts[name]: column for name, column in columns.items()}
    return Grid(axes, _with_whole_numbers(whole, numbers, as_data))


def _of_list(models: Sequence[Model], as_data: bool) -> list[Family]:
    """Models make one family if they differ only in their floats and their ints."""
    members: dict[Layout, dict[int, tuple[Layout, Values]]] = defaultdict(dict)
    for place, (layout, values) in enumerate(map(take_apart, models)):
        blank = tuple((int, 0) if kind is int else (kind, leaf) for kind, leaf in layout.static)
        members[dataclasses.replace(layout, static=blank)][place] = layout, values
    families = []
    for own in members.values():
        layouts, values = zip(*own.values(), strict=True)
        positions = (i for i, (kind, _) in enumerate(layouts[0].static) if kind is int)
        numbers = {i: np.array([each.static[i][1] for each in layouts]) for i in positions}
        whole = Family(layouts[0], stacked(values), np.array(list(own)))
        families += _with_whole_numbers(whole, numbers, as_data)
    return families


def _with_whole_numbers(
    family: Family, numbers: Mapping[int, np.ndarray], as_data: bool
) -> list[Family]:
    """`numbers` has, by position among the leaves, the value of an int at each point.

    Those that the model can take as data join its values. The others split the family.
    """
    first = _with_leaves(family, {position: int(own[0]) for position, own in numbers.items()})
    varied = {position: own for position, own in numbers.items() if np.any(own != own[0])}
    data = _data_among(first, varied) if as_data else set[int]()
    if others := [own for position, own in varied.items() if position not in data]:
        return [
            each
            for members in classes(
                (np.unique(x, return_inverse=True)[1] for x in others), len(others[0])
            )
            for each in _with_whole_numbers(
                family.only(members), {i: own[members] for i, own in numbers.items()}, as_data
            )
        ]
    leaves: dict[int, object] = {position: int(own[0]) for position, own in numbers.items()}
    for position, own in varied.items():
        leaves[position] = Bounded.within(own[0], Bounds(int(own.min()), int(own.max())))
    model = _with_leaves(family, leaves)
    if _data_among(model, varied) != data:  # It cannot take so wide a range.
        return _with_whole_numbers(family, numbers, False)
    layout = take_apart(model)[0]
    slots = zip(family.layout.data, family.values.data, strict=True)
    arrays = {slot.position: array for slot, array in slots} | varied
    values = family.values._replace(data=tuple(arrays[slot.position] for slot in layout.data))
    return [Family(layout, values, family.places)]


def _with_leaves(family: Family, leaves: Mapping[int, object]) -> Model:
    """The family's first model, with other leaves at some positions."""
    own = jax.tree.leaves(family.layout.build(part(family.values, 0)))
    return family.layout.treedef.unflatten([leaves.get(i, leaf) for i, leaf in enumerate(own)])


def _data_among(model: Model, positions: Collection[int]) -> set[int]:
    """Those that the model can take as data. A field's name stands for all the ints in it."""
    if not positions:
        return set()
    declared, names = model.whole_numbers_as_data(), leaf_names(model)
    declared = [declared] if isinstance(declared, str) else declared
    starts = tuple(name + mark for name in declared for mark in ".[")
    return {i for i in positions if names[i] in declared or names[i].startswith(starts)}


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
    # A shift of a `Schedule` may have no servers.
    whole, least = name in counts, 0 if ".values[" in name else 1
    if axis.ndim != 1 or not axis.size or (whole and not np.all((axis >= least) & (axis % 1 == 0))):
        kind = f"whole numbers, {least} or more" if whole else "numbers"
        raise ArgumentError(f"The grid needs a list of {kind} for {name}, not {given!r}.")
    return axis.astype(int) if whole else axis
