"""Long samples of a truncated law whose quantiles have no formula."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_close

from jaxregen.laws import (
    Deterministic,
    Gamma,
    Hyperexponential,
    Mixture,
    Shifted,
    Truncated,
    Uniform,
)
from jaxregen.laws._tabulation import TABLE_SIZE, tabulated

SIZE = 200_000


def test_a_gamma_law_gives_the_quantiles_of_its_uniforms():
    peer, above = stats.gamma(2.5), np.r_[np.random.default_rng(0).random(SIZE), 1e-9, 1 - 1e-9]
    with jax.enable_x64(True):
        law = Shifted(Truncated(Gamma(2.5, 1.0), low=0.5), 1.0)
        x = law._generate_many(lambda: jax.numpy.asarray(above))
    np.testing.assert_allclose(x, 1 + peer.isf(above * peer.sf(0.5)), rtol=1e-8)


def test_an_atom_and_a_gap_stay_exact_under_jit():
    parts = Mixture([Uniform(0.0, 1.0), Deterministic(1.5), Uniform(2.0, 4.0)], [0.3, 0.3, 0.4])
    x = np.asarray(jax.jit(lambda: Truncated(parts, 0.5, 3.0).sample(KEY, (2, SIZE)))())
    shares = [np.mean(inside) for inside in ((x >= 0.5) & (x <= 1), x == 1.5, (x >= 2) & (x <= 3))]
    assert sum(shares) == pytest.approx(1, abs=1e-12)
    assert_close(shares, 0.5 / x.size**0.5, np.array([0.15, 0.3, 0.2]) / 0.65)


def test_the_samples_have_their_slopes():
    def law(high):
        return Truncated(Hyperexponential([0.3, 0.7], [0.5, 3.0]), high=high)

    slope = jax.jit(jax.grad(lambda high: law(high).sample(KEY, (SIZE,)).mean()))(2.0)
    assert float(slope) == pytest.approx(float(law(2.05).mean() - law(1.95).mean()) / 0.1, rel=0.03)


def test_few_draws_take_a_search():
    searched = []

    def quantile(u):
        searched.append(len(u))
        return -jax.numpy.log(u)

    tabulated(quantile, jax.random.uniform(KEY, (10**6,), minval=1e-7), has_density=True)
    assert sum(searched) <= 2 * TABLE_SIZE
