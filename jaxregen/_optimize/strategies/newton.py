"""Stochastic Newton: Robbins-Monro steps scaled by an estimated Hessian, and then averaged."""

import numpy as np

from jaxregen._optimize.approximation.correction import Average, Solution, correct
from jaxregen._optimize.approximation.hessian import estimate_hessian
from jaxregen._optimize.approximation.iterates import FIRST_STEP, LAST_RUN, robbins_monro
from jaxregen._optimize.approximation.optimizers import StepRule, step_rule
from jaxregen._optimize.observation import Observation
from jaxregen._optimize.strategies.gradient_search import GradientSearch
from jaxregen._statistics.ratios import stderr

# The shares of the steps that the approach may take, and that each Hessian takes.
_APPROACH, _HESSIAN = 0.4, 0.075
_REVERSALS, _LATER_RUNS = 6, 48
# The check for a kink takes about this many runs, and an average no fewer than so many.
_KINK_RUNS, _FEWEST_RUNS = 8, 16


class StochasticNewton(GradientSearch):
    name = "newton"

    def iterate(self) -> Solution:
        """With a `precision`, longer rounds follow until it is met or is out of reach."""
        iterates, problem, rule = self.iterates, self.problem, self._sign_step
        if problem.optimizer is not None:
            rule = step_rule(problem.optimizer, iterates.here.point, self.objective.linearised)
        gain = self._approach(rule)
        hessian_steps, done = _HESSIAN * iterates.runs * iterates.steps, len(iterates.history)
        runs = int(iterates.runs * (1 - 2 * _HESSIAN - LAST_RUN)) - done
        inverse, failures, spent = None, 0, iterates.spent()
        if problem.optimizer is None:
            inverse = estimate_hessian(iterates, iterates.kkt, hessian_steps).inverse
        # Runs overrun, so the average stops in time for `max_steps` to pay for the second Hessian.
        reserve = max(iterates.spent() - spent, self.objective.expected_steps(hessian_steps))
        room = (iterates.spare() - 1.1 * reserve) * done / spent - _KINK_RUNS
        runs = int(min(runs, room)) if room >= _FEWEST_RUNS else runs
        while True:
            if inverse is not None:
                rule, gain = self._newton_rule(inverse), 0.8
            average = self._average(rule, gain, runs)
            found, inverse = correct(iterates, average, hessian_steps)
            failures += not found.converged
            if problem.precision is None or failures > 2 or found.kinked:
                return found
            growth, rtol, most = 4.0, problem.precision.rtol, problem.precision.max_steps
            if found.covariance is not None:
                half_widths = 1.97 * np.sqrt(np.diag(found.covariance))
                if (error := np.max(half_widths / iterates.sizes(found.point))) <= rtol:
                    return found
                growth = np.clip(1.3 * (error / rtol) ** 2, 2, 100)
            room = (most - problem.spent) / (len(average.runs) * iterates.steps * 1.3)
            if room < 1.5:
                note = f"rtol={rtol} was not reached within max_steps={most:.3g}. Raise either."
                return found._replace(notes=(note,))
            runs, hessian_steps = _LATER_RUNS, hessian_steps * (1 if found.converged else 2)
            iterates.steps *= min(growth, room) * len(average.runs) / (runs - runs // 8)
            problem.expect(runs * iterates.steps + hessian_steps)
            iterates.move_to(found.point, iterates.kkt.active)

    def _sign_step(self, gradient: np.ndarray, here: Observation) -> np.ndarray:
        return -FIRST_STEP * np.sign(gradient) * self.iterates.sizes()

    def _approach(self, rule: StepRule) -> np.ndarray:
        """Steps until each parameter has crossed its optimum several times, or cannot move.

        As in Kesten's (1958) rule, a parameter's gain halves when its step reverses, and recovers
        when it does not. The result is the last gains.
        """
        iterates = self.iterates
        signs, reversals = np.zeros((2, len(iterates.here.point)))
        gain = np.ones_like(signs)
        for _ in range(int(_APPROACH * iterates.runs)):
            move = iterates.shorten(rule(iterates.free_gradient(), iterates.here))
            turned, signs = np.sign(move) * signs < 0, np.sign(move)
            gain = np.where(turned, gain / 2, np.minimum(gain * 1.2, 1))
            reversals += turned
            iterates.step(gain * move)
            settled = (iterates.free_gradient() == 0) | (reversals >= _REVERSALS)
            if settled.all() and self._is_near_constraints():
                break
        return gain

    def _is_near_constraints(self) -> bool:
        """Whether each constraint is slack, or about as near to 0 as one run can place it."""
        here, kkt = self.iterates.here, self.iterates.kkt
        values, errors = here.value[1:], stderr(here.values)[1:]
        slack = kkt.constraints.slack(here.point)[: len(values)]
        near = (np.abs(values) <= 2 * errors) | (np.abs(slack) < 1e-3)
        return bool(np.all(near | ((values < 0) & ~kkt.active[: len(values)])))

    def _newton_rule(self, inverse: np.ndarray) -> StepRule:
        """The Hessian leaves out the directions of active bounds and constraints. Those may come
        free, so they get steps of a twentieth of the size."""
        kkt, sizes = self.iterates.kkt, self.iterates.sizes()
        slopes = np.abs(kkt.gradient) * sizes
        release = np.diag(0.05 * sizes**2 / np.where(kkt.pinned & (slopes > 0), slopes, np.inf))
        for normal, multiplier in zip(
            kkt.constraints.normals * sizes, kkt.multipliers, strict=True
        ):
            if multiplier > 0:
                away = normal * sizes
                release += 0.05 * np.outer(away, away) / (multiplier * np.linalg.norm(normal) ** 3)
        return lambda gradient, here: -((inverse + release) @ gradient)

    def _average(self, rule: StepRule, gain: np.ndarray | float, runs: int) -> Average:
        """Robbins-Monro steps, averaged after the first eighth of `runs`."""
        iterates, kept, active = self.iterates, [], []
        for index in range(runs):
            move = iterates.shorten(rule(iterates.free_gradient(), iterates.here))
            iterates.step(gain * robbins_monro(index) * move, robbins_monro(index))
            if index >= runs // 8:
                kept.append(iterates.here)
                active.append(iterates.kkt.active)
        return Average.of(kept, np.mean(active, axis=0) > 0.3)
