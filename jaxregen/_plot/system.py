"""A system's flows, with each resource's utilization and what one more unit of it would gain."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._estimators.finite_horizon import finite_horizon
from jaxregen._estimators.steady_state import steady_state
from jaxregen._plot.canvas import Measures
from jaxregen._plot.flow_layout import Box, Chart, chart_of
from jaxregen._results.results import Result
from jaxregen._results.tables import optional
from jaxregen.laws import Law
from jaxregen.models import Schedule
from jaxregen.models.toolkit import Array
from jaxregen.processes import Arrivals, Population, Resource, System
from jaxregen.processes._code import UNLIMITED
from jaxregen.processes._system import code_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A column and a row of the chart, in inches.
_WIDE, _HIGH = 1.35, 0.75


class Effect(NamedTuple):
    utilization: float
    #: The change in the measure for one more unit, and its standard error.
    change: float
    stderr: float


class _Enlarged(System):
    """The system with one more unit of a resource, in every shift."""

    system: System
    resource: str = eqx.field(static=True)

    def resources(self) -> Mapping[str, Resource]:
        given = dict(self.system.resources())
        old = given[self.resource].capacity
        assert old is not None
        new = (
            Schedule([n + 1 for n in old.values], old.ends)
            if isinstance(old, Schedule)
            else old + 1
        )
        return given | {self.resource: dataclasses.replace(given[self.resource], capacity=new)}

    def flows(self, **drawn: Array) -> Mapping[str, Arrivals | Population]:
        return self.system.flows(**drawn)

    def per_run(self) -> Mapping[str, Law]:
        return self.system.per_run()


def effects(system: System, measure: str, key: jax.Array, steps: int) -> dict[str, Effect]:
    """For each resource that has a limit and is used, from independent runs."""
    code = code_of(system)
    names = [pool.name for pool in code.pools if 0 < pool.most < UNLIMITED and code.users(pool)]

    def run(model: System, measures: list[str], number: int) -> Result:
        options = {"key": jax.random.fold_in(key, number), "measures": measures, "wrt": ()}
        if len(code.closing) < len(code.flows):
            return steady_state(model, steps=steps, **options)
        return finite_horizon(
            model, until="emptied", replications=max(steps // 1000, 1000), **options
        )

    base, found = run(system, [measure, *(f"utilization/{name}" for name in names)], 0), {}
    if np.ndim((before := base[measure]).value):
        raise ArgumentError(f"{measure!r} has an entry for each part. Draw one that has not.")
    for number, name in enumerate(names, 1):
        after = run(_Enlarged(system, name), [measure], number)[measure]
        change, error = after.value - before.value, np.hypot(after.stderr, before.stderr)
        found[name] = Effect(*map(float, (base[f"utilization/{name}"].value, change, error)))
    return found


def diagram(
    figure: "Figure", system: System, measures: Measures, key: jax.Array, steps: int
) -> None:
    code = code_of(system)
    first = f"sojourn/{code.flows[0].name}"
    names = [measures] if isinstance(measures, str) else list(measures or [first])
    if len(names) != 1:
        raise ArgumentError(f"A system is drawn for one measure, not for {names}.")
    found, chart = effects(system, names[0], key, steps), chart_of(code)
    heights = [_HIGH * chart.height + 0.3, 0.75 + 0.3 * len(found)][: 1 + bool(found)]
    figure.set_size_inches(max(7.0, _WIDE * chart.width + 0.4), sum(heights) + 0.5)
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _flows(parts[0].add_subplot(), chart, found)
    if found:
        left, right = parts[1].subplots(1, 2, sharey=True)
        _resources(left, right, found, names[0])
        figure.suptitle(_verdict(found, names[0]))


def _colour(utilization: float) -> tuple[float, ...]:
    return optional("matplotlib", "plot").colormaps["OrRd"](0.65 * min(utilization, 1.0) ** 2)


def _flows(axes: "Axes", chart: Chart, found: Mapping[str, Effect]) -> None:
    def face(box: Box) -> tuple[float, ...] | str:
        loads = [found[name].utilization for name in box.resources if name in found]
        return _colour(max(loads)) if loads else "white"

    patches = optional("matplotlib.patches", "plot")
    for frame in chart.frames:
        corner, size = (
            (frame.left + 0.04, frame.top + 0.06),
            (frame.width - 0.08, frame.height - 0.1),
        )
        look = {"facecolor": face(frame), "edgecolor": "grey", "linestyle": "--", "linewidth": 0.8}
        axes.add_patch(patches.Rectangle(corner, *size, zorder=0, **look))
        axes.text(corner[0] + 0.04, corner[1] + 0.04, frame.label, size=8, va="top", style="italic")
    for line in chart.lines:
        axes.plot(*np.transpose(line), color="grey", linewidth=1, zorder=1)
    for box in chart.boxes:
        look = {"boxstyle": "round,pad=0.4", "facecolor": face(box), "edgecolor": "black"}
        look |= {} if box.is_step else {"boxstyle": "square,pad=0.15", "edgecolor": "none"}
        text = "\n".join(textwrap.fill(line, 17) for line in box.label.split("\n"))
        middle = box.left + box.width / 2, box.top + box.height / 2
        axes.text(*middle, text, ha="center", va="center", size=8, bbox=look)
    axes.set(xlim=(0, chart.width), ylim=(chart.height, 0))
    axes.set_axis_off()


def _resources(left: "Axes", right: "Axes", found: Mapping[str, Effect], measure: str) -> None:
    loads, changes, errors = np.transpose(list(found.values()))
    bars = left.barh(list(found), 100 * loads, color=list(map(_colour, loads)), edgecolor="black")
    left.bar_label(bars, fmt="%.0f%%", padding=3, size=8)
    left.set(xlim=(0, max(110, 115 * loads.max())), xlabel="utilization, %")
    left.invert_yaxis()
    right.barh(list(found), changes, xerr=1.96 * errors, color="C0")
    right.axvline(0, color="black", linewidth=0.8)
    right.set(xlabel=f"change in {measure} for one more unit")


def _verdict(found: Mapping[str, Effect], measure: str) -> str:
    """The intervals hold together with probability 0.95, by Bonferroni's inequality."""
    _, changes, errors = np.transpose(list(found.values()))
    sizes, reach = np.abs(changes), -special.ndtri(0.025 / len(found)) * errors
    if (surely := np.max(sizes - reach)) <= 1e-12:
        return f"These runs show no resource's effect on {measure}"
    best = [name for name, is_near in zip(found, sizes + reach >= surely, strict=True) if is_near]
    return f"One more {' or '.join(best)} has the most effect on {measure}"
