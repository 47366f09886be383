"""The cheap checks that every run on the host gets."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._engine.run import Run
from jaxregen._estimators.ratios import Replicates, Sample, skewness, stderr

_FEW_CYCLES = 100
# An estimate this skewed has an interval that covers too seldom.
_SKEW = 0.3


class Finding(NamedTuple):
    """A reason to doubt a result, and what to do about it. `kind` is a short name for programs."""

    kind: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


def doubts(run: Run, sample: Sample) -> list[Finding]:
    cheap = (_unobserved, _no_gradient, _kinks)
    scored = any(direction.scored for direction in sample.plan.directions)
    scored |= sample.plan.program.layout.runnable(run.values)._weighs_cycles
    # A false cycle misleads the score. A pathwise average over lanes does not lean on it.
    cycles = (f for f in false_epochs(run) if scored or f.kind != "false-regeneration")
    short = too_short(sample.tally.cycles.sum(), sample.estimates)
    return [*short, *(finding for check in cheap for finding in check(sample)), *cycles]


def is_skewed(rows: np.ndarray, limit: float = _SKEW) -> np.ndarray:
    return np.abs(skewness(rows)) > limit


def too_short(cycles: float, estimates: Mapping[str, Iterable[np.ndarray]]) -> Iterator[Finding]:
    if cycles < _FEW_CYCLES:
        message = f"The run has only {cycles:.0f} cycles, too few for its intervals to hold."
        yield Finding("few-cycles", message, "Run longer.")
        return
    skewed = [name for name, parts in estimates.items() if any(is_skewed(p).any() for p in parts)]
    if skewed:
        yield Finding(
            "heavy-tails",
            f"A few cycles dominate the estimates for {', '.join(skewed)}, so their intervals may "
            "be too narrow.",
            "Run longer; if this stays, the tails are too heavy for an interval.",
        )


def _unobserved(sample: Sample) -> Iterator[Finding]:
    for name, estimate in sample.estimates.items():
        if not np.all(np.isfinite(estimate.value)):
            yield Finding(
                "unobserved",
                f"The denominator of {name} was 0 in all or nearly all of the run, so its estimate "
                "or its interval is not a number.",
                "Run longer, or leave it out with measures=.",
            )
        elif not any(map(np.any, estimate)) and sample.plan.program.step.uniforms:
            yield Finding(
                "unobserved",
                f"{name} was 0 throughout the run. Either it cannot occur, or it is too rare for "
                "this run to see, and then its interval and its gradient of 0 mean nothing.",
                "Run longer, or leave it out with measures=.",
            )


def _no_gradient(sample: Sample) -> Iterator[Finding]:
    layout = sample.plan.program.layout
    names = [
        layout.parameters[parameter].name
        for direction, unseen in zip(sample.plan.directions, sample.tally.unseen, strict=True)
        for parameter, span in layout.spans(direction.parameters).items()
        if unseen is not None and np.any(unseen[:, span])
    ]
    if names:
        yield Finding(
            "moving-support",
            f"Some derivatives with respect to {', '.join(names)} are NaN: a probability is 0, and "
            "no score can see an outcome that never occurs.",
            'Use method="fd" for them.',
        )


def kinked(right: Replicates, left: Replicates) -> np.ndarray:
    """The test of differentiability (Homem-de-Mello 2001, Theorem 4.2), for each derivative.

    The mean has a kink if and only if the two one-sided sums of a cycle differ with a positive
    probability. They are computed on one path, so without a kink they are equal to rounding.
    """
    gap = right.gradient - left.gradient
    rounding = 1e-9 * np.maximum(np.abs(right.gradient[0]), np.abs(left.gradient[0]))
    return np.abs(gap[0]) > 3 * stderr(gap) + rounding


def _kinks(sample: Sample) -> Iterator[Finding]:
    plan, layout = sample.plan, sample.plan.program.layout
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
    found = []
    for name, left in sample.side("left").items():
        right = sample.estimates[name]
        parts = (kinked(right, left), left.gradient[0], right.gradient[0])
        flags, lefts, rights = (layout.split(plan.parameters, part) for part in parts)
        for index in (index for index, flag in flags.items() if np.any(flag)):
            a, b = (np.asarray(side[index])[flags[index]].flat[0] for side in (lefts, rights))
            where = f"{name} in {layout.parameters[index].name}"
            found.append(f"{where} ({a:.4g} from the left, {b:.4g} from the right)")
    if found:
        yield Finding(
            "kink",
            f"Ties make a kink, where there is no gradient: {'; '.join(found[:3])}"
            f"{', and others' * (len(found) > 3)}. The derivatives given are those from the right.",
            "Use jaxregen.directional for both sides.",
        )


def spread(least: Any, most: Any) -> float:
    """The widest range in a tree of arrays, where that is more than rounding."""
    widest = 0.0
    for low, high in zip(jax.tree.leaves(least), jax.tree.leaves(most), strict=True):
        differs = (low < high) & ~np.isclose(low, high, rtol=1e-9, atol=0)
        widest = max(widest, np.max(high[differs] - low[differs], initial=0.0))
    return widest


def false_epochs(run: Run) -> Iterator[Finding]:
    program = run.plan.program
    if program.layout.runnable(run.values)._vouched:
        return
    (low, lows), (high, highs) = run.epochs()
    if any(spread(low[leaf], high[leaf]) for leaf in program.visible(run.values)):
        yield Finding(
            "false-regeneration",
            "A declared regeneration is false: the state is not the same each time, so a cycle "
            "depends on what the last one carried over, and a score is biased.",
            "Set `regenerates` only in one state, and draw what is random about the next cycle in "
            'later steps; or use estimator="batch-means", or models.Split.',
        )
    elif not spread(low, high) and spread(lows, highs):
        yield DERIVATIVE


DERIVATIVE = Finding(
    "derivative-regeneration",
    "The derivative does not regenerate: the tangent of the state differs from one regeneration to "
    "the next (Glasserman and Glynn 1992, Example 3.1), so IPA may not converge.",
    'Set `regenerates` only where a small change of a parameter would too, or use method="fd".',
)
