"""RMSprop, for a `max_steps` that is too small to spend any on a Hessian."""

import contextlib

import numpy as np

from jaxregen._optimize.approximation.correction import Solution
from jaxregen._optimize.approximation.iterates import FIRST_STEP, BudgetExhausted, robbins_monro
from jaxregen._optimize.strategies.gradient_search import GradientSearch

# The weight of the past in the mean square of the gradient.
_DECAY = 0.8


class ShortBudgetSearch(GradientSearch):
    name = "short-budget"

    def iterate(self) -> Solution:
        """The mean of the last third of as many iterates as `max_steps` pays for.

        Noise reverses a step as often as the optimum does, so Kesten's rule would shrink the steps
        too soon. They follow a cosine schedule in the steps that are left.
        """
        iterates = self.iterates
        budget, squares, weight = max(iterates.spare(), 1), 0.0, 0.0
        with contextlib.suppress(BudgetExhausted):
            while True:
                gradient = iterates.free_gradient()
                squares, weight = _DECAY * squares + np.square(gradient), _DECAY * weight + 1
                typical = np.where(squares > 0, np.sqrt(squares / weight), 1)
                move = -FIRST_STEP * gradient / typical * iterates.sizes()
                gain = np.sin(np.pi / 2 * iterates.spare() / budget) ** 2
                iterates.step(gain * move, robbins_monro(len(iterates.history) // 8))
        point = iterates.mean_of_last(len(iterates.history) // 3)
        return Solution(point, False, notes=(self.problem.why_exhausted(),))
