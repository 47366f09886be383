"""Pictures of estimates, sweeps and searches."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._optimize.optimum import Optimum
from jaxregen._plot.canvas import Measures, chosen, panels
from jaxregen._results.results import Result, Row
from jaxregen._results.sweep_results import Sweep
from jaxregen._results.tables import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS, _MOST_PANELS, _MOST_LINES, _MOST_TANGENTS = 20, 12, 10, 12


def _by_element(result: Result, names: list[str]) -> dict[str, list[Row]]:
    """The rows of each element of each measure: its value, and then its derivatives."""
    groups = defaultdict(list)
    for row in (row for name in names for row in result[name]._rows(name, 0.95)):
        groups[row.measure].append(row)
    return dict(list(groups.items())[:_MOST_PANELS])


def sensitivities(figure: "Figure", result: Result, measures: Measures) -> None:
    if np.ndim(result.steps) or result._origin is None:
        raise ArgumentError("plot draws one result of steady_state or finite_horizon.")
    names = chosen(result.keys(), measures)
    layout, groups = result[names[0]]._layout, _by_element(result, names)
    every = range(len(layout.parameters))
    sizes = np.concatenate([[], *(np.ravel(result._origin[0][index]) for index in every)])
    sizes = dict(zip(layout.elements(every), np.abs(sizes) / 100, strict=True))
    count = min(len(next(iter(groups.values()))) - 1, _MOST_BARS)
    if not count:
        raise ArgumentError("The result has no derivatives to draw. Leave out wrt=().")
    for axes, (value, *rows) in zip(
        panels(figure, len(groups), 1.3 + 0.3 * count), groups.values(), strict=True
    ):
        # A parameter that is 0 has no 1%, so it gets a step of 0.01.
        bars = np.array(
            [np.multiply((r.estimate, r.low, r.high), sizes[r.parameter] or 0.01) for r in rows]
        )
        kept = np.sort(np.argsort(-np.abs(bars[:, 0]))[:count])
        middle, low, high = bars[kept].T
        labels = [f"{rows[i].parameter} ({rows[i].method})" for i in kept]
        colours = np.where(middle > 0, "C1", "C0")
        axes.barh(
            labels, middle, xerr=np.abs([middle - low, high - middle]), color=colours, capsize=3
        )
        axes.axvline(0, color="black", linewidth=0.8)
        axes.invert_yaxis()
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(f"{value.measure} = {rounded(value.stderr, value.estimate)[0]}")
    cut = f"; the {count} largest" * (count < len(next(iter(groups.values()))) - 1)
    figure.supxlabel(f"change for 1% more of the parameter, with 95% intervals{cut}", size="medium")


def curves(figure: "Figure", sweep: Sweep, measures: Measures) -> None:
    names, (along, *others) = chosen(sweep.keys(), measures), sweep.grid
    places, lines = sweep.grid[along], list(np.ndindex(sweep.results.shape[1:]))
    if len(lines) > _MOST_LINES:
        raise ArgumentError(
            f"The sweep makes {len(lines)} curves, and plot draws up to {_MOST_LINES}. Put the "
            "longest axis first in the grid, or draw from to_pandas()."
        )
    found = {
        place: _by_element(result, [name for name in names if name in result])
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


def search(figure: "Figure", optimum: Optimum) -> None:
    trace, records = optimum.trace, optimum._records(0.95)
    count = len(trace.names) if len(trace.names) <= 5 else 0
    series = [(trace.cost, records[len(trace.names)])]
    series += zip(trace.parameters.T[:count], records, strict=False)
    axes = panels(figure, 2 if not count else count + 1)
    for panel, (values, best) in zip(axes, series, strict=False):
        panel.plot(values, linewidth=1)
        estimate, error = np.array([best["estimate"], best["stderr"]], float)
        panel.axhline(estimate, color="C1", linestyle="--", linewidth=1)
        shown = rounded(error, estimate)[0]
        panel.set(xlabel="iteration", title=f"{best['name']}: {shown}")
    if not count:
        axes[1].plot(trace.parameters[:, :: -(-len(trace.names) // 40)], linewidth=0.7)
        axes[1].set(
            xlabel="iteration", title="parameters" + " (a sample)" * (len(trace.names) > 40)
        )
