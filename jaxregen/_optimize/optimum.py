"""What `minimize` returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxregen._estimators.results import Result, interval, rounded, table


class Trace(NamedTuple):
    """The iterates, one to a row. The columns of `parameters` and `gradient` follow `names`."""

    names: tuple[str, ...]
    parameters: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum:
    """The best parameters found.

    Attributes:
        model: The model with those parameters.
        stderr: The standard error of each tuned parameter, in the shape of the model. It is 0 at
            a bound, and infinite if the search did not converge.
        cost: The cost of `model`, from a run of its own.
        cost_stderr: Its standard error.
        means: The `Result` of that run, for the measures that the cost reads.
        trace: The path of the search.
        converged: Whether the search ended at a minimum. If not, there is a warning.
        steps: The steps simulated in all.
        warnings: The reasons to doubt the result, each also given as a `JaxregenWarning`.
    """

    model: Any
    stderr: Any
    cost: float
    cost_stderr: float
    means: Result
    trace: Trace
    converged: bool
    steps: int
    warnings: tuple[str, ...]
    _tuned: Any
    _rows: tuple[tuple[str, float, float], ...]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence interval for each tuned parameter, in the model's shape."""
        return interval(self._tuned, self.stderr, _MANY, level)

    def __repr__(self) -> str:
        rows = []
        for name, value, error in (*self._rows, ("cost", self.cost, self.cost_stderr)):
            middle, low, high = rounded(error, value, *interval(value, error, _MANY, 0.95))
            rows.append([name, middle, f"{low} to {high}"])
        lines = [table(("", "best", "95% interval"), rows)]
        lines.append(f"{self.steps:,} steps in {len(self.trace.cost)} iterations")
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


# The standard error of an optimum pools thousands of lanes.
_MANY = 1000
