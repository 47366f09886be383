"""The coverage of an interval, from lanes whose sums have a known law."""

import numpy as np
import pytest
from scipy import stats

from jaxregen._results.results import interval
from jaxregen._statistics.ratios import skewness, stderr

LANES, RUNS = 256, 10_000


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.t(2.5), stats.gamma(0.05)], ids=["light", "two tails", "one tail"]
)
def test_coverage_whatever_the_tails(law):
    lanes = law.rvs((LANES, RUNS), random_state=np.random.default_rng(0))
    mean = lanes.mean(axis=0)
    rows = np.vstack([mean, (LANES * mean - lanes) / (LANES - 1)])
    low, high = interval(mean, stderr(rows), LANES, 0.95, skewness(rows))
    assert 0.94 < np.mean((low < law.mean()) & (law.mean() < high)) < 0.97
