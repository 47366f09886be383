import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    KEY,
    assert_close,
    assert_matches,
    birth_death,
    erlang_c_wait,
    exact,
    generator,
    stationary,
)

import jaxregen as rg
from jaxregen.laws import Deterministic, Erlang, Weibull
from jaxregen.laws import Exponential as Exp
from jaxregen.models import Network, ShortestQueue


def run(network, measures, steps=2e7, **options):
    return rg.steady_state(network, key=KEY, steps=steps, measures=measures, **options)


def two_classes(**options):
    return Network({"a": [Exp(1.5)], "b": [Exp(1)]}, {"a": [Exp(0.3)], "b": [Exp(0.4)]}, **options)


def test_finite_room():
    def law(service, arrival):
        return stationary(birth_death([arrival] * 5, [service] * 5))[None]

    result = run(Network([Exp(1)], [Exp(0.9)], room=5, overflow=4), None)
    assert exact(law, 1, 0.9)[0][0, 5] == pytest.approx(0.126023, abs=1e-6)
    assert_matches(result["loss"], lambda *p: law(*p)[:, 5], 1, 0.9)
    assert_matches(result["number"], lambda *p: law(*p) @ np.arange(6), 1, 0.9)
    assert_matches(result["overflow"], lambda *p: law(*p)[:, 4:].sum(1), 1, 0.9)
    assert_matches(result["utilization"], lambda *p: 1 - law(*p)[:, 0], 1, 0.9)
    assert_matches(result["throughput"], lambda s, a: a * (1 - law(s, a)[:, 5]), 1, 0.9)
    assert_matches(
        result["sojourn"], lambda s, a: law(s, a) @ np.arange(6) / (a - a * law(s, a)[:, 5]), 1, 0.9
    )


def test_tandem():
    line = Network([Exp(1), Exp(0.8), Exp(1.25)], [Exp(0.5), None, None], np.eye(3, k=1))
    number = run(line, "total_number", 4e6)["total_number"]
    assert_matches(number, lambda *p: sum(p[3] / (s - p[3]) for s in p[:3]), 1, 0.8, 1.25, 0.5)


def test_ipa_and_the_score_both_match_the_formula():
    def number(first, factor, second, arrival):
        return arrival / (first / factor - arrival) + arrival / (second - arrival)

    laws = [rg.laws.Scaled(Exp(4), factor=2), Erlang(1, 1.5)]
    line, point = Network(laws, [Exp(0.5), None], np.eye(2, k=1)), (4, 2, 1.5, 0.5)
    for method, used in (("auto", "ipa"), ("lr", "lr")):
        estimate = run(line, "total_number", 4e6, method=method)["total_number"]
        assert set(jax.tree.leaves(estimate.method)) == {used}
        assert_matches(estimate, number, *point)


def test_feedback_and_its_routing_probability():
    def number(first, second, arrival, back):
        flow = arrival / (1 - back)
        return flow / (first - flow) + flow / (second - flow)

    loop = Network([Exp(1), Exp(1.25)], [Exp(0.5), None], [[0, 1], [0.25, 0]])
    estimate = run(loop, "total_number", 3e7)["total_number"]
    assert_matches(estimate, number, 1, 1.25, 0.5, 0.25)
    assert_close(estimate.grad.routing[1][0], estimate.grad_stderr.routing[1][0], 11.26531)


def cycle_throughput(*rates):
    def constant(count):
        splits = (n for n in itertools.product(range(5), repeat=3) if sum(n) == count)
        return sum(rates[0] ** -a * rates[1] ** -b * rates[2] ** -c for a, b, c in splits)

    return constant(3) / constant(4) * jnp.ones(3)


@pytest.mark.parametrize("population", [[4, 0, 0], [2, 1, 1]])
def test_closed_cycle(population):
    ring = np.roll(np.eye(3), 1, axis=1)
    cycle = Network([Exp(1), Exp(0.8), Exp(1.25)], routing=ring, population=population)
    assert exact(cycle_throughput, 1, 0.8, 1.25)[0][0] == pytest.approx(0.640125, abs=1e-6)
    assert_matches(run(cycle, "throughput", 2e6)["throughput"], cycle_throughput, 1, 0.8, 1.25)


def test_closed_network_whose_home_station_is_not_exponential():
    """Repairs of two phases, three machines: a chain over (failed, phase)."""

    def number(repair, failure):
        moves = [(0, 1, 3 * failure)]
        for failed, phase in itertools.product((1, 2, 3), (0, 1)):
            here = 2 * failed - 1 + phase
            moves += [(here, max(here - 3, 0) if phase else here + 1, repair)]
            moves += [(here, here + 2, (3 - failed) * failure)] * (failed < 3)
        failed = stationary(generator(7, moves)) @ np.array([0, 1, 1, 2, 2, 3, 3])
        return jnp.stack([failed, 3 - failed])

    shop = Network(
        [Erlang(2, 2), Exp(0.5)], routing=[[0, 1], [1, 0]], servers=[1, None], population=[3, 0]
    )
    assert_matches(run(shop, "number", 2e6)["number"], number, 2, 0.5)


def test_priority_without_preemption():
    def wait(s1, s2, a1, a2):
        return ((a1 / s1**2 + a2 / s2**2) / ((1 - a1 / s1) * (1 - a1 / s1 - a2 / s2)))[None]

    estimate = run(two_classes(priorities={"a": 0, "b": 1}), "wait/b", 3e7)["wait/b"]
    assert_matches(estimate, wait, 1.5, 1, 0.3, 0.4)


def preemptive_sojourn(mean, square, first, a1, a2):
    high = a1 / first
    residual = a1 / first**2 + a2 * square / 2
    return (mean / (1 - high) + residual / ((1 - high) * (1 - high - a2 * mean)))[None]


def test_preemptive_priority():
    network = two_classes(priorities={"a": 0, "b": 1}, preemptive=True)
    assert_matches(
        run(network, "sojourn/b", 3e7)["sojourn/b"],
        lambda s1, s2, *a: preemptive_sojourn(1 / s2, 2 / s2**2, s1, *a),
        *(1.5, 1, 0.3, 0.4),
    )


def test_an_interrupted_service_resumes():
    network = Network(
        {"a": [Exp(1.5)], "b": [Erlang(4, 4)]},
        {"a": [Exp(0.3)], "b": [Exp(0.4)]},
        priorities={"a": 0, "b": 1},
        preemptive=True,
    )
    assert_matches(
        run(network, "sojourn/b", 3e7)["sojourn/b"],
        lambda s1, s2, *a: preemptive_sojourn(4 / s2, 20 / s2**2, s1, *a),
        *(1.5, 4, 0.3, 0.4),
    )


def shared_wait(s1, s2, a1, a2):
    return ((a1 / s1**2 + a2 / s2**2) / (1 - a1 / s1 - a2 / s2))[None]


def test_a_line_that_outgrows_its_array_is_run_again():
    crowd = Network([Exp(1)], [Exp(0.001)], batches=200, late=1.0, line_bound=1)
    options = {"key": KEY, "steps": 2e7, "wrt": (), "measures": "number"}
    number = rg.steady_state(crowd, **options)["number"]
    assert_close(number.value, number.stderr, 0.2 * 201 / (2 * 0.8))
    assert jax.jit(lambda: rg.steady_state(crowd, **options).status)() == rg.Status.INVALID


def test_two_classes_in_one_line():
    assert_matches(run(two_classes(), "wait/b", 3e7)["wait/b"], shared_wait, 1.5, 1, 0.3, 0.4)


def test_random_order_keeps_the_work_in_line():
    """By Kleinrock's conservation law, the order does not change the load-weighted wait."""
    result = run(two_classes(discipline="random"), ["wait/a", "wait/b"], wrt=())
    parts = [(0.2, result["wait/a"]), (0.4, result["wait/b"])]
    value, error = (sum(load * getattr(e, f) for load, e in parts) for f in ("value", "stderr"))
    assert_close(value, error, 0.6 * exact(shared_wait, 1.5, 1, 0.3, 0.4)[0])


def test_ipa_is_biased_with_two_classes_where_the_score_is_right():
    network = two_classes(priorities={"a": 0, "b": 1})

    def wait(s1, s2, a1, a2):
        return ((a1 / s1**2 + a2 / s2**2) / (1 - a1 / s1))[None]

    assert_matches(run(network, "wait/a", 4e7)["wait/a"], wait, 1.5, 1, 0.3, 0.4)
    with pytest.warns(rg.JaxregenWarning, match="IPA may be biased"):
        ipa = run(network, "wait/a", 2e6, method="ipa")["wait/a"]
    slopes, errors = (np.ravel(jax.tree.leaves(tree)) for tree in (ipa.grad, ipa.grad_stderr))
    truth = np.ravel(exact(wait, 1.5, 1, 0.3, 0.4)[1])
    assert np.max((np.abs(slopes - truth) - 10 * errors) / np.abs(truth)) > 0.2


def test_several_servers_with_and_without_a_shared_clock():
    def wait(service, arrival):
        return erlang_c_wait(arrival, service, 3)[None]

    assert_matches(run(Network([Exp(1)], [Exp(2)], servers=3), "wait", 4e6)["wait"], wait, 1, 2)
    separate = Network([Weibull(1, 1)], [Exp(2)], servers=3)
    estimate = run(separate, "wait", 4e6, wrt=["services[0].scale", "arrivals"])["wait"]
    assert_matches(estimate, lambda scale, arrival: wait(1 / scale, arrival), 1, 2)


def test_renewal_arrivals_regenerate_when_they_find_it_empty():
    def wait(service, rate):
        load = rate / (2 * service)
        root = (1 + 4 * load - jnp.sqrt(1 + 8 * load)) / 2
        return (root / (service * (1 - root)))[None]

    assert_matches(run(Network([Exp(1)], [Erlang(2, 1.2)]), "wait", 4e6)["wait"], wait, 1, 1.2)


def test_abandonment_by_erlang_a():
    def gone(service, arrival, patience):
        deaths = [min(n, 2) * service + max(n - 2, 0) * patience for n in range(1, 9)]
        law = stationary(birth_death([arrival] * 8, deaths))
        return (patience * law @ np.maximum(np.arange(9) - 2, 0) / (arrival * (1 - law[8])))[None]

    desk = Network([Exp(1)], [Exp(2)], servers=2, room=8, patience=[Exp(0.5)])
    assert_matches(run(desk, "abandonment", 1e7)["abandonment"], gone, 1, 2, 0.5)


def test_class_changes_and_a_row_that_sums_to_one():
    """A first visit leads to a second with probability p. Jackson's formula applies."""

    def number(p):
        return 1 / (1 / (0.3 * (1 + p)) - 1)

    network = Network(
        {"first": [Exp(1)], "again": [Exp(1)], "done": [None]},
        {"first": [Exp(0.3)]},
        routing={"again": [[1]]},
        class_changes=[{"first": {"again": 0.5, "done": 0.5}, "again": {"done": 1}}],
        discipline="random",
    )
    assert network.class_changes[0]["first"] == {"again": 0.5, "done": "rest"}
    assert_matches(run(network, "total_number", wrt="class_changes")["total_number"], number, 0.5)


@pytest.mark.study
def test_a_mixed_network():
    """A closed customer and Poisson arrivals share a server, in order. BCMP gives the mean."""
    network = Network(
        {"closed": [Exp(1), Exp(1)], "open": [Exp(1), None]},
        {"open": [Exp(0.4), None]},
        routing={"closed": [[0, 1], [1, 0]]},
        population={"closed": [1, 0]},
    )

    def number(arrival):
        closed = 1 / (2 - arrival)
        return arrival / (1 - arrival) * (1 + closed) + 1

    assert_matches(run(network, "total_number", 1e7, wrt="arrivals")["total_number"], number, 0.4)


def test_joining_the_shortest_queue():
    def number(first, second):
        states = list(itertools.product(range(4), repeat=2))
        moves = []
        for here, (a, b) in enumerate(states):
            shares = ((a < b) + (a == b) / 2, (b < a) + (a == b) / 2)
            moves += [(here, here + 4, 1.2 * shares[0])] * (a < 3) + [(here, here - 4, first)] * (
                a > 0
            )
            moves += [(here, here + 1, 1.2 * shares[1])] * (b < 3) + [(here, here - 1, second)] * (
                b > 0
            )
        return stationary(generator(16, moves)) @ np.sum(states, axis=1)

    network = Network(
        [Deterministic(0), Exp(1), Exp(0.6)],
        [Exp(1.2), None, None],
        [ShortestQueue([1, 2]), None, None],
        room=3,
    )
    estimate = run(network, "total_number", wrt=lambda n: n.services[1:])["total_number"]
    assert_matches(estimate, number, 1, 0.6)


def test_a_service_ends_before_a_simultaneous_arrival():
    """0.1 + 0.2 is above 0.3 in floating point, but the second arrival must find room."""
    line = Network([Deterministic(0.1 + 0.2)], [Deterministic(0.3)], room=1, overflow=1)
    result = rg.finite_horizon(
        line, key=KEY, time=3.1, replications=200, wrt=(), measures="throughput"
    )
    assert result["throughput"].value[0] == pytest.approx(9 / 3.1)


@given(st.integers(1, 3), st.floats(0.2, 0.7), st.floats(0.05, 0.5))
def test_flow_is_conserved(servers, load, back):
    network = Network(
        [Exp(1), Exp(2)], [Exp(load * (1 - back)), None], [[0, 1], [back, 0]], servers
    )
    flow = run(network, "throughput", 3e5, wrt=())["throughput"]
    assert_close(flow.value, flow.stderr, load)


def test_ten_routing_probabilities_of_a_tenth():
    network = Network([Exp(2)] * 10, routing=[[0.1] * 10] * 10, population=[1] + [0] * 9)
    number = run(network, "number", 2e6, wrt=())["number"]
    assert_close(number.value, number.stderr, 0.1)


ONE, TWO = ([Exp(1)], [Exp(0.5)]), ([Exp(1), Exp(1)], [Exp(0.5), None])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network(*TWO, [[0.6, 0.6], [0, 0]]), r"sum of routing\[0\] must be at most 1"),
        (lambda: Network(*TWO, [[0, 0.5], [-0.1, 0]]), r"routing\[1\]\[0\] must lie between"),
        (lambda: Network(*TWO, [[0, np.nan], [0, 0]]), r"routing\[0\]\[1\] must lie between"),
        (lambda: Network(*TWO, [[0, 1, 0], [0, 0, 0]]), r"routing\[0\] has 3 entries"),
        (lambda: Network(*TWO, [[0, 1]]), "routing has 1 entries"),
        (lambda: Network(*TWO, [0, 0.5]), r"routing\[1\] must be a list"),
        (lambda: Network(*TWO, servers=[1, 0]), r"servers\[1\] must be a whole number"),
        (lambda: Network(*TWO, room=[1, 2, 3]), "room has 3 entries"),
        (lambda: Network([Exp(1), None], TWO[1], [[0, 1], [0, 0]]), r"services\[1\] is None"),
        (lambda: Network([Exp(1)], [0.5]), r"arrivals\[0\] must be a law"),
        (lambda: Network([Exp(1)]), "no customers"),
        (lambda: Network(*ONE, discipline="lifo"), r"discipline\[0\] must be one of"),
        (lambda: Network({"a": ONE[0]}, {"b": ONE[1]}), "class 'b', but services does not"),
        (lambda: Network({"a": ONE[0]}, ONE[1]), "arrivals must be a dict by class"),
        (lambda: two_classes(priorities=[0, 1]), "priorities"),
        (lambda: two_classes(class_changes=[{"a": {"b": 0.5}}]), "must sum to 1"),
        (lambda: Network([Exp(1)], routing=[[1]], population=3, room=2), "population"),
    ],
)
def test_a_bad_description_names_its_field(build, message):
    with pytest.raises(rg.ArgumentError, match=message):
        build()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Network([Exp(1), Exp(0.4)], TWO[1], [[0, 1], [0, 0]]), "station 1 at 1.25 times"),
        (Network([Exp(1), Exp(0.5)], TWO[1], [[0, 1], [0, 0]]), "station 1 at 1.00 times"),
        (Network(*TWO, [[0, 1], [1, 0]]), "never lets customers leave station"),
        (Network([Exp(1), Exp(1)], routing=[[0, 0.5], [1, 0]], population=[2, 0]), "drain"),
    ],
)
def test_a_network_without_a_steady_state(network, message):
    with pytest.raises(rg.UnstableError, match=message):
        rg.steady_state(network, key=KEY)
