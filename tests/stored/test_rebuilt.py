"""The release's checkpoints of models that have been rebuilt since."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from stored import rebuilt
from stored.rebuilt import CALLS, call
from support import ROOT, assert_close

import jaxregen as rg
from jaxregen.laws import Exponential, Weibull

FOLDER = Path(__file__).parent / "0.2.0" / "rebuilt"
KEPT = sorted(path.stem for path in FOLDER.glob("*.npz"))


def rows_of(result):
    return json.loads(result.to_json())["rows"]


def figures(rows):
    return np.array([[row["estimate"], row["stderr"]] for row in rows], float)


def assert_opens_and_extends(name, folder, scratch):
    path = shutil.copy(folder / f"{name}.npz", scratch)
    old = json.loads((folder / f"{name}.json").read_text())
    names = [(row["measure"], row["parameter"], row["method"]) for row in old["rows"]]
    # The nudged runs of a difference are not kept, and the step that made them is gone.
    rerun = name == "differences"
    stored = figures(old["rows"])
    kept = np.array([[not (rerun and method == "fd")] * 2 for *_, method in names])
    # That release gave no error to a measure that its controls happened to fit exactly.
    kept[:, 1] &= stored[:, 1] > 1e-11
    for _ in ("format 1", "format 2"):
        result = call(name, path)
        rows = rows_of(result)
        assert result.steps == old["steps"]
        assert [(row["measure"], row["parameter"], row["method"]) for row in rows] == names
        np.testing.assert_allclose(figures(rows)[kept], stored[kept], rtol=1e-6, atol=1e-10)
    longer = call(name, path, longer=8)
    assert longer.steps > 4 * old["steps"]
    found = figures(rows_of(longer))
    assert not np.any(abs(found - stored)[:, 0] > 5 * np.hypot(found, stored)[:, 1] + 1e-9)
    noisy = stored[:, 1] > 1e-9
    # With so few lanes, the stored control variates may leave no room for today's.
    assert np.median(found[noisy, 1] / stored[noisy, 1]) < (0.9 if name == "pool" else 0.6)
    return longer


@pytest.mark.parametrize("name", KEPT)
def test_the_same_call_gives_the_stored_answer_and_goes_on(name, tmp_path):
    longer = assert_opens_and_extends(name, FOLDER, tmp_path)
    if name == "line":  # Jackson's formula: both stations are at load 0.5.
        number = longer["number"]
        assert_close(number.value, number.stderr, [1.0, 1.0])
        assert_close(number.grad.arrivals[0].rate, number.grad_stderr.arrivals[0].rate, 4.0)


def test_what_a_call_spells_out_must_be_as_stored(tmp_path):
    path = Path(shutil.copy(FOLDER / "line.npz", tmp_path))
    for change in ({"method": "ipa"}, {"measures": "number"}, {"wrt": "arrivals"}):
        with pytest.raises(rg.ArgumentError, match=f"differs in its {next(iter(change))}"):
            call("line", path, **change)
    assert path.read_bytes() == (FOLDER / "line.npz").read_bytes()


def test_an_open_choice_goes_on_as_it_was_made(tmp_path):
    queue = rg.models.Queue(Exponential(0.5), Weibull(1.0, 1.0))
    options = {"key": jax.random.key(0), "steps": 1e6, "checkpoint": tmp_path / "run.npz"}
    first = rg.steady_state(queue, measures="wait", method={"gap": "lr"}, **options)
    assert rows_of(rg.steady_state(queue, **options)) == rows_of(first)


def test_a_subclass_may_set_which_components_are_up():
    class Worn(rg.models.Reliability):
        def initial(self, draw):
            new = super().initial(draw)
            return new._replace(up=new.up & (np.arange(12) > 0))

    worn = Worn([Exponential(0.1)] * 12, [Exponential(1.0)] * 12, works=11, repairers=0)
    options = {"time": 1.0, "replications": 1e4, "measures": "failed", "wrt": ()}
    failed = rg.finite_horizon(worn, key=jax.random.key(0), **options)["failed"]
    assert_close(failed.value, failed.stderr, 12 - 110 * (1 - np.exp(-0.1)))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    source = subprocess.run(
        ["git", "archive", "4fbf911", "jaxregen"], cwd=ROOT, capture_output=True
    )
    if source.returncode:
        pytest.skip("The history of the release is not at hand.")
    subprocess.run(["tar", "x"], input=source.stdout, cwd=folder, check=True)
    return folder


@pytest.mark.study
@pytest.mark.parametrize("name", [name for name in CALLS if name not in KEPT])
def test_so_does_each_file_that_the_release_writes(name, release, tmp_path):
    command = [sys.executable, rebuilt.__file__, release, name]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(release)}, check=True)
    assert_opens_and_extends(name, release, tmp_path)
