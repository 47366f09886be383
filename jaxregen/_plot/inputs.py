"""Pictures of what goes into an estimate: a fitted law, and a sample path."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen._driver.request import checked
from jaxregen._fitting.fit import Fit
from jaxregen._ir.program import STEPS, program_of
from jaxregen._model.model import Model
from jaxregen._plot.canvas import Measures, chosen, panels
from jaxregen._run.paths import first_steps
from jaxregen.laws import Geometric

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 10**5


def fitted(figure: "Figure", fit: Fit) -> None:
    if fit._sample is None:
        raise ArgumentError("This fit has no data. Draw one that jaxregen.fit returned.")
    data, censored = fit._sample
    order = np.lexsort((censored, data))
    data, censored, name = data[order], censored[order], type(fit.law).__name__
    grid = np.linspace(data[0], data[-1], 400)
    counts = isinstance(fit.law, Geometric)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        density = np.exp(fit.law.log_density(np.round(grid) if counts else grid))
        tail = np.exp(fit.law.log_survival(grid))
    # A histogram of censored data would mislead, so they get only Kaplan and Meier's curve.
    *left, right = panels(figure, 1 if censored.any() else 2)
    for axes in left:
        bins = min(int(len(data) ** 0.5) + 1, 60)
        if counts:  # Each bar covers as many whole numbers.
            width = np.ceil(np.ptp(data) / 60)
            bins = np.arange(data[0] - 0.5, data[-1] + width, width)
        heights = axes.hist(data, bins, density=True, alpha=0.5, label="data")[0]
        axes.plot(grid, density, label=name)
        axes.set(xlabel="value", ylabel="density", ylim=(0, 1.4 * np.max(heights)))
    survival = np.cumprod(1 - ~censored / np.arange(len(data), 0, -1))
    right.step(data, np.where(survival > 0, survival, np.nan), where="post", label="data")
    right.plot(grid, tail, label=name)
    right.set(xlabel="value", ylabel="share above it", yscale="log", ylim=(0.3 / len(data), 1.2))
    right.yaxis.set_major_formatter(lambda share, _: f"{share:g}")
    right.yaxis.set_minor_formatter("")
    right.legend(frameon=False)


def path(
    figure: "Figure", model: Model, measures: Measures, key: jax.Array | None, steps: int
) -> None:
    if (steps := whole_number("steps", steps)) > _MOST_STEPS:
        raise ArgumentError(f"A picture holds up to {_MOST_STEPS:,} steps. Give fewer.")
    with jax.enable_x64(True):
        layout, values = checked(model)
        program = program_of(layout)
        names = chosen(list(program.measures), measures or list(program.measures)[:1])
        found = first_steps(program, values, names, as_key(key), steps)
    if not np.all(found.holds) or np.any(found.endless):
        raise ModelError("The path breaks a requirement of the model. steady_state names it.")
    for axes, name in zip(panels(figure, len(names)), names, strict=True):
        top, bottom = (np.reshape(side, (steps, -1)) for side in found.terms[name])
        # A step that takes no time has no width in the picture of a level, and is left out.
        lasts = bottom[:, 0] > 0
        if bottom.shape[1] > 1 or np.any(bottom < 0) or np.any(top[~lasts]) or not lasts.any():
            raise ArgumentError(f"{name} has no value at each step. Draw another measure.")
        edges, ends = np.r_[0, np.cumsum(bottom)], np.flatnonzero(found.regenerates) + 1
        for index, line in enumerate((top[lasts] / bottom[lasts]).T):
            style = {"baseline": None, "linewidth": 1.2, "label": f"{name}[{index}]"}
            axes.stairs(line, edges[np.r_[True, lasts]], **style)
        for begin, end in zip(ends[:2000:2], ends[1::2], strict=False):
            axes.axvspan(edges[begin], edges[end], color="grey", alpha=0.2, linewidth=0)
        unit = "step" if program.measures[name][1] == STEPS else "time"
        axes.set(
            xlabel=unit, ylabel=name, title=f"{len(ends)} cycles end; every other one is shaded"
        )
        if 1 < top.shape[1] <= 10:
            axes.legend(frameon=False)
