import jax
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential, Geometric, Normal, Poisson
from jaxregen.models import Inventory


def measures(rate, low, high, lead):
    """The stock is the position, less the Poisson demand of lead + 1 periods."""
    gaps = np.arange(high - low + 1)
    moves = stats.poisson.pmf(gaps[:, None] - gaps, rate)
    visits = np.linalg.solve(np.eye(len(gaps)) - moves, gaps == 0)
    demands = np.arange(100)
    chances = np.outer(visits / visits.sum(), stats.poisson.pmf(demands, rate * (lead + 1)))
    net = high - gaps[:, None] - demands
    return np.array(
        [np.sum(chances * x) for x in (np.maximum(net, 0), np.maximum(-net, 0), net < 0)]
    )


def test_a_fixed_lead_time_with_several_orders_outstanding():
    model = Inventory(Poisson(2.0), 6, 9, lead_time=3)
    result = rg.steady_state(model, key=KEY, steps=3e7, wrt="demand")
    slopes = (measures(2.001, 6, 9, 3) - measures(1.999, 6, 9, 3)) / 0.002
    names = ("on_hand", "backorders", "stockout")
    for name, value, slope in zip(names, measures(2.0, 6, 9, 3), slopes, strict=True):
        found = result[name]
        assert_close(found.value, found.stderr, value)
        assert_close(found.grad.demand.rate, found.grad_stderr.demand.rate, slope)


@pytest.mark.parametrize("p", [0.4, pytest.param(0.08, marks=pytest.mark.study)])
def test_orders_that_overtake_one_another(p):
    """One unit is ordered each period. That of k periods ago is still out with the chance q**k."""
    level = round(1 / p) + 1

    def backorders(p):
        chances = np.ones(1)
        for k in range(400):
            chances = np.convolve(chances, [1 - (1 - p) ** k, (1 - p) ** k])
        return chances @ np.maximum(np.arange(len(chances)) + 1 - level, 0)

    model = Inventory(Deterministic(1), level, level, Geometric(p))
    result = rg.steady_state(model, key=KEY, steps=2e7, wrt="lead_time", measures="backorders")
    found, slope = result["backorders"], (backorders(p + 1e-5) - backorders(p - 1e-5)) / 2e-5
    assert_close(found.value, found.stderr, backorders(p))
    assert_close(found.grad.lead_time.p, found.grad_stderr.lead_time.p, slope)


def test_no_lead_time_is_a_lead_time_of_0():
    plain, given = (Inventory(Exponential(1), 2, 5, *lead) for lead in ([], [0]))
    assert jax.tree.structure(plain) == jax.tree.structure(given)


@pytest.mark.parametrize("lead", [-1, float("nan"), "soon", Normal(2, 1), Exponential([1, 2])])
def test_a_bad_lead_time_is_named(lead):
    with pytest.raises(ValueError, match="lead_time"):
        Inventory(Exponential(1), 2, 5, lead_time=lead)
