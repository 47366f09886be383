import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import KEY, assert_close, independent, mm1

import jaxregen as rg
from jaxregen.laws import Categorical, Exponential, Normal


def rates(model):
    return np.array([law.rate for law in model.services])


def cost(model, means):
    return means["sojourn"] + 0.1 * model.service.rate**2


def tune(goal=cost, **options):
    return rg.minimize(goal, mm1(1.5, 5.0), **{"key": KEY, "wrt": "service.rate", **options})


def speed(model, means):
    return model.service.rate


@pytest.mark.parametrize("total", [5.0, pytest.param((None, 5.0), marks=pytest.mark.study)])
def test_a_budget_gives_the_square_root_allocation(total):
    """Kleinrock 1964: the spare capacity goes to each station as the root of its traffic."""
    arrivals = [Exponential(0.2), Exponential(0.3), Exponential(0.7)]
    line = rg.models.Network([Exponential(1.6)] * 3, arrivals, np.eye(3, k=1))
    best = rg.minimize(
        lambda _, means: means["total_number"],
        line,
        key=KEY,
        wrt="services",
        budget={"services": total},
        steps=2e7,
    )
    traffic = np.array([0.2, 0.5, 1.2])
    truth = traffic + (5 - traffic.sum()) * traffic**0.5 / np.sum(traffic**0.5)
    assert_close(rates(best.model), jax.tree.leaves(best.stderr), truth)
    assert rates(best.model).sum() == pytest.approx(5)
    assert np.all(best.trace.parameters.sum(axis=1) <= 5 + 1e-5)

    def with_rates(values):
        return eqx.tree_at(lambda m: [law.rate for law in m.services], line, list(values))

    assert best.contains(with_rates(truth), level=0.9999)
    assert not best.contains(with_rates(truth + np.array([0.1, -0.1, 0])))
    assert not best.contains(with_rates(rates(best.model) * 0.999))


def test_a_simplex_of_routing_probabilities():
    class Dispatcher(rg.Model):
        """Poisson arrivals at rate 1, split over three servers."""

        shares: jax.Array

        def start(self, draw):
            return jnp.zeros(3)

        def step(self, work, draw):
            chosen = jnp.arange(3) == draw(Categorical(self.shares))
            work = work + chosen * draw(Exponential(1.0)) / jnp.array([3.0, 2.0, 0.25])
            slack = work - draw(Exponential(1.0))
            measures = {"sojourn": jnp.sum(work * chosen)}
            return rg.Step(jnp.maximum(slack, 0), jnp.all(slack < 0), measures)

    best = rg.minimize(
        lambda _, means: means["sojourn"],
        Dispatcher(np.array([0.45, 0.45, 0.1])),
        key=KEY,
        budget={"shares": 1},
    )
    # The slowest server is not worth using, so it keeps the least share that has a score.
    least, fast = 1e-3 / 3, np.array([3.0, 2.0])
    truth = fast - (4 + least) * fast**0.5 / np.sum(fast**0.5)
    assert_close(best.model.shares, best.stderr.shares, [*truth, least])
    np.testing.assert_allclose(best.trace.parameters.sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("start", [1.7, 9.0])
def test_the_cheapest_queue_in_which_few_wait_long(start):
    best = rg.minimize(
        speed,
        mm1(1.5, start, wait_over=1.0),
        key=KEY,
        wrt="service.rate",
        constraints=lambda _, means: means["wait_over"] - 0.05,
        steps=1e7,
    )
    truth = optimize.brentq(lambda mu: 1.5 / mu * np.exp(1.5 - mu) - 0.05, 1.6, 9)
    assert_close(best.model.service.rate, best.stderr.service.rate, truth)
    assert_close(best.constraints, best.constraints_stderr, 0, scale=0.1)


def test_a_constraint_that_does_not_bind_changes_nothing():
    best = tune(constraints=[lambda _, means: means["sojourn"] - 2], steps=4e6)
    assert_close(best.model.service.rate, best.stderr.service.rate, 2.829356)


def test_a_constraint_that_cannot_be_met():
    with pytest.warns(rg.JaxregenWarning, match="Constraint 0 could not be met"):
        best = tune(
            constraints=lambda _, means: means["sojourn"] - 0.1, bounds=(None, 6), steps=4e6
        )
    assert best.outcome == "infeasible" and best.stderr.service.rate == np.inf
    assert best.constraints[0] == pytest.approx(1 / 4.5 - 0.1, rel=0.02)


def test_a_cost_with_no_minimum():
    with pytest.warns(rg.JaxregenWarning, match="no minimum.*service.rate grows"):
        best = tune(lambda _, means: means["sojourn"], steps=4e6)
    assert best.outcome == "no-minimum" and not best.converged


def test_a_finite_horizon():
    """The first two customers of an empty queue."""

    def exact(mu):
        return 1 / mu + 0.5 * 1.5 / (mu * (mu + 1.5)) + 0.1 * mu**2

    best = tune(horizon={"steps": 2}, steps=4e6)
    truth = optimize.minimize_scalar(exact, bounds=(0.5, 5), options={"xatol": 1e-9}).x
    assert_close(best.model.service.rate, best.stderr.service.rate, truth)


def test_it_stops_at_the_precision_asked_for(capsys):
    best = tune(rtol=2e-4, progress=True)
    assert 2e-5 < 1.96 * best.stderr.service.rate / 2.829356 <= 2e-4
    assert_close(best.model.service.rate, best.stderr.service.rate, 2.829356)
    assert "steps" in capsys.readouterr().err
    with pytest.warns(rg.JaxregenWarning, match="rtol=1e-07 was not reached"):
        tune(rtol=1e-7, max_steps=1e7)


def test_a_tilted_confidence_region():
    def sample(m, draw):
        return (m.a + m.b - draw(Normal(3.0, 1.0))) ** 4 + 9 * (m.a - m.b - 1) ** 2

    model = independent(sample, a=1.0, b=3.0)
    best = rg.minimize(lambda _, means: means["x"], model, key=KEY, steps=4e6)
    assert_close([best.model.a, best.model.b], jax.tree.leaves(best.stderr), [2, 1])
    a, b, error = best.model.a, best.model.b, best.stderr.a
    assert best.contains(type(model)(a + error, b + error))
    assert not best.contains(type(model)(a + error, b - error))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"budget": 3}, ValueError, "budget must be a dict"),
        ({"budget": {"service": "all"}}, ValueError, "must be a total"),
        ({"budget": {"gap": 1}}, ValueError, "does not tune"),
        ({"budget": {"service": 9}, "bounds": (2, 6)}, ValueError, "cannot be met"),
        ({"budget": {"service": 1}}, rg.UnstableError, "budget is too small"),
        ({"constraints": [3]}, ValueError, "constraints must be a function"),
        ({"constraints": lambda _, x: x["wait"] < 1}, ValueError, "not a comparison"),
        ({"horizon": 10}, ValueError, "horizon must be a dict"),
        ({"rtol": 2.0}, ValueError, "rtol must lie"),
    ],
)
def test_clear_errors(options, error, message):
    with pytest.raises(error, match=message):
        tune(**options)
