"""Thresholds, supports that move and fixed timers, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax.scipy.special import erf, gammaincc
from support import KEY, assert_close, exact, independent, model_of, plan_of

import jaxregen as rg
from jaxregen import laws
from jaxregen._driver import comparing
from jaxregen._run.run import Run
from jaxregen.laws import Deterministic, Exponential, Gamma, Uniform, Weibull
from jaxregen.models import Clock, EventModel, Inventory, Network, Queue

study = pytest.mark.study
LEVELS = ["reorder_point", "order_up_to"]


def assert_gradient(estimate, method, formula, *point, scale=None):
    """With standard errors that would show a bias of 2%."""
    assert set(jax.tree.leaves(estimate.method)) == {method}
    found = zip(jax.tree.leaves(estimate.grad), jax.tree.leaves(estimate.grad_stderr), strict=True)
    for (slope, error), truth in zip(found, exact(formula, *point)[1], strict=True):
        assert_close(slope, error + 1e-9, truth, scale)
        assert np.all(4 * error <= 0.02 * np.maximum(np.abs(truth), scale or 0)), (error, truth)


def method_for(model, measure, parameter=0):
    with jax.enable_x64(True):
        return plan_of(model, [measure], [parameter])[0].methods[0][0]


def stockout(low, high):
    """Of an (s, S) stock with exponential demand of mean 1 (Karlin 1958)."""
    return jnp.exp(-low) / (1 + high - low)


def stock(low, high, **options):
    options = {"wrt": LEVELS, "measures": ["orders", "stockout"], "steps": 1e6} | options
    return rg.steady_state(Inventory(Exponential(1.0), low, high), key=KEY, **options)


@settings(max_examples=5, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(st.floats(0.1, 2), st.floats(0.1, 3))
def test_the_levels_of_a_stock(low, gap):
    result, scale = stock(low, low + gap), float(stockout(low, low + gap))
    assert_gradient(result["orders"], "spa", lambda s, top: 1 / (1 + top - s), low, low + gap)
    assert_gradient(result["stockout"], "spa", stockout, low, low + gap, scale=scale)


def test_two_thresholds_that_only_happen_to_lie_together():
    """At s = 0 the same demand causes an order and a stockout, but s moves only the first."""
    with pytest.warns(rg.JaxregenWarning, match="Two thresholds lie at the same point"):
        found = stock(0.0, 2.0)["stockout"]
    slopes = np.array([found.grad.reorder_point, found.grad.order_up_to])
    # From the left: a period then opens below 0 now and then, and is sure to end there.
    left = exact(lambda s, top: (1 - s) / (1 + top - s), 0.0, 2.0)[1]
    assert_close(slopes, [found.grad_stderr.reorder_point, found.grad_stderr.order_up_to], left)


def test_a_threshold_on_the_end_of_a_support():
    with pytest.warns(rg.JaxregenWarning, match="orders was 1 throughout"):
        orders = stock(2.0, 2.0)["orders"]
    assert_gradient(orders, "spa", lambda s, top: 1 / (1 + top - s), 2.0, 2.0)


def test_chances_of_0_and_1_against_plain_uniforms():
    def step(self, state, draw):
        return rg.Step(0.0, True, {"x": (draw.uniform((3,)) < self.p) @ np.array([1.0, 2, 3])})

    p = np.array([0.0, 0.4, 1.0])
    x = rg.steady_state(model_of(step, p=p), key=KEY, steps=1e6, method="spa")
    assert_gradient(x["x"], "spa", lambda p: p @ np.array([1.0, 2, 3]), p)


@study
def test_a_demand_that_is_not_sampled_by_inversion():
    def orders(low, high):
        return 1 / (3 / 4 + (high - low) + jnp.exp(-4 * (high - low)) / 4)

    model = Inventory(Gamma(2.0, 0.5), 1.0, 2.5)
    found = rg.steady_state(model, key=KEY, steps=1e6, wrt=LEVELS, measures="orders")["orders"]
    assert_gradient(found, "spa", orders, 1.0, 2.5)


def test_a_lead_time_needs_copies_that_meet():
    def short(low, high):
        def beyond(level):  # The integral of P(the demand of two periods > x) from x = level on.
            return 2 * gammaincc(3.0, level) - level * gammaincc(2.0, level)

        return (gammaincc(2.0, high) + beyond(low) - beyond(high)) / (1 + high - low)

    model = Inventory(Exponential(1.0), 1.0, 2.5, lead_time=1)
    result = rg.steady_state(model, key=KEY, steps=2e6, wrt=LEVELS, measures="stockout")
    assert result.estimator == "batch-means"
    assert_gradient(result["stockout"], "spa", short, 1.0, 2.5)


def test_copies_that_never_meet_are_reported():
    def step(self, side, draw):
        side ^= draw(Exponential(1.0)) > self.level
        return rg.Step(side, False, {"x": side})

    with pytest.warns(rg.JaxregenWarning, match="copies of the path still differed"):
        rg.steady_state(model_of(step, False, level=1.0), key=KEY, steps=1e5, batch_steps=16)


def test_a_threshold_on_the_state_is_crossed_by_the_draw_before():
    """One threshold is written twice, a step apart and in two forms, and counts once."""

    def step(self, level, draw):
        orders = level < self.low
        after = jnp.where(orders, self.high, level) - draw(Exponential(1.0))
        measures = {"x": jnp.stack([orders, after < 0, ~(after - self.low >= 0)])}
        return rg.Step(after, False, measures)

    def truth(low, high):
        return jnp.stack([1 / (1 + high - low), stockout(low, high), 1 / (1 + high - low)])

    model = model_of(step, low=0.7, high=2.0)
    x = rg.steady_state(model, key=KEY, steps=3.5e6, estimator="batch-means")["x"]
    assert_gradient(x, "spa", truth, 0.7, 2.0)


def cost_of_age(age):
    """A failure costs 5 and a planned change 1. Lives are Weibull with shape 2 and scale 1."""
    return (5 - 4 * jnp.exp(-(age**2))) / (np.pi**0.5 / 2 * erf(age))


class Replacement(rg.Model):
    age: float

    def start(self, draw):
        return 0.0

    def step(self, state, draw):
        life = draw(Weibull(2.0, 1.0))
        cost = rg.Ratio(jnp.where(life < self.age, 5.0, 1.0), rg.minimum(life, self.age))
        return rg.Step(0.0, True, {"cost": cost})


class TimedReplacement(EventModel):
    age: float
    repair: laws.Law | None = None

    def initial(self, draw):
        return 0

    def clocks(self, state):
        clocks = {"failure": Clock(Weibull(2.0, 1.0)), "change": Clock(Deterministic(self.age))}
        return clocks | ({"other": Clock(self.repair)} if self.repair else {})

    def transition(self, state, fired, draw):
        return state

    def cancels(self, state, fired, after):
        return {"failure": True, "change": True}

    def measures(self, state, fired, after):
        return {"cost": rg.Ratio(jnp.where(fired["failure"], 5.0, 1.0), fired.elapsed)}

    def returns(self, state, fired, after):
        return True


@pytest.mark.parametrize(("model", "method"), [(Replacement, "spa"), (TimedReplacement, "lr")])
def test_age_replacement(model, method):
    cost = rg.steady_state(model(0.3), key=KEY, steps=1e6)["cost"]
    assert_gradient(cost, method, cost_of_age, 0.3)


@study
def test_the_best_age():
    ages = np.linspace(0.3, 1, 7001)
    best = ages[np.argmin(cost_of_age(ages))]
    found = rg.minimize(lambda model, means: means["cost"], Replacement(1.0), key=KEY)
    assert found.model.age == pytest.approx(best, rel=0.01)


def test_a_sweep_of_the_age():
    curve = rg.sweep(Replacement(1.0), {"age": [0.3, 1.0]}, key=KEY, steps=1e6)["cost"]
    truth = [exact(cost_of_age, age)[1][0] for age in (0.3, 1.0)]
    assert_close(curve.grad.age, curve.grad_stderr.age, truth)


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=study)])
@pytest.mark.parametrize("model", [Replacement, pytest.param(TimedReplacement, marks=study)])
def test_grad_in_float32(model, backend):
    def cost(age):
        return rg.steady_state(model(age), key=KEY, steps=1e6, backend=backend)["cost"].value

    assert jax.jit(jax.grad(cost))(0.3) == pytest.approx(exact(cost_of_age, 0.3)[1][0], rel=0.02)


def test_a_level_at_which_a_run_stops():
    class Filling(rg.Model):
        size: float

        def start(self, draw):
            return self.size

        def step(self, room, draw):
            after = room - draw(Exponential(2.0))
            return rg.Step(after, False, {"full": rg.Ever(after < 0)})

    result = rg.finite_horizon(Filling(1.5), key=KEY, until="full", steps=3, replications=4e5)
    assert_gradient(result["full"], "spa", lambda size: gammaincc(3.0, 2 * size), 1.5)


def test_a_ramp_beside_a_threshold_is_not_missed():
    def sample(self, draw):
        x = draw(Exponential(1.0))
        return (x > self.a) + jnp.clip((x - self.a / 2) * 1e9, 0, 1)

    with pytest.warns(rg.JaxregenWarning, match="Finite differences"):
        x = rg.steady_state(independent(sample, a=1.0), key=KEY, steps=4e6)["x"]
    assert_close(x.grad.a, x.grad_stderr.a, -np.exp(-1) - np.exp(-0.5) / 2)


def test_a_draw_with_a_factor_of_0_smooths_nothing():
    def sample(self, draw):
        return draw(Exponential(1.0)) + self.noise * draw(laws.Normal(0.0, 1.0)) > self.a

    with pytest.warns(rg.JaxregenWarning, match="Finite differences"):
        x = rg.steady_state(independent(sample, a=1.0, noise=0.0), key=KEY, steps=4e6, wrt="a")
    assert_close(x["x"].grad.a, x["x"].grad_stderr.a, -np.exp(-1))


@pytest.mark.parametrize("method", ["spa", "phantom"])
def test_the_share_who_wait_in_the_ends_of_a_uniform_service(method):
    queue = Queue(Exponential(0.5), Uniform(0.2, 1.2))
    found = rg.steady_state(
        queue, key=KEY, steps=2e6, wrt="service", measures="delayed", method=method
    )
    assert_gradient(found["delayed"], method, lambda low, high: (low + high) / 4, 0.2, 1.2)


@study
def test_uniform_services_with_loss():
    station = Network([Uniform(0.2, 1.2)], [Exponential(1.0)], room=1)
    found = rg.steady_state(station, key=KEY, steps=8e6, wrt="services[0].low", measures="loss")[
        "loss"
    ]
    assert_gradient(found, "phantom", lambda low: 1 - 1 / (1 + (low + 1.2) / 2), 0.2)


@study
@pytest.mark.parametrize(
    "law",
    [
        lambda a, b: laws.Shifted(Weibull(0.7, b), a),
        lambda a, b: laws.Truncated(laws.Normal(1.0, 1.0), a, b),
        lambda a, b: laws.Triangular(a, 1.5, b),
        lambda a, b: laws.Pareto(2 + b, a),
        lambda a, b: laws.Scaled(Uniform(a, 1.5), b),
    ],
)
def test_phantoms_for_each_kind_of_support(law):
    point = np.array([0.6, 2.3])

    def truth(a, b):
        with jax.enable_x64(True):
            return float(jnp.sum(jnp.exp(law(a, b).log_survival(jnp.arange(1.0, 400)))))

    slopes = [(truth(*(point + h)) - truth(*(point - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    model = independent(lambda m, draw: jnp.floor(draw(law(m.a, m.b))), a=0.6, b=2.3)
    x = rg.steady_state(model, key=KEY, steps=8e6, method="phantom")["x"]
    assert_gradient(x, "phantom", lambda a, b: slopes[0] * a + slopes[1] * b, *point, scale=0.3)


@study
def test_a_fixed_patience():
    def abandoned(patience):
        """The virtual wait has the density c exp((0.9 - 1) x) up to the patience."""
        top = jnp.exp(-0.1 * patience)
        return 0.9 * top / (1 + 0.9 * (1 - top) / 0.1 + 0.9 * top)

    station = Network(
        [Exponential(1.0)], [Exponential(0.9)], patience=[Deterministic(0.5)], line_bound=1
    )
    found = rg.steady_state(station, key=KEY, steps=3e7, wrt="patience", measures="abandonment")
    assert float(abandoned(0.5)) == pytest.approx(0.37302, abs=1e-5)
    assert_gradient(found["abandonment"], "lr", abandoned, 0.5)


def test_a_fixed_service_with_loss():
    def lost(service):
        return 1 - 1 / (jnp.exp(-service) + service)

    station = Network([Deterministic(0.8)], [Exponential(1.0)], room=2)
    found = rg.steady_state(station, key=KEY, steps=4e6, wrt="services", measures="loss")
    assert_gradient(found["loss"], "lr", lost, 0.8)


@study
def test_fixed_gaps_against_a_clock_that_ages():
    def lost(gap):
        return 1 - 1 / sum(jnp.exp(-((k * gap) ** 2)) for k in range(30))

    station = Network([Weibull(2.0, 1.0)], [Deterministic(0.7)], room=1)
    found = rg.steady_state(station, key=KEY, steps=2e7, wrt="arrivals", measures="loss")["loss"]
    assert_close(
        found.grad.arrivals[0].value, found.grad_stderr.arrivals[0].value, exact(lost, 0.7)[1][0]
    )


def test_a_second_timer_leaves_differences():
    assert method_for(TimedReplacement(0.3, Deterministic(0.5)), "cost") == "fd"
    assert method_for(TimedReplacement(0.3, Exponential(0.5)), "cost") == "lr"


def test_a_timer_is_no_likelihood_ratio():
    with pytest.raises(rg.MethodError, match="age has no score"):
        rg.what_if(TimedReplacement(0.3), {"age": [0.3, 0.31]}, key=KEY)


@pytest.mark.parametrize("method", ["spa", "phantom"])
def test_a_method_that_does_not_apply_is_refused(method):
    model = independent(lambda m, draw: jnp.floor(draw(Exponential(1.0)) + m.a), a=0.5)
    with pytest.raises(rg.MethodError, match=f'method="{method}" cannot give.*"auto"'):
        rg.steady_state(model, key=KEY, method=method)


def test_a_pilot_picks_the_method_that_is_soonest(monkeypatch):
    """The score waits for a rare draw, and smoothed IPA does not."""

    def step(self, state, draw):
        x = draw(Exponential(self.rate))
        return rg.Step(0.0, True, {"x": 100.0 + 1e4 * (x > 9)})

    def run(**options):
        return rg.steady_state(model, key=KEY, **options)["x"]

    model = model_of(step, rate=1.0)
    assert run(steps=1e7).method.rate == "lr"
    assert run(rtol=0.05).method.rate == "lr"
    found = run(rtol=2e-4)
    assert_gradient(found, "spa", lambda rate: 1e4 * jnp.exp(-9 * rate), 1.0)

    # A given length holds for the value. The copies, which cost far more, take a part of it.
    lengths, advance = [], Run.advance
    monkeypatch.setattr(comparing, "_LONG", 0)
    monkeypatch.setattr(Run, "advance", lambda *a: lengths.append(a[1].steps) or advance(*a))
    assert_gradient(run(steps=3e7), "spa", lambda rate: 1e4 * jnp.exp(-9 * rate), 1.0)
    assert 3e7 in lengths and 0 < lengths[lengths.index(3e7) + 1] <= 1e7


class Line(EventModel):
    """One server, whose owner claims that its events commute. With a finite room they do not."""

    service: float
    room: int

    def initial(self, draw):
        return 0

    def clocks(self, number):
        return {
            "in": Clock(Exponential(0.6)),
            "out": Clock(Exponential(self.service), number > 0),
        }

    def transition(self, number, fired, draw):
        return jnp.minimum(number + fired["in"], self.room) - fired["out"]

    def measures(self, number, fired, after):
        return {"number": rg.Level(number)}

    def returns(self, number, fired, after):
        return after == 0

    def commutes_for(self, measure):
        return True


def test_check_verifies_a_claim_that_events_commute():
    true, false = Line(1.0, 10**6), Line(1.0, 2)
    assert method_for(true, "number") == method_for(false, "number") == "ipa"
    assert rg.check(true, key=KEY, steps=2e6).ok
    (finding,) = rg.check(false, key=KEY, steps=2e6).findings
    assert finding.kind == "false-commuting" and "number in service" in finding.message
