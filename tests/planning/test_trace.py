import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.log import Log
from jaxregen._planning.workload.trace import trace_of


def log_of(seconds, clock=True):
    seconds = np.asarray(seconds, float)
    read_timestamps = Timestamps(seconds, seconds if clock else None, 1.0)
    return Log(read_timestamps, np.arange(1.0, len(seconds) + 1), paired=True)


def poisson(mean_gap, length, seed=0):
    times = np.cumsum(np.random.default_rng(seed).exponential(mean_gap, int(2 * length / mean_gap)))
    return times[times < length]


@given(st.permutations(range(12)))
def test_the_order_of_rows_does_not_matter(order):
    trace = trace_of(log_of(np.array(order) ** 2), None)
    assert list(trace.gaps) == list(range(1, 23, 2))
    assert list(trace.paired_services) == list(np.argsort(order) + 1)


def test_a_window_skips_the_closed_hours():
    trace = trace_of(log_of(np.arange(0, 3 * DAY, 600)), (23 * 3600, 3600))
    assert set(trace.gaps) == {600} and trace.arrivals == len(trace.services) == 36


@pytest.mark.parametrize(
    ("opening", "mean_gap", "clock"),
    [(9, 60, True), (20, 60, True), (9, 2400, True), (9, 60, False)],
)
def test_nights_and_lunch_hours_are_closed_time(opening, mean_gap, clock):
    times = poisson(mean_gap, 20 * DAY)
    hour = (times / 3600 - opening) % 24
    kept = (hour < 9) & (times > opening * 3600) & ((hour < 3) | (hour > 5) | (mean_gap > 60))
    trace = trace_of(log_of(times[kept], clock), None)
    assert trace.gaps.mean() == pytest.approx(mean_gap, rel=4 / trace.arrivals**0.5)
    assert trace.steadiness()[1] or not clock


def test_a_log_round_the_clock_has_no_closed_time_and_shows_its_daily_pattern():
    times = poisson(120, 30.5 * DAY) + DAY / 4
    trace = trace_of(log_of(times), None)
    assert len(trace.gaps) == trace.arrivals - 1 and trace.steadiness()[1]
    edges = np.arange(0, DAY + 1, DAY / 4)
    np.testing.assert_allclose(trace.exposure(edges), np.array([30, 31, 31, 30]) * DAY / 4, 2e-3)
    thinned = times[(times % DAY > DAY / 2) | (np.arange(len(times)) % 2 == 0)]
    assert not trace_of(log_of(thinned), None).steadiness()[1]


def test_unsteady_arrivals_are_noticed():
    gaps = np.random.default_rng(0).exponential(10, 600)
    assert trace_of(log_of(np.cumsum(gaps)), None).steadiness()[1]
    assert not trace_of(log_of(np.cumsum(gaps * np.repeat([1, 2], 300))), None).steadiness()[1]
