"""A cost of a model and its means, estimated with its gradient at any value of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._engine.graph import Graph
from jaxregen._engine.kernel import WIDTH
from jaxregen._engine.layout import Values
from jaxregen._engine.program import STEPS, Program
from jaxregen._engine.run import PATIENCE, Effort, Run
from jaxregen._engine.validity import Status, status_of
from jaxregen._errors import ArgumentError, NumericalError
from jaxregen._estimators import driver
from jaxregen._estimators.batches import Setup
from jaxregen._estimators.quantiles import Target, Thresholds, target_of
from jaxregen._estimators.ratios import Replicates, Sample, debiased

Cost: TypeAlias = Callable[[Any, Any], Any]


class Observation(NamedTuple):
    """One run at one point. `costs` and `gradients` have a row for each jackknife replicate."""

    point: np.ndarray
    costs: np.ndarray
    gradients: np.ndarray
    sample: Sample
    run: Run

    @property
    def cost(self) -> float:
        return debiased(self.costs)

    @property
    def gradient(self) -> np.ndarray:
        """A ratio of few cycles is biased, and so is a curved cost of noisy means. The jackknife
        removes the first order of both; the rest vanishes as runs grow."""
        return debiased(self.gradients)

    @property
    def cycle_length(self) -> float:
        return self.sample.tally.channels[STEPS].sum() / self.sample.tally.cycles.sum()

    @property
    def deviations(self) -> np.ndarray:
        """A matrix D for which the covariance of the gradient is D.T @ D."""
        spread = self.gradients[1:] - self.gradients[1:].mean(axis=0)
        return spread * np.sqrt(1 - 1 / len(spread))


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


def measures_read(cost: Cost, program: Program) -> tuple[list[str], list[Target]]:
    """The measures and quantiles that a cost depends on, so that no other is differentiated."""
    means = Means(program)

    def total(values: Values, numbers: dict[str, Any]) -> Any:
        means.update(numbers)
        return cost(program.layout.build(values), means)

    graph = Graph(total, program.values, dict(means))
    if not isinstance(graph.outputs, int) or graph.avals[graph.outputs].shape != ():
        raise ArgumentError("The cost must return one number. Sum it, or pick one element.")
    read = [name for name in means if graph.outputs in graph.downstream(graph.inputs[1][name])]
    targets = list(dict.fromkeys(means.targets))
    return read + [target.name for target in targets] or list(means)[:1], targets


class Objective:
    def __init__(
        self, cost: Cost, setup: Setup, thresholds: Thresholds, report: Callable[..., Any]
    ) -> None:
        plan, values, self._thresholds = setup.plan, setup.values, thresholds
        self._cost, self.plan, self._values, self._report = cost, plan, values, report
        self.layout = plan.program.layout
        self.start = self.layout.join(plan.parameters, values)
        self.names, self.steps = self.layout.elements(plan.parameters), 0
        self._rows = jax.jit(jax.vmap(jax.value_and_grad(self.nearby), in_axes=(None, None, 0)))

    def values(self, point: Any) -> Values:
        moved = self.layout.split(self.plan.parameters, point)
        kept = enumerate(self._values.parameters)
        return self._values._replace(parameters=tuple(moved.get(i, value) for i, value in kept))

    def status(self, point: np.ndarray) -> Status:
        return status_of(self.plan.program, self.values(point))

    def nearby(self, point: Any, centre: Any, estimates: dict[str, Replicates]) -> jax.Array:
        """The cost at `point`, with the means linear about `centre`: right to first order."""
        means = Means(self.plan.program)
        for name, (value, gradient) in estimates.items():
            means[name] = value + gradient @ (point - centre)
        return jnp.asarray(self._cost(self.layout.build(self.values(point)), means), dtype=float)

    def observe(
        self, point: np.ndarray, key: jax.Array, steps: float, patience: float = PATIENCE
    ) -> Observation:
        effort, runs = Effort(2 * WIDTH, steps=steps, patience=patience), []

        def simulate(values: Values) -> Sample:
            runs[:] = [Run(self.plan, values, key)]
            sample = driver.measure(runs[0], effort)
            self.steps += int(sample.tally.channels[STEPS].sum())
            return sample

        sample = self._thresholds.measure(self.values(point), simulate, reach=3)
        self._report(steps)
        costs, gradients = map(np.asarray, self._rows(point, point, sample.estimates))
        if not (np.all(np.isfinite(costs)) and np.all(np.isfinite(gradients))):
            raise NumericalError(
                f"The cost or its gradient is not finite at {self.describe(point)}. Check the cost "
                "for a log, root or division that fails there, keep away with bounds=, or, if it "
                "reads a rare measure, raise steps=."
            )
        return Observation(point, costs, gradients, sample, runs[0])

    def describe(self, point: np.ndarray) -> str:
        parts = [f"{name} = {x:.5g}" for name, x in zip(self.names, point, strict=True)]
        return ", ".join(parts[:6] + ["..."] * (len(parts) > 6))
