"""A derivative of 0 has only rounding and the ends of the lanes for noise, and raises no doubt."""

import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Network


def line(loads, gap=None):
    arrivals = [gap or Exponential(0.5)] + [None] * (len(loads) - 1)
    return Network([Exponential(0.5 / load) for load in loads], arrivals, np.eye(len(loads), k=1))


def assert_throughput_ignores_services(result):
    slopes = (result["throughput"].grad.services, result["throughput"].grad_stderr.services)
    for slope, error in zip(*map(jax.tree.leaves, slopes), strict=True):
        assert_close(slope, error, 0.0, scale=0.5)


def test_two_stations_in_line():
    for seed in range(3):
        result = rg.steady_state(line([0.5, 0.625]), key=jax.random.key(seed), steps=2e6)
        assert_throughput_ignores_services(result)


@pytest.mark.study
def test_twenty_stations_in_line():
    assert_throughput_ignores_services(rg.steady_state(line(np.linspace(0.6, 0.8, 20)), key=KEY))


def test_a_throughput_with_no_noise_but_the_ends_of_its_lanes():
    model = line([0.5, 0.625], Deterministic(2.0))
    result = rg.steady_state(model, key=KEY, steps=2e6, estimator="batch-means", wrt="services")
    assert_close(result["throughput"].value, result["throughput"].stderr, 0.5)
    assert_throughput_ignores_services(result)
