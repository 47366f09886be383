"""The iterates of an optimisation: each is inside the region, valid and stable."""

import itertools
from typing import Any

import jax
import numpy as np
import optax

from jaxregen._base.errors import ArgumentError, UnstableError
from jaxregen._driver.reviewing import require_cycles
from jaxregen._optimize import transforms
from jaxregen._optimize.constraints import Limits, balance, projected
from jaxregen._optimize.objective import Objective
from jaxregen._optimize.observation import MOST_FOR_NEWTON, Observation
from jaxregen._optimize.region import Region
from jaxregen._run.run import Run
from jaxregen._trace.validity import Status

_HALVINGS, _MOST_STALLS = 40, 25
# While cycles are this short, no probe is spent on whether the next point still has any.
_SHORT_CYCLES = 30
_FEWEST_RUNS, _MOST_RUNS = 50, 200
# A search with noisy gradients takes up to this many times its steps.
_STRETCH = 4
#: The share of the steps that the last run takes.
FINAL = 0.075


class Spent(Exception):
    """One more run would leave too few of `max_steps` for the last."""

    note = "The search used up max_steps. Raise it."


class Walk:
    def __init__(
        self,
        objective: Objective,
        region: Region,
        key: jax.Array,
        steps: float,
        most: float = np.inf,
    ) -> None:
        """`steps` is the length of all the runs together, and `most` what they may grow to."""
        steps = min(steps, most / objective.repeats)
        self.objective, self.region = objective, region
        self._keys = (jax.random.fold_in(key, index) for index in itertools.count())
        start = np.clip(objective.start, *region.ends)
        self.floor = _floor(objective, start, region.ends)
        start = self._within_budget(start)
        shortest = objective.shortest_run(start, self.key())
        #: The number of runs that `steps` allows, the length of each, and that of the last.
        self.runs = int(np.clip(steps / shortest, _FEWEST_RUNS, _MOST_RUNS))
        self.steps, self.last_steps = steps / self.runs, FINAL * steps
        #: Whether the most binds, and leaves too little to spend any on a Hessian.
        self.is_hurried = most < objective.repeats * min(_FEWEST_RUNS * shortest, _STRETCH * steps)
        self._most = most - objective.price(self.last_steps)
        self.history: list[tuple[np.ndarray, float, np.ndarray]] = []
        self.arrive(first := objective.checked(start, self.key(), self.steps), False)
        # A model that does not state its load shows it by its cycles, so give up on those early.
        self._patience = max(objective.patience / 4, 32 * first.run.longest_cycle())
        self._stalls = 0

    def key(self) -> jax.Array:
        return next(self._keys)

    def spare(self) -> float:
        """The steps that are left of the most."""
        return self._most - self.objective.steps

    def mean_of_last(self, count: int) -> np.ndarray:
        """Of the iterates; or the very last, if their mean is no valid and stable model."""
        points = [point for point, _, _ in self.history[-max(count, 1) :]]
        mean = np.clip(np.mean(points, axis=0), *self.region.ends)
        return mean if self.objective.status(mean) == Status.OK else points[-1]

    def sizes(self, point: np.ndarray) -> np.ndarray:
        return transforms.sizes(point, self.floor)

    def limits_at(self, point: np.ndarray, values: np.ndarray, normals: np.ndarray) -> Limits:
        """The constraints on performance that are given, and then the budgets."""
        region = self.region
        return Limits(
            np.r_[values, region.normals @ point - region.limits],
            np.vstack([normals, region.normals]),
            np.r_[np.zeros(len(values), bool), region.equal],
        )

    def arrive(self, here: Observation, touched: Any) -> None:
        sizes, self.here = self.sizes(here.point), here
        self.limits = self.limits_at(here.point, here.value[1:], here.slope[1:])
        touched = touched | self.limits.binding(0 * sizes, sizes)
        self.balance = balance(
            here.point, here.gradient, self.region.ends, self.limits, touched, sizes
        )
        self.history.append((here.point, here.value[0], here.gradient))
        self.objective.show(here)

    def step(self, optimizer: optax.GradientTransformation, state: Any, gain: float = 1.0) -> Any:
        """One step of `optimizer`, and a share `gain` of the way back onto the constraints."""
        point, limits, held = self.here.point, self.limits, self.balance
        sizes = self.sizes(point)
        move, state = optimizer.update(np.where(held.pinned, 0.0, held.gradient), state, point)
        due = held.active | (limits.values > 0)
        wanted = Limits(np.where(due, gain, 1) * limits.values, limits.normals, held.active)
        target = self._onto(point, np.asarray(move), wanted)
        touched = held.active | wanted.binding(target - point, sizes)
        if np.any(np.abs(target - point) > 0.5 * sizes):
            target = point + transforms.limited(target - point, sizes)
        self.arrive(self.towards(point, target, self.key(), self.steps), touched)
        return state

    def towards(
        self, origin: np.ndarray, target: np.ndarray, key: jax.Array, steps: float
    ) -> Observation:
        """A run at `target`, or as far towards it as the model stays valid and stable."""
        objective = self.objective
        if objective.price(steps) > self.spare():
            raise Spent
        for halvings in range(_HALVINGS):
            point = origin + (target - origin) / 2**halvings if halvings else target
            if not self._is_safe(origin, point):
                continue
            if self.here.cycle_length > _SHORT_CYCLES:
                require_cycles(
                    objective.prepared, Run(objective.plan, objective.values(point), key)
                )
            try:
                return objective.observe(point, key, steps, self._patience)
            except UnstableError as error:
                self._stalls += 1
                if self._stalls > _MOST_STALLS:
                    raise UnstableError(
                        "The cost keeps falling towards models that are unstable, or regenerate "
                        f"too rarely: the search reached {objective.describe(origin)}. Make the "
                        "cost count congestion, or keep the search away with bounds=."
                    ) from error
        return objective.observe(origin, key, steps)

    def may_run(self, origin: np.ndarray, point: np.ndarray) -> bool:
        """Whether a move ends within the bounds and the budgets, at a valid and stable model."""
        ends, budgets = self.region.ends, self._budgets(point)
        inside = np.all((ends[0] <= point) & (point <= ends[1]))
        return bool(
            inside and budgets.met(0 * point, self.sizes(point)) and self._is_safe(origin, point)
        )

    def _is_safe(self, origin: np.ndarray, point: np.ndarray) -> bool:
        """Never go more than half-way to instability, where estimates are at their worst."""
        objective = self.objective
        return objective.status(point) == Status.OK and (
            objective.finite or objective.status(2 * point - origin) != Status.UNSTABLE
        )

    def _onto(self, point: np.ndarray, move: np.ndarray, limits: Limits) -> np.ndarray:
        """A pinned parameter leaves its bound only if the constraints cannot be met otherwise."""
        sizes, ends = self.sizes(point), self.region.ends
        held = np.where(self.balance.pinned, point, ends) if len(limits.values) else ends
        for box, wanted in ((held, limits), (ends, limits._replace(equal=self.limits.equal))):
            target = projected(point, move, box, wanted, sizes)
            if wanted.met(target - point, sizes):
                return target
        return projected(point, target - point, ends, self._budgets(point), sizes)

    def _budgets(self, point: np.ndarray) -> Limits:
        return self.limits_at(point, np.empty(0), np.empty((0, len(point))))

    def _within_budget(self, start: np.ndarray) -> np.ndarray:
        if not len(self.region.limits):
            return start
        # In this metric the parts of a budget change in proportion.
        sizes, budgets = np.sqrt(self.sizes(start) * self.sizes(start).max()), self._budgets(start)
        moved = projected(start, 0 * start, self.region.ends, budgets, sizes)
        if not budgets.met(moved - start, sizes):
            raise ArgumentError("The budgets and the bounds cannot all be met. Loosen one.")
        if (status := self.objective.status(moved)) != Status.OK:
            raise (UnstableError if status == Status.UNSTABLE else ArgumentError)(
                f"Scaled to the budget, the start is {status.name.lower()}: "
                f"{self.objective.describe(moved)}. Start from a stable model that meets the "
                "budget; if there is none, the budget is too small."
            )
        return moved


def _floor(objective: Objective, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A twentieth of each parameter's first size; for a 0, of its array's, or of its range.

    A parameter that may not be 0, such as a rate, never has to cross it, and gets no floor.
    """
    size, many = np.abs(start), len(start) > MOST_FOR_NEWTON
    spans = list(objective.layout.spans(objective.plan.parameters).values())
    for span in spans:
        size[span] = np.maximum(0 if many else size[span], np.mean(size[span]))
    width = ends[1] - ends[0]
    size = np.where(size > 0, size, np.where(np.isfinite(width) & (width > 0), width, 1.0))
    for span in spans if many else range(len(start)):
        zeroed = start.copy()
        zeroed[span] = 0
        size[span] *= objective.status(zeroed) == Status.OK
    # The weights of a network are as large as their layer, whatever each one is.
    return size if many else size / 20
