"""Keeps a run's work: in a checkpoint, and in the error that an interrupt raises."""

from collections.abc import Sequence

import jax
import jax.core
import numpy as np

from jaxregen._base.errors import ArgumentError, Interrupted
from jaxregen._derive.excursions import excursions_of
from jaxregen._estimators.pipeline.driver import measure_to, progress_bar
from jaxregen._results.results import Result, build_result, origin_of
from jaxregen._run.checkpoints import Checkpoint
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks import diagnostics
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.precision import Precision
from jaxregen._statistics.ratios import Nudge, Sample, replicates
from jaxregen._trace.validity import Status


def measure_and_keep(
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
    lost = ["finite differences"] * bool(nudges)
    lost += ["derivatives by copies of the path"] * bool(excursions_of(plan))
    note = "The run was interrupted" + f", so its {' and '.join(lost)} are NaN" * bool(lost) + "."
    notes = [*warnings, note, *map(str, diagnostics.doubts(run, sample))]
    return build_result(sample, Status.OK, notes, origin_of(plan, run.values, run.key))
