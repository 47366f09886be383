"""The driver for many models at once: prepare, run and review variants as arrays.

Variants first run together by cycles, with no pilots. Those whose review calls for another set-up,
such as batch means, are prepared by a spread of them, and run together again. A model that must
itself change, or whose method cannot take variants, goes through `drive` alone.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from jaxregen._base.errors import (
    BoundError,
    Interrupted,
    JaxregenError,
    ModelError,
    NumericalError,
    StalledError,
    UnstableError,
)
from jaxregen._derive.lane import empty_tally
from jaxregen._derive.plan import Plan
from jaxregen._driver import screening
from jaxregen._driver.attempts import Attempt, Replan
from jaxregen._driver.calls import drive, estimate, first_attempt, result_of
from jaxregen._driver.families import Family
from jaxregen._driver.in_lockstep import estimate_in_lockstep
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request
from jaxregen._driver.reviewing import review
from jaxregen._driver.running import Outcome, so_far
from jaxregen._ir import validity
from jaxregen._ir.layout import Values, length_of
from jaxregen._ir.program import program_of
from jaxregen._ir.validity import Status
from jaxregen._methods import planning, sampling
from jaxregen._methods.registry import methods_in
from jaxregen._results.points import Estimates, Failure, Points
from jaxregen._run.dispatcher import part
from jaxregen._run.run import Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample

# The variants that run at once: at most so many, and with so many numbers in their lanes.
_AT_ONCE, _NUMBERS = 8192, 2**22
# Where batch means could take over, the first run gives up on a cycle of this many steps.
_BRIEF_PATIENCE = 2**17
# Variants share the longest of their batches, if their pilots ask for lengths in one such range.
_BATCH_RATIO = 4


class _Alone:
    """The verdict that a variant must go through `drive` by itself."""


#: The doubts of a variant; or the error that it has ended in; or what it is to try next.
_Verdict = tuple[Doubt, ...] | JaxregenError | Attempt | type[_Alone]


def estimate_family(request: Request, family: Family, report: sampling.Report) -> Iterator[Points]:
    """The estimates or the failure of every model, some at a time and in any order.

    After Ctrl-C it gives what it has of the models that were running, and raises that again.
    """
    left = np.ones(len(family.places), bool)
    for found in estimate_in_lockstep(request, family, report):
        left[np.searchsorted(family.places, found.places)] = False
        yield found
    if not left.any():
        return
    family = family if left.all() else family.only(np.flatnonzero(left))
    first = family.layout.build(part(family.values, 0))
    attempt = first_attempt(first, request)
    if request.horizon is None and first.why_no_cycles():
        yield from _piloted(request, family, attempt, report)
        return
    layout, values = request.wrapped(family.layout, part(family.values, 0))
    plan, effort = request.plan(program_of(layout)), request.effort
    if attempt.may_batch():
        effort = effort._replace(patience=min(effort.patience, _BRIEF_PATIENCE))
    notes = tuple(planning.caveats(plan, request.method))
    prepared = Prepared(request, attempt, Run(plan, values, request.key), effort, notes)
    yield from _together(prepared, family, report)


def _piloted(
    request: Request, family: Family, attempt: Attempt, report: sampling.Report
) -> Iterator[Points]:
    """Prepare a spread of the models, and run together those that need much the same set-up."""
    layout, values = request.wrapped(family.layout, part(family.values, 0))
    stack = _with_settings(family, values)
    statuses = validity.statuses_of(program_of(layout), stack, len(family.places))

    @functools.cache
    def prepared_at(index: int) -> Prepared | JaxregenError:
        own = family.attempt(attempt, index)
        try:
            return drive(own.model, request, lambda prepared: prepared, own)
        except JaxregenError as error:
            if statuses[index] or _is_of_one_model(error):
                return error
            raise

    def kind(verdict: Prepared | JaxregenError) -> Hashable:
        if isinstance(verdict, Prepared):
            length = length_of(verdict.values) if verdict.plan.cycles.lag_window else 1
            return verdict.plan, verdict.attempt.notes, int(math.log(length, _BATCH_RATIO))
        # That a pilot finds one model unstable says nothing sure of its neighbours.
        return None if known else id(verdict)

    for alike in screening.classes([statuses], len(statuses)):
        known, first = Status(statuses[alike[0]]), prepared_at(int(alike[0]))
        if isinstance(first, Prepared) and first.plan.cycles.chained:  # Each is its own pilot.
            yield from _alone(request, family.only(alike), report)
            continue
        for members, verdicts in screening.judged(alike, family.values, prepared_at, kind):
            found = [each for each in verdicts.values() if isinstance(each, Prepared)]
            if not found:
                error = verdicts[min(verdicts)]
                assert isinstance(error, JaxregenError)
                yield Failure.of(family.places[members], known or _status_after(error), error)
                continue
            longest = max(
                found, key=lambda each: each.plan.cycles.lag_window and length_of(each.values)
            )
            yield from _together(longest, family.only(members), report, piloted=True)


def _together(
    prepared: Prepared, family: Family, report: sampling.Report, piloted: bool = False
) -> Iterator[Points]:
    """Run the models by the plan, and to the length, that is prepared for one of them."""
    request, plan = prepared.request, prepared.plan
    same_model = plan.program.layout.static == family.layout.static
    suited = not plan.cycles.chained and all(method.takes_variants for method in methods_in(plan))
    if not (same_model and suited):
        yield from _alone(request, family, report)
        return
    again: dict[Attempt | type[_Alone], list[np.ndarray]] = defaultdict(list)
    count = _at_once(prepared, len(family.places))
    for first in range(0, len(family.places), count):
        some = family.only(slice(first, first + count))
        values = _with_settings(some, prepared.values)
        variants = Variants(plan, values, len(some.places), request.key)
        try:
            sample, spoiled = sampling.measure_variants(variants, prepared.effort, report)
            verdicts = list(_verdicts(prepared, some, variants, sample, spoiled, piloted))
        except KeyboardInterrupt:
            yield from _so_far(prepared, some, variants)
            raise
        doubts: dict[int, tuple[str, ...]] = {}
        sources = np.full(len(variants), -1)
        for members, own in verdicts:
            source, verdict = next(iter(own.items()))
            if isinstance(verdict, JaxregenError):
                yield Failure.of(some.places[members], Status(variants.status[source]), verdict)
            elif isinstance(verdict, Attempt):
                longest = max(
                    each.least_batch for each in own.values() if isinstance(each, Attempt)
                )
                again[verdict._replace(model=None, least_batch=longest)].append(first + members)  # pyright: ignore[reportArgumentType]
            elif isinstance(verdict, tuple):
                sources[members], sources[list(own)] = source, list(own)
                doubts |= {i: tuple(map(str, x)) for i, x in own.items() if isinstance(x, tuple)}
            else:
                again[_Alone].append(first + members)
        if doubts:
            yield Estimates.of_variants(
                some.places, variants, sample, variants.backend, prepared.warnings, sources, doubts
            )
    for attempt, parts in again.items():
        some = family.only(np.sort(np.concatenate(parts)))
        if isinstance(attempt, Attempt):
            yield from _piloted(request, some, attempt, report)
        else:
            yield from _alone(request, some, report)


def _verdicts(
    prepared: Prepared,
    family: Family,
    variants: Variants,
    sample: Sample,
    spoiled: np.ndarray,
    piloted: bool,
) -> Iterator[tuple[np.ndarray, dict[int, _Verdict]]]:
    """Sets of variants with one kind of verdict. One is `spoiled` if an extra run of it failed."""
    request, failed = prepared.request, variants.status != Status.OK

    def judge(index: int) -> _Verdict:
        attempt, run = family.attempt(prepared.attempt, index), variants.run(index)
        try:
            run.tally()
            if spoiled[index]:
                return _Alone
            own = prepared._replace(attempt=attempt, run=run)
            return review(own, Outcome(run, sample.of_variant(index))).doubts
        except Replan as replan:
            return replan.attempt
        except JaxregenError as error:
            if isinstance(error, BoundError) or not failed[index]:
                return _Alone
            if isinstance(error, StalledError) and attempt.may_batch() and not piloted:
                return attempt
            return attempt.after_error(request, run.plan, error) or error

    with np.errstate(all="ignore"):
        found = () if failed.all() else screening.signs(variants, sample)
        signs = [np.where(failed | spoiled, 0, sign) for sign in found]
    for alike in screening.classes([*variants.failure_signs(), spoiled, *signs], len(variants)):
        yield from screening.judged(alike, variants.values, judge, _kind)


def _kind(verdict: _Verdict) -> Hashable:
    """What two verdicts must have in common, if one is to stand for the other."""
    if isinstance(verdict, Attempt):
        return verdict.estimator, verdict.lengthenings, verdict.fallbacks
    if isinstance(verdict, tuple):
        return frozenset((doubt.kind, doubt.measures) for doubt in verdict)
    return type(verdict)


def _alone(request: Request, family: Family, report: sampling.Report) -> Iterator[Points]:
    def found(prepared: Prepared, outcome: Outcome) -> Estimates:
        return Estimates.of_result(place, result_of(prepared, outcome), outcome.sample.estimates)

    for index, place in enumerate(family.places):
        try:
            yield estimate(family.layout.build(part(family.values, index)), request, found)
        except Interrupted as stop:
            if isinstance(stop.result, Estimates):
                yield stop.result
            raise
        except JaxregenError as error:
            layout, values = request.wrapped(family.layout, part(family.values, index))
            status = validity.status_of(program_of(layout), values)
            if not (status or _is_of_one_model(error)):
                raise
            yield Failure.of(np.array([place]), status or _status_after(error), error)
        report(request.effort.size)


def _so_far(prepared: Prepared, family: Family, variants: Variants) -> Iterator[Estimates]:
    """After Ctrl-C: the variants that have counted something, as `running.so_far` leaves one."""
    if variants.groups is None:
        return
    counted = variants.by_lane(variants.groups.tally.cycles).sum(axis=0) >= 2
    sound = np.flatnonzero(counted & (variants.status == Status.OK))
    if not len(sound) or (first := so_far(variants.run(sound[0]))) is None:
        return
    variants = variants.only(sound)
    tally = variants.advance(variants.effort._replace(steps=0.0))
    sample, doubts = Sample.of_lanes(variants.plan, tally, np.nan), (str(first.doubts[0]),)
    sources = np.where(variants.status == Status.OK, np.arange(len(sound)), -1)
    each = dict.fromkeys(range(len(sound)), doubts)
    yield Estimates.of_variants(
        family.places[sound], variants, sample, variants.backend, prepared.warnings, sources, each
    )


def _with_settings(family: Family, wrapped: Values) -> Values:
    """The family's values, with the settings that wrappers have added to one of them."""
    own, count = family.values, len(family.places)
    added = (np.broadcast_to(x, (count, *np.shape(x))) for x in wrapped.data[len(own.data) :])
    return own._replace(data=(*own.data, *added))


def _at_once(prepared: Prepared, count: int) -> int:
    """How many of `count` variants run at a time, so that their memory is bounded."""
    plan, effort = prepared.plan, prepared.effort
    state = sum(leaf.size for leaf in plan.program.state) * (
        1 + sum(d.size for d in plan.directions)
    )
    runs = 1 + sum(method.cost(plan) for method in methods_in(plan))
    each = effort.lanes * (runs * _tally_size(plan) + 3 * state) + sum(
        map(np.size, jax.tree.leaves(prepared.values))
    )
    most = int(np.clip(_NUMBERS // each, 1, _AT_ONCE))
    return -(-count // -(-count // most))


@functools.lru_cache(maxsize=128)
def _tally_size(plan: Plan) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: empty_tally(plan))))


def _is_of_one_model(error: JaxregenError) -> bool:
    """Whether the fault may lie in one model's numbers, and not in the call."""
    return isinstance(error, UnstableError | NumericalError | ModelError)


def _status_after(error: JaxregenError) -> Status:
    if isinstance(error, UnstableError):
        return Status.UNSTABLE
    return Status.NOT_FINITE if isinstance(error, NumericalError) else Status.INVALID
