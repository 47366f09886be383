"""Reads `bounds=`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxregen._engine.layout import Layout
from jaxregen._errors import ArgumentError
from jaxregen._estimators.selection import named


def read_bounds(layout: Layout, parameters: Sequence[int], bounds: Any) -> np.ndarray:
    """The low and high ends, as two rows over the elements of `parameters`."""
    spans = layout.spans(parameters)
    ends = np.repeat([[-np.inf], [np.inf]], sum(layout.parameters[p].size for p in spans), axis=1)
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            tuned = [spans[index] for index in named(layout, name) if index in spans]
            if not tuned:
                raise ArgumentError(f"bounds names {name!r}, which wrt= does not tune.")
            _fill(ends, np.r_[tuple(tuned)], pair)
    elif bounds is not None:
        _fill(ends, np.arange(ends.shape[1]), bounds)
    if not np.all(ends[0] <= ends[1]):
        raise ArgumentError(f"bounds must have each low end at or below its high end: {bounds!r}.")
    return ends


def _fill(ends: np.ndarray, places: np.ndarray, pair: Any) -> None:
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
