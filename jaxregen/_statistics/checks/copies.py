"""Checks that the copies of a path were followed for as long as they differed."""

from collections.abc import Iterator

from jaxregen._derive.excursions import UNMET, excursions_of, plan_of
from jaxregen._run.run import Run
from jaxregen._statistics.checks.diagnostics import false_epochs
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Sample, copying

# More than this share of the pairs may not be cut short.
_UNMET = 0.005


def copy_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    runs = excursions_of(sample.plan)
    if runs:  # A copy stops where its cycle ends.
        yield from (each for each in false_epochs(run) if each.kind == "false-regeneration")
    for place, how in enumerate(runs):
        sums = sample.nudges[copying(place)][0][0].tally.channels
        unmet, pairs = (sums[channel].sum() for channel in plan_of(how).program.measures[UNMET])
        if unmet > _UNMET * pairs:
            names = how.layout.names(sum(1 << parameter for parameter in how.parameters))
            yield Finding(
                "unmet",
                f"The derivatives of {', '.join(how.measures)} in {', '.join(names)} may be "
                f"biased: {unmet / pairs:.1%} of the copies of the path still differed from one "
                "another when they were cut short.",
                'Give a longer batch_steps=, or use method="fd".',
            )
