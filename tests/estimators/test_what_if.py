import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    KEY,
    Lindley,
    assert_close,
    assert_matches,
    birth_death,
    independent,
    mm1,
    mm1_wait,
    model_of,
    transient,
)

import jaxregen as rg
from jaxregen.laws import Exponential, Uniform
from jaxregen.models import Network, Queue


def test_curve_within_ten_percent_of_the_simulated_rate():
    rates = np.linspace(2.7, 3.3, 5)
    curve = rg.what_if(mm1(1.5, 3), {"service.rate": rates}, key=KEY, steps=4e7)
    assert_matches(curve["wait"], lambda shift: mm1_wait(1.5, rates + shift), 0)
    assert_matches(curve["number"], lambda shift: 1.5 / (rates + shift - 1.5), 0)
    assert_matches(curve["delayed"], lambda shift: 1.5 / (rates + shift), 0)
    assert not curve.collapsed.any() and np.argmax(curve.effective_cycles) == 2
    assert "effective cycles" in str(curve)


def test_collapsed_and_unstable_points_are_flagged():
    with pytest.warns(rg.JaxregenWarning, match=r"collapsed.*\[0, 1\]"):
        curve = rg.what_if(mm1(1.5, 3), {"service.rate": [1.4, 1.8, 3]}, key=KEY, measures="wait")
    assert list(np.isinf(curve["wait"].stderr)) == [True, True, False]


def test_weights_whose_variance_is_out_of_reach_are_flagged_on_every_seed():
    points = {"service.rate": [1.25, 1.4, 1.7]}
    for seed in range(4):
        with pytest.warns(rg.JaxregenWarning, match=r"collapsed.*\[0\]"):
            rg.what_if(mm1(0.8, 1.4), points, key=jax.random.key(seed), measures="wait")


def test_a_finite_horizon_with_two_parameters():
    arrivals, services = np.array([0.8, 1.0]), np.array([1.1, 0.9])

    def number(*shifts):
        pairs = zip(arrivals + shifts[1], services + shifts[0], strict=True)
        laws = [transient(birth_death([a] * 5, [s] * 5), 10)[1] for a, s in pairs]
        return (jnp.stack(laws) @ np.arange(6))[:, None]

    queue = Network([Exponential(1)], [Exponential(0.9)], room=5)
    points = {"arrivals[0].rate": arrivals, "services[0].rate": services}
    curve = rg.what_if(queue, points, key=KEY, horizon={"time": 10}, measures="number")
    assert_matches(curve["number"], number, 0, 0)


def test_direct_dependence_of_a_measure():
    model = independent(lambda m, draw: m.rate**3 * draw(Exponential(m.rate)), rate=1.0)
    rates = np.array([0.9, 1.5])
    curve = rg.what_if(model, {"rate": rates}, key=KEY, steps=1e6)
    assert_matches(curve["x"], lambda shift: (rates + shift) ** 2, 0)
    second = rg.hessian(model, "x", key=KEY)
    assert_close(second.value, second.stderr, 2)


@pytest.mark.parametrize(
    ("measure", "formula"), [("wait", mm1_wait), ("number", lambda a, s: a / (s - a))]
)
def test_hessian_of_mm1(measure, formula):
    with jax.enable_x64(True):
        truth = np.asarray(jax.hessian(lambda p: formula(*p))(np.array([1.5, 3])))
    found = rg.hessian(mm1(1.5, 3), measure, key=KEY, steps=6e7)
    assert found.names == ("gap.rate", "service.rate") and "95% interval" in str(found)
    assert_close(found.value, found.stderr, truth)


def sped_up(self, wait, draw):
    slack = wait + draw(Exponential(1.0)) / self.speed - draw(Exponential(0.5))
    return rg.Step(rg.maximum(slack, 0.0), slack < 0, {"wait": wait})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rg.hessian(mm1(), "wait", key=KEY, method="ipa"), "wrong through a max"),
        (lambda: rg.hessian(model_of(sped_up, speed=1.0), "wait", key=KEY), "changes the path"),
        (
            lambda: rg.hessian(
                independent(lambda m, draw: rg.maximum(draw(Exponential(1.0)) - m.a, 0), a=1.0),
                "x",
                key=KEY,
            ),
            "second-order IPA is wrong",
        ),
        (
            lambda: rg.what_if(
                Queue(Exponential(1), Uniform(0, 1)), {"service.high": [1.1]}, key=KEY
            ),
            "moves the support",
        ),
        (lambda: rg.what_if(mm1(), {"service.rate": [-1.0]}, key=KEY), "rate must be positive"),
        (lambda: rg.what_if(mm1(), {"service.rate": 1.1}, key=KEY), "list values"),
        (lambda: rg.what_if(mm1(), {"service": [1.1], "gap": [1, 2]}, key=KEY), "as many"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(rg.ArgumentError, match=message):
        call()


def test_the_naive_score_gets_worse_with_run_length_and_the_regenerative_one_better():
    """Glynn 1987, equation 4.6: the mean wait of a whole run times the score of the whole run."""

    def naive(length, runs=2000):
        random, wait, total, score = np.random.default_rng(0), np.zeros(runs), 0.0, 0.0
        for _ in range(length):
            service = random.exponential(1.0, runs)
            total, score = total + wait, score + 1 - service
            wait = np.maximum(wait + service - random.exponential(2.0, runs), 0)
        return np.var(total / length * score)

    def regenerative(steps):
        result = rg.steady_state(Lindley(0.5, 1), key=KEY, steps=steps, method="lr")
        return result["wait"].grad_stderr.service_rate ** 2

    assert 7 < naive(5000) / naive(500) < 14
    assert 1 / 20 < regenerative(2e7) / regenerative(2e6) < 1 / 5
