"""Many models on common random numbers: a sweep, and the paired comparison of two."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, BoundError, NumericalError, UnstableError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._estimators.pipeline import driver
from jaxregen._estimators.pipeline.batches import has_cycles
from jaxregen._estimators.pipeline.grids import read_grid
from jaxregen._estimators.pipeline.request import (
    Request,
    effort_of,
    for_method,
    on_backend,
    only_one,
)
from jaxregen._estimators.pipeline.stages import estimate
from jaxregen._estimators.wrappers.horizon import read_horizon
from jaxregen._model.model import Model
from jaxregen._results.results import Estimate, Result, build_result
from jaxregen._results.sweep_results import Failure, Sweep
from jaxregen._run.run import PATIENCE, Run, advance_together
from jaxregen._statistics.ratios import Replicates, Sample
from jaxregen._trace.layout import Layout, Values
from jaxregen._trace.program import program_of
from jaxregen._trace.selection import Selector
from jaxregen._trace.validity import Status

# A core takes this many groups in a call, and this many points are in memory at once.
_BATCH, _AT_ONCE = 16, 512


def sweep(
    models: Model | Sequence[Model],
    grid: Mapping[str, Any] | None = None,
    *,
    key: jax.Array,
    steps: float | None = None,
    horizon: Mapping[str, Any] | None = None,
    replications: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    controls: bool = True,
    progress: bool | None = None,
    backend: str = "auto",
) -> Sweep:
    """Values, gradients and intervals for many models, all on the same random numbers.

    Models that differ only in their floats share one compiled kernel. A point that is unstable or
    invalid is marked in `status`, and its estimates are NaN. One whose cycles are too rare gets
    batch means, as in `steady_state`.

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
    options = {"method": method, "wrt": wrt, "measures": measures, "controls": controls}
    length = _length(2e6, steps, horizon, replications)
    runner = _Runner(Request(as_key(key), progress=progress, backend=backend, **options, **length))
    with jax.enable_x64(True), driver.progress_bar(progress, runner.request.effort.unit) as bar:
        axes, points = read_grid(models, grid)
        bar.total = len(points) * runner.request.effort.size
        families, outcomes = defaultdict(list), {}
        for index, (layout, _) in enumerate(points):
            families[on_backend(layout, backend)].append(index)
        for layout, members in families.items():
            values = [points[index][1] for index in members]
            outcomes.update(zip(members, runner.family(layout, values, bar.update), strict=True))
    result = Sweep(axes, [outcomes[index] for index in range(len(points))])
    for message in result.warnings:
        warn(message)
    return result


def compare(
    first: Model,
    second: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    horizon: Mapping[str, Any] | None = None,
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
    options = {"method": "auto", "wrt": (), "measures": measures, "progress": None}
    runner = _Runner(
        Request(
            as_key(key), backend=backend, **options, **_length(1e7, steps, horizon, replications)
        )
    )
    with jax.enable_x64(True):
        (old, before), (new, after) = (runner.alone(m, paired=True) for m in (first, second))
    shared = {
        name: Replicates(rows.value - old.estimates[name].value, rows.gradient)
        for name, rows in new.estimates.items()
        if name in old.estimates and rows.value.shape == old.estimates[name].value.shape
    }
    if not shared or (measures is not None and len(shared) < len(new.estimates)):
        raise ArgumentError("The two models must have the measures to compare, in the same shape.")
    notes = tuple(dict.fromkeys(before.warnings + after.warnings))
    for message in notes:
        warn(message)
    layout = new.plan.program.layout
    estimates = tuple(Estimate._from_rows(layout, (), rows) for rows in shared.values())
    counts = (before.steps + after.steps, before.cycles + after.cycles)
    return Result(
        estimates, *counts, Status.OK, tuple(shared), notes, after.estimator, backend=after.backend
    )


def _length(usual: float, steps: Any, horizon: Any, runs: Any) -> dict[str, Any]:
    """The fields of a `Request` that say how long each run is."""
    only_one(steps=steps, replications=runs)
    ending = read_horizon(horizon)
    patience = PATIENCE if ending is None else ending.patience()
    if runs is None:
        effort = effort_of(
            whole_number("steps", usual if steps is None else steps), np.inf, patience
        )
    elif ending is None:
        raise ArgumentError('replications needs a horizon, such as horizon={"time": 10}.')
    else:
        effort = effort_of(np.inf, whole_number("replications", runs, least=2), patience)
    return {"effort": effort, "horizon": ending, "free_length": steps is None and runs is None}


class _Runner(NamedTuple):
    request: Request

    def family(
        self, layout: Layout, points: list[Values], report: Callable[[float], Any]
    ) -> Iterator[Result | Failure]:
        """The outcome at each of `points`, which differ in their numbers alone."""
        layout = for_method(layout, points[0], self.request.method)[0]
        models = [functools.partial(layout.build, values) for values in points]
        if self.request.horizon is None and models[0]().why_no_cycles():
            yield from (self._tried(model()) for model in models)
            return
        if self.request.horizon is not None:
            wrapped = [self.request.horizon.wrap(layout, values) for values in points]
            layout, points = wrapped[0][0], [values for _, values in wrapped]
        plan, notes = self.request.plan(program_of(layout))
        for first in range(0, len(points), _AT_ONCE):
            runs = [Run(plan, v, self.request.key) for v in points[first : first + _AT_ONCE]]
            advance_together(runs, self.request.effort, _BATCH, report)
            for run, model in zip(runs, models[first:], strict=False):
                yield self._outcome(run, model, notes)

    def _outcome(self, run: Run, model: Callable[[], Model], notes: list[str]) -> Result | Failure:
        try:
            sample = driver.sample_of(run, run.tally())
        except (ArgumentError, UnstableError, NumericalError) as error:
            status = Status(run.groups.status.max())
            rare = (
                status is Status.STALLED
                and self.request.horizon is None
                and model().allows_batch_means()
            )
            if rare or isinstance(error, BoundError):
                return self._tried(model())
            return Failure(status, str(error))
        notes = [*notes, *map(str, driver.doubts(run, sample))]
        if self.request.horizon is None and _is_sparse(run, model):
            return self._tried(model())
        return build_result(sample, Status.OK, notes)

    def _tried(self, model: Model) -> Result | Failure:
        try:
            return self.alone(model)[1]
        except UnstableError as error:
            return Failure(Status.UNSTABLE, str(error))
        except NumericalError as error:
            return Failure(Status.NOT_FINITE, str(error))

    def alone(self, model: Model, paired: bool = False) -> tuple[Sample, Result]:
        """As `steady_state` or `finite_horizon` would run it. `paired` runs keep all lanes."""
        request = self.request._replace(progress=False, free_lanes=not paired)
        result, sample = estimate(request, model, "replications" if request.horizon else "auto")
        assert sample is not None
        return sample, result


def _is_sparse(run: Run, model: Callable[[], Model]) -> bool:
    """Whether `steady_state` would have turned to batch means."""
    return run.longest_cycle() > 2**13 and model().allows_batch_means() and not has_cycles(run)
