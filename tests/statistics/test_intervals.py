"""The coverage of an interval, from lanes whose sums have a known law."""

import numpy as np
import pytest
from scipy import stats

from jaxregen._results.results import interval
from jaxregen._statistics.ratios import skewness, stderr
from jaxregen._statistics.significance import critical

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


def test_the_rule_for_significance_keeps_to_its_share_of_false_alarms():
    """Each trial tests 12 means of 64 lanes. At a rate of 1, one kind of check gets a tenth."""
    lanes = np.random.default_rng(0).normal(size=(4000, 12, 64))
    scores = lanes.mean(axis=-1) / lanes.std(axis=-1, ddof=1) * 8
    alarms = np.any(np.abs(scores) > critical(64, 12, rate=1.0), axis=1)
    assert abs(alarms.mean() - (1 - (1 - 0.1 / 12) ** 12)) < 4 * (0.09 / 4000) ** 0.5
