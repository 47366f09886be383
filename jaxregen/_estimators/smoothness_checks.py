"""Checks that the mean is smooth where a run differentiates it."""

from collections.abc import Iterator

import numpy as np

from jaxregen._engine.run import Run
from jaxregen._estimators.findings import Finding
from jaxregen._estimators.ratios import Replicates, Sample, stderr


def smoothness_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    yield from _kinks(sample)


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
