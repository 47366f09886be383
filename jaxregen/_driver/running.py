"""Takes a prepared run to its length or its precision, and keeps its work if it is cut short."""

from typing import NamedTuple

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.progress import phase, progress_bar
from jaxregen._base.time_limit import OutOfTime, time_limit
from jaxregen._derive.lane import empty_tally
from jaxregen._driver.preparing import Prepared
from jaxregen._ir.layout import Values
from jaxregen._methods import sampling
from jaxregen._methods.registry import methods_in
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks.intervals import sample_size_doubts
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample


class Outcome(NamedTuple):
    """A run that has ended, its estimates, and the reasons to doubt them."""

    run: Run
    sample: Sample
    doubts: tuple[Doubt, ...] = ()


def simulate(
    prepared: Prepared,
    values: Values,
    key: jax.Array,
    effort: Effort,
    report: sampling.Report | None = None,
) -> Outcome:
    """One of many runs by the prepared plan, as a search makes. It is not checked."""
    run = Run(prepared.plan, values, key, prepared.run.coupled_share)
    return Outcome(run, sampling.measure(run, effort, report))


def simulate_as_asked(prepared: Prepared) -> Outcome:
    """The prepared run itself, from where its checkpoint left off. It is not checked."""
    run, checkpoint = prepared.run, prepared.request.checkpoint
    try:
        if checkpoint is not None:
            checkpoint.attach(run)
        return _to_precision(prepared, _resumed(prepared) if run.efforts else prepared.effort)
    finally:
        if checkpoint is not None and run.keeper is not None:
            checkpoint.save(run)


def so_far(
    run: Run, cause: str = "The run was interrupted", remedy: str = "Let it finish."
) -> Outcome | None:
    """After a stop: each lane finishes its open cycle, and there are no extra runs or checks."""
    # Other processes may not have been interrupted, and finishing would wait for them.
    if not run.has_counted() or jax.process_count() > 1:
        return None
    run.keeper = None
    try:
        with phase("Finishing the open cycles"):
            tally = run.tally() if run.segments else run.advance(run.efforts[-1]._replace(steps=0))
    except OutOfTime:
        return None
    sample = Sample.of_lanes(run.plan, tally, np.nan)
    message = f"{cause}, and has had few of its checks."
    if lost := [method.title for method in methods_in(run.plan) if not method.in_lane]:
        message += f" Its derivatives by {' and '.join(lost)} are NaN."
    short = sample_size_doubts(sample.cycles, sample.estimates)
    return Outcome(run, sample, (Doubt("interrupted", message, remedy), *short))


def given_up(run: Run) -> Outcome:
    """After `OutOfTime`: what the run has so far; or, if that is nothing, estimates of NaN."""
    remedy = "Raise max_seconds."
    if (outcome := so_far(run, f"The run was cut short by {time_limit()}", remedy)) is not None:
        return outcome
    nothing = jax.tree.map(lambda x: np.zeros((2, *x.shape)), empty_tally(run.plan))
    message = (
        f"Every estimate is NaN: when {time_limit()} had passed, the run was still warming up, or "
        "its first cycles or replications were far from their ends."
    )
    doubt = Doubt("interrupted", message, remedy)
    return Outcome(run, Sample.of_lanes(run.plan, nothing._replace(controls=[]), np.nan), (doubt,))


def _to_precision(prepared: Prepared, effort: Effort) -> Outcome:
    """A run of `effort`, or of as much more as the request's precision takes."""
    run, precision, own = prepared.run, prepared.request.precision, 0.0
    count = sampling.run_count(run.plan, run.coupled_share)
    with progress_bar(prepared.request.progress, effort.unit) as bar:
        while True:
            # The main run goes on, and the extra ones are made again.
            bar.total, own = getattr(bar, "n", 0) + count * effort.size - own, effort.size
            sample = sampling.measure(run, effort, bar.update)
            if precision is None:
                return Outcome(run, sample)
            further, doubts = precision.next_effort(run, effort, sample)
            if further is None:
                return Outcome(run, sample, tuple(doubts))
            if run.was_cut_short or time_limit().has_used(1):
                return Outcome(run, sample, (precision.out_of_time(run, sample),))
            effort = further


def _resumed(prepared: Prepared) -> Effort:
    """The effort to go on with. What the stored run had set out to do comes first."""
    run, effort, open_ended = prepared.run, prepared.effort, prepared.request.precision is not None
    begun = run.efforts[-1]._replace(patience=effort.patience)
    if not open_ended and effort.unit != begun.unit:
        raise ArgumentError(
            f"The checkpoint is of a run whose length is in {begun.unit}. Give this one's in the "
            "same way, or give rtol."
        )
    if open_ended or effort.size <= begun.size:
        return begun
    with progress_bar(prepared.request.progress, begun.unit) as bar:
        run.advance(begun, bar.update)
    return run.efforts[-1] if run.was_cut_short else effort._replace(lanes=begun.lanes)
