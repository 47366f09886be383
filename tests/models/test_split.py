import jax.numpy as jnp
import pytest
from support import KEY, assert_matches

import jaxregen as rg
from jaxregen.laws import Normal
from jaxregen.models import Split


class Autoregression(rg.Model):
    """The noise has two parts, so the inputs hold more randomness than the transition shows."""

    slope: float
    mu: float
    sigma: float

    def start(self, draw):
        return 0.0

    def step(self, x, draw):
        noise = draw(Normal(self.mu, self.sigma)) + draw(Normal(0.0, 0.8))
        return rg.Step(self.slope * x + noise, measures={"x": x, "square": x**2})


def log_transition(model, x, y, steps):
    powers = [model.slope**k for k in range(steps)]
    variance = (model.sigma**2 + 0.64) * sum(power**2 for power in powers)
    return Normal(model.slope**steps * x + model.mu * sum(powers), jnp.sqrt(variance)).log_density(
        y
    )


def split(steps=1, score="input", probability=0.5, chain=Autoregression):
    near = lambda x: jnp.abs(x - 1) < 0.7  # noqa: E731
    return Split(
        chain(0.5, 0.5, 0.6), near, Normal(1, 0.8), probability, log_transition, steps, score
    )


def square(slope, mu, sigma):
    return (mu / (1 - slope)) ** 2 + (sigma**2 + 0.64) / (1 - slope**2)


@pytest.mark.parametrize("steps", [1, 2])
def test_both_scores_are_right_and_the_transition_density_has_less_variance(steps):
    options = {"key": KEY, "steps": 2e7, "method": "lr"}
    by_input = rg.steady_state(split(steps), wrt=["model.mu", "model.sigma"], **options)["square"]
    assert_matches(by_input, lambda *p: square(0.5, *p), 0.5, 0.6)
    result = rg.steady_state(split(steps, "transition"), **options)
    assert_matches(result["square"], square, 0.5, 0.5, 0.6)
    assert_matches(result["x"], lambda a, mu, _: mu / (1 - a), 0.5, 0.5, 0.6, scale=1)
    errors = [estimate.grad_stderr.model.sigma for estimate in (by_input, result["square"])]
    assert errors[1] < 0.7 * errors[0]


def test_auto_keeps_ipa():
    estimate = rg.steady_state(split(), key=KEY, steps=2e6)["square"]
    assert estimate.method.model.slope == "ipa"
    assert_matches(estimate, square, 0.5, 0.5, 0.6)


def test_a_false_minorisation_is_an_error():
    with pytest.raises(rg.ModelError, match="minorisation does not hold"):
        rg.steady_state(split(probability=0.9), key=KEY, steps=1e5)


def test_the_transition_score_refuses_a_measure_of_the_draws():
    class Peeking(Autoregression):
        def step(self, x, draw):
            after = super().step(x, draw).state
            return rg.Step(after, measures={"x": rg.Ratio(after, 1.0)})

    with pytest.raises(rg.ModelError, match="not on the step's draws"):
        rg.steady_state(split(score="transition", chain=Peeking), key=KEY)
