import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxregen._data.durations import DAY
from jaxregen._data.log import Log
from jaxregen._data.times import Moments
from jaxregen._data.window import window_of


def log_of(seconds, clock=True):
    seconds = np.asarray(seconds, float)
    moments = Moments(seconds, seconds if clock else None, 1.0)
    return Log(moments, np.arange(1.0, len(seconds) + 1), paired=True)


def poisson(mean_gap, length, seed=0):
    times = np.cumsum(np.random.default_rng(seed).exponential(mean_gap, int(2 * length / mean_gap)))
    return times[times < length]


@given(st.permutations(range(12)))
def test_the_order_of_rows_does_not_matter(order):
    window = window_of(log_of(np.array(order) ** 2), None)
    assert list(window.gaps) == list(range(1, 23, 2))
    assert list(window.own) == list(np.argsort(order) + 1)


def test_a_window_skips_the_closed_hours():
    window = window_of(log_of(np.arange(0, 3 * DAY, 600)), (23 * 3600, 3600))
    assert set(window.gaps) == {600} and window.arrivals == len(window.services) == 36


@pytest.mark.parametrize(
    ("opening", "mean_gap", "clock"),
    [(9, 60, True), (20, 60, True), (9, 2400, True), (9, 60, False)],
)
def test_nights_and_lunch_hours_are_closed_time(opening, mean_gap, clock):
    times = poisson(mean_gap, 20 * DAY)
    hour = (times / 3600 - opening) % 24
    kept = (hour < 9) & (times > opening * 3600) & ((hour < 3) | (hour > 5) | (mean_gap > 60))
    window = window_of(log_of(times[kept], clock), None)
    assert window.gaps.mean() == pytest.approx(mean_gap, rel=4 / window.arrivals**0.5)
    assert window.steadiness()[1] or not clock


def test_a_log_round_the_clock_has_no_closed_time_and_shows_its_daily_pattern():
    times = poisson(120, 30.5 * DAY) + DAY / 4
    window = window_of(log_of(times), None)
    assert len(window.gaps) == window.arrivals - 1 and window.steadiness()[1]
    edges = np.arange(0, DAY + 1, DAY / 4)
    np.testing.assert_allclose(window.exposure(edges), np.array([30, 31, 31, 30]) * DAY / 4, 2e-3)
    thinned = times[(times % DAY > DAY / 2) | (np.arange(len(times)) % 2 == 0)]
    assert not window_of(log_of(thinned), None).steadiness()[1]


def test_unsteady_arrivals_are_noticed():
    gaps = np.random.default_rng(0).exponential(10, 600)
    assert window_of(log_of(np.cumsum(gaps)), None).steadiness()[1]
    assert not window_of(log_of(np.cumsum(gaps * np.repeat([1, 2], 300))), None).steadiness()[1]
