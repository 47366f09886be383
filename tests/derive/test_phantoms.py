"""Phantoms of clocks and of discrete draws, against exact answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chains import Chain, slopes_of
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import KEY, assert_close, birth_death, exact, independent, model_of, transient

import jaxregen as rg
from jaxregen import laws
from jaxregen._driver import comparing
from jaxregen.laws import Bernoulli, Categorical, Discrete, Geometric, Poisson
from jaxregen.laws import Exponential as Exp
from jaxregen.models import Clock, EventModel, Network, Reliability

study = pytest.mark.study
#: The share of its steps that a test takes. The short form would show a bias of 5%, and not of 2%.
short_and_long = pytest.mark.parametrize("share", [0.16, pytest.param(1, marks=study)])


def run(model, steps, **options):
    return rg.steady_state(model, key=KEY, steps=steps, **{"method": "phantom"} | options)


def assert_slopes(estimate, formula, *point, bias=0.02):
    """With standard errors that would show a `bias` of the largest effect."""
    assert set(jax.tree.leaves(estimate.method)) == {"phantom"}
    slopes = slopes_of(formula, *point)
    effect = max(np.abs(slope).max() * x for slope, x in zip(slopes, point, strict=True))
    found = (jax.tree.leaves(tree) for tree in (estimate.grad, estimate.grad_stderr))
    for slope, error, truth, x in zip(*found, slopes, point, strict=True):
        assert_close(slope, error + 1e-7 * effect / x, truth, effect / x)
        assert np.all(4 * error <= bias * effect / x), (error, effect / x)


class Dice(rg.Model):
    p: float

    def start(self, draw):
        return 0.0

    def step(self, state, draw):
        choice = jnp.array([self.p, self.p**2, 1 - self.p - self.p**2])
        faces = [
            jnp.prod(draw(Bernoulli(self.p * np.array([1.0, 2])))),
            draw(Categorical(choice)) ** 2,
            draw(Discrete([1.0, 4.0, 2.0], choice)) > 1.5,
            draw(Poisson(4 * self.p)) == 0,
            draw(Geometric(self.p)) > 2,
        ]
        return rg.Step(0.0, True, {"x": jnp.stack(faces)})


@settings(max_examples=3, phases=[Phase.generate])
@given(st.floats(0.15, 0.4))
def test_each_discrete_law(p):
    def truth(p):
        return np.array([2 * p**2, p**2 + 4 * (1 - p - p**2), 1 - p, np.exp(-4 * p), (1 - p) ** 2])

    x = run(Dice(p), 5e6)["x"]
    assert_slopes(x, truth, p)
    assert np.all(4 * x.grad_stderr.p < 0.02 * np.abs(x.grad.p))


def test_a_chance_of_0_has_a_slope_that_no_score_sees():
    def step(self, number, draw):
        after = jnp.maximum(number + draw(Bernoulli(self.p)) - draw(Bernoulli(0.5)), 0)
        return rg.Step(after, after == 0, {"x": 1 + number + draw(Exp(1.0))})

    # A customer is seen in a geometric number of steps, whose mean is 1.
    x = run(model_of(step, 0, p=0.0), 1e6)["x"]
    assert_close(x.grad.p, x.grad_stderr.p, 1.0)


def erlang_a(service, arrival, patience):
    numbers = np.arange(1, 400)
    leaving = np.minimum(numbers, 100) * service + np.maximum(numbers - 100, 0) * patience
    law = np.cumprod(np.r_[1, arrival / leaving])
    return law[1:] @ np.maximum(numbers - 100, 0) * patience / arrival / law.sum()


@pytest.mark.parametrize(("steps", "bias"), [(2e6, 0.05), pytest.param(1.2e7, 0.02, marks=study)])
def test_a_hundred_agents_whose_callers_abandon(steps, bias):
    centre = Network([Exp(1.0)], [Exp(105.0)], servers=100, patience=[Exp(1.5)])
    result = run(centre, steps, measures="abandonment")
    assert result.estimator == "batch-means"
    assert_slopes(result["abandonment"], erlang_a, 1.0, 105.0, 1.5, bias=bias)


class Bay(EventModel):
    """One server and one place to wait. One who is served may come back at once."""

    service: laws.Law
    arrival: float
    again: float

    def initial(self, draw):
        return 0, False

    def clocks(self, state):
        number, returning = state
        return {
            "return": Clock(None, returning),
            "in": Clock(Exp(self.arrival)),
            "out": Clock(self.service, number > 0),
        }

    def transition(self, state, fired, draw):
        comes = fired["in"] | fired["return"]
        returning = draw(Bernoulli(self.again), where=fired["out"])
        return jnp.minimum(state[0] + comes, 2) - fired["out"], returning

    def measures(self, state, fired, after):
        idle = jnp.where(state[0] == 0, fired.elapsed, 0.0)
        return {"idle": rg.Ratio(idle, rg.Level(1.0)), "served": fired["out"]}

    def returns(self, state, fired, after):
        return (after[0] == 0) & ~after[1]


def bay(law, arrival, again):
    """A service leaves it empty if it began alone, and nobody came or comes back."""
    alone = integrate.quad(lambda x: law.pdf(x) * np.exp(-arrival * x), 0, np.inf, epsabs=1e-13)[0]
    # The chain of the numbers at the start of a service is 1 or 2.
    up, down = (1 - alone) * again, 1 - again
    empties = down / (up + down) * alone * (1 - again)
    time = law.mean() + empties / arrival
    return {"idle": empties / arrival / time, "served": 1 / (1 + again + arrival * time)}


SERVICES = {
    "lognormal": (laws.LogNormal, (0.2, 0.7), lambda m, s: stats.lognorm(s, scale=np.exp(m))),
    "weibull": (laws.Weibull, (1.6, 1.1), lambda k, s: stats.weibull_min(k, scale=s)),
    "gamma": (laws.Gamma, (2.5, 0.4), lambda k, s: stats.gamma(k, scale=s)),
}


@pytest.mark.parametrize(
    "name", ["lognormal", *(pytest.param(name, marks=study) for name in ("weibull", "gamma"))]
)
def test_a_clock_that_ages_beside_an_event_of_no_duration(name):
    ours, point, theirs = SERVICES[name]
    result = run(Bay(ours(*point), 0.8, 0.3), 6e6 if name == "lognormal" else 2e7)
    for measure, bias in (("idle", 0.02), ("served", 0.04)):

        def truth(a, b, *rest, measure=measure):
            return bay(theirs(a, b), *rest)[measure]

        assert_slopes(result[measure], truth, *point, 0.8, 0.3, bias=bias)


class Machine(EventModel):
    """It works at a `pace`. A job whose size is over `limit` is never begun, but is sent away."""

    pace: float
    limit: float

    def initial(self, draw):
        return 0.0

    def clocks(self, size):
        return {
            "in": Clock(Exp(1.0), size == 0),
            "done": Clock(laws.LogNormal(0.0, 0.5), (size > 0) & (size < self.limit), self.pace),
            "away": Clock(Exp(4.0), size >= self.limit),
        }

    def transition(self, size, fired, draw):
        return draw(Exp(1.0), where=fired["in"])

    def measures(self, size, fired, after):
        return {"idle": rg.Level(size == 0)}

    def returns(self, size, fired, after):
        return after == 0


def test_the_speed_of_a_clock_that_ages_but_not_a_threshold_on_its_activity():
    def idle(pace):
        return 1 / (1 + (1 - np.exp(-2)) * np.exp(0.125) / pace + np.exp(-2) / 4)

    assert_slopes(run(Machine(1.5, 2.0), 2e6, wrt="pace")["idle"], idle, 1.5)
    with pytest.raises(rg.MethodError, match="cannot give the derivative of 'idle' in limit"):
        run(Machine(1.5, 2.0), 1e4)


def test_auto_takes_phantoms_of_clocks_only_where_it_can_give_them_up():
    class Paced(Bay):
        def clocks(self, state):
            return super().clocks(state) | {"in": Clock(Exp(1.0), speed=self.arrival)}

    def method(model):
        options = {"steps": 1e4, "batch_steps": 100, "measures": "idle", "wrt": "arrival"}
        found.append(rg.steady_state(model, key=KEY, **options)["idle"].method.arrival)

    found, model = [], Paced(Exp(1.0), 0.8, 0.3)
    with warnings.catch_warnings(action="ignore", category=rg.JaxregenWarning):
        method(model)
        jax.eval_shape(lambda: method(model))
    assert found == ["phantom", "fd"]


def test_a_parameter_that_no_phantom_sees_is_reported():
    def sample(self, draw):
        return draw(Exp(1.0)) + draw(Bernoulli(self.p), where=draw.uniform() < 1e-9)

    with pytest.warns(rg.JaxregenWarning, match="No copy of the path showed an effect of p"):
        run(independent(sample, p=0.5), 1e5)


def test_copies_that_never_meet_give_way_to_the_score():
    def step(self, side, draw):
        flips = draw(Bernoulli(self.p))
        return rg.Step(side ^ flips, False, {"x": (side ^ flips) + 2.0 * flips})

    with pytest.warns(rg.JaxregenWarning, match="Phantoms were given up for x in p, and the score"):
        x = run(model_of(step, False, p=0.3), 8e6, batch_steps=32)["x"]
    assert x.method.p == "lr-window"
    assert_close(x.grad.p, x.grad_stderr.p, 2.0)


def test_a_hazard_with_no_bound_gives_way_to_the_score():
    with pytest.warns(rg.JaxregenWarning, match="Phantoms were given up"):
        served = run(Bay(laws.Weibull(0.5, 0.3), 1.0, 0.3), 4e6, measures="served", wrt="again")[
            "served"
        ]
    (truth,) = slopes_of(
        lambda again: bay(stats.weibull_min(0.5, scale=0.3), 1.0, again)["served"], 0.3
    )
    assert served.method.again == "lr"
    assert_close(served.grad.again, served.grad_stderr.again, truth, 0.1)


def test_a_kink_in_a_chance_and_a_fixed_time_are_refused():
    kinked = independent(lambda m, draw: draw(Bernoulli(jnp.minimum(m.p, 0.5))), p=0.5)
    timed = Network([laws.Deterministic(1.0)] * 2, [Exp(0.5), None], [[0, 1], [0, 0]], room=2)
    for model, options in ((kinked, {}), (timed, {"batch_steps": 100, "measures": "loss"})):
        with pytest.raises(rg.MethodError, match='method="phantom" cannot give'):
            run(model, 1e4, **options)


def lossy_line(rates, room):
    def moves(state):
        padded = (1, *state)
        for place, rate in enumerate(rates):
            after = [n - (i == place - 1) for i, n in enumerate(state)]
            if place < len(state):
                after[place] = min(after[place] + 1, room)
            yield tuple(after), rate * (padded[place] > 0)

    return Chain((0,) * (len(rates) - 1), moves)


def line_of(services, **options):
    count = len(services)
    arrivals = [Exp(1.0)] + [None] * (count - 1)
    return Network(list(map(Exp, services)), arrivals, np.eye(count, k=1), **options)


@short_and_long
def test_a_line_with_loss(share):
    services = (1.5, 1.3, 1.2, 1.4, 1.25)[: 5 if share == 1 else 2]
    result = run(
        line_of(services, room=3), 2e7 * share**2, measures="number", estimator="batch-means"
    )

    def truth(*point):
        return lossy_line((point[-1], *point[:-1]), 3).mean(lambda state: state)

    assert_slopes(result["number"], truth, *services, 1.0, bias=0.02 / share**0.5)


@pytest.mark.parametrize(
    ("count", "steps", "bias"), [(4, 1e6, 0.05), pytest.param(20, 3e7, 0.02, marks=study)]
)
def test_the_routing_of_a_line_with_rework(count, steps, bias):
    rates, routing = np.resize([2.0, 2.5, 3.0, 2.2], count), np.eye(count, k=1)
    first, after, places = count // 10, count // 2, np.arange(count)
    routing[after - 1, first], routing[after - 1, after] = 0.2, 0.8
    network = Network(list(map(Exp, rates)), [Exp(1.0)] + [None] * (count - 1), routing)

    def truth(back):
        loads = np.where((places >= first) & (places < after), 1 / (1 - back), 1) / rates
        return np.sum(loads / (1 - loads))

    result = run(network, steps, measures="total_number", wrt="routing")
    assert_slopes(result["total_number"], truth, 0.2, bias=bias)


@short_and_long
def test_two_feeders_of_a_blocked_station(share):
    def number(first, second, third):
        def moves(state):
            *numbers, full, blocked = state
            for i, rate in enumerate((first, second)):
                more, fewer = ([n + d * (j == i) for j, n in enumerate(numbers)] for d in (1, -1))
                yield (*more, full, blocked), 0.4 * (numbers[i] < 2)
                done = (*numbers, 1, (*blocked, i)) if full else (*fewer, 1, ())
                yield done, rate * (numbers[i] > 0 and i not in blocked)
            left = [n - (blocked[:1] == (j,)) for j, n in enumerate(numbers)]
            yield (*left, int(bool(blocked)), blocked[1:]), third * full

        return Chain((0, 0, 0, ()), moves).mean(lambda state: state[:3])

    network = Network(
        [Exp(1.0), Exp(1.5), Exp(1.2)],
        [Exp(0.4), Exp(0.4), None],
        [[0, 0, 1], [0, 0, 1], [0, 0, 0]],
        room=[2, 2, 1],
        when_full="block",
    )
    result = run(network, 2e7 * share, measures="number", wrt="services", estimator="batch-means")
    assert_slopes(result["number"], number, 1.0, 1.5, 1.2, bias=0.02 / share**0.5)


@short_and_long
def test_priorities(share):
    def wait(fast, slow, urgent, plain):
        loads = urgent / fast, plain / slow
        return (loads[0] / fast + loads[1] / slow) / (1 - loads[0]) / (1 - sum(loads))

    services, arrivals = {"a": [Exp(1.5)], "b": [Exp(1.0)]}, {"a": [Exp(0.3)], "b": [Exp(0.4)]}
    station = Network(services, arrivals, priorities={"a": 0, "b": 1})
    found = run(station, 2e7 * share, measures="wait/b")["wait/b"]
    assert_slopes(found, wait, 1.5, 1.0, 0.3, 0.4, bias=0.02 / share**0.5)


@short_and_long
def test_the_share_who_wait_too_long_needs_roulette(share):
    """Customers are told apart, so copies that have met have them at other places in the pool."""
    station = Network([Exp(1.0)], [Exp(0.6)], late=2.0, line_bound=1)
    result = run(station, 1.6e7 * share, measures="late", estimator="batch-means")

    def late(service, arrival):
        return arrival / service * np.exp(-2 * (service - arrival))

    assert_slopes(result["late"], late, 1.0, 0.6, bias=0.02 / share**0.5)


def test_a_rare_failure_is_no_rarer_in_a_phantom():
    def down(fails, rare):
        return 1 - 1 / (1 + fails) / (1 + rare)

    parts = Reliability([Exp(0.5), Exp(1e-7)], [Exp(1.0)] * 2, works=2, repairers=2)
    found = run(parts, 2e6, measures="unavailability", wrt="lives")["unavailability"]
    errors = [law.rate for law in found.grad_stderr.lives]
    assert_close([law.rate for law in found.grad.lives], errors, exact(down, 0.5, 1e-7)[1])


def test_parts_that_fail_together_until_the_system_is_down():
    mixed = laws.Hyperexponential([0.4, 0.6], [1.0, 3.0])
    links = {"spreads": {1: {2: 0.2}}, "needs": {2: [0]}}
    parts = Reliability([Exp(0.3), Exp(0.2), Exp(0.4)], [Exp(2.0), mixed, Exp(1.5)], 2, **links)
    options = {
        "key": KEY,
        "time": 8,
        "until": "unreliability",
        "measures": ["end_time", "end_steps"],
    }
    # Part 0 takes part 2 and so the system down with it: the path ends before its repair counts.
    with pytest.warns(rg.JaxregenWarning, match=r"an effect of repairs\[0\]\.rate on"):
        ours = rg.finite_horizon(parts, replications=5e4, method="phantom", **options)
    theirs = rg.finite_horizon(parts, replications=2e6, method="lr", **options)
    for name in ours:
        (a, b), errors = (
            [np.hstack(jax.tree.leaves(getattr(each[name], field))) for each in (ours, theirs)]
            for field in ("grad", "grad_stderr")
        )
        assert_close(a, np.hypot(*errors), b, np.abs(b).max())


def test_up_to_a_time():
    def number(service, arrival):
        return transient(birth_death([arrival] * 5, [service] * 5), 10.0)[1] @ np.arange(6.0)

    station = Network([Exp(1.0)], [Exp(0.9)], room=5)
    options = {"time": 10, "replications": 2e5, "measures": "number", "method": "phantom"}
    found = rg.finite_horizon(station, key=KEY, **options)["number"]
    assert_slopes(found, lambda *point: exact(number, *point)[0], 1.0, 0.9)


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=study)])
def test_under_grad(backend):
    def idle(service):
        model = Bay(Exp(service), 0.8, 0.3)
        return run(model, 2e5, measures="idle", wrt="service", backend=backend)["idle"].value

    (truth,) = slopes_of(lambda rate: bay(stats.expon(scale=1 / rate), 0.8, 0.3)["idle"], 1.0)
    assert jax.jit(jax.grad(idle))(1.0) == pytest.approx(truth, rel=0.03)


@short_and_long
def test_the_best_service_rate(share):
    def cost(rate):
        return 0.1 * rate - bay(stats.expon(scale=1 / rate), 0.8, 0.3)["idle"]

    rates = np.linspace(1, 6, 501)
    best = rg.minimize(
        lambda model, means: 0.1 * model.service.rate - means["idle"],
        Bay(Exp(1.0), 0.8, 0.3),
        key=KEY,
        wrt="service",
        method="phantom",
        steps=None if share == 1 else 1e6,
    )
    assert best.model.service.rate == pytest.approx(min(rates, key=cost), rel=0.02)


@pytest.mark.parametrize("count", [8, pytest.param(20, marks=study)])
def test_a_pilot_takes_phantoms_for_a_long_line(count, monkeypatch):
    """Differences in lockstep would be sooner still."""
    monkeypatch.setattr("jaxregen._methods.lockstep._MOST_COPIES", 0)
    monkeypatch.setattr(comparing, "_LONG", 0)
    line = line_of(np.resize([1.6, 1.4, 1.25, 1.5], count), room=6)
    found = run(line, 1e6, measures="total_number", wrt="services", method="auto")["total_number"]
    assert set(jax.tree.leaves(found.method)) == {"phantom"}
