"""One search over continuous parameters, and one plain run of the cost."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError, Interrupted
from jaxregen._driver.attempts import Replan
from jaxregen._driver.calls import drive
from jaxregen._driver.precision import Precision
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._driver.reviewing import require_settling
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._estimators.quantile_search import Thresholds
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._optimize import newton
from jaxregen._optimize.correction import Found
from jaxregen._optimize.journal import Journal
from jaxregen._optimize.objective import Cost, Objective, measures_read, traced_goals
from jaxregen._optimize.observation import MOST_FOR_NEWTON, Simulated
from jaxregen._optimize.optimizers import Optimizer
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.policies import Training, policy_plan
from jaxregen._optimize.region import Region, read_region
from jaxregen._optimize.training import hurry, train
from jaxregen._optimize.verdict import optimum_of
from jaxregen._optimize.walk import FINAL, Spent, Walk
from jaxregen._results.results import build_result
from jaxregen._run.run import PATIENCE
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import stderr
from jaxregen._trace.layout import Layout, take_apart
from jaxregen._trace.program import program_of
from jaxregen._trace.selection import Selector, select_parameters
from jaxregen._trace.validity import Status, check_stable

# The most steps that judge a policy whose training was interrupted.
_SHORT_RUN = 1e6


@dataclasses.dataclass
class Task:
    """The arguments of `minimize`, but for the whole numbers."""

    goals: Cost
    key: jax.Array
    wrt: Selector
    bounds: Any
    budget: Any
    optimizer: Optimizer | None
    steps: int
    method: MethodChoice
    horizon: Horizon | None
    precision: Precision | None
    bar: Any
    backend: str
    journal: Journal
    #: The steps that a search may not pass.
    most: float
    #: Whether nothing was asked for that the training of a policy cannot give.
    may_train: bool

    def optimum(self, model: Model, estimator: str) -> Optimum:
        request = self._request(estimator)._replace(method=self.method, wrt=self.wrt)
        layout, values = request.wrapped(*checked(model))
        parameters = select_parameters(layout, self.wrt)
        if not parameters:
            raise ArgumentError("There is no parameter to tune. A parameter is a float field.")
        region = read_region(layout, parameters, self.bounds, self.budget)
        if self.precision is not None and region.ends.shape[1] > MOST_FOR_NEWTON:
            raise ArgumentError(f"rtol serves up to {MOST_FOR_NEWTON} parameters. Give steps=.")
        if self.may_train and model.policies:
            names, targets = measures_read(self.goals, program_of(layout))
            if not targets and (plan := policy_plan(layout, values, parameters, names)):
                check_stable(model)
                self.journal.attach(plan.program, lambda: traced_goals(self.goals, plan.program))
                training = Training(self.goals, plan, values, parameters, region.ends)
                return self._train(training, layout, parameters, estimator)
        return self._driven(model, request, FINAL, functools.partial(self._search, region))

    def evaluated(self, model: Model, estimator: str) -> Optimum:
        """The cost and constraints of a model as it stands, from a run of `steps`."""

        def evaluate(objective: Objective) -> Optimum:
            final = objective.simulate(objective.start, self.key, self.steps, last=True)
            doubts = final.review(objective.prepared, with_gradients=False)
            warnings = (*objective.prepared.warnings, *map(str, doubts))
            return _untuned(model, final, objective.steps, warnings)

        return self._driven(model, self._request(estimator), 1.0, evaluate)

    def _request(self, estimator: str) -> Request:
        patience = PATIENCE if self.horizon is None else self.horizon.patience()
        return Request(
            self.key,
            steady_effort(self.steps, patience),
            wrt=(),
            horizon=self.horizon,
            estimator=estimator,
            backend=self.backend,
            sides=(),
            legacy=self.journal.legacy,
        )

    def _driven(
        self, model: Model, request: Request, share: float, use: Callable[[Objective], Optimum]
    ) -> Optimum:
        """What `use` makes of the cost, whose longest run has that `share` of the steps."""
        program = program_of(request.wrapped(*checked(model))[0])
        names, targets = measures_read(self.goals, program)
        if targets and self.horizon is not None:
            raise ArgumentError("means.quantile is of a steady state. Leave out horizon=.")
        self.journal.attach(program, lambda: traced_goals(self.goals, program))
        thresholds = Thresholds(targets, share * self.steps)

        def task(prepared: Prepared) -> Optimum:
            return use(Objective(self.goals, prepared, thresholds, self.bar, self.journal))

        return drive(model, request._replace(measures=names, wrap=thresholds.wrap), task)

    def _train(
        self, training: Training, layout: Layout, parameters: list[int], estimator: str
    ) -> Optimum:
        """The last policy, with its cost from a run of its own."""
        self.bar.total = getattr(self.bar, "n", 0) + self.steps
        stopped, length = False, FINAL * self.steps
        try:
            training.run(
                jax.random.fold_in(self.key, 0), self.steps - length, self.journal, self.bar
            )
        except KeyboardInterrupt:
            stopped, length = True, min(length, _SHORT_RUN)
        model = layout.build(training.values(training.point))
        last = dataclasses.replace(self, key=jax.random.fold_in(self.key, 1), steps=int(length))
        final = last.evaluated(model, estimator)
        level = not stopped and training.has_levelled_off()
        note = (
            "The search was interrupted."
            if stopped
            else ("minimize did not converge: the cost had not levelled off. Raise steps=.")
        )
        optimum = dataclasses.replace(
            final,
            stderr=layout.shaped(layout.split(parameters, np.full(len(training.point), np.inf))),
            trace=training.trace(),
            converged=level,
            steps=training.steps + final.steps,
            warnings=(*final.warnings, *[note] * (not level)),
            outcome="converged" if level else "unfinished",
            covariance=None,
            _parameters=tuple(parameters),
        )
        if stopped:
            raise Interrupted(optimum)
        return optimum

    def _found(self, walk: Walk) -> Found:
        try:
            if len(walk.here.point) > MOST_FOR_NEWTON:
                return train(walk, self.optimizer)
            if walk.is_hurried and self.optimizer is None:
                return hurry(walk)
            return newton.solve(walk, self.optimizer, self.precision)
        except Spent:
            point = walk.mean_of_last((len(walk.history) + 1) // 2)
            return Found(point, False, notes=(Spent.note,))

    def _search(self, region: Region, objective: Objective) -> Optimum:
        objective.expect(self.steps)
        prepared, walk = (
            objective.prepared,
            Walk(objective, region, self.key, self.steps, self.most),
        )
        warnings = list(prepared.warnings)
        try:
            found = self._found(walk)
            final = objective.simulate(found.point, walk.key(), walk.last_steps, last=True)
            doubts = self._reviewed(walk, found, final)
        except KeyboardInterrupt:
            if not isinstance(walk.here, Simulated):  # It had got no further than its checkpoint.
                raise
            found = Found(walk.here.point, False, notes=("The search was interrupted.",))
            raise Interrupted(optimum_of(walk, found, walk.here, warnings, [])) from None
        return optimum_of(walk, found, final, warnings, doubts)

    def _reviewed(self, walk: Walk, found: Found, final: Simulated) -> list[Doubt]:
        """The set-up was chosen at the start. If the end needs another, search from there."""
        prepared = walk.objective.prepared
        bare = optimum_of(walk, found, final, [], [])
        if bare.outcome in ("no-minimum", "unfinished"):  # Another search would end the same way.
            prepared = prepared._replace(request=prepared.request._replace(last_try=True))
        try:
            doubts = final.review(prepared, with_gradients=len(found.point) <= MOST_FOR_NEWTON)
            return doubts + require_settling(prepared, final.run)
        except Replan as replan:
            raise Replan(replan.attempt._replace(model=bare.model)) from None


def _untuned(model: Model, final: Simulated, steps: int, warnings: tuple[str, ...]) -> Optimum:
    errors, none = stderr(final.values), np.empty((1, 0))
    return Optimum(
        model=model,
        stderr=take_apart(model)[0].shaped({}),
        cost=float(final.value[0]),
        cost_stderr=float(errors[0]),
        means=build_result(final.sample, Status.OK, list(warnings)),
        trace=Trace((), none, final.value[:1], none),
        converged=True,
        steps=steps,
        warnings=warnings,
        outcome="converged",
        constraints=final.value[1:],
        constraints_stderr=errors[1:],
        covariance=np.empty((0, 0)),
        _parameters=(),
    )
