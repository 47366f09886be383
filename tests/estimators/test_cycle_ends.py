"""IPA where a measure does not vanish at a regeneration, so a tangent passes to the next cycle."""

import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Clock, EventModel, Fork, Network


class Busy(EventModel):
    gap: Exponential
    service: Exponential

    def initial(self, draw):
        return 0

    def clocks(self, number):
        return {"arrival": Clock(self.gap), "departure": Clock(self.service, number > 0)}

    def transition_with_measures(self, number, fired, draw):
        return number + fired["arrival"] - fired["departure"], {"busy": rg.Level(number > 0)}

    def returns(self, number, fired, after):
        return after == 0

    def commutes_for(self, measure):
        return True


def slopes(model, measure, wrt, **options):
    options = {"steps": 1e6} if "rtol" not in options and "cycles" not in options else options
    rows = rg.steady_state(model, key=KEY, measures=measure, wrt=wrt, **options).rows()
    rows = [row for row in rows if row.parameter]
    assert {row.method for row in rows} == {"ipa"}
    return np.array([(row.estimate, row.stderr) for row in rows]).T


@pytest.mark.parametrize("length", [{}, {"rtol": 0.002}, {"cycles": 1e5}])
def test_an_event_model_of_ones_own(length):
    model = Busy(Exponential(0.9), Exponential(1.0))
    assert_close(*slopes(model, "busy", None, **length), [1.0, -0.9])


def test_cycles_are_counted_exactly():
    model = Busy(Exponential(0.9), Exponential(1.0))
    assert rg.steady_state(model, key=KEY, cycles=100_001).cycles == 100_001


@pytest.mark.parametrize("start", [None, [150]])
def test_batch_arrivals(start):
    network = Network([Exponential(1)], [Exponential(0.3)], batches=3, population=start)
    assert_close(*slopes(network, "utilization", "services"), -0.9)


def test_processor_sharing():
    network = Network([Deterministic(0.95)], [Exponential(1)], discipline="ps")
    assert_close(*slopes(network, "throughput", "services"), 0.0, scale=1.0)


def test_a_fork():
    services = [Exponential(5), Exponential(1), Exponential(1)]
    network = Network(services, [Exponential(0.9), None, None], [Fork([1, 2]), None, None])
    assert_close(*slopes(network, "throughput", "arrivals"), 1.0)


def test_an_event_model_says_which_method_it_lacks():
    class Mute(Busy):
        transition_with_measures = EventModel.transition_with_measures

    with pytest.raises(rg.ModelError, match="Mute has no method `transition`"):
        rg.steady_state(Mute(Exponential(0.9), Exponential(1.0)), key=KEY)
