"""Checks that a mean has the same derivative from the left as from the right."""

from collections.abc import Iterator

import numpy as np

from jaxregen._statistics.findings import Doubt, Sign, first_few
from jaxregen._statistics.ratios import Replicates, Sample, stderr
from jaxregen._statistics.significance import critical


def kinked(right: Replicates, left: Replicates, comparisons: int = 1) -> np.ndarray:
    """The test of differentiability (Homem-de-Mello 2001, Theorem 4.2), for each derivative.

    The mean has a kink if and only if the two one-sided sums of a cycle differ with a positive
    probability. Where they are computed on one path, without a kink they are equal to rounding.
    """
    gap = right.gradient - left.gradient
    rounding = 1e-9 * np.maximum(np.abs(right.gradient[0]), np.abs(left.gradient[0]))
    rounding += 1e-14 * np.abs(right.value[0])[..., None]  # That of a derivative of 0.
    return np.abs(gap[0]) > critical(len(gap) - 1, comparisons) * stderr(gap) + rounding


def kink_doubts(sample: Sample) -> Iterator[Doubt]:
    plan = sample.plan
    if not _has_left_side(sample):
        return
    if probed := [
        n for n in plan.measures if (sides := sample.probes(n)) and kinked(sides[0], sides[1]).any()
    ]:
        yield Doubt(
            "kink",
            f"Ties make a kink in {', '.join(probed)}, where there is no gradient. With this many "
            "parameters, each tie takes the mean of its two branches.",
            "Use jaxregen.directional for the two sides along a direction.",
        )
    if places := kinks_in(sample):
        yield kink_at(places)


def kink_signs(sample: Sample) -> Iterator[Sign]:
    """What `kink_doubts` reads from the sums of variants."""
    for name, left in sample.side("left").items() if _has_left_side(sample) else ():
        yield np.moveaxis(kinked(sample.estimates[name], left), -1, 0)
        if sides := sample.probes(name):
            yield kinked(sides[0], sides[1]).any(axis=-1)


def _has_left_side(sample: Sample) -> bool:
    return "left" in {*sample.gradients, *(d.side for d in sample.plan.directions)}


def kink_at(places: list[str], proviso: str = "") -> Doubt:
    return Doubt(
        "kink",
        f"Ties make a kink, where there is no gradient: {first_few(places)}. The derivatives "
        f"given are those from the right{proviso}.",
        "Use jaxregen.directional for both sides.",
    )


def kinks_in(sample: Sample) -> list[str]:
    """Each derivative that has two values, in words."""
    plan, layout, found = sample.plan, sample.plan.program.layout, []
    # Sums on one path cannot raise a false alarm, however many are compared.
    comparisons = sample.size if "left" in sample.gradients else 1
    for name, left in sample.side("left").items():
        right = sample.estimates[name]
        parts = (kinked(right, left, comparisons), left.gradient[0], right.gradient[0])
        flags, lefts, rights = (layout.split(plan.parameters, part) for part in parts)
        for index in (index for index, flag in flags.items() if np.any(flag)):
            a, b = (np.asarray(side[index])[flags[index]].flat[0] for side in (lefts, rights))
            where = f"{name} in {layout.parameters[index].name}"
            found.append(f"{where} ({a:.4g} from the left, {b:.4g} from the right)")
    return found
