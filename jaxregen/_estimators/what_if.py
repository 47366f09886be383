"""Values and gradients at nearby parameters, from one run."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._driver.wrappers.horizon import HorizonOptions, read_horizon
from jaxregen._estimators.reweighting import (
    SQUARED_WEIGHT,
    WEIGHT,
    reweighted,
)
from jaxregen._ir import validity
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import program_of
from jaxregen._ir.selection import named
from jaxregen._ir.validity import Status
from jaxregen._model.model import Model
from jaxregen._results.results import Estimate, indexed
from jaxregen._results.tables import Record, Sheet, Tabular, rounded
from jaxregen._statistics.checks.intervals import is_skewed
from jaxregen._statistics.checks.tails import heavy_law_doubts
from jaxregen._statistics.ratios import Sample, stderr

# Weights have collapsed when they leave less than this share of the run, or this many cycles.
_LEAST_SHARE, _LEAST_CYCLES = 0.02, 100
# The variance of an estimate is a mean of squared weights. It is out of the run's reach when their
# own mean is both this skewed and this rough.
_SQUARES_SKEW, _SQUARES_ERROR = 0.12, 0.004


@dataclasses.dataclass(frozen=True, repr=False)
class WhatIf(Tabular):
    """`result["wait"]` is an `Estimate` whose first axis runs over the points.

    Attributes:
        points: The values of each parameter.
        effective_cycles: For each point, the number of cycles of its own that the run is worth.
        collapsed: Where the weights are too uneven for the interval to hold, or the model is
            unstable. The standard errors there are infinite.
    """

    points: dict[str, np.ndarray]
    effective_cycles: np.ndarray
    collapsed: np.ndarray
    _estimates: dict[str, Estimate]

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __repr__(self) -> str:
        return self._text()

    def _records(self, level: float) -> list[Record]:
        return [
            {f"at.{name}": values[point].tolist() for name, values in self.points.items()}
            | row._asdict()
            | {"collapsed": bool(self.collapsed[point])}
            for point in range(len(self.collapsed))
            for name, estimate in self._estimates.items()
            for row in jax.tree.map(lambda x, point=point: x[point], estimate)._rows(name, level)
        ]

    def _sheet(self) -> Sheet:
        rows = []
        for name, estimate in self._estimates.items():
            numbers = (estimate.stderr, estimate.value, *estimate.interval())
            for point, *part in np.ndindex(estimate.value.shape):
                value, low, high = rounded(*(array[point, *part] for array in numbers))
                where = [np.array2string(x[point], precision=5) for x in self.points.values()]
                worth = (
                    "collapsed" if self.collapsed[point] else f"{self.effective_cycles[point]:,.0f}"
                )
                rows.append([indexed(name, tuple(part)), *where, value, f"{low} to {high}", worth])
        return Sheet(
            ("measure", *self.points, "estimate", "95% interval", "effective cycles"), rows
        )


def what_if(
    model: Model,
    points: Mapping[str, npt.ArrayLike],
    *,
    key: jax.Array,
    steps: float | None = None,
    horizon: HorizonOptions | None = None,
    measures: str | Sequence[str] | None = None,
    progress: bool | None = None,
    backend: str = "auto",
) -> WhatIf:
    """Values and gradients over a grid of nearby parameters, by likelihood ratios from one run.

    Args:
        model: The system to simulate. Weights reach further towards shorter cycles than towards
            longer ones, so take the most congested point of interest.
        points: A list of values for each parameter, by name. The lists run side by side.
        key: A JAX key.
        steps: The length of the run, over all lanes.
        horizon: For a finite horizon, any of `time`, `steps` and `until` as in `finite_horizon`.
        measures: As in `steady_state`.
        progress: As in `steady_state`.
        backend: As in `steady_state`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=1.0), service=Exponential(rate=2.0))
        >>> curve = rg.what_if(queue, {"service.rate": [2.0, 2.2]}, key=jax.random.key(0))
        >>> print(curve["wait"].value.round(2), curve.collapsed)
        [0.5  0.38] [False False]
    """
    refuse_transformations("what_if")
    layout, values = checked(model)
    grids = _read_points(layout, points)
    count = len(next(iter(grids.values())))

    def is_unstable(point: int) -> bool:
        moved = (grids[i][point] if i in grids else x for i, x in enumerate(values.parameters))
        nearby = values._replace(parameters=tuple(moved))
        validity.check_requirements(layout.build(nearby))
        return horizon is None and validity.status_of(program_of(layout), nearby) != Status.OK

    with jax.enable_x64(True):
        unstable = np.array([is_unstable(point) for point in range(count)])
    offsets = {index: grid - values.parameters[index] for index, grid in grids.items()}
    request = Request(as_key(key), steady_effort(steps), measures=measures, progress=progress)
    request = request._replace(horizon=read_horizon(horizon), backend=backend)
    report = functools.partial(_curves, layout, values, grids, unstable)
    return reweighted(model, offsets, request, derivatives=False, report=report)


def _curves(
    layout: Layout,
    values: Values,
    grids: Mapping[int, np.ndarray],
    unstable: np.ndarray,
    sample: Sample,
) -> WhatIf:
    first, second = (sample.estimates[name].value[0] for name in (WEIGHT, SQUARED_WEIGHT))
    share = first**2 / np.maximum(second, np.finfo(float).tiny)
    effective = np.asarray(share * sample.cycles)
    collapsed = unstable | (share < _LEAST_SHARE) | (effective < _LEAST_CYCLES)
    squares = sample.estimates[SQUARED_WEIGHT].value
    collapsed |= is_skewed(squares, _SQUARES_SKEW) & (stderr(squares) > _SQUARES_ERROR * second)
    names = [name for name in sample.plan.measures if name not in (WEIGHT, SQUARED_WEIGHT)]
    for rows in (rows for name in names for rows in sample.estimates[name]):
        collapsed |= is_skewed(rows).reshape(len(unstable), -1).any(axis=1)
    if collapsed.any():
        warn(
            f"The weights have collapsed, or the model is unstable, at points "
            f"{np.flatnonzero(collapsed).tolist()}. Simulate nearer to them, or run longer."
        )
    for doubt in heavy_law_doubts(program_of(layout), values, sample.steps, names):
        warn(str(doubt))
    used = tuple((index, "lr") for index in grids)
    estimates = {}
    for name in names:
        estimate = Estimate._from_rows(layout, used, sample.estimates[name])
        error, grad_error = jax.tree.map(
            lambda errors: np.where(collapsed, np.inf, errors.T).T,
            (estimate.stderr, estimate.grad_stderr),
        )
        estimates[name] = dataclasses.replace(estimate, stderr=error, grad_stderr=grad_error)
    shown = {layout.parameters[index].name: grid for index, grid in grids.items()}
    return WhatIf(shown, effective, collapsed, estimates)


def _read_points(layout: Layout, points: Mapping[str, npt.ArrayLike]) -> dict[int, np.ndarray]:
    if not isinstance(points, Mapping) or not points:
        raise ArgumentError('points must be a dict such as {"service.rate": [0.9, 1.0, 1.1]}.')
    grids = {}
    for name, given in points.items():
        index, *others = named(layout, name)
        grids[index] = np.asarray(given, float)
        lengths = {grid.shape[:1] for grid in grids.values()}
        shape = layout.parameters[index].shape
        if others or grids[index].shape[1:] != shape or len(lengths) > 1 or lengths <= {(), (0,)}:
            raise ArgumentError(
                f"points[{name!r}] must name one parameter, and list values of its shape, as many "
                "as the other lists do."
            )
    return grids
