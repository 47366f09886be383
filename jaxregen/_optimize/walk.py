"""The iterates of an optimisation: each is inside the bounds, valid and stable."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jaxregen._engine.run import PATIENCE, Run
from jaxregen._engine.validity import Status
from jaxregen._errors import UnstableError
from jaxregen._estimators.batches import has_cycles
from jaxregen._optimize.objective import Objective, Observation

_HALVINGS, _MOST_STALLS = 40, 25
# While cycles are this short, no probe is spent on whether the next point still has any.
_SHORT_CYCLES = 30


class RareCycles(Exception):
    """The search has led to where batch means must take over from cycles."""


class Walk:
    def __init__(
        self, objective: Objective, ends: np.ndarray, key: jax.Array, steps: float, may_batch: bool
    ) -> None:
        """`steps` is the length of the run at each iterate."""
        self._may_batch = may_batch
        self.objective, self.ends, self._steps = objective, ends, steps
        self._keys = (jax.random.fold_in(key, index) for index in itertools.count())
        start = np.clip(objective.start, *ends)
        self.floor = _floor(objective, start, ends)
        self.here = objective.observe(start, self.key(), steps)
        self.history = [self._record()]
        # A model that does not state its load shows it by its cycles, so give up on those early.
        self._patience, self._stalls = max(PATIENCE / 4, 32 * self.here.run.longest_cycle()), 0

    def key(self) -> jax.Array:
        return next(self._keys)

    def sizes(self, point: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(point), self.floor)

    def pinned(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which parameters are at a bound that the gradient presses them against."""
        low, high = self.ends
        return ((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0))

    def stepper(self, optimizer: optax.GradientTransformation) -> Callable[[Any], Any]:
        """A function that takes one step of `optimizer`, from its state to its next state."""
        optimizer = optax.with_extra_args_support(optimizer)

        @jax.jit
        def propose(state: Any, point: Any, gradient: Any, cost: Any, estimates: Any) -> Any:
            def nearby(other: Any) -> Any:  # For optimisers that search along a line.
                return self.objective.nearby(other, point, estimates)

            extra = {"value": cost, "grad": gradient, "value_fn": nearby}
            step, state = optimizer.update(gradient, state, point, **extra)
            return optax.projections.projection_box(point + step, *self.ends), state

        def take(state: Any) -> Any:
            here = self.here
            gradient = np.where(self.pinned(here.point, here.gradient), 0.0, here.gradient)
            estimates = jax.tree.map(lambda rows: rows[0], here.sample.estimates)
            target, state = propose(state, here.point, gradient, here.cost, estimates)
            self.here = self.towards(here.point, np.asarray(target), self.key(), self._steps)
            self.history.append(self._record())
            return state

        return take

    def towards(
        self, origin: np.ndarray, target: np.ndarray, key: jax.Array, steps: float
    ) -> Observation:
        """A run at `target`, or as far towards it as the model stays valid and stable."""
        lengthening = self._may_batch and self.here.cycle_length > _SHORT_CYCLES
        for halvings in range(_HALVINGS):
            point = origin + (target - origin) / 2**halvings if halvings else target
            if self.objective.status(point) != Status.OK:
                continue
            # Never go more than half-way to instability, where estimates are at their worst.
            if self.objective.status(2 * point - origin) == Status.UNSTABLE:
                continue
            if lengthening and not has_cycles(
                Run(self.objective.plan, self.objective.values(point), key)
            ):
                raise RareCycles
            try:
                return self.objective.observe(point, key, steps, self._patience)
            except UnstableError as error:
                self._stalls += 1
                if self._stalls > _MOST_STALLS:
                    raise UnstableError(
                        "The cost keeps falling towards models that are unstable, or regenerate "
                        f"too rarely: the search reached {self.objective.describe(origin)}. Make "
                        "the cost count congestion, or keep the search away with bounds=."
                    ) from error
        return self.objective.observe(origin, key, steps)

    def _record(self) -> tuple[np.ndarray, float, np.ndarray]:
        return self.here.point, self.here.cost, self.here.gradient


def _floor(objective: Objective, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A twentieth of each parameter's first size; for a 0, of its array's, or of its range.

    A parameter that may not be 0, such as a rate, never has to cross it, and gets no floor.
    """
    size = np.abs(start)
    for span in objective.layout.spans(objective.plan.parameters).values():
        size[span] = np.maximum(size[span], np.mean(size[span]))
    width = ends[1] - ends[0]
    size = np.where(size > 0, size, np.where(np.isfinite(width) & (width > 0), width, 1.0))
    zeroed = (np.where(np.arange(len(start)) == i, 0.0, start) for i in range(len(start)))
    return np.where([objective.status(point) == Status.OK for point in zeroed], size / 20, 0.0)
