import json

import numpy as np
import pytest
from support import KEY, Lindley, assert_close, erlang_c_wait, exact, mm1, mm1_wait, model_of

import jaxregen as rg
from jaxregen._backends import interface
from jaxregen._driver import points, screening
from jaxregen._statistics.findings import doubt_behind
from jaxregen.laws import Exponential


def test_a_grid_matches_the_formula_and_compiles_once():
    arrivals, services = np.array([0.3, 0.6, 0.8]), np.array([1.0, 1.5])
    grid = {"arrival_rate": arrivals, "service_rate": services}
    before = interface._choose.cache_info().misses
    wait = rg.sweep(Lindley(0.5, 1.0), grid, key=KEY)["wait"]
    assert interface._choose.cache_info().misses <= before + 1 and wait.value.shape == (3, 2)
    for i, j in np.ndindex(3, 2):
        value, (_, slope) = exact(mm1_wait, arrivals[i], services[j])
        assert_close(wait.value[i, j], wait.stderr[i, j], value)
        assert_close(wait.grad.service_rate[i, j], wait.grad_stderr.service_rate[i, j], slope)
    alone = rg.steady_state(Lindley(0.6, 1.5), key=KEY, steps=2e6)["wait"]
    assert wait.value[1, 1] == pytest.approx(alone.value, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "name", "status"),
    [(Lindley(0.5, 1.0), "arrival_rate", "STALLED"), (mm1(), "gap.rate", "UNSTABLE")],
)
def test_a_bad_point_is_marked_and_spoils_nothing(model, name, status):
    with pytest.warns(rg.JaxregenWarning, match="2 of 4 points have no estimate"):
        found = rg.sweep(model, {name: [0.5, 1.2, -1, 0.75]}, key=KEY, measures="wait")
    assert [rg.Status(code).name for code in found.status] == ["OK", status, "INVALID", "OK"]
    wait = found["wait"]
    assert np.isnan(wait.value[1:3]).all() and found.results[1] is None
    assert_close(wait.value[::3], wait.stderr[::3], [1, 3])
    frame = found.to_pandas()
    assert list(frame[frame.status != "ok"][name]) == [1.2, -1]
    assert json.loads(found.to_json())["rows"][3]["estimate"] is None
    assert status.lower() in str(found)


def test_a_grid_over_servers_and_a_list_of_models():
    options = {"key": KEY, "measures": "wait"}
    grid = rg.sweep(mm1(0.8), {"servers": [1, 2]}, **options)["wait"]
    assert_close(grid.value, grid.stderr, [erlang_c_wait(0.8, 1.0, c) for c in (1, 2)])
    listed = rg.sweep([mm1(0.8), mm1(0.8, servers=2)], **options)["wait"]
    np.testing.assert_array_equal(listed.value, grid.value)


def test_a_sweep_of_finite_runs():
    rates = np.array([1.0, 3.0])
    options = {"horizon": {"steps": 2}, "replications": 2e5, "measures": "wait"}
    wait = rg.sweep(mm1(), {"gap.rate": rates}, key=KEY, **options)["wait"]
    assert_close(wait.value, wait.stderr, 0.5 * rates / (1 + rates))


@pytest.fixture
def reviews(monkeypatch):
    """A list that gains the prepared run of each full review."""
    made, review = [], points.review
    monkeypatch.setattr(points, "review", lambda own, done: made.append(own) or review(own, done))
    return made


def test_thousands_of_points_are_checked_as_arrays(reviews, monkeypatch):
    monkeypatch.setattr(points, "_AT_ONCE", 1000)
    grid = {
        "arrival_rate": np.r_[-1, np.linspace(0.2, 0.6, 59)],
        "service_rate": np.arange(50, 100) / 50,
    }
    with pytest.warns(rg.JaxregenWarning, match="50 of 3000 points have no estimate"):
        found = rg.sweep(Lindley(0.5, 1.0), grid, key=KEY, steps=3e5)
    assert len(reviews) < 40 and (found.status[0] == rg.Status.INVALID).all()
    arrivals, services = np.meshgrid(*grid.values(), indexing="ij")
    wait, rows = found["wait"], np.s_[1:]
    assert_close(wait.value[rows], wait.stderr[rows], mm1_wait(arrivals, services)[rows])
    slope, error = wait.grad.arrival_rate[rows], wait.grad_stderr.arrival_rate[rows]
    assert_close(slope, error, (services - arrivals)[rows] ** -2.0)
    alone = rg.steady_state(Lindley(arrivals[37, 5], services[37, 5]), key=KEY, steps=3e5, lanes=64)
    frame = found.to_pandas().iloc[50 + 3 * (36 * 50 + 5) :][:3]
    expected = [row[2:6] for row in alone.rows()]
    np.testing.assert_allclose(frame[["estimate", "stderr", "low", "high"]], expected, rtol=1e-8)
    assert len(str(found).splitlines()) < 110


def _threshold(self, wait, draw):
    slack = wait + draw(Exponential(1.0)) - draw(Exponential(self.rate))
    return rg.Step(rg.maximum(slack, 0.0), slack < 0, {"late": wait > self.level})


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
@pytest.mark.parametrize(
    ("model", "grid", "options", "kinds"),
    [
        (
            model_of(_threshold, rate=0.5, level=1.0),
            {"rate": np.linspace(0.1, 0.6, 8), "level": np.linspace(1, 25, 12)},
            {"wrt": "rate"},
            {"unobserved", "few-cycles"},
        ),
        (
            model_of(
                lambda m, _, draw: rg.Step(0.0, True, {"x": rg.maximum(m.a, m.b)}), a=1.0, b=1.0
            ),
            {"a": np.arange(9.0), "b": np.arange(3.0, 14)},
            {},
            {"kink"},
        ),
    ],
    ids=["rare events", "a kink along a diagonal"],
)
def test_a_spread_of_reviews_finds_the_doubts_of_every_point(
    model, grid, options, kinds, reviews, monkeypatch
):
    def doubts():
        found = rg.sweep(model, grid, key=KEY, steps=2e4, **options).results.flat
        return [{doubt_behind(warning).kind for warning in each.warnings} for each in found]

    screened, count = doubts(), len(reviews)
    monkeypatch.setattr(screening, "_SMALL", 1000)
    assert screened == doubts() and count < len(screened) / 2
    assert set() in screened and set().union(*screened) == kinds


def test_the_difference_between_any_two_points():
    grid = {"arrival_rate": [0.5, -1], "service_rate": [1.0, 1.002, 2.0]}
    with pytest.warns(rg.JaxregenWarning, match="no estimate"):
        found = rg.sweep(Lindley(0.5, 1.0), grid, key=KEY)
    for place, service in (((0, 1), 1.002), ((0, -1), 2.0)):
        change = found.difference((0, 0), place)["wait"]
        assert_close(change.value, change.stderr, mm1_wait(0.5, service) - 1)
    assert found.difference((0, 0), (0, 1))["wait"].stderr < found["wait"].stderr[0, 0] / 10
    for place, message in (
        ((1, 0), "it is invalid"),
        (0, "along each axis"),
        ((0, 3), r"\(2, 3\)"),
    ):
        with pytest.raises(rg.ArgumentError, match=message):
            found.difference((0, 0), place)


def test_points_without_cycles_get_batch_means_together():
    grid = {"gap.rate": [2.0, *np.linspace(7.0, 7.4, 12), 9.0]}
    with pytest.warns(rg.JaxregenWarning, match="1 of 14 points have no estimate"):
        found = rg.sweep(mm1(servers=8), grid, key=KEY, steps=1e7, measures="sojourn", wrt=())
    assert [each.estimator for each in found.results[[0, 12]]] == ["regenerative", "batch-means"]
    sojourn, truth = found["sojourn"], 1 + erlang_c_wait(grid["gap.rate"] * np.ones(1), 1.0, 8)
    assert_close(sojourn.value[:-1], sojourn.stderr[:-1], truth[:-1])
    change = found.difference(1, 2)["sojourn"]
    assert_close(change.value, change.stderr, truth[2] - truth[1])


def test_a_paired_comparison_resolves_a_small_difference():
    first, second = Lindley(0.5, 1.0), Lindley(0.5, 1.002)
    change = rg.compare(first, second, key=KEY)["wait"]
    assert_close(change.value, change.stderr, mm1_wait(0.5, 1.002) - 1)
    assert change.stderr < rg.steady_state(first, key=KEY)["wait"].stderr / 10


def test_a_comparison_of_two_structures():
    change = rg.compare(mm1(0.8), mm1(0.8, 0.5, servers=2), key=KEY, measures="wait")["wait"]
    assert_close(change.value, change.stderr, erlang_c_wait(0.8, 0.5, 2) - 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rg.sweep(mm1(), key=KEY), "list of models, or a model and a grid"),
        (lambda: rg.sweep([], key=KEY), "list of models"),
        (lambda: rg.sweep(mm1(), {"rate": [1]}, key=KEY), "gap.rate, service.rate, servers"),
        (lambda: rg.sweep(mm1(), {"gap.rate": []}, key=KEY), "list of numbers"),
        (lambda: rg.sweep(mm1(), {"servers": [1.5]}, key=KEY), "whole numbers"),
        (lambda: rg.sweep([mm1()], key=KEY, replications=9), "needs a horizon"),
        (lambda: rg.sweep([Exponential(1)], key=KEY), "Model"),
        (lambda: rg.compare(mm1(), Lindley(1, 2), key=KEY, measures="sojourn"), "sojourn"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(rg.ArgumentError, match=message):
        call()
