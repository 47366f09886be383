import jax
import jax.numpy as jnp
import pytest
from support import KEY, assert_matches

import jaxregen as rg
from jaxregen.laws import Exponential
from jaxregen.models import Inventory, Tandem


def test_tandem_uses_ipa():
    line = Tandem(Exponential(0.5), [Exponential(1), Exponential(0.8), Exponential(1.25)])
    result = rg.steady_state(line, key=KEY)
    assert set(jax.tree.leaves(result["number"].method)) == {"ipa"}
    point = (0.5, 1, 0.8, 1.25)
    assert_matches(result["total_number"], lambda a, *s: sum(a / (x - a) for x in s), *point)
    assert_matches(result["sojourn"], lambda a, *s: 1 / (jnp.stack(s) - a), *point, scale=0.5)
    assert_matches(result["utilization"], lambda a, *s: a / jnp.stack(s), *point, scale=0.1)


def test_an_overloaded_station_is_named():
    line = Tandem(Exponential(0.5), [Exponential(1), Exponential(0.4)])
    with pytest.raises(rg.UnstableError, match=r"station 1 at 1\.25 times"):
        rg.steady_state(line, key=KEY)


def test_inventory_with_exponential_demand():
    """A period opens at S, or uniformly between s and S (Karlin 1958)."""

    def orders(rate, low, high):
        return 1 / (1 + rate * (high - low))

    def stockout(rate, low, high):
        return orders(rate, low, high) * jnp.exp(-rate * low)

    result = rg.steady_state(Inventory(Exponential(0.5), 2, 8), key=KEY, steps=4e6)
    assert result["orders"].method.reorder_point == "spa"
    assert result["orders"].method.demand.rate == "lr"
    assert_matches(result["orders"], orders, 0.5, 2, 8)
    assert_matches(result["stockout"], stockout, 0.5, 2, 8)
    assert_matches(result["backorders"], lambda *p: stockout(*p) / p[0], 0.5, 2, 8)
    assert_matches(result["fill_rate"], lambda *p: 1 - stockout(*p), 0.5, 2, 8)


def test_inventory_levels_must_be_in_order():
    with pytest.raises(ValueError, match="order_up_to must be at least reorder_point"):
        Inventory(Exponential(1), reorder_point=5, order_up_to=2)
