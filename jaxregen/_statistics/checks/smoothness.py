"""Checks that the mean is smooth where a run differentiates it."""

from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from jaxregen._derive.methods import past_a_ramp
from jaxregen._derive.plan import make_plan
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks.jumps import missed_jumps
from jaxregen._statistics.differences import undifferenced
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Replicates, Sample, stderr
from jaxregen._trace.layout import Values
from jaxregen._trace.program import Program
from jaxregen._trace.scored_kinks import standing_ties, tying

# The most numbers whose scores are taken from both sides, which needs a tangent for each.
_MOST_SIDED = 64


def smoothness_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    yield from _kinks(sample)
    yield from _scored_kinks(run)
    yield from _ramps(run, sample)


def kinked(right: Replicates, left: Replicates) -> np.ndarray:
    """The test of differentiability (Homem-de-Mello 2001, Theorem 4.2), for each derivative.

    The mean has a kink if and only if the two one-sided sums of a cycle differ with a positive
    probability. They are computed on one path, so without a kink they are equal to rounding.
    """
    gap = right.gradient - left.gradient
    rounding = 1e-9 * np.maximum(np.abs(right.gradient[0]), np.abs(left.gradient[0]))
    rounding += 1e-14 * np.abs(right.value[0])[..., None]  # That of a derivative of 0.
    return np.abs(gap[0]) > 3 * stderr(gap) + rounding


def _ramps(run: Run, sample: Sample) -> Iterator[Finding]:
    program = run.plan.program
    if missed := sorted(missed_jumps(run, sample)):
        places = [f"{name} in {program.layout.parameters[p].name}" for name, p in missed]
        scored = all(past_a_ramp(program, *pair) == "lr" for pair in missed)
        yield Finding(
            "disagreement",
            f"The derivative is wrong for {_some(places)}: the paths change by more than their "
            "tangents say. The step has a ramp so steep that it acts as a jump, or a custom_jvp "
            "that is not its derivative.",
            f'Use method="{"lr" if scored else "fd"}", or write the jump as a comparison.',
        )


def _some(places: list[str]) -> str:
    return "; ".join(places[:3]) + ", and others" * (len(places) > 3)


def _kinks(sample: Sample) -> Iterator[Finding]:
    plan = sample.plan
    if not any(direction.side == "left" for direction in plan.directions):
        return
    probed = [name for name in plan.measures if (p := sample.probes(name)) and kinked(*p).any()]
    if probed:
        yield Finding(
            "kink",
            f"Ties make a kink in {', '.join(probed)}, where there is no gradient. With this many "
            "parameters, each tie takes the mean of its two branches.",
            "Use jaxregen.directional for the two sides along a direction.",
        )
    if found := _two_slopes(sample):
        yield Finding(
            "kink",
            f"Ties make a kink, where there is no gradient: {_some(found)}. The derivatives "
            "given are those from the right.",
            "Use jaxregen.directional for both sides.",
        )


def _two_slopes(sample: Sample) -> list[str]:
    plan, layout, found = sample.plan, sample.plan.program.layout, []
    for name, left in sample.side("left").items():
        right = sample.estimates[name]
        parts = (kinked(right, left), left.gradient[0], right.gradient[0])
        flags, lefts, rights = (layout.split(plan.parameters, part) for part in parts)
        for index in (index for index, flag in flags.items() if np.any(flag)):
            a, b = (np.asarray(side[index])[flags[index]].flat[0] for side in (lefts, rights))
            where = f"{name} in {layout.parameters[index].name}"
            found.append(f"{where} ({a:.4g} from the left, {b:.4g} from the right)")
    return found


def _scored_kinks(run: Run) -> Iterator[Finding]:
    plan = run.plan
    if any(d.scored and d.side != "right" for d in plan.directions):
        return
    scores = {
        name: [p for p, method in zip(plan.parameters, row, strict=True) if method.startswith("lr")]
        for name, row in zip(plan.measures, plan.methods, strict=True)
    }
    if found := scored_ties(plan.program, run.values, run.key, scores, run.efforts[-1]):
        yield Finding(
            "kink",
            f"Ties make a kink, where there is no gradient: {_some(found)}. The derivatives "
            "given are those from the right; for an array, each tie may take its branches' mean.",
            "Use jaxregen.directional for both sides.",
        )


def scored_ties(
    program: Program,
    values: Values,
    key: jax.Array,
    scores: Mapping[str, Sequence[int]],
    effort: Effort,
) -> list[str]:
    """Where the scores of each measure, for its parameters, differ from left to right.

    The left side costs a run of its own. That is made only if a tie cannot be ruled out, and goes
    on to `effort` only if its first part meets one.
    """
    wanted = {parameter for parameters in scores.values() for parameter in parameters}
    tied = tying(program, values) if wanted else 0
    parameters = sorted(parameter for parameter in wanted if tied >> parameter & 1)
    if sum(program.layout.parameters[parameter].size for parameter in parameters) > _MOST_SIDED:
        sure = standing_ties(program, values) & sum(1 << parameter for parameter in parameters)
        return [f"each measure in {name}" for name in program.layout.names(sure)]
    # A plan has the same parameters for each measure, and makes no direction for differences.
    table = {
        name: {p: "lr" if p in own else "fd" for p in parameters}
        for name, own in scores.items()
        if not set(own).isdisjoint(parameters)
    }
    if not table:
        return []
    run = Run(make_plan(program, table).both_sides(), values, key)
    first = effort._replace(**{effort.unit: min(effort.size, max(effort.size // 16, 2**16))})
    sample = undifferenced(run.plan, run.advance(first))
    pairs = ((sample.estimates[name], left) for name, left in sample.side("left").items())
    if all(np.allclose(a.gradient, b.gradient, 1e-9, 0, equal_nan=True) for a, b in pairs):
        return []
    return _two_slopes(undifferenced(run.plan, run.advance(effort)))
