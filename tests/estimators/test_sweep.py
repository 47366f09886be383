import json

import numpy as np
import pytest
from support import KEY, Lindley, assert_close, erlang_c_wait, exact, mm1, mm1_wait

import jaxregen as rg
from jaxregen._backends.xla.compiled import compiled
from jaxregen.laws import Exponential


def test_a_grid_matches_the_formula_and_compiles_once():
    arrivals, services = np.array([0.3, 0.6, 0.8]), np.array([1.0, 1.5])
    grid = {"arrival_rate": arrivals, "service_rate": services}
    before = compiled.cache_info().misses
    wait = rg.sweep(Lindley(0.5, 1.0), grid, key=KEY)["wait"]
    assert compiled.cache_info().misses <= before + 1 and wait.value.shape == (3, 2)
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
