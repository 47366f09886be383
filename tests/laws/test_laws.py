import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import KEY, assert_close, assert_matches, independent

import jaxregen as rg
from jaxregen import laws
from jaxregen.laws._gamma import log_quantile


class Lomax(laws.Law):
    index: float

    def generate(self, uniform):
        return uniform() ** (-1 / self.index) - 1

    def log_survival(self, x):
        return -self.index * jnp.log1p(x)

    def support(self):
        return 0.0, jnp.inf

    def mean(self):
        return 1 / (self.index - 1)


class TwoExponentials(stats.rv_continuous):
    def _pdf(self, x):
        return 0.3 * np.exp(-x) + 0.7 * 3 * np.exp(-3 * x)

    def _cdf(self, x):
        return 1 - 0.3 * np.exp(-x) - 0.7 * np.exp(-3 * x)


class Mixed:
    """A mixture of SciPy's laws with densities, between two bounds."""

    def __init__(self, parts, probs, low=-np.inf, high=np.inf):
        self.parts, self.probs = parts, probs
        self.low = max(low, min(part.support()[0] for part in parts))
        self.high = min(high, max(part.support()[1] for part in parts))
        self.mass = self.total("sf", low) - self.total("sf", high)

    def total(self, name, x):
        return sum(p * getattr(law, name)(x) for law, p in zip(self.parts, self.probs, strict=True))

    def sf(self, x):
        return (self.total("sf", x) - self.total("sf", self.high)) / self.mass

    def cdf(self, x):
        return 1 - self.sf(x)

    def logpdf(self, x):
        return np.log(self.total("pdf", x) / self.mass)

    def ppf(self, levels):
        ends = max(self.low, -1e3), min(self.high, 1e3)
        return np.array([optimize.brentq(lambda x, q=q: self.cdf(x) - q, *ends) for q in levels])

    def moment(self, power):
        parts = (
            law.expect(lambda x: x**power, max(self.low, a), min(self.high, b), epsabs=0)
            for law in self.parts
            for a, b in [law.support()]
        )
        return np.dot(self.probs, list(parts)) / self.mass

    def mean(self):
        return self.moment(1)

    def std(self):
        return (self.moment(2) - self.mean() ** 2) ** 0.5


def cut(law, low=-np.inf, high=np.inf):
    if not hasattr(law, "pmf"):
        return Mixed([law], [1.0], low, high)
    values = np.arange(np.ceil(low), min(high, 200) + 0.1)
    return points(values, law.pmf(values) / law.pmf(values).sum())


def points(values, probs):
    return stats.rv_discrete(values=(values, probs))


CASES = [
    (laws.Exponential(rate=2), stats.expon(scale=0.5)),
    (laws.Gamma(shape=2.5, scale=0.28), stats.gamma(2.5, scale=0.28)),
    (laws.Gamma(shape=0.3, scale=2), stats.gamma(0.3, scale=2)),
    (laws.Erlang(phases=3, rate=2), stats.erlang(3, scale=0.5)),
    (laws.Erlang(phases=40, rate=2), stats.erlang(40, scale=0.5)),
    (laws.Weibull(shape=1.5, scale=0.75), stats.weibull_min(1.5, scale=0.75)),
    (laws.LogNormal(mu=-0.6, sigma=0.6), stats.lognorm(0.6, scale=np.exp(-0.6))),
    (laws.Normal(mu=1, sigma=2), stats.norm(1, 2)),
    (laws.Uniform(low=0.2, high=1.2), stats.uniform(0.2, 1)),
    (laws.Hyperexponential(probs=[0.3, 0.7], rates=[1, 3]), TwoExponentials(a=0)),
    (laws.Scaled(laws.Weibull(shape=2, scale=1), factor=3), stats.weibull_min(2, scale=3)),
    (Lomax(index=6), stats.lomax(6)),
    (laws.Deterministic(value=2), points([2], [1])),
    (laws.Bernoulli(p=0.3), stats.bernoulli(0.3)),
    (laws.Categorical(probs=[0.2, 0.5, 0.3]), points([0, 1, 2], [0.2, 0.5, 0.3])),
    (laws.Poisson(rate=3.5), stats.poisson(3.5)),
    (laws.Poisson(rate=900), stats.poisson(900)),
    (laws.Discrete(values=[1, 5], probs=[0.4, 0.6]), points([1, 5], [0.4, 0.6])),
    (laws.Empirical([4, 1, 4, 7]), points([1, 4, 7], [0.25, 0.5, 0.25])),
    (laws.Scaled(laws.Empirical([1, 3]), factor=2), points([2, 6], [0.5, 0.5])),
    (laws.Pareto(shape=4.5, scale=2), stats.pareto(4.5, scale=2)),
    (laws.Triangular(low=1, mode=2, high=5), stats.triang(0.25, 1, 4)),
    (laws.Triangular(low=1, mode=1, high=5), stats.triang(0, 1, 4)),
    (laws.Geometric(p=0.3), stats.geom(0.3)),
    (laws.PhaseType([1, 0, 0], [[-2, 2, 0], [0, -2, 2], [0, 0, -2]]), stats.erlang(3, scale=0.5)),
    (laws.Shifted(laws.Gamma(2, 1), shift=1.5), stats.gamma(2, 1.5)),
    (laws.Shifted(laws.Geometric(0.3), -1), stats.geom(0.3, -1)),
    (laws.Truncated(laws.Normal(1, 2), low=0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    (laws.Truncated(laws.Normal(0, 1), 9, 10), stats.truncnorm(9, 10)),
    (laws.Truncated(laws.Pareto(1, 1), high=20), stats.truncpareto(1, 20)),
    (laws.Truncated(laws.Gamma(0.5, 2), high=3), cut(stats.gamma(0.5, scale=2), high=3)),
    (laws.Truncated(Lomax(6), low=1), stats.pareto(6, -1, 2)),
    (laws.Truncated(laws.Poisson(0.5), low=1), cut(stats.poisson(0.5), 1)),
    (laws.Truncated(laws.Poisson(30), 80, 90), cut(stats.poisson(30), 80, 90)),
    (laws.Truncated(laws.Geometric(0.2), 2.5, 9), cut(stats.geom(0.2), 2.5, 9)),
    (laws.Truncated(laws.Empirical(np.arange(50.0)), 3, 6), stats.randint(3, 7)),
    (
        laws.Shifted(laws.Truncated(laws.Scaled(laws.Weibull(2, 1), 3), 1, 4), 2),
        cut(stats.weibull_min(2, 2, 3), 3, 6),
    ),
    (
        laws.Mixture([laws.LogNormal(0, 0.5), laws.Uniform(1, 4)], [0.7, 0.3]),
        Mixed([stats.lognorm(0.5), stats.uniform(1, 3)], [0.7, 0.3]),
    ),
    (
        laws.Truncated(
            laws.Mixture([laws.Triangular(0, 1, 2), laws.Uniform(3, 5)], [0.4, 0.6]), 0.5, 4
        ),
        Mixed([stats.triang(0.5, 0, 2), stats.uniform(3, 2)], [0.4, 0.6], 0.5, 4),
    ),
    (
        laws.Truncated(
            laws.Mixture([laws.Deterministic(0), laws.Geometric(0.5)], [0.2, 0.8]), high=2
        ),
        points([0, 1, 2], [0.25, 0.5, 0.25]),
    ),
]
NAMES = [type(law).__name__ for law, _ in CASES]


def test_every_law_has_a_case():
    assert set(laws.__all__) - {"Law", "is_discrete"} <= set(NAMES)


def slow(law):
    """These compile a search."""
    searched = laws.Gamma | laws.Poisson | laws.Mixture
    return isinstance(law, laws.Truncated) and isinstance(law.law, searched)


@pytest.mark.parametrize(
    ("law", "reference"),
    [pytest.param(*case, marks=[pytest.mark.study] * slow(case[0])) for case in CASES],
    ids=NAMES,
)
def test_law_agrees_with_scipy(law, reference):
    discrete = hasattr(reference, "pmf")
    x = reference.ppf([0.001, 0.1, 0.5, 0.9, 0.999])
    size = 20_000 if isinstance(law, laws.Truncated) else 200_000
    with jax.enable_x64(True):
        density, survival, mean, sample = jax.jit(
            lambda x: (
                law.log_density(x),
                law.log_survival(x),
                law.mean(),
                law.sample(KEY, (size,)),
            )
        )(x)
    np.testing.assert_allclose(
        density, (reference.logpmf if discrete else reference.logpdf)(x), 1e-8
    )
    np.testing.assert_allclose(np.exp(survival), reference.sf(x), rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(mean, reference.mean(), rtol=1e-7)
    sample = np.asarray(sample, float)
    assert_close(sample.mean(), reference.std() / size**0.5, reference.mean())
    below = np.clip(reference.cdf(x), 0, 1)
    seen = np.mean(sample[:, None] <= x, axis=0)
    assert np.all(np.abs(seen - below) <= 4 * np.sqrt(below * (1 - below) / size) + 1e-12)


@given(st.floats(1, 1e5), st.floats(1e-6, 1 - 1e-6))
def test_gamma_quantile_is_accurate(shape, u):
    with jax.enable_x64(True):
        found = float(jax.jit(log_quantile)(shape, u))
    assert found == pytest.approx(np.log(special.gammaincinv(shape, u)), abs=1e-7)


def test_gamma_quantile_in_the_far_tails():
    shape, tail = np.meshgrid([1.0, 1.3, 4.0, 100.0], [2.0**-53, 2.0**-40, 2.0**-30])
    with jax.enable_x64(True):
        lower, upper = (np.asarray(jax.jit(log_quantile)(shape, u)) for u in (tail, 1 - tail))
    np.testing.assert_allclose(lower, np.log(special.gammaincinv(shape, tail)), atol=1e-4)
    np.testing.assert_allclose(upper, np.log(special.gammainccinv(shape, tail)), atol=1e-4)


def hyper(probs, rates):
    return laws.Hyperexponential(jnp.stack([probs, 1 - probs]), jnp.stack([rates, 3.0]))


@pytest.mark.parametrize("method", ["ipa", "lr"])
@pytest.mark.parametrize(
    ("build", "mean", "point"),
    [
        (laws.Gamma, lambda a, b: a * b, (0.4, 2.0)),
        (lambda a, b: laws.Scaled(laws.Erlang(3, a), b), lambda a, b: 3 * b / a, (2.0, 1.5)),
        (laws.Normal, lambda a, b: a + 0 * b, (3.0, 0.5)),
        (hyper, lambda a, b: a / b + (1 - a) / 3, (0.3, 0.5)),
        (lambda a, b: laws.Scaled(Lomax(a), b), lambda a, b: b / (a - 1), (9.0, 2.0)),
    ],
    ids=["Gamma", "Erlang", "Normal", "Hyperexponential", "Lomax"],
)
def test_gradient_of_a_mean(build, mean, point, method):
    model = independent(lambda m, draw: draw(build(m.a, m.b)), a=point[0], b=point[1])
    result = rg.steady_state(model, key=KEY, steps=4e6, method=method)
    assert_matches(result["x"], mean, *point, scale=0.5 if build is laws.Normal else None)


def test_discrete_laws_use_the_score():
    def sample(m, draw):
        pair = laws.Discrete([1.0, 5.0], jnp.stack([m.p, 1 - m.p]))
        three = laws.Categorical(jax.nn.softmax(jnp.stack([m.logit, 0.0, 0.0])))
        return draw(laws.Bernoulli(m.p)) + draw(laws.Poisson(m.rate)) + draw(pair) + draw(three)

    def mean(p, rate, logit):
        return p + rate + 5 - 4 * p + 3 / (2 + jnp.exp(logit))

    result = rg.steady_state(independent(sample, p=0.3, rate=2.0, logit=0.5), key=KEY, steps=1e6)
    assert set(jax.tree.leaves(result["x"].method)) == {"lr"}
    assert_matches(result["x"], mean, 0.3, 2.0, 0.5)


def test_a_law_that_declares_no_support_has_no_score():
    class Shifted(laws.Law):
        least: float

        def generate(self, uniform):
            return self.least - jnp.log(uniform())

        def log_survival(self, x):
            return self.least - x

    model = independent(lambda m, draw: draw(Shifted(m.least)), least=1.0)
    with pytest.raises(rg.MethodError, match=r"least has no score.*support"):
        rg.steady_state(model, key=KEY, method="lr")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: laws.Exponential(rate=-1), "rate must be positive and finite, but it is -1"),
        (lambda: laws.Exponential(rate=float("nan")), "rate must be positive"),
        (lambda: laws.Exponential(rate="fast"), "rate must be a number"),
        (lambda: laws.Gamma(shape=0, scale=1), "shape"),
        (lambda: laws.Erlang(phases=2.5, rate=1), "phases"),
        (lambda: laws.Uniform(low=2, high=1), "high must be above low"),
        (lambda: laws.Bernoulli(p=1.2), "p must lie between"),
        (lambda: laws.Categorical(probs=[0.5, 0.6]), "must sum to 1"),
        (lambda: laws.Categorical(probs=[1.5, -0.5]), "probs"),
        (lambda: laws.Discrete(values=[1, 2, 3], probs=[0.5, 0.5]), "one length"),
        (lambda: laws.Hyperexponential([1, 0], [1, 2]), "probs must be positive"),
        (lambda: laws.Empirical([]), "data"),
        (lambda: laws.Empirical([1, float("nan")]), "data must be finite"),
        (lambda: laws.Scaled(2.0, factor=1), "must be a law"),
        (lambda: laws.Pareto(shape=2, scale=0), "scale must be positive"),
        (lambda: laws.Triangular(0, 3, 2), "mode must lie between low and high"),
        (lambda: laws.Geometric(0), "p must lie between"),
        (lambda: laws.Poisson(1e10), "at most 2e9"),
        (lambda: laws.PhaseType([0.5, 0.2], -np.eye(2)), "initial must sum to 1"),
        (lambda: laws.PhaseType([1, 0], [-1, -1]), "a row and a column"),
        (lambda: laws.PhaseType([1, 0], [[1, 0], [0, 1]]), "negative on its diagonal"),
        (lambda: laws.PhaseType([1, 0], [[-1, 2], [0, -1]]), "sum to 0 or less"),
        (lambda: laws.PhaseType([1, 0], [[-1, 1], [1, -1]]), "finish from every phase"),
        (lambda: laws.Shifted(laws.Exponential([1, 2]), [1, 2, 3]), "must broadcast"),
        (lambda: laws.Truncated(laws.Uniform(0, 1), low=2), "no probability between"),
        (lambda: laws.Truncated(laws.Uniform(0, 1), 0.6, 0.4), "high must not be below low"),
        (lambda: laws.Mixture([laws.Exponential(1)], [0.5, 0.5]), "one length"),
        (lambda: laws.Mixture([1, 2], [0.5, 0.5]), "list of laws"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert isinstance(caught.value, rg.JaxregenError)


def test_ten_tenths_are_probabilities():
    assert float(laws.Categorical(probs=[0.1] * 10).mean()) == pytest.approx(4.5)
