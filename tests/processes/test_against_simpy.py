"""Under fixed times, the log of a random system must equal that of an interpreter on SimPy."""

import math

import pytest
from processes.interpreter import Interpreter
from processes.random_systems import Generator, system_of
from support import KEY

import jaxregen as rg

TIME = 40.0


def until(rows, end):
    """The log as it stood at `end`, with the customers numbered from 0."""
    numbers = {c: k for k, c in enumerate(sorted({row["customer"] for row in rows}))}
    found = []
    for row in (row for row in rows if row["requested"] < end):
        times = [row[name] if row[name] < end else -1 for name in ("requested", "started", "ended")]
        outcome = row["outcome"] if times[2] >= 0 else "unfinished"
        resource = row["resource"] if times[1] >= 0 and times[2] >= 0 else None
        found.append(
            ((numbers[row["customer"]], row["flow"], row["step"]), times, resource, outcome)
        )
    return sorted(found, key=lambda row: row[:2])


def compare(seeds, backend="auto"):
    """The parts of one system share a compilation. It gives the outcomes that were compared."""
    parts = [Generator(seed, "x" * (k + 1) + " ") for k, seed in enumerate(seeds)]
    whole = (
        {k: v for part in parts for k, v in getattr(part, n).items()}
        for n in ("resources", "flows")
    )
    path = rg.sample_path(system_of(*whole), key=KEY, time=TIME, backend=backend)
    rows, outcomes = path.to_pandas().astype({"resource": object}).to_dict("records"), []
    for seed, part in zip(seeds, parts, strict=True):
        peer = Interpreter(part.resources, part.flows).run(TIME)
        end = min(peer.first_tie, TIME) - 1e-6
        own = [
            r | {"resource": r["resource"] if isinstance(r["resource"], str) else None}
            for r in rows
        ]
        ours, theirs = (
            until([r for r in own if r["flow"] in part.flows], end),
            until(peer.rows, end),
        )
        for one, other in zip(ours, theirs, strict=False):
            same = all(
                math.isclose(a, b, abs_tol=1e-8) for a, b in zip(one[1], other[1], strict=True)
            )
            assert same and (one[0], *one[2:]) == (other[0], *other[2:]), (seed, one, other)
        assert len(ours) == len(theirs), seed
        outcomes += [row[3] for row in ours]
    return outcomes


def test_random_nested_systems_give_the_log_of_the_interpreter():
    outcomes = compare(range(8))
    assert all(outcomes.count(x) > 30 for x in ("completed", "abandoned", "lost", "cancelled"))


@pytest.mark.parametrize("seed", [8, 9])
def test_so_does_one_alone_whose_machine_lacks_what_it_does_not_use(seed):
    assert len(compare([seed])) > 50


@pytest.mark.study
@pytest.mark.parametrize("first", range(100, 200, 10))
def test_many_more(first):
    assert len(compare(range(first, first + 9)) + compare([first + 9])) > 500
