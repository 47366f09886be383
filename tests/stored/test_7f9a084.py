"""What commit 7f9a084 has stored still opens whole, and goes on."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from stored.calls_7f9a084 import CALLS, COMMANDS, LENGTH, SEARCHES, TABLES
from support import assert_close, assert_has_all

from jaxregen import _cli

FOLDER = Path(__file__).parent / "7f9a084"
_LATE = 0.5 * np.exp(-0.5)
#: The exact figure of each row: a value, and then its derivatives.
EXACT = {
    "queue": [1, 4, -3, 0.5, 1, -0.5],
    "network": [2, 8],  # Jackson's formula, with both stations at load 0.5.
    "batch-means": [0.875, 3.25],  # Pollaczek and Khinchine's formula.
    "reliability": [1 / 15, 16 / 75, 4 / 45],  # The parts are independent.
    "smoothed": [_LATE, -2 * _LATE, -0.5 * _LATE],
    "phantoms": [0.5, 4],  # A geometric law, whose mean is p / (1 - 2 p).
    "differences": [1, -3],
    "own-events": [1 / 3, 4 / 9],  # An alternating renewal process.
    "finite-horizon": [1 / 6, 2 / 9, -5 / 18],  # Half the mean of (S - A)+.
}


def stored_json(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def figures(document):
    return np.array([[row["estimate"], row["stderr"]] for row in document["rows"]]).T


def labels(document):
    return [(row["measure"], row["parameter"], row["method"]) for row in document["rows"]]


def assert_same_format(new, old):
    assert_has_all(new, old)
    assert (new["format"], new["kind"]) == (old["format"], old["kind"])


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_gives_its_answer_and_goes_on(name, tmp_path):
    (call, unit), old = CALLS[name], stored_json(name)
    call = functools.partial(call, checkpoint=shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    new = json.loads(call(**{unit: LENGTH}).to_json())
    assert_same_format(new, old)
    assert (new["steps"], new["cycles"], labels(new)) == (old["steps"], old["cycles"], labels(old))
    np.testing.assert_allclose(figures(new), figures(old), rtol=1e-6)

    longer = json.loads(call(**{unit: 4 * LENGTH}).to_json())
    assert longer["steps"] > 3 * old["steps"] and labels(longer) == labels(old)
    assert_close(*figures(longer), EXACT[name])
    assert np.all(figures(longer)[1] < 0.8 * figures(old)[1])
    # It has written the file anew, and that opens too.
    assert json.loads(call(**{unit: LENGTH}).to_json())["steps"] == longer["steps"]


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_comes_to_its_stored_answer(name, tmp_path):
    path, old = shutil.copy(FOLDER / f"{name}.npz", tmp_path), stored_json(name)
    new = json.loads(SEARCHES[name](checkpoint=path).to_json())
    assert_same_format(new, old)
    assert (new["outcome"], new.get("choice")) == (old["outcome"], old.get("choice"))
    # The last run, which prices the optimum, is not in the file.
    assert figures(new)[0, 0] == pytest.approx(figures(old)[0, 0], rel=1e-6)
    assert_close(*figures(new)[:, -1], {"search": 1.552770, "selection": 16 / 15}[name])


@pytest.mark.parametrize("name", TABLES)
def test_to_json_has_all_that_it_had(name):
    new, old = json.loads(TABLES[name]().to_json()), stored_json(name)
    assert_same_format(new, old)
    (estimates, errors), (stored, stored_errors) = figures(new), figures(old)
    assert np.all(np.abs(estimates - stored) < 4 * np.hypot(errors, stored_errors))


def intervals(document):
    """Each figure that has an interval, however deep it lies."""
    if isinstance(document, dict) and {"value", "low", "high"} <= document.keys():
        return [(document["value"], document["high"] - document["low"])]
    parts = document.values() if isinstance(document, dict) else document
    return [x for part in parts if isinstance(part, dict | list) for x in intervals(part)]


def restricted(new, old):
    """`new`, without the keys that `old` lacks."""
    if isinstance(old, dict):
        return {key: restricted(new[key], old[key]) for key in old}
    if isinstance(old, list) and any(isinstance(entry, dict) for entry in old):
        return [restricted(*pair) for pair in zip(new, old, strict=True)]
    return new


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_lines_json_has_all_that_it_had(name, capsys, monkeypatch):
    monkeypatch.chdir(FOLDER)
    assert _cli.main(COMMANDS[name]) == 0
    new, old = json.loads(capsys.readouterr().out), stored_json(name)
    assert_same_format(new, old)
    new = restricted(new, old)
    if name == "read":
        assert new == old
    for (value, width), (stored, stored_width) in zip(intervals(new), intervals(old), strict=True):
        # A figure from a replay has no noise, but is only as exact as its search.
        assert abs(value - stored) <= np.hypot(width, stored_width) + 2e-3 * abs(stored)
