"""Robbins-Monro on regenerative gradients (Glynn 1987, section 2)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, Interrupted, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._derive import methods
from jaxregen._derive.plan import Plan
from jaxregen._estimators.pipeline import driver
from jaxregen._estimators.pipeline.batches import Setup, set_up
from jaxregen._estimators.pipeline.pilot import pilot
from jaxregen._estimators.pipeline.request import checked, for_method
from jaxregen._estimators.pipeline.retries import (
    LENGTHENINGS,
    LONGER,
    Attempt,
    are_short,
    repeating,
)
from jaxregen._estimators.pipeline.thresholds import Thresholds
from jaxregen._estimators.wrappers.horizon import Horizon, read_horizon
from jaxregen._model.model import Model
from jaxregen._optimize import newton
from jaxregen._optimize.correction import Found
from jaxregen._optimize.objective import Cost, Objective, measures_read, stacked
from jaxregen._optimize.optimizers import Optimizer, check_optimizer
from jaxregen._optimize.optimum import Optimum
from jaxregen._optimize.region import read_region
from jaxregen._optimize.training import train
from jaxregen._optimize.verdict import optimum_of
from jaxregen._optimize.walk import MOST_FOR_NEWTON, RareCycles, Walk
from jaxregen._run.run import PATIENCE, Run
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.precision import Precision
from jaxregen._trace.layout import length_of
from jaxregen._trace.program import Program, program_of
from jaxregen._trace.selection import Selector, select_parameters

_DEFAULT_STEPS, _FIRST_ROUND = 4e7, 4e6


def minimize(
    cost: Cost,
    model: Model,
    *,
    key: jax.Array,
    wrt: Selector = None,
    bounds: Any = None,
    optimizer: Optimizer | None = None,
    steps: float | None = None,
    method: Any = "auto",
    estimator: str = "auto",
    progress: bool | None = None,
    budget: Mapping[Any, Any] | None = None,
    constraints: Cost | Sequence[Cost] = (),
    horizon: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    max_steps: float = 1e10,
    backend: str = "auto",
) -> Optimum:
    """The parameters at which a cost of the model and its long-run means is least.

    A search with shrinking steps finds the neighbourhood of a local minimum. Robbins-Monro steps
    follow, and their iterates are averaged. No step goes to an invalid or unstable model. With over
    100 parameters, Adam takes the steps, and the parameters get no intervals.

    Args:
        cost: `cost(model, means)`, a number that JAX can differentiate. `means` maps the name of
            each measure to its long-run mean, and `means.quantile(name, level)` is a quantile.
        model: Where to start. It must be stable.
        key: A JAX key.
        wrt: The parameters to tune, as in `steady_state`. The default is all.
        bounds: `(low, high)`, where each end is None, a number, or numbers in the order of `wrt`;
            or a dict of such pairs by parameter name.
        optimizer: Any optax optimiser, or other object with `init` and `update`, to propose the
            steps. They are shortened where they overshoot. The default needs no tuning, whatever
            the units.
        steps: About how many steps to simulate in all: 40 million by default. The error falls as
            their square root. Every run finishes its cycles, so a small budget is overrun. With
            `rtol` it is the first round, of 4 million by default.
        method: The gradient method, as in `steady_state`.
        estimator: As in `steady_state`.
        progress: Whether to show a progress bar. The default shows it on a terminal in long runs.
        budget: The total of some parameters, by their name or a tuple of names: `{"services": 30}`,
            or `{"services": (None, 30)}` for at most that. Probabilities have a total of 1. The
            parts stay positive, unless `bounds` gives them a low end.
        constraints: A function `(model, means)` whose result must be at most 0, or a list of them.
        horizon: For the means of a finite run, its `time`, `steps` or `until`, as
            `finite_horizon` takes them.
        rtol: Go on until each parameter's 95% interval is within this share of its size.
        max_steps: The most that `rtol` may take.
        backend: As in `steady_state`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=1.5), service=Exponential(rate=5.0))
        >>> best = rg.minimize(
        ...     lambda model, means: means["sojourn"] + 0.1 * model.service.rate**2,
        ...     queue, key=jax.random.key(1), wrt=lambda model: model.service.rate,
        ... )
        >>> print(f"{best.model.service.rate:.1f} {best.cost:.2f}")
        2.8 1.55
    """
    refuse_transformations("minimize")
    if not callable(cost) or isinstance(cost, Model):
        raise ArgumentError("The first argument must be a function `cost(model, means)`.")
    check_optimizer(optimizer)
    constraints = [constraints] if callable(constraints) else constraints
    if not (isinstance(constraints, Sequence) and all(map(callable, constraints))):
        raise ArgumentError("constraints must be a function `(model, means)`, or a list of them.")
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    usual = _DEFAULT_STEPS if precision is None else min(_FIRST_ROUND, precision.max_steps)
    steps = whole_number("steps", usual if steps is None else steps)
    goals, ending = stacked(cost, constraints), read_horizon(horizon)
    with jax.enable_x64(True), driver.progress_bar(progress, "steps") as bar:
        task = _Task(
            goals,
            as_key(key),
            wrt,
            bounds,
            budget,
            optimizer,
            steps,
            method,
            ending,
            precision,
            bar,
            backend,
        )
        how = estimator if ending is None else "replications"
        optimum = repeating(lambda it: task.solve(it.model, it.estimator), Attempt(model, how))
    for message in optimum.warnings:
        warn(message)
    return optimum


@dataclasses.dataclass
class _Task:
    goals: Cost
    key: jax.Array
    wrt: Selector
    bounds: Any
    budget: Any
    optimizer: Optimizer | None
    steps: int
    method: Any
    horizon: Horizon | None
    precision: Precision | None
    bar: Any
    backend: str
    #: How often a last run has found its batches too short.
    lengthenings: int = 0

    def solve(self, model: Model, estimator: str, batch_steps: int | None = None) -> Optimum:
        layout, values = for_method(*checked(model, self.backend), self.method)
        parameters = select_parameters(layout, self.wrt)
        if not parameters:
            raise ArgumentError("There is no parameter to tune. A parameter is a float field.")
        region = read_region(layout, parameters, self.bounds, self.budget)
        if self.precision is not None and region.ends.shape[1] > MOST_FOR_NEWTON:
            raise ArgumentError(f"rtol serves up to {MOST_FOR_NEWTON} parameters. Give steps=.")
        if self.horizon is not None:
            layout, values = self.horizon.wrap(layout, values)
        names, targets = measures_read(self.goals, program_of(layout))
        thresholds = Thresholds(layout, values, targets, newton.FINAL * self.steps)

        def planner(program: Program) -> tuple[Plan, list[str]]:
            plan, warnings = methods.choose(program, self.method, names, parameters, sides=())
            return plan.controlled(), warnings

        if self.horizon is None:
            setup = set_up(
                thresholds.layout, thresholds.values, planner, self.key, estimator, batch_steps
            )
        elif targets:
            raise ArgumentError("means.quantile is of a steady state. Leave out horizon=.")
        else:
            plan, warnings = planner(program_of(layout))
            setup = Setup(plan, values, warnings)
        used = setup.plan.program.layout.estimator
        patience = PATIENCE if self.horizon is None else self.horizon.patience()
        objective = Objective(self.goals, setup, thresholds, self.bar, patience)
        objective.expect(self.steps)
        try:
            may_batch = (estimator, used) == ("auto", "regenerative") and model.allows_batch_means()
            walk = Walk(objective, region, self.key, self.steps, may_batch)
            optimum, final, findings = self._follow(walk, setup.warnings)
        except RareCycles:
            return self.solve(model, "batch-means")
        if used != "batch-means" or optimum.outcome in ("no-minimum", "unfinished"):
            return optimum
        # The batches were measured at the start, and the optimum may settle more slowly.
        length, (needed, doubts) = (
            length_of(setup.values),
            pilot(setup.plan, final.values, self.key),
        )
        if are_short(findings) and self.lengthenings < LENGTHENINGS:
            needed, self.lengthenings = max(needed, int(LONGER * length)), self.lengthenings + 1
        # Pilots of one model differ a little, which matters more in a window than in a warm-up.
        slack = 1.5 if any(direction.scored for direction in setup.plan.directions) else 2
        if needed > slack * length:
            return self.solve(optimum.model, "batch-means", needed)
        notes = dict.fromkeys((*optimum.warnings, *map(str, doubts)))
        return dataclasses.replace(optimum, warnings=tuple(notes))

    def _follow(self, walk: Walk, warnings: list[str]) -> tuple[Optimum, Run, list[Finding]]:
        """The optimum, the last run there, and what is doubtful in that."""
        objective = walk.objective
        try:
            if len(walk.here.point) > MOST_FOR_NEWTON:
                found = train(walk, self.optimizer)
            else:
                found = newton.solve(walk, self.optimizer, self.precision)
            final = objective.observe(found.point, walk.key(), newton.FINAL * self.steps, last=True)
        except KeyboardInterrupt:
            found = Found(walk.here.point, False, notes=("The search was interrupted.",))
            raise Interrupted(optimum_of(walk, found, walk.here, warnings, [])) from None
        findings = final.doubts(with_gradients=len(found.point) <= MOST_FOR_NEWTON)
        return optimum_of(walk, found, final, warnings, findings), final.run, findings
