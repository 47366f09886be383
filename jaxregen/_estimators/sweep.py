"""Many models on common random numbers: a sweep, and the paired comparison of two."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._backends.group import WIDTH
from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, Interrupted, warn
from jaxregen._base.progress import progress_bar
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.points import estimate_family
from jaxregen._driver.request import Request, effort_of, only_one
from jaxregen._driver.wrappers.horizon import HorizonOptions, read_horizon
from jaxregen._estimators.grids import read_grid
from jaxregen._ir.selection import Selector
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._results.points import Failure, Points
from jaxregen._results.results import Result
from jaxregen._results.sweep_results import Sweep
from jaxregen._run.run import PATIENCE

# Each lane has a cycle to finish and sums to keep, so a point with less than this gets one group.
_SHORT = {"steps": 2**19, "cycles": 2**12}


def sweep(
    models: Model | Sequence[Model],
    grid: Mapping[str, npt.ArrayLike] | None = None,
    *,
    key: jax.Array,
    steps: float | None = None,
    horizon: HorizonOptions | None = None,
    replications: float | None = None,
    method: MethodChoice = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    controls: bool = True,
    progress: bool | None = None,
    backend: str = "auto",
) -> Sweep:
    """Values, gradients and intervals for many models, all on the same random numbers.

    Models that differ only in their numbers share one compiled kernel, and their draws are made
    once for all. A point that is unstable or invalid is marked in `status`, and its estimates are
    NaN. One whose cycles are too rare gets batch means, as in `steady_state`. `Sweep.difference`
    gives the interval for the difference between any two points.

    Args:
        models: A list of models; or one model, to be varied by `grid`.
        grid: The values of some of the model's numbers by name, such as `{"service.rate": [1, 2],
            "servers": [1, 2, 3]}`. Every combination is run.
        key: A JAX key.
        steps: The steps for each point. The default is two million.
        horizon: For a finite run, its `time`, `steps` or `until`, as `finite_horizon` takes them.
        replications: With `horizon`, the number of runs for each point, in place of `steps`.
        method: As in `steady_state`.
        wrt: As in `steady_state`.
        measures: As in `steady_state`.
        controls: As in `steady_state`.
        progress: As in `steady_state`.
        backend: As in `steady_state`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> curve = rg.sweep(queue, {"gap.rate": [0.2, 0.5, 0.75]}, key=jax.random.key(0))
        >>> print(curve["wait"].value.round(1).tolist()[1:])
        [1.0, 3.0]
    """
    refuse_transformations("sweep")
    request = _request(key, 2e6, steps, horizon, replications)._replace(
        method=method, wrt=wrt, measures=measures, controls=controls, backend=backend
    )
    if (effort := request.effort).size < _SHORT[effort.unit]:
        request = request._replace(effort=effort._replace(lanes=min(effort.lanes, WIDTH)))
    outcomes: list[Points] = []
    with jax.enable_x64(True), progress_bar(progress, effort.unit) as bar:
        points = read_grid(models, grid, _may_pad_state(request))
        bar.total = points.size * effort.size
        try:
            for family in points.families:
                outcomes.extend(estimate_family(request, family, bar.update))
        except KeyboardInterrupt:
            raise Interrupted(Sweep(points.axes, outcomes)) from None
    result = Sweep(points.axes, outcomes)
    for message in result.warnings:
        warn(message)
    return result


def compare(
    first: Model,
    second: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    horizon: HorizonOptions | None = None,
    replications: float | None = None,
    measures: str | Sequence[str] | None = None,
    backend: str = "auto",
) -> Result:
    """The means of `second` less those of `first`, with intervals for the differences.

    Each lane runs both designs on the same random numbers, so what they share cancels. The
    arguments are as in `sweep`, with ten million steps by default. The measures are by default
    those that both have, in one shape.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> slow, fast = (rg.models.Queue(Exponential(0.5), Exponential(r)) for r in (1.0, 1.5))
        >>> print(f"{rg.compare(slow, fast, key=jax.random.key(0))['wait'].value:.2f}")
        -0.67
    """
    refuse_transformations("compare")
    # Each lane of one run is paired with the same lane of the other.
    request = _request(key, 1e7, steps, horizon, replications)._replace(
        wrt=(), measures=measures, backend=backend, free_lanes=False
    )
    outcomes: list[Points] = []
    with jax.enable_x64(True):
        pair = read_grid([first, second], None, _may_pad_state(request))
        try:
            for family in pair.families:
                for outcome in estimate_family(request, family, lambda _: None):
                    if isinstance(outcome, Failure):
                        raise outcome.error
                    outcomes.append(outcome)
        except KeyboardInterrupt:
            raise Interrupted(None) from None
    both = Sweep(pair.axes, outcomes)
    result = both.difference(0, 1)
    if measures is not None and len(result.keys()) < len(both.keys()):
        raise ArgumentError("The two models must have the measures to compare, in the same shape.")
    for message in result.warnings:
        warn(message)
    return result


def _may_pad_state(request: Request) -> bool:
    """Whole numbers as data may leave unused entries in the state, which `until` must not see."""
    return request.horizon is None or not callable(request.horizon.until)


def _request(
    key: jax.Array,
    usual: float,
    steps: float | None,
    horizon: HorizonOptions | None,
    runs: float | None,
) -> Request:
    """With the fields that say how long each run is."""
    only_one(steps=steps, replications=runs)
    ending = read_horizon(horizon)
    patience = PATIENCE if ending is None else ending.patience()
    if runs is None:
        length = whole_number("steps", usual if steps is None else steps)
        effort = effort_of(length, np.inf, patience)
    elif ending is None:
        raise ArgumentError('replications needs a horizon, such as horizon={"time": 10}.')
    else:
        effort = effort_of(np.inf, whole_number("replications", runs, least=2), patience)
    free = steps is None and runs is None
    return Request(as_key(key), effort, progress=False, horizon=ending, free_length=free)
