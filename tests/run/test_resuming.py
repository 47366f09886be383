import contextlib
import json
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, ROOT, Lindley, assert_matches, mm1, mm1_wait, numbers

import jaxregen as rg
from jaxregen._checkpoints import checkpoint as checkpoints
from jaxregen._run import dispatcher

QUEUE = Lindley(0.8, 1.0)


def run(model=QUEUE, **options):
    return rg.steady_state(model, **{"key": KEY, **options})


def stop_after(patch, slices, error):
    advance, calls = dispatcher.Dispatcher._slice, iter(range(10**9))

    def failing(*arguments):
        if next(calls) == slices:
            raise error
        return advance(*arguments)

    patch.setattr(dispatcher.Dispatcher, "_slice", failing)
    patch.setattr(dispatcher, "SLICE_SECONDS", 1e-3)


@pytest.mark.parametrize("steps", [6e7, pytest.param(3e8, marks=pytest.mark.study)])
def test_a_killed_run_resumes_to_the_same_numbers(steps, tmp_path):
    path = tmp_path / "run.npz"
    program = (
        "import sys, support, jaxregen as rg; import jaxregen._checkpoints.checkpoint as c;"
        "c._SECONDS_APART = 0; rg.steady_state(support.Lindley(0.8, 1.0), key=support.KEY,"
        f"steps={steps}, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", program, path], cwd=ROOT / "tests") as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.002)
        time.sleep(0.2 * (steps > 1e8))
        child.kill()
    with np.load(path) as stored:
        assert 0 < stored["tally.channels.0"].sum() < steps
    resumed = run(steps=steps, checkpoint=path)
    np.testing.assert_array_equal(numbers(resumed), numbers(run(steps=steps)))


@given(st.integers(0, 40), st.sampled_from([{"steps": 4e6}, {"rtol": 0.002}]))
def test_a_run_cut_at_any_moment_resumes_to_the_same_numbers(tmp_path_factory, slices, length):
    """The file is the one that a kill would leave: nothing is saved on the way out."""
    folder = tmp_path_factory.mktemp("cut")
    path, left = folder / "run.npz", folder / "left.npz"
    with pytest.MonkeyPatch.context() as patch:
        save = checkpoints.Checkpoint.save

        def keep(self, run, groups):
            save(self, run, groups())
            shutil.copy(path, left)

        patch.setattr(checkpoints.Checkpoint, "_keep", keep)
        stop_after(patch, slices, SystemExit)
        with contextlib.suppress(SystemExit):
            run(checkpoint=path, **length)
    np.testing.assert_array_equal(numbers(run(checkpoint=left, **length)), numbers(run(**length)))


def test_ctrl_c_keeps_what_was_done(tmp_path, monkeypatch):
    stop_after(monkeypatch, 60, KeyboardInterrupt)
    with pytest.raises(rg.Interrupted) as stop:
        run(steps=1e8, checkpoint=tmp_path / "run.npz")
    monkeypatch.undo()
    partial = stop.value.result
    assert partial.steps < 1e8 and "interrupted" in partial.warnings[0]
    assert_matches(partial["wait"], mm1_wait, 0.8, 1.0)
    resumed = run(steps=1e8, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(numbers(resumed), numbers(run(steps=1e8)))


def test_a_run_is_extended(tmp_path):
    short, long = (run(steps=steps, checkpoint=tmp_path / "run.npz") for steps in (2e6, 3.2e7))
    assert long["wait"].stderr < short["wait"].stderr / 2.5
    assert_matches(long["wait"], mm1_wait, 0.8, 1.0)
    assert run(steps=1e6, checkpoint=tmp_path / "run.npz").steps == long.steps


def test_finite_runs_and_batch_means_resume(tmp_path):
    for index, call in enumerate(
        [
            lambda **more: rg.finite_horizon(QUEUE, key=KEY, steps=20, replications=1e4, **more),
            lambda **more: run(estimator="batch-means", steps=2e6, **more),
        ]
    ):
        first, second = (call(checkpoint=tmp_path / f"{index}.npz") for _ in range(2))
        np.testing.assert_array_equal(numbers(second), numbers(first))


def test_a_checkpoint_of_format_1_opens_and_goes_on(tmp_path):
    path = shutil.copy(ROOT / "tests" / "run" / "checkpoint-1.npz", tmp_path)
    assert run(steps=1, checkpoint=path).steps >= 1e6
    assert_matches(run(steps=4e6, checkpoint=path)["wait"], mm1_wait, 0.8, 1.0)


@pytest.fixture
def path(tmp_path):
    run(steps=1e6, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


def refused(path, message, **options):
    before = path.read_bytes()
    with pytest.raises(rg.ArgumentError, match=message):
        run(**{"steps": 1e6, "checkpoint": path, **options})
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_checkpoint_of_another_run_is_refused_and_kept(path):
    def step(self, wait, draw):
        done = Lindley.step(self, wait, draw)
        return rg.Step(done.state, done.regenerates, {"wait": wait + 1})

    refused(path, "parameters", model=Lindley(0.7, 1.0))
    refused(path, "key", key=jax.random.key(1))
    refused(path, "model", model=mm1(), measures="wait")
    refused(path, "its step", model=type(Lindley)("Lindley", (Lindley,), {"step": step})(0.8, 1))
    refused(path, "length is in steps", steps=None, cycles=1e6)


def test_a_damaged_checkpoint_is_refused_and_kept(path):
    whole = path.read_bytes()
    with np.load(path) as stored:
        arrays = dict(stored)
    flipped = bytearray(whole)
    flipped[whole.index(arrays["tally.cycles"].tobytes())] ^= 1
    for content in (b"", b"arrival,service\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        refused(path, "damaged")
    header = json.loads(arrays["header"].tobytes())
    for change, message in (({"format": 99}, "Upgrade"), ({"efforts": []}, "damaged")):
        changed = np.frombuffer(json.dumps(header | change).encode(), np.uint8)
        np.savez(path, **arrays | {"header": changed})
        refused(path, message)
    np.savez(path, **arrays | {"idle": np.array([print])})
    refused(path, "damaged")


def test_merging_pools_the_runs():
    parts = [run(key=jax.random.key(seed), steps=2e6) for seed in range(4)]
    merged = rg.merge(rg.merge(*parts[:2]), *parts[2:])
    assert merged.steps == sum(part.steps for part in parts)
    assert_matches(merged["wait"], mm1_wait, 0.8, 1.0)
    assert merged["wait"].stderr == pytest.approx(run(steps=8e6)["wait"].stderr, rel=0.25)
    with pytest.raises(rg.ArgumentError, match="same key"):
        rg.merge(merged, parts[0])
    with pytest.raises(rg.ArgumentError, match="of one model"):
        rg.merge(merged, run(Lindley(0.7, 1.0), key=jax.random.key(9), steps=1e6))
