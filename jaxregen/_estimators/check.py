"""Looks for the traps that make a gradient or its interval wrong."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._backends.stream import as_key
from jaxregen._base.errors import Interrupted, MethodError, NumericalError, UnstableError
from jaxregen._base.transformations import refuse_transformations
from jaxregen._derive.plan import Plan
from jaxregen._driver.calls import drive
from jaxregen._driver.comparing import disagree
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request, steady_effort
from jaxregen._driver.reviewing import review
from jaxregen._driver.running import simulate_as_asked
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.program import STEPS
from jaxregen._ir.selection import Selector
from jaxregen._methods import sampling
from jaxregen._methods.base import Method, bits
from jaxregen._methods.conditions import jumping, rests_on_commuting, unscored
from jaxregen._methods.differences import Differences
from jaxregen._methods.ipa import Pathwise
from jaxregen._methods.planning import MethodChoice, with_methods
from jaxregen._methods.registry import METHODS, automatic_methods
from jaxregen._model.model import Model
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks import regenerations
from jaxregen._statistics.findings import Doubt, Finding
from jaxregen._statistics.ratios import Sample


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. `ok` is true if it found nothing."""

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = (f"- {finding.message}\n  Remedy: {finding.remedy}" for finding in self.findings)
        return "\n".join(lines) or "No finding: the methods agree, and the cycles look sound."


def check(
    model: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    method: MethodChoice = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    backend: str = "auto",
) -> Report:
    """Whether `steady_state`, with these arguments, gives gradients that can be trusted.

    It runs every valid method, and so costs about `3 + 2 * parameters` runs. The `kind` of a
    finding is one of: "disagreement", "false-commuting", "false-regeneration",
    "derivative-regeneration", "kink", "moving-support", "heavy-tails", "few-cycles", "unobserved",
    "unstable" and "not-finite".

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> rg.check(queue, key=jax.random.key(0)).ok
        True
    """
    refuse_transformations("check")
    request = Request(as_key(key), steady_effort(steps), method, wrt, measures)
    request = request._replace(controls=False, backend=backend, any_path=False)
    found: list[Doubt] = []

    def examine(prepared: Prepared) -> None:
        found.clear()
        for doubt in _doubts(prepared, found):
            found.append(doubt)

    try:
        drive(model, request, examine)
    except Interrupted:
        found.append(Doubt("interrupted", "The check was interrupted.", "Let it finish."))
        raise Interrupted(_report(found)) from None
    except (UnstableError, NumericalError, MethodError) as error:
        kinds = {NumericalError: "not-finite", MethodError: "moving-support"}
        message, _, remedy = str(error).partition(". ")
        found = [Doubt(kinds.get(type(error), "unstable"), f"{message}.", remedy)]
    return _report(found)


def _report(doubts: Sequence[Doubt]) -> Report:
    """The first of each kind."""
    first = {doubt.kind: doubt for doubt in reversed(doubts)}
    return Report(tuple(doubt.finding() for doubt in doubts if first[doubt.kind] is doubt))


def _doubts(prepared: Prepared, so_far: Sequence[Doubt]) -> Iterator[Doubt]:
    run, effort = prepared.run, prepared.effort
    keys = (jax.random.fold_in(run.key, 2**30 + index) for index in itertools.count())
    _, sample, doubts = review(prepared, simulate_as_asked(prepared))
    yield from (*doubts, *regenerations.false_regenerations(run), *_supports(run.plan))
    yield from _tails(Run(run.plan, run.values, next(keys)), effort)
    yield from _growing_tangents(run, next(keys))
    # At a kink the methods differ by design, and with heavy tails their errors say nothing.
    if not {"kink", "heavy-tails", "few-cycles"} & {doubt.kind for doubt in so_far}:
        others = (_rival(prepared, method, next(keys)) for method in automatic_methods())
        yield from _disagreements(sample, [other for other in others if other is not None])


def _supports(plan: Plan) -> Iterator[Doubt]:
    program = plan.program
    differenced = bits(pair[1] for pair in Differences().pairs(plan) if plan.jumps(*pair))
    moving = flow_of(program, True).moves_support & differenced
    if moving:
        yield Doubt(
            "moving-support",
            f"The support of a law moves with {', '.join(program.layout.names(moving))}, so there "
            "is no score, and a measure that can jump gets finite differences.",
            "Rely on IPA for continuous measures, or use a law whose support is fixed.",
        )


def _tails(run: Run, effort: Effort) -> Iterator[Doubt]:
    """Hill's estimate of the tail index, over many short lanes. Below 2 there is no variance."""
    plan, lanes, top = run.plan, 32 * WIDTH, 48
    if plan.program.layout.wrappers:  # Each lane would need a warm-up of its own.
        lanes, top = 8 * WIDTH, 24
    tally = run.advance(effort._replace(lanes=lanes))
    for name in (name for name in plan.measures if name not in plan.program.shares):
        sums = tally.channels[plan.program.measures[name][0]].reshape(lanes, -1)
        means = np.median(sums / tally.channels[STEPS][:, None], axis=0)
        sizes = np.sort(np.abs(sums - means * tally.channels[STEPS][:, None]), axis=0)[-top - 1 :]
        sizes = sizes[:, sizes[0] > 1e-9 * np.abs(sums).mean(axis=0)]
        if np.any(np.log(sizes[1:] / sizes[:1]).mean(axis=0) > 1 / 2.3):
            yield Doubt(
                "heavy-tails",
                f"The sums of {name} have tails so heavy that their variance may be infinite, and "
                "then no interval holds.",
                "Run longer; if this stays, use a quantile or a share in place of the mean.",
            )


def _growing_tangents(run: Run, key: jax.Array) -> Iterator[Doubt]:
    """Where the state carries exponential clocks over, its tangent may differ but must not grow."""
    plan, values = run.plan, run.values
    if plan.program.layout.runnable(values).regenerates_by_construction or not plan.parameters:
        return
    pathwise = with_methods(plan, dict.fromkeys(plan.table, Pathwise.name))
    run, spreads = Run(pathwise, values, key), []
    for length in (2**11, 2**16):
        run.advance(Effort(WIDTH, steps=WIDTH * length))
        least, most = run.epochs()
        spreads.append(regenerations.spread(least[1], most[1]))
    if spreads[1] > 3.5 * spreads[0] > 0:
        yield regenerations.DERIVATIVE


def _rival(prepared: Prepared, method: Method, key: jax.Array) -> Sample | None:
    """A run that takes `method` wherever it is valid, if it has any such place and does not fail.

    Coupled paths are for jumps that have no score, or only one with a window.
    """
    plan, program, failed = prepared.plan, prepared.plan.program, dict(prepared.attempt.fallbacks)

    def suits(measure: str, parameter: int) -> bool:
        lacks = jumping(program, measure) & (
            -1 if plan.cycles.lag_window else unscored(program, measure)
        )
        if method.couples_paths and not lacks >> parameter & 1:
            return False
        return not method.invalid_for(program, measure) >> parameter & 1

    # Where the driver has given up one method, only differences are left to compare with.
    pairs = (pair for pair in plan.table if pair not in failed or isinstance(method, Differences))
    other = with_methods(plan, {pair: method.name for pair in pairs if suits(*pair)})
    run = Run(other, prepared.values, key)
    if other == plan or (method.couples_paths and any(method.pilot(run, prepared.effort))):
        return None
    sample = sampling.measure(run, prepared.effort)
    unmet = method.couples_paths and any(doubt.fallback for doubt in method.check(run, sample))
    return None if unmet else sample


def _disagreements(first: Sample, others: list[Sample]) -> Iterator[Doubt]:
    plan, layout = first.plan, first.plan.program.layout
    found, unordered = [], []
    for other, name in itertools.product(others, plan.measures):
        slopes = (sample.estimates[name].gradient[0] for sample in (first, other))
        parts = (disagree(first, other, name, len(others) * first.size), *slopes)
        flags, mine, rival = (layout.split(plan.parameters, part) for part in parts)
        for index in plan.parameters:
            used = [METHODS[sample.plan.table[name, index]] for sample in (first, other)]
            if used[0] != used[1] and np.any(flag := flags[index]):
                a, b = (np.asarray(side[index])[flag].flat[0] for side in (mine, rival))
                where = f"{name} in {layout.parameters[index].name}"
                text = f"for {where}, {a:.4g} by {used[0].title} but {b:.4g} by {used[1].title}"
                pathwise = any(isinstance(method, Pathwise) for method in used)
                claimed = pathwise and rests_on_commuting(plan.program, name) >> index & 1
                (unordered if claimed else found).append(text)
    if unordered:
        yield Doubt(
            "false-commuting",
            f"`commutes_for` makes a false claim, so IPA is biased: {'; '.join(unordered[:4])}.",
            "Return False for that measure, or leave out the parameter. Two events commute only if "
            "either order leads to the same state, and neither cancels the other.",
        )
    if found:
        yield Doubt(
            "disagreement",
            f"The methods disagree: {'; '.join(found[:4])}.",
            'If IPA is the odd one out, a measure jumps: use method="auto". If the score is, check '
            "each law's log_density against its sampler, and `regenerates`.",
        )
