"""Gradients, clocks and warnings of the laws that have ends, phases or other laws within."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support import KEY, assert_close, independent

import jaxregen as rg
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import program_of
from jaxregen._methods.conditions import unscored
from jaxregen.laws import (
    Deterministic,
    Discrete,
    Exponential,
    Gamma,
    Geometric,
    LogNormal,
    Mixture,
    Normal,
    Pareto,
    PhaseType,
    Poisson,
    Scaled,
    Shifted,
    Triangular,
    Truncated,
    Uniform,
)

study = pytest.mark.study


def between(survival, low, high):
    top, bottom = survival(low), survival(high)
    return lambda x: np.clip((survival(x) - bottom) / (top - bottom), 0, 1)


def pair(p):
    return jnp.stack([p, 1 - p])


def coxian(a, b, array=jnp.array):
    return array([[-a, 0.5 * a], [0.2, -b]])


# A law of two numbers; its survival function; the point; and the methods for its mean and its tail.
CASES = {
    "Pareto": (Pareto, lambda a, b: stats.pareto(a, scale=b).sf, (6.0, 1.0), "ipa ipa lr spa"),
    "Triangular": (
        lambda a, b: Triangular(0.0, a, b),
        lambda a, b: stats.triang(a / b, 0, b).sf,
        (1.0, 3.0),
        "ipa ipa lr spa",
    ),
    "Geometric": (
        lambda a, b: Shifted(Geometric(a), b),
        lambda a, b: stats.geom(a, b).sf,
        (0.4, 0.25),
        "lr ipa lr fd",
    ),
    "PhaseType": (
        lambda a, b: PhaseType([0.8, 0.2], coxian(a, b)),
        lambda a, b: lambda x: ([0.8, 0.2] @ linalg.expm(x * coxian(a, b, np.array))).sum(),
        (1.0, 2.0),
        "ipa ipa lr lr",
    ),
    "Normal": (
        lambda a, b: Shifted(Truncated(Normal(a, 1.0), 0.0, b), 0.5),
        lambda a, b: between(stats.norm(a + 0.5).sf, 0.5, b + 0.5),
        (1.0, 2.0),
        "ipa ipa lr spa",
    ),
    "Gamma": (
        lambda a, b: Truncated(Gamma(a, 1.0), low=b),
        lambda a, b: between(stats.gamma(a).sf, b, np.inf),
        (2.0, 0.7),
        "ipa ipa lr spa",
    ),
    "Mixture": (
        lambda a, b: Mixture([Deterministic(0.5), Exponential(b)], pair(a)),
        lambda a, b: lambda x: a * (x < 0.5) + (1 - a) * np.exp(-b * x),
        (0.3, 0.5),
        "lr ipa lr lr",
    ),
    "gap": (
        lambda a, b: Truncated(
            Mixture([Uniform(0, 1), Shifted(Exponential(b), 2)], pair(a)), high=4
        ),
        lambda a, b: between(
            lambda x: a * stats.uniform.sf(x) + (1 - a) * stats.expon.sf(x, 2, 1 / b), 0, 4
        ),
        (0.3, 0.5),
        "lr lr lr lr",
    ),
}
QUICK = ("Triangular", "Mixture")


@pytest.mark.filterwarnings("ignore:Finite differences")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else study) for n in CASES]
)
def test_auto_gives_the_gradient_of_a_mean_and_of_a_tail(name):
    build, survival, point, methods = CASES[name]

    class Draws(rg.Model):
        a: float
        b: float

        def start(self, draw):
            return 0.0

        def step(self, state, draw):
            x = draw(build(self.a, self.b))
            return rg.Step(state, True, {"mean": x, "tail": x > 1.5})

    def truth(a, b):
        tail = survival(a, b)
        ends = [0.5, 1, 2, 4, *(b + np.arange(60 if name == "Geometric" else 1))]
        return np.array([integrate.quad(tail, 0, 60, points=ends, limit=200)[0], tail(1.5)])

    steps = {"gap": 8e6, "Pareto": 8e6}.get(name, 2e6)
    result = rg.steady_state(Draws(*point), key=KEY, steps=steps, backend="native")
    found = [result["mean"], result["tail"]]
    assert [m for each in found for m in (each.method.a, each.method.b)] == methods.split()
    slopes = [(truth(*point + h) - truth(*point - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    for each, value, *wanted in zip(found, truth(*point), *slopes, strict=True):
        assert_close(each.value, each.stderr + 1e-7, value)
        errors = np.array([each.grad_stderr.a, each.grad_stderr.b]) + 1e-5
        errors += 0.004 * np.abs(wanted) * [0, each.method.b == "fd"]  # Differences have a bias.
        assert_close([each.grad.a, each.grad.b], errors, wanted, scale=value)


@pytest.mark.parametrize(
    ("build", "scored"),
    [
        (lambda a: Shifted(Normal(0, 1), a), True),
        (lambda a: Shifted(Mixture([Normal(0, 1), Exponential(1)], [0.5, 0.5]), a), False),
        (lambda a: Scaled(Mixture([Gamma(2, 1), Exponential(1)], [0.5, 0.5]), a), True),
        (
            lambda a: Scaled(Mixture([Gamma(2, 1), Shifted(Exponential(1), 1)], [0.5, 0.5]), a),
            False,
        ),
        (lambda a: Mixture([Normal(0, 1), Shifted(Exponential(1), a)], [0.5, 0.5]), False),
        (lambda a: Mixture([Normal(0, 1), Deterministic(a)], [0.5, 0.5]), False),
        (lambda a: Truncated(Poisson(a), low=1), True),
    ],
)
def test_a_parameter_that_moves_an_inner_edge_has_no_score(build, scored):
    with jax.enable_x64(True):
        model = independent(lambda m, draw: draw(build(m.a)) > 1.5, a=1.0)
        assert bool(unscored(program_of(take_apart(model)[0]), "x")) != scored


def test_a_shift_keeps_the_points_of_a_discrete_law():
    law = Shifted(Discrete([0.1, 0.2], [0.25, 0.75]), 5000.3)
    with jax.enable_x64(True):
        x = np.array([0.1, 0.2]) + 5000.3
        found = jax.jit(lambda x: (law.log_density(x), law.log_survival(x)))(x)
    np.testing.assert_allclose(np.exp(found), [[0.25, 0.75], [0.75, 0]])


@study
def test_the_score_of_samples_that_a_shift_swallows():
    model = independent(lambda m, draw: draw(Shifted(Gamma(m.a, 1.0), 1.0)) > 1.1, a=0.05)
    found = rg.steady_state(model, key=KEY, steps=4e6)["x"]
    slope = (stats.gamma.sf(0.1, 0.0501) - stats.gamma.sf(0.1, 0.0499)) / 2e-4
    assert_close(found.grad.a, found.grad_stderr.a, slope)


@study
def test_array_parameters():
    pairs = [
        Pareto([8, 9], 1),
        Triangular(0, [1, 2], 3),
        Geometric([0.3, 0.5]),
        PhaseType([[1, 0], [0, 1]], [[-1, 1], [0, -2]]),
        PhaseType([1], [[[-1]], [[-2]]]),
        Truncated(Shifted(Gamma([1, 2], 1), [0, 1]), high=[1, 3]),
        Truncated(Discrete([1, 2, 3], [0.2, 0.3, 0.5]), low=[1, 2]),
        Mixture([Exponential([1, 2]), Poisson(3)], [[0.5, 0.5], [1, 0]]),
    ]
    cut = (
        stats.gamma(1).expect(ub=1, conditional=True),
        stats.gamma(2, 1).expect(ub=3, conditional=True),
    )
    means = [
        [8 / 7, 9 / 8],
        [4 / 3, 5 / 3],
        [1 / 0.3, 2],
        [1.5, 0.5],
        [1, 0.5],
        cut,
        [2.3, 2.625],
        [2, 0.5],
    ]
    np.testing.assert_allclose([law.mean() for law in pairs], means, rtol=1e-4)
    model = independent(lambda _, draw: jnp.stack([draw(law) * 1.0 for law in pairs]))
    found = rg.steady_state(model, key=KEY, steps=3e5, backend="native")["x"]
    assert_close(found.value, found.stderr, means)


class Repair(rg.models.EventModel):
    """Up for a mean of 1; then down until the repair ends, or a spare comes at the rate 1."""

    repair: rg.laws.Law

    def initial(self, draw):
        return False

    def clocks(self, down):
        other = rg.models.Clock(Exponential(1.0))
        return {"repair": rg.models.Clock(self.repair, down), "other": other}

    def transition(self, down, fired, draw):
        return ~down

    def measures(self, down, fired, after):
        return {"down": rg.Level(down)}

    def returns(self, down, fired, after):
        return ~after


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "Pareto" else study) for n in CASES]
)
def test_a_clock_that_may_be_cancelled(name):
    build, survival, (a, b), _ = CASES[name]

    class Shop(Repair):
        a: float

        def clocks(self, down):
            return Repair(build(self.a, b)).clocks(down)

    def down(a):
        ends = [0.5, 1, 2, 4, *(b + np.arange(20))]
        stay = integrate.quad(lambda x: np.exp(-x) * survival(a, b)(x), 0, 25, points=ends)[0]
        return stay / (1 + stay)

    found = rg.steady_state(Shop(None, a), key=KEY, steps=1e6, backend="native")["down"]
    assert found.method.a == "lr"
    assert_close(found.value, found.stderr, down(a))
    slope = (down(a + 1e-3) - down(a - 1e-3)) / 2e-3
    assert_close(found.grad.a, found.grad_stderr.a, slope, scale=0.4 * down(a))


@study
@pytest.mark.parametrize(
    "service",
    [
        Mixture([Triangular(0, 0.5, 2), Truncated(LogNormal(0, 1), high=3)], [0.6, 0.4]),
        PhaseType([1, 0], [[-2, 1], [0, -1.5]]),
        Shifted(Truncated(Pareto(1.5, 0.3), high=5), 0.2),
    ],
    ids=lambda law: type(law).__name__,
)
def test_the_wait_for_a_service(service):
    """By the formula of Pollaczek and Khinchine, whose moments are integrals of the survival."""

    def wait(queue):
        x = (np.arange(30_000) + 0.5) * 1e-3
        tail, rate = jnp.exp(queue.service.log_survival(x)) * 1e-3, queue.gap.rate
        return rate * (x @ tail) / (1 - rate * tail.sum())

    queue = rg.models.Queue(Exponential(0.5), service)
    found = rg.steady_state(queue, key=KEY, steps=2e6, measures="wait", backend="native")["wait"]
    with jax.enable_x64(True):
        value, slopes = jax.jit(jax.value_and_grad(wait, allow_int=True))(queue)
    assert_close(found.value, found.stderr, value)
    trees = (found.grad, found.grad_stderr, (slopes.gap, slopes.service))
    for slope, stderr, truth in zip(*map(jax.tree.leaves, trees), strict=True):
        assert_close(slope, stderr + 2e-4, truth, scale=2.0)


@pytest.mark.filterwarnings("ignore:A few cycles dominate")
@pytest.mark.parametrize(
    "service",
    [
        Pareto(2.2, 0.3),
        pytest.param(Mixture([Exponential(2), Pareto(2.2, 0.3)], [0.99, 0.01]), marks=study),
        pytest.param(Shifted(Truncated(Pareto(2.2, 0.1), low=0.3), 0.1), marks=study),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_heavy_pareto_law_is_a_warning(service):
    with pytest.warns(rg.JaxregenWarning, match="so heavy a tail"):
        rg.steady_state(
            rg.models.Queue(Exponential(1), service), key=KEY, steps=2e6, measures="wait", wrt="gap"
        )


def test_a_service_with_no_mean_is_unstable():
    with pytest.raises(rg.UnstableError):
        rg.steady_state(rg.models.Queue(Exponential(0.01), Pareto(0.9, 1)), key=KEY)
