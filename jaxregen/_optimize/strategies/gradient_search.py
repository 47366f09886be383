"""What the searches on the driver's gradients share: the last run, its review and the outcome."""

import abc
import dataclasses

import numpy as np

from jaxregen._driver.attempts import Replan
from jaxregen._driver.reviewing import require_settling
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.correction import Solution
from jaxregen._optimize.approximation.iterates import BudgetExhausted, Iterates
from jaxregen._optimize.observation import MOST_FOR_NEWTON, Observation, Simulation
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.strategies.base import Strategy, unconverged
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import stderr
from jaxregen._statistics.significance import critical

# A parameter whose size has changed by this factor, in a search that never settled, has diverged.
_DIVERGED = 1e4


class GradientSearch(Strategy):
    def __init__(self, iterates: Iterates) -> None:
        self.iterates, self.objective, self.problem = iterates, iterates.objective, iterates.problem

    @abc.abstractmethod
    def iterate(self) -> Solution:
        """Takes all the steps."""

    def search(self) -> Optimum[Model]:
        iterates, prepared = self.iterates, self.objective.prepared
        try:
            found = self.iterate()
        except BudgetExhausted:
            point = iterates.mean_of_last((len(iterates.history) + 1) // 2)
            found = Solution(point, False, notes=(self.problem.why_exhausted(),))
        last = self.objective.simulate(found.point, iterates.key(), iterates.last_steps, last=True)
        outcome, reason = self._judge(found, last.observation)
        if outcome in ("no-minimum", "unfinished"):  # Another search would end the same way.
            prepared = prepared._replace(request=prepared.request._replace(last_try=True))
        try:
            doubts = last.review(prepared, with_gradients=len(found.point) <= MOST_FOR_NEWTON)
            doubts += require_settling(prepared, last.outcome.run)
        except Replan as replan:  # The set-up suited the start, but not the end: go on from there.
            raise Replan(replan.attempt._replace(model=self.objective.model(found.point))) from None
        best = self._report(last, doubts, None if reason else found.covariance)
        best = dataclasses.replace(best, warnings=(*best.warnings, *found.notes))
        return unconverged(best, outcome, reason) if reason else best

    def best_so_far(self) -> Optimum[Model]:
        """The latest iterate. Its run is repeated, since a checkpoint does not store all of it."""
        point, key = self.iterates.here.point, self.iterates.here_key
        steps = min(self.iterates.steps, self.problem.shortened().steps)
        return self._report(self.objective.simulate(point, key, steps), [])

    def _report(
        self, run: Simulation, doubts: list[Doubt], covariance: np.ndarray | None = None
    ) -> Optimum[Model]:
        found = run.report(
            self.objective.model(run.observation.point), self.objective.prepared, doubts
        )
        columns = map(np.array, zip(*self.iterates.history, strict=True))
        return self.with_path(found, Trace(self.problem.names, *columns), covariance)

    def _judge(self, found: Solution, last: Observation) -> tuple[str, str | None]:
        """The outcome, and the warning for any but "converged"."""
        place, sizes = self.problem.describe(found.point), self.iterates.sizes(found.point)
        stop, values = f"minimize did not converge; it stopped at {place}.", last.value[1:]
        noise = critical(last.lanes, len(values)) * stderr(last.values)[1:]
        allowed = noise + 1e-3 * np.linalg.norm(last.slope[1:] * sizes, axis=1)
        if len(broken := np.flatnonzero(values > allowed)):
            return "infeasible", (
                f"Constraint {broken[0]} could not be met: it is {values[broken[0]]:.4g}, and must "
                f"be at most 0. {stop} Loosen it, the bounds or the budget, or tune other "
                "parameters too."
            )
        if found.converged:
            return "converged", None
        if found.kinked:
            return "kink", (
                "The optimum is at or near a kink, where the slope in "
                f"{', '.join(found.kinked[:6])} jumps, so it has no interval. The search stopped "
                f"close to it, at {place}. For an interval, keep to one side of the kink with "
                "bounds= or constraints=, and give the cost as it is on that side."
            )
        start, first_cost, _ = self.iterates.history[0]
        change = np.log(sizes / self.iterates.sizes(start))
        worst = np.argmax(np.abs(change))
        if self.iterates.here.value[0] < first_cost and abs(change[worst]) > np.log(_DIVERGED):
            way = "grows" if change[worst] > 0 else "nears 0"
            return "no-minimum", (
                f"The cost has no minimum: it goes on falling as {self.problem.names[worst]} "
                f"{way}. {stop} Put a price on it, or give bounds=."
            )
        return "unfinished", (
            f"{stop} The cost may have no minimum, or be flat in a parameter: give bounds= or "
            "narrow wrt=. Otherwise raise steps=, or the optimiser's step size."
        )
