import contextlib
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, mm1

import jaxregen as rg
from jaxregen import laws
from jaxregen.laws import Exponential, Gamma, Law, LogNormal, Normal, Uniform, Weibull

FAMILIES = {
    Gamma: (stats.gamma, (2.5, 0, 300), lambda a, _, scale: (a, scale)),
    Weibull: (stats.weibull_min, (0.7, 0, 0.002), lambda a, _, scale: (a, scale)),
    LogNormal: (stats.lognorm, (0.6, 0, 1), lambda a, _, scale: (np.log(scale), a)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_fit_agrees_with_scipy_and_picks_the_family(family):
    reference, point, convert = FAMILIES[family]
    data = reference.rvs(*point, size=5000, random_state=0)
    found = rg.fit(data)
    assert isinstance(found.law, family) and len(found.alternatives) == 3
    numbers = np.array(jax.tree.leaves(found.law))
    np.testing.assert_allclose(numbers, convert(*reference.fit(data, floc=0)), rtol=1e-3, atol=1e-5)
    assert np.all(np.abs(numbers - convert(*point)) < 4 * np.array(jax.tree.leaves(found.stderr)))
    assert found.alternatives[-1].p_value < 1e-6 and family.__name__ in str(found)


ENDS = [
    laws.Pareto(2.5, 3.0),
    laws.Triangular(1.0, 2.0, 6.0),
    laws.Shifted(Exponential(0.5), 4.0),
    laws.Geometric(0.3),
]
PEERS = [stats.pareto(2.5, 0, 3), stats.triang(0.2, 1, 5), stats.expon(4, 2), stats.geom(0.3)]


def z_scores(found, law):
    numbers, errors, truth = (np.hstack(jax.tree.leaves(x)) for x in (found.law, found.stderr, law))
    return (numbers - truth)[errors > 0] / errors[errors > 0]


@pytest.mark.parametrize(("law", "peer"), list(zip(ENDS, PEERS, strict=True)))
def test_a_law_with_an_end_is_chosen_where_it_is_clearly_better(law, peer):
    data = peer.rvs(5000, random_state=0)
    found = rg.fit(data)
    assert type(found.law) is type(law) and np.all(np.abs(z_scores(found, law)) < 4)
    with jax.enable_x64(True):
        assert found.log_likelihood == pytest.approx(
            float(jax.jit(found.law.log_density)(data).sum())
        )


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*fits poorly")
@pytest.mark.parametrize(("law", "peer"), list(zip(ENDS, PEERS, strict=True)))
def test_the_errors_of_a_law_with_an_end(law, peer):
    fits = [rg.fit(peer.rvs(400, random_state=seed), type(law)) for seed in range(100)]
    spread = np.std([z_scores(found, law) for found in fits], axis=0)
    assert np.all((spread > 0.7) & (spread < 1.5)), spread
    assert np.mean([found.p_value < 0.05 for found in fits]) < 0.15


@pytest.mark.filterwarnings("ignore:.*fits poorly")
@pytest.mark.parametrize(
    ("law", "peer", "size", "runs", "limit"),
    [
        (ENDS[0], PEERS[0], 20, 400, np.inf),
        (ENDS[2], PEERS[2], 200, 400, np.inf),
        (ENDS[2], PEERS[2], 40, 400, 6.0),
        (ENDS[1], PEERS[1], 40, 80, np.inf),
        pytest.param(ENDS[1], PEERS[1], 400, 500, np.inf, marks=pytest.mark.study),
        (laws.Shifted(Gamma(3.0, 1.0), 5.0), stats.gamma(3, 5), 300, 30, np.inf),
    ],
)
def test_the_intervals_of_end_points_cover(law, peer, size, runs, limit):
    covered, truth = [], np.hstack(jax.tree.leaves(law))
    for seed in range(runs):
        data = peer.rvs(size, random_state=seed)
        with contextlib.suppress(rg.NumericalError):
            found = rg.fit(np.minimum(data, limit), law, censored=data > limit)
            low, high = np.array([[r["low"], r["high"]] for r in found._records(0.95)]).T
            covered.append((low <= truth) & (truth <= high))
    assert len(covered) > 0.7 * runs
    error = np.sqrt(0.95 * 0.05 / len(covered))
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 3.5 * error), np.mean(covered, axis=0)


def test_the_interval_of_a_shift_is_exact():
    """Three observations exceed the least by 4 in all, and (1 + t) ** -2 is 1/4 at t = 1."""
    shift = json.loads(rg.fit([5.0, 6.0, 8.0], laws.Shifted).to_json(0.75))["rows"][1]
    assert (shift["low"], shift["high"]) == pytest.approx((5 - 4 / 3, 5))


@pytest.mark.parametrize(
    ("law", "family"),
    [
        (laws.Hyperexponential([0.7, 0.3], [5.0, 0.4]), laws.Hyperexponential),
        pytest.param(
            laws.Mixture([LogNormal(-1, 0.4), Gamma(9, 0.5)], [0.3, 0.7]),
            laws.Mixture([LogNormal(0, 1), Gamma(4, 1)], [0.5, 0.5]),
            marks=pytest.mark.study,
        ),
        pytest.param(
            laws.Truncated(Normal(1, 2), low=0),
            laws.Truncated(Normal(2, 1), low=0),
            marks=pytest.mark.study,
        ),
        pytest.param(
            laws.Shifted(Gamma(4, 1), 5), laws.Shifted(Gamma(2, 2), 4), marks=pytest.mark.study
        ),
    ],
)
def test_a_law_made_of_others(law, family):
    found = rg.fit(jax.jit(lambda: law.sample(KEY, (4000,)))(), family)
    assert np.all(np.abs(z_scores(found, law)) < 4) and found.p_value > 0.001
    assert len(found._parameters()) == len(found.covariance) and type(law).__name__ in str(found)


@pytest.mark.parametrize("family", [Gamma, Weibull])
def test_censored_data(family):
    reference, _, convert = FAMILIES[family]
    lives = reference.rvs(2, size=400, random_state=0)
    limits = np.random.default_rng(0).uniform(0.5, 3, 400)
    data, censored = np.minimum(lives, limits), lives > limits
    theirs = reference.fit(stats.CensoredData.right_censored(data, censored), floc=0)
    found = rg.fit(data, family, censored=censored)
    np.testing.assert_allclose(jax.tree.leaves(found.law), convert(*theirs), rtol=1e-3)


def test_covariance_of_the_normal_law():
    data = np.random.default_rng(0).normal(-1e4, 3, 500)
    wanted = np.diag([1, 0.5]) * data.var() / 500
    np.testing.assert_allclose(rg.fit(data, Normal).covariance, wanted, rtol=1e-5, atol=1e-9)


def test_a_law_of_the_user():
    class Lomax(Law):
        index: float

        def generate(self, uniform):
            return uniform() ** (-1 / self.index) - 1

        def log_survival(self, x):
            return -self.index * jnp.log1p(x)

    data = stats.lomax.rvs(3, size=300, random_state=0)
    assert rg.fit(data, Lomax(1)).law.index == pytest.approx(1 / np.log1p(data).mean())


@pytest.mark.study
def test_the_test_of_fit_holds_its_level_and_warns():
    random = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        p_values = [rg.fit(random.weibull(2, 200), Weibull).p_value for _ in range(300)]
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.1
    with pytest.warns(rg.JaxregenWarning, match="Exponential fits poorly"):
        rg.fit(random.weibull(2, 200), Exponential)


@pytest.mark.study
def test_intervals_with_input_uncertainty_cover_the_real_system():
    random, covered = np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(500):
            gap, service = (rg.fit(random.exponential(mean, 200), Exponential) for mean in (2, 1))
            queue = rg.models.Queue(gap.law, service.law)
            wait = rg.steady_state(queue, key=jax.random.key(seed), steps=5e5, measures="wait")[
                "wait"
            ]
            real = rg.input_uncertainty(wait, {"gap": gap, "service": service})
            covered.append([low < 1 < high for low, high in (real.interval(), wait.interval())])
    with_inputs, simulation_only = np.mean(covered, axis=0)
    print(f"with input uncertainty {with_inputs:.1%}, simulation only {simulation_only:.1%}")
    assert 0.92 <= with_inputs <= 0.98 and simulation_only < 0.1


def test_the_split_by_input():
    """At load 1/2 the wait has elasticities 2 and -3, and a rate has a relative error n ** -0.5."""
    gap, service = (
        rg.fit(mean * np.resize([0.5, 1.5], n), Exponential) for mean, n in ((2, 14), (1, 12))
    )
    wait = rg.steady_state(rg.models.Queue(gap.law, service.law), key=KEY)["wait"]
    with pytest.warns(rg.JaxregenWarning, match="Collect more data"):
        real = rg.input_uncertainty(wait, {"gap": gap, "service": service})
    assert real.inputs == pytest.approx({"gap": 2 / 14**0.5, "service": 3 / 12**0.5}, rel=0.02)
    assert real.simulation == wait.stderr and "data for service" in str(real)


FITTED = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rg.fit([1, np.nan]), r"data\[1\] is not finite"),
        (lambda: rg.fit([1, 1, 1]), "two different values"),
        (lambda: rg.fit([1, -2, 3]), r"data\[1\], which is negative"),
        (lambda: rg.fit(["a", "b"]), "list of numbers"),
        (lambda: rg.fit(FITTED, censored=[True]), "as long"),
        (lambda: rg.fit(FITTED, Uniform), "family must be"),
        (lambda: rg.fit(FITTED, Uniform(0, 5)), "no smooth maximum"),
        (lambda: rg.fit([0, 1, 2], laws.Geometric), "Add 1 to counts"),
        (lambda: rg.fit([0, 1, 2], laws.Pareto), "not positive"),
        (lambda: rg.fit(FITTED, laws.PhaseType), "Fit a Hyperexponential"),
        (lambda: rg.fit([0, 1, 2], LogNormal), "Look for zeros"),
        (
            lambda: rg.input_uncertainty(
                rg.steady_state(mm1(), key=KEY, steps=1e6)["wait"], {"gap": rg.fit(FITTED, Gamma)}
            ),
            "Fit of the law that the model has",
        ),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(rg.JaxregenError, match=message):
        call()
