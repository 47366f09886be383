"""Jumps and kinks that no comparison shows: "auto" finds them, and leaves smooth steps to IPA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from support import KEY, assert_close, assert_matches, independent, mm1, model_of, plan_of

import jaxregen as rg
from jaxregen._ir.analyses.ramps import ramps
from jaxregen._ir.analyses.scored_kinks import parameters_at_ties, scored_kinks
from jaxregen.laws import Bernoulli, Exponential, Hyperexponential, Law, Normal, Scaled


def of_sample(function, rate=1.0):
    return independent(lambda m, draw: function(draw(Exponential(m.rate))), rate=rate)


def planned(model, measure="x"):
    with jax.enable_x64(True):
        return plan_of(model, [measure], [0])


def ramp(x):
    return jnp.clip(x * 1e9, 0, 1)


def looped(function):
    return lambda x: jax.lax.scan(lambda y, _: (function(y), None), x, length=2)[0]


JUMPS = [
    lambda x: jnp.isfinite(jnp.where(x > 1, jnp.inf, x)),
    lambda x: jnp.isnan(jnp.where(x > 1, jnp.nan, x)),
    lambda x: jnp.isnan(jnp.sqrt(x - 1)),
    lambda x: jnp.isnan(jnp.arcsin(x) + 1),
    lambda x: jnp.isfinite(jnp.log(x - 1)),
    lambda x: jnp.isfinite(jnp.exp(700 * x)),
    lambda x: jnp.isfinite(x * 1e308),
    lambda x: jnp.isfinite(1 / jnp.maximum(x - 1, 0)),
    lambda x: jnp.nan_to_num((x - 1) ** 0.5, nan=3.0),
    lambda x: (x - 1) / abs(x - 1),
    lambda x: abs(1 - x) / (x - 1),
    lambda x: 3 * (x - 1) / jnp.sqrt((x - 1) ** 2),
    lambda x: (x - 1) * jax.lax.rsqrt((x - 1) * (x - 1)),
    lambda x: (x - 1) * abs(x - 1) ** -1.0,
    lambda x: jax.nn.relu(x - 1) / (x - 1),
    lambda x: (x - 1 + abs(x - 1)) / (x - 1),
    lambda x: jnp.log(x) / abs(jnp.log(x)),
    lambda x: jnp.arctan(1 / (x - 1)),
    lambda x: jnp.arctan(jnp.tan(x)),
    lambda x: 0.0 ** jnp.maximum(x - 1, 0),
    lambda x: jnp.arctan2(x - 1, -1.0),
    lambda x: jnp.copysign(1.0, x - 1),
    lambda x: jnp.heaviside(x - 1, 0.5),
    lambda x: jax.lax.rem(x, 1.0),
    lambda x: x.astype(jnp.bfloat16).astype(float),
    jax.checkpoint(lambda x: (x - 1) / abs(x - 1)),
    jax.checkpoint(lambda x: jnp.isnan(jnp.sqrt(x - 1))),
    lambda x: jnp.isnan(jax.checkpoint(jnp.sqrt)(x - 1)),
    looped(lambda y: jnp.sqrt(jnp.where(jnp.isnan(y), 9.0, y) - 1)),
    looped(jax.lax.stop_gradient),
]
SMOOTH = [
    lambda x: x / (1 + x),
    lambda x: 1 / x + x**2 / x,
    lambda x: (1 + x) / jnp.sqrt(1 + x),
    lambda x: x / (x + 2) * (x + 2),
    lambda x: jnp.maximum(x - 1, 0) / jnp.maximum(x, 1),
    lambda x: (x - 1) * abs(x - 1),
    lambda x: jnp.tanh(1 / (1 + x)),
    lambda x: jnp.where(jnp.isfinite(2 * x - 1), x, 0.0),
    lambda x: jax.nn.softplus(jnp.log(x)),
    lambda x: jax.nn.logsumexp(jnp.stack([x, 2 * x])),
    lambda x: jax.scipy.stats.norm.logcdf(x),
    looped(lambda y: y / (1 + y)),
]


@pytest.mark.parametrize("function", JUMPS)
def test_a_jump_without_a_comparison_takes_the_score(function):
    assert planned(of_sample(function))[0].methods == (("lr",),)


@pytest.mark.parametrize("function", SMOOTH)
def test_quotients_and_guards_of_smooth_values_keep_ipa(function):
    assert planned(of_sample(function))[0].methods == (("ipa",),)


@pytest.mark.parametrize(
    ("idle", "is_busy"),
    [
        (jnp.inf, jnp.isfinite),
        pytest.param(-jnp.inf, lambda clock: ~jnp.isnan(clock * 0), marks=pytest.mark.study),
    ],
)
def test_a_loss_system_whose_idle_clock_is_not_finite(idle, is_busy):
    def step(self, clock, draw):
        lost = is_busy(clock)
        left = jnp.where(lost, clock, draw(Exponential(self.mu))) - draw(Exponential(self.lam))
        return rg.Step(jnp.where(left > 0, left, idle), left <= 0, {"lost": lost})

    lost = rg.steady_state(model_of(step, idle, lam=1.0, mu=2.0), key=KEY, steps=2e6)["lost"]
    assert_matches(lost, lambda lam, mu: lam / (lam + mu), 1.0, 2.0)


def test_auto_leaves_ipa_for_the_measures_with_a_steep_ramp():
    @jax.custom_jvp
    def halved(x):
        return x

    halved.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))
    cases = {
        "sign": (lambda x: (x - 1) / abs(x - 1), "lr", -2 / np.e),
        "ramp": (lambda x: ramp(x - 1), "lr", -1 / np.e),
        "added": (lambda x: x + 0.05 * ramp(x - 1), "lr", -1 - 0.05 / np.e),
        "guarded": (lambda x: (x - 1) / (abs(x - 1) + 1e-12), "lr", -2 / np.e),
        "rule": (halved, "lr", -1),
        "gentle": (lambda x: jnp.clip(x - 1, 0, 1), "ipa", 3 / np.e**2 - 2 / np.e),
    }

    def step(self, state, draw):
        x = draw(Exponential(self.rate))
        return rg.Step(state, True, {name: case[0](x) for name, case in cases.items()})

    result = rg.steady_state(model_of(step, rate=1.0), key=KEY, steps=1e6)
    for name, (_, method, slope) in cases.items():
        assert result[name].method.rate == method
        assert_close(result[name].grad.rate, result[name].grad_stderr.rate, slope)


@pytest.mark.study
@pytest.mark.parametrize("estimator", ["regenerative", "batch-means"])
def test_a_ramp_beside_the_wait_of_a_queue(estimator):
    def step(self, wait, draw):
        slack = wait + draw(Exponential(self.mu)) - draw(Exponential(self.lam))
        return rg.Step(jnp.maximum(slack, 0), slack < 0, {"x": wait + wait / (wait + 1e-12)})

    model = model_of(step, lam=0.8, mu=1.0)
    x = rg.steady_state(model, key=KEY, steps=3e7, estimator=estimator)["x"]
    assert x.method.lam.startswith("lr") and x.method.mu.startswith("lr")
    assert_matches(x, lambda lam, mu: lam / mu / (mu - lam) + lam / mu, 0.8, 1.0)


@pytest.mark.study
def test_a_parameter_inside_the_ramp_takes_differences():
    model = independent(lambda m, draw: ramp(draw(Exponential(1.0)) - m.level), level=1.0)
    with pytest.warns(rg.JaxregenWarning, match="Finite differences"):
        x = rg.steady_state(model, key=KEY)["x"]
    assert_matches(x, lambda level: jnp.exp(-level), 1.0)


def test_a_tangent_that_is_always_zero_is_checked():
    """Nothing magnifies here, so only the result shows that the ramp is steep."""
    model = independent(lambda m, draw: jnp.clip(draw(Normal(m.mean, 1e9)), 0, 1), mean=1e9)
    with pytest.warns(rg.JaxregenWarning, match='wrong for x in mean.*method="lr"'):
        rg.steady_state(model, key=KEY, steps=1e6, method="ipa")
    x = rg.steady_state(model, key=KEY, steps=1e6)["x"]
    assert_matches(x, lambda mean: jax.scipy.stats.norm.cdf(mean / 1e9), 1e9)
    # With a cap that never binds, 0 is right.
    far = independent(lambda m, draw: jnp.minimum(draw(Exponential(1.0)), m.cap), cap=99.0)
    assert rg.steady_state(far, key=KEY, steps=1e5)["x"].grad.cap == 0


def test_sums_and_maxima_need_no_cross_check():
    for queue in (mm1(), mm1(servers=3)):
        program = planned(queue, "wait")[0].program
        assert not any(ramps(program, name, False) for name in ("wait", "sojourn", "utilization"))


BOUNDED = [
    jnp.tanh,
    jnp.sin,
    lambda y: y / (1 + abs(y)),
    lambda y: jnp.clip(y, -1, 1),
    lambda y: jnp.exp(-y * y),
    lambda y: y / abs(y),
    lambda y: y / jnp.sqrt(y * y + 1e-24),
    lambda y: jnp.clip(1 / y, -1, 1),
    lambda y: jnp.tanh(1e10 * y),
    lambda y: jnp.exp(-1e12 * jnp.maximum(y, 0)),
    lambda y: jnp.minimum(jnp.maximum(y, 0) ** 1e-12, 1),
    lambda y: jnp.where(jnp.isnan(jnp.log(y)), 0.0, 1.0),
    lambda y: jnp.arctan2(y, -1.0) / 3,
]


def random_step(random):
    """A smooth term, and a chain of functions of x, each of which may or may not jump."""
    first, second = random.choice(len(BOUNDED), 2)
    level, shift, weight = random.uniform([0.3, -0.4, 0.5], [2, 0.4, 2])
    return lambda x: weight * x + BOUNDED[first](BOUNDED[second % 5](x - level) + shift)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.study) for seed in range(1, 12))]
)
def test_auto_agrees_with_quadrature_on_random_steps(seed):
    random = np.random.default_rng(seed)
    functions, rate = [random_step(random) for _ in range(10)], random.uniform(0.6, 1.5)

    def step(self, state, draw):
        x = draw(Exponential(self.rate))
        return rg.Step(state, True, {str(i): f(x) for i, f in enumerate(functions)})

    result = rg.finite_horizon(model_of(step, rate=rate), key=KEY, steps=1, replications=4e6)
    grid = np.linspace(0, 40, 400_001)
    with jax.enable_x64(True):
        heights = np.array(jax.jit(lambda x: [f(x) for f in functions])(grid))
    for name, height in zip(result, heights, strict=True):
        slope = integrate.trapezoid(height * (1 - rate * grid) * np.exp(-rate * grid), grid)
        x = result[name]
        assert_close(x.grad.rate, np.hypot(x.grad_stderr.rate, 1e-4), slope, scale=1)
    assert {result[name].method.rate for name in result} == {"ipa", "lr"}


COUNTS = np.arange(6.0)


def capped_rates(parameters):
    return 1.0 * (COUNTS < 5), jnp.minimum(COUNTS * parameters[0], parameters[1])


def capped(mu, cap):
    return rg.models.BirthDeath(capped_rates, (mu, cap), continuous=True, home=1)


def sides_in_mu():
    return [capped(1 + e, 2.0).exact("state").grad.parameters[0] for e in (-1e-7, 1e-7)]


def test_a_kink_under_the_score_is_reported():
    options = {"key": KEY, "steps": 4e6, "wrt": "parameters[0]"}
    with pytest.warns(rg.JaxregenWarning, match=r"kink.*-0\.[89].* left, -0\.4.* right"):
        state = rg.steady_state(capped(1.0, 2.0), **options)["state"]
    assert_close(state.grad.parameters[0], state.grad_stderr.parameters[0], sides_in_mu()[1])
    assert not rg.steady_state(capped(1.0, 2.5), **options).warnings


def test_a_what_if_curve_through_a_kink_warns():
    with pytest.raises(rg.JaxregenWarning, match=r"kink at point 1.*parameters\[0\]"):
        rg.what_if(capped(0.9, 2.0), {"parameters[0]": [0.95, 1.0]}, key=KEY)


def test_directional_gives_both_sides_of_a_score():
    slopes = rg.directional(capped(1.0, 2.0), "parameters[0]", key=KEY, steps=4e6)["state"]
    left, right = sides_in_mu()
    assert_close(
        [slopes.left, slopes.right], [slopes.left_stderr, slopes.right_stderr], [left, right]
    )
    assert not slopes.differentiable


def walk(cap):
    """The chance of a step down is min(n * p, cap) in state n, so the tie depends on the state."""

    def step(self, n, draw):
        down = draw(Bernoulli(jnp.minimum(n * self.p + 0.1, self.cap)))
        after = jnp.clip(n + 1 - 2 * down, 0, 4)
        return rg.Step(after, after == 2, {"x": n})

    return model_of(step, 2, p=0.2, cap=cap)


@pytest.mark.study
def test_a_kink_that_only_some_states_meet():
    with pytest.warns(rg.JaxregenWarning, match="kink.*x in p.*x in cap"):
        rg.steady_state(walk(0.5), key=KEY, steps=1e6)
    with pytest.raises(rg.MethodError, match="at a tie"):
        rg.hessian(walk(0.5), "x", key=KEY, steps=1e6)
    assert not rg.steady_state(walk(0.6), key=KEY, steps=1e6).warnings


@pytest.mark.parametrize(
    "law", [Scaled(Exponential(1.0), 0.5), Scaled(Hyperexponential([0.5, 0.5], [2.0, 2.0]), 0.5)]
)
def test_the_built_in_densities_have_no_kink(law):
    program = planned(rg.models.Network([Exponential(0.5)], [law]), "number")[0].program
    assert not scored_kinks(program)


def test_softmax_has_no_kink():
    def sample(m, draw):
        return draw(Bernoulli(jax.nn.softmax(m.logits * draw(Exponential(1.0)))[0]))

    assert not scored_kinks(planned(independent(sample, logits=np.zeros(2)))[0].program)


def test_only_a_tie_that_can_break_costs_a_run():
    def tied(model):
        plan, values = planned(model, "state")
        return parameters_at_ties(plan.program, values)

    def both(parameters):
        return 1.0 * (COUNTS < 5), jnp.minimum(COUNTS * parameters[0], COUNTS * parameters[1])

    assert tied(capped(1.0, 2.0)) and not tied(capped(1.0, 2.5))
    assert not tied(rg.models.BirthDeath(both, (1.0, 2.0), continuous=True))


class Laplace(Law):
    centre: float

    def generate(self, uniform):
        return self.centre + jnp.log(uniform() / uniform())

    def log_survival(self, x):
        tail = jnp.exp(-abs(x - self.centre)) / 2
        return jnp.log(jnp.where(x > self.centre, tail, 1 - tail))

    def log_density(self, x):
        return -abs(x - self.centre) - np.log(2)

    def support(self):
        return -np.inf, np.inf


@pytest.mark.parametrize(
    "service",
    [
        lambda theta, size: Exponential(1 / jnp.minimum(theta * size, 1)),
        lambda theta, size: Exponential(2 + jax.nn.relu(size - theta)),
        lambda theta, size: Exponential(2 + jnp.sqrt((size - theta) ** 2)),
        lambda theta, size: Exponential(2 + jnp.sort(jnp.stack([size, theta]))[0]),
        lambda theta, size: Laplace(theta - 1),
    ],
)
def test_hessian_refuses_a_kink_in_a_density(service):
    def step(self, wait, draw):
        work = draw(service(self.theta, draw(Exponential(1.0))))
        slack = wait + work - draw(Exponential(0.5))
        return rg.Step(jnp.maximum(slack, 0), slack < 0, {"wait": wait})

    with pytest.raises(rg.MethodError, match="theta meets a continuous draw"):
        rg.hessian(model_of(step, theta=1.0), "wait", key=KEY)


def test_hessian_refuses_a_tie():
    with pytest.raises(rg.MethodError, match="at a tie"):
        rg.hessian(capped(1.0, 2.0), "state", key=KEY)


@pytest.mark.study
def test_hessian_is_right_beside_a_tie():
    found = rg.hessian(capped(1.0, 2.5), "state", key=KEY, steps=3e7, wrt="parameters[0]")
    down, up = (capped(1 + e, 2.5).exact("state").grad.parameters[0] for e in (-1e-4, 1e-4))
    assert_close(found.value[0, 0], found.stderr[0, 0], (up - down) / 2e-4)
