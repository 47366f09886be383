"""Checks that a run's intervals can hold: enough cycles, light tails, something seen."""

from collections.abc import Container, Iterable, Iterator, Mapping

import numpy as np

from jaxregen._base.types import Array
from jaxregen._ir.validity import remedy_for_rarity
from jaxregen._run.run import Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.checks.constants import constant_doubts, constant_signs
from jaxregen._statistics.checks.tails import tail_doubts
from jaxregen._statistics.findings import Doubt, Sign
from jaxregen._statistics.ratios import Replicates, Sample, skewness, stderr

_FEW_CYCLES = 100
# An estimate this skewed has an interval that covers too seldom.
_SKEW = 0.3
# In cycles' worth of a measure, and as a share of it.
_SLIGHT, _ROUNDING = 4, 1e-12


def interval_doubts(run: Run, sample: Sample) -> Iterator[Doubt]:
    yield from tail_doubts(run, sample)
    short = sample_size_doubts(
        sample.cycles, without_negligible_derivatives(run, sample), run.plan.program.shares
    )
    for finding in (*short, *constant_doubts(run, sample)):
        offer = remedy_for_rarity(run.plan.program.layout.build(run.values))
        yield finding._replace(remedy=finding.remedy + offer)


def interval_signs(variants: Variants, sample: Sample) -> Iterator[Sign]:
    """What `interval_doubts` reads from the sums. See `_driver/screening.py`."""
    yield sample.tally.cycles.sum(axis=0) < _FEW_CYCLES
    for value, gradient in without_negligible_derivatives(variants, sample).values():
        skewed = is_skewed(value) | is_skewed(gradient).any(axis=-1)
        yield skewed.reshape(-1, len(variants)).any(axis=0)
    yield from constant_signs(sample)


def without_negligible_derivatives(run: Run | Variants, sample: Sample) -> dict[str, Replicates]:
    """The estimates, with 0 for each derivative whose noise is too slight for its shape to matter.

    One that is 0, as a station's is in the rates of those behind it, still has rounding, and what
    the tangents hold at the two ends of a lane. No lane then moves it by a few cycles' worth of
    the measure, nor by the measure's own error.
    """
    sizes, cycles = parameter_scales(run), np.maximum(sample.tally.cycles.sum(axis=0), 1)
    found = {}
    for name, (value, gradient) in sample.estimates.items():
        level = np.abs(value[0])
        with np.errstate(invalid="ignore"):
            slight = np.minimum(_SLIGHT * level / cycles, stderr(value)) + _ROUNDING * level
            # A measure that is 0, as at a station whose services take no time, has no size of its
            # own, so its largest change stands in.
            change = np.max(np.abs(gradient[0]) * sizes, axis=-1, initial=0.0)
            slight = np.where(level == 0, _SLIGHT * change / cycles, slight)
            most = np.abs(gradient - gradient[0]).max(axis=0) * sizes
        found[name] = Replicates(value, np.where(most < slight[..., None], 0.0, gradient))
    return found


def parameter_scales(run: Run | Variants) -> np.ndarray:
    """By which derivatives become changes of the measure, which can be compared."""
    sizes = np.abs(run.plan.program.layout.join(run.plan.parameters, run.values))
    return np.where(sizes > 0, sizes, 1.0)


def is_skewed(rows: Array, limit: float = _SKEW) -> np.ndarray:
    return np.abs(skewness(rows)) > limit


def sample_size_doubts(
    cycles: float, estimates: Mapping[str, Iterable[Array]], shares: Container[str] = ()
) -> Iterator[Doubt]:
    """A skewed share has seen too few of its events, and cannot have a heavy tail."""
    if cycles < _FEW_CYCLES:
        message = f"The run has only {cycles:.0f} cycles, too few for its intervals to hold."
        yield Doubt("few-cycles", message, "Run longer.")
        return
    skewed = [name for name, parts in estimates.items() if any(is_skewed(p).any() for p in parts)]
    if skewed:
        bounded = all(name in shares for name in skewed)
        yield Doubt(
            "few-cycles" if bounded else "heavy-tails",
            f"A few cycles dominate the estimates for {', '.join(skewed)}, so their intervals may "
            "be too narrow.",
            "Run longer."
            if bounded
            else "Run longer; if this stays, the tails are too heavy for an interval.",
            tuple(skewed),
            is_of_rarity=True,
        )
