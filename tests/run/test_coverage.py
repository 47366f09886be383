"""The intervals of whole calls cover the truth as often as they claim. Longer forms are studies."""

import jax
import numpy as np
import pytest
from support import Lindley, exact, mm1_wait

import jaxregen as rg

RUNS = 120


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
@pytest.mark.parametrize(
    "options", [{}, {"method": "lr"}, {"estimator": "batch-means", "batch_steps": 100}], ids=str
)
def test_intervals_cover(options):
    """Few runs tell more at a level of 50% than at 95%: an interval half or twice as wide fails."""
    value, (_, slope) = exact(mm1_wait, 0.5, 1)
    options = {"steps": 1e5, "wrt": "service_rate", **options}
    waits = [
        rg.steady_state(Lindley(0.5, 1), key=jax.random.key(seed), **options)["wait"]
        for seed in range(RUNS)
    ]
    for level in (0.5, 0.95):
        covered = []
        for wait in waits:
            (low, high), (lows, highs) = wait.interval(level), wait.grad_interval(level)
            covered.append([low < value < high, lows.service_rate < slope < highs.service_rate])
        error = np.sqrt(level * (1 - level) / RUNS)
        assert np.all(np.abs(np.mean(covered, axis=0) - level) < 4 * error)
