"""A gradient method needs its own class and a line in the registry, and nothing else."""

import jax
import jax.numpy as jnp
from support import KEY, assert_close, independent

import jaxregen as rg
from jaxregen._methods.base import Method
from jaxregen._methods.nearby import moved
from jaxregen._methods.registry import METHODS
from jaxregen._statistics.ratios import ExtraRun, leave_one_out, ratio
from jaxregen.laws import Exponential


class Forward(Method):
    """Forward differences, for parameters that are single numbers."""

    name, title, automatic, follows_path = "forward", "forward differences", False, True

    def invalid_for(self, program, measure):
        return 0

    def extra_runs(self, plan, values, tally, simulate):
        nearby = (moved(values, parameter, 0, 1e-3) for parameter in plan.parameters)
        return [ExtraRun(simulate(plan.values_only(), each), 1e3) for each in nearby]

    def gradients(self, xp, plan, tally, runs):
        def slope(measure, run):
            here, there = (ratio(plan, measure, leave_one_out(xp, t)) for t in (tally, run.tally))
            return run.weight * (there - here)[..., None]

        return {
            "right": {(m, p): slope(m, runs[plan.parameters.index(p)]) for m, p in self.pairs(plan)}
        }


def test_every_estimator_can_use_it(monkeypatch):
    monkeypatch.setitem(METHODS, "forward", Forward())
    model = independent(lambda model, draw: jnp.sqrt(draw(Exponential(model.rate))), rate=1.0)
    options = {"key": KEY, "steps": 1e5, "method": "forward"}
    found = (
        rg.steady_state(model, **options),
        rg.sweep([model], **options).results[0],
        jax.jit(lambda: rg.steady_state(model, **options))(),
    )
    for estimate in (result["x"] for result in found):
        assert estimate.method.rate == "forward"
        assert_close(estimate.grad.rate, estimate.grad_stderr.rate, -(jnp.pi**0.5) / 4)
