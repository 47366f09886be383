"""Decides how long a run must be to reach `rtol`."""

import dataclasses

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.time_limit import time_limit
from jaxregen._methods.registry import methods_in
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.checks.intervals import (
    is_skewed,
    parameter_scales,
    without_negligible_derivatives,
)
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Replicates, Sample, stderr

_SKEW = 0.18
# The variance of a score lies in the longest cycles, so a run must be this many times the longest.
_OUTLASTS = 2000


@dataclasses.dataclass(frozen=True)
class Precision:
    """Every 95% interval must reach at most `rtol` to each side, relative to its estimate.

    A derivative is judged by the change that a relative change of its parameter makes, against
    the largest such change or the value itself. So a derivative near 0 does not hold up the run.
    """

    rtol: float
    max_steps: float

    def __post_init__(self) -> None:
        if not (isinstance(self.rtol, float | np.floating) and 0 < self.rtol < 1):
            raise ArgumentError(f"rtol must lie between 0 and 1, but it is {self.rtol!r}.")

    def next_effort(
        self, run: Run, effort: Effort, sample: Sample
    ) -> tuple[Effort | None, list[Doubt]]:
        """The effort to go on to; or None, with a warning if the run stops short of `rtol`."""
        worst, error = _least_precise(run, sample)
        needed = (error / self.rtol) ** 2
        room = self.max_steps / sample.steps
        # Stopping favours runs that have missed the long cycles, so ask more than a warning does.
        skewed = (
            is_skewed(rows, _SKEW)
            for part in without_negligible_derivatives(run, sample).values()
            for rows in part
        )
        unsound = sample.cycles < 1000 or (any(map(np.any, skewed)) and needed > 1e-3)
        unsound |= _is_short_for_a_score(run, sample.steps)
        if needed <= 1 and not (unsound and room > 2):
            return None, []
        # A rough estimate may yet move far, so only a sound one shows that rtol is out of reach.
        if room < 1.05 or (needed > 4 * room and not unsound and sample.cycles > 1e6):
            message = (
                f"rtol={self.rtol} was not reached: the estimates for {worst} are within "
                f"{error:.2g}, and it would take more than max_steps={self.max_steps:.3g}."
            )
            remedy = "Raise rtol or max_steps; a mean of 0 has no relative precision."
            return None, [Doubt("precision", message, remedy)]
        growth = min(max(1.15 * needed, 2 if unsound else 1.2), 16, room)
        if np.isfinite(effort.cycles):
            return effort._replace(cycles=np.ceil(growth * sample.cycles)), []
        return effort._replace(steps=growth * sample.steps), []

    def out_of_time(self, run: Run, sample: Sample) -> Doubt:
        worst, error = _least_precise(run, sample)
        message = (
            f"{time_limit()} passed before rtol={self.rtol} was sure: the estimates for {worst} "
            f"are within {error:.2g}."
        )
        return Doubt("precision", message, "Raise rtol or max_seconds.")


def _least_precise(run: Run, sample: Sample) -> tuple[str, float]:
    """A measure, and its largest relative error."""
    sizes = parameter_scales(run)
    errors = {
        name: max(np.max(part, initial=0.0) for part in relative_errors(rows, sizes))
        for name, rows in sample.estimates.items()
    }
    return max(errors.items(), key=lambda pair: pair[1])


def _is_short_for_a_score(run: Run, steps: float) -> bool:
    scored = any(method.needs_true_cycles for method in methods_in(run.plan))
    cyclic = run.plan.program.layout.estimator == "regenerative"
    return scored and cyclic and steps < _OUTLASTS * run.longest_cycle()


def relative_errors(rows: Replicates, sizes: np.ndarray) -> list[np.ndarray]:
    """The half-widths of the value and of the gradient, as `Precision` judges them."""
    value = np.abs(rows.value[0])
    changes = np.nan_to_num(np.abs(rows.gradient[0]) * sizes)
    scale = np.maximum(value, np.max(changes, axis=-1, initial=0.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = [stderr(rows.value) / value, stderr(rows.gradient) * sizes / scale[..., None]]
    return [1.97 * np.nan_to_num(error, posinf=1e9) for error in errors]
