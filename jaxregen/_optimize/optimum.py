"""What `minimize` returns."""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._ir.layout import take_apart
from jaxregen._model.model import Model
from jaxregen._results.results import Result, interval
from jaxregen._results.tables import Json, Record, Sheet, Tabular, figures, shown

# The standard error of an optimum pools thousands of lanes.
_LANES = 1000

M = TypeVar("M", bound=Model)


class Trace(NamedTuple):
    """The iterates, one to a row. The columns of `parameters` and `gradient` follow `names`."""

    names: tuple[str, ...]
    parameters: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray


class Selection(NamedTuple):
    """The whole numbers that were chosen, by name, and how sure the choice is.

    With at least the `probability`, no neighbour's cost is lower by more than the `tolerance`. It
    is 0 if that could not be shown. `neighbours` has the cost of each that could run, with its
    standard error, by its numbers in the order of `choice`.
    """

    choice: dict[str, int]
    probability: float
    tolerance: float
    neighbours: dict[tuple[int, ...], tuple[float, float]]


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum(Tabular, Generic[M]):
    """The best parameters found.

    Attributes:
        model: The model with those parameters.
        stderr: The standard error of each tuned parameter, in the shape of the model. It is 0 at
            a bound, and infinite if the search did not converge or tuned over 100 parameters.
        cost: The cost of `model`, from a run of its own.
        cost_stderr: Its standard error.
        means: The `Result` of that run, for the measures that the cost reads.
        trace: The path of the search.
        converged: Whether the search ended at a minimum. If not, there is a warning.
        outcome: "converged"; "infeasible" if a constraint could not be met; "no-minimum" if the
            cost went on falling as a parameter ran off; "kink" if it ended at a kink of the cost
            with several parameters free; or "unfinished".
        constraints: The value of each constraint, from the same run as `cost`.
        constraints_stderr: Their standard errors.
        covariance: That of the tuned parameters, in the order of `trace.names`; None where
            `stderr` is infinite.
        steps: The steps simulated in all, with those before any restart.
        warnings: The reasons to doubt the result, each also given as a `JaxregenWarning`.
        selection: With whole numbers among the unknowns, their `choice`, its `probability` and
            `tolerance`, and the costs of its `neighbours`.
        strategy: The search that ran: "newton", "short-budget", "first-order", "integer-descent"
            or "natural-gradient".
    """

    model: M
    stderr: M
    cost: float
    cost_stderr: float
    means: Result
    trace: Trace
    converged: bool
    steps: int
    warnings: tuple[str, ...]
    outcome: str
    constraints: np.ndarray
    constraints_stderr: np.ndarray
    covariance: np.ndarray | None
    _parameters: tuple[int, ...]
    selection: Selection | None = None
    strategy: str = ""

    def interval(self, level: float = 0.95) -> tuple[M, M]:
        """The ends of a confidence interval for each tuned parameter, in the model's shape."""
        layout = take_apart(self.model)[0]
        tuned = layout.shaped(layout.split(self._parameters, self._point(self.model)))
        return interval(tuned, self.stderr, _LANES, level)

    def contains(self, model: Model, level: float = 0.95) -> bool:
        """Whether the tuned parameters of `model` lie in the confidence ellipsoid."""
        if not 0 < level < 1:
            raise ArgumentError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
        if self.covariance is None:
            raise ArgumentError("This optimum has no confidence region: its stderr is infinite.")
        if take_apart(model)[0].parameters != take_apart(self.model)[0].parameters:
            raise ArgumentError("contains takes a model with the same parameters as the optimum's.")
        best = self._point(self.model)
        sizes = np.maximum(np.abs(best), np.sqrt(np.diag(self.covariance))) + 1e-300
        variances, axes = np.linalg.eigh(self.covariance / sizes / sizes[:, None])
        along = axes.T @ ((self._point(model) - best) / sizes)
        # Across a bound or a budget the ellipsoid is flat.
        free = variances > 1e-12 * variances.max()
        distance = np.sum(along[free] ** 2 / variances[free])
        inside = not free.any() or distance <= special.chdtri(free.sum(), 1 - level)
        return bool(inside and np.all(np.abs(along[~free]) < 1e-5))

    def __repr__(self) -> str:
        return self._text()

    def _point(self, model: Model) -> np.ndarray:
        layout, values = take_apart(model)
        return layout.join(self._parameters, values)

    def _errors(self) -> np.ndarray:
        if self.covariance is None:
            return np.full(len(self.trace.names), np.inf)
        return np.diag(self.covariance) ** 0.5

    def _records(self, level: float) -> list[Record]:
        constraints = (f"constraint {i}" for i in range(len(self.constraints)))
        names = [*self.trace.names, "cost", *constraints]
        values = np.r_[self._point(self.model), self.cost, self.constraints]
        errors = np.r_[self._errors(), self.cost_stderr, self.constraints_stderr]
        rows = zip(names, values, errors, *interval(values, errors, _LANES, level), strict=True)
        return [{"name": name} | figures(*numbers) for name, *numbers in rows]

    def _summary(self) -> dict[str, Json]:
        names = ("outcome", "strategy", "steps", "warnings")
        summary = {name: getattr(self, name) for name in names}
        if (own := self.selection) is not None:
            summary |= {"choice": own.choice, "probability": own.probability}
            summary |= {"tolerance": own.tolerance}
        return summary

    def _sheet(self) -> Sheet:
        records, count = self._records(0.95), len(self.trace.names)
        notes = [f"{self.steps:,} steps in {len(self.trace.cost)} iterations ({self.strategy})"]
        if self.converged and self.covariance is None:
            records, notes = records[count:], [f"{count:,} parameters tuned; {notes[0]}"]
        rows = [[str(record["name"]), *shown(record)] for record in records]
        if (own := self.selection) is not None:
            rows = [[name, str(number), ""] for name, number in own.choice.items()] + rows
            sure = f"With probability {own.probability:g}, no neighbour is better by over "
            notes += [f"{sure}{own.tolerance:.3g}."] * (own.probability > 0)
        notes += [f"Warning: {message}" for message in self.warnings]
        return Sheet(("", "best", "95% interval"), rows, notes)
