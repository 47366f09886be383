"""The examples run, are no longer than their SimPy forms, and agree with them."""

import ast
import random
import runpy

import numpy as np
import pytest
from support import ROOT

from jaxregen.processes import System

EXAMPLES = {path.stem: path for path in sorted(ROOT.glob("examples/*.py"))}
PEERS = ROOT / "benchmarks" / "process_peers.py"


def lines_of(path, kind, name=None):
    """Those of a class or a function that are not blank."""
    text = path.read_text()
    (node,) = (x for x in ast.parse(text).body if isinstance(x, kind) and name in (None, x.name))
    return sum(map(bool, ast.get_source_segment(text, node).splitlines()))


def model_in(names):
    kinds = (x for x in names.values() if isinstance(x, type) and System in x.__bases__)
    return next((x for x in names.values() if isinstance(x, System)), None) or next(kinds)()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_stable_and_no_longer_than_its_simpy_form(name):
    assert model_in(runpy.run_path(str(EXAMPLES[name]))).traffic_intensity().max() < 1
    assert lines_of(EXAMPLES[name], ast.ClassDef) <= lines_of(PEERS, ast.FunctionDef, name)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "time", "decision"),
    [
        ("emergency_department", 1e5, "Shorten the exam"),
        ("production_line", 1e5, "Pay for 10% quicker repairs"),
        ("call_centre", 2000, "Cut the faults calls"),
        ("retries", 1e5, "Shorten the time-out"),
        ("llm_server", 1000, "Make the answers 10% shorter"),
    ],
)
def test_it_agrees_with_that_form_and_ends_with_a_decision(name, time, decision, capsys):
    names = runpy.run_path(str(EXAMPLES[name]), run_name="__main__")
    assert capsys.readouterr().out.splitlines()[-1].startswith(decision)
    random.seed(0)
    peer, (measure,) = runpy.run_path(str(PEERS))[name], names["result"]
    ours = names["result"][measure]
    theirs = [peer(time)[1] for _ in range(24)]
    error = np.hypot(np.std(theirs, ddof=1) / 24**0.5, ours.stderr)
    assert abs(np.mean(theirs) - ours.value) < 4 * error < 0.05 * ours.value
