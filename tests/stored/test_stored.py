"""What a release has stored still opens."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from stored.calls import CALLS, COMMAND, LENGTH, rebate_model
from support import KEY, assert_close, assert_has_all

import jaxregen as rg
from jaxregen import _cli
from jaxregen._checkpoints import replay, stored_arrays
from jaxregen._checkpoints.checkpoint import Checkpoint

RELEASE = Path(__file__).parent / "0.2.0"
# M/M/1 at load 0.5; Jackson's formula; Pollaczek and Khinchine's; half the mean of (S - A)+.
EXACT = {"queue": 1.0, "network": 2.0, "batch-means": 0.875, "finite-horizon": 1 / 6}


def stored_json(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


@pytest.mark.parametrize("name", EXACT)
def test_a_checkpoint_gives_its_answer_and_goes_on(name, tmp_path):
    (call, unit), old = CALLS[name], stored_json(name)
    call = functools.partial(call, checkpoint=shutil.copy(RELEASE / f"{name}.npz", tmp_path))
    new = json.loads(call(**{unit: 64}).to_json())
    assert_has_all(new, old)
    assert (new["format"], new["steps"]) == (old["format"], old["steps"])
    for row, stored in zip(new["rows"], old["rows"], strict=True):
        assert all(row[key] == stored[key] for key in ("measure", "parameter", "method"))
        for key in ("estimate", "stderr"):
            assert row[key] == pytest.approx(stored[key], rel=1e-6)
    longer = json.loads(call(**{unit: 4 * LENGTH}).to_json())
    first = longer["rows"][0]
    assert longer["steps"] > 3 * old["steps"]
    assert_close(first["estimate"], first["stderr"], EXACT[name])


@pytest.mark.study
def test_the_command_lines_json_has_all_that_it_had(capsys):
    assert _cli.main(COMMAND) == 0
    new, old = json.loads(capsys.readouterr().out), stored_json("tune")
    assert_has_all(new, old)
    assert new["format"] == old["format"]


def test_format_1_refuses_an_edit_inside_a_rare_branch(tmp_path, monkeypatch):
    path = Path(shutil.copy(RELEASE / "own-model.npz", tmp_path))
    run = functools.partial(rg.steady_state, key=KEY, steps=64, wrt=(), checkpoint=path)
    with pytest.raises(rg.ArgumentError, match="its step"):
        run(rebate_model(2.0))
    assert path.read_bytes() == (RELEASE / "own-model.npz").read_bytes()
    model = rebate_model(1.0)
    assert run(model).steps == stored_json("own-model")["steps"]

    # A run too long to repeat, whose step is traced another way now.
    shutil.copy(RELEASE / "own-model.npz", path)
    monkeypatch.setattr(replay, "_MOST_STEPS", 1000)
    monkeypatch.setattr("jaxregen._checkpoints.checkpoint.flat_digest", lambda program: "")
    with pytest.warns(rg.JaxregenWarning, match="only its first steps"):
        run(model)


def test_a_checkpoint_tells_its_batches(tmp_path):
    with np.load(RELEASE / "batch-means.npz") as arrays:
        length = arrays["tally.channels.0"].sum() / arrays["tally.cycles"].sum()
    assert Checkpoint(RELEASE / "batch-means.npz").batching() == (length, False, False)
    assert Checkpoint(RELEASE / "queue.npz").batching() is None
    assert Checkpoint(tmp_path / "none.npz").batching() is None


@pytest.mark.parametrize(
    "lane", [(73, False, 0, 0, 127), (46, True, 0, 54, 0), (19, True, 1, 181, 0)], ids=str
)
def test_the_batch_length_of_a_run_that_was_cut_short(lane):
    """Batches of 100, after 127, 254 and 381 steps: in the warm-up, the first and the second."""
    names = ("motion.state.0", "motion.counting", "tally.cycles", "tally.channels.0", "idle")
    arrays = dict(zip(names, jax.tree.map(np.array, lane), strict=True))
    assert stored_arrays.batch_length_of_format_1(arrays) == 100
