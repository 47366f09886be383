import json
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, stats
from support import ROOT, assert_close, erlang_c_wait

import jaxregen as rg
from jaxregen._cli import main
from jaxregen._planning.figures import for_planners

# Real logs are not part of the repository. The test that reads them skips where they are absent.
GRILL = sorted(ROOT.parent.glob("*/data/grill_*.csv"))
SIZE = 4000
# Gaps at the quantiles of an exponential, so that resampling them is Poisson arrivals.
GAPS = np.diff(stats.gamma.cdf(stats.expon.ppf(np.linspace(0, 1, SIZE + 1)), 2)) * SIZE * 60
SERVICES = np.resize([20.0, 30.0, 70.0], SIZE + 1)


def wait_at(speed):
    return np.mean(SERVICES**2) / speed**2 / (2 * (60 - SERVICES.mean() / speed))


@pytest.fixture
def log(tmp_path):
    arrivals = np.cumsum([0, *np.random.default_rng(0).permutation(GAPS)])
    path = tmp_path / "log.csv"
    rows = np.column_stack([arrivals, SERVICES])
    np.savetxt(path, rows, delimiter=",", header="arrival,service", comments="")
    return path


def tune(capsys, *arguments):
    code = main(["tune", "--no-cache", *map(str, arguments)])
    return code, *capsys.readouterr()


def check(figure, truth):
    assert_close(figure["value"], (figure["high"] - figure["low"]) / 3.94, truth)


def test_target_wait_matches_pollaczek_khinchine(capsys, log):
    code, out, _ = tune(capsys, log, "--target-wait", 20, "--json")
    advice = json.loads(out)
    assert code == 0 and advice["format"] == 1 and advice["steady_arrivals"]
    today, load = advice["today"], SERVICES.mean() / 60
    check(today["wait"], wait_at(1))
    check(today["wait_change_per_percent_arrivals"], wait_at(1) / (1 - load) / 100)
    check(today["wait_change_per_percent_speed"], (wait_at(1.0001) - wait_at(0.9999)) * 50)
    check(advice["best"]["speed"], optimize.brentq(lambda speed: wait_at(speed) - 20, 1, 3))
    assert advice["wait_with_one_fewer"] is None and not advice["replay"]["steady_state_misleads"]


@pytest.mark.study
def test_uncertainty_from_the_service_times_matches_the_jackknife(capsys, log):
    def wait(first, second, speed=1.0):
        return second / speed**2 / (2 * (60 - first / speed))

    def target(*moments):
        return optimize.brentq(lambda speed: wait(*moments, speed) - 20, 1, 3)

    def cheapest(first, second):
        slope = lambda x: 30 - second * (120 * x - first) / (2 * (60 * x**2 - first * x) ** 2)  # noqa: E731
        return optimize.brentq(slope, 1, 3)

    def jackknife(function):
        moments = np.array([SERVICES, SERVICES**2])
        left_out = [function(*(moments.sum(axis=1) - row) / SIZE) for row in moments.T[:3]]
        return np.std(left_out) * SIZE**0.5

    for flags, function in ((("--target-wait", 20), target), (("--speed-cost", 30), cheapest)):
        advice = json.loads(tune(capsys, log, *flags, "--json")[1])
        found = advice["best"]["real_speed"]["stderr"]["service_times"]
        assert found == pytest.approx(jackknife(function), rel=0.15)
    found = advice["today"]["real_wait"]["stderr"]["service_times"]
    assert found == pytest.approx(jackknife(wait), rel=0.03)


def test_speed_cost(capsys, log):
    advice = json.loads(tune(capsys, log, "--speed-cost", 30, "--seed", 3, "--json")[1])
    best = optimize.minimize_scalar(lambda speed: wait_at(speed) + 30 * speed, bounds=(1, 3))
    check(advice["best"]["speed"], best.x)


def test_a_best_speed_at_a_kink():
    """Ties give the wait a kink at a speed of 5/4, where its slope jumps from -35 to -31.5."""
    gaps = np.random.default_rng(0).permutation(np.resize([60.0, 120, 180], SIZE))
    services = np.random.default_rng(1).permutation(np.resize([60.0, 120], SIZE + 1))
    log = {"arrival": np.cumsum([0, *gaps]), "service_s": services}
    best = rg.tune(log, speed_cost=33).best
    assert best["speed"]["low"] < 1.25 < best["speed"]["high"]
    assert best["speed"]["value"] == pytest.approx(1.25, rel=0.004)


@pytest.mark.study
def test_so_many_servers_that_the_queue_never_empties(capsys, log, tmp_path):
    services = "\n".join(map(str, GAPS * 8.5))
    (tmp_path / "long.csv").write_text(f"service\n{services}\n")
    flags = ["--service", tmp_path / "long.csv", "--servers", 11, "--target-wait", 100, "--json"]
    advice = json.loads(tune(capsys, log, *flags)[1])
    check(advice["today"]["wait"], erlang_c_wait(1 / 60, 1 / 510, 11))
    check(advice["wait_with_one_fewer"], erlang_c_wait(1 / 60, 1 / 510, 10))
    check(advice["wait_with_one_more"], erlang_c_wait(1 / 60, 1 / 510, 12))
    speed = optimize.brentq(lambda x: erlang_c_wait(1 / 60, x / 510, 11) - 100, 0.8, 1)
    check(advice["best"]["speed"], speed)


def test_an_overloaded_queue(capsys, log, tmp_path):
    (tmp_path / "slow.csv").write_text("service\n" + "80\n100\n" * 10)
    code, out, err = tune(capsys, log, "--service", tmp_path / "slow.csv")
    assert code == 1 and "unstable" in err
    assert "overloaded: work arrives at 1.50 times" in out and "at least 2 servers" in out.replace(
        "\n", " "
    )


def test_the_example_runs_as_a_program(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = [sys.executable, "-m", "jaxregen", "tune", "--plot", tmp_path / "advice.svg"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert any((tmp_path / "jaxregen").iterdir())
    assert "replay of the log" in (tmp_path / "advice.svg").read_text()
    assert done.returncode == 0 and "Warning" not in done.stderr
    assert "Today the mean wait is" in done.stdout and "For a mean wait of 30 s" in done.stdout
    assert not re.search(r"\d\.\d{3}|e\+\d", done.stdout)


@pytest.mark.study
def test_advice_holds_on_the_bursts_of_the_log():
    # As long as the other logs here, so that it shares their compiled code.
    gaps = np.random.default_rng(0).permutation(GAPS)
    gaps = np.concatenate([np.sort(part) for part in np.split(gaps, 100)])
    arrivals = np.cumsum([0, *gaps])
    advice = rg.tune({"arrival": arrivals, "service": SERVICES}, target_wait=20)
    wait, waits = 0.0, [0.0]
    for gap, service in zip(gaps, SERVICES / advice.best["speed"]["value"], strict=False):
        waits.append(wait := max(wait + service - gap, 0))
    assert np.mean(waits) == pytest.approx(20, rel=0.01) and advice.best["basis"] == "replay"
    assert advice.best["speed"]["value"] > 2 * advice.best["model_speed"]
    assert "replayed as they came" in repr(advice) and "best_speed" in set(
        advice.to_pandas().figure
    )


def test_a_warning_keeps_its_cause_and_drops_what_only_python_can_do():
    message = 'The slopes in gap.factor are rough. Run longer. Or say method="fd", or use wrt=.'
    assert for_planners(message) == "The slopes in the arrival rate are rough."


def test_a_bad_file_is_a_message(capsys, log):
    code, out, err = tune(capsys, log.with_name("absent.csv"))
    assert (code, out) == (1, "") and "Cannot read" in err and "absent.csv" in err
    assert "need times of day" in tune(capsys, log, "--from", "9:00", "--to", "10:00")[2]
    assert "at most 48" in tune(capsys, log, "--period", "1h")[2]
    assert "must end in .png" in tune(capsys, log, "--plot", log)[2]


@pytest.mark.parametrize(
    "flags",
    [
        "--servers 0",
        "--target-wait nan",
        "--from 9:00",
        "--to 25:00",
        "--seed -1",
        "--service a",
        "--period 1",
    ],
)
def test_bad_usage(capsys, flags):
    with pytest.raises(SystemExit) as stop:
        tune(capsys, *flags.split())
    assert stop.value.code == 2 and flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.study
@pytest.mark.skipif(len(GRILL) != 2, reason="the real logs are absent")
def test_a_real_lunch_rush(capsys):
    flags = ["--servers", 5, "--from", "11:00", "--to", "13:00", "--target-wait", 10, "--json"]
    advice = json.loads(tune(capsys, GRILL[0], "--service", GRILL[1], *flags)[1])
    assert (advice["arrivals"], advice["service_times"]) == (458, 110)
    assert advice["load"] == pytest.approx(3.8 / 5, rel=0.03) and not advice["steady_arrivals"]
    assert advice["best"]["wait"]["value"] == pytest.approx(10, rel=0.03)
    assert advice["best"]["replay_wait"] <= 11
