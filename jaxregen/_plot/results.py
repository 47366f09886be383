"""Pictures of estimates and searches."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._optimize.optimum import Optimum
from jaxregen._plot.canvas import MOST_PANELS, Measures, chosen, panels
from jaxregen._results.results import Result, Row
from jaxregen._results.tables import rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 20


def by_element(result: Result, names: list[str]) -> dict[str, list[Row]]:
    """The rows of each element of each measure: its value, and then its derivatives."""
    groups = defaultdict(list)
    for row in (row for name in names for row in result[name]._rows(name, 0.95)):
        groups[row.measure].append(row)
    return dict(list(groups.items())[:MOST_PANELS])


def sensitivities(figure: "Figure", result: Result, measures: Measures) -> None:
    if np.ndim(result.steps) or result._origin is None:
        raise ArgumentError("plot draws one result of steady_state or finite_horizon.")
    names = chosen(result.keys(), measures)
    layout, groups = result[names[0]]._layout, by_element(result, names)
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
