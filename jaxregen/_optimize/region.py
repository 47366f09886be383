"""Reads `bounds=` and `budget=`: the parameters that a search may take."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._ir.layout import Layout
from jaxregen._ir.selection import named

# A share of a budget stays above this part of an equal share, as a probability of 0 has no score.
_LEAST_SHARE = 1e-3

#: A low and a high end, each of which may be None.
Range: TypeAlias = Sequence[ArrayLike | None]
Total: TypeAlias = float | tuple[float | None, float | None] | list[float | None]
#: A parameter or a part of the model, or several.
Names: TypeAlias = str | tuple[str, ...]
Bounds: TypeAlias = Range | Mapping[str, Range] | Mapping[Names, Range] | None
Budget: TypeAlias = Mapping[str, Total] | Mapping[Names, Total] | None


class Region(NamedTuple):
    #: The low and the high end of each element, as two rows.
    bounds: np.ndarray
    #: `normals @ point` is at most `totals`, and where `equal` exactly that.
    normals: np.ndarray
    totals: np.ndarray
    equal: np.ndarray

    def is_within_bounds(self, point: ArrayLike) -> bool:
        return bool(np.all((self.bounds[0] <= point) & (self.bounds[1] >= point)))


def read_region(
    layout: Layout, parameters: Sequence[int], bounds: Bounds, budget: Budget
) -> Region:
    spans = layout.spans(parameters)
    size = sum(layout.parameters[index].size for index in spans)

    def places(argument: str, names: Names) -> np.ndarray:
        found = []
        for name in names if isinstance(names, tuple) else (names,):
            tuned = [spans[index] for index in named(layout, name) if index in spans]
            if not tuned:
                raise ArgumentError(f"{argument} names {name!r}, which wrt= does not tune.")
            found += tuned
        return np.r_[tuple(found)]

    ends = np.repeat([[-np.inf], [np.inf]], size, axis=1)
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            _fill(ends, places("bounds", name), pair)
    elif bounds is not None:
        _fill(ends, np.arange(size), bounds)
    if not np.all(ends[0] <= ends[1]):
        raise ArgumentError(f"bounds must have each low end at or below its high end: {bounds!r}.")
    if not (budget is None or isinstance(budget, Mapping)):
        raise ArgumentError('budget must be a dict of totals by name, such as {"services": 30}.')
    rows = []
    for name, total in (budget or {}).items():
        members = np.isin(np.arange(size), places("budget", name))
        least, most = _read_total(name, total)
        share = _LEAST_SHARE * (most if most < np.inf else least) / members.sum()
        ends[0] = np.where(members & np.isinf(ends[0]), np.minimum(share, ends[1]), ends[0])
        low, high = ends[:, members].sum(axis=1)
        if low > most or high < least:
            raise ArgumentError(
                f"The budget of {name} cannot be met: within the bounds, its parts add up to "
                f"between {low:.6g} and {high:.6g}."
            )
        rows += [(1.0 * members, most, least == most)] * (most < np.inf)
        rows += [(-1.0 * members, -least, False)] * (-np.inf < least < most)
    normals, totals, equal = (np.array([row[i] for row in rows]) for i in range(3))
    return Region(ends, normals.reshape(-1, size), totals, equal.astype(bool))


def _fill(ends: np.ndarray, places: np.ndarray, pair: Range) -> None:
    try:
        for row, end in zip(ends, pair, strict=True):
            if end is not None:
                parts = end if isinstance(end, tuple | list) else [end]
                row[places] = np.concatenate([np.ravel(part) for part in parts])
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            "bounds must be (low, high), or a dict of such pairs by parameter name. Each end is "
            f"None, a number, or {len(places)} numbers in the order of wrt=, not {pair!r}."
        ) from error


def _read_total(name: Names, total: Total) -> tuple[float, float]:
    try:
        least, most = total if isinstance(total, tuple | list) else (total, total)
        least = float(-np.inf if least is None else least)
        most = float(np.inf if most is None else most)
    except (TypeError, ValueError):
        least = most = np.nan
    if not (least <= most and (np.isfinite(least) or np.isfinite(most))):
        raise ArgumentError(
            f"The budget of {name} must be a total, or (least, most) with None for no end, but it "
            f"is {total!r}."
        )
    return least, most
