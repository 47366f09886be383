"""Checks that the scores of a run can be trusted."""

from collections.abc import Iterator

import numpy as np

from jaxregen._run.run import Run
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Sample
from jaxregen._trace.program import STEPS

# A score whose mean is this many standard errors from 0 has missed a part of its law.
_OFF_CENTRE = 6
# The sum over n rare outcomes has a skewness of 1 / sqrt(n).
_SKEW = 0.45


def score_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    yield from _moving_support(sample)
    yield from _off_centre(run, sample)


def _moving_support(sample: Sample) -> Iterator[Finding]:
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


def _off_centre(run: Run, sample: Sample) -> Iterator[Finding]:
    """A score has mean 0, but only with its rarest outcomes, which weigh the most, counted in."""
    tally, layout = sample.tally, sample.plan.program.layout
    if len(tally.cycles) < 32:
        return
    names = []
    for direction, sums, unseen in zip(
        sample.plan.directions, tally.scores, tally.unseen, strict=True
    ):
        if sums is None:
            continue
        size = np.maximum(np.abs(layout.join(direction.parameters, run.values)), 1e-5)
        doubtful = _is_doubtful(sums * size, tally.channels[STEPS].mean())
        doubtful &= True if unseen is None else ~unseen.any(axis=0)
        flags = zip(layout.elements(direction.parameters), doubtful, strict=True)
        names += [name for name, flag in flags if flag]
    if names := list(dict.fromkeys(names)):
        yield Finding(
            "score",
            f"The derivatives in {', '.join(names[:5])}{' and others' * (len(names) > 5)} cannot "
            "be trusted: the score does not average to 0, or rests on a few draws. An outcome is "
            "too rare for this run, or samples underflow, or a law's density is not that of its "
            "sampler.",
            "Run longer; make the outcome likelier, or use importance_sampling; or leave the "
            "parameter out with wrt=. jaxregen.check tests a law of your own.",
        )


def _is_doubtful(sums: np.ndarray, steps: float) -> np.ndarray:
    """For each column of the lanes' sums of a score, in units of a relative change."""
    mean, rounding = sums.mean(axis=0), 1e3 * np.finfo(float).eps * steps
    length = np.linalg.norm(sums - mean, axis=0) + rounding
    skew = (((sums - mean) / length) ** 3).sum(axis=0)
    return (np.abs(mean) > _OFF_CENTRE * length / len(sums) + rounding) | (np.abs(skew) > _SKEW)
