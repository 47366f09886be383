import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from support import KEY, assert_close

from jaxregen._cli import main
from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.log import Log
from jaxregen._planning.simulation.replay import Replay
from jaxregen._planning.simulation.simulator import Simulator, progress_bar
from jaxregen._planning.speeds.periods import by_period
from jaxregen._planning.speeds.solver import SpeedGoal
from jaxregen._planning.speeds.validation import validated_by_period
from jaxregen._planning.workload.demand import Demand
from jaxregen._planning.workload.trace import trace_of

# The means of 2,000 equally likely slices of an exponential law with a mean of 60 s.
_TAILS = np.linspace(1, 1e-300, 2001)
SERVICES = -np.diff(_TAILS * (1 - np.log(_TAILS))) * 2000 * 60
COUNTS, EDGES = np.array([20, 50, 10]), np.array([0.0, 1200, 2400, 3600])


def exact_waits(speeds, servers, size=90, slices=120):
    """The mean wait by period in M(t)/M(t)/c, from the forward and the backward equations."""
    number, tick = np.arange(size), 1200 / slices

    def moves(arrival, speed):
        rates = np.diag([arrival] * (size - 1), 1)
        rates += np.diag(np.minimum(number[1:], servers) * speed / 60, -1)
        return rates - np.diag(rates.sum(axis=1))

    left, later = np.maximum(number - servers + 1, 0) * 60 / (servers * speeds[-1]), []
    for speed in speeds[::-1]:
        both = np.zeros((size + 1, size + 1))
        both[:size] = np.c_[moves(0.0, speed), np.ones(size)] * (number >= servers)[:, None]
        step, rows = linalg.expm(both * tick)[:size], [left]
        for _ in range(slices):
            rows.append(left := step @ np.r_[left, 1])
        later.insert(0, rows[::-1])
    law, waits = np.eye(size)[0], []
    for count, speed, rows in zip(COUNTS, speeds, later, strict=True):
        step, means = linalg.expm(moves(count / 1200, speed) * tick), [law @ rows[0]]
        for row in rows[1:]:
            means.append((law := law @ step) @ row)
        waits.append(np.trapezoid(means) / slices)
    return np.array(waits)


def trace(seconds, services=SERVICES, waits=None):
    log = Log(Timestamps(seconds, seconds, 0.0), services, len(services) == len(seconds), waits)
    return trace_of(log, None)


@pytest.fixture(scope="module")
def rush():
    demand = Demand(EDGES, EDGES, 0.0, COUNTS / 1200, np.ones(3), SERVICES)
    with progress_bar(False) as bar:
        return Simulator(demand, None, KEY, bar)


def advice(rush, **goal):
    """With a log so sparse that nobody waits in its replay."""
    log = trace(np.arange(12) * 300.0, np.ones(12))
    with progress_bar(False):
        return by_period(rush, Replay(log, 2, 0), SpeedGoal(**goal), [])["periods"]


def test_a_day_with_a_speed_for_each_period_matches_the_equations(rush):
    speeds = np.array([0.8, 1.1, 1.6])
    with progress_bar(False):
        found = rush.run(2, 2**15, speeds)["wait"]
    assert_close(found.value[:3], found.stderr[:3], exact_waits(speeds, 2))


def test_advice_by_period_for_a_target(rush):
    rows = advice(rush, target=30.0)
    for name, servers in (("wait", 2), ("wait_with_one_fewer", 1), ("wait_with_one_more", 3)):
        found = [row[name]["value"] for row in rows]
        np.testing.assert_allclose(found, exact_waits(np.ones(3), servers, 130), rtol=0.04)
    speeds = [row["speed"] for row in rows]
    np.testing.assert_allclose(exact_waits(speeds, 2), 30, rtol=0.07)
    assert [row["from"] for row in rows] == ["00:00", "00:20", "00:40"]


def test_advice_by_period_for_a_price(rush):
    def cost(speeds):
        return exact_waits(speeds, 2, 60, 24) @ COUNTS / COUNTS.sum() + 100 * np.mean(speeds)

    speeds = [row["speed"] for row in advice(rush, price=100.0)]
    best = optimize.minimize(cost, speeds, bounds=[(0.25, 5)] * 3, tol=1e-6)
    np.testing.assert_allclose(speeds, best.x, rtol=0.03)


def test_speeds_rise_in_the_period_whose_replay_misses_the_target():
    seconds = np.r_[np.arange(10) * 120.0, 1200 + np.arange(10.0), 3000]
    replay = Replay(trace(seconds, np.full(21, 60.0)), 1, 0)
    speeds = validated_by_period(np.ones(3), replay, EDGES, 20.0)
    assert speeds[0] == speeds[2] == 1 and 19.8 < replay.waits(speeds, EDGES).mean() <= 20


def test_a_replay_by_hand():
    seconds = 9 * 3600 + np.r_[np.arange(6.0), DAY + np.arange(6.0)]
    replay = Replay(trace(seconds, np.tile([10.0, 4, 3, 1, 5, 1], 2)), 2, 0)
    np.testing.assert_allclose(replay.waits(), [0, 0, 3, 5, 5, 5] * 2, atol=1e-6)
    impatient = replay._replace(patience=np.array([4.5]))
    np.testing.assert_allclose(impatient.waits(), [0, 0, 3, 4.5, 4, 4.5] * 2, atol=1e-6)


def test_it_says_when_a_steady_state_would_mislead():
    def verdict(seconds, load, waits=None):
        found = Replay(trace(seconds, waits=waits), 1, 0).compared(60 * load / (1 - load))
        return found["steady_state_misleads"], found["observed_differs"]

    gaps = np.random.default_rng(0).exponential(100, 3000)
    assert verdict(np.cumsum(gaps), 0.6) == (None, False)
    assert verdict(np.cumsum(gaps), 0.6, np.full(3000, 20.0)) == (None, True)
    assert verdict(np.cumsum(gaps * np.repeat([0.55, 1.45], 1500)), 0.6) == ("pattern", False)
    assert verdict(np.cumsum(gaps[:60] / gaps[:60].mean() * 62), 60 / 62) == ("short", False)


def test_the_command_with_an_empty_period(tmp_path, capsys):
    random = np.random.default_rng(0)
    times = np.sort(np.r_[random.uniform(0, 3600, 150), random.uniform(7200, 10800, 30)])
    rows = [f"{9 + t // 3600:.0f}:{t // 60 % 60:02.0f}:{t % 60 // 1:02.0f},5,60" for t in times]
    (path := tmp_path / "log.csv").write_text("\n".join(["In,wait,service", *rows]))
    flags = f"--arrival-column in --servers 2 --period 1h --patience 1h --no-cache --csv {path}.csv"
    assert main(["tune", str(path), *flags.split(), "--plot", f"{path}.png"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "do not agree" in text and "10:00-11:00 0.0 11:00" in text and "all day" in text
    rates = pd.read_csv(f"{path}.csv").arrivals_per_hour
    assert list(rates) == pytest.approx([150, 0, 30], rel=0.1)
    assert (tmp_path / "log.csv.png").read_bytes().startswith(b"\x89PNG")
