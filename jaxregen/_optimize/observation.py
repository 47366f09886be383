"""What one run says of the cost and the constraints."""

from typing import NamedTuple

import numpy as np

from jaxregen._driver.preparing import Prepared
from jaxregen._driver.running import Outcome
from jaxregen._estimators.quantile_search import Located, solved
from jaxregen._estimators.quantiles import review_quantiles
from jaxregen._estimators.tail_curve import Target
from jaxregen._ir.layout import take_apart
from jaxregen._ir.validity import Status
from jaxregen._model.model import Model
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._results.results import build_result
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Replicates, debiased, stderr

#: With more parameters than this, no Hessian is estimated.
MOST_FOR_NEWTON = 100

Estimates = dict[str, Replicates]


class Observation(NamedTuple):
    """One run at one point: the cost and then each constraint, with their gradients.

    `values` and `slopes` have a row for each jackknife replicate. A ratio of few cycles is biased,
    and so is a curved cost of noisy means; `value` and `slope` are free of the first order of both.
    A checkpoint stores the fields after `point`, in this order.
    """

    point: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    slope: np.ndarray
    #: Each measure and its gradient, from all lanes.
    means: Estimates
    cycle_length: float

    @property
    def value(self) -> np.ndarray:
        return np.asarray(debiased(self.values))

    @property
    def lanes(self) -> int:
        return len(self.values) - 1

    def deviations(self) -> list[np.ndarray]:
        """For `value` and `slope`, rows whose outer products add up to the covariance."""
        shrink = np.sqrt(1 - 1 / self.lanes)
        return [(rows[1:] - rows[1:].mean(axis=0)) * shrink for rows in (self.values, self.slopes)]


class Simulation(NamedTuple):
    """An observation with the run that gave it, which a checkpoint does not store."""

    observation: Observation
    outcome: Outcome
    quantiles: dict[Target, Located]

    def review(self, prepared: Prepared, with_gradients: bool) -> list[Doubt]:
        """The driver's doubts. It raises `Replan` if one of them has a remedy."""
        (run, sample, _), quantiles = self.outcome, self.quantiles
        if not with_gradients:  # Among very many derivatives, some are always too noisy to pass.
            sample = sample._replace(estimates={n: _bare(x) for n, x in sample.estimates.items()})
            quantiles = {t: each._replace(rows=_bare(each.rows)) for t, each in quantiles.items()}
        return list(review_quantiles(prepared, Outcome(run, sample), quantiles))

    def report(self, model: Model, prepared: Prepared, doubts: list[Doubt]) -> Optimum[Model]:
        """The figures of `model`, which this run simulated. A strategy adds those of its search."""
        value, errors = self.observation.value, stderr(self.observation.values)
        warnings, none = (*prepared.warnings, *map(str, doubts)), np.empty((1, 0))
        return Optimum(
            model=model,
            stderr=take_apart(model)[0].shaped({}),
            cost=float(value[0]),
            cost_stderr=float(errors[0]),
            means=build_result(solved(self.outcome.sample, self.quantiles), Status.OK, warnings),
            trace=Trace((), none, value[:1], none),
            converged=True,
            steps=0,
            warnings=warnings,
            outcome="converged",
            constraints=value[1:],
            constraints_stderr=errors[1:],
            covariance=np.empty((0, 0)),
            _parameters=(),
        )


def _bare(rows: Replicates) -> Replicates:
    return Replicates(rows.value, np.zeros_like(rows.gradient))
