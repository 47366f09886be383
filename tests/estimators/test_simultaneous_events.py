"""IPA in event models where fixed times make events simultaneous, or take no time at all."""

import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential, Mixture
from jaxregen.models import Fork, Network


def fork(first=2.0, second=2.0):
    services = [Exponential(5), Deterministic(first), Deterministic(second), Exponential(5)]
    routing = [Fork([1, 2], join=3), [0, 0, 0, 1], [0, 0, 0, 1], None]
    return Network(services, [Exponential(0.1), None, None, None], routing)


# The longer branch is an M/D/1 queue, and Pollaczek and Khinchine's formula gives its slope.
LONGER = 0.1 * (1 + 0.2 * 1.8 / (2 * 0.8**2))
BRANCHES = {"measures": "total_number", "wrt": ["services[1]", "services[2]"], "steps": 1e6}


def slopes(estimate):
    return [np.stack(jax.tree.leaves(tree)) for tree in (estimate.grad, estimate.grad_stderr)]


def test_equal_branches_have_a_kink():
    with pytest.warns(rg.JaxregenWarning, match=r"kink.*services\[1\].*services\[2\]"):
        estimate = rg.steady_state(fork(), key=KEY, **BRANCHES)["total_number"]
    assert jax.tree.leaves(estimate.method) == ["ipa", "ipa"]
    assert_close(*slopes(estimate), LONGER)


def test_unequal_branches_have_none():
    estimate = rg.steady_state(fork(second=1.3), key=KEY, **BRANCHES)["total_number"]
    assert_close(*slopes(estimate), [LONGER, 0], scale=LONGER)


def test_equal_branches_under_jit():
    with jax.enable_x64(True):
        estimate = jax.jit(lambda: rg.steady_state(fork(), key=KEY, **BRANCHES)["total_number"])()
    assert_close(*slopes(estimate), LONGER)


@pytest.mark.parametrize(("direction", "left"), [(["services[1]"], 0), (BRANCHES["wrt"], LONGER)])
def test_both_sides_of_equal_branches(direction, left):
    found = rg.directional(fork(), direction, key=KEY, steps=1e6, measures="total_number")
    found = found["total_number"]
    assert_close(found.right, found.right_stderr, LONGER)
    assert_close(found.left, found.left_stderr, left, scale=LONGER)
    assert found.differentiable == bool(left)


def test_equal_stations_in_a_line():
    """The wait at both together is that of an M/D/1 queue with the longer service, so its slope
    of 1.5 belongs to whichever station is made slower."""
    line = Network([Deterministic(1)] * 2, [Exponential(0.5), None], [[0, 1], None])
    with pytest.warns(rg.JaxregenWarning, match="kink"):
        result = rg.steady_state(line, key=KEY, steps=3e6, wrt="services")
    assert_close(*slopes(result["wait"]), [[1.5, 0], [0, 1.5]], scale=1.5)
    assert_close(*slopes(result["utilization"]), np.eye(2) / 2, scale=0.5)


def test_a_shared_service_that_takes_no_time():
    """The sojourn is m / (1 - 0.9 m), for a mean service of m."""
    service = Mixture([Deterministic(0), Exponential(1)], [0.3, 0.7])
    network = Network([service], [Exponential(0.9)], discipline="ps")
    wrt = lambda model: jax.tree.leaves(model.services)[0]  # noqa: E731
    estimate = rg.steady_state(network, key=KEY, steps=3e6, measures="sojourn", wrt=wrt)["sojourn"]
    assert_close(*slopes(estimate), 0.3 / (1 - 0.63) ** 2)
