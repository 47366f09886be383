"""What one run says of the cost and the constraints."""

from typing import Any, NamedTuple

import numpy as np

from jaxregen._driver.preparing import Prepared
from jaxregen._driver.running import Outcome
from jaxregen._estimators.quantile_search import Located, solved
from jaxregen._estimators.quantiles import review_quantiles
from jaxregen._estimators.tail_curve import Target
from jaxregen._optimize.constraints import Balance
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Replicates, Sample, debiased
from jaxregen._trace.program import STEPS

#: With more parameters than this, no Hessian is estimated.
MOST_FOR_NEWTON = 100


class Summary(NamedTuple):
    """All that a search needs of a run on its way, which is what a checkpoint keeps."""

    values: np.ndarray
    slopes: np.ndarray
    slope: np.ndarray
    #: Each measure and its gradient, from all lanes.
    means: dict[str, Replicates]
    cycle_length: Any


class Observation:
    """One run at one point: the cost and then each constraint, with their gradients.

    `values` and `slopes` have a row for each jackknife replicate. A ratio of few cycles is biased,
    and so is a curved cost of noisy means; `value` and `slope` are free of the first order of both.
    """

    def __init__(self, point: np.ndarray, summary: Summary) -> None:
        self.point, self.summary = point, summary
        self.values, self.slopes, self.slope, self.means, self.cycle_length = summary
        self.value, self.gradient = debiased(self.values), self.slope[0]

    @property
    def deviations(self) -> list[np.ndarray]:
        """For `value` and `slope`, rows whose outer products add up to the covariance."""
        shrink = np.sqrt(1 - 1 / (len(self.values) - 1))
        return [(rows[1:] - rows[1:].mean(axis=0)) * shrink for rows in (self.values, self.slopes)]

    def lagrangian(self, balance: Balance) -> np.ndarray:
        """The replicates of its gradient. The part of the budgets is constant, and left out."""
        weights = np.r_[1, balance.multipliers][: len(self.value)]
        return np.einsum("rkp,k->rp", self.slopes, weights)


class Simulated(Observation):
    """One that still has its run, as one from a checkpoint has not."""

    def __init__(
        self,
        point: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        run: Run,
        shares: Sample,
        located: dict[Target, Located],
    ) -> None:
        self.run, self.shares, self.located = run, shares, located
        self.sample = sample = solved(shares, located)
        means = {n: Replicates(x.value[:1], x.gradient[:1]) for n, x in sample.estimates.items()}
        length = sample.tally.channels[STEPS].sum() / sample.tally.cycles.sum()
        kept = slopes if len(point) <= MOST_FOR_NEWTON else slopes[:1]
        super().__init__(point, Summary(values, kept, debiased(slopes), means, length))

    def review(self, prepared: Prepared, with_gradients: bool) -> list[Doubt]:
        """The driver's doubts; or its `Replan`."""
        shares, located = self.shares, self.located
        if not with_gradients:  # Some of very many derivatives are always rough.
            shares = shares._replace(estimates={n: _bare(x) for n, x in shares.estimates.items()})
            located = {t: each._replace(rows=_bare(each.rows)) for t, each in located.items()}
        return list(review_quantiles(prepared, Outcome(self.run, shares), located))


def _bare(rows: Replicates) -> Replicates:
    return Replicates(rows.value, np.zeros_like(rows.gradient))
