"""Checks that a run's intervals can hold: enough cycles, light tails, something seen."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxregen._run.run import Run
from jaxregen._statistics.checks.constants import unobserved
from jaxregen._statistics.checks.tails import unseen_tails
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Sample, skewness
from jaxregen._trace.validity import remedy_for_rarity

_FEW_CYCLES = 100
# An estimate this skewed has an interval that covers too seldom.
_SKEW = 0.3


def interval_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    yield from unseen_tails(run, sample)
    short = too_short(sample.tally.cycles.sum(), sample.estimates)
    for finding in (*short, *unobserved(run, sample)):
        offer = remedy_for_rarity(run.plan.program.layout.build(run.values))
        yield finding._replace(remedy=finding.remedy + offer)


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
