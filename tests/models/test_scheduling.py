"""Networks under a policy, against chains whose state holds each server's choice."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chains import Chain, slopes_of
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Exponential as E
from jaxregen.laws import Gamma
from jaxregen.models import LinearPolicy, Network, NeuralPolicy

ROOM = 4


class Lean(eqx.Module):
    """It favours class "a" at station 0, and less so as station 1 fills."""

    bias: float
    slope: float

    def __call__(self, number):
        return jnp.array([[1.0, 0.0], [0.0, 0.0]]) * (self.bias - self.slope * number[1, 0])


def criss_cross(policy, first=None, **options):
    return Network(
        {"a": [first or E(3.0), E(1.0)], "b": [E(0.7), None]},
        {"a": [E(0.8), None], "b": [E(0.5), None]},
        {"a": [[0, 1], [0, 0]]},
        **{"room": ROOM, "scheduling": policy, **options},
    )


def exact_numbers(bias, slope, preemptive, servers=1, greedy=False, phases=1):
    """The state is the numbers of a, b and downstream; those in service; and the phase of a."""

    def filled(a, b, down, on_a, on_b, phase):
        if on_a + on_b == min(servers, a + b):
            yield (a, b, down, on_a, on_b, phase), 1.0
            return
        score = bias - slope * down
        chance = float(score >= 0) if greedy else 1 / (1 + np.exp(-score))
        chance = 0.0 if a == on_a else 1.0 if b == on_b else chance
        for more, share in ((1, chance), (0, 1 - chance)):
            after = filled(a, b, down, on_a + more, on_b + 1 - more, phase) if share else ()
            yield from ((state, share * rest) for state, rest in after)

    def moves(state):
        a, b, down, on_a, on_b, phase = state
        fits, last = a + b < ROOM, phase == phases - 1
        if not last:
            yield (a, b, down, on_a, on_b, phase + 1), 3.0 * phases * on_a
        for after, rate in (
            ((a + fits, b, down, on_a, on_b, phase), 0.8),
            ((a, b + fits, down, on_a, on_b, phase), 0.5),
            ((a - 1, b, min(down + 1, ROOM), on_a - 1, on_b, 0), 3.0 * phases * on_a * last),
            ((a, b - 1, down, on_a, on_b - 1, phase), 0.7 * on_b),
            ((a, b, down - 1, on_a, on_b, phase), 1.0 * (down > 0)),
        ):
            after = (*after[:3], 0, 0, after[5]) if preemptive else after
            yield from ((new, rate * share) for new, share in (filled(*after) if rate else ()))

    return Chain((0,) * 6, moves).mean(lambda state: (state[0], state[2]))


@pytest.mark.parametrize(
    ("preemptive", "servers", "phases"), [(False, 1, 1), (True, 1, 1), (True, 2, 1), (True, 1, 2)]
)
def test_value_and_gradient(preemptive, servers, phases):
    first = Gamma(2.0, 1 / 6) if phases == 2 else None
    steps = 1e7 if preemptive else 2e7
    network = criss_cross(Lean(0.5, 0.8), first, preemptive=preemptive, servers=[servers, 1])
    found = rg.steady_state(network, key=KEY, steps=steps, wrt="scheduling", measures="number/a")

    def formula(bias, slope):
        return exact_numbers(bias, slope, preemptive, servers, phases=phases)

    found, truth = found["number/a"], np.array(slopes_of(formula, 0.5, 0.8))
    slopes, errors = (np.array(jax.tree.leaves(x)) for x in (found.grad, found.grad_stderr))
    assert_close(found.value, found.stderr, formula(0.5, 0.8))
    assert np.all(np.abs(slopes - truth) < 4 * errors)
    if servers == 1:  # With two, the policy matters too little for its gradient to be sharp.
        assert_close(slopes[0, 0], errors[0, 0], truth[0, 0])


@pytest.mark.parametrize("preemptive", [False, True])
def test_greedy(preemptive):
    network = criss_cross(Lean(0.5, 0.4), preemptive=preemptive).greedy()
    found = rg.steady_state(network, key=KEY, steps=1e6, wrt=(), measures="number/a")["number/a"]
    assert_close(found.value, found.stderr, exact_numbers(0.5, 0.4, preemptive, greedy=True))


@pytest.mark.study
@pytest.mark.parametrize("preemptive", [False, True])
def test_customers_who_are_told_apart(preemptive):
    network = criss_cross(Lean(0.5, 0.8), preemptive=preemptive).with_samples(["sojourn/a[0]"])
    found = rg.steady_state(network, key=KEY, steps=1e6, wrt=(), measures="number/a")["number/a"]
    assert_close(found.value, found.stderr, exact_numbers(0.5, 0.8, preemptive))


def test_a_closed_network_is_at_home_with_one_choice():
    def moves(state):
        for kind, rate in enumerate((2.0, 0.5)):
            here = list(state[:2])
            rate, here[kind] = (rate * (state[2] == kind), 0) if here[kind] else (1.0, 1)
            chance = 1 / (1 + np.exp(-0.7)) if all(here) else here[0]
            yield (*here, 0), rate * chance
            yield (*here, 1), rate * (1 - chance)

    network = Network(
        {"a": [E(2.0), E(1.0)], "b": [E(0.5), E(1.0)]},
        routing=[[0, 1], [1, 0]],
        servers=[1, None],
        population={"a": [1, 0], "b": [1, 0]},
        preemptive=True,
        scheduling=Lean(0.7, 0.0),
    )
    found = rg.steady_state(
        network, key=KEY, steps=1e6, wrt=(), measures="number/a", estimator="regenerative"
    )["number/a"]
    assert_close(found.value[0], found.stderr[0], Chain((1, 1, 0), moves).mean(lambda s: s[0]))


def test_the_shipped_policies_start_even():
    policies = LinearPolicy(2, 3), NeuralPolicy(2, 3, key=KEY)
    for policy, number in itertools.product(policies, (0, 7)):
        assert np.array_equal(policy(np.full((2, 3), number)), np.zeros((2, 3)))
        moved = jax.tree.map(lambda weights: weights + 0.1, policy)
        assert np.all(moved(np.full((2, 3), number + 1)) > moved(np.full((2, 3), number)))


def test_a_station_sees_only_those_ahead():
    policy = jax.tree.map(np.ones_like, LinearPolicy(4, 2, ahead=1))
    number = np.array([[0, 3], [0, 0], [0, 0], [0, 0]])
    assert np.allclose(policy(number), 1 + np.log(4) * np.array([[1], [0], [0], [1]]))


def run(network):
    return rg.steady_state(network, key=KEY, steps=1e4, wrt=(), measures="total_number")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: criss_cross("fast"), "scheduling must be a function"),
        (lambda: criss_cross(None).greedy(), "needs a network with a policy"),
        (lambda: criss_cross(Lean(0, 0), priorities={"a": 1}), "scheduling and priorities"),
        (lambda: criss_cross(Lean(0, 0), preemptive=True, late=1.0), "scheduling and late"),
        (lambda: criss_cross(Lean(0, 0), Gamma(2, 1), preemptive=True, servers=2), "several"),
        (lambda: run(criss_cross(LinearPolicy(3, 2))), "the network has"),
        (lambda: run(criss_cross(lambda number: jnp.zeros(3))), "a score for each"),
        (lambda: run(criss_cross(lambda number: number * jnp.nan)), "finite score"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises((ValueError, rg.ModelError), match=message):
        call()
