"""Models on which a pilot or a check must come to an end: with an answer, or with a refusal."""

import warnings

import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen._driver import batch_length
from jaxregen._ir.host import HostInterpreter
from jaxregen.laws import Deterministic, Exponential, Pareto, Uniform
from jaxregen.models import Fork, Network, Schedule


def blocking_line(arrival):
    """It can do 2 / 3."""
    services, arrivals = [Exponential(1)] * 2, [Exponential(arrival), None]
    return Network(services, arrivals, [[0, 1], None], room=[None, 1], when_full="block")


def test_a_blocking_line_that_cannot_keep_up_under_jit():
    @jax.jit
    def run(arrival):
        options = {
            "batch_steps": 2000,
            "steps": 2e6,
            "wrt": (),
            "measures": ["number", "throughput"],
        }
        return rg.steady_state(blocking_line(arrival), key=KEY, **options)

    unstable, stable = run(0.7), run(0.5)
    assert unstable.status == rg.Status.UNSTABLE and np.isnan(unstable["number"].value).all()
    assert stable.status == rg.Status.OK
    assert_close(stable["throughput"].value, stable["throughput"].stderr, 0.5)


@pytest.fixture
def pilot_steps(monkeypatch):
    """The steps of a lane, or a chain, that each stage of a pilot has ended after."""
    stage_of, counts = batch_length.stage_of, []

    def counted(signals, spacing, end):
        counts.append(end)
        return stage_of(signals, spacing, end)

    monkeypatch.setattr(batch_length, "stage_of", counted)
    return counts


def test_lu_and_kumars_network_is_refused_early(pilot_steps):
    """Each station has a load of 0.7, but classes b and d starve each other."""
    quick, slow = Exponential(10), Exponential(1 / 0.6)
    network = Network(
        {"a": [quick, None], "b": [None, slow], "c": [None, quick], "d": [slow, None]},
        {"a": [Exponential(1), None]},
        routing={"b": [[0, 1], None], "c": [None, [0, 1]], "d": [None, [1, 0]]},
        class_changes=[{"a": {"b": 1}}, {"b": {"c": 1}, "c": {"d": 1}}],
        priorities={"a": 1, "b": 0, "c": 1, "d": 0},
        preemptive=True,
    )
    with pytest.raises(rg.UnstableError, match="unstable"):
        rg.steady_state(network, key=KEY, wrt=(), measures="total_number")
    assert max(pilot_steps) < 3e5


@pytest.mark.parametrize("service", [Deterministic(1), Uniform(0.999, 1.0)])
def test_lanes_that_keep_to_one_rhythm(service, pilot_steps):
    shifts = Schedule([2, 0, 1], [50, 100, 150])
    network = Network([service], [Deterministic(2)], servers=[shifts])
    found = rg.steady_state(network, key=KEY, steps=1e6, wrt=(), measures="number")
    assert found["number"].value == pytest.approx(9, rel=2e-3)
    assert max(pilot_steps) < 1e5 and found.steps < 2e6


def test_a_closed_fork_with_sharing_and_light_laws_needs_no_trial_of_its_tails(monkeypatch):
    network = Network(
        [Exponential(1), Exponential(1), Exponential(2)],
        routing=[Fork([1, 2], join=0), [1, 0, 0], [1, 0, 0]],
        discipline=["fcfs", "ps", "ps"],
        servers=[None, 1, 1],
        population=[5, 0, 0],
    )
    call, lanes = HostInterpreter.__call__, []

    def counted(stepper, state, uniforms):
        lanes.extend(u.shape[-1] for u in uniforms)
        return call(stepper, state, uniforms)

    monkeypatch.setattr(HostInterpreter, "__call__", counted)
    found = rg.steady_state(network, key=KEY, steps=1e6, wrt=(), measures=["number", "throughput"])
    # Little's law at the first station, where nobody waits.
    error = found["number"].stderr[0] + found["throughput"].stderr[0]
    assert_close(found["number"].value[0], error, found["throughput"].value[0])
    assert not lanes


def test_a_share_is_not_said_to_have_heavy_tails():
    """The services have a variance and no fourth moment, which a mean wait needs."""
    network = Network([Pareto(shape=3.0, scale=0.5)], [Exponential(0.5)], late=1.0)
    names = ["wait", "late", "utilization"]
    with warnings.catch_warnings(action="ignore", category=rg.JaxregenWarning):
        found = rg.steady_state(network, key=KEY, steps=1e6, wrt=(), measures=names)
    (heavy,) = (note for note in found.warnings if "so heavy a tail" in note)
    assert "variance of wait, which" in heavy
