"""The iterates of a search: each is inside the region, and its model is valid and stable.

Steps are judged against the size of each parameter, so that no unit matters.
"""

import itertools

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError, UnstableError
from jaxregen._driver.reviewing import require_cycles
from jaxregen._ir.validity import Status
from jaxregen._optimize.approximation.constraints import LinearConstraints, fit_kkt
from jaxregen._optimize.objective import Objective
from jaxregen._optimize.observation import MOST_FOR_NEWTON, Observation
from jaxregen._run.run import Run

_HALVINGS, _MOST_STALLS = 40, 25
# While cycles are this short, no pilot checks that the next point still regenerates.
_SHORT_CYCLES = 30
_FEWEST_RUNS, _MOST_RUNS = 50, 200
# A search with noisy gradients takes up to this many times its steps.
_OVERRUN = 4
#: The share of the steps that the last run takes.
LAST_RUN = 0.075
#: A search's first step moves each parameter by this share of its size.
FIRST_STEP = 0.4


class BudgetExhausted(Exception):
    """One more run would leave too few of `max_steps`, or too little time, for the last."""


def robbins_monro(count: int) -> float:
    """Gains n ** -0.6: they sum to infinity and their squares do not (Robbins and Monro 1951).

    They fall more slowly than 1 / n, as averaging the iterates needs (Polyak and Juditsky 1992).
    """
    return (count + 1.0) ** -0.6


class Iterates:
    def __init__(self, objective: Objective) -> None:
        """Divides the steps into runs, and makes the first."""
        self.objective, self.problem = objective, (problem := objective.problem)
        self.region, self._spent_before, left = problem.region, problem.spent, problem.steps_left()
        self._keys = (jax.random.fold_in(problem.key, index) for index in itertools.count())
        start = objective.start()
        self._floor = _least_sizes(objective, start)
        start = self._scale_to_budget(start)
        steps = min(problem.steps, left / objective.repeats)
        shortest = objective.shortest_run(start, key := self.key())
        if (affordable := objective.affordable_steps(start, key, steps)) < steps:
            problem.expect(steps := affordable)
        #: The number of runs that `steps` allows, the length of each, and that of the last.
        self.runs = int(np.clip(steps / shortest, _FEWEST_RUNS, _MOST_RUNS))
        self.steps, self.last_steps = steps / self.runs, LAST_RUN * steps
        needed = objective.repeats * min(_FEWEST_RUNS * shortest, _OVERRUN * steps)
        self.affords_hessian = left >= needed or problem.max_steps == np.inf
        self._limit = problem.max_steps - objective.expected_steps(self.last_steps)
        #: The point, cost and gradient of each iterate.
        self.history: list[tuple[np.ndarray, float, np.ndarray]] = []
        first = objective.verify(start, key := self.key(), self.steps)
        self._accept(first.observation, key, False)
        # A model that does not state its load shows it by its cycles, so give up on those early.
        longest = first.outcome.run.longest_cycle()
        self._patience, self._stalls = max(objective.prepared.effort.patience / 4, 32 * longest), 0

    def key(self) -> jax.Array:
        return next(self._keys)

    def spent(self) -> int:
        """The steps since the search last started."""
        return self.problem.spent - self._spent_before

    def spare(self) -> float:
        """The steps that `max_steps` still allows, beside the last run."""
        return self._limit - self.problem.spent

    def mean_of_last(self, count: int) -> np.ndarray:
        """Of the iterates; or the very last, if their mean is no valid and stable model."""
        points = [point for point, _, _ in self.history[-max(count, 1) :]]
        mean = np.clip(np.mean(points, axis=0), *self.region.bounds)
        return mean if self.objective.status(mean) == Status.OK else points[-1]

    def sizes(self, point: np.ndarray | None = None) -> np.ndarray:
        """The scale of each parameter, by default at the latest iterate."""
        return np.maximum(np.abs(self.here.point if point is None else point), self._floor)

    def free_gradient(self) -> np.ndarray:
        """That of the Lagrangian, with 0 for each parameter that is pinned at a bound."""
        return np.where(self.kkt.pinned, 0.0, self.kkt.gradient)

    def shorten(self, move: np.ndarray) -> np.ndarray:
        """The move, cut in its own direction until no parameter moves by over half its size."""
        return move / max(1, np.max(np.abs(move) / (0.5 * self.sizes())))

    def linearise(
        self, point: np.ndarray, goals: np.ndarray, slopes: np.ndarray
    ) -> LinearConstraints:
        """The constraints among `goals`, and then the budgets."""
        bounds, normals, totals, equal = self.region
        values = np.r_[goals[1:], normals @ point - totals]
        normals = np.vstack([slopes[1:], normals])
        equal = np.r_[np.zeros(len(goals[1:]), bool), equal]
        return LinearConstraints(point, self.sizes(point), bounds, values, normals, equal)

    def move_to(self, target: np.ndarray, touched: np.ndarray) -> None:
        """Makes the next iterate. The step to it has `touched` some constraints."""
        key = self.key()
        self._accept(self.observe(self.here.point, target, key, self.steps), key, touched)

    def _accept(self, here: Observation, key: jax.Array, touched: np.ndarray | bool) -> None:
        self.here, self.here_key, value = here, key, here.value
        self.kkt = fit_kkt(self.linearise(here.point, value, here.slope), here.slope[0], touched)
        self.history.append((here.point, value[0], here.slope[0]))
        self.problem.show(value[0])

    def step(self, move: np.ndarray, gain: float = 1.0) -> None:
        """Takes the projected `move`, and a share `gain` of the way back onto the constraints."""
        point, now, active = self.here.point, self.kkt.constraints, self.kkt.active
        values = np.where(active | (now.values > 0), gain, 1) * now.values
        target = self._project(move, wanted := now._replace(values=values, equal=active))
        touched = active | wanted.binding(target)
        if np.any(np.abs(target - point) > 0.5 * now.sizes):
            target = point + self.shorten(target - point)
        self.move_to(target, touched)

    def observe(
        self, origin: np.ndarray, target: np.ndarray, key: jax.Array, steps: float
    ) -> Observation:
        """A run at `target`, or as far towards it as the model stays valid and stable."""
        objective = self.objective
        if objective.expected_steps(steps) > self.spare() or self.problem.is_out_of_time():
            raise BudgetExhausted
        for halvings in range(_HALVINGS):
            point = origin + (target - origin) / 2**halvings if halvings else target
            if not self._is_safe(origin, point):
                continue
            if self.here.cycle_length > _SHORT_CYCLES:
                run = Run(objective.plan, objective.values(point), key)
                require_cycles(objective.prepared, run)
            try:
                return objective.observe(point, key, steps, self._patience)
            except UnstableError as error:
                self._stalls += 1
                if self._stalls > _MOST_STALLS:
                    raise UnstableError(
                        "The cost keeps falling towards models that are unstable, or regenerate "
                        f"too rarely: the search reached {self.problem.describe(origin)}. Make the "
                        "cost count congestion, or keep the search away with bounds=."
                    ) from error
        return objective.observe(origin, key, steps)

    def may_run(self, origin: np.ndarray, point: np.ndarray) -> bool:
        """Whether a move ends within the bounds and the budgets, at a valid and stable model."""
        is_inside = self.region.is_within_bounds(point) and self._budgets(point).met(point)
        return is_inside and self._is_safe(origin, point)

    def _is_safe(self, origin: np.ndarray, point: np.ndarray) -> bool:
        """Never go more than half-way to instability, where estimates are at their worst."""
        objective = self.objective
        return objective.status(point) == Status.OK and (
            objective.is_finite or objective.status(2 * point - origin) != Status.UNSTABLE
        )

    def _project(self, move: np.ndarray, wanted: LinearConstraints) -> np.ndarray:
        """A pinned parameter leaves its bound only if the constraints cannot be met otherwise."""
        point, is_held = wanted.point, self.kkt.pinned & (len(wanted.values) > 0)
        strict = wanted._replace(bounds=np.where(is_held, point, wanted.bounds))
        for constraints in (strict, wanted._replace(equal=self.kkt.constraints.equal)):
            if constraints.met(target := constraints.project(move)):
                return target
        return self._budgets(point).project(target - point)

    def _budgets(self, point: np.ndarray) -> LinearConstraints:
        return self.linearise(point, np.empty(0), np.empty((0, len(point))))

    def _scale_to_budget(self, start: np.ndarray) -> np.ndarray:
        if not len(self.region.totals):
            return start
        # In this metric the parts of a budget change in proportion.
        sizes = np.sqrt(self.sizes(start) * self.sizes(start).max())
        budgets = self._budgets(start)._replace(sizes=sizes)
        if not budgets.met(moved := budgets.project(0 * start)):
            raise ArgumentError("The budgets and the bounds cannot all be met. Loosen one.")
        if (status := self.objective.status(moved)) != Status.OK:
            raise (UnstableError if status == Status.UNSTABLE else ArgumentError)(
                f"Scaled to the budget, the start is {status.name.lower()}: "
                f"{self.problem.describe(moved)}. Start from a stable model that meets the "
                "budget; if there is none, the budget is too small."
            )
        return moved


def _least_sizes(objective: Objective, start: np.ndarray) -> np.ndarray:
    """The least size of each parameter, which lets it cross 0.

    It is a twentieth of its first size; for a 0, of its array's, or of its range. A parameter that
    may not be 0, such as a rate, gets no floor.
    """
    size, many = np.abs(start), len(start) > MOST_FOR_NEWTON
    spans = list(objective.layout.spans(objective.plan.parameters).values())
    for span in spans:
        size[span] = np.maximum(0 if many else size[span], np.mean(size[span]))
    width = np.diff(objective.problem.region.bounds, axis=0)[0]
    size = np.where(size > 0, size, np.where(np.isfinite(width) & (width > 0), width, 1.0))
    for span in spans if many else range(len(start)):
        zeroed = start.copy()
        zeroed[span] = 0
        size[span] *= objective.status(zeroed) == Status.OK
    # The weights of a neural network all take the mean size of their layer.
    return size if many else size / 20
