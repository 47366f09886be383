import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxregen.laws import _poisson


def test_the_expansion_is_within_its_bound_at_every_step_of_the_quantile():
    for rate in np.geomspace(_poisson.SMALL, 1e5, 200):
        counts = np.arange(max(int(rate - 6 * rate**0.5), 1), rate + 7 * rate**0.5)
        z = special.ndtri(special.gammaincc(counts, rate))
        x, bound = _poisson.expansion(rate, z)
        assert np.all((np.abs(x - counts) < bound)[np.abs(z) < _poisson.REACH + 0.3]), rate


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.study)])
def test_each_draw_is_the_quantile_of_its_uniform(double):
    random = np.random.default_rng(0)
    rates = np.exp(random.uniform(np.log(1e-3), np.log(1e5 if double else 300), 40_000))
    u = random.random(len(rates))
    if double:
        u[:2000] = np.abs(np.arange(2000) % 2 - 10 ** random.uniform(-11, -3, 2000))
    with jax.enable_x64(double):
        counts = np.asarray(_poisson._many(rates, u))
    slack = 1e-14 if double else 1e-4
    assert np.all(stats.poisson.cdf(counts, rates) >= u - slack)
    assert np.all(stats.poisson.cdf(counts - 1, rates) <= u + slack)
