"""Adam, for too many parameters to estimate a Hessian (Kingma and Ba 2015)."""

import numpy as np
import optax

from jaxregen._optimize.approximation.correction import Solution
from jaxregen._optimize.approximation.iterates import LAST_RUN, robbins_monro
from jaxregen._optimize.approximation.optimizers import step_rule
from jaxregen._optimize.strategies.base import has_levelled_off
from jaxregen._optimize.strategies.gradient_search import GradientSearch
from jaxregen._statistics.ratios import stderr

# Adam's first steps are this share of a parameter's size.
_RATE = 0.05


class FirstOrderSearch(GradientSearch):
    name = "first-order"

    def iterate(self) -> Solution:
        """The mean of the last quarter of the iterates, and whether the cost had levelled off."""
        iterates, optimizer = self.iterates, self.problem.optimizer
        runs, scale, variances = int(iterates.runs * (1 - LAST_RUN)), 1.0, []
        if optimizer is None:
            # Adam's epsilon must be small beside a gradient in any unit.
            optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, runs), b2=0.99, eps=1e-100)
            scale = iterates.sizes()
        propose = step_rule(optimizer, iterates.here.point, self.objective.linearised)
        for index in range(runs):
            move = scale * propose(iterates.free_gradient(), iterates.here)
            iterates.step(move, robbins_monro(index // 8))
            variances.append(stderr(iterates.here.values[:, 0]) ** 2)
        quarter = runs // 4
        costs = np.array([cost for _, cost, _ in iterates.history[-2 * quarter :]])
        error = np.sqrt(np.sum(variances[-2 * quarter :])) / quarter
        is_level = has_levelled_off(costs, error, quarter * iterates.here.lanes)
        return Solution(iterates.mean_of_last(quarter), is_level)
