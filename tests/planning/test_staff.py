import bisect
import csv
import heapq
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize
from support import KEY, assert_close

import jaxregen as rg
from jaxregen._cli import main
from jaxregen._planning import options
from jaxregen._planning.simulation.simulator import Simulator, progress_bar
from jaxregen._planning.staffing import search
from jaxregen._planning.workload.demand import Demand, from_numbers
from jaxregen._planning.workload.samples import exponential_strata


def erlang_a(rate, mean, servers, patience=np.inf, within=20.0, size=160):
    """From the birth-death chain, and the chain of one caller's place in the line."""
    ahead = np.arange(size)
    deaths = np.minimum(ahead + 1, servers) / mean + np.maximum(ahead + 1 - servers, 0) / patience
    law = np.cumprod(np.r_[1, rate / deaths])
    law /= law.sum()
    line = law[servers:]
    moves = servers / mean + np.arange(len(line)) / patience
    chain = np.diag(moves[1:], -1) - np.diag(moves + 1 / patience)
    times = line @ np.linalg.inv(-chain)
    early = times @ (np.eye(len(line)) - linalg.expm(chain * within))
    lost = times.sum() / patience
    return {
        "service_level": law[:servers].sum() + early[0] * moves[0],
        "wait": times.sum(),
        "abandonment": lost,
        "occupancy": rate * (1 - lost) * mean / servers,
        "early_quitters": early.sum() / patience,
    }


def check(figure, truth, scale=None):
    assert_close(figure["value"], (figure["high"] - figure["low"]) / 3.94, truth, scale)


def steady(volume, mean, servers, patience, days, **goal):
    demand = from_numbers(np.array([volume]), 1800, exponential_strata() * mean, None)
    with progress_bar(False) as bar:
        simulator = Simulator(demand, patience, KEY, bar, options.Goal(**goal))
        simulator.set_warm_up(servers)
        return simulator, simulator.run(servers, days)


def test_the_textbook_case_of_erlang_c(capsys):
    flags = "--volume 100 --handle-time 3m --target 80/20 --shrinkage 30% --json --no-cache"
    assert main(["staff", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    (row,) = found["plans"][0]["periods"]
    assert (found["format"], row["servers"], row["positions"]) == (1, 14, 20)
    classic, truth = row["erlang_c"], erlang_a(100 / 1800, 180, 14)
    assert (classic["service_level"], classic["delayed"]) == pytest.approx(
        (0.88835, 0.17413), abs=1e-5
    )
    check(row["service_level"], 0.88835)
    check(row["occupancy"], 10 / 14)
    check(row["wait"], truth["wait"], scale=12)
    more = erlang_a(100.01 / 1800, 180, 14)["service_level"] - truth["service_level"]
    check(row["per_percent_volume"]["service_level"], 100 * more, scale=0.04)


def test_erlang_a_with_its_derivatives():
    simulator, result = steady(100, 180, 10, exponential_strata(1024) * 240, 8192)
    truth = erlang_a(100 / 1800, 180, 10, 240)
    for what, (volume, mean) in {"volume": (100.01, 180), "handle_time": (100, 180.018)}.items():
        with progress_bar(False):
            change, scale = simulator.change(what, 10, 4096)
        nearby = erlang_a(volume / 1800, mean, 10, 240)
        for name in result:
            assert_close(result[name].value[0], result[name].stderr[0], truth[name])
            slope = 100 * (nearby[name] - truth[name])
            assert_close(scale * change[name].value[0], scale * change[name].stderr[0], slope)


@pytest.mark.parametrize("definition", ["answered", "patient"])
def test_other_definitions_of_the_service_level(definition):
    truth = erlang_a(100 / 1800, 180, 8, 60)
    left_out = truth["abandonment" if definition == "answered" else "early_quitters"]
    found = steady(100, 180, 8, exponential_strata(1024) * 60, 512, definition=definition)[1][
        "service_level"
    ]
    assert_close(found.value[0], found.stderr[0], truth["service_level"] / (1 - left_out))


def test_a_fixed_patience():
    found = steady(1620, 1, 1, np.full(1024, 0.5), 512)[1]["abandonment"]
    assert_close(found.value[0], found.stderr[0], 0.37302)


@pytest.mark.study
def test_five_hundred_servers():
    found = steady(510 * 1800, 1, 500, exponential_strata(1024) * 2, 1024)[1]["abandonment"]
    assert_close(found.value[0], found.stderr[0], 0.02605)


def test_round_the_clock_the_backlog_passes_midnight():
    edges, rates = np.arange(25) * 3600.0, np.full(24, 8 / 1800)
    demand = Demand(edges, edges, 0.0, rates, np.ones(24), exponential_strata() * 1200)
    with progress_bar(False) as bar:
        found = Simulator(demand, exponential_strata(1024) * 600, KEY, bar).run(5, 4096)[
            "service_level"
        ]
    assert_close(
        found.value[0], found.stderr[0], erlang_a(rates[0], 1200, 5, 600)["service_level"], 0.6
    )


PEAK = np.array([10, 15, 90, 25, 10])


def peak_days(days, seed):
    """For each day its callers: an arrival, a lognormal service time and a patience."""
    random = np.random.default_rng(seed)
    for counts in random.poisson(PEAK, (days, len(PEAK))):
        times = (
            np.sort(np.repeat(np.arange(len(PEAK)), counts) + random.random(counts.sum())) * 1800
        )
        yield np.c_[
            times, random.lognormal(5.5, 0.6, len(times)), random.exponential(400, len(times))
        ]


def offered_waits(callers, servers):
    """By events: the head of the line is answered whenever fewer are busy than are on duty."""
    edges, busy, waits, now = [1800.0 * i for i in range(1, len(servers))] + [np.inf], [], [], 0.0
    for time, service, patience in callers:
        now = max(now, time)
        while True:
            while busy and busy[0] <= now:
                heapq.heappop(busy)
            period = bisect.bisect(edges, now)
            if len(busy) < servers[period]:
                break
            now = min(busy[0], edges[period])
        waits.append(now - time)
        if now - time <= patience:
            heapq.heappush(busy, now + service)
    return np.array(waits)


@pytest.fixture(scope="module")
def peak_plan():
    frames = []
    for day, callers in enumerate(peak_days(100, seed=0)):
        (times, services, patience), waits = (
            callers.T,
            offered_waits(callers.tolist(), [3, 3, 9, 5, 3]),
        )
        columns = {"arrival": 1714986000 + 86400 * day + times, "wait": np.minimum(waits, patience)}
        frames.append(pd.DataFrame(columns | {"service": np.where(waits > patience, 0, services)}))
    frame = pd.concat(frames).assign(**{"=queue": "@a"})
    return rg.staff(frame, target="80/20", shrinkage=0.25, where="=queue=@a")


def test_an_independent_simulation_finds_the_target_met_and_no_server_to_spare(peak_plan):
    ((plan,), days) = peak_plan.plans, list(peak_days(1000, seed=1))
    servers, every = np.array([row["servers"] for row in plan["periods"]]), np.concatenate(days)
    periods, days = (every[:, 0] // 1800).astype(int), [day.tolist() for day in days]

    def levels(servers):
        waits = np.concatenate([offered_waits(day, servers.tolist()) for day in days])
        return np.bincount(periods, waits <= np.minimum(every[:, 2], 20)) / np.bincount(periods)

    found = levels(servers)
    # A level from 1,000 days has a standard error of under 0.007.
    assert found.min() > 0.8 - 0.014
    assert all(levels(servers - less).min() < 0.8 + 0.014 for less in np.eye(len(PEAK), dtype=int))
    for row, level in zip(plan["periods"], found, strict=True):
        assert (
            row["real_service_level"]["low"] - 0.014
            < level
            < row["real_service_level"]["high"] + 0.014
        )
    assert peak_plan.patience["median"] == pytest.approx(400 * np.log(2), rel=0.1)


def test_a_plan_prints_converts_and_draws(peak_plan, tmp_path):
    rows, frame = peak_plan.plans[0]["periods"], peak_plan.to_pandas()
    assert list(frame["from"]) == ["09:00", "09:30", "10:00", "10:30", "11:00"]
    assert list(frame.positions) == list(np.ceil(frame.servers / 0.75))
    assert repr(peak_plan).startswith("The frame: ") and "over all offered" in repr(peak_plan)
    first = next(csv.DictReader(io.StringIO(peak_plan.to_csv())))
    assert first["where"] == "'=queue=@a" and float(first["per_percent_volume_service_level"]) < 0
    wider = json.loads(peak_plan.to_json(0.99))["plans"][0]["periods"][0]["wait"]
    assert wider["low"] < rows[0]["wait"]["low"] < wider["value"] == rows[0]["wait"]["value"]
    steps = rg.plot(peak_plan, file=tmp_path / "plan.svg").axes[0].patches[0]
    assert list(steps.get_data().values) == list(frame.servers)


@pytest.mark.parametrize(
    ("goal", "measure", "limit"),
    [
        ({"max_abandon": "1%"}, "abandonment", 0.01),
        ({"max_occupancy": 55}, "occupancy", 0.55),
        ({"target_wait": "1m"}, "wait", 60),
    ],
    ids=str,
)
def test_each_goal_gets_the_fewest_servers_that_erlang_a_allows(goal, measure, limit, monkeypatch):
    monkeypatch.setattr("jaxregen._planning.staffing.plans._FINE", 5e5)
    monkeypatch.setattr("jaxregen._planning.staffing.plans._SLOPES", 1)
    found = rg.staff(volume=50, growth="100%", handle_time=180, patience=240, **goal)
    exact = next(c for c in range(1, 30) if erlang_a(100 / 1800, 180, c, 240)[measure] <= limit)
    assert found.plans[0]["periods"][0]["servers"] == exact


def test_tune_lets_callers_hang_up():
    random = np.random.default_rng(0)
    log = {"arrival": np.cumsum(random.permutation(exponential_strata())) * 18}
    log["service"] = random.permutation(exponential_strata()) * 180
    advice = rg.tune(log, servers=9, patience=240, target_wait=30)
    for name in ("wait", "abandonment"):
        check(advice.today[name], erlang_a(1 / 18, 180, 9, 240)[name])
    then = erlang_a(1 / 18, 180 / advice.best["model_speed"], 9, 240)
    assert then["wait"] == pytest.approx(30, rel=0.04) and advice.load > 1


@pytest.mark.study
def test_the_best_speed_at_a_price_where_callers_hang_up():
    log = {"arrival": np.cumsum(np.random.default_rng(0).permutation(exponential_strata())) * 18}
    log["service"] = np.random.default_rng(1).permutation(exponential_strata()) * 180
    advice = rg.tune(log, servers=9, patience=240, speed_cost=60)
    best = optimize.minimize_scalar(
        lambda speed: erlang_a(1 / 18, 180 / speed, 9, 240)["wait"] + 60 * speed, bounds=(1, 2)
    )
    assert advice.best["model_speed"] == pytest.approx(best.x, rel=0.01)


@given(st.lists(st.tuples(st.integers(1, 60), st.integers(1, 60)), min_size=1, max_size=12))
def test_the_search_ends_where_no_period_can_spare_a_server(pairs):
    needs, start = np.array(pairs).T

    def holds(servers):
        """A period that is short of 30 servers leaves a backlog, which takes one of the next's."""
        return servers - np.r_[0, servers[:-1] < 30] >= needs

    found = search.fewest(holds, holds, start, np.ones(len(needs), int), 3)
    assert holds(found).all()
    assert not any(holds(found - less).all() for less in np.eye(len(needs), dtype=int))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"volume": 100}, "--handle-time"),
        ({"volume": "1,000", "handle_time": 9}, "comma between thousands"),
        ({"volume": 100, "handle_time": 9, "max_abandon": 0.05}, "--patience"),
        ({"volume": 1e9, "handle_time": 9}, "limits are"),
        ({"target": "100/20"}, "--target must be"),
        ({"growth": 1.1}, r"1\.1% or 110%"),
        ({"shrinkage": "100%"}, "--shrinkage must be"),
        ({"period": "30"}, "--period must be"),
        ({"days": "mon"}, "only with a log"),
    ],
    ids=str,
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rg.ArgumentError, match=message):
        rg.staff(**arguments)


def test_the_command_guards_its_log_and_shows_how_it_reads(tmp_path, capsys):
    (path := tmp_path / "log.csv").write_text("Check-in,talk (min)\n9:00,2\n9:05,\n")
    assert main(["staff", str(path), "--csv", str(path)]) == 1
    assert "would write over" in capsys.readouterr().err
    assert main(["read", str(path)]) == 0
    assert "1 answered and 1 abandoned" in capsys.readouterr().out
