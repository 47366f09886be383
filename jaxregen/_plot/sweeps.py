"""Pictures of a sweep: curves along its first axis, or a heat map of two."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._ir.layout import indexed
from jaxregen._ir.validity import Status
from jaxregen._plot.canvas import MOST_PANELS, Measures, chosen, panels
from jaxregen._plot.results import by_element
from jaxregen._results.results import Row
from jaxregen._results.sweep_results import Sweep
from jaxregen._results.tables import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("curves", "heatmap")
_MOST_LINES, _MOST_TANGENTS = 10, 12
# Positive values that span this ratio get logarithmic colours, as waits near a full load do.
_WIDE_RANGE = 100


def draw(figure: "Figure", sweep: Sweep, measures: Measures, kind: str | None) -> None:
    """By default curves, unless a grid of two axes would make too many."""
    varied = [name for name, axis in sweep.grid.items() if len(np.unique(axis)) > 1]
    is_plane = len(varied) == 2 == sum(length > 1 for length in sweep.status.shape)
    if kind == "heatmap" and not is_plane:
        raise ArgumentError(
            f"A heat map needs a grid that varies two numbers, but this one varies {varied}."
        )
    crowded = math.prod(sweep.status.shape[1:]) > _MOST_LINES
    if kind == "heatmap" or (kind is None and is_plane and crowded):
        _heat_maps(figure, sweep, measures, varied)
    else:
        _curves(figure, sweep, measures)


def _heat_maps(figure: "Figure", sweep: Sweep, measures: Measures, varied: list[str]) -> None:
    (xs, columns), (ys, rows) = (np.unique(sweep.grid[n], return_index=True) for n in varied)

    def in_order(by_point: np.ndarray) -> np.ndarray:
        return by_point.reshape([len(sweep.grid[n]) for n in varied])[np.ix_(columns, rows)].T

    maps = {}
    for name in chosen(sweep.keys(), measures):
        values = np.asarray(sweep[name].value)
        for element in np.ndindex(values.shape[sweep.status.ndim :]):
            maps[indexed(name, element)] = in_order(values[(..., *element)])
    failed = np.nonzero(in_order(sweep.status) != Status.OK)
    count = min(len(maps), MOST_PANELS)
    for axes, (title, values) in zip(panels(figure, count, 3.6), maps.items(), strict=False):
        _heat_map(figure, axes, xs, ys, np.ma.masked_invalid(values))
        size = float(np.clip(100 / max(len(xs), len(ys)), 1, 6))
        marks = axes.plot(xs[failed[1]], ys[failed[0]], "x", color="0.45", markersize=size)
        axes.set(xlabel=varied[0], ylabel=varied[1], title=title)
        if len(failed[0]) and not figure.legends:
            figure.legend(marks, ["no estimate"], loc="outside lower center", frameon=False)


def _heat_map(
    figure: "Figure", axes: "Axes", xs: np.ndarray, ys: np.ndarray, values: np.ma.MaskedArray
) -> None:
    low, high = (values.min(), values.max()) if values.count() else (0.0, 0.0)
    logarithmic, ticker = 0 < _WIDE_RANGE * low < high, optional("matplotlib.ticker", "plot")
    norm = "log" if logarithmic else "linear"
    mesh = axes.pcolormesh(xs, ys, values, shading="nearest", norm=norm)
    figure.colorbar(mesh, ax=axes, format="%.4g").minorticks_off()
    for axis, places in ((axes.xaxis, xs), (axes.yaxis, ys)):
        axis.set_major_locator(ticker.MaxNLocator(5, integer=places.dtype.kind == "i"))
    subs = (1.0,) if high > _WIDE_RANGE**2 * low else (1.0, 3.0)
    levels = (ticker.LogLocator(subs=subs) if logarithmic else ticker.MaxNLocator(7)).tick_values
    if inside := [
        level for level in (levels(low, high) if low < high else ()) if low < level < high
    ]:
        lines = axes.contour(xs, ys, values, inside, colors="white", linewidths=0.8)
        axes.clabel(lines, fmt="%.3g", fontsize="small")


def _curves(figure: "Figure", sweep: Sweep, measures: Measures) -> None:
    names, (along, *others) = chosen(sweep.keys(), measures), sweep.grid
    places, lines = sweep.grid[along], list(np.ndindex(sweep.status.shape[1:]))
    if len(lines) > _MOST_LINES:
        raise ArgumentError(
            f"The sweep makes {len(lines)} curves, and plot draws up to {_MOST_LINES}. Put the "
            "longest axis first in the grid, keep to two axes, or draw from to_pandas()."
        )
    found = {
        place: by_element(result, [name for name in names if name in result])
        for place, result in np.ndenumerate(sweep.results)
        if result is not None
    }
    elements = list(dict.fromkeys(name for groups in found.values() for name in groups))
    for axes, element in zip(panels(figure, len(elements)), elements, strict=True):
        for line in lines:
            rows = [found.get((i, *line), {}).get(element) for i in range(len(places))]
            pairs = zip(others, line, strict=True)
            label = ", ".join(f"{name} = {sweep.grid[name][i]:.4g}" for name, i in pairs)
            _curve(axes, places, rows, along, label)
        axes.set(xlabel=along, ylabel=element)
        if others:
            axes.legend(frameon=False)


def _curve(
    axes: "Axes", places: np.ndarray, rows: list[list[Row] | None], along: str, label: str
) -> None:
    table = np.full((len(places), 4), np.nan)
    for line, (value, *slopes) in ((t, r) for t, r in zip(table, rows, strict=True) if r):
        slope = next((row.estimate for row in slopes if row.parameter == along), np.nan)
        line[:] = value.estimate, value.low, value.high, slope
    order = np.argsort(places)
    places, (value, low, high, slope) = places[order], table[order].T
    (curve,) = axes.plot(
        places, value, "o-" if len(places) <= 40 else "-", markersize=4, label=label
    )
    axes.fill_between(places, low, high, color=curve.get_color(), alpha=0.25, linewidth=0)
    failed = places[np.isnan(value)]
    edge = axes.get_xaxis_transform()
    axes.plot(failed, 0 * failed + 0.97, "x", color=curve.get_color(), transform=edge)
    limits, reach = axes.dataLim.frozen(), np.ptp(places) / _MOST_TANGENTS * np.array([-0.7, 0.7])
    for i in range(0, len(places), -(-len(places) // _MOST_TANGENTS)):
        axes.plot(places[i] + reach, value[i] + slope[i] * reach, color="black", linewidth=0.8)
    axes.dataLim.intervaly = limits.intervaly  # A steep tangent must not set the scale.
