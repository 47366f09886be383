"""Pictures of results. matplotlib is imported only when one is drawn."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax

from jaxregen._base.errors import ArgumentError
from jaxregen._fitting.fit import Fit
from jaxregen._logs.log import Log
from jaxregen._model.model import Model
from jaxregen._optimize.optimum import Optimum
from jaxregen._planning.results import Advice, Staffing
from jaxregen._plot import inputs, network, paths, results, speeds, staffing, sweeps, system
from jaxregen._plot.canvas import drawing
from jaxregen._results.results import Result
from jaxregen._results.sample_paths import CustomerPath, SamplePath
from jaxregen._results.sweep_results import Sweep
from jaxregen.models import Network
from jaxregen.processes import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Subject: TypeAlias = Result | Sweep | Optimum | Fit | Staffing | Advice | Log | Model | SamplePath
_PATH, _RUN = 200, 5 * 10**6


def plot(
    subject: _Subject,
    measures: str | Sequence[str] | None = None,
    *,
    file: str | os.PathLike[str] | None = None,
    key: jax.Array | None = None,
    steps: int | None = None,
    kind: str | None = None,
) -> "Figure":
    """Draws `subject`, and returns the matplotlib figure. It needs the extra `plot`.

    | subject | picture |
    |---|---|
    | `Result` | the change in each measure for 1% more of each parameter, with intervals |
    | `Sweep` | each measure along the first axis of the grid, with intervals and tangents |
    | `Sweep` of a large grid | a heat map of two axes, with contours; failed points are crosses |
    | `Optimum` | the path of the search |
    | `Fit` | the fitted law against its data |
    | from `staff` | the servers in each period, and the service that they give |
    | from `tune` | the load and the waits; by period, if it has periods |
    | from `read_log` | the arrivals by time of day, and the service times |
    | `Model` | a sample path, with its cycles |
    | `Network` | its stations, with their loads and their effects on a measure; or a path |
    | `System` | its flows, with each resource's utilization and what one more unit would gain |
    | from `sample_path` | a Gantt chart above the queue lengths; or the columns by step |

    Args:
        subject: What to draw.
        measures: The measures to draw. The default is the first six, and for a model the first.
            For a Gantt chart, the resources.
        file: Save the picture there, in the format that its ending names. Without it, the figure
            is pyplot's, so that a notebook or `pyplot.show()` shows it.
        key: For a model, a JAX key.
        steps: For a path its length, by default 200. For a network's stations or a system's
            flows, the length of the runs behind their figures.
        kind: For a `Network`, "stations" or "path". The default is a path if a key is given. For
            a `Sweep`, "curves" or "heatmap". The default is curves, if there are up to ten.
    """
    stations = isinstance(subject, Network) and (
        kind == "stations" or (kind is None and key is None)
    )
    kinds = sweeps.KINDS if isinstance(subject, Sweep) else ("path",) * isinstance(subject, Model)
    if not stations and kind not in (None, *kinds):
        raise ArgumentError(
            f'kind is "path" for a model, "stations" for a Network, or "curves" or "heatmap" for a '
            f"Sweep, not {kind!r}."
        )
    if not isinstance(subject, _Subject):
        raise ArgumentError(
            f"plot draws a Result, Sweep, Optimum, Fit or Model, or what staff, tune, read_log or "
            f"sample_path returns, not {type(subject).__name__}. "
            'For one measure, write plot(result, "wait").'
        )
    with drawing(file) as figure:
        if isinstance(subject, Result):
            results.sensitivities(figure, subject, measures)
        elif isinstance(subject, Sweep):
            sweeps.draw(figure, subject, measures, kind)
        elif isinstance(subject, Optimum):
            results.search(figure, subject)
        elif isinstance(subject, Fit):
            inputs.fitted(figure, subject)
        elif isinstance(subject, Staffing):
            staffing.plans(figure, subject)
        elif isinstance(subject, Advice):
            speeds.advice(figure, subject)
        elif isinstance(subject, Log):
            staffing.arrivals(figure, subject)
        elif isinstance(subject, CustomerPath):
            paths.gantt(figure, subject, measures)
        elif isinstance(subject, SamplePath):
            paths.columns(figure, subject, measures)
        elif isinstance(subject, System) and kind is None:
            key = jax.random.key(0) if key is None else key
            system.diagram(figure, subject, measures, key, _RUN if steps is None else steps)
        elif stations and isinstance(subject, Network):
            key = jax.random.key(0) if key is None else key
            network.diagram(figure, subject, measures, key, _RUN if steps is None else steps)
        else:
            inputs.path(figure, subject, measures, key, _PATH if steps is None else steps)
    return figure
