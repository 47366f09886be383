"""Under batch means a large model runs as a few long chains, which are their own pilot."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, assert_close, line_of, mm1, numbers

import jaxregen as rg
from jaxregen._driver import calls
from jaxregen._run import chains, dispatcher
from jaxregen._run.run import block_steps
from jaxregen.laws import Exponential, Normal

LINE, LOADS = line_of(20)
NUMBER = {"key": KEY, "measures": "total_number", "wrt": "services"}


@pytest.fixture
def runs(monkeypatch):
    """The main run of each call."""
    made, report = [], calls.result_of
    monkeypatch.setattr(calls, "result_of", lambda p, done: made.append(p.run) or report(p, done))
    return made


class Drifting(rg.Model):
    """An autoregression with a memory of 2,000 steps."""

    first: float

    def start(self, draw):
        return self.first

    def step(self, level, draw):
        return rg.Step(0.9995 * level + draw(Normal(0.0, 1.0)), measures={"level": level})

    def is_indexed(self):
        return True


def test_a_line_has_its_exact_derivatives_and_wastes_few_steps(runs):
    result = rg.steady_state(LINE, steps=6e7, **NUMBER)
    found, (run,) = result["total_number"], runs
    assert_close(found.value, found.stderr, np.sum(LOADS / (1 - LOADS)))
    slopes, errors = (np.array(jax.tree.leaves(part)) for part in (found.grad, found.grad_stderr))
    assert_close(slopes, errors, -((LOADS / (1 - LOADS)) ** 2))
    assert run.groups.seeds.shape == (8, 1) and len(run.segments.records[0]) == 17
    assert 6e7 <= result.steps <= run.groups.block.sum() * block_steps(run.plan) < 6.1e7


def test_the_shortest_call_counts_the_steps_of_its_pilot(runs):
    result = rg.steady_state(LINE, steps=1, **NUMBER)
    assert result.steps > 0.85 * runs[0].groups.block.sum() * block_steps(runs[0].plan)
    assert result.steps < 4e6 and result.cycles >= 100


def test_the_numbers_do_not_depend_on_the_cores(monkeypatch):
    found = []
    for cores in (1, 5):
        monkeypatch.setattr(dispatcher, "cores", lambda cores=cores: cores)
        found.append(rg.steady_state(LINE, steps=3e6, **NUMBER).rows())
    assert found[0] == found[1]


def test_both_back_ends_cut_the_same_segments():
    options = {"key": KEY, "steps": 1, "estimator": "batch-means", "wrt": ()}
    native, xla = (rg.steady_state(Drifting(0.0), backend=b, **options) for b in ("native", "xla"))
    np.testing.assert_allclose(numbers(native), numbers(xla), rtol=1e-8)


def test_given_lanes_are_lanes(runs):
    rg.steady_state(Drifting(0.0), key=KEY, estimator="batch-means", lanes=64, steps=4e6, wrt=())
    assert runs[0].groups.seeds.shape == (1, 64)


def test_the_error_of_a_slow_mean_is_its_exact_one():
    """The variance of the mean of n steps is 1 / (n (1 - 0.9995)^2)."""
    options = {"estimator": "batch-means", "steps": 1, "wrt": (), "controls": False}
    found = [rg.steady_state(Drifting(300.0), key=jax.random.key(k), **options) for k in range(30)]
    exact = np.array([2000 / each.steps**0.5 for each in found])
    values, errors = np.array([numbers(each)[0] for each in found]).T
    assert abs(np.mean(values / exact)) < 4 / 30**0.5
    assert np.mean(errors / exact) == pytest.approx(1, abs=0.08)


def test_differences_are_cut_at_the_same_marks():
    queue, options = mm1(30, 1, servers=100), {"measures": "sojourn", "wrt": "service"}
    found = rg.steady_state(queue, key=KEY, steps=1e6, batch_steps=500, method="fd", **options)
    # Nobody waits, so the sojourn is the service.
    sojourn = found["sojourn"]
    assert_close(sojourn.grad.service.rate, sojourn.grad_stderr.service.rate, -1)
    assert sojourn.grad_stderr.service.rate == pytest.approx(sojourn.stderr, rel=0.05)


def test_phantoms_warm_up_by_the_events_of_the_model_and_not_by_their_ticks():
    """Seven ticks in eight are idle, so a warm-up in ticks would end before the first fork."""
    network = rg.models.Network(
        [Exponential(1.0), Exponential(6.0)], [Exponential(0.5), None], [[0, 1], [0, 0]], room=3
    )
    options = {"measures": "loss", "wrt": "arrivals", "method": "phantom"}
    loss = rg.steady_state(network, key=KEY, batch_steps=12_000, steps=1, **options)["loss"]
    exact = jax.grad(lambda a: a**3 * (1 - a) / (1 - a**4))(0.5)
    assert_close(loss.grad.arrivals[0].rate[0], loss.grad_stderr.arrivals[0].rate[0], exact)


@pytest.mark.parametrize(
    ("first", "steps", "message"),
    [(0.0, 6e4, "Neighbouring parts of the run are correlated"), (3e3, 2e5, "Early batches")],
)
def test_given_batches_that_are_too_short_are_reported(first, steps, message):
    with pytest.warns(rg.JaxregenWarning, match=f"{message}.*batch_steps="):
        rg.steady_state(Drifting(first), key=KEY, batch_steps=20, steps=steps, wrt=())


def test_a_checkpoint_is_extended_and_refused_if_its_records_are_damaged(tmp_path, runs):
    options = NUMBER | {"checkpoint": tmp_path / "run.npz"}
    first = rg.steady_state(LINE, steps=3e6, **options)
    assert rg.steady_state(LINE, steps=3e6, **options).rows() == first.rows()
    longer = rg.steady_state(LINE, steps=7e6, **options)["total_number"]
    assert_close(longer.value, longer.stderr, np.sum(LOADS / (1 - LOADS)))
    assert runs[-1].segments.marks[0] == runs[0].segments.marks[0]
    with np.load(options["checkpoint"]) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    edits = [{"passed": [3] * 8}, {"marks": header["marks"][::-1]}, {"passed": []}]
    texts = (np.frombuffer(json.dumps(header | edit).encode(), np.uint8) for edit in edits)
    for edit in [{"records": arrays["records"][:, 1:]}, *({"header": text} for text in texts)]:
        np.savez(options["checkpoint"], **arrays | edit)
        with pytest.raises(rg.ArgumentError, match="damaged"):
            rg.steady_state(LINE, steps=7e6, **options)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.sampled_from([64, 128]),
    st.integers(1, 5000),
    st.sampled_from([0, 2**7, 2**12]),
    st.lists(st.floats(1, 1e10), min_size=1, max_size=5),
)
def test_segments_stay_few_long_and_even_as_a_run_grows(lanes, length, spacing, efforts):
    segments = chains.Segments.__new__(chains.Segments)
    segments.marks = [float(spacing * k) for k in range(1, 33) if spacing]
    segments.records = [dict.fromkeys(segments.marks) for _ in range(8)]
    reached = max(segments.marks, default=0)
    for steps in efforts:
        for _ in segments.rounds(lanes, steps, length):
            pending = segments.pending()
            assert min(pending, default=np.inf) > reached
            segments.add(range(8), pending, [[None] * 8] * len(pending))
            reached = segments.marks[-1]
        sizes = np.diff(segments.passed())
        assert len(sizes) * 8 == lanes and len(segments.records[0]) == len(sizes) + 1
        assert segments.marks[0] >= 2 * length and 8 * sizes.sum() >= max(steps, 2 * lanes * length)
        assert 0 < sizes.min() <= sizes.max() <= 4 * sizes.mean()
