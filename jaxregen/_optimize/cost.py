"""The user's cost and constraints, as one function of a model and its means: the goals."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array
from jaxregen._estimators.quantiles import target_of
from jaxregen._estimators.tail_curve import Target
from jaxregen._ir.graph import Graph
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._model.model import Model
from jaxregen._optimize.optimum import M


class Means(dict[str, Array]):
    """The long-run means that a cost receives, by name. Those without an estimate are 0."""

    def __init__(self, program: Program, estimates: Mapping[str, Array]) -> None:
        for name, channels in program.measures.items():
            self[name] = np.zeros(np.broadcast_shapes(*map(program.shape, channels)))
        self.update(estimates)
        self._program = program
        self.targets: list[Target] = []

    def __missing__(self, name: str) -> None:
        raise ArgumentError(f"The cost reads {name!r}, but the measures are: {', '.join(self)}.")

    def quantile(self, measure: str, level: float) -> Array:
        """The long-run quantile of a measure, as `jaxregen.quantile` gives it."""
        self.targets.append(target_of(self._program, measure, level))
        return self.get(self.targets[-1].name, jnp.ones(()))


Cost: TypeAlias = Callable[[M, Means], ArrayLike]
#: Gives the cost, and then each element of each constraint.
Goals: TypeAlias = Callable[[Model, Means], jax.Array]


def stack_goals(cost: Cost[M], constraints: Sequence[Cost[M]]) -> Callable[[M, Means], jax.Array]:
    def goals(model: M, means: Means) -> jax.Array:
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


def measures_read(goals: Goals, program: Program) -> tuple[list[str], list[Target]]:
    """The measures and quantiles that the goals depend on, so that no other is differentiated."""
    means = Means(program, {})

    def total(values: Values, estimates: dict[str, Array]) -> jax.Array:
        means.update(estimates)
        return goals(program.layout.build(values), means)

    graph = Graph(total, program.values, dict(means))
    read = [name for name in means if graph.outputs in graph.downstream(graph.inputs[1][name])]
    targets = list(dict.fromkeys(means.targets))
    return read + [target.name for target in targets] or list(means)[:1], targets
