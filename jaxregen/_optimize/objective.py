"""A cost of a model and its means, estimated with its gradient at any value of the parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import ArgumentError, NumericalError
from jaxregen._driver import running
from jaxregen._driver.preparing import Prepared
from jaxregen._estimators.quantile_search import Thresholds, solved
from jaxregen._estimators.quantiles import target_of
from jaxregen._estimators.tail_curve import Target
from jaxregen._methods.sampling import run_count
from jaxregen._optimize.journal import Journal
from jaxregen._optimize.observation import Observation, Simulated, Summary
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.ratios import Replicates
from jaxregen._trace.graph import Graph
from jaxregen._trace.layout import Values, length_of
from jaxregen._trace.program import STEPS, Program
from jaxregen._trace.validity import Status, status_of

_FEWEST_LANES = 8
# A run is cut no shorter than this many lanes, unless the steps would make too few runs.
_LANES_IN_A_RUN = 32
_LAST_BATCHES = 16

Cost: TypeAlias = Callable[[Any, Any], Any]


class Means(dict[str, Any]):
    """The long-run means that a cost receives, by name."""

    def __init__(self, program: Program) -> None:
        shapes = {
            n: np.broadcast_shapes(*map(program.shape, p)) for n, p in program.measures.items()
        }
        super().__init__({name: np.zeros(shape) for name, shape in shapes.items()})
        self._program = program
        self.targets: list[Target] = []

    def __missing__(self, name: str) -> None:
        raise ArgumentError(f"The cost reads {name!r}, but the measures are: {', '.join(self)}.")

    def quantile(self, measure: str, level: float) -> Any:
        """The long-run quantile of a measure, as `jaxregen.quantile` gives it."""
        self.targets.append(target_of(self._program, measure, level))
        return self.get(self.targets[-1].name, jnp.ones(()))


def stacked(cost: Cost, constraints: Sequence[Cost]) -> Cost:
    """One function for the cost and then each element of each constraint."""

    def goals(model: Any, means: Any) -> jax.Array:
        first, *others = (goal(model, means) for goal in (cost, *constraints))
        if not isinstance(first, int | float | np.number | jax.Array) or jnp.shape(first) != ():
            raise ArgumentError("The cost must return one number. Sum it, or pick one element.")
        if any(jnp.asarray(other).dtype == bool for other in others):
            raise ArgumentError(
                "A constraint must return a number that is to be at most 0, and not a comparison: "
                'write means["delayed"] - 0.05.'
            )
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype=float)) for x in (first, *others)])

    return goals


def measures_read(goals: Cost, program: Program) -> tuple[list[str], list[Target]]:
    """The measures and quantiles that the goals depend on, so that no other is differentiated."""
    means = Means(program)

    def total(values: Values, numbers: dict[str, Any]) -> Any:
        means.update(numbers)
        return goals(program.layout.build(values), means)

    graph = Graph(total, program.values, dict(means))
    read = [name for name in means if graph.outputs in graph.downstream(graph.inputs[1][name])]
    targets = list(dict.fromkeys(means.targets))
    return read + [target.name for target in targets] or list(means)[:1], targets


def traced_goals(goals: Cost, program: Program) -> Any:
    """Their jaxpr, by which a checkpoint knows them."""

    def total(values: Values, numbers: dict[str, Any]) -> Any:
        means = Means(program)
        means.update(numbers)
        return goals(program.layout.build(values), means)

    return jax.make_jaxpr(total)(program.values, dict(Means(program)))


class Objective:
    def __init__(
        self,
        goals: Cost,
        prepared: Prepared,
        thresholds: Thresholds,
        bar: Any,
        journal: Journal | None = None,
    ) -> None:
        self._journal = journal or Journal(None, {})
        self._goals, self._thresholds, self._bar = goals, thresholds, bar
        self.prepared, self.plan, self._values = prepared, prepared.plan, prepared.values
        self.layout, self.patience = self.plan.program.layout, prepared.effort.patience
        self.start = self.layout.join(self.plan.parameters, self._values)
        self.names, self.steps = self.layout.elements(self.plan.parameters), 0
        self.finite = self.layout.estimator == "replications"
        self._lanes = WIDTH if self.layout.estimator == "batch-means" else 2 * WIDTH
        self._replication = 1.0
        #: A run is repeated for each difference, and for copies of its path.
        self.repeats = round(run_count(self.plan))
        self._compiled: Any = None

    def values(self, point: Any, others: Values | None = None) -> Values:
        moved, others = self.layout.split(self.plan.parameters, point), others or self._values
        kept = enumerate(others.parameters)
        return others._replace(parameters=tuple(moved.get(i, value) for i, value in kept))

    def status(self, point: np.ndarray) -> Status:
        return status_of(self.plan.program, self.values(point))

    def nearby(
        self, point: Any, centre: Any, estimates: dict[str, Replicates], others: Any = None
    ) -> jax.Array:
        """The goals at `point`, with the means linear about `centre`: right to first order."""
        means = Means(self.plan.program)
        for name, (value, gradient) in estimates.items():
            means[name] = value + gradient @ (point - centre)
        return self._goals(self.layout.build(self.values(point, others)), means)

    def extrapolated(self, here: Observation, point: np.ndarray) -> np.ndarray:
        """The gradients of the goals at `point`, with the means linear about `here`."""
        moved = {
            name: Replicates(value[:1] + gradient[:1] @ (point - here.point), gradient[:1])
            for name, (value, gradient) in here.means.items()
        }
        return self._replicates(point, moved, 1)[1][0]

    def shortest_run(self, point: np.ndarray, key: jax.Array) -> float:
        """The steps below which a run says little."""
        least = 2 * _LANES_IN_A_RUN * block_steps(self.plan)
        if self.finite:
            pilot = Effort(_FEWEST_LANES, cycles=_FEWEST_LANES, patience=self.patience)
            tally = Run(self.plan, self.values(point), key).advance(pilot)
            self.steps += int(tally.channels[STEPS].sum())
            self._replication = tally.channels[STEPS].mean()
            least = 2 * _FEWEST_LANES * self._replication
        elif self.layout.estimator == "batch-means":
            least = 6 * self._lanes * length_of(self._values)
        return max(least, 1)

    def price(self, steps: float) -> float:
        """About what a run of `steps` takes."""
        return self.repeats * max(steps, _FEWEST_LANES * self._replication)

    def observe(
        self, point: np.ndarray, key: jax.Array, steps: float, patience: float | None = None
    ) -> Observation:
        """A run, or what the checkpoint has of it."""
        label = self._label(point, key, steps)
        if (record := self._recalled(label)) is None:
            return self._kept(label, point, key, steps, patience)
        summary, windows, taken = record
        self._thresholds.restore(windows)
        self.steps += int(taken)
        self._bar.update(steps)
        return Observation(point, summary)

    def checked(self, point: np.ndarray, key: jax.Array, steps: float) -> Simulated:
        """A run that is made in any case, and must agree with the checkpoint's."""
        label = self._label(point, key, steps)
        if (record := self._recalled(label)) is None:
            return self._kept(label, point, key, steps, None)
        here, then = self.simulate(point, key, steps), record[0].values
        agrees = then.shape == here.values.shape and np.allclose(then, here.values, 1e-6, 0)
        self._journal.require(agrees, "another model, cost or release: its first run differs")
        return here

    def _label(self, point: np.ndarray, key: jax.Array, steps: float) -> str:
        windows = list(self._thresholds.windows.values())
        kind = f"run by {self.plan.methods}"
        return self._journal.label(kind, key, self.layout, self.values(point), steps, windows)

    def _recalled(self, label: str) -> Any:
        means = dict.fromkeys(self.plan.measures, Replicates(0, 0))
        return self._journal.recall(label, (Summary._make([0, 0, 0, means, 0]), 0, 0))

    def _kept(self, label: str, *arguments: Any) -> Simulated:
        before, here = self.steps, self.simulate(*arguments)
        self._journal.keep(label, (here.summary, self._thresholds.saved(), self.steps - before))
        return here

    def simulate(
        self,
        point: np.ndarray,
        key: jax.Array,
        steps: float,
        patience: float | None = None,
        last: bool = False,
    ) -> Simulated:
        """The `last` run is long enough, and careful enough, for `doubts` to judge it."""
        if last and self.layout.estimator == "batch-means":
            steps = max(steps, _LAST_BATCHES * self._lanes * length_of(self._values))
        lanes = self._lanes
        if self.layout.estimator == "regenerative":  # A lane takes at least a block of steps.
            fitting = int(steps // (block_steps(self.plan) * _FEWEST_LANES)) * _FEWEST_LANES
            lanes = int(np.clip(fitting, _LANES_IN_A_RUN if last else _FEWEST_LANES, lanes))
        effort = Effort(lanes, steps, patience=patience or self.patience)
        if self.finite:
            count = max(round(steps / self._replication), _FEWEST_LANES)
            lanes = min(self._lanes, count // _FEWEST_LANES * _FEWEST_LANES)
            effort = Effort(lanes, cycles=count // lanes * lanes, patience=self.patience)

        def simulate(values: Values) -> running.Outcome:
            outcome = running.simulate(self.prepared, values, key, effort)
            self.steps += self.repeats * int(outcome.sample.tally.channels[STEPS].sum())
            return outcome

        outcome, located = self._thresholds.measure(self.values(point), simulate, careful=last)
        estimates = solved(outcome.sample, located).estimates
        self._bar.update(steps)
        values, slopes = self._replicates(point, estimates, effort.lanes + 1)
        if not (np.all(np.isfinite(values)) and np.all(np.isfinite(slopes))):
            raise NumericalError(
                f"The cost or its gradient is not finite at {self.describe(point)}, or a "
                "constraint's is not. Check for a log, root or division that fails there, keep "
                "away with bounds=, or, if a rare measure is read, raise steps=."
            )
        return Simulated(point, values, slopes, outcome.run, outcome.sample, located)

    def expect(self, steps: float) -> None:
        self._bar.total = getattr(self._bar, "n", 0) + steps

    def show(self, here: Observation) -> None:
        self._bar.set_postfix_str(f"cost {here.value[0]:.5g}", refresh=False)

    def describe(self, point: np.ndarray) -> str:
        parts = [f"{name} = {x:.5g}" for name, x in zip(self.names[:6], point, strict=False)]
        return ", ".join(parts + ["..."] * (len(point) > 6))

    def _replicates(self, point: np.ndarray, estimates: Any, rows: int) -> list[np.ndarray]:
        """Every run has its rows filled up to one number, so that this compiles once."""

        def one(point: Any, others: Values, estimates: Any) -> tuple[Any, Any]:
            values, pull = jax.vjp(lambda x: self.nearby(x, point, estimates, others), point)
            return values, jax.vmap(pull)(jnp.eye(len(values)))[0]

        filled = jax.tree.map(lambda x: x[np.arange(self._lanes + 1) % rows], estimates)
        arguments = (point, self._values, filled)
        if self._compiled is None:
            every = jax.jit(jax.vmap(one, (None, None, 0)), keep_unused=True)
            self._compiled = _reused(every.trace(*arguments))
        return [np.asarray(part)[:rows] for part in self._compiled(*arguments)]


def _reused(traced: Any) -> Any:
    """A cost is traced at each call, as it may read anything, but the same code compiles once."""
    # Some releases of JAX keep the arrays that a function closes over out of its text.
    if traced.jaxpr.consts:
        return traced.lower().compile()
    lowered = traced.lower()
    slot = _slot(lowered.as_text(), lowered.in_tree)
    if not slot:
        slot.append(lowered.compile())
    return slot[0]


@functools.lru_cache(maxsize=32)
def _slot(text: str, arguments: Any) -> list[Any]:
    return []
