"""Runs a plan and builds its result: on the host, or under a transformation of JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state
from tqdm import tqdm

from jaxregen._component import is_traced
from jaxregen._engine.lane import Tally
from jaxregen._engine.layout import Values
from jaxregen._engine.plan import Plan
from jaxregen._engine.run import Effort, Run, run_traced
from jaxregen._engine.validity import Status
from jaxregen._errors import ArgumentError, Interrupted, warn
from jaxregen._estimators import diagnostics
from jaxregen._estimators.batch_checks import SHORT_BATCHES
from jaxregen._estimators.checkpoints import Checkpoint
from jaxregen._estimators.differences import nudged_runs
from jaxregen._estimators.findings import Finding
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.ratios import Nudge, Sample, replicates
from jaxregen._estimators.results import Estimate, Result, build_result


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def refuse_transformations(name: str) -> None:
    if is_transformed():
        raise ArgumentError(f"{name} cannot run under jit, vmap or grad. Call it directly.")


def precision_context() -> contextlib.AbstractContextManager[Any]:
    """Float64 on the host; under a transformation, whatever the caller uses."""
    return contextlib.nullcontext() if is_transformed() else jax.enable_x64(True)


@contextlib.contextmanager
def progress_bar(shown: bool | None, unit: str) -> Iterator[tqdm]:
    """By default the bar appears on a terminal, once a run has taken two seconds."""
    disable, delay = (None, 2) if shown is None else (not shown, 0)
    with tqdm(unit=f" {unit}", unit_scale=True, disable=disable, delay=delay, leave=False) as bar:
        yield bar


def measure(run: Run, effort: Effort, report: Callable[[float], Any] | None = None) -> Sample:
    """Take a run on the host up to `effort`."""
    return sample_of(run, run.advance(effort, report), report)


def sample_of(run: Run, tally: Tally, report: Callable[[float], Any] | None = None) -> Sample:
    """The estimates from a run's tally, after the runs that its differences need."""

    def nearby(plan: Plan, values: Values) -> Tally:
        return run.repeat(plan, values, report)

    nudges = jax.tree.map(np.asarray, nudged_runs(run.plan, run.values, tally, nearby))
    return Sample(run.plan, tally, nudges, replicates(np, run.plan, tally, nudges))


def measure_to(
    run: Run, effort: Effort, precision: Precision | None, progress: bool | None
) -> tuple[Sample, list[Finding]]:
    """A run of `effort`, or of as much more as `precision` takes, and what is doubtful in it."""
    plan, own, findings = run.plan, 0.0, []
    nearby = 2 * sum(plan.program.layout.parameters[p].size for p, _ in plan.differenced())
    with progress_bar(progress, effort.unit) as bar:
        while True:
            bar.total, own = getattr(bar, "n", 0) + (1 + nearby) * effort.size - own, effort.size
            sample, further = measure(run, effort, bar.update), None
            if precision is not None:
                further, findings = precision.next_effort(run, effort, sample)
            if further is None:
                return sample, [*findings, *diagnostics.doubts(run, sample)]
            effort = further


def estimate(
    attempts: Iterator[tuple[Run, Effort]],
    precision: Precision | None,
    warnings: Sequence[str],
    progress: bool | None,
    checkpoint: Checkpoint | None,
) -> Result:
    """The result of the first of `attempts` whose batches prove long enough, or of the last."""
    run, effort = next(attempts)
    if not is_transformed():
        while True:
            sample, findings = _kept(run, effort, precision, warnings, progress, checkpoint)
            short = any(finding.kind in SHORT_BATCHES for finding in findings)
            if not short or (longer := next(attempts, None)) is None:
                break
            run, effort = longer
        notes = [*warnings, *map(str, findings)]
        result = build_result(sample, Status.OK, notes, _origin(run.plan, run.values, run.key))
    elif precision is None and checkpoint is None:
        result = _traced(run.plan, run.values, run.key, effort, warnings)
    else:
        name = "checkpoint" if precision is None else "rtol"
        raise ArgumentError(f"{name} cannot be used under jit, vmap or grad. Give a fixed length.")
    for message in result.warnings:
        warn(message)
    return result


def _origin(plan: Plan, values: Values, key: jax.Array) -> tuple[Any, Any]:
    # The length of a batch, which comes last, is no part of the model.
    data = values.data[: -1 if plan.program.layout.estimator == "batch-means" else None]
    bits = jax.random.key_data(key)
    return values.parameters + data, (bits if is_traced(bits) else np.asarray(bits))[None]


def _kept(
    run: Run,
    effort: Effort,
    precision: Precision | None,
    warnings: Sequence[str],
    progress: bool | None,
    checkpoint: Checkpoint | None,
) -> tuple[Sample, list[Finding]]:
    """`measure_to`, from where a checkpoint left off, and with the work kept if it is cut short."""
    try:
        try:
            if checkpoint is not None:
                checkpoint.attach(run)
            if run.efforts:
                effort = _resumed(run, effort, precision is not None, progress)
            return measure_to(run, effort, precision, progress)
        finally:
            if checkpoint is not None and run.keeper is not None:
                checkpoint.save(run)
    except KeyboardInterrupt:
        # Other processes may not have been interrupted, and finishing would wait for them.
        if run.groups is None or run.groups.tally.cycles.sum() < 2 or jax.process_count() > 1:
            raise
        raise Interrupted(_so_far(run, warnings)) from None


def _resumed(run: Run, effort: Effort, open_ended: bool, progress: bool | None) -> Effort:
    """The effort to go on with. What the stored run had set out to do comes first."""
    begun = run.efforts[-1]._replace(patience=effort.patience)
    if not open_ended and effort.unit != begun.unit:
        raise ArgumentError(
            f"The checkpoint is of a run whose length is in {begun.unit}. Give this one's in the "
            "same way, or give rtol."
        )
    if open_ended or effort.size <= begun.size:
        return begun
    with progress_bar(progress, begun.unit) as bar:
        run.advance(begun, bar.update)
    return effort._replace(lanes=begun.lanes)


def _so_far(run: Run, warnings: Sequence[str]) -> Result:
    """Each lane finishes its open cycle and starts no other. There are no runs for differences."""
    plan, run.keeper = run.plan, None
    tally = run.advance(run.efforts[-1]._replace(steps=0.0))
    sizes = plan.program.layout.parameters
    nudges = {pair: [[Nudge(tally, np.nan)]] * sizes[pair[0]].size for pair in plan.differenced()}
    sample = Sample(plan, tally, nudges, replicates(np, plan, tally, nudges))
    note = "The run was interrupted" + ", so its finite differences are NaN" * bool(nudges) + "."
    notes = [*warnings, note, *map(str, diagnostics.doubts(run, sample))]
    return build_result(sample, Status.OK, notes, _origin(plan, run.values, run.key))


def _traced(
    plan: Plan, values: Values, key: jax.Array, effort: Effort, warnings: Sequence[str]
) -> Result:
    layout = plan.program.layout

    @jax.custom_jvp
    def simulate(values: Values, key: jax.Array) -> Result:
        statuses = []

        def run(plan: Plan, values: Values) -> Tally:
            tally, status = run_traced(plan, values, key, effort)
            statuses.append(status)
            return tally

        tally = run(plan, values)
        estimates = replicates(jnp, plan, tally, nudged_runs(plan, values, tally, run))
        status = functools.reduce(jnp.maximum, statuses)
        estimates = jax.tree.map(lambda x: jnp.where(status == Status.OK, x, jnp.nan), estimates)
        sample = Sample(plan, tally, {}, estimates)
        return build_result(sample, status, warnings, _origin(plan, values, key))

    def derivative(primals: Any, tangents: Any) -> tuple[Result, Result]:
        changes = dict(enumerate(tangents[0].parameters + tangents[0].data))
        changes = {i: t for i, t in changes.items() if t.size and not isinstance(t, SymbolicZero)}
        if missing := [i for i in changes if i not in plan.parameters]:
            name = (layout.parameters + layout.data)[missing[0]].name
            raise ArgumentError(
                f"JAX asks for the derivative in {name}, which wrt= leaves out or which is fixed "
                "data. Differentiate a function of the parameters alone."
            )
        result = simulate(*primals)
        return result, _tangent(plan, result, changes)

    simulate.defjvp(derivative, symbolic_zeros=True)
    floats = tuple(jnp.asarray(value, dtype=float) for value in values.parameters)
    return simulate(Values(floats, tuple(map(jnp.asarray, values.data))), key)


def _tangent(plan: Plan, result: Result, changes: Mapping[int, Any]) -> Result:
    """Values change by their estimated gradients. Nothing else has a known derivative: NaN."""
    unknown = jnp.nan * sum(jnp.sum(change) for change in changes.values())

    def blank(leaf: jax.Array) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.broadcast_to(unknown, leaf.shape)
        return np.zeros(leaf.shape, jax.dtypes.float0)

    def change(estimate: Estimate) -> jax.Array:
        slopes = dict(zip(sorted(plan.parameters), jax.tree.leaves(estimate.grad), strict=True))
        parts = (jnp.tensordot(slopes[i], t, axes=jnp.ndim(t)) for i, t in changes.items())
        return sum(parts, jnp.zeros_like(estimate.value))

    return eqx.tree_at(
        lambda tangent: [tangent[name].value for name in tangent],
        jax.tree.map(blank, result),
        [change(result[name]) for name in result],
    )
