"""What one run says of the cost and the constraints."""

import numpy as np

from jaxregen._estimators.pipeline.thresholds import Located, solved
from jaxregen._estimators.quantiles import doubts
from jaxregen._estimators.wrappers.ramps import Target
from jaxregen._optimize.constraints import Balance
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Replicates, Sample, debiased
from jaxregen._trace.program import STEPS


class Observation:
    """One run at one point: the cost and then each constraint, with their gradients.

    `values` and `slopes` have a row for each jackknife replicate. A ratio of few cycles is biased,
    and so is a curved cost of noisy means; `value` and `slope` are free of the first order of both.
    """

    def __init__(
        self,
        point: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        run: Run,
        shares: Sample,
        located: dict[Target, Located],
    ) -> None:
        self.point, self.run, self.shares, self.located = point, run, shares, located
        self.sample = solved(shares, located)
        self.values, self.slopes = values, slopes
        self.value, self.slope = debiased(values), debiased(slopes)
        self.gradient = self.slope[0]

    @property
    def cycle_length(self) -> float:
        return self.sample.tally.channels[STEPS].sum() / self.sample.tally.cycles.sum()

    @property
    def deviations(self) -> list[np.ndarray]:
        """For `value` and `slope`, rows whose outer products add up to the covariance."""
        shrink = np.sqrt(1 - 1 / (len(self.values) - 1))
        return [(rows[1:] - rows[1:].mean(axis=0)) * shrink for rows in (self.values, self.slopes)]

    def doubts(self, with_gradients: bool) -> list[Finding]:
        shares, located = self.shares, self.located
        if not with_gradients:  # Some of very many derivatives are always rough.
            shares = shares._replace(estimates={n: _bare(x) for n, x in shares.estimates.items()})
            located = {t: each._replace(rows=_bare(each.rows)) for t, each in located.items()}
        return doubts(self.run, shares, located)

    def lagrangian(self, balance: Balance) -> np.ndarray:
        """The replicates of its gradient. The part of the budgets is constant, and left out."""
        weights = np.r_[1, balance.multipliers][: len(self.value)]
        return np.einsum("rkp,k->rp", self.slopes, weights)


def _bare(rows: Replicates) -> Replicates:
    return Replicates(rows.value, rows.gradient[..., :0])
