"""Pre-emptive last come first served, overtime, starting populations and odd arguments."""

import math

import jax
import numpy as np
import pytest
from chains import Chain, assert_agrees
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Erlang, Gamma, LogNormal, Mixture
from jaxregen.laws import Exponential as Exp
from jaxregen.models import Network, Schedule

STACK = {"discipline": "lcfs", "preemptive": True}


def run(network, measures, steps=3e6, **options):
    return rg.steady_state(network, key=KEY, steps=steps, measures=measures, **options)


def test_preemptive_last_come_first_served_depends_on_the_mean_alone():
    def sojourn(shape, scale, arrival):
        return [1 / (1 / (shape * scale) - arrival)]

    shop = Network([Gamma(4, 0.25)], [Exp(0.6)], **STACK)
    assert sojourn(4, 0.25, 0.6) == [2.5]
    assert_agrees(run(shop, "sojourn", 2e7)["sojourn"], sojourn, 4, 0.25, 0.6, method="lr")


def test_a_newcomer_interrupts_the_first_comer_of_two_servers():
    """Services have two phases, and a state lists each customer's phase in order of arrival."""

    def chain(phase, arrival):
        def moves(state):
            yield (*state, 0), arrival * (len(state) < 5)
            for i in range(max(len(state) - 2, 0), len(state)):
                yield (*state[:i], *[1] * (not state[i]), *state[i + 1 :]), phase

        return Chain((), moves)

    shop = Network([Erlang(2, 2)], [Exp(1.5)], servers=2, room=5, **STACK)
    result = run(shop, ["number", "utilization"], 6e6)
    for name, level in (("number", len), ("utilization", lambda state: min(len(state), 2) / 2)):
        assert_agrees(result[name], lambda *p, f=level: [chain(*p).mean(f)], 2, 1.5)


def test_interrupting_and_sharing_stations_with_two_classes_have_product_form():
    """Baskett, Chandy, Muntz and Palacios (1975): a class has its load over the idle share."""
    network = Network(
        {1: [Erlang(3, 6), Deterministic(0.3)], 2: [Deterministic(1), Exp(1)]},
        {1: [Exp(0.4), None], 2: [Exp(0.2), None]},
        routing=[[0, 1], [0.2, 0]],
        discipline=["lcfs", "ps"],
        preemptive=True,
    )
    result = run(network, ["number/1", "number/2", "utilization/2"], wrt=())
    loads = np.array([[0.25, 0.15], [0.25, 0.25]])
    truths = [*(loads / (1 - loads.sum(axis=0))), loads[1]]
    for name, truth in zip(("number/1", "number/2", "utilization/2"), truths, strict=True):
        assert_close(result[name].value, result[name].stderr, truth)


def test_an_interrupted_sojourn_is_a_busy_period():
    """With fixed services it has Borel's law, and it is over 2.5 unless at most two are served."""
    shop = Network([Deterministic(1)], [Exp(0.5)], **STACK)
    assert math.exp(-0.5) < 0.7 < math.exp(-0.5) + 0.5 * math.exp(-1)
    found = rg.quantile(shop, "sojourn", 0.7, key=KEY, steps=3e5, wrt=())
    assert found.value == pytest.approx(2, rel=0.01)
    with pytest.raises(rg.ArgumentError, match="interrupts its services"):
        rg.quantile(shop, "wait", 0.7, key=KEY)


def desk(service, rate, servers, ends):
    return Network([service], [Exp(rate)], servers=[Schedule(servers, ends)])


@pytest.mark.parametrize(
    ("service", "servers", "ends", "capacity"),
    [
        (Exp(1), [2, 1], [1, 5], 1.3),
        (Exp(1), [1, 0], [1, 2], (2 - math.exp(-1)) / 2),
        (Exp(1), [1, 3, 1], [20, 21, 41], (43 + 2 / 3 + 1 / 2) / 41),
        (Deterministic(5), [1, 0], [1, 10], 0.1),
        (Deterministic(5), [2, 0, 2], [3, 27, 30], 4 / 30),
        (Gamma(20, 0.25), [1, 0], [1, 10], 0.1),
    ],
)
def test_a_station_with_shifts_is_refused_just_above_what_it_can_do(
    service, servers, ends, capacity
):
    assert desk(service, 0.99 * capacity, servers, ends).traffic_intensity() < 1
    with pytest.raises(rg.UnstableError, match=r"station 0 at 1\.01 times"):
        run(desk(service, 1.01 * capacity, servers, ends), "number")


@pytest.mark.filterwarnings("ignore:A draw has so heavy a tail")
@pytest.mark.parametrize(
    "service", [Exp(1), LogNormal(-1, 1.4), Mixture([Exp(50), Exp(0.1)], [0.9, 0.1])]
)
def test_no_station_with_shifts_is_refused_at_a_rate_that_it_can_do(service):
    """A closed loop keeps the station busy. A long service may well be the one to run over."""
    shifts = [Schedule([3, 0, 1], [0.5, 20, 21])]
    busy = Network([service], routing=[[1]], population=9, servers=shifts)
    options = {"time": 2100, "replications": 256, "measures": "throughput", "wrt": ()}
    capacity = rg.finite_horizon(busy, key=KEY, **options)["throughput"].value[0]

    def load(share):
        return Network([service], [Exp(share * capacity)], servers=shifts).traffic_intensity()

    assert load(0.97) < 1 < load(1.03 if service.is_memoryless() else 3)
    assert jax.jit(load)(0.97) < 1 < jax.jit(load)(3.0)


def test_fixed_times_that_just_fill_the_shifts_are_stable():
    shop = Network([Deterministic(5)], [Deterministic(10)], servers=[Schedule([1, 0], [1, 10])])
    assert shop.traffic_intensity() < 1


def test_a_shift_with_no_limit_serves_all_who_have_come():
    """One who comes in the 3 closed hours of 4 waits 1.5 on average."""
    shop = desk(Exp(2), 5, [0, None, 0], np.array([1.0, 2.0, 4.0]))
    result = run(shop, ["wait", "sojourn"], 1e6, wrt=())
    for name, truth in (("wait", 1.125), ("sojourn", 1.625)):
        assert_close(result[name].value, result[name].stderr, truth)
    with pytest.raises(rg.ArgumentError, match="rate of None"):
        Network([Exp(1)], [Schedule([1, None], [1, 2])])


def test_a_station_that_closed_customers_leave_for_good_is_empty():
    def number(second, third):
        weights = (third / second) ** np.arange(4)
        mean = weights @ np.arange(4) / weights.sum()
        return [0, mean, 3 - mean]

    routing = [[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]
    network = Network([Exp(1), Exp(1), Exp(2)], routing=routing, population=[2, 0, 1])
    result = run(network, None, 2e6, wrt=["services[1]", "services[2]"])
    assert_agrees(result["number"], number, 1, 2)
    assert [result[name].value[0] for name in ("wait", "sojourn", "throughput")] == [0, 0, 0]


def test_so_it_is_with_two_classes():
    """Three alike on a ring of two like stations: one and a half at each, and two are of "a"."""
    network = Network(
        {"a": [Exp(1)] * 3, "b": [Exp(1)] * 3},
        routing=[[0, 1, 0], [0, 0, 1], [0, 1, 0]],
        population={"a": [2, 0, 0], "b": [1, 0, 0]},
    )
    found = run(network, "number/a", 1e6, wrt=())["number/a"]
    assert_close(found.value, found.stderr, [0, 1, 1], scale=1)


def test_a_long_run_that_chance_decides_is_refused():
    network = Network(
        [Exp(1)] * 3, routing=[[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], population=[2, 0, 0]
    )
    with pytest.raises(rg.UnstableError, match="no single steady state"):
        run(network, "number")


@pytest.mark.parametrize("classes", [["a"], ["a", "b"]])
def test_the_time_in_the_network_leaves_out_closed_customers_and_forgets_the_start(classes):
    """Two start at station 0 and leave by station 1, an M/M/1 queue. Three stay at station 2."""
    network = Network(
        {name: [Exp(1)] * 3 for name in classes},
        {name: [None, Exp(0.5 / len(classes)), None] for name in classes},
        routing=[[0, 1, 0], [0, 0, 0], [0, 0, 1]],
        population={"a": [2, 0, 3]},
    )
    result = run(network, ["total_sojourn", "sojourn"], 2e6, wrt=())
    assert_close(result["total_sojourn"].value, result["total_sojourn"].stderr, 2)
    assert_close(result["sojourn"].value, result["sojourn"].stderr, [0, 2, 3], scale=1)


@pytest.mark.parametrize(("time", "wait", "sojourn"), [(10, 10 / 6, 16 / 6), (0.5, 0.4, 0.5)])
def test_those_present_at_the_start_count_up_to_a_horizon(time, wait, sojourn):
    shop = Network([Deterministic(1)], [Deterministic(6)], population=[5])
    result = rg.finite_horizon(shop, key=KEY, time=time, replications=128, wrt=())
    found = [np.ravel(result[name].value)[0] for name in ("wait", "sojourn", "total_sojourn")]
    assert found == pytest.approx([wait, sojourn, sojourn])


def test_and_in_the_shares_of_the_first_part():
    """Of five, two are served after waits of 0 and 1, and three give up at 1.5."""
    shop = Network(
        [Deterministic(1)],
        servers=[Schedule([1], [20])],
        population=[5],
        patience=[Deterministic(1.5)],
        late=0.5,
    )
    result = rg.finite_horizon(shop, key=KEY, time=10, replications=128, wrt=())
    for name, truth in (("abandonment", 0.6), ("late", 0.8), ("wait", 1.1)):
        for own in (name, f"{name}_by_part"):
            assert np.ravel(result[own].value) == pytest.approx([truth])


def test_a_dispatcher_that_takes_no_time_gives_no_warning():
    routing = [[0, 0.5, 0.5], None, None]
    network = Network([Deterministic(0), Exp(1), Exp(1)], [Exp(1.2), None, None], routing)
    result = run(network, ["number", "sojourn", "utilization"], 1e7)
    assert not result.warnings
    assert_close(result["sojourn"].value, result["sojourn"].stderr, [0, 2.5, 2.5], scale=1)


def test_an_index_that_means_nothing_is_refused():
    with pytest.raises(rg.ArgumentError, match="one number for the whole network"):
        rg.quantile(Network([Exp(1)], [Exp(0.5)]), "total_sojourn[7]", 0.5, key=KEY)
