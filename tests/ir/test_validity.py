"""The compiled checks of a model say what those on the host do."""

import jax
import numpy as np
import pytest
from support import model_of

import jaxregen as rg
from jaxregen._ir import validity
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import program_of
from jaxregen._ir.validity import Status
from jaxregen.laws import Exponential


@pytest.fixture(autouse=True)
def compiled_at_once(monkeypatch):
    monkeypatch.setattr(validity, "_OFTEN", 0)
    monkeypatch.setattr(validity, "_LONG", 0.0)


def statuses(model, firsts):
    with jax.enable_x64(True):
        layout, values = take_apart(model)
        others = values.parameters[1:]
        points = (values._replace(parameters=(np.float64(x), *others)) for x in firsts)
        return [validity.status_of(program_of(layout), point) for point in points]


def test_a_network():
    line = rg.models.Network([Exponential(2.0)] * 2, [Exponential(1.0), None], [[0, 1], [0, 0]])
    found = statuses(line, [1.001, 1.0, -1.0, np.nan])
    assert found == [Status.OK, Status.UNSTABLE, Status.INVALID, Status.INVALID]


def test_a_load_that_cannot_be_traced():
    model = model_of(lambda self, state, draw: rg.Step(state, True, {"x": self.load}), load=0.5)
    type(model).traffic_intensity = lambda self: float(self.load)
    assert statuses(model, [0.5, 1.5]) == [Status.OK, Status.UNSTABLE]
