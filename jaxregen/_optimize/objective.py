"""Estimates the goals and their gradients at any point, by runs that the driver has prepared."""

import functools
import time
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Traced

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import ArgumentError, NumericalError
from jaxregen._base.time_limit import time_limit
from jaxregen._base.types import Array
from jaxregen._driver import running
from jaxregen._driver.calls import drive
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request
from jaxregen._estimators.quantile_search import Thresholds, solved
from jaxregen._ir.layout import Values, length_of
from jaxregen._ir.program import STEPS
from jaxregen._ir.validity import Status, status_of
from jaxregen._methods.sampling import run_count
from jaxregen._model.model import Model
from jaxregen._optimize.cost import Means, measures_read
from jaxregen._optimize.observation import MOST_FOR_NEWTON, Estimates, Observation, Simulation
from jaxregen._optimize.optimum import Optimum
from jaxregen._optimize.problem import Problem
from jaxregen._run.run import Effort
from jaxregen._statistics.ratios import Replicates, debiased

_FEWEST_LANES = 8
# A run is cut no shorter than this many lanes, unless the steps would make too few runs.
_LANES_IN_A_RUN = 32
_LAST_BATCHES = 16
# As shares of the time that is left: a run that is timed, and the search that is planned.
_TRIAL_TIME, _PLANNED_TIME = 1 / 400, 0.4


class Objective:
    def __init__(self, problem: Problem, prepared: Prepared, thresholds: Thresholds) -> None:
        self.problem, self.prepared, self._thresholds = problem, prepared, thresholds
        self.plan, self.layout = prepared.plan, prepared.plan.program.layout
        self.is_finite = problem.horizon is not None
        self._lanes = WIDTH if self.layout.estimator == "batch-means" else 2 * WIDTH
        self._replication_steps = 1.0
        #: A run is repeated for each finite difference, and for coupled copies of its path.
        self.repeats = round(run_count(self.plan))
        self._compiled: Compiled | None = None

    def start(self) -> np.ndarray:
        """The tuned parameters as one flat vector, moved inside their bounds."""
        point = self.layout.join(self.problem.parameters, self.prepared.values)
        return np.clip(point, *self.problem.region.bounds)

    def values(self, point: Array, others: Values | None = None) -> Values:
        """With the tuned parameters taken from `point`, unless that is empty."""
        others = others or self.prepared.values
        moved = self.layout.split(self.problem.parameters, point) if len(point) else {}
        kept = enumerate(others.parameters)
        return others._replace(parameters=tuple(moved.get(i, value) for i, value in kept))

    def model(self, point: Array) -> Model:
        return self.layout.build(self.values(point))

    def status(self, point: np.ndarray) -> Status:
        return status_of(self.plan.program, self.values(point))

    def linearised(
        self, point: Array, centre: Array, estimates: Estimates, others: Values | None = None
    ) -> jax.Array:
        """The goals at `point`, with the means linear about `centre`: right to first order."""
        means = {n: value + slope @ (point - centre) for n, (value, slope) in estimates.items()}
        model = self.layout.build(self.values(point, others))
        return self.problem.goals(model, Means(self.plan.program, means))

    def extrapolate(self, here: Observation, point: np.ndarray) -> np.ndarray:
        """The gradients of the goals at `point`, with the means linear about `here`."""
        moved = {
            name: Replicates(value[:1] + gradient[:1] @ (point - here.point), gradient[:1])
            for name, (value, gradient) in here.means.items()
        }
        return self._replicates(point, moved, 1)[1][0]

    def shortest_run(self, point: np.ndarray, key: jax.Array) -> float:
        """The fewest steps that give a useful gradient. Under a horizon, a pilot finds them."""
        if self.is_finite:
            pilot = Effort(_FEWEST_LANES, np.inf, _FEWEST_LANES, self.prepared.effort.patience)
            tally = running.simulate(self.prepared, self.values(point), key, pilot).sample.tally
            self.problem.spend(int(tally.channels[STEPS].sum()))
            self._replication_steps = float(tally.channels[STEPS].mean())
            return max(2 * _FEWEST_LANES * self._replication_steps, 1)
        if self.layout.estimator == "batch-means":
            return 6 * self._lanes * length_of(self.prepared.values)
        return 2 * _LANES_IN_A_RUN * block_steps(self.plan)

    def affordable_steps(self, point: np.ndarray, key: jax.Array, steps: float) -> float:
        """`steps`, or as many as fit into the time that is left, by the speed of short runs."""
        limit = time_limit()
        if not limit.is_set or self.problem.checkpoint.is_kept:
            return steps

        def timed(length: float) -> tuple[float, float]:
            began, before = time.monotonic(), self.problem.spent
            self.simulate(point, key, length)
            return time.monotonic() - began, (self.problem.spent - before) / self.repeats

        timed(1)  # It compiles.
        least = (seconds, length) = timed(1)
        # A short run is mostly overhead, and says little of the speed.
        while seconds <= max(4 * least[0], _TRIAL_TIME * limit.left()):
            if length > _TRIAL_TIME * steps or self.problem.is_out_of_time():
                return steps
            seconds, length = timed(4 * length)
        speed = length / (seconds - least[0] / 2)
        return float(np.clip(_PLANNED_TIME * limit.left() * speed, 1, steps))

    def expected_steps(self, steps: float) -> float:
        """About what a run of `steps` takes, with its repeats."""
        return self.repeats * max(steps, _FEWEST_LANES * self._replication_steps)

    def observe(
        self, point: np.ndarray, key: jax.Array, steps: float, patience: float | None = None
    ) -> Observation:
        """A run, or the checkpoint's record of it."""
        if (record := self._recall(label := self._label(point, key, steps))) is None:
            return self.simulate(point, key, steps, patience, label=label).observation
        self._thresholds.restore(record[1])
        self.problem.spend(int(record[2]))
        self.problem.bar.update(steps)
        return record[0]._replace(point=point)

    def verify(self, point: np.ndarray, key: jax.Array, steps: float) -> Simulation:
        """A run that is made even if the checkpoint has it, and must then agree with the record."""
        if (record := self._recall(label := self._label(point, key, steps))) is None:
            return self.simulate(point, key, steps, label=label)
        then, now = record[0].values, (run := self.simulate(point, key, steps)).observation.values
        agrees = then.shape == now.shape and np.allclose(then, now, 1e-6, 0)
        cause = "another model, cost or release: its first run differs"
        self.problem.checkpoint.require(agrees, cause)
        return run

    def _label(self, point: np.ndarray, key: jax.Array, steps: float) -> str:
        kind, windows = f"run by {self.plan.methods}", self._thresholds.windows.values()
        label = self.problem.checkpoint.label
        return label(kind, key, self.layout, self.values(point), steps, *windows)

    def _recall(self, label: str) -> tuple[Observation, np.ndarray, int] | None:
        """The observation without its point, the windows of the quantiles, and the steps taken."""
        means = dict.fromkeys(self.plan.measures, Replicates(*np.zeros((2, 1))))
        blank = Observation._make([None, 0, 0, 0, means, 0])
        return self.problem.checkpoint.recall(label, (blank, np.zeros(0), 0))

    def simulate(
        self,
        point: np.ndarray,
        key: jax.Array,
        steps: float,
        patience: float | None = None,
        last: bool = False,
        label: str = "",
    ) -> Simulation:
        """The `last` run is long enough, and has enough lanes, for the driver to review it.

        With a `label`, the checkpoint stores the run.
        """
        if last and self.layout.estimator == "batch-means":
            steps = max(steps, _LAST_BATCHES * self._lanes * length_of(self.prepared.values))
        before = self.problem.spent
        effort = self._effort(steps, patience, _LANES_IN_A_RUN if last else _FEWEST_LANES)

        def simulate(values: Values) -> running.Outcome:
            outcome = running.simulate(self.prepared, values, key, effort)
            if outcome.run.was_cut_short:
                self.problem.checkpoint.close()
            self.problem.spend(self.repeats * int(outcome.sample.tally.channels[STEPS].sum()))
            return outcome

        outcome, quantiles = self._thresholds.measure(self.values(point), simulate, careful=last)
        estimates, tally = solved(outcome.sample, quantiles).estimates, outcome.sample.tally
        self.problem.bar.update(steps)
        values, slopes = self._replicates(point, estimates, outcome.sample.lanes + 1)
        if not (np.all(np.isfinite(values)) and np.all(np.isfinite(slopes))):
            raise NumericalError(
                f"The cost or its gradient is not finite at {self.problem.describe(point)}, or a "
                "constraint's is not. Check for a log, root or division that fails there, keep "
                "away with bounds=, or, if a rare measure is read, raise steps=."
            )
        means = {name: Replicates(x.value[:1], x.gradient[:1]) for name, x in estimates.items()}
        length = float(tally.channels[STEPS].sum() / tally.cycles.sum())
        kept = slopes if len(point) <= MOST_FOR_NEWTON else slopes[:1]
        here = Observation(point, values, kept, np.asarray(debiased(slopes)), means, length)
        if label:
            taken = self.problem.spent - before
            self.problem.checkpoint.store(label, (here[1:], self._thresholds.saved(), taken))
        return Simulation(here, outcome, quantiles)

    def _effort(self, steps: float, patience: float | None, fewest_lanes: int) -> Effort:
        lanes, limit = self._lanes, self.prepared.effort.patience
        if self.is_finite:
            count = max(round(steps / self._replication_steps), _FEWEST_LANES)
            lanes = min(lanes, count // _FEWEST_LANES * _FEWEST_LANES)
            return Effort(lanes, cycles=count // lanes * lanes, patience=limit)
        if self.layout.estimator == "regenerative":  # A lane takes at least a block of steps.
            fitting = int(steps // (block_steps(self.plan) * _FEWEST_LANES)) * _FEWEST_LANES
            lanes = int(np.clip(fitting, fewest_lanes, lanes))
        return Effort(lanes, steps, patience=patience or limit)

    def _replicates(self, point: np.ndarray, estimates: Estimates, rows: int) -> list[np.ndarray]:
        """The goals and their gradients in each row. Rows are padded, so that it compiles once."""

        def one(point: Array, others: Values, estimates: Estimates) -> tuple[Array, Array]:
            values, pull = jax.vjp(lambda x: self.linearised(x, point, estimates, others), point)
            return values, jax.vmap(pull)(jnp.eye(len(values)))[0]

        padded = jax.tree.map(lambda x: x[np.arange(self._lanes + 1) % rows], estimates)
        arguments = (point, self.prepared.values, padded)
        if self._compiled is None:
            every = jax.jit(jax.vmap(one, (None, None, 0)), keep_unused=True)
            self._compiled = _compile(every.trace(*arguments))
        return [np.asarray(part)[:rows] for part in self._compiled(*arguments)]


def drive_objective(
    problem: Problem, request: Request, share: float, task: Callable[[Objective], Optimum[Model]]
) -> Optimum[Model]:
    """Has the driver run `task`, whose longest run takes that `share` of the steps."""
    program = problem.trace(request)
    names, targets = measures_read(problem.goals, program)
    if targets and problem.horizon is not None:
        raise ArgumentError("means.quantile is of a steady state. Leave out horizon=.")
    problem.checkpoint.attach(program, problem.goals)
    thresholds = Thresholds(targets, share * problem.steps)
    request = request._replace(measures=names, wrap=request.wrap or thresholds.wrap)
    return drive(problem.model, request, lambda ready: task(Objective(problem, ready, thresholds)))


def evaluate(problem: Problem) -> Optimum[Model]:
    """The cost and constraints of the model as it stands, from one run of all the steps."""

    def task(objective: Objective) -> Optimum[Model]:
        run = objective.simulate(np.empty(0), problem.key, problem.steps, last=True)
        doubts = run.review(objective.prepared, with_gradients=False)
        return run.report(problem.model, objective.prepared, doubts)

    return drive_objective(problem, problem.request(), 1.0, task)


def _compile(traced: Traced) -> Compiled:
    """A cost is traced at each call, as it may read anything, but the same code compiles once."""
    lowered = traced.lower()
    # Some releases of JAX keep the arrays that a function closes over out of its text.
    slot = [] if traced.jaxpr.consts else _cache_slot(lowered.as_text(), lowered.in_tree)
    if not slot:
        slot.append(lowered.compile())
    return slot[0]


@functools.lru_cache(maxsize=32)
def _cache_slot(text: str, arguments: Hashable) -> list[Compiled]:
    return []
