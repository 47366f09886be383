"""The cheap checks that every run on the host gets. Each returns warnings in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxregen._engine.lane import Tally
from jaxregen._engine.plan import Plan
from jaxregen._estimators.ratios import Replicates

_FEW_CYCLES = 100
# An estimate this skewed has an interval that covers too seldom.
_SKEW = 0.3


def doubts(plan: Plan, tally: Tally, estimates: Mapping[str, Replicates]) -> list[str]:
    return [*too_short(tally, estimates), *_unobserved(plan, estimates), *_no_gradient(plan, tally)]


def skewness(rows: np.ndarray) -> np.ndarray:
    """The skewness of an estimate, from its replicates. It nears 1 when one lane dominates."""
    spread = rows[1:].mean(axis=0) - rows[1:]
    squares = np.sum(spread**2, axis=0)
    # A spread that is only rounding has no shape.
    varies = squares > (1e-12 * np.abs(rows[0])) ** 2 * len(rows)
    return np.where(varies, np.sum(spread**3, axis=0) / np.where(varies, squares, 1) ** 1.5, 0.0)


def too_short(tally: Tally, estimates: Mapping[str, Replicates]) -> Iterator[str]:
    if tally.cycles.sum() < _FEW_CYCLES:
        yield (
            f"The run has only {tally.cycles.sum():.0f} cycles, too few for its intervals to hold. "
            "Run longer."
        )
        return
    skewed = [
        name
        for name, estimate in estimates.items()
        if any(np.any(np.abs(skewness(rows)) > _SKEW) for rows in estimate)
    ]
    if skewed:
        yield (
            f"A few cycles dominate the estimates for {', '.join(skewed)}, so their intervals may "
            "be too narrow. Run longer; if this stays, the tails are too heavy for an interval."
        )


def _unobserved(plan: Plan, estimates: Mapping[str, Replicates]) -> Iterator[str]:
    program = plan.program
    for name, estimate in estimates.items():
        if not np.all(np.isfinite(estimate.value)):
            yield (
                f"The denominator of {name} was 0 in all or nearly all of the run, so its estimate "
                "or its interval is not a number. Run longer, or leave it out with measures=."
            )
        elif not np.any(estimate.value) and program.step.uniforms:
            yield (
                f"{name} was 0 throughout the run. Either it cannot occur, or it is too rare for "
                "this run to see: then its interval and its gradient of 0 mean nothing."
            )


def _no_gradient(plan: Plan, tally: Tally) -> Iterator[str]:
    layout = plan.program.layout
    names = [
        layout.parameters[parameter].name
        for direction, unseen in zip(plan.directions, tally.unseen, strict=True)
        for parameter, span in layout.spans(direction.parameters).items()
        if unseen is not None and np.any(unseen[:, span])
    ]
    if names:
        yield (
            f"Some derivatives with respect to {', '.join(names)} are NaN: a probability is 0, and "
            'no score can see an outcome that never occurs. Use method="fd" for them.'
        )
