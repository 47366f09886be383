import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    KEY,
    assert_matches,
    birth_death,
    exact,
    generator,
    stationary,
    transient,
)

import jaxregen as rg
from jaxregen.laws import Exponential as Exp
from jaxregen.laws import LogNormal, Weibull
from jaxregen.models import Reliability


def two_of_three(failure, **options):
    return Reliability([Exp(failure)] * 3, [Exp(1)] * 3, works=2, **options)


def unreliability(failure, repair):
    return transient(birth_death([3 * failure, 2 * failure], [repair, 0.0]), 10)[0][2]


def failing_on(failure, repair):
    return birth_death([3 * failure, 2 * failure, failure], [repair] * 3)


def assert_shared(estimate, formula, failure):
    """Three like components share each rate, so each has a third of its derivative."""
    assert_matches(
        estimate, lambda *p: formula(sum(p[:3]) / 3, sum(p[3:]) / 3), *[failure] * 3, 1, 1, 1
    )


def test_two_of_three_up_to_a_time():
    assert exact(unreliability, 0.1, 1)[0] == pytest.approx(0.317969, abs=1e-6)
    result = rg.finite_horizon(two_of_three(0.1), key=KEY, time=10, replications=4e6)
    assert_shared(result["unreliability"], unreliability, 0.1)
    for name, part in (("final_unavailability", 0), ("unavailability", 1)):
        assert_shared(
            result[name], lambda *p, i=part: transient(failing_on(*p), 10)[i][2:].sum(), 0.1
        )


def test_a_highly_reliable_system_up_to_a_time():
    assert exact(unreliability, 1e-4, 1)[0] == pytest.approx(5.39763e-7, rel=1e-5)
    system = two_of_three(1e-4, importance_sampling=True)
    result = rg.finite_horizon(system, key=KEY, time=10, measures="unreliability")
    assert_shared(result["unreliability"], unreliability, 1e-4)


@pytest.mark.parametrize(("failure", "sampling"), [(0.1, False), (0.1, True), (1e-4, True)])
def test_two_of_three_in_the_long_run(failure, sampling):
    system = two_of_three(failure, importance_sampling=sampling)
    result = rg.steady_state(system, key=KEY, measures=["mttf", "unavailability", "failure_rate"])
    assert_shared(result["mttf"], lambda f, r: (5 * f + r) / (6 * f**2), failure)
    assert_shared(
        result["unavailability"], lambda *p: stationary(failing_on(*p))[2:].sum(), failure
    )
    assert_shared(
        result["failure_rate"], lambda f, r: stationary(failing_on(f, r))[1] * 2 * f, failure
    )


def test_importance_sampling_with_other_laws():
    """No repair: the system fails by time 1 if both Weibull lives end."""
    pair = Reliability(
        [Weibull(1.5, 400)] * 2, LogNormal(0, 1), works=1, repairers=0, importance_sampling=True
    )
    result = rg.finite_horizon(pair, key=KEY, time=1, measures="unreliability", wrt="lives[0]")
    assert_matches(
        result["unreliability"],
        lambda k, s: jnp.expm1(-(s**-k)) * jnp.expm1(-(400**-1.5)),
        1.5,
        400,
    )


def test_mean_time_to_failure_with_ageing_lives():
    series = Reliability([Weibull(2, 1), Weibull(2, 2)], Exp(1), works=2)
    result = rg.finite_horizon(
        series,
        key=KEY,
        until="unreliability",
        replications=1e6,
        measures="end_time",
        wrt=lambda system: [law.scale for law in system.lives],
    )
    assert_matches(result["end_time"], lambda a, b: jnp.sqrt(jnp.pi / (a**-2 + b**-2)) / 2, 1, 2)


FAILURES, REPAIRS = (0.3, 0.4, 0.5), (1.0, 0.6, 1.5)


def by_enumeration(p, repairing, ages=lambda i, failed: True):
    """The time-average number failed. A state lists the failed, those in repair first.

    `repairing(failed, kept)` gives the possible orders after a change, with their chances, and how
    many are in repair. Component 0 takes component 1 with it with probability `p`.
    """
    states = [s for n in range(4) for s in itertools.permutations(range(3), n)]
    moves = []
    for here, state in enumerate(states):
        changes = []
        for i in (i for i in range(3) if i not in state and ages(i, state)):
            spreads = p if i == 0 and 1 not in state else 0.0
            changes += [((*state, i), FAILURES[i] * (1 - spreads), bool(state))]
            changes += [((*state, 0, 1), FAILURES[i] * p, bool(state))] * (
                i == 0 and 1 not in state
            )
        for i in repairing(state, True)[1]:
            changes += [(tuple(j for j in state if j != i), REPAIRS[i], False)]
        for after, rate, kept in changes:
            orders = repairing(after, kept)[0]
            moves += [(here, states.index(order), rate / len(orders)) for order in orders]
    return stationary(generator(len(states), moves)) @ np.array([len(s) for s in states], float)


def in_order(state, kept):
    return [state], state[:1]


def by_priority(state, kept):
    return [state[:kept] + tuple(sorted(state[kept:], reverse=True))], state[:1]


def at_random(state, kept):
    return [state[:kept] + rest for rest in itertools.permutations(state[kept:])], state[:1]


POLICIES = {
    "fcfs": ({}, in_order),
    "priority": ({"priorities": [2, 1, 0]}, by_priority),
    "preemptive": (
        {"priorities": [2, 1, 0], "preemptive": True},
        lambda s, _: (by_priority(s, False)[0], s[:1]),
    ),
    "random": ({"discipline": "random"}, at_random),
    "two repairers": ({"repairers": 2}, lambda s, _: ([s], s[:2])),
    "crews": (
        {"repairers": [1, 1], "crews": [0, 0, 1]},
        lambda s, _: ([s], [i for i in s if i < 2][:1] + [i for i in s if i == 2]),
    ),
    "repair needs": (
        {"repairers": 3, "repair_needs": {0: [2]}},
        lambda s, _: ([s], [i for i in s if i != 0 or 2 not in s]),
    ),
    "needs": ({"needs": {2: [0]}}, in_order, lambda i, failed: i != 2 or 0 not in failed),
}


@pytest.mark.parametrize("policy", POLICIES)
def test_repair_policies_and_dependencies(policy):
    options, *rules = POLICIES[policy]
    system = Reliability(
        list(map(Exp, FAILURES)), list(map(Exp, REPAIRS)), 2, spreads={0: {1: 0.3}}, **options
    )
    failed = rg.steady_state(system, key=KEY, steps=1e7, measures="failed", wrt="spreads")["failed"]
    assert_matches(failed, lambda p: by_enumeration(p, *rules), 0.3)


def test_a_structure_function_with_one_ageing_life():
    """With a repairer each, components are independent and availability needs only the means."""
    system = Reliability(
        [Weibull(2, 3), Exp(0.5), Exp(0.5)],
        [LogNormal(-1, 0.5), Exp(1), Exp(1)],
        works=lambda up: up[0] & (up[1] | up[2]),
        repairers=3,
    )

    def unavailability(scale, mu):
        life = scale * np.sqrt(np.pi) / 2
        return 1 - life / (life + jnp.exp(mu + 0.125)) * (1 - 1 / 9)

    result = rg.steady_state(system, key=KEY, wrt=["lives[0].scale", "repairs[0].mu"])
    assert "mttf" not in result
    assert_matches(result["unavailability"], unavailability, 3, -1)


def test_two_ageing_lives_have_no_regeneration():
    system = Reliability([Weibull(2, 1)] * 2, Exp(1), works=1)
    with pytest.raises(
        rg.UnstableError, match=r"no regeneration epochs: lives\[0\] and lives\[1\]"
    ):
        rg.steady_state(system, key=KEY, cycles=1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"works": 4}, "works is 4, but there are 3"),
        ({"repairs": [Exp(1)] * 2}, "repairs has 2 entries"),
        ({"crews": [0, 0, 1]}, r"crews\[2\] must be one of"),
        ({"needs": {0: [3]}}, r"needs\[0\] must link"),
        ({"spreads": {0: {1: 1.5}}}, r"spreads\[0\]\[1\] must lie between"),
        ({"spreads": {0: [1]}}, "spreads must be a dict"),
        ({"works": lambda up: up}, "single boolean"),
        ({"works": lambda up: ~up[0]}, "true when every component is up"),
    ],
)
def test_a_bad_description_names_its_field(options, message):
    with pytest.raises(rg.ArgumentError, match=message):
        system = Reliability(**{"lives": [Exp(1)] * 3, "repairs": Exp(1), "works": 2, **options})
        rg.finite_horizon(system, key=KEY, time=1)
