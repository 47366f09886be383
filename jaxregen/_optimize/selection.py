"""Chooses whole numbers: a descent over neighbours, and then a test of the choice on fresh runs.

The k-th test passes a wrong choice with a probability of at most (1 - confidence) / (k (k + 1)),
and those sum to 1 - confidence. A choice is wrong through some one neighbour, which must itself
pass, so the number of neighbours does not enter (the intersection-union rule; Berger 1982).
"""

import dataclasses
import math
from collections import Counter
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError, UnstableError
from jaxregen._model.model import Model
from jaxregen._optimize.lattice import Lattice, Point
from jaxregen._optimize.optimum import Optimum, Selection
from jaxregen._optimize.task import Task
from jaxregen._trace.layout import take_apart
from jaxregen._trace.validity import check_requirements, check_stable

# The share of the steps that a choice gets at first, and how that grows if a test is too close.
_SHARE, _GROWTH, _MOST_GROWTHS = 0.1, 3, 4
_TOLERANCE = 0.01
_FIGURES = ("cost", "cost_stderr", "constraints", "constraints_stderr")
# Each choice compiles, so a descent that has tried this many for each number is given up.
_MOST_CHOICES = 30
# A run has at least 8 lanes under a horizon, and at least 32 otherwise.
_FREEDOM = {True: 7, False: 31}


@dataclasses.dataclass(frozen=True)
class Guarantee:
    confidence: float
    tolerance: float | None

    def __post_init__(self) -> None:
        real, tolerance = int | float | np.number, self.tolerance
        if not (isinstance(self.confidence, real) and 0 < self.confidence < 1):
            raise ArgumentError(f"confidence must lie between 0 and 1, not {self.confidence!r}.")
        if not (tolerance is None or (isinstance(tolerance, real) and 0 < tolerance < math.inf)):
            raise ArgumentError(f"tolerance must be a positive cost, but it is {tolerance!r}.")


class Descent:
    def __init__(self, task: Task, lattice: Lattice, model: Model, estimator: str) -> None:
        self._task, self._lattice, self._model, self._estimator = task, lattice, model, estimator
        self._length, self._runs, self._steps = _SHARE * task.steps, 0, 0
        #: The latest that is known of each choice; None if it could not be run.
        self._known: dict[Point, Optimum | None] = {}
        #: The choices that may be stable, but whose runs did not settle. Their cost is unknown.
        self._unsettled: set[Point] = set()
        self._first: Optimum | None = None
        #: For a result from the checkpoint, the task that gives its means too.
        self._recalled: dict[int, Task] = {}
        self._known[lattice.start] = self._tuned(lattice.placed(model, lattice.start))

    def best(self, guarantee: Guarantee) -> Optimum:
        point, tested, growths, test = self._lattice.start, Counter[Point](), 0, 0
        while True:
            point, test = self._descended(point), test + 1
            if tested[point]:
                self._length, growths = _GROWTH * self._length, growths + 1
            tested[point] += 1
            others = [p for p in self._lattice.neighbours(point) if self._look(p, point)]
            own, *rivals = (self._afresh(each) for each in (point, *others))
            tolerance = guarantee.tolerance or _TOLERANCE * abs(own.cost)
            # With constraints a neighbour has two ways to pass.
            risk = (1 - guarantee.confidence) / (test * (test + 1)) / (1 + len(own.constraints))
            sure = -special.stdtrit(_FREEDOM[self._task.horizon is not None], risk)
            feasible = self._excess(own, sure) <= 0
            passes = feasible and all(self._beats(own, r, sure, tolerance) for r in rivals)
            hopeless = all(self._excess(each, -sure) > 0 for each in (own, *rivals))
            stuck = hopeless and self._descended(point) == point
            if passes or stuck or growths == _MOST_GROWTHS or self._has_run_off():
                break
        if own.means is None:
            own = self._recalled[id(own)].evaluated(own.model, self._estimator)
        choice = dict(zip(self._lattice.names, point, strict=True))
        costs = {p: (r.cost, r.cost_stderr) for p, r in zip(others, rivals, strict=True)}
        unknown = [p for p in self._lattice.neighbours(point) if p in self._unsettled]
        shown = passes and not unknown
        selection = Selection(choice, guarantee.confidence if shown else 0.0, tolerance, costs)
        own = dataclasses.replace(own, selection=selection, steps=self._steps)
        if shown:
            doubts = [f"Of a neighbour: {w}" for r in rivals if r.converged for w in r.warnings]
            return dataclasses.replace(own, warnings=(*own.warnings, *dict.fromkeys(doubts)))
        outcome = (
            "infeasible" if hopeless else "no-minimum" if self._has_run_off() else "unfinished"
        )
        reason = _REASONS[outcome]
        if passes:
            named = (str(dict(zip(self._lattice.names, p, strict=True))) for p in unknown)
            outcome, reason = "unfinished", _UNSETTLED.format(" and ".join(named))
        warnings = (*own.warnings, f"minimize stopped at {choice}. {reason}")
        return dataclasses.replace(own, converged=False, outcome=outcome, warnings=warnings)

    def _descended(self, point: Point) -> Point:
        """To the best neighbour, and on that way in doubling strides, until none is better."""
        while not self._has_run_off():
            near = [point, *self._lattice.neighbours(point)]
            best = min(near, key=lambda other, point=point: self._rank(other, point))
            if best == point:
                break
            point, stride = best, np.subtract(best, point)
            while not self._has_run_off():
                further = tuple((point + (stride := 2 * stride)).tolist())
                allowed = self._lattice.allows(further)
                if not allowed or self._rank(further, point) >= self._rank(point, point):
                    break
                point = further
        return point

    def _has_run_off(self) -> bool:
        return len(self._known) > _MOST_CHOICES * len(self._lattice.start)

    def _rank(self, point: Point, origin: Point) -> tuple[float, float]:
        found = self._look(point, origin)
        return (math.inf, math.inf) if found is None else (self._excess(found, 0.0), found.cost)

    def _excess(self, found: Optimum, errors: float) -> float:
        """How far the constraints are broken, with so many standard errors added.

        Where parameters were tuned, a constraint binds, and the outcome says if it could be met.
        """
        if self._task.wrt and found.outcome != "infeasible":
            return 0.0
        return float(np.max(found.constraints + errors * found.constraints_stderr, initial=0.0))

    def _beats(self, own: Optimum, rival: Optimum, sure: float, tolerance: float) -> bool:
        lead = own.cost - rival.cost + sure * math.hypot(own.cost_stderr, rival.cost_stderr)
        return lead <= tolerance or self._excess(rival, -sure) > 0

    def _look(self, point: Point, origin: Point) -> Optimum | None:
        if point not in self._known:
            self._known[point] = None
            for model in self._starts(origin):
                try:
                    model = self._lattice.placed(model, point)
                except ArgumentError:
                    continue
                if not _can_run(model):
                    continue
                try:
                    self._known[point] = self._tuned(model)
                except UnstableError:
                    self._unsettled.add(point)
                else:
                    self._unsettled.discard(point)
                    break
        return self._known[point]

    def _starts(self, origin: Point) -> list[Model]:
        """With a server fewer, a model may be stable only once its parameters have moved."""
        found = self._known[origin]
        if not self._task.wrt or found is None:
            return [self._model]
        layout, values = take_apart(found.model)
        tuned = set(found._parameters)

        def scaled(factor: float) -> Model:
            own = (x * factor if i in tuned else x for i, x in enumerate(values.parameters))
            return layout.build(values._replace(parameters=tuple(own)))

        return [found.model, self._model, *map(scaled, (2.0, 0.5, 4.0, 0.25))]

    def _next_task(self) -> Task:
        self._runs += 1
        key = jax.random.fold_in(self._task.key, self._runs)
        return dataclasses.replace(self._task, key=key, steps=math.ceil(self._length))

    def _tuned(self, model: Model) -> Optimum:
        task = self._next_task()
        found = task.optimum(model, self._estimator) if task.wrt else self._evaluated(task, model)
        self._steps += found.steps
        return found

    def _evaluated(self, task: Task, model: Model) -> Optimum:
        """From the checkpoint if it is there, but for the first, by which the model is checked."""
        label = task.journal.label("choice", task.key, *take_apart(model), task.steps)
        record: Any = task.journal.recall(label, [0] * (len(_FIGURES) + 2))
        if record is None or self._first is None:
            found = task.evaluated(model, self._estimator)
            figures = [getattr(found, name) for name in (*_FIGURES, "steps")]
            task.journal.keep(label, [*figures, np.array(found.warnings, str)])
            self._first = self._first or found
            return found
        figures = (part if part.ndim else part.item() for part in record)
        own = dict(zip((*_FIGURES, "steps"), figures, strict=False))
        warnings = tuple(record[-1].tolist())
        found = dataclasses.replace(self._first, model=model, means=None, warnings=warnings, **own)
        self._recalled[id(found)] = task
        return found

    def _afresh(self, point: Point) -> Optimum:
        """With its parameters as they were tuned, and its figures from a new run."""
        found = self._known[point]
        assert found is not None
        run = self._evaluated(self._next_task(), found.model)
        self._steps += run.steps
        if self._task.wrt:
            run = dataclasses.replace(found, **{name: getattr(run, name) for name in _FIGURES})
        self._known[point] = run
        return run


def _can_run(model: Model) -> bool:
    """False only where the model itself shows that it is invalid or unstable, with no run."""
    try:
        check_requirements(model)
        check_stable(model)
    except (ArgumentError, UnstableError):
        return False
    return True


_UNSETTLED = (
    "It may not be the best: the runs at {} did not settle, so the cost there is unknown. That "
    "model may be unstable, or only slow. If you would not choose it, leave it out with bounds=."
)
_REASONS = {
    "infeasible": "Neither it nor a neighbour meets the constraints. Loosen them, or the bounds.",
    "no-minimum": "The cost went on falling. Put a price on each whole number, or give bounds=.",
    "unfinished": (
        "It could not be shown to meet the constraints and to be within the tolerance of its best "
        "neighbour. Raise steps= or tolerance=."
    ),
}
