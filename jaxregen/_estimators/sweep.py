"""Many models on common random numbers: a sweep, and the paired comparison of two."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import numpy.typing as npt

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import (
    ArgumentError,
    Interrupted,
    JaxregenError,
    NumericalError,
    UnstableError,
    warn,
)
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.attempts import Replan
from jaxregen._driver.calls import estimate, first_attempt, result_of
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request, effort_of, only_one
from jaxregen._driver.reviewing import review
from jaxregen._driver.running import Outcome, progress_bar, so_far
from jaxregen._driver.wrappers.horizon import HorizonOptions, read_horizon
from jaxregen._estimators.grids import read_grid
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import program_of
from jaxregen._ir.selection import Selector
from jaxregen._ir.validity import Status
from jaxregen._methods import planning, sampling
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._results.results import Estimate, Result
from jaxregen._results.sweep_results import Failure, Sweep
from jaxregen._run.run import PATIENCE, Run, advance_together
from jaxregen._statistics.ratios import Replicates, Sample

# A core takes this many groups in a call, and this many points are in memory at once.
_BATCH, _AT_ONCE = 16, 512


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
    request = _request(key, 2e6, steps, horizon, replications)._replace(
        method=method, wrt=wrt, measures=measures, controls=controls, backend=backend
    )
    outcomes: dict[int, Result | Failure] = {}
    with jax.enable_x64(True), progress_bar(progress, request.effort.unit) as bar:
        axes, points = read_grid(models, grid)
        bar.total, families = len(points) * request.effort.size, defaultdict(dict)
        for index, (layout, values) in enumerate(points):
            families[layout][index] = values
        try:
            for layout, members in families.items():
                outcomes.update(_family(request, layout, members, bar.update))
        except KeyboardInterrupt:
            unseen = Failure(Status.INTERRUPTED, "The sweep was interrupted.")
            partial = [outcomes.get(index, unseen) for index in range(len(points))]
            raise Interrupted(Sweep(axes, partial)) from None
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
    try:
        old, before = estimate(first, request, lambda p, done: (done.sample, result_of(p, done)))
    except Interrupted:
        raise Interrupted(None) from None

    def report(prepared: Prepared, outcome: Outcome) -> Result:
        after = result_of(prepared, outcome)
        return _difference(old, before, outcome.sample, after, every=measures is not None)

    result = estimate(second, request, report)
    for message in result.warnings:
        warn(message)
    return result


def _difference(old: Sample, before: Result, new: Sample, after: Result, every: bool) -> Result:
    shared = {
        name: Replicates(rows.value - old.estimates[name].value, rows.gradient)
        for name, rows in new.estimates.items()
        if name in old.estimates and rows.value.shape == old.estimates[name].value.shape
    }
    if not shared or (every and len(shared) < len(new.estimates)):
        raise ArgumentError("The two models must have the measures to compare, in the same shape.")
    notes, layout = tuple(dict.fromkeys(before.warnings + after.warnings)), new.plan.program.layout
    estimates = tuple(Estimate._from_rows(layout, (), rows) for rows in shared.values())
    counts = (before.steps + after.steps, before.cycles + after.cycles)
    return Result(
        estimates, *counts, Status.OK, tuple(shared), notes, after.estimator, backend=after.backend
    )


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


def _family(
    request: Request, layout: Layout, members: Mapping[int, Values], report: sampling.Report
) -> Iterator[tuple[int, Result | Failure]]:
    """Points that differ in their numbers alone run together, and are reviewed one by one.

    One that calls for another set-up is then run by itself.
    """
    models = {index: layout.build(values) for index, values in members.items()}
    if request.horizon is None and models[min(models)].why_no_cycles():
        yield from ((index, _alone(request, model)) for index, model in models.items())
        return
    wrapped = {index: request.wrapped(layout, values) for index, values in members.items()}
    plan, indices = request.plan(program_of(wrapped[min(models)][0])), list(members)
    notes = tuple(planning.caveats(plan, request.method))
    for first in range(0, len(indices), _AT_ONCE):
        runs = {i: Run(plan, wrapped[i][1], request.key) for i in indices[first : first + _AT_ONCE]}
        pending = {
            index: Prepared(
                request, first_attempt(models[index], request), run, request.effort, notes
            )
            for index, run in runs.items()
        }
        try:
            advance_together(list(runs.values()), request.effort, _BATCH, report)
            for index in runs:
                yield index, _reviewed(pending[index])
                del pending[index]
        except KeyboardInterrupt:
            for index, prepared in pending.items():
                sound = prepared.run.groups is not None and not prepared.run.groups.status.any()
                if sound and (partial := so_far(prepared.run)):
                    yield index, result_of(prepared, partial)
            raise


def _reviewed(prepared: Prepared) -> Result | Failure:
    request, attempt, run, *_ = prepared
    try:
        outcome = Outcome(run, sampling.sample_of(run, run.tally()))
        return result_of(prepared, review(prepared, outcome))
    except Replan:
        pass
    except JaxregenError as error:
        if not attempt.has_remedy(request, run.plan, error):
            return Failure(Status(run.groups.status.max() or Status.INVALID), str(error))
    return _alone(request, attempt.model)


def _alone(request: Request, model: Model) -> Result | Failure:
    try:
        return estimate(model, request, result_of)
    except UnstableError as error:
        return Failure(Status.UNSTABLE, str(error))
    except NumericalError as error:
        return Failure(Status.NOT_FINITE, str(error))
