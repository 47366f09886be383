"""Reads the whole numbers that `wrt=` names, with their bounds and budgets."""

import copy
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._base.component import Component
from jaxregen._base.errors import ArgumentError
from jaxregen._ir.layout import Layout, Slot, components, leaf_names, take_apart
from jaxregen._ir.selection import Selector, named, select_parameters
from jaxregen._model.model import Model
from jaxregen._optimize.region import Bounds, Budget, Names, Region, read_region

Point = tuple[int, ...]


class Lattice(NamedTuple):
    names: tuple[str, ...]
    #: Their places among the leaves of the model.
    positions: tuple[int, ...]
    start: Point
    region: Region

    def allows(self, point: Point) -> bool:
        spare = self.region.totals - self.region.normals @ point
        in_budget = np.all(np.where(self.region.equal, spare == 0, spare >= 0))
        return bool(in_budget) and self.region.is_within_bounds(point)

    def neighbours(self, point: Point) -> Iterator[Point]:
        """One more or one fewer of one number; or one moved between two parts of a budget."""
        units, shared = np.eye(len(point), dtype=int), self.region.normals != 0
        pairs = itertools.permutations(range(len(point)), 2)
        swaps = [units[i] - units[j] for i, j in pairs if np.any(shared[:, i] & shared[:, j])]
        moved = (tuple((point + move).tolist()) for move in (*-units, *units, *swaps))
        return filter(self.allows, moved)

    def place(self, model: Model, point: Point) -> Model:
        """`model` with those numbers, checked as if it had been built so."""
        leaves, structure = jax.tree.flatten(model)
        for position, number in zip(self.positions, point, strict=True):
            leaves[position] = number
        moved = structure.unflatten(leaves)
        for (_, before), (_, after) in zip(components(model), components(moved), strict=True):
            if _can_be_rebuilt(before):
                copy.copy(after).check_structure()
        return moved


def _can_be_rebuilt(component: Component) -> bool:
    try:
        copy.copy(component).check_structure()
    except (ArgumentError, TypeError):
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _Named:
    name: str


def read_lattice(
    model: Model, wrt: Selector, bounds: Bounds, budget: Budget
) -> tuple[Lattice | None, Selector, Bounds, Budget]:
    """The whole numbers, and the three arguments without them.

    A part of the model that holds any float stands for its floats alone.
    """
    layout, names = take_apart(model)[0], leaf_names(model)
    slots = [
        Slot(name, position, (), "i")
        for position, (name, (kind, _)) in enumerate(zip(names, layout.static, strict=True))
        if issubclass(kind, int | np.integer) and kind is not bool
    ]
    whole = dataclasses.replace(layout, parameters=tuple(slots))

    def is_whole(name: Names) -> bool:
        name = name[0] if isinstance(name, tuple) and name else name
        has_whole = isinstance(name, str) and bool(named(whole, name, False))
        return has_whole and not named(layout, str(name), False)

    asked = _as_names(layout, names, wrt)
    if not any(map(is_whole, asked)):
        return None, wrt, bounds, budget
    chosen = select_parameters(whole, list(filter(is_whole, asked)))
    rest = [name for name in asked if not is_whole(name)]
    if rest and not (bounds is None or isinstance(bounds, Mapping)):
        raise ArgumentError(
            'With whole numbers and others, give bounds by name, such as {"servers": (1, 20)}.'
        )

    def split(argument: Any) -> tuple[Any, Any]:
        if not isinstance(argument, Mapping):
            return argument, None
        own = {name: entry for name, entry in argument.items() if is_whole(name)}
        others = {name: entry for name, entry in argument.items() if name not in own}
        return (own, others) if rest else (argument, None)

    (own_bounds, bounds), (own_budget, budget) = split(bounds), split(budget)
    start = np.array([layout.static[slots[index].position][1] for index in chosen])
    region = read_region(whole, chosen, own_bounds, own_budget)
    low, high = read_region(whole, chosen, own_bounds, None).bounds
    low = np.where(np.isfinite(low), low, np.minimum(np.minimum(start, high), 1))
    ends = np.array([np.ceil(low), np.floor(high)])
    lattice = Lattice(
        tuple(slots[index].name for index in chosen),
        tuple(slots[index].position for index in chosen),
        tuple(np.clip(start, *ends).astype(int).tolist()),
        region._replace(bounds=ends),
    )
    if not lattice.allows(lattice.start):
        raise ArgumentError(
            f"{', '.join(lattice.names)} must start at whole numbers that meet the bounds and the "
            f"budget, but the start is {start.tolist()}."
        )
    return lattice, rest, bounds, budget


def _as_names(layout: Layout, names: list[str], wrt: Selector) -> list[str]:
    """What a function picks: of each part its floats, or if it has none, all its leaves."""
    if not callable(wrt):
        return [wrt] if isinstance(wrt, str) else list(wrt or ())
    try:
        picked = wrt(layout.treedef.unflatten(map(_Named, names)))
    except (AttributeError, IndexError, KeyError, TypeError):
        return []  # `select_parameters` says what is wrong.
    floats, found = set(layout.names(-1)), []
    for part in picked if isinstance(picked, tuple | list) else [picked]:
        inside = [leaf.name for leaf in jax.tree.leaves(part) if isinstance(leaf, _Named)]
        found += [name for name in inside if name in floats] or inside
    return found
