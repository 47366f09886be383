"""`until=` does not see the states between simultaneous events."""

import pytest
from support import KEY, assert_close, assert_matches

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Network


def ended(network, until, **options):
    options = {"replications": 1e5, "wrt": (), "measures": "end_time"} | options
    return rg.finite_horizon(network, key=KEY, until=until, **options)["end_time"]


def test_a_departure_and_the_unblocking_that_it_causes():
    """The second station first stands empty when a service there ends with nobody blocked."""

    def time(first, second):
        # If the first service ends first, two more follow at the second station.
        return 1 / (first + second) + first / (first + second) * 2 / second

    line = Network(
        [Exponential(2), Exponential(1)],
        routing=[[0, 1], None],
        room=[None, 1],
        when_full="block",
        population=[1, 1],
    )
    estimate = ended(line, lambda state: state.number[1] == 0, wrt="services")
    assert_matches(estimate, time, 2.0, 1.0, scale=0.5)


def test_a_station_that_takes_no_time():
    """A customer is never seen at the dispatcher, so the run ends when the second comes."""
    network = Network(
        [Deterministic(0), Deterministic(1e6)], [Exponential(1), None], [[0, 1], None]
    )
    estimate = ended(network, lambda state: (state.number[0] > 0) | (state.number[1] > 1))
    assert_close(estimate.value, estimate.stderr, 2.0)


def test_a_departure_and_an_arrival_at_one_instant():
    station = Network([Deterministic(1)], [Deterministic(1)], population=[1])
    estimate = ended(station, lambda state: state.number[0] == 0, time=5.5, replications=200)
    assert estimate.value == pytest.approx(5.5)
