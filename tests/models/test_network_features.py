"""Each feature of a network, against an exact chain or a formula."""

import math

import jax
import numpy as np
import pytest
from chains import Chain, assert_agrees
from scipy.linalg import expm
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Discrete, Erlang, Geometric, Uniform, Weibull
from jaxregen.laws import Exponential as Exp
from jaxregen.models import Clock, Fork, Network, Schedule


def run(network, measures, steps=5e6, **options):
    return rg.steady_state(network, key=KEY, steps=steps, measures=measures, **options)


def blocking_line(first, second, third, arrival):
    """Room for 30, 1 and 2. A state has the numbers, and whether the first two are blocked."""

    def settled(a, b, c, x, y):
        if y and c < 2:
            b, c, y = b - 1, c + 1, 0
        return (a - 1, b + 1, c, 0, y) if x and b < 1 else (a, b, c, x, y)

    def moves(state):
        a, b, c, x, y = state
        yield (a + 1, b, c, x, y), arrival * (a < 30)
        yield settled(a, b, c, 1, y), first * (a > 0 and not x)
        yield settled(a, b, c, x, 1), second * (b > 0 and not y)
        yield settled(a, b, c - 1, x, y), third * (c > 0)

    return Chain((0,) * 5, moves)


def test_blocking_cascades_up_a_line_and_ipa_holds():
    line = Network(
        [Exp(1.5), Exp(1.2), Exp(1)],
        [Exp(0.35), None, None],
        np.eye(3, k=1),
        room=[None, 1, 2],
        when_full="block",
    )
    result, point = run(line, ["number", "blocked"]), (1.5, 1.2, 1, 0.35)
    for name, level in (("number", lambda s: s[:3]), ("blocked", lambda s: (*s[3:], 0))):
        assert_agrees(
            result[name], lambda *p, f=level: blocking_line(*p).mean(f), *point, method="ipa"
        )


def test_two_feeders_of_a_blocked_station_go_in_by_turn_and_get_no_ipa():
    def number(first, second, third):
        def moves(state):
            a, b, full, blocked = state
            for i, rate in enumerate((first, second)):
                if state[i] < 2:
                    yield (a + (i == 0), b + (i == 1), full, blocked), (0.5, 0.7)[i]
                if state[i] and i not in blocked:
                    on = (a - (i == 0), b - (i == 1), 1, ())
                    yield (a, b, 1, (*blocked, i)) if full else on, rate
            if full:
                i = blocked[0] if blocked else None
                yield (a - (i == 0), b - (i == 1), int(bool(blocked)), blocked[1:]), third

        return Chain((0, 0, 0, ()), moves).mean(lambda state: state[:3])

    network = Network(
        [Exp(1), Exp(2), Exp(1.2)],
        [Exp(0.5), Exp(0.7), None],
        [[0, 0, 1], [0, 0, 1], None],
        room=[2, 2, 1],
        when_full="block",
    )
    assert_agrees(run(network, "number", 1e7, wrt="services")["number"], number, 1, 2, 1.2)


def test_a_deadlock_names_its_stations():
    ring = [[0, 1, 0], [0, 0, 1], [0, 0.5, 0]]
    network = Network(
        [Exp(1)] * 3, [Exp(0.3), None, None], ring, room=[None, 1, 1], when_full="block"
    )
    with pytest.raises(rg.ModelError, match="deadlock among the stations 1 and 2"):
        run(network, "total_number", wrt=())


def cyclic(rates_in_part, lengths, level):
    """The mean of `level` in each part of the period, for a birth-death chain on 0 to 40."""

    def generator(up, down):
        matrix = np.diag(up, 1) + np.diag(down, -1)
        return matrix - np.diag(matrix.sum(axis=1))

    blocks = [
        np.block([[generator(*own), np.eye(41)], [np.zeros((41, 82))]]) for own in rates_in_part
    ]
    steps = [expm(block * length)[:41] for block, length in zip(blocks, lengths, strict=True)]
    period = np.linalg.multi_dot([np.eye(41), *(step[:, :41] for step in steps)])
    law, means = np.linalg.matrix_power(period, 1024)[0], []
    for step, length in zip(steps, lengths, strict=True):
        law, means = law @ step[:, :41], [*means, law @ step[:, 41:] @ level / length]
    return np.array(means)


def test_scheduled_arrivals_by_part_and_over_whole_periods():
    def number(service, low, high):
        parts = [(np.full(40, rate), np.full(40, service)) for rate in (low, high, 0.0)]
        return cyclic(parts, (2, 1, 3), np.arange(41))[:, None]

    shop = Network([Exp(1)], [Schedule(values=[0.5, 2, 0], ends=[2, 3, 6])])
    result = run(shop, ["number", "number_by_part", "wait_by_part"], 1e7)
    assert_agrees(result["number_by_part"], number, 1, 0.5, 2)
    assert_agrees(result["number"], lambda *p: np.array([2, 1, 3]) @ number(*p) / 6, 1, 0.5, 2)
    # By Poisson arrivals, one who comes in a part waits for all who are there.
    wait = result["wait_by_part"]
    assert_close(wait.value[:2], wait.stderr[:2], number(1, 0.5, 2)[:2])
    assert wait.value[2] == 0


def test_a_schedule_that_never_empties_is_batched_by_whole_periods():
    shop = Network([Exp(0.5)], [Schedule([30, 10], [1, 4])], servers=None)
    result = run(shop, "number", 2e6, wrt="services")
    assert result.estimator == "batch-means"
    assert_agrees(result["number"], lambda rate: [15 / rate], 0.5)


def test_a_server_finishes_its_customer_after_its_shift():
    """Two servers for 3, then none for 1. A state is the number present and the number served."""

    def number(service, arrival):
        states = [(n, b) for n in range(9) for b in range(min(n, 2) + 1)]
        law, mean, steps = None, 0.0, []
        for staff, length in ((2, 3.0), (0, 1.0)):
            rates, start = (np.zeros((len(states),) * 2) for _ in range(2))
            for i, (n, b) in enumerate(states):
                start[i, states.index((n, max(b, min(n, staff))))] = 1
                if n < 8:
                    rates[i, states.index((n + 1, b + (b < staff)))] += arrival
                if b:
                    rates[i, states.index((n - 1, max(b - 1, min(n - 1, staff))))] += b * service
            rates -= np.diag(rates.sum(axis=1))
            block = np.block([[rates, np.eye(len(states))], [np.zeros_like(rates)] * 2])
            steps.append(start @ expm(block * length)[: len(states)])
        size = len(states)
        law = np.linalg.matrix_power(steps[0][:, :size] @ steps[1][:, :size], 512)[0]
        for step in steps:
            law, mean = law @ step[:, :size], mean + law @ step[:, size:] @ np.array(states)[:, 0]
        return [mean / 4]

    desk = Network([Exp(1)], [Exp(0.9)], servers=[Schedule([2, 0], [3, 4])], room=8)
    assert_agrees(run(desk, "number", 1e7)["number"], number, 1, 0.9)


def test_batches_of_a_random_size():
    def number(service, arrival, p):
        load = arrival / (p * service)
        return [load / (1 - load) / p]

    shop = Network([Exp(2)], [Exp(0.5)], batches=[Geometric(0.5)])
    estimate = run(shop, "number", 1e7)["number"]
    assert_agrees(estimate, number, 2, 0.5, 0.5)
    assert (estimate.method.services[0].rate, estimate.method.batches[0].p) == ("ipa", "lr")


def test_the_sizes_of_a_batch_are_no_parameters():
    for law in (Deterministic(3), Discrete([1, 3], [0.5, 0.5])):
        shop = Network([Exp(2)], [Exp(0.2)], batches=law)
        with pytest.raises(rg.ArgumentError, match=r"no parameter 'batches\[0\].value"):
            run(shop, "number", wrt=f"batches[0].{'values' if type(law) is Discrete else 'value'}")


def test_balking():
    def chain(service, arrival):
        def moves(n):
            yield n + 1, arrival / (n + 1) * (n < 30), "joins"
            yield n - 1, service * (n > 0)

        return Chain(0, moves)

    shop = Network([Exp(1)], [Exp(1.5)], balking=[lambda n: n / (n + 1)])
    result = run(shop, ["number", "balking"])
    assert_agrees(result["number"], lambda s, a: [a / s], 1, 1.5, method="lr")
    assert_agrees(result["balking"], lambda s, a: [1 - chain(s, a).rate("joins") / a], 1, 1.5)


def test_processor_sharing_depends_on_the_mean_alone():
    def sojourn(low, high, arrival):
        return [1 / (2 / (low + high) - arrival)]

    shop = Network([Uniform(0.2, 1)], [Exp(1)], discipline="ps")
    assert_agrees(run(shop, "sojourn", 3e6)["sojourn"], sojourn, 0.2, 1, 1, method="ipa")


def test_two_classes_share_two_servers():
    """As many are present as in M/M/2, and each class has its share of the load."""

    def number(first, second):
        load = 0.6 * 2 / first + 0.3 / second
        return [0.6 * 2 / first / load * 4 * load / (4 - load**2)]

    services, arrivals = {"a": [Erlang(2, 2)], "b": [Exp(0.5)]}, {"a": [Exp(0.6)], "b": [Exp(0.3)]}
    shop = Network(services, arrivals, servers=2, discipline="ps")
    assert_agrees(run(shop, "number/a", 1.5e7, wrt="services")["number/a"], number, 2, 0.5)


def test_late_and_the_quantiles_of_a_customers_times():
    shop = Network([Exp(1)], [Exp(0.6)], late=2)
    estimate = run(shop, "late")["late"]
    assert_agrees(estimate, lambda s, a: [a / s * np.exp(2 * (a - s))], 1, 0.6, method="lr")
    wait = rg.quantile(shop, "wait", 0.9, key=KEY, steps=1e7)
    assert_agrees(wait, lambda s, a: np.log(10 * a / s) / (s - a), 1, 0.6)


@pytest.mark.study
def test_the_quantiles_of_the_time_in_a_station_and_in_the_network():
    line = Network([Exp(1), Exp(1)], [Exp(0.5), None], np.eye(2, k=1))
    for name, truth in (("sojourn[1]", 2 * np.log(10)), ("total_sojourn", 2 * 3.8897202)):
        found = rg.quantile(line, name, 0.9, key=KEY, wrt=())
        assert_close(found.value, found.stderr, truth)


def test_last_come_first_served_waits_for_a_busy_period():
    def late(service, arrival):
        rates = np.diag(np.full(59, arrival), 1) + np.diag(np.full(59, service), -1)
        rates -= np.eye(60) * (arrival + service)
        return [arrival / service * expm(1.5 * rates)[0].sum()]

    shop = Network([Exp(1)], [Exp(0.6)], discipline="lcfs", late=[1.5])
    assert_agrees(run(shop, "late")["late"], late, 1, 0.6)


def test_unlimited_servers_with_any_law():
    def number(shape, scale, arrival):
        return [arrival * scale * math.gamma(1 + 1 / shape)]

    result = run(Network([Weibull(1.5, 2)], [Exp(50)], servers=None), None, 2e6)
    assert_agrees(result["number"], number, 1.5, 2, 50, method="ipa")
    assert result["wait"].value == 0


def test_fork_and_join():
    """Two like branches have a closed form (Nelson and Tantawi 1988). Each has half the slope."""

    def time(first, second, arrival):
        rate = (first + second) / 2
        return (12 - arrival / rate) / 8 / (rate - arrival) + 1 / (4 - arrival)

    network = Network([Exp(4), Exp(1), Exp(1)], [Exp(0.5), None, None], [Fork([1, 2]), None, None])
    wrt = ["services[1]", "services[2]", "arrivals"]
    estimate = run(network, "total_sojourn", wrt=wrt)["total_sojourn"]
    assert_agrees(estimate, time, 1, 1, 0.5, method="ipa")


def test_parts_that_overtake_join_their_own_job():
    def time(second, third):
        return 1 / 3 + 1 / second + 1 / third - 1 / (second + third) + 1 / 5

    services, routing = (
        [Exp(3), Exp(1), Exp(2), Exp(5)],
        [Fork([1, 2], join=3), *[[0, 0, 0, 1]] * 2, 0],
    )
    network = Network(services, [Exp(1), None, None, None], routing, servers=None)
    estimate = run(network, "total_sojourn", 1e7, wrt=["services[1]", "services[2]"])
    assert_agrees(estimate["total_sojourn"], time, 1, 2, method="lr")


def test_time_in_the_network_goes_by_the_class_of_entry():
    network = Network(
        {"a": [Exp(2), None], "b": [Exp(0.5), None], "c": [None, Exp(1)]},
        {"a": [Exp(0.2), None], "b": [Exp(0.3), None]},
        routing={"c": [[0, 1], None]},
        servers=[None, 1],
        class_changes=[{"a": {"c": 1}, "b": {"c": 1}}, None],
    )
    result = run(network, ["total_sojourn/a", "total_sojourn/b"], 2e6, wrt=())
    for name, truth in (("a", 0.5 + 2), ("b", 2 + 2)):
        found = result[f"total_sojourn/{name}"]
        assert_close(found.value, found.stderr, truth)


def test_a_centre_with_500_agents():
    def gone(service, arrival, patience):
        deaths = [min(n, 500) * service + max(n - 500, 0) * patience for n in range(1, 900)]
        logs = np.r_[0, np.cumsum(np.log(arrival) - np.log(deaths))]
        law = np.exp(logs - logs.max())
        return [patience * law @ np.maximum(np.arange(900) - 500, 0) / law.sum() / arrival]

    assert gone(1, 510, 0.5)[0] == pytest.approx(0.02605, abs=1e-5)
    centre = Network([Exp(1)], [Exp(510)], servers=500, patience=[Exp(0.5)])
    found = run(centre, "abandonment", 3e7, wrt=())["abandonment"]
    assert_close(found.value, found.stderr, gone(1, 510, 0.5))


def test_patience_that_is_not_exponential():
    """Two phases of patience, one server and two places in line, which a state lists by phase."""

    def gone(service, arrival, phase):
        def moves(state):
            busy, line = state
            yield (1, (*line, 0)[: 2 * busy]), arrival * (len(line) < 2), "in"
            yield (int(bool(line)), line[1:]), service * busy
            for i, own in enumerate(line):
                after = (*line[:i], *[1] * (not own), *line[i + 1 :])
                yield (1, after), phase, "gone" if own else ""

        chain = Chain((0, ()), moves)
        return [chain.rate("gone") / chain.rate("in")]

    desk = Network([Exp(1)], [Exp(1.2)], room=3, patience=[Erlang(2, 1.5)])
    assert_agrees(run(desk, "abandonment", 4e6)["abandonment"], gone, 1, 1.2, 1.5)


def test_ipa_up_to_a_time_for_levels_and_the_score_for_counts():
    def number(service, arrival):
        rates = np.diag(np.full(40, arrival), 1) + np.diag(np.full(40, service), -1)
        block = np.block([[rates - np.diag(rates.sum(1)), np.eye(41)], [np.zeros((41, 82))]])
        return [expm(5 * block)[0, 41:] @ np.arange(41) / 5]

    shop, options = Network([Exp(1)], [Exp(1.2)]), {"key": KEY, "time": 5, "replications": 3e5}
    result = rg.finite_horizon(shop, measures=["number", "arrived"], **options)
    assert_agrees(result["number"], number, 1, 1.2, method="ipa")
    assert_agrees(result["arrived"], lambda s, a: [5 * a], 1, 1.2, method="lr")


def test_fixed_services_in_line_have_a_kink_only_where_they_are_equal():
    """A customer waits in all as long as at the slowest station alone (Friedman 1965)."""

    def time(first, second, arrival):
        slowest = max(first, second)
        return first + second + arrival * slowest**2 / (2 * (1 - arrival * slowest))

    def line(first):
        return Network([Deterministic(first), Deterministic(0.8)], [Exp(0.7), None], np.eye(2, k=1))

    found = run(line(0.6), "total_sojourn", 3e6)["total_sojourn"]
    assert_agrees(found, time, 0.6, 0.8, 0.7, method="ipa")
    with pytest.warns(rg.JaxregenWarning, match="Ties make a kink"):
        found = run(line(0.8), "total_sojourn", 3e6)["total_sojourn"]
    slopes, errors = (jax.tree.leaves(tree)[:2] for tree in (found.grad, found.grad_stderr))
    assert_close(slopes, errors, (time(0.8 + 1e-7, 0.8, 0.7) - time(0.8, 0.8, 0.7)) / 1e-7)


def test_a_subclass_with_its_own_clocks_gets_neither_ipa_nor_the_calendar():
    class Hurried(Network):
        def clocks(self, customers):
            speed = customers.present.by_station[:1]
            return super().clocks(customers) | {"service": Clock(self.services, speed > 0, speed)}

    found = run(Hurried([Exp(2)], [Exp(1)]), "number", 2e6)["number"]
    assert_agrees(found, lambda service, arrival: [arrival / service], 2, 1, method="lr")


def test_two_streams_leave_a_throughput_free_of_the_services():
    network = Network([Exp(1), Exp(1.5)], [Exp(0.5), Exp(0.4)], [[0, 1], [0, 0]])
    result = run(network, ["throughput", "number"], 4e6, wrt="services")
    assert_agrees(result["number"], lambda a, b: [0.5 / (a - 0.5), 0.9 / (b - 0.9)], 1, 1.5)
    np.testing.assert_allclose(jax.tree.leaves(result["throughput"].grad), 0, atol=1e-12)


def test_twenty_stations_with_feedback_by_ipa():
    rates, routing = np.linspace(1.8, 2.3, 20), np.eye(20, k=1)
    routing[19, 0] = 0.2

    def number(*point):
        return sum(1 / (rate * 0.8 / point[20] - 1) for rate in point[:20])

    line = Network([Exp(rate) for rate in rates], [Exp(1)] + [None] * 19, routing)
    found = run(line, "total_number", 1e7, wrt=["services", "arrivals"])["total_number"]
    assert_agrees(found, number, *rates, 1, method="ipa")
    slopes, errors = (np.array(jax.tree.leaves(tree)) for tree in (found.grad, found.grad_stderr))
    assert np.median(errors / np.abs(slopes)) < 0.02


ONE, PAIR = ([Exp(1)], [Exp(0.5)]), ([Exp(1)] * 2, [Exp(0.5), None])
TRIO, CLASSES = (
    ([Exp(1)] * 3, [Exp(0.2), None, None]),
    ({"a": ONE[0], "b": ONE[0]}, {"a": ONE[1], "b": ONE[1]}),
)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network(*ONE, when_full="wait"), r"when_full\[0\] must be one of"),
        (lambda: Network(*ONE, batches=[Exp(1)]), r"batches\[0\] must be a law of whole"),
        (lambda: Network(*PAIR, np.eye(2, k=1), batches=[None, 2]), "nobody comes to that"),
        (lambda: Network(*ONE, balking=0.5), r"balking\[0\] must be a function"),
        (lambda: Network(*ONE, late=-1), r"late\[0\] must be a time"),
        (lambda: Network(*ONE, discipline="ps", late=1), 'discipline="ps" and late'),
        (lambda: Network(*CLASSES, priorities={"a": 1}, discipline="ps"), "and priorities"),
        (lambda: Network(*ONE, servers=Schedule([0, 0], [1, 2])), "no server at any time"),
        (lambda: Network(*ONE, servers=Schedule([1.5], [1])), r"values\[0\] must be a whole"),
        (lambda: Schedule([1, 2], [2, 1]), "ends must be above 0 and rise"),
        (lambda: Schedule([1, 2], [1]), "of one length"),
        (lambda: Schedule([1, -2], [1, 2]), r"values\[1\] must be finite and not negative"),
        (lambda: Network(ONE[0], [Schedule([1], [np.pi])], servers=Schedule([2], [1])), "period"),
        (lambda: Network(*TRIO, [Fork([1]), 0, 0]), "two or more stations"),
        (lambda: Network(*TRIO, [Fork([1, 1], join=2), 0, 0]), "come to its own join"),
        (lambda: Network(*TRIO, [Fork([1, 2]), 0, 0], room=3), "Fork and a finite room"),
        (lambda: Network([Exp(1)] * 5001), "at most 5,000 stations"),
    ],
)
def test_a_bad_feature_is_refused_by_name(build, message):
    with pytest.raises(rg.ArgumentError, match=message):
        build()


def test_a_chance_of_balking_above_one():
    with pytest.raises(rg.ModelError, match="balking must return one chance"):
        run(Network(*ONE, balking=lambda n: 1.5 * n), "number", 1e4, wrt=())
