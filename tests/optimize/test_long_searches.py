"""Checkpoints, small budgets, whole numbers and policies."""

import json
import warnings

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from support import KEY, assert_close, erlang_c_wait, mm1

import jaxregen as rg
from jaxregen._optimize.lattice import read_lattice
from jaxregen._optimize.objective import Objective
from jaxregen._optimize.policy.rollouts import Rollouts
from jaxregen.laws import Exponential
from jaxregen.models import Inventory, LinearPolicy, Network


def cost(model, means):
    return means["sojourn"] + 0.1 * model.service.rate**2


def tune(goal=cost, model=None, **options):
    options = {"key": KEY, "wrt": "service.rate", "steps": 2e5, **options}
    return rg.minimize(goal, model or mm1(1.5, 5.0), **options)


class Killed(BaseException):
    pass


def resumed(search, kind, method, after, path, monkeypatch):
    """The search, killed after so many calls of a method; and the calls that it then took."""
    calls, original = [], getattr(kind, method)

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == after:
            raise Killed
        return original(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(kind, method, counted)
        with pytest.raises(Killed):
            search(checkpoint=path)
        return search(checkpoint=path), len(calls) - after


def assert_same(one, other):
    parts = ((x.model, x.cost, x.steps, x.trace.cost, x.covariance) for x in (one, other))
    assert jax.tree.all(jax.tree.map(np.array_equal, *parts))


def test_a_small_problem_takes_few_steps():
    best = tune(steps=1e5)
    assert best.steps < 2e5 and best.converged
    assert best.strategy == json.loads(best.to_json())["strategy"] == "newton"
    assert "newton" in str(best)
    assert_close(best.model.service.rate, best.stderr.service.rate, 2.829356)


def test_a_search_leaves_room_for_its_interval_under_max_steps():
    best = tune(steps=1e6, max_steps=1e6)
    assert best.steps < 1.02e6 and best.converged
    assert_close(best.model.service.rate, best.stderr.service.rate, 2.829356)


def short_budget_search(*arguments, **options):
    with pytest.warns(rg.JaxregenWarning) as caught:
        best = rg.minimize(*arguments, **options)
    assert any("used up max_steps" in str(each.message) for each in caught)
    assert best.strategy == "short-budget"
    assert not best.converged and np.all(np.isinf(jax.tree.leaves(best.stderr)))
    return best


def test_a_short_budget_search_comes_near_the_best_levels_of_stock():
    def exact_cost(low, high):
        """A period starts at `high`, or evenly between the two."""
        between = (high - low) * ((high + low) / 2 - 1) + 20 * (np.exp(-low) - np.exp(-high))
        return (8 + high - 1 + 20 * np.exp(-high) + between) / (1 + high - low)

    least = exact_cost(np.log(4), np.log(4) + 4)
    for key in jax.random.split(KEY, 3):
        best = short_budget_search(
            lambda _, means: 8 * means["orders"] + means["on_hand"] + 19 * means["backorders"],
            Inventory(Exponential(1), reorder_point=6.0, order_up_to=20.0),
            key=key,
            wrt=["reorder_point", "order_up_to"],
            steps=4e5,
            max_steps=4e5,
        )
        assert best.steps < 4.4e5
        assert least <= exact_cost(best.model.reorder_point, best.model.order_up_to) < 1.01 * least


def test_a_short_budget_search_keeps_to_a_constraint():
    best = short_budget_search(
        lambda model, _: model.service.rate,
        mm1(1.5, 5.0),
        key=KEY,
        wrt="service.rate",
        constraints=lambda _, means: means["sojourn"] - 1,
        steps=2e5,
        max_steps=2e5,
    )
    assert best.model.service.rate == pytest.approx(2.5, rel=0.02)


def tail(model, means):
    return means.quantile("wait", 0.9) + 0.3 * model.service.rate


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"optimizer": optax.adam(0.1)}, pytest.param({"goal": tail}, marks=pytest.mark.study)],
)
def test_a_killed_search_goes_on_to_the_same_numbers(options, tmp_path, monkeypatch):
    def search(**more):
        return tune(**options, **more)

    again, _ = resumed(search, Objective, "simulate", 30, tmp_path / "file", monkeypatch)
    assert_same(again, search())
    # The file now has all but the first run, which checks it, and the last.
    _, runs = resumed(search, Objective, "simulate", 1, tmp_path / "file", monkeypatch)
    assert runs == 2


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
def test_a_checkpoint_refuses_another_search(tmp_path):
    tune(checkpoint=(path := tmp_path / "file"))
    before = path.read_bytes()
    for options, what in (
        ({"key": jax.random.key(1)}, "another key"),
        ({"steps": 3e5}, "another steps"),
        ({"model": mm1(1.4, 5.0)}, "another model"),
        ({"bounds": (2, 9)}, "bounds"),
        ({"goal": lambda m, x: cost(m, x) + jax.nn.relu(3 - m.service.rate)}, "another cost"),
    ):
        with pytest.raises(ValueError, match=what):
            tune(checkpoint=path, **options)
    assert path.read_bytes() == before
    header = json.dumps({"kind": "jaxregen search", "format": 99}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8))
    path.write_bytes(before[:100])
    for file, message in ((tmp_path / "new.npz", "format 99"), (path, "damaged")):
        with pytest.raises(ValueError, match=message):
            tune(checkpoint=file)


def staffing(goal, **options):
    return rg.minimize(goal, mm1(2.4, 1.0, servers=5), key=KEY, **{"wrt": "servers", **options})


def test_the_best_number_of_servers(tmp_path, monkeypatch):
    costs = {n: erlang_c_wait(2.4, 1.0, n) + 0.3 * n for n in range(3, 9)}

    def search(**options):
        return staffing(
            lambda m, x: x["wait"] + 0.3 * m.servers, steps=1e7, confidence=0.99, **options
        )

    best = search()
    for after in (5, 1):
        again, runs = resumed(search, Objective, "simulate", after, tmp_path / "file", monkeypatch)
        assert_same(again, best)
        assert again.selection == best.selection and again.means["wait"].value > 0
    assert runs == 2
    assert best.model.servers == min(costs, key=costs.get) == best.selection.choice["servers"]
    assert best.converged and best.selection.probability == 0.99 and "0.99" in str(best)
    assert best.strategy == "integer-descent"
    assert_close(best.cost, best.cost_stderr, costs[4])
    assert_close(*best.selection.neighbours[5,], costs[5])


def test_a_neighbour_that_is_too_slow_to_simulate_is_not_thereby_worse():
    """Three servers cost 3.5, and four cost 4. Two cannot keep up, which needs no run to show."""
    queue, options = mm1(2.999, 1.0, servers=5), {"key": KEY, "wrt": "servers", "steps": 2e6}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = rg.minimize(lambda m, x: m.servers + 0.0005 * x["wait"], queue, **options)
    if best.model.servers != 3:
        assert (best.outcome, best.selection.probability) == ("unfinished", 0)
        assert any("{'servers': 3} did not settle" in str(each.message) for each in caught)
    best = staffing(lambda m, x: m.servers + 0.0005 * x["wait"], steps=2e6)
    assert (best.model.servers, best.selection.probability) == (3, 0.95)


def test_the_fewest_servers_that_meet_a_target():
    def search(target, **options):
        return staffing(
            lambda m, x: m.servers,
            constraints=lambda m, x: x["wait"] - target,
            steps=1e7,
            **options,
        )

    assert erlang_c_wait(2.4, 1.0, 4) < 0.5 < erlang_c_wait(2.4, 1.0, 3)
    assert search(0.5, wrt=lambda model: model.servers).model.servers == 4
    with pytest.warns(rg.JaxregenWarning, match="Neither it nor a neighbour"):
        best = search(0.01, bounds=(4, 5))
    assert (best.outcome, best.selection.probability) == ("infeasible", 0)


@pytest.mark.study
def test_servers_and_their_speed_together():
    def total(servers, rate, wait):
        return wait + 1 / rate + servers * (0.1 + 0.1 * rate**2)

    def least(n):
        return optimize.minimize_scalar(
            lambda rate: total(n, rate, erlang_c_wait(2.4, rate, n)), bounds=(2.41 / n, 9)
        )

    best = staffing(
        lambda m, x: total(m.servers, m.service.rate, x["wait"]), wrt=["servers", "service.rate"]
    )
    assert best.model.servers == min(range(1, 7), key=lambda n: least(n).fun) and best.converged
    assert_close(best.model.service.rate, best.stderr.service.rate, least(best.model.servers).x)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 4), min_size=3, max_size=3))
def test_neighbours_keep_a_budget(servers):
    line = Network([Exponential(1.0)] * 3, [Exponential(0.1)] * 3, servers=servers)
    lattice = read_lattice(line, "servers", None, {"servers": sum(servers)})[0]
    near = list(lattice.neighbours(lattice.start))
    assert len(set(near)) == 2 * sum(n > 1 for n in servers)
    assert all(sum(lattice.place(line, point).servers) == sum(servers) for point in near)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 1}, "confidence"),
        ({"tolerance": -1}, "tolerance"),
        ({"wrt": "service.rate", "tolerance": 1}, "names none"),
        ({"budget": {"servers": 9}}, "must start at"),
        ({"wrt": ["servers", "service"], "bounds": (1, 9)}, "by name"),
        ({"checkpoint": 3}, "path of a file"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ValueError, match=message):
        staffing(cost, **options)


def test_a_policy_learns_the_c_mu_rule_and_resumes(tmp_path, monkeypatch):
    """The slow class costs so much more that it should go first."""
    network = Network(
        {"fast": [Exponential(1.5)], "slow": [Exponential(1.0)]},
        {"fast": [Exponential(0.3)], "slow": [Exponential(0.4)]},
        preemptive=True,
        scheduling=LinearPolicy(1, 2),
    )

    def search(**options):
        return rg.minimize(
            lambda m, means: means["number/fast"][0] + 4 * means["number/slow"][0],
            network,
            **{"key": KEY, "wrt": "scheduling", "steps": 6e6, **options},
        )

    best = search()
    least = 4 * 0.4 / 0.6 + 0.3 * (1 / 1.5 / 0.6 + (0.3 / 1.5**2 + 0.4) / (0.6 * 0.4))
    assert best.trace.cost[0] > 1.1 * least and best.converged
    assert best.strategy == "natural-gradient"
    assert_close(best.cost, best.cost_stderr, least)
    again, rounds = resumed(search, Rollouts, "advance", 9, tmp_path / "file", monkeypatch)
    assert_same(again, best)
    assert rounds == len(best.trace.cost) - 8
