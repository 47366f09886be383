"""Chooses whole numbers: a descent over neighbours, and then a test of the choice on fresh runs.

The k-th test passes a wrong choice with a probability of at most (1 - confidence) / (k (k + 1)),
and those sum to 1 - confidence. A choice is wrong through some one neighbour, which must itself
pass, so the number of neighbours does not enter (the intersection-union rule; Berger 1982).
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError, Interrupted, UnstableError
from jaxregen._ir.layout import take_apart
from jaxregen._ir.validity import check_requirements, check_stable
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.iterates import BudgetExhausted
from jaxregen._optimize.lattice import Lattice, Point
from jaxregen._optimize.objective import evaluate
from jaxregen._optimize.optimum import Optimum, Selection
from jaxregen._optimize.problem import Problem
from jaxregen._optimize.strategies.base import Strategy, unconverged

# The share of the steps that a choice gets at first, and how that grows if a test is too close.
_SHARE, _GROWTH, _MOST_GROWTHS = 0.1, 3, 4
_TOLERANCE = 0.01
_FIGURES = ("cost", "cost_stderr", "constraints", "constraints_stderr")
# Each choice compiles, so a descent that has tried this many for each number is given up.
_MOST_CHOICES = 30
# The fewest lanes that a run has, which give a t test its degrees of freedom.
_FEWEST_LANES_STEADY, _FEWEST_LANES_FINITE = 32, 8


class IntegerDescent(Strategy):
    name = "integer-descent"

    def __init__(
        self, problem: Problem, lattice: Lattice, solve: Callable[[Problem], Optimum[Model]]
    ) -> None:
        """`solve` tunes the other parameters, if there are any, for each choice."""
        self.problem, self._lattice, self._solve = problem, lattice, solve
        self._length, self._runs = _SHARE * problem.steps, 0
        #: The latest result for each choice; None if it could not be run.
        self._known: dict[Point, Optimum[Model] | None] = {}
        #: The choices that may be stable, but whose runs did not settle. Their cost is unknown.
        self._unsettled: set[Point] = set()
        self._first: Optimum[Model] | None = None
        #: The runs whose figures came from the checkpoint, which does not store their `means`.
        self._recalled: dict[Point, Problem] = {}

    def search(self) -> Optimum[Model]:
        try:
            return self._search()
        except BudgetExhausted:
            best = self.best_so_far()
            assert best is not None
            return unconverged(best, "unfinished", self.problem.why_exhausted())

    def _search(self) -> Optimum[Model]:
        point, tested, growths, test = self._lattice.start, Counter[Point](), 0, 0
        try:
            self._known[point] = self._tune(point, self._lattice.place(self.problem.model, point))
        except Interrupted as stop:
            self._known[point] = stop.result if isinstance(stop.result, Optimum) else None
            raise
        while True:
            point, test = self._descend(point), test + 1
            if tested[point]:
                self._length, growths = _GROWTH * self._length, growths + 1
            tested[point] += 1
            others = [p for p in self._lattice.neighbours(point) if self._visit(p, point)]
            own, *rivals = (self._reevaluate(each) for each in (point, *others))
            # With constraints a neighbour has two ways to pass.
            risk = (1 - self.problem.confidence) / (test * (test + 1)) / (1 + len(own.constraints))
            lanes = _FEWEST_LANES_STEADY if self.problem.horizon is None else _FEWEST_LANES_FINITE
            limit = -special.stdtrit(lanes - 1, risk)
            is_best = all(self._beats(own, rival, limit) for rival in rivals)
            passes = is_best and self._excess(own, limit) <= 0
            hopeless = all(self._excess(each, -limit) > 0 for each in (own, *rivals))
            stuck = hopeless and self._descend(point) == point
            if passes or stuck or growths == _MOST_GROWTHS or self._has_diverged():
                break
        if point in self._recalled:  # Its steps have been counted.
            own = evaluate(dataclasses.replace(self._recalled[point], parent=None))
        unknown = [p for p in self._lattice.neighbours(point) if p in self._unsettled]
        if passes and not unknown:
            doubts = [f"Of a neighbour: {w}" for r in rivals if r.converged for w in r.warnings]
            own = dataclasses.replace(own, warnings=(*own.warnings, *dict.fromkeys(doubts)))
            return self._report(point, own, self.problem.confidence)
        outcome = "no-minimum" if self._has_diverged() else "unfinished"
        outcome = "infeasible" if hopeless else outcome
        reason = _REASONS[outcome]
        if passes:
            named = " and ".join(str(self._choice(each)) for each in unknown)
            outcome, reason = "unfinished", _UNSETTLED.format(named)
        reason = f"minimize stopped at {self._choice(point)}. {reason}"
        return unconverged(self._report(point, own, 0.0), outcome, reason)

    def best_so_far(self) -> Optimum[Model] | None:
        known = {point: found for point, found in self._known.items() if found is not None}
        if not known:
            return None
        point = min(known, key=lambda point: self._rank(point, point))
        run = self._recalled.get(point)
        return self._report(point, evaluate(run.shortened()) if run else known[point], 0.0)

    def _choice(self, point: Point) -> dict[str, int]:
        return dict(zip(self._lattice.names, point, strict=True))

    def _tolerance(self, found: Optimum[Model]) -> float:
        return self.problem.tolerance or _TOLERANCE * abs(found.cost)

    def _report(self, point: Point, found: Optimum[Model], probability: float) -> Optimum[Model]:
        near = self._lattice.neighbours(point)
        costs = {p: (other.cost, other.cost_stderr) for p in near if (other := self._known.get(p))}
        selection = Selection(self._choice(point), probability, self._tolerance(found), costs)
        return dataclasses.replace(found, selection=selection)

    def _descend(self, point: Point) -> Point:
        """To the best neighbour, and on that way in doubling strides, until none is better."""
        while not self._has_diverged():
            near = [point, *self._lattice.neighbours(point)]
            best = min(near, key=lambda other, point=point: self._rank(other, point))
            if best == point:
                break
            point, stride = best, np.subtract(best, point)
            while not self._has_diverged():
                further = tuple((point + (stride := 2 * stride)).tolist())
                allowed = self._lattice.allows(further)
                if not allowed or self._rank(further, point) >= self._rank(point, point):
                    break
                point = further
        return point

    def _has_diverged(self) -> bool:
        return len(self._known) > _MOST_CHOICES * len(self._lattice.start)

    def _rank(self, point: Point, origin: Point) -> tuple[float, float]:
        found = self._visit(point, origin)
        return (math.inf, math.inf) if found is None else (self._excess(found, 0.0), found.cost)

    def _excess(self, found: Optimum[Model], errors: float) -> float:
        """How far the constraints are broken, with so many standard errors added.

        Where parameters were tuned, a constraint binds, and the outcome says if it could be met.
        """
        if self.problem.wrt and found.outcome != "infeasible":
            return 0.0
        return float(np.max(found.constraints + errors * found.constraints_stderr, initial=0.0))

    def _beats(self, own: Optimum[Model], rival: Optimum[Model], limit: float) -> bool:
        lead = own.cost - rival.cost + limit * math.hypot(own.cost_stderr, rival.cost_stderr)
        return lead <= self._tolerance(own) or self._excess(rival, -limit) > 0

    def _visit(self, point: Point, origin: Point) -> Optimum[Model] | None:
        if point not in self._known:
            self._known[point] = None
            for model in self._starts(origin):
                try:
                    model = self._lattice.place(model, point)
                    check_requirements(model)
                    check_stable(model)
                except (ArgumentError, UnstableError):  # The model shows that without a run.
                    continue
                try:
                    self._known[point] = self._tune(point, model)
                except UnstableError:
                    self._unsettled.add(point)
                else:
                    self._unsettled.discard(point)
                    break
        return self._known[point]

    def _starts(self, origin: Point) -> list[Model]:
        """With a server fewer, a model may be stable only once its parameters have moved."""
        found = self._known[origin]
        if not self.problem.wrt or found is None:
            return [self.problem.model]
        layout, values = take_apart(found.model)
        tuned = set(found._parameters)

        def scaled(factor: float) -> Model:
            own = (x * factor if i in tuned else x for i, x in enumerate(values.parameters))
            return layout.build(values._replace(parameters=tuple(own)))

        return [found.model, self.problem.model, *map(scaled, (2.0, 0.5, 4.0, 0.25))]

    def _subproblem(self, model: Model) -> Problem:
        if self.problem.is_out_of_time() and any(self._known.values()):
            raise BudgetExhausted
        self._runs += 1
        return self.problem.subproblem(model, self._runs, math.ceil(self._length))

    def _tune(self, point: Point, model: Model) -> Optimum[Model]:
        if self.problem.wrt:
            return self._solve(self._subproblem(model))
        return self._evaluate(point, model)

    def _evaluate(self, point: Point, model: Model) -> Optimum[Model]:
        """From the checkpoint if it is there, but for the first, by which the model is checked."""
        run, checkpoint = self._subproblem(model), self.problem.checkpoint
        label = checkpoint.label("choice", run.key, *take_apart(model), run.steps)
        record = checkpoint.recall(label, [np.zeros(0)] * (len(_FIGURES) + 2))
        if record is None or self._first is None:
            found = evaluate(run)
            figures = [getattr(found, name) for name in _FIGURES]
            checkpoint.store(label, [*figures, run.spent, np.array(found.warnings, str)])
            self._first = self._first or found
            self._recalled.pop(point, None)
            return found
        *figures, steps, warnings = record
        run.spend(int(steps))
        if not self.problem.wrt:
            self._recalled[point] = run
        own = {name: x if x.ndim else x.item() for name, x in zip(_FIGURES, figures, strict=True)}
        found = dataclasses.replace(self._first, model=model, warnings=tuple(warnings.tolist()))
        return dataclasses.replace(found, **own)

    def _reevaluate(self, point: Point) -> Optimum[Model]:
        """With its parameters as they were tuned, and its figures from a new run."""
        found = self._known[point]
        assert found is not None
        run = self._evaluate(point, found.model)
        if self.problem.wrt:
            run = dataclasses.replace(found, **{name: getattr(run, name) for name in _FIGURES})
        self._known[point] = run
        return run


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
