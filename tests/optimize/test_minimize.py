import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import KEY, Lindley, assert_close, independent, mm1

import jaxregen as rg
from jaxregen.laws import Exponential, Normal

BEST = optimize.brentq(lambda mu: 0.2 * mu - (mu - 1.5) ** -2, 1.6, 9)


def cost(model, means):
    return means["sojourn"] + 0.1 * model.service.rate**2


def tune(start=5.0, **options):
    return rg.minimize(cost, mm1(1.5, start), **{"key": KEY, "wrt": "service.rate", **options})


@pytest.mark.parametrize(
    ("start", "unit"), [(5, 1), (50, 1), (1.6, 1), (5, 1e3), (50, 1e-3), (1.6, 1e3), (5e5, 1)]
)
def test_defaults_find_the_optimum(start, unit):
    best = rg.minimize(
        lambda model, means: means["sojourn"] + 0.1 * model.service.rate**2 / unit**3,
        mm1(1.5 * unit, start * unit),
        key=KEY,
        wrt=lambda model: model.service.rate,
    )
    assert best.model.service.rate / unit == pytest.approx(2.829356, rel=0.005)
    assert_close(best.model.service.rate, best.stderr.service.rate, BEST * unit)
    assert_close(best.cost, best.cost_stderr, 1.552769 / unit)
    assert best.converged and best.model.gap.rate == 1.5 * unit and best.stderr.gap.rate is None
    assert best.trace.parameters[0, 0] == start * unit and len(best.trace.cost) > 100


class SignSteps:
    """An optimiser in NumPy, which cannot be compiled."""

    def init(self, params):
        return "no state"

    def update(self, grad, state, params):
        return -0.5 * np.sign(grad) * np.minimum(np.abs(grad), 1), state


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(100.0),
        optax.adam(0.1),
        optax.lbfgs(),
        optax.MultiSteps(optax.adam(0.1), 8),
        SignSteps(),
    ],
    ids=["sgd", "adam", "lbfgs", "multi-steps", "own"],
)
def test_any_optimiser_stays_stable_and_converges(optimizer):
    best = tune(optimizer=optimizer)
    assert best.trace.parameters.min() > 1.5
    assert_close(best.model.service.rate, best.stderr.service.rate, BEST)


def test_a_model_that_does_not_state_its_load():
    best = rg.minimize(
        lambda m, means: means["wait"] + 1 / m.service_rate + 0.1 * m.service_rate**2,
        Lindley(1.5, 2.9),
        key=KEY,
        wrt="service_rate",
        optimizer=optax.sgd(100.0),
    )
    assert best.trace.parameters.min() > 1.5
    assert_close(best.model.service_rate, best.stderr.service_rate, BEST)


def test_two_parameters():
    def total(arrival, service, number):
        return number + service**2 / 10 - 2 * arrival

    truth = optimize.minimize(lambda x: total(*x, x[0] / (x[1] - x[0])), [5.4, 7.4], tol=1e-9).x
    best = rg.minimize(
        lambda m, means: total(m.gap.rate, m.service.rate, means["number"]), mm1(1, 2), key=KEY
    )
    assert_close(
        [best.model.gap.rate, best.model.service.rate], jax.tree.leaves(best.stderr), truth
    )


@pytest.mark.study
def test_the_rates_of_a_line():
    rates = [Exponential(3), Exponential(3)]
    line = rg.models.Network(rates, [Exponential(1), None], [[0, 1], [0, 0]])

    def cost(model, means):
        return means["total_number"] + model.services[0].rate + 4 * model.services[1].rate

    # The standard error of one search is itself noisy, so several are pooled.
    keys = map(jax.random.key, range(8))
    found = [rg.minimize(cost, line, key=key, wrt="services", steps=2e7) for key in keys]
    rates = np.mean([jax.tree.leaves(best.model.services) for best in found], axis=0)
    errors = np.linalg.norm([jax.tree.leaves(best.stderr) for best in found], axis=0) / 8
    assert_close(rates, errors, [2, 1.5])


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_parameter_may_cross_zero(start):
    model = independent(lambda m, draw: (draw(Normal(m.mu, 1.0)) + 2) ** 2, mu=start)
    best = rg.minimize(lambda m, means: means["x"], model, key=KEY, steps=4e6)
    assert_close(best.model.mu, best.stderr.mu, -2)


@pytest.mark.study
def test_the_search_direction_is_unbiased_in_short_runs():
    """With 16,000 steps, the variance of the mean would add 0.6 to a gradient of 8."""
    model = independent(lambda m, draw: m.mu * draw(Normal(1.0, 36.0)), mu=4.0)
    # The bounds hold every iterate at 4, and each search makes 50 runs of a fiftieth of its steps.
    searches = (
        rg.minimize(lambda m, means: means["x"] ** 2, model, key=key, bounds=(4, 4), steps=5e5)
        for key in jax.random.split(KEY, 100)
    )
    found = np.concatenate([best.trace.gradient[:, 0] for best in searches])
    assert_close(np.mean(found), np.std(found) / len(found) ** 0.5, 8)


def test_bounds():
    best = tune(bounds=(3.5, None))
    assert (best.model.service.rate, best.stderr.service.rate) == (3.5, 0)
    best = tune(9.0, bounds={"service.rate": (2.8, 6)})
    assert best.trace.parameters.min() >= 2.8 and best.trace.parameters.max() == 6
    assert_close(best.model.service.rate, best.stderr.service.rate, BEST)
    low, high = best.interval()
    assert low.service.rate < best.model.service.rate < high.service.rate
    assert "service.rate  2.8" in str(best)


def test_a_search_that_does_not_converge_says_so():
    with pytest.warns(rg.JaxregenWarning, match="did not converge"):
        best = tune(optimizer=optax.sgd(1e-5))
    assert not best.converged and best.stderr.service.rate == np.inf
    with pytest.raises(rg.UnstableError, match="keeps falling towards"):
        rg.minimize(lambda m, means: m.service_rate, Lindley(1, 2), key=KEY, wrt="service_rate")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tune(1.0), rg.UnstableError, "unstable"),
        (lambda: tune(bounds=(3, 2)), ValueError, "low end"),
        (lambda: tune(bounds=3), ValueError, "bounds must be"),
        (lambda: tune(bounds={"gap.rate": (1, 2)}), ValueError, "does not tune"),
        (lambda: tune(optimizer="adam"), ValueError, "optax"),
        (lambda: tune(optimizer=optax.MultiSteps), ValueError, "optax"),
        (lambda: tune(wrt=()), ValueError, "no parameter to tune"),
        (lambda: rg.minimize(lambda m, x: x["cost"], mm1(), key=KEY), ValueError, "reads 'cost'"),
        (lambda: rg.minimize(lambda m, x: jnp.ones(2), mm1(), key=KEY), ValueError, "one number"),
        (
            lambda: rg.minimize(lambda m, x: jnp.log(-x["sojourn"]), mm1(), key=KEY),
            rg.NumericalError,
            "cost or its gradient is not finite",
        ),
    ],
)
def test_clear_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_too_many_parameters_for_a_hessian():
    model = independent(
        lambda m, draw: jnp.sum((m.x - draw(Exponential(1.0))) ** 2), x=np.full(101, 2.0)
    )
    best = rg.minimize(lambda _, means: means["x"], model, key=KEY, steps=2e6)
    np.testing.assert_allclose(best.model.x, 1.0, atol=0.03)
    assert best.converged and np.all(np.isinf(best.stderr.x)) and best.strategy == "first-order"
