"""Extrapolated differences, and copies of an event model that run in lockstep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    KEY,
    assert_close,
    assert_matches,
    birth_death,
    erlang_c_wait,
    independent,
    stationary,
)

import jaxregen as rg
from jaxregen._driver import comparing
from jaxregen._ir.host import HostInterpreter, fresh_uniforms
from jaxregen._ir.layout import take_apart
from jaxregen._ir.terms import evaluated
from jaxregen._methods import lockstep
from jaxregen.laws import Exponential, Gamma
from jaxregen.models import Clock, EventModel, Network, ShortestQueue
from jaxregen.models._events.event_code import event_code


def slope(model, **options):
    found = rg.steady_state(model, key=KEY, method="fd", **options)["x"]
    return found.grad.p, found.grad_stderr.p


def test_the_bias_of_a_wide_step_is_removed():
    """A central difference of 6% would be 2.5% too high, which is over ten standard errors."""
    found, error = slope(independent(lambda m, draw: draw.uniform() < m.p**8 / 2, p=1.0), steps=1e7)
    assert abs(found - 4) < 4 * error < 0.01 * 4


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda p: jnp.exp(20 * p), 20 * np.exp(20)),
        (lambda p: p + (p - 1) * jnp.abs(p - 1), 1.0),
        (lambda p: p + (p > 1.1), 1.0),
        (lambda p: jnp.floor(p / 9) + jnp.exp(30 * p), 30 * np.exp(30)),
    ],
    ids=["steep", "a kink in the slope", "a jump nearby", "steep, with a wide step"],
)
def test_without_noise_the_interval_covers_the_bias_that_is_left(function, truth):
    found, error = slope(independent(lambda model, _: function(model.p), p=1.0), steps=1e4)
    assert abs(found - truth) <= 2.01 * error + 1e-9 * truth and error < 1e-3 * truth


def test_a_sweep_takes_differences_as_arrays_and_at_an_edge():
    model = independent(lambda m, draw: draw(rg.laws.Bernoulli(m.p)) * m.p, p=0.5)
    chances = np.linspace(0.5, 1, 30)
    found = rg.sweep(model, {"p": chances}, key=KEY, method="fd", steps=1e6)["x"]
    assert_close(found.grad.p, found.grad_stderr.p, 2 * chances, scale=3)


@pytest.fixture
def in_lockstep(monkeypatch):
    """A list that gains the number of copies of each run in lockstep that ends well."""
    made, tallies = [], lockstep.tallies

    def spy(*arguments):
        made.append(len(found := tallies(*arguments)))
        return found

    monkeypatch.setattr(lockstep, "tallies", spy)
    return made


def test_several_servers_with_loss_in_lockstep(in_lockstep):
    def shares(service, arrival):
        return stationary(birth_death([arrival] * 5, [min(n, 3) * service for n in range(1, 6)]))

    station = Network([Exponential(1.0)], [Exponential(2.0)], servers=3, room=5)
    measures = ["total_number", "loss"]
    result = rg.steady_state(station, key=KEY, steps=7e5, method="fd", measures=measures)
    assert_matches(result["total_number"], lambda *x: shares(*x) @ np.arange(6), 1.0, 2.0)
    assert_matches(result["loss"], lambda *x: shares(*x)[-1:], 1.0, 2.0)
    assert in_lockstep == [9]


def test_a_routing_probability_among_twelve_stations(in_lockstep):
    """A tenth of those who leave station 6 go back to station 5."""
    means, routing = np.resize([0.6, 0.7, 0.8, 0.65, 0.75], 12), np.eye(12, k=1)
    routing[6, 5], routing[6, 7] = 0.1, 0.9
    line = Network(list(map(Exponential, 1 / means)), [Exponential(1.0)] + [None] * 11, routing)
    options = {"measures": "total_number", "wrt": "routing[6][5]", "method": "fd"}
    found = rg.steady_state(line, key=KEY, steps=1e7, **options)["total_number"]
    loads = means[5:7] / 0.9
    truth = np.sum(loads / (1 - loads) ** 2) / 0.9
    assert_close(found.grad.routing[6][5], found.grad_stderr.routing[6][5], truth)
    assert in_lockstep == [5]


@pytest.mark.parametrize(
    ("count", "steps"), [(8, 1e6), pytest.param(20, 3e7, marks=pytest.mark.study)]
)
def test_auto_takes_them_for_a_line_with_loss_in_a_call_of_seconds(count, steps, monkeypatch):
    if steps < 3e7:
        monkeypatch.setattr(comparing, "_DEFAULT_STEPS", 0)
        monkeypatch.setattr(comparing, "_QUICK", 1000)
    services = list(map(Exponential, np.resize([1.6, 1.4, 1.25, 1.5], count)))
    line = Network(services, [Exponential(1.0)] + [None] * (count - 1), np.eye(count, k=1), room=6)
    result = rg.steady_state(line, key=KEY, steps=steps, measures="total_number", wrt="services")
    assert set(jax.tree.leaves(result["total_number"].method)) == {"fd"} and not result.warnings


def test_a_sweep_of_means_runs_in_lockstep_and_resolves_a_small_difference():
    """In a Jackson network each station is an M/M/c queue by itself."""
    rates = np.resize([1.6, 1.4, 2.0], 10)
    line = Network(list(map(Exponential, rates)), [Exponential(1.0)] + [None] * 9, np.eye(10, k=1))
    grid = {"services[4].rate": [1.4, 1.42, 0.9], "servers[4]": [1, 2]}
    with pytest.warns(rg.JaxregenWarning, match="1 of 6 points have no estimate.*station 4"):
        found = rg.sweep(line, grid, key=KEY, steps=4e7, measures="total_number", wrt=())
    truth = np.sum(1 / (np.delete(rates, 4) - 1)) + np.array(
        [[erlang_c_wait(1.0, rate, c) + 1 / rate for c in (1, 2)] for rate in (1.4, 1.42, 0.9)]
    )
    number, stable = found["total_number"], found.status == rg.Status.OK
    assert_close(number.value[stable], number.stderr[stable], truth[stable])
    change = found.difference((0, 0), (1, 0))["total_number"]
    assert abs(change.value - (truth[1, 0] - truth[0, 0])) < 4 * change.stderr < number.stderr[0, 0]
    assert 4e7 * 0.99 < found.results[0, 0].steps < 6e7


class Flicker(EventModel):
    """A lamp that is on for a very short time, so that most ticks of a common clock are idle."""

    on: Exponential
    off: Exponential

    def initial(self, draw):
        return False

    def clocks(self, lit):
        return {"on": Clock(self.on, ~lit), "off": Clock(self.off, lit)}

    def transition(self, lit, fired, draw):
        return ~lit

    def measures(self, lit, fired, after):
        return {"x": rg.Level(lit)}

    def returns(self, lit, fired, after):
        return ~after


@pytest.mark.parametrize(("off", "runs"), [(1.0, [9]), (500.0, [])])
def test_a_chain_with_a_period_is_sampled_fairly_and_a_stiff_one_runs_apart(off, runs, in_lockstep):
    found = rg.steady_state(
        Flicker(Exponential(1.0), Exponential(off)), key=KEY, steps=1e6, method="fd"
    )
    assert_matches(found["x"], lambda on, off: on / (on + off), 1.0, off)
    assert in_lockstep == runs


TWO = {"a": [Exponential(2.0), Exponential(3.0)], "b": [Exponential(4.0), Exponential(1.5)]}
NETWORKS = {
    "priorities": Network(
        TWO,
        {kind: [Exponential(0.5), None] for kind in TWO},
        [[0, 0.7], [0.2, 0]],
        servers=[2, 1],
        room=[4, 3],
        priorities={"a": 0, "b": 1},
        preemptive=[True, False],
    ),
    "a rule": Network(
        [Exponential(3.0)] * 3,
        [Exponential(2.0), None, None],
        [ShortestQueue([1, 2]), None, None],
        patience=[None, Exponential(1.0), None],
        balking=[lambda number: 1 - 1 / (1.0 + number), None, None],
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_code_of_each_event_does_what_the_general_step_does(name):
    """From the states that random walks of the general step reach."""
    (layout, values), random, lanes = take_apart(NETWORKS[name]), np.random.default_rng(0), 64
    with jax.enable_x64(True):
        code = event_code(layout, ("number", "throughput"), True)
        graph, first = code.graph, code.first_state(NETWORKS[name], None)
        state = [np.repeat(np.asarray(leaf)[..., None], lanes, axis=-1) for leaf in first]

        def step(number, uniforms, targets):
            general = HostInterpreter(graph, values, targets)
            general._standing[graph.inputs[2]] = np.broadcast_to(np.int32(number), lanes)
            return general(state, uniforms)

        for _ in range(40):
            uniforms = fresh_uniforms(graph, random, lanes)
            numbers = np.argmax(
                (step(0, uniforms, graph.outputs.rates) > 0)
                * random.random((len(code.events), lanes)),
                0,
            )
            state = step(numbers, uniforms, graph.outputs.after)
        for number, event in enumerate(code.events):
            outputs = step(number, uniforms, graph.outputs)
            found = evaluated(event.terms, lambda e, n=number: step(n, uniforms, e.node)[e.place])
            active = outputs.rates[number] > 0
            pairs = [(event.rate, outputs.rates[number]), (event.returns, outputs.returns)]
            pairs += [(term, outputs.sides[side][i]) for (side, i), term in event.counts.items()]
            after, before = (
                dict(zip(graph.inputs[1], x, strict=True)) for x in (outputs.after, state)
            )
            for entry in code.state:
                new = (
                    found[event.changes[entry]]
                    if entry in event.changes
                    else before[entry.node][entry.place]
                )
                assert np.all((new == after[entry.node][entry.place])[active])
            assert active.any() and all(np.all((found[term] == x)[active]) for term, x in pairs)


@pytest.mark.parametrize(
    "model",
    [
        Network([Gamma(2.0, 0.3)], [Exponential(1.0)]),
        Network([Exponential(2.0)], [Exponential(1.0)], late=1.0),
        Network([Exponential(4.0)], [Exponential(1.0)], batches=2),
    ],
    ids=["a clock with a memory", "customers' own times", "events of no duration"],
)
def test_other_event_models_have_no_such_code(model):
    with jax.enable_x64(True):
        assert event_code(take_apart(model)[0], ("number",), False) is None
