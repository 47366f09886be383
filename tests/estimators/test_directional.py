import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_close, independent, mm1, model_of

import jaxregen as rg
from jaxregen.laws import Categorical, Deterministic, Discrete, Exponential
from jaxregen.models import Queue, Tandem


def spitzer(service):
    """The wait of the G/D/1 queue is the sum of E[max(S_n, 0)] / n: so are its one-sided slopes."""
    n, long = np.mgrid[1:1500, 0:1500]
    chance, walk = stats.binom.pmf(long, n, 0.5), n * (service - 1) - 4 * long
    return np.sum(chance * np.maximum(walk, 0) / n), chance[walk > 0].sum(), chance[walk >= 0].sum()


def gd1(service, unit=1.0):
    return Queue(Discrete([1 * unit, 5 * unit], [0.5, 0.5]), Deterministic(service * unit))


def assert_slopes(slopes, left, right, scale=None):
    assert_close(slopes.left, slopes.left_stderr, left, scale)
    assert_close(slopes.right, slopes.right_stderr, right, scale)


@pytest.mark.parametrize("estimator", ["regenerative", "batch-means"])
@pytest.mark.parametrize(
    ("service", "unit", "known"),
    [(2, 1, (1.755872, 2.229551)), (2, 0.1, (1.755872, 2.229551)), (1.5, 1, (1.041581, 1.074791))],
)
def test_gd1(service, unit, known, estimator):
    value, *sides = spitzer(service)
    np.testing.assert_allclose(sides, known, rtol=1e-6)
    result = rg.directional(gd1(service, unit), "service", key=KEY, estimator=estimator)
    wait = result["wait"]
    assert_close(wait.value, wait.stderr, value * unit)
    assert_slopes(wait, *sides)
    assert not wait.differentiable and result["utilization"].differentiable
    assert result.left["wait"] == wait.left and "delayed" not in result and "kink" in str(result)
    assert wait.left_interval()[1] < wait.right_interval()[0]


@pytest.mark.parametrize(
    "positive",
    [
        lambda x: rg.maximum(x, 0),
        lambda x: jnp.maximum(x, 0),
        jax.nn.relu,
        lambda x: jnp.clip(x, 0),
        lambda x: (x + rg.abs(x)) / 2,
        lambda x: -rg.minimum(-x, 0),
        lambda x: jnp.stack([x, 0]).max(),
    ],
)
def test_every_way_to_write_the_kink(positive):
    """The user's cycles end at ties too, where the tangent does not start afresh."""

    def step(self, wait, draw):
        slack = wait + self.service - draw(Discrete([0.1, 0.5], [0.5, 0.5]))
        return rg.Step(positive(slack), slack <= 0, {"wait": wait})

    result = rg.directional(model_of(step, service=0.2), 1.0, key=KEY, steps=2e6)
    assert_slopes(result["wait"], *spitzer(2)[1:])


def test_a_kink_that_the_rule_cannot_reach_is_an_error():
    model = independent(lambda m, draw: jnp.sort(jnp.stack([m.a, 0.0]))[1], a=0.0)
    with pytest.raises(rg.MethodError, match="tie in a sort"):
        rg.directional(model, "a", key=KEY)
    with pytest.warns(rg.JaxregenWarning, match="tie in a sort"):
        rg.steady_state(model, key=KEY, steps=1e5)


def test_steady_state_warns_at_a_kink_and_not_beside_it():
    options = {"key": KEY, "measures": "wait", "wrt": "service"}
    with pytest.warns(
        rg.JaxregenWarning, match=r"kink.*1\.7.* from the left, 2\.2.* from the right"
    ):
        wait = rg.steady_state(gd1(2), **options)["wait"]
    assert_close(wait.grad.service.value, wait.grad_stderr.service.value, spitzer(2)[2])
    wait = rg.steady_state(gd1(np.pi / 2), **options)["wait"]
    assert_close(wait.grad.service.value, wait.grad_stderr.service.value, spitzer(np.pi / 2)[1])


def test_absolute_value_example():
    """Two functions with one law at each theta, |theta| / 2 on average, but different kinks."""

    def step(self, state, draw):
        outcome = draw(Categorical([0.25] * 4))
        first = jnp.where(outcome < 2, rg.abs(self.theta), 0.0)
        second = rg.maximum(jnp.where(outcome % 2 == 0, self.theta, -self.theta), 0.0)
        return rg.Step(state, True, {"first": first, "second": second})

    for slopes in rg.directional(model_of(step, theta=0.0), "theta", key=KEY, steps=1e6).values():
        assert_slopes(slopes, -0.5, 0.5)
        assert not slopes.differentiable


def test_tandem_example():
    """Deterministic stations in series delay a customer as the slowest would alone (Friedman
    1965), so the time in the line is a + b + wait(max(a, b)), with a kink where a = b."""
    line = Tandem(Exponential(0.5), [Deterministic(1), Deterministic(1)])
    slope = 1.5  # The M/D/1 wait is s^2 / (4 - 2 s).
    found = rg.subdifferential(line, "total_sojourn", key=KEY, wrt="services")
    assert not found.differentiable
    for side, truth in (("left", 1), ("right", 1 + slope)):
        numbers = (jax.tree.leaves(getattr(found, side + end)) for end in ("", "_stderr"))
        assert_close(*numbers, truth)
    # The subdifferential is the segment from (1 + slope, 1) to (1, 1 + slope).
    subgradient, errors = map(
        np.array, map(jax.tree.leaves, (found.subgradient, found.subgradient_stderr))
    )
    assert_close(subgradient.sum(), errors.sum(), 2 + slope)
    assert np.all(subgradient > 1)
    assert_slopes(found.support("services"), 2 + slope, 2 + slope)
    tilt = found.support({"services[0]": 2, "services[1]": -1})
    assert_slopes(tilt, 1 - slope, 1 + 2 * slope)


def test_a_smooth_model_has_one_slope():
    queue = mm1(0.5, 1)
    direction = eqx.tree_at(lambda m: (m.gap.rate, m.service.rate), queue, (1.0, -1.0))
    result = rg.directional(queue, direction, key=KEY)
    assert_slopes(result["wait"], 7, 7)
    assert_slopes(result["delayed"], 1.5, 1.5)
    assert result["wait"].differentiable and result["wait"].left == result["wait"].right


def test_dd1_with_service_equal_to_the_gap_is_never_a_half():
    def step(self, wait, draw):
        slack = wait + self.service - 1
        return rg.Step(jnp.maximum(slack, 0), slack <= 0, {"wait": wait})

    with pytest.raises(rg.UnstableError):
        rg.steady_state(model_of(step, service=1.0), key=KEY)


def test_minimize_stops_on_a_kink():
    """The slopes of the wait at 2 are 1.76 and 2.23, so 2 minimises the wait less twice that."""
    best = rg.minimize(
        lambda m, means: means["wait"] - 2 * m.service.value, gd1(1.2), key=KEY, wrt="service"
    )
    assert best.model.service.value == pytest.approx(2, rel=0.005)
    assert_close(best.model.service.value, best.stderr.service.value, 2)


@pytest.mark.parametrize(
    ("direction", "options", "message"),
    [
        ({"service.value": 0}, {}, "not 0"),
        ({"speed": 1}, {}, "no parameter 'speed'"),
        ({"gap.values": [1, 2, 3]}, {}, "shaped as the parameters"),
        ("service", {"measures": "delayed"}, "no one-sided derivative"),
    ],
)
def test_clear_errors(direction, options, message):
    with pytest.raises(rg.ArgumentError, match=message):
        rg.directional(gd1(2), direction, key=KEY, **options)
