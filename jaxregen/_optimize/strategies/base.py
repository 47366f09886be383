"""The interface of a search strategy, and the judgements that several of them share."""

import abc
import dataclasses
from typing import ClassVar

import numpy as np

from jaxregen._ir.layout import take_apart
from jaxregen._model.model import Model
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.problem import Problem
from jaxregen._statistics.significance import critical

# A change in the cost of this share of it, or less, does not count as progress.
_NEGLIGIBLE = 0.01


class Strategy(abc.ABC):
    """One search. If the driver restarts, a new one takes its place."""

    #: As in `Optimum.strategy`.
    name: ClassVar[str]
    problem: Problem

    @abc.abstractmethod
    def search(self) -> Optimum[Model]:
        """Runs to the end."""

    @abc.abstractmethod
    def best_so_far(self) -> Optimum[Model] | None:
        """After Ctrl-C has stopped `search`. It may make one short run."""

    def with_path(
        self, found: Optimum[Model], trace: Trace, covariance: np.ndarray | None = None
    ) -> Optimum[Model]:
        """`found`, with the iterates that led to it and the errors of its parameters."""
        layout, tuned = take_apart(found.model)[0], tuple(self.problem.parameters)
        found = dataclasses.replace(found, trace=trace, covariance=covariance, _parameters=tuned)
        return dataclasses.replace(
            found, stderr=layout.shaped(layout.split(tuned, found._errors()))
        )


def unconverged(found: Optimum[Model], outcome: str, reason: str) -> Optimum[Model]:
    warnings = tuple(dict.fromkeys([*found.warnings, reason]))
    return dataclasses.replace(found, converged=False, outcome=outcome, warnings=warnings)


def has_levelled_off(costs: np.ndarray, error: float, lanes: int) -> bool:
    """Whether the means of the two halves of `costs`, whose gap has that `error`, are alike."""
    before, after = (half.mean() for half in np.split(costs, 2))
    return bool(abs(before - after) <= critical(lanes) * error + _NEGLIGIBLE * abs(after))
