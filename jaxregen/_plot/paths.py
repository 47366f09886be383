"""A recorded run: who held what and when, above the queue lengths."""

from typing import TYPE_CHECKING

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.visits import Visit
from jaxregen._plot.canvas import MOST_PANELS, Measures, chosen, panels
from jaxregen._results.sample_paths import CustomerPath, SamplePath, unit_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more bars, or more rows, there is no room for the customers' numbers.
_MOST_LABELS, _MOST_ROWS = 200, 40
#: A resource and one of its units, with the visits that it served.
_Rows = dict[tuple[str, int], list[Visit]]


def gantt(figure: "Figure", path: CustomerPath, resources: Measures) -> None:
    history = path.history
    if not history.busy:
        raise ArgumentError("A Gantt chart shows resources, and this system has none.")
    names = chosen(list(history.busy), resources or list(history.busy)[:MOST_PANELS])
    rows: _Rows = {(name, 0): [] for name in names}
    for visit, units in unit_numbers(history.visits).items():
        for row in ((name, unit) for name in units if name in names for unit in units[name]):
            rows.setdefault(row, []).append(visit)
    rows = {row: rows[row] for row in sorted(rows, key=lambda row: (names.index(row[0]), row[1]))}
    height = min(0.6 + 0.27 * len(rows), 0.27 * _MOST_ROWS)
    figure.set_size_inches(10, height + 2.6)
    above, below = figure.subplots(2, sharex=True, height_ratios=[height, 1.8])
    _bars(above, rows, path)
    for name in names:
        times, counts = np.r_[0, history.times, path.time], np.r_[0, history.waiting[name]]
        below.stairs(counts, times, baseline=None, label=name, linewidth=1.2)
    below.set(xlabel="time", ylabel="waiting", xlim=(0, path.time or 1))
    below.set_ylim(bottom=0, top=max(1.05, below.get_ylim()[1]))
    below.yaxis.get_major_locator().set_params(integer=True)
    below.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _bars(axes: "Axes", rows: _Rows, path: CustomerPath) -> None:
    """A colour is a step. The members of a batch share one bar."""
    steps = list(dict.fromkeys(visit.step for own in rows.values() for visit in own))
    has_room = sum(map(len, rows.values())) <= _MOST_LABELS and len(rows) <= _MOST_ROWS
    for level, visits in enumerate(rows.values()):
        spans, colours = [], []
        for visit in {visit.service: visit for visit in reversed(visits)}.values():
            length = np.nan_to_num(visit.ended, nan=path.time) - visit.started
            spans.append((visit.started, length))
            colours.append(f"C{steps.index(visit.step) % 10}")
            if has_room and length > path.time / 60:
                middle, style = visit.started + length / 2, {"size": 7, "color": "white"}
                axes.text(middle, level, str(visit.customer), ha="center", va="center", **style)
        edge = 0.6 * has_room
        axes.broken_barh(spans, (level - 0.4, 0.8), color=colours, ec="white", linewidth=edge)
    keys = [axes.fill([], [], color=f"C{k % 10}")[0] for k in range(len(steps[:20]))]
    if keys:
        axes.legend(keys, steps[:20], frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    firsts = [level for level, (_, unit) in enumerate(rows) if unit == 0]
    axes.set_yticks(firsts, [name for name, unit in rows if unit == 0])
    axes.set(ylim=(len(rows) - 0.4, -0.6), title="Who holds each unit")


def columns(figure: "Figure", path: SamplePath, measures: Measures) -> None:
    names = chosen([name for name in path.columns if name != "time"], measures)
    timed = "time" in path.columns
    places = path["time"] if timed else np.arange(1, len(path) + 1)
    for axes, name in zip(panels(figure, len(names)), names, strict=True):
        # A state holds from its step on, and a measure is of the step that has just ended.
        where = "post" if name.startswith("state") else "pre"
        axes.step(places, path[name].reshape(len(path), -1), where=where, linewidth=1.2)
        axes.set(xlabel="time" if timed else "step", ylabel=name)
