"""What is estimated from a log, against the truth behind made-up ones."""

import numpy as np
import pytest
from support import ROOT

import jaxregen as rg
from jaxregen._planning.workload.demand import from_arrivals, from_report
from jaxregen._planning.workload.trace import trace_of

MONDAY, DAY = 1714953600, 86400


def made(means, by_day=0.0, by_period=0.0, seed=0):
    """`means` has a row for each day, and an entry for each half-hour from 08:00."""
    random, means = np.random.default_rng(seed), np.array(means, float)
    for size, shape in ((by_day, (len(means), 1)), (by_period, means.shape)):
        means = means * (random.gamma(size**-2, size**2, shape) if size else 1)
    starts = MONDAY + DAY * np.arange(len(means))[:, None] + 1800 * (16 + np.arange(means.shape[1]))
    starts = np.repeat(starts.ravel(), random.poisson(means).ravel())
    return starts + random.uniform(0, 1800, len(starts))


def demands(times, services=None):
    services = np.full(len(times), 60.0) if services is None else services
    trace = trace_of(rg.read_log({"arrival": times, "service_s": services}), None)
    return from_arrivals(trace, 1800, 48)


def test_a_poisson_log_gives_its_rates_and_no_more():
    means = np.tile([20, 80, 40, 10], (20, 1))
    (found,) = demands(made(means))
    assert found.clocks() == ["08:00", "08:30", "09:00", "09:30", "10:00"]
    assert np.all(np.abs(found.volumes / means[0] - 1) < 4 * found.volume_error)
    np.testing.assert_allclose(found.volume_error, (20 * means[0]) ** -0.5, rtol=0.15)
    assert found.gaps is None and found.by_day == found.by_period == 0


def test_variation_by_day_and_by_period_is_recovered():
    (found,) = demands(made(np.full((140, 6), 30), by_day=0.2, by_period=0.25))
    assert found.gaps is None
    assert (found.by_day**0.5, found.by_period**0.5) == pytest.approx((0.2, 0.25), abs=0.04)


def test_days_that_differ_are_apart():
    week = np.outer([1, 1, 1, 1, 1, 0.4, 0.4], [40, 60, 60, 40, 0, 0])
    week[4] = week[4, ::-1]
    found = demands(made(np.tile(week, (2, 1)), by_day=0.05))
    assert sorted(each.names()["days"] for each in found) == [
        ["Fri"],
        ["Mon", "Tue", "Wed", "Thu"],
        ["Sat", "Sun"],
    ]
    trace = trace_of(rg.read_log(ROOT / "tests/logs/samples/quiet_weekend.csv"), None)
    friday, weekend = from_arrivals(trace, 3600, 48)
    assert list(friday.volumes[:3].round()) == [10] * 3 and len(weekend.days) == 2


def test_a_holiday_is_pointed_out_and_can_be_left_out():
    means = np.full((21, 4), 50)
    means[7] = 5
    (found,) = demands(times := made(means))
    assert list(found.odd_days) == [MONDAY // DAY + 7]
    kept = rg.read_log({"arrival": times}, days="not 2024-05-13").arrivals.seconds
    assert list(kept) == list(times[times // DAY != found.odd_days[0]])


def test_a_log_that_begins_and_ends_in_the_middle_of_a_day():
    times = np.sort(made(np.full((3, 8), 200)))
    (found,) = demands(times[800:-800])
    np.testing.assert_allclose(found.volumes, 200, rtol=0.2)


def test_bursts_a_ramp_and_slow_periods_are_seen():
    random = np.random.default_rng(0)
    groups = np.repeat(made(np.full((10, 4), 10)), 5)
    (bursty,) = demands(groups + random.uniform(0, 5, len(groups)))
    assert bursty.gaps.var() == pytest.approx(9, rel=0.25)
    times = (
        MONDAY + DAY * random.integers(10, size=6000) + 8 * 3600 + 3600 * random.random(6000) ** 0.5
    )
    (ramp,) = demands(times, random.exponential(np.where(times % 3600 < 1800, 100, 200)))
    middles = (ramp.cuts[1:] + ramp.cuts[:-1]) / 2 - 8 * 3600
    np.testing.assert_allclose(ramp.rates * 3600, middles / 3, atol=60)
    np.testing.assert_allclose(ramp.handle_times, [100, 200], rtol=0.08)


def test_a_forecast_is_taken_as_it_stands():
    columns = {"hour": [9, 10, 11], "forecast": [10.5, 0, 30], "AHT": [100, None, 200]}
    (found,) = from_report(rg.read_log(columns), None, 1800, 48)
    np.testing.assert_allclose(found.volumes, [5.25, 5.25, 0, 0, 15, 15])
    np.testing.assert_allclose(found.handle_times[[0, -1]], [100, 200])
    assert found.clocks()[0] == "09:00" and not np.any(found.volume_error)
