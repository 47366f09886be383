"""Networks with no closed form: values against Ciw, and scores against finite differences."""

import ciw
import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Exponential, Gamma, Weibull
from jaxregen.models import Network, ShortestQueue

dists = ciw.dists


def priorities():
    routing = [[0.0, 0.6], [0.2, 0.0]]
    ours = Network(
        {"a": [Weibull(1.5, 0.5), Gamma(2, 0.3)], "b": [Gamma(3, 0.2), Weibull(2, 1.2)]},
        {"a": [Exponential(0.3), None], "b": [Exponential(0.5), None]},
        routing,
        servers=[1, 2],
        priorities={"a": 0, "b": 1},
    )
    theirs = ciw.create_network(
        service_distributions={
            "a": [dists.Weibull(0.5, 1.5), dists.Gamma(2, 0.3)],
            "b": [dists.Gamma(3, 0.2), dists.Weibull(1.2, 2)],
        },
        arrival_distributions={
            "a": [dists.Exponential(0.3), None],
            "b": [dists.Exponential(0.5), None],
        },
        routing={"a": routing, "b": routing},
        number_of_servers=[1, 2],
        priority_classes={"a": 0, "b": 1},
    )
    return ours, theirs, ["arrivals['b']", "services['b'][0].shape"]


def abandonment():
    routing = [[0.0, 0.7], [0.0, 0.0]]
    ours = Network(
        [Gamma(2, 0.8), Weibull(0.8, 0.6)],
        [Weibull(1.3, 1), None],
        routing,
        servers=[2, 1],
        patience=[Weibull(2, 2), None],
        line_bound=12,
    )
    theirs = ciw.create_network(
        service_distributions=[dists.Gamma(2, 0.8), dists.Weibull(0.6, 0.8)],
        arrival_distributions=[dists.Weibull(1, 1.3), None],
        routing=routing,
        number_of_servers=[2, 1],
        reneging_time_distributions=[dists.Weibull(2, 2), None],
    )
    return ours, theirs, ["arrivals[0].scale", "patience[0].scale"]


def shortest_queue():
    ours = Network(
        [Gamma(2, 0.2), Weibull(1.5, 1), Gamma(0.8, 1.5)],
        [Exponential(1), None, None],
        [ShortestQueue([1, 2]), None, None],
    )
    routers = [ciw.routing.LoadBalancing([2, 3]), ciw.routing.Leave(), ciw.routing.Leave()]
    theirs = ciw.create_network(
        service_distributions=[dists.Gamma(2, 0.2), dists.Weibull(1, 1.5), dists.Gamma(0.8, 1.5)],
        arrival_distributions=[dists.Exponential(1), None, None],
        routing=ciw.routing.NetworkRouting(routers),
        number_of_servers=[1, 1, 1],
    )
    return ours, theirs, ["services[2].shape", "arrivals"]


def sojourns_by_ciw(network, stations, runs, time=4000):
    means = []
    for seed in range(runs):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(time + 200)
        visits = [r for r in simulation.get_all_records() if 100 < r.arrival_date < time + 100]
        stays = np.array([(r.node - 1, r.exit_date - r.arrival_date) for r in visits])
        means.append([stays[stays[:, 0] == station, 1].mean() for station in range(stations)])
    return np.mean(means, axis=0), np.std(means, axis=0, ddof=1) / runs**0.5


CASES = [priorities, abandonment, shortest_queue]


@pytest.mark.parametrize("runs", [10, pytest.param(48, marks=pytest.mark.study)])
@pytest.mark.parametrize("case", CASES)
def test_values_agree_with_ciw(case, runs):
    ours, theirs, _ = case()
    found = rg.steady_state(ours, key=KEY, steps=1e6, wrt=(), measures="sojourn")["sojourn"]
    sojourn, error = sojourns_by_ciw(theirs, len(ours.servers), runs)
    # The short form would show a bias of 5% of the time at all stations together.
    assert_close(found.value, np.hypot(found.stderr, error), sojourn, sojourn.sum() * (runs < 48))


@pytest.mark.study
@pytest.mark.parametrize("case", CASES)
def test_scores_agree_with_differences(case):
    ours, _, wrt = case()
    options = {"wrt": wrt, "measures": "total_number"}
    score = rg.steady_state(ours, key=KEY, steps=2e7, **options)
    differences = rg.steady_state(ours, key=jax.random.key(1), steps=6e7, method="fd", **options)
    a, b = score["total_number"], differences["total_number"]
    assert set(jax.tree.leaves(a.method)) == {"lr"}
    slopes, errors, others, other_errors = (
        np.array(jax.tree.leaves(tree)) for tree in (a.grad, a.grad_stderr, b.grad, b.grad_stderr)
    )
    assert_close(slopes, np.hypot(errors, other_errors), others, scale=np.abs(others).max())
