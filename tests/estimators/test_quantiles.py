import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import KEY, assert_close, assert_matches, exact, independent, mm1

import jaxregen as rg
from jaxregen.laws import Exponential, Uniform


def wait_quantile(arrival, service):
    return jnp.log(arrival / service / 0.05) / (service - arrival)


@pytest.mark.parametrize(
    ("method", "unit"), [("auto", 1), ("lr", 1), ("auto", 1e-4), ("auto", 1e4)]
)
def test_the_95th_percentile_of_the_wait(method, unit):
    assert exact(wait_quantile, 0.8, 1)[0] == pytest.approx(13.86294, rel=1e-6)
    estimate = rg.quantile(mm1(0.8 * unit, unit), "wait", 0.95, key=KEY, steps=4e7, method=method)
    assert estimate.method.gap.rate == method.replace("auto", "ipa")
    assert_matches(estimate, wait_quantile, 0.8 * unit, unit)


def test_a_low_quantile_of_a_law_whose_support_moves():
    model = independent(lambda m, draw: draw(Uniform(m.low, m.high)), low=-7.0, high=-3.0)
    estimate = rg.quantile(model, "x", 0.1, key=KEY, steps=1e6)
    assert_matches(estimate, lambda low, high: 0.9 * low + 0.1 * high, -7, -3)


def test_a_quantile_that_is_an_atom():
    estimate = rg.quantile(mm1(0.5, 1), "wait", 0.25, key=KEY, steps=1e6)
    assert (estimate.value, estimate.grad.gap.rate) == (0, 0)
    network = rg.models.Network([Exponential(1)], [Exponential(0.5)])
    estimate = rg.quantile(network, "number", 0.9, key=KEY, steps=1e6)
    assert estimate.value == pytest.approx(3) and abs(estimate.grad.arrivals[0].rate) < 1e-6


def median_wait(arrival, service):
    return jnp.log(2 * arrival / service) / (service - arrival)


def test_a_median_just_above_the_atom_at_zero():
    assert exact(median_wait, 0.52, 1)[0] == pytest.approx(0.08171, rel=1e-4)
    assert_matches(rg.quantile(mm1(0.52, 1), "wait", 0.5, key=KEY, steps=2e7), median_wait, 0.52, 1)


def stuck(x, start, length):
    """It stays at `start` while x passes through `length`, which makes an atom there."""
    return jnp.minimum(x, start) + jnp.maximum(x - start - length, 0)


STUCK = independent(
    lambda m, draw: stuck(draw(Exponential(m.rate)), m.start_at, m.length),
    rate=1.0,
    start_at=0.5,
    length=0.3,
)


@pytest.mark.parametrize("level", [0.385, 0.45, 0.56], ids=["below", "inside", "above"])
def test_an_atom_in_the_middle_of_the_range(level):
    """The atom takes the levels from 0.393 to 0.551."""
    estimate = rg.quantile(STUCK, "x", level, key=KEY, steps=2e6)

    def truth(rate, start, length):
        return stuck(-np.log(1 - level) / rate, start, length)

    assert_matches(estimate, truth, 1, 0.5, 0.3, scale=1)


@pytest.mark.parametrize("arrival", [0.4995, 0.5005])
def test_a_quantile_too_near_an_atom_to_tell(arrival):
    with pytest.warns(rg.JaxregenWarning) as caught:
        estimate = rg.quantile(mm1(arrival, 1), "wait", 0.5, key=KEY, steps=4e5)
    assert any("cannot tell on which side" in str(each.message) for each in caught)
    low, high = estimate.interval()
    assert low <= max(exact(median_wait, arrival, 1)[0], 0) <= high < 0.1
    assert estimate.grad_stderr.service.rate == np.inf and "cannot tell" in str(estimate)


def test_atoms_that_lie_close_together():
    model = independent(lambda m, draw: jnp.floor(draw(Exponential(m.rate))), rate=0.013)
    estimate = rg.quantile(model, "x", 0.5, key=KEY, steps=1e6)
    assert (estimate.value, estimate.grad.rate) == (np.floor(np.log(2) / 0.013), 0)


@pytest.mark.study
def test_differences_cannot_follow_an_atom_that_moves():
    with pytest.warns(rg.JaxregenWarning, match="finite differences cannot follow"):
        estimate = rg.quantile(STUCK, "x", 0.45, key=KEY, steps=1e5, method="fd")
    assert estimate.value == 0.5 and estimate.grad_stderr.start_at == np.inf


def test_a_quantile_in_a_cost():
    best = rg.minimize(
        lambda m, means: means.quantile("wait", 0.95) + 4 * m.service.rate,
        mm1(0.8, 4),
        key=KEY,
        wrt="service.rate",
    )
    truth = optimize.minimize_scalar(lambda s: np.log(16 / s) / (s - 0.8) + 4 * s, bounds=(1, 4)).x
    assert_close(best.model.service.rate, best.stderr.service.rate, truth)


@pytest.mark.parametrize(
    ("measure", "level", "message"),
    [("wait", 95, "level must lie"), ("number", 0.5, "is a Ratio"), ("waits", 0.5, "must name")],
)
def test_clear_errors(measure, level, message):
    with pytest.raises(rg.ArgumentError, match=message):
        rg.quantile(mm1(), measure, level, key=KEY)
