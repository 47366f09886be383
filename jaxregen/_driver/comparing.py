"""Pilots that set one method against another: for its bias, or for its work to a precision.

They have keys of their own, and their numbers are not used again. Work is counted and not timed,
so that a key gives one result on any machine.
"""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxregen._base.errors import JaxregenError
from jaxregen._derive.plan import Pair, Plan
from jaxregen._driver.precision import Precision, relative_errors
from jaxregen._ir.analyses.ramps import ramps
from jaxregen._ir.analyses.scored_kinks import parameters_at_ties
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._methods import sampling, steep_ramps
from jaxregen._methods.base import Method
from jaxregen._methods.conditions import jumping, unscored
from jaxregen._methods.differences import Differences
from jaxregen._methods.planning import with_methods
from jaxregen._methods.registry import METHODS, automatic_methods, methods_in
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks.intervals import is_skewed, parameter_scales
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample, stderr
from jaxregen._statistics.significance import critical
from jaxregen.models._events.lockstep import TICKS

_PILOT_STEPS, _RIVAL_STEPS = 2**18, 2**21
# Rivals take seconds to compile. A run of this many operations takes about half a minute.
_LONG = 1.5e11
# Differences in lockstep often gain the most, and are tried in a run this many times as short, if
# it is longer than a default one. For each so many events, they compile in about that time.
_QUICK, _DEFAULT_STEPS, _FEW_EVENTS = 25, 2e7, 24
# Otherwise they are tried if they take up to this many copies of the model.
_MOST_COPIES = 33
# A call of a given length may take this many times as long for a change of method.
_LONGER = 7
# Another method replaces the one in use only if it is this many times as quick. A smaller gain
# could be the noise of the pilot.
_GAIN = 1.5
# The share by which differences may be biased.
_BIAS = 0.02


def disagree(first: Sample, second: Sample, measure: str, comparisons: int) -> np.ndarray:
    """For each derivative of `measure`, whether the two differ by more than noise and the bias of
    differences explain."""
    ours, theirs = (sample.estimates[measure].gradient for sample in (first, second))
    noise = critical(first.lanes, comparisons) * np.hypot(stderr(ours), stderr(theirs))
    bias = _BIAS * np.maximum(np.abs(ours[0]), np.abs(theirs[0]))
    return np.abs(ours[0] - theirs[0]) > noise + bias + 1e-12


def cross_check(run: Run, effort: Effort) -> list[Doubt]:
    """Derivatives by coupled paths whose tangents may meet a ramp, set against differences."""
    plan, key = run.plan, jax.random.fold_in(run.key, 2**29 - 1)
    suspects = [
        pair
        for pair, name in plan.table.items()
        if METHODS[name].couples_paths and _may_meet_a_ramp(plan, pair, METHODS[name])
    ]

    def contradicted() -> frozenset[Pair]:
        plans = plan, with_methods(plan, dict.fromkeys(suspects, Differences.name))
        ours, theirs = (_pilot(run, each, effort, _RIVAL_STEPS // 2, key) for each in plans)
        if ours is None or theirs is None:
            return frozenset()
        spans = plan.program.layout.spans(plan.parameters)
        flags = {measure: disagree(ours, theirs, measure, ours.size) for measure, _ in suspects}
        return frozenset((m, p) for m, p in suspects if flags[m][..., spans[p]].any())

    found = run.once("cross-check", contradicted) if suspects else frozenset()
    return list(steep_ramps.doubts(plan.program, found))


def most_efficient_plan(
    run: Run, effort: Effort, precision: Precision | None, free: Sequence[Pair]
) -> Plan:
    """The plan of `run`; or, if that will be long, one that reaches a precision with less work.

    It has other methods for some of the `free` derivatives.
    """
    plan, steps = run.plan, effort.steps
    free = [pair for pair in free if plan.table[pair] != Differences.name and _rivals(plan, pair)]
    if not free or not (precision or np.isfinite(steps)):
        return plan
    keys = (jax.random.fold_in(run.key, 2**29 + index) for index in itertools.count())
    if precision is not None:
        if (first := _pilot(run, plan, effort, _PILOT_STEPS, next(keys))) is None:
            return plan
        steps = min(
            max(_steps_needed(run, first).values()) / precision.rtol**2, precision.max_steps
        )
    operations = steps * len(plan.program.step.ops) * _cost(plan)
    if operations < (_LONG / _QUICK if steps > _DEFAULT_STEPS else _LONG):
        return plan
    rivals = {}
    for method in automatic_methods() if operations >= _LONG else [METHODS[Differences.name]]:
        pairs = [pair for pair in free if _can_take_over(plan, pair, method)]
        other = with_methods(plan, dict.fromkeys(pairs, method.name))
        if pairs and (length := _trial_steps(other, method, operations)):
            rivals[method.name] = pairs, other, length

    def trial(other: Plan, steps: int) -> Sample | None:
        sample = _pilot(run, other, effort, steps, next(keys))
        return None if sample is None or _has_uncoupled_pairs(run, sample) else sample

    if (
        not rivals
        or (own := trial(plan, _RIVAL_STEPS // (1 if operations >= _LONG else 2))) is None
    ):
        return plan
    needs: dict[str, dict[Pair, float]] = {}
    for name, (pairs, other, length) in rivals.items():
        if sample := trial(other, length):
            found = _steps_needed(run, sample, wary=True)
            needs[name] = {pair: found[pair] for pair in pairs}
    subsets = (s for size in range(len(needs) + 1) for s in itertools.combinations(needs, size))
    own_needs = _steps_needed(run, own)
    options = [_option(plan, own_needs, {m: needs[m] for m in s}) for s in subsets]
    work, best = min(options, key=lambda option: option[0])
    return best if _GAIN * work < options[0][0] else plan


def coupled_share(before: Plan, after: Plan) -> float:
    """The share of a call's steps that its extra runs may take, once it has changed plans."""
    return min(_LONGER * _cost(before) / _cost(after), 1.0)


def _trial_steps(plan: Plan, method: Method, operations: float) -> int:
    """The length of a trial of `method` in `plan`, for a call of so many operations; 0 for none."""
    if not isinstance(method, Differences):
        return _RIVAL_STEPS
    if (code := method.in_lockstep(plan)) is not None:
        affordable = operations >= _LONG / _QUICK * max(len(code.events) / _FEW_EVENTS, 1)
        return _RIVAL_STEPS // TICKS * affordable
    # Copies of an event model that are not in lockstep soon take their draws for other events.
    suits = not plan.program.layout.has_clocks and method.cost(plan) <= _MOST_COPIES
    return _RIVAL_STEPS * (suits and operations >= _LONG)


def _rivals(plan: Plan, pair: Pair) -> list[Method]:
    """The other methods that would be worth a trial, if they were valid."""
    jumps = jumping(plan.program, pair[0]) >> pair[1] & 1
    others = (method for method in automatic_methods() if method.name != plan.table[pair])
    return [m for m in others if not m.is_biased(plan) and (jumps or not m.may_run_shorter)]


def _can_take_over(plan: Plan, pair: Pair, method: Method) -> bool:
    """Where a tangent may meet a ramp, only the method in use has been checked."""
    if (
        method not in _rivals(plan, pair)
        or method.invalid_for(plan.program, pair[0]) >> pair[1] & 1
    ):
        return False
    if isinstance(method, Differences):  # At a kink they would give the mean slope, and no warning.
        return not (parameters_at_ties(plan.program) | _pathwise_ties(plan)) >> pair[1] & 1
    return not _may_meet_a_ramp(plan, pair, method)


def _pathwise_ties(plan: Plan) -> int:
    """Exponential clocks never run out together."""
    return 0 if plan.program.layout.has_clocks else ties_of(plan.program).parameters


def _may_meet_a_ramp(plan: Plan, pair: Pair, method: Method) -> bool:
    measure, parameter = pair
    scored = method.scored and not unscored(plan.program, measure) >> parameter & 1
    return bool(ramps(plan.program, measure, scored) >> parameter & 1)


def _has_uncoupled_pairs(run: Run, sample: Sample) -> bool:
    coupled = (method for method in methods_in(sample.plan) if method.couples_paths)
    return any(doubt.kind == "unmet" for method in coupled for doubt in method.check(run, sample))


def _option(
    plan: Plan, own: Mapping[Pair, float], rivals: Mapping[str, Mapping[Pair, float]]
) -> tuple[float, Plan]:
    """The work to a precision with the best of `rivals` for each derivative, and that plan."""
    changes, least = {}, dict(own)
    for name, needs in rivals.items():
        for pair, need in needs.items():
            if _GAIN * need < least[pair]:
                changes[pair], least[pair] = name, need
    other = with_methods(plan, changes)
    return max(least.values()) * _cost(other), other


def _steps_needed(run: Run, sample: Sample, wary: bool = False) -> dict[Pair, float]:
    """The steps that each derivative takes to an `rtol` of 1; and at index -1, each value."""
    plan, steps = sample.plan, sample.steps
    spans, sizes, needs = plan.program.layout.spans(plan.parameters), parameter_scales(run), {}
    for name, rows in sample.estimates.items():
        value, slopes = relative_errors(rows, sizes)
        needs[name, -1] = steps * np.max(value, initial=0.0) ** 2
        for parameter, span in spans.items():
            own = rows.gradient[..., span]
            # A pilot that has seen too little would be too sure of itself.
            unsound = wary and (is_skewed(own).any() or not np.isfinite(own).all())
            error = np.max(slopes[..., span], initial=0.0)
            needs[name, parameter] = np.inf if unsound else steps * error**2
    return needs


def _pilot(run: Run, plan: Plan, effort: Effort, steps: int, key: jax.Array) -> Sample | None:
    """None if it fails. The run itself then has the same fault, and reports it."""
    try:
        short = effort._replace(lanes=min(effort.lanes, 128), steps=steps, cycles=np.inf)
        return sampling.measure(Run(plan, run.values, key), short)
    except JaxregenError:
        return None


def _cost(plan: Plan) -> float:
    return 1 + sum(method.cost(plan) for method in methods_in(plan))
