import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    KEY,
    Lindley,
    assert_close,
    assert_matches,
    birth_death,
    exact,
    mm1,
    model_of,
    transient,
)

import jaxregen as rg
from jaxregen.laws import Bernoulli, Exponential, Weibull
from jaxregen.models import Network, Reliability


def poisson(rate=0.5):
    def step(self, count, draw):
        measures = {"arrivals": rg.Total(1), "count": rg.Level(count), "cost": rg.Total(self.rate)}
        return rg.Step(count + 1, measures=measures, duration=draw(Exponential(self.rate)))

    return model_of(step, 0, rate=rate)


def test_arrivals_counted_up_to_a_time():
    result = rg.finite_horizon(poisson(), key=KEY, time=40)
    assert_matches(result["arrivals"], lambda rate: 40 * rate, 0.5)
    assert_matches(result["count"], lambda rate: 20 * rate, 0.5)
    assert_matches(result["cost"], lambda rate: 40 * rate**2, 0.5)


def test_probability_of_reaching_five():
    def reached(service, arrival):
        return transient(birth_death([arrival] * 5, [service] * 4 + [0.0]), 10)[0][5]

    assert exact(reached, 1, 0.8)[0] == pytest.approx(0.257016, abs=1e-6)
    queue = Network([Exponential(1)], [Exponential(0.8)], overflow=5)
    result = rg.finite_horizon(queue, key=KEY, time=10, rtol=0.02, measures="total_overflowed")
    assert_matches(result["total_overflowed"], reached, 1, 0.8)
    result = rg.finite_horizon(
        queue, key=KEY, time=10, until=lambda state: state.number[0] >= 5, measures="stopped"
    )
    assert_matches(result["stopped"], reached, 1, 0.8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lr-cycle"},
        pytest.param({"method": "fd"}, marks=pytest.mark.study),
        {"censor": False},
    ],
)
def test_time_average_and_final_number_with_finite_room(options):
    def laws(service, arrival):
        return jnp.stack(transient(birth_death([arrival] * 5, [service] * 5), 10)) @ np.arange(6)

    assert exact(laws, 1, 0.9)[0][1] == pytest.approx(1.472831, abs=1e-6)
    queue = Network([Exponential(1)], [Exponential(0.9)], room=5)
    runs = 6e6 if options.get("method") == "fd" else 2e6
    result = rg.finite_horizon(
        queue, key=KEY, time=10, replications=runs, measures=["final_number", "number"], **options
    )
    assert result.cycles == runs
    assert_matches(result["final_number"], lambda *p: laws(*p)[:1], 1, 0.9)
    assert_matches(result["number"], lambda *p: laws(*p)[1:], 1, 0.9)


def test_a_number_of_steps_keeps_ipa_and_needs_no_stability():
    """The first of two customers does not wait; the second waits (S - A)+."""
    result = rg.finite_horizon(Lindley(2, 1), key=KEY, steps=2, replications=1e6)
    assert result["wait"].method.arrival_rate == "ipa"
    assert_matches(result["wait"], lambda a, s: a / (a + s) / s / 2, 2, 1)
    result = rg.finite_horizon(mm1(2, 1), key=KEY, steps=2, replications=1e6, measures="delayed")
    assert_matches(result["delayed"], lambda a, s: a / (a + s) / 2, 2, 1)


def walk(p):
    def step(self, place, draw):
        after = place + jnp.where(draw(Bernoulli(self.p)), 1, -1)
        return rg.Step(after, measures={"won": rg.Ever(after == 5)})

    return model_of(step, 2, p=p)


def test_a_stopping_time():
    def won(p):
        return (1 - ((1 - p) / p) ** 2) / (1 - ((1 - p) / p) ** 5)

    result = rg.finite_horizon(walk(0.7), key=KEY, until=lambda place: place % 5 == 0)
    assert_matches(result["won"], won, 0.7)
    assert_matches(result["end_steps"], lambda p: (5 * won(p) - 2) / (2 * p - 1), 0.7)


def test_survival_scores_cut_the_variance():
    """Most lives outlast the horizon, and their densities would be mostly noise."""
    system = Reliability([Weibull(2, 4)] * 3, Exponential(1), works=3)
    options = {"time": 1, "replications": 2e6, "wrt": "lives[0].scale", "measures": "unreliability"}
    errors = []
    for censor in (True, False):
        estimate = rg.finite_horizon(system, key=KEY, censor=censor, **options)["unreliability"]
        assert_matches(estimate, lambda scale: -jnp.expm1(-(scale**-2) - 2 / 16), 4)
        errors.append(estimate.grad_stderr.lives[0].scale)
    assert errors[1] ** 2 > 1.3 * errors[0] ** 2


def test_a_long_horizon_is_no_stall():
    result = rg.finite_horizon(poisson(), key=KEY, time=4e5, replications=128, wrt=())
    assert_close(result["arrivals"].value, result["arrivals"].stderr, 2e5)


def test_composes_with_grad():
    def arrivals(rate):
        return rg.finite_horizon(poisson(rate), key=KEY, time=4, replications=1e6)["arrivals"].value

    assert jax.grad(arrivals)(0.5) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (
            walk(0.7),
            {"until": lambda place: place < -1000},
            rg.UnstableError,
            "until= had not come",
        ),
        (walk(0.7), {"until": lambda place: place}, ValueError, "single boolean"),
        (walk(0.7), {"until": "lost"}, ValueError, r"one of \['won'\]"),
        (walk(0.7), {}, ValueError, "Say where a run ends"),
        (poisson(), {"time": -1}, ValueError, "time must be a positive"),
        (poisson(), {"time": 1, "replications": 1}, ValueError, "replications"),
        (poisson(-1), {"time": 1}, ValueError, "rate must be positive"),
        (mm1(), {"time": 10}, ValueError, "needs steps with a `duration`"),
    ],
)
def test_clear_errors(model, options, error, message):
    with pytest.raises(error, match=message):
        rg.finite_horizon(model, key=KEY, **options)
