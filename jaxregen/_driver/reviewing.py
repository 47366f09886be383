"""Checks a run that has ended, and decides whether another set-up would do better."""

from collections.abc import Callable, Iterable, Iterator

from jaxregen._base.progress import phase
from jaxregen._driver import batch_length, comparing
from jaxregen._driver.attempts import Replan
from jaxregen._driver.preparing import Prepared, has_cycles
from jaxregen._driver.running import Outcome
from jaxregen._ir.layout import length_of
from jaxregen._methods.registry import methods_in
from jaxregen._run.run import Run
from jaxregen._statistics.checks.batches import SHORT_BATCHES, batch_doubts
from jaxregen._statistics.checks.intervals import interval_doubts
from jaxregen._statistics.checks.kinks import kink_doubts
from jaxregen._statistics.checks.regenerations import false_regenerations
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample

# A run with no cycle longer than this has enough of them, and needs no probe.
SHORT_CYCLE = 2**13

#: Gives the doubts that matter to an estimator, from all that there are.
Relevance = Callable[[list[Doubt]], Iterable[Doubt]]


@phase("Checking the run")
def review(prepared: Prepared, outcome: Outcome, relevant: Relevance = list) -> Outcome:
    """The outcome with its doubts; or `Replan`, if one of them has a remedy that is left."""
    (request, attempt, *_), (run, sample, earlier) = prepared, outcome
    if run.longest_cycle() > SHORT_CYCLE:
        require_cycles(prepared, run)
    found = tuple(relevant(list(dict.fromkeys([*earlier, *doubts(run, sample)]))))
    other = attempt.with_fallbacks(request, run.plan, (doubt.fallback for doubt in found))
    if not (other or request.batch_steps) and any(doubt.kind in SHORT_BATCHES for doubt in found):
        other = attempt.with_longer_batches(length_of(run.values))
    if other is not None and request.may_restart():
        raise Replan(other)
    return Outcome(run, sample, found)


def doubts(run: Run, sample: Sample) -> Iterator[Doubt]:
    """Every check, in the order in which a result lists them."""
    methods = methods_in(run.plan)
    yield from interval_doubts(run, sample)
    yield from batch_doubts(run, sample)
    yield from kink_doubts(sample)
    for method in methods:
        yield from method.check(run, sample)
    yield from comparing.cross_check(run, run.efforts[-1])
    # A false cycle misleads a score or a coupled pair. A pathwise average does not lean on it.
    strict = run.plan.cycles.weighted or any(method.needs_true_cycles for method in methods)
    yield from (d for d in false_regenerations(run) if strict or d.kind != "false-regeneration")


def require_cycles(prepared: Prepared, run: Run) -> None:
    """For values other than the prepared ones: `Replan` if batch means must take over there."""
    attempt = prepared.attempt
    by_cycles = attempt.may_batch() and not run.plan.cycles.lag_window
    if by_cycles and not has_cycles(run) and prepared.request.may_restart():
        raise Replan(attempt.by_batches())


def require_settling(prepared: Prepared, run: Run) -> list[Doubt]:
    """For values other than the prepared ones: `Replan` if batches must be longer there."""
    if not run.plan.cycles.lag_window or prepared.request.last_try:
        return []
    needed, found = batch_length.pilot(run.plan, run.values, prepared.request.key)
    # Pilots of one model differ a little, which matters more in a window than in a warm-up.
    slack = 1.5 if any(direction.scored for direction in run.plan.directions) else 2
    if needed > slack * length_of(run.values):
        raise Replan(prepared.attempt.by_batches()._replace(least_batch=needed))
    return found
