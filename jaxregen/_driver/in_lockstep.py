"""The means of many variants of a large event model with exponential clocks, as one run.

Such a model runs one lane at a time, and its variants would soon take their draws for different
events. In lockstep they share SIMD vectors, and stay close. They are then one model to the driver,
which finds its warm-up and its batches. A variant that this cannot vouch for is left to the caller.
"""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np

from jaxregen._backends.interface import backend_of
from jaxregen._base.errors import Interrupted, JaxregenError
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._driver.attempts import Replan
from jaxregen._driver.calls import drive
from jaxregen._driver.families import Family
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request
from jaxregen._driver.running import Outcome, so_far
from jaxregen._ir import validity
from jaxregen._ir.layout import length_of
from jaxregen._ir.program import program_of
from jaxregen._methods import lockstep, sampling
from jaxregen._model.ticks import EVENTS
from jaxregen._results.points import Estimates
from jaxregen._run.dispatcher import part
from jaxregen._run.variants import Variants
from jaxregen._statistics.checks.batches import batch_doubts
from jaxregen._statistics.checks.constants import is_unobserved
from jaxregen._statistics.checks.intervals import sample_size_doubts
from jaxregen._statistics.findings import Doubt, doubt_behind
from jaxregen._statistics.ratios import Sample
from jaxregen.models._events.event_code import event_code
from jaxregen.models._events.lockstep import TICKS, row_of

# The most variants in one run, so that their state stays in the processor's cache.
_AT_ONCE = 256


def estimate_in_lockstep(
    request: Request, family: Family, report: sampling.Report
) -> Iterator[Estimates]:
    """Of those models that are sound. It gives nothing unless the call and the family suit it."""
    layout, values, count = family.layout, family.values, len(family.places)
    if request.horizon is not None or not layout.has_clocks or count < 2:
        return
    others = (x for place, x in enumerate(values.data) if place not in layout.bounded)
    if not layout.build(part(values, 0)).is_indexed() or any(np.any(x != x[:1]) for x in others):
        return
    plan = request.plan(program_of(request.wrapped(layout, part(values, 0))[0]))
    if plan.parameters or event_code(plan.program.layout, plan.measures, False) is None:
        return
    valid = np.flatnonzero(validity.statuses_of(plan.program, values, count) == validity.Status.OK)
    for some in np.array_split(valid, -(-len(valid) // _AT_ONCE)) if len(valid) > 1 else ():
        yield from _estimates(request, plan, family.only(some), report)


def _estimates(
    request: Request, plan: Plan, family: Family, report: sampling.Report
) -> Iterator[Estimates]:
    count, steps = len(family.places), request.effort.steps
    rows = row_of(family.layout, family.values)
    own = request._replace(
        effort=request.effort._replace(steps=steps / TICKS),
        measures=(*plan.measures, EVENTS),
        estimator="batch-means",
        free_lanes=True,
        wrap=functools.partial(
            lockstep.together, measures=plan.measures, rows=rows, by_cycles=False
        ),
    )

    def task(prepared: Prepared) -> Outcome:
        run, effort = prepared.run, prepared.effort
        try:
            # The first part shows how many of the ticks are events.
            sample = sampling.measure(run, effort)
            events = max(float(sample.estimates[EVENTS].value[0].min()), 1.0)
            effort = effort._replace(steps=max(steps / events, sample.steps))
            report(count * steps * sample.steps / effort.steps)
            sample = sampling.measure(
                run, effort, lambda n: report(count * steps * n / effort.steps)
            )
        except KeyboardInterrupt:
            raise Interrupted(so_far(run)) from None
        if (doubts := tuple(batch_doubts(run, sample))) and (
            longer := prepared.attempt.with_longer_batches(length_of(run.values))
        ):
            raise Replan(longer)
        return Outcome(run, sample, (*doubts, *map(doubt_behind, prepared.warnings)))

    try:
        outcome = drive(family.layout.build(part(family.values, 0)), own, task)
    except Interrupted as stop:
        if isinstance(stop.result, Outcome):
            yield from _split(request, plan, family, stop.result, stop.result.doubts[:1])
        raise
    except JaxregenError:  # The fault may be that of one variant.
        return
    if not outcome.doubts:
        yield from _split(request, plan, family, outcome, ())


def _split(
    request: Request, plan: Plan, family: Family, outcome: Outcome, doubts: tuple[Doubt, ...]
) -> Iterator[Estimates]:
    """The checks for what is too rare to see need a run of a variant's own, so it is left out."""
    count, whole = len(family.places), outcome.sample
    each = [lockstep.sums_of(plan, whole.plan, whole.tally, index) for index in range(count)]
    tally: Tally = jax.tree.map(lambda *sums: np.stack(sums, axis=-1), *each)
    sample = Sample.of_lanes(plan, tally._replace(controls=[]))
    sources, found = np.where(is_unobserved(sample), -1, np.arange(count)), {}
    for index in np.flatnonzero(sources >= 0).tolist():
        one = sample.of_variant(index)
        short = sample_size_doubts(one.cycles, one.estimates, plan.program.shares)
        found[index] = tuple(map(str, (*doubts, *short)))
    if found:
        variants, backend = (
            Variants(plan, family.values, count, request.key),
            backend_of(whole.plan),
        )
        points = Estimates.of_variants(family.places, variants, sample, backend, (), sources, found)
        yield points._replace(result=dataclasses.replace(points.result, estimator="batch-means"))
