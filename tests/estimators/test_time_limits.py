"""`max_seconds`, and the line that shows progress. A made-up clock stands in for the real one."""

import io
import itertools
import sys
import time
import types
import warnings

import jax
import numpy as np
import pytest
from support import KEY, Lindley, assert_close, assert_matches, line_of, mm1, mm1_wait

import jaxregen as rg
from jaxregen._backends import interface
from jaxregen._base import progress, time_limit
from jaxregen._driver import batch_length
from jaxregen._optimize import objective
from jaxregen._run import dispatcher, run

QUEUE, FOREVER = Lindley(0.5, 1.0), 1e14
LINE, LOADS = line_of(20)
NUMBER = {"key": KEY, "measures": "total_number", "wrt": "services"}


@pytest.fixture
def clock(monkeypatch):
    """A second passes for each million steps that are simulated, in slices of a fixed length."""
    now, take = [0.0], dispatcher.Dispatcher._slice

    def timed(self, index, blocks, marks):
        before, taken = self._stacks[index], take(self, index, blocks, marks)
        lanes = before.idle.shape[-1]
        now[0] += np.sum(taken.groups.block - before.block) * lanes * steps_of[self] / 1e6
        return taken._replace(blocks=64)

    def begun(self, plan, *arguments):
        begin(self, plan, *arguments)
        self._threads, steps_of[self] = 1, run.block_steps(plan)

    begin, steps_of = dispatcher.Dispatcher.__init__, {}
    monkeypatch.setattr(dispatcher.Dispatcher, "__init__", begun)
    monkeypatch.setattr(dispatcher.Dispatcher, "_slice", timed)
    fake = types.SimpleNamespace(monotonic=lambda: now[0], perf_counter=time.perf_counter)
    for module in (time_limit, run, batch_length, objective):
        monkeypatch.setattr(module, "time", fake)
    return now


def test_a_run_ends_in_time_with_the_interval_of_a_shorter_one(clock):
    found = rg.steady_state(QUEUE, key=KEY, steps=FOREVER, lanes=256, max_seconds=20)
    assert 20 <= clock[0] < 25 and found.steps > 1.8e7
    assert_matches(found["wait"], mm1_wait, 0.5, 1)


def test_a_limit_that_is_not_met_changes_nothing():
    plain, limited = (
        rg.steady_state(QUEUE, key=KEY, steps=1e5, **more) for more in ({}, {"max_seconds": 1e4})
    )
    assert plain.rows() == limited.rows()


def test_differences_get_their_share_of_the_time(clock):
    options = {"method": "fd", "wrt": "service_rate", "lanes": 256, "max_seconds": 60}
    found = rg.steady_state(QUEUE, key=KEY, steps=FOREVER, **options)
    assert 50 < clock[0] < 75
    assert_matches(found["wait"], lambda service: mm1_wait(0.5, service), 1)


def test_a_precision_that_is_not_reached_is_reported(clock):
    with pytest.warns(rg.JaxregenWarning, match="max_seconds=10 passed before rtol=0.0001"):
        found = rg.steady_state(QUEUE, key=KEY, rtol=1e-4, max_seconds=10)
    assert clock[0] < 15
    assert_matches(found["wait"], mm1_wait, 0.5, 1)


def test_replications_that_have_begun_are_finished(clock):
    """Long runs have long waits, so to drop the open ones would bias the mean."""
    options = {"key": KEY, "until": lambda wait: wait > 3, "wrt": (), "lanes": 256}
    found = rg.finite_horizon(QUEUE, replications=FOREVER, max_seconds=12, **options)
    assert clock[0] < 15
    assert found.rows() == rg.finite_horizon(QUEUE, replications=found.cycles, **options).rows()


def test_replications_that_cannot_end_in_time_give_nan_and_say_so(clock):
    with pytest.warns(rg.JaxregenWarning, match="Every estimate is NaN.*Raise max_seconds"):
        found = rg.finite_horizon(QUEUE, key=KEY, steps=10**6, wrt=(), max_seconds=2)
    assert clock[0] < 8 and found.status == rg.Status.INTERRUPTED
    assert np.isnan(found["wait"].value) and "nan" in str(found).lower()


def test_long_chains_end_in_time_and_go_on_from_a_checkpoint(clock, tmp_path):
    options = NUMBER | {"steps": 8e6, "checkpoint": tmp_path / "run.npz"}
    found = rg.steady_state(LINE, max_seconds=5, **options)
    assert clock[0] < 6 and 2e6 < found.steps < 5e6
    number = found["total_number"]
    assert_close(number.value, number.stderr, np.sum(LOADS / (1 - LOADS)))
    whole = rg.steady_state(LINE, **options | {"checkpoint": None})
    assert rg.steady_state(LINE, **options).rows() == whole.rows()


def test_a_warm_up_that_is_cut_short_is_reported_and_not_stored(clock, tmp_path):
    with pytest.warns(rg.JaxregenWarning) as caught:
        heavy, path = line_of(20, 0.95)[0], tmp_path / "run.npz"
        found = rg.steady_state(heavy, max_seconds=0.01, checkpoint=path, **NUMBER)
    said = " ".join(str(each.message) for each in caught)
    assert "ended the warm-up" in said and "No checkpoint" in said
    assert clock[0] < 2 and found["total_number"].value > 0 and not any(tmp_path.iterdir())


def cost(model, means):
    return means["wait"] + model.service_rate


def test_a_search_fits_its_runs_to_the_time(clock):
    best = rg.minimize(cost, QUEUE, key=KEY, wrt="service_rate", steps=FOREVER, max_seconds=40)
    assert clock[0] < 40 and best.converged
    rates = np.linspace(0.6, 3, 10**5)
    truth = rates[np.argmin(mm1_wait(0.5, rates) + rates)]
    assert_close(best.model.service_rate, best.stderr.service_rate, truth)


def test_a_search_with_a_checkpoint_stops_and_goes_on(clock, tmp_path):
    options = {"key": KEY, "wrt": "service_rate", "steps": 8e6}
    with pytest.warns(rg.JaxregenWarning) as caught:
        first = rg.minimize(cost, QUEUE, max_seconds=3, checkpoint=tmp_path / "s.npz", **options)
    assert clock[0] < 4 and first.outcome == "unfinished" and np.isfinite(first.cost)
    assert any("used up max_seconds=3" in str(each.message) for each in caught)
    second = rg.minimize(cost, QUEUE, checkpoint=tmp_path / "s.npz", **options)
    assert second.model.service_rate == rg.minimize(cost, QUEUE, **options).model.service_rate


def test_a_search_over_whole_numbers_returns_its_best_so_far(clock):
    with pytest.warns(rg.JaxregenWarning, match="used up max_seconds=1"):
        best = rg.minimize(
            lambda model, means: means["wait"] + model.servers,
            *(mm1(),),
            **{"key": KEY, "wrt": "servers", "max_seconds": 1},
        )
    assert clock[0] < 3 and best.model.servers == 1 and best.selection.probability == 0


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "5", True])
def test_a_limit_must_be_a_positive_number(seconds):
    with pytest.raises(rg.ArgumentError, match="max_seconds must be a positive number"):
        rg.steady_state(QUEUE, key=KEY, max_seconds=seconds)


def test_a_limit_is_refused_under_jit():
    with pytest.raises(rg.ArgumentError, match="max_seconds cannot be used under jit"):
        jax.jit(lambda rate: rg.steady_state(Lindley(0.5, rate), key=KEY, max_seconds=1))(1.0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("kind", "asked", "shown"),
    [(Terminal, None, 1), (Notebook, None, 1), (Terminal, False, 0), (io.StringIO, None, 0)],
)
def test_a_slow_phase_says_what_it_is(kind, asked, shown, monkeypatch):
    """Each phase here lasts until the line has named it, or for a moment if it is to be hidden."""
    screen, names = kind(), ("Compiling", "Warming up", "Simulating", "Checking")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    def slowed(module, function, name):
        def slow(*arguments):
            for _ in itertools.takewhile(lambda _: name not in screen.getvalue(), range(300)):
                time.sleep(0.01 * shown or 2e-4)
            return usual(*arguments)

        usual = getattr(module, function)
        monkeypatch.setattr(module, function, slow)

    places = [
        (interface, "Kernel"),
        (batch_length, "stage_of"),
        (run.Run, "tally"),
        (run.Run, "audit"),
    ]
    for place, name in zip(places, names, strict=True):
        slowed(*place, name)
    interface._choose.cache_clear()
    with warnings.catch_warnings(action="ignore"):
        rg.steady_state(QUEUE, key=KEY, steps=1e5, wrt=(), estimator="batch-means", progress=asked)
    assert [name for name in names if name in screen.getvalue()] == list(names) * shown
