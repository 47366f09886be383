"""Checkpoints of format 1 whose model has since gained a field, or takes another step."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from support import KEY, assert_close, assert_matches, erlang_c_wait, mm1, mm1_wait, plan_of

import jaxregen as rg
from jaxregen._checkpoints import identities, migration
from jaxregen._run.run import Run
from jaxregen.laws import Exponential, Gamma, Weibull
from jaxregen.models import Queue, _queue

FOLDER = Path(__file__).parent / "0.2.0" / "queues"
# What the release was called with, beside the key 0 and 64 lanes.
CALLS = {
    "many-servers": (Queue(Exponential(30.0), Gamma(1.0, 1.0), 33), ["wait", "delayed"], "auto"),
    "light": (mm1(2.0, 1.0, servers=33), ["sojourn", "number"], "auto"),
    "fd": (mm1(0.5, 1.0), "wait", "fd"),
}


@pytest.fixture(autouse=True)
def tournaments(monkeypatch):
    """The files are of few servers, to be small."""
    monkeypatch.setattr(_queue, "_MANY_SERVERS", 32)


def opened(name, folder, **changes):
    model, measures, method = CALLS[name]
    path = shutil.copy(FOLDER / f"{name}.npz", folder)
    options = {"model": model, "measures": measures, "method": method, "checkpoint": path} | changes
    return lambda steps: rg.steady_state(key=KEY, steps=steps, **options)


def assert_is_stored(result, name):
    new, old = json.loads(result.to_json()), json.loads((FOLDER / f"{name}.json").read_text())
    assert new["steps"] == old["steps"]
    for row, stored in zip(new["rows"], old["rows"], strict=True):
        assert row["method"] == stored["method"]
        # That release gave no error to a measure that its controls happened to fit exactly.
        for key in ("estimate", "stderr")[: 1 + (stored["stderr"] > 1e-11)]:
            assert row[key] == pytest.approx(stored[key], rel=1e-6, abs=1e-11)


def test_another_step_keeps_its_answer_and_its_methods_and_goes_on(tmp_path):
    run = opened("light", tmp_path)
    for _ in ("format 1", "format 2"):
        assert_is_stored(run(64), "light")
    longer = run(4e6)
    assert longer.steps > 4e6
    assert_matches(longer["number"], lambda arrival, service: arrival / service, 2.0, 1.0)


@pytest.mark.study
def test_so_does_a_run_of_batch_means_and_another_law_is_refused(tmp_path):
    """Weibull(1, 1) is Gamma(1, 1), but for the derivative in the shape."""
    with pytest.raises(rg.ArgumentError, match="its step"):
        opened("many-servers", tmp_path, model=Queue(Exponential(30.0), Weibull(1.0, 1.0), 33))(64)
    run = opened("many-servers", tmp_path)
    assert_is_stored(run(64), "many-servers")
    wait = run(4e7)["wait"]
    assert_close(wait.value, wait.stderr, erlang_c_wait(30.0, 1.0, 33))


@pytest.mark.study
def test_differences_stay_on_the_stored_random_numbers(tmp_path):
    run = opened("fd", tmp_path)
    for _ in ("format 1", "format 2"):
        assert_is_stored(run(64), "fd")
    assert_matches(run(8e6)["wait"], mm1_wait, 0.5, 1.0)


def edited(folder, edit):
    run = opened("light", folder)
    with np.load(folder / "light.npz") as stored:
        arrays = dict(stored)
    edit(arrays, sorted(name for name in arrays if name.startswith("tally.channels."))[1])
    np.savez(folder / "light.npz", **arrays)
    return run


def test_sums_of_another_system_are_refused(tmp_path):
    run = edited(tmp_path, lambda arrays, sojourn: arrays[sojourn].__imul__(1.05))
    with pytest.raises(rg.ArgumentError, match="its step"):
        run(64)


def test_a_short_run_with_open_cycles_is_made_again(tmp_path):
    def cut(arrays, sojourn):
        arrays["motion.counting"][...] = True
        arrays[sojourn] += 1000

    result = edited(tmp_path, cut)(64)
    assert result.steps >= 1e6
    assert_close(result["sojourn"].value, result["sojourn"].stderr, 1.0)


@pytest.mark.parametrize(("steps", "kept"), [(1e6, [False, True]), (1e7 * 64, [True, True])])
def test_open_cycles_stay_only_where_they_are_lost_in_the_noise(steps, kept):
    with jax.enable_x64(True):
        plan, _ = plan_of(mm1(), ["wait"], [0])
    counting = np.array([[True], [False]]).repeat(64, axis=1)
    arrays = {"motion.counting": counting, "idle": 0.0 * counting, "tally.channels.0": np.r_[steps]}
    assert migration._unbiased_groups(plan, arrays).tolist() == kept


def test_new_last_fields_at_their_defaults_are_left_out():
    class Later(Queue):
        order: str = "first"
        discount: float = 0.0

    def identity(model, stored):
        with jax.enable_x64(True):
            parameters = range(2 + isinstance(model, Later))
            run = Run(*plan_of(model, ["wait"], parameters), KEY)
            return identities.in_format_1(run, stored)

    Later.__module__ = Queue.__module__
    Later.__name__, laws = "Queue", (Exponential(0.5), Exponential(1.0))
    old = identity(Queue(*laws), {})
    assert identities.difference(identity(Later(*laws), old), old) is None
    for change in ({"order": "last"}, {"discount": 0.5}, {"servers": 2}):
        assert identities.difference(identity(Later(*laws, **change), old), old)
