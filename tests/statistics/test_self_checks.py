"""A run of batch means is right, or says that it is not; and so is a score."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from support import KEY, assert_close, assert_matches, independent, mm1, model_of

import jaxregen as rg
from jaxregen._driver import batch_length
from jaxregen._statistics.warm_up import SNAPSHOTS, settling_steps, stage_of
from jaxregen.laws import Bernoulli, Deterministic, Exponential, Normal, Weibull
from jaxregen.models import Clock, EventModel, Network, Reliability


def delayed(arrival, service, servers):
    """Erlang's C formula, by the recursion for his B formula."""
    work, blocked = arrival / service, 1.0
    for count in range(1, servers + 1):
        blocked = work * blocked / (count + work * blocked)
    return blocked / (1 - work / servers * (1 - blocked))


def flipping(self, on, draw):
    flips = draw(Bernoulli(jnp.where(on, self.down, self.up)))
    return rg.Step(on ^ flips, measures={"cost": draw(Exponential(1.0)) + 0.2 * on})


SWITCH = model_of(flipping, False, up=0.001, down=0.001)
ON_SWITCH = {"key": KEY, "wrt": "up"}


def switch_cost(up, down=0.001):
    return 1 + 0.2 * up / (up + down)


class Day(EventModel):
    """M/M/1 whose arrival rate has three phases in a day."""

    service: float

    def initial(self, draw):
        return 0, 0

    def clocks(self, state):
        number, phase = state
        return {
            "arrival": Clock(Exponential(1.0), speed=jnp.array([0.4, 0.2, 0.3])[phase]),
            "service": Clock(Exponential(self.service), number > 0),
            "phase": Clock(Deterministic(86400 * jnp.array([0.1, 0.3, 0.6])[phase])),
        }

    def transition(self, state, fired, draw):
        return state[0] + fired["arrival"] - fired["service"], (state[1] + fired["phase"]) % 3

    def measures(self, state, fired, after):
        return {"number": rg.Level(state[0])}


def test_a_hundred_servers():
    options = {"measures": "delayed", "wrt": "gap.rate", "steps": 3.5e7}
    result = rg.steady_state(mm1(90, 1, servers=100), key=KEY, **options)
    assert_matches(result["delayed"], lambda arrival: delayed(arrival, 1, 100), 90)


@pytest.mark.parametrize(
    ("arrival", "servers"), [(480, 500), pytest.param(970, 1000, marks=pytest.mark.study)]
)
# So short a run is skewed, and at 1,000 servers a quarter of the keys say so.
@pytest.mark.filterwarnings("ignore:A few cycles dominate")
def test_many_servers_in_a_short_run(arrival, servers):
    queue = mm1(arrival, 1, servers=servers)
    result = rg.steady_state(queue, key=KEY, steps=1e6, measures="wait", wrt=())["wait"]
    truth = delayed(arrival, 1, servers) / (servers - arrival)
    # A million steps cannot show a bias of 5%. The fault to catch is one of two thirds.
    assert abs(result.value - truth) < 4 * result.stderr < 0.4 * truth


def test_parts_with_far_apart_time_scales():
    lives = [Weibull(1.5, 200), Weibull(3, 175200)]
    system = Reliability(lives, [Deterministic(1), Deterministic(2000)], works=2, repairers=2)
    fast = 200 * math.gamma(1 + 1 / 1.5)

    def unavailability(scale):
        slow = scale * math.gamma(1 + 1 / 3)
        return 1 - fast / (fast + 1) * slow / (slow + 2000)

    options = {"key": KEY, "measures": "unavailability", "wrt": "lives[1].scale"}
    result = rg.steady_state(system, steps=1e6, **options)
    # The slow part lives for 1,730 events. A window of 1.5 lives would bias the gradient by 1.4%.
    assert result.steps / result.cycles > 2 * 1730
    short = result["unavailability"]
    assert_close(short.value, short.stderr, unavailability(175200))
    long = rg.steady_state(system, steps=1e8, **options)["unavailability"]
    assert_matches(long, unavailability, 175200)


@pytest.mark.study
def test_a_network_that_empties_only_while_it_is_new():
    services, routing = [Exponential(2), Exponential(1e-4)], [[0, 5e-3], [0, 0]]
    network = Network(services, [Exponential(1), None], routing, servers=[1, None])
    result = rg.steady_state(network, key=KEY, measures="number", wrt=())
    assert result.estimator == "batch-means"
    assert_close(result["number"].value, result["number"].stderr, [1, 50])


def test_a_daily_rhythm():
    result = rg.steady_state(Day(0.5), key=KEY, estimator="batch-means", steps=3e6, wrt=())
    # Each phase all but settles. The changes between them take 0.0013 off its mean of 1.5.
    assert_close(result["number"].value, result["number"].stderr, 1.4987)


def test_a_fixed_rhythm_has_an_interval_that_holds():
    services, arrivals = ({kind: [Deterministic(time)] for kind in "abc"} for time in (3, 18.5))
    options = {"measures": "wait/c", "wrt": (), "steps": 1e6}
    wait = rg.steady_state(Network(services, arrivals), key=KEY, **options)["wait/c"]
    assert_close(wait.value, wait.stderr, 6)


def test_a_small_slow_part_of_a_measure():
    result = rg.steady_state(SWITCH, estimator="batch-means", steps=1e8, **ON_SWITCH)
    assert_matches(result["cost"], switch_cost, 0.001)


def test_a_change_that_is_seldom_drawn():
    options = {"key": KEY, "estimator": "batch-means", "wrt": (), "steps": 1e6}
    slow = dataclasses.replace(SWITCH, up=5e-7, down=5e-5)
    result = rg.steady_state(slow, **options | {"steps": 2e8})
    # The switch stays on for 20,000 steps, and adds only 0.002 to the cost.
    assert result.steps / result.cycles > 60_000
    assert abs(result["cost"].value - switch_cost(5e-7, 5e-5)) < 4 * result["cost"].stderr < 0.002
    with pytest.warns(rg.JaxregenWarning, match="chance of 1e-10.*batch_steps="):
        rg.steady_state(dataclasses.replace(SWITCH, up=1e-10, down=1e-10), **options)


@pytest.mark.parametrize("length", [8, 300])
def test_a_given_window_that_is_too_short(length):
    with pytest.warns(rg.JaxregenWarning) as caught:
        rg.steady_state(SWITCH, batch_steps=length, **ON_SWITCH)
    assert any("window" in str(each.message) and "in up" in str(each.message) for each in caught)


def test_a_run_lengthens_batches_that_the_pilot_got_wrong(monkeypatch, tmp_path):
    monkeypatch.setattr(batch_length, "pilot", lambda *_: (600, []))
    options = {"estimator": "batch-means", "steps": 1e8, "checkpoint": tmp_path / "run.npz"}
    result = rg.steady_state(SWITCH, **options, **ON_SWITCH)
    assert result.steps / result.cycles >= 2400
    assert_matches(result["cost"], switch_cost, 0.001)
    assert rg.steady_state(SWITCH, **options, **ON_SWITCH).rows() == result.rows()


def test_a_given_warm_up_that_is_too_short():
    def step(self, level, draw):
        return rg.Step(0.995 * level + draw(Normal(self.mu, 1.0)), measures={"level": level})

    with pytest.warns(rg.JaxregenWarning, match="Early batches differ.* level.*batch_steps="):
        rg.steady_state(model_of(step, 1e3, mu=0.5), key=KEY, batch_steps=200, steps=1e6, wrt=())


def test_a_clock_that_the_pilot_never_sees_run_out(monkeypatch):
    def step(self, age, draw):
        return rg.Step(age + 1, measures={"cost": draw(Exponential(self.rate)) + (age > 1e9)})

    monkeypatch.setattr(batch_length, "_LONGEST", 64 * 100_000)
    with pytest.warns(rg.JaxregenWarning, match="state was still drifting.*batch_steps="):
        rg.steady_state(model_of(step, rate=1.0), key=KEY, estimator="batch-means", steps=1e5)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(1, 40), st.floats(-1e3, 1e3), st.integers(-150, 150))
def test_the_length_outlasts_the_memory_of_an_autoregression(memory, level, power):
    noise = np.random.default_rng(0).normal(size=(2**13, 64, 1))
    path = (signal.lfilter([1], [1, -math.exp(-1 / memory)], noise, axis=0) + level) * 10.0**power
    stages = [
        stage_of(path[SNAPSHOTS * gap : 2 * SNAPSHOTS * gap : gap], gap, 2 * SNAPSHOTS * gap)
        for gap in 2 ** np.arange(7)
    ]
    assert 6 * memory < settling_steps(stages, *np.ones((2, 1), bool)) < 15 * memory


@pytest.mark.parametrize(
    "model",
    [
        Network([Exponential(1)], [Exponential(0.5)], [[1e-9]]),
        independent(lambda m, draw: draw(Exponential(1.0)) + draw(Bernoulli(m.p)), p=1e-8),
        independent(lambda m, draw: draw(Exponential(m.p)) < draw(Exponential(1.0)), p=1e-9),
    ],
    ids=["routing", "chance", "race"],
)
def test_an_outcome_too_rare_to_have_occurred(model):
    with pytest.warns(rg.JaxregenWarning) as caught:
        rg.steady_state(model, key=KEY, steps=1e6)
    assert any("too rare" in str(each.message) for each in caught)
