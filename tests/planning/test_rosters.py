"""Shifts, a planner's own roster, appointments, dates, and the documents of a plan."""

import bisect
import heapq
import html.parser
import itertools
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import jaxregen as rg
from jaxregen._cli import main
from jaxregen._planning.staffing.rosters import read_roster
from jaxregen._planning.staffing.shifts import Shift, paid_hours, with_shrinkage
from jaxregen._planning.workload.counts import Counts

LOGS = Path(__file__).parents[1] / "logs" / "samples"
VOLUMES = [30, 50, 80, 70, 40, 30, 50, 20]
DAY = {"volume": VOLUMES, "handle_time": 180, "start": "09:00"}
HOSTILE = "=1+1<script>document.title='run'</script><img src=x>"


@pytest.fixture(scope="module", autouse=True)
def short_runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxregen._planning.staffing.plans._FINE", 8e5)
        patch.setattr("jaxregen._planning.staffing.plans._SLOPES", 1)
        yield


def minutes(clock):
    return 60 * int(clock[:2]) + int(clock[3:]) - 540


def at_work(shifts, key="people"):
    """In each minute from 09:00 to 13:00."""
    people = np.zeros(240, int)
    for shift in shifts:
        people[minutes(shift["from"]) : minutes(shift["to"])] += shift[key]
        for pause in shift.get("breaks", ()):
            people[minutes(pause["from"]) : minutes(pause["to"])] -= shift[key]
    return people


def independent_levels(people, days=1200):
    """Each half-hour's service level and its error, by events. One who leaves finishes the call."""
    random, tops, bottoms = np.random.default_rng(1), [], []
    changes = np.flatnonzero(np.diff(people, prepend=-1))
    edges, counts = [*(60.0 * changes[1:]).tolist(), np.inf], people[changes].tolist()
    for arrivals in random.poisson(VOLUMES, (days, len(VOLUMES))):
        periods = np.repeat(np.arange(len(VOLUMES)), arrivals)
        times = np.sort(periods + random.random(len(periods))) * 1800
        services = random.exponential(180, len(times)).tolist()
        busy, now, in_time = [], 0.0, []
        for time, service in zip(times.tolist(), services, strict=True):
            now = max(now, time)
            while True:
                while busy and busy[0] <= now:
                    heapq.heappop(busy)
                if len(busy) < counts[step := bisect.bisect(edges, now)]:
                    break
                now = min(busy[0] if busy else np.inf, edges[step])
            heapq.heappush(busy, now + service)
            in_time.append(now - time <= 20)
        tops.append(np.bincount(periods, in_time, len(VOLUMES)))
        bottoms.append(arrivals)
    levels = np.sum(tops, axis=0) / np.sum(bottoms, axis=0)
    errors = np.linalg.norm(np.array(tops) - levels * np.array(bottoms), axis=0)
    return levels, errors / np.sum(bottoms, axis=0)


def assert_levels(plan, levels, errors):
    for row, level, error in zip(plan["periods"], levels, errors, strict=True):
        own = row["service_level"]
        noise = np.hypot(error, (own["high"] - own["low"]) / 3.92)
        assert_close(own["value"], max(noise, 1e-9), level, scale=1)


@pytest.fixture(scope="module")
def with_breaks():
    options = {"break_length": "15m", "break_window": "1h-2h", "shrinkage": "30%"}
    return rg.staff(**DAY, shifts="2h,3h", shift_costs="2,2.2", **options)


def test_an_independent_simulation_finds_the_goal_met_by_shifts_with_breaks(with_breaks):
    (plan,) = with_breaks.plans
    levels, errors = independent_levels(people := at_work(plan["shifts"], "on_duty"))
    assert np.all(levels > 0.8 - 3 * errors)
    assert_levels(plan, levels, errors)
    assert [row["servers"] for row in plan["periods"]] == list(people.reshape(-1, 30).min(axis=1))
    hours = 0
    for shift in plan["shifts"]:
        start, end = minutes(shift["from"]), minutes(shift["to"])
        hours += shift["on_duty"] * (end - start) / 60
        assert (end - start, len(shift["breaks"])) in ((120, 0), (180, 1))
        for pause in shift["breaks"]:
            assert start + 60 <= minutes(pause["from"]) == minutes(pause["to"]) - 15 <= start + 105
    assert any(shift["breaks"] for shift in plan["shifts"])
    assert hours / 0.7 <= plan["day"]["paid_hours"] < hours / 0.7 + 3


def test_shifts_cost_no_more_than_the_best_cover_of_erlang_c():
    starts = ["09:00", "10:00", "11:00"]
    (plan,) = rg.staff(**DAY, shifts=["2h", "4h"], shift_starts=starts, shift_costs="2,3.5").plans
    needs = np.repeat([row["erlang_c"]["servers"] for row in plan["periods"]], 30)
    spans = [("09:00", "11:00"), ("10:00", "12:00"), ("11:00", "13:00"), ("09:00", "13:00")]
    covers = np.array([at_work([{"from": a, "to": b, "people": 1}]) for a, b in spans])
    rosters = np.array(list(itertools.product(range(13), repeat=4)))
    best = (rosters[np.all(rosters @ covers >= needs, axis=1)] @ [2, 2, 2, 3.5]).min()
    assert plan["cost"] <= best and {shift["from"] for shift in plan["shifts"]} <= set(starts)
    levels, errors = independent_levels(at_work(plan["shifts"]))
    assert np.all(levels > 0.8 - 3 * errors)


def test_shifts_round_the_clock_pass_midnight():
    volumes = [40] * 6 + [10] * 16 + [40] * 2
    found = rg.staff(volume=volumes, period="1h", handle_time=300, start="00:00", shifts="8h")
    (plan,) = found.plans
    assert ("22:00", "06:00") in [(shift["from"], shift["to"]) for shift in plan["shifts"]]
    assert all(row["meets_goal"] for row in plan["periods"])


@given(
    st.lists(st.tuples(st.integers(1, 9), st.sampled_from([4, 8])), min_size=1, max_size=12),
    st.floats(0, 0.6),
)
def test_shrinkage_is_rounded_once(rows, shrinkage):
    shifts = [Shift(0, 3600 * hours, (), people, people) for people, hours in rows]
    grown = with_shrinkage(shifts, shrinkage)
    assert -1e-6 < paid_hours(grown) - paid_hours(shifts) / (1 - shrinkage) < 8
    assert all(shift.people >= shift.on_duty for shift in grown)


OWN = [
    {"from": "09:00", "to": "11:30", "people": 8},
    {"from": "11:45", "to": "13:00", "people": 12},
]


@pytest.fixture(scope="module")
def judged():
    return rg.staff(**DAY, roster=OWN)


def test_a_roster_with_a_gap_is_judged_as_an_independent_simulation_does(judged):
    (plan,) = judged.plans
    levels, errors = independent_levels(at_work(OWN))
    assert_levels(plan, levels, errors)
    assert [row["meets_goal"] for row in plan["periods"]] == list(levels > 0.8)
    assert plan["day"]["paid_hours"] == 35 and "misses the goal in" in repr(judged)
    first, *_, cut = plan["changes"]
    better = at_work([*OWN, first | {"people": first["servers"]}])
    mended = independent_levels(better, 600)[0] @ VOLUMES / sum(VOLUMES)
    assert first["after"] == pytest.approx(mended, abs=0.015) and mended > first["before"] + 0.05
    assert cut["servers"] < 0


def test_a_period_with_nobody_on_duty_misses():
    (plan,) = rg.staff(**DAY, roster=[{"from": "09:30", "to": "12:30", "people": 14}]).plans
    assert [row["meets_goal"] for row in plan["periods"]] == [False, *[True] * 6, False]
    assert plan["periods"][0]["service_level"]["value"] < 0.02


def test_a_plans_own_shifts_and_workbook_pass_as_a_roster(with_breaks, tmp_path):
    with_breaks.to_xlsx(path := tmp_path / "plan.xlsx")
    assert read_roster(path, 0.3).rows == read_roster(with_breaks.plans[0]["shifts"], 0.3).rows
    (plan,) = rg.staff(**DAY, roster=path, shrinkage=0.3).plans
    assert all(row["meets_goal"] for row in plan["periods"])
    assert plan["day"]["paid_hours"] == with_breaks.plans[0]["day"]["paid_hours"]


@pytest.mark.parametrize(
    "text",
    [
        "from,to,people\n09:00,10:00,2\n10:00,11:00,2\n",
        "Rota\n\nShift start;Shift end;Agents\n9 am;10 am;2\n10.00;11.00;2,0\nTotal;;4\n",
        "time,servers\n09:00,2\n10:00,2\n",
        "period,servers\n0900-1000,2\n10:00 - 11:00,2\n",
    ],
)
def test_forms_of_one_roster(text, tmp_path):
    (path := tmp_path / "roster.csv").write_text(text)
    rows = [(x.start / 3600, x.end / 3600, x.on_duty) for x in read_roster(path).rows]
    assert rows == [(9, 10, 2), (10, 11, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shifts": "4,8"}, "--shifts must be"),
        ({"shifts": "4h", "shift_costs": "1,2"}, "one cost for each"),
        ({"shifts": "2h", "shift_starts": "09:00"}, "No allowed shift is at work from 11:00"),
        ({"shifts": "4h", "break_length": "30m", "break_window": "3h-5h"}, "--break-window must"),
        ({"break_length": "30m"}, "--break needs --shifts"),
        ({"shifts": "4h", "volume": 100}, "steady state"),
        ({"shifts": "4h", "roster": OWN}, "not both"),
        ({"roster": [OWN[0] | {"people": -1}]}, "not a number of people"),
        ({"roster": [OWN[0] | {"to": "late"}]}, "not a time of day"),
        ({"roster": [OWN[0] | {"breaks": "15:00-15:30"}]}, "not a break within"),
        ({"roster": [OWN[0] | {"days": "mon"}]}, "no dates"),
        ({"roster": [{"from": "20:00", "to": "22:00", "people": 1}]}, "nobody on duty"),
    ],
    ids=str,
)
def test_bad_shifts_and_rosters(options, message):
    with pytest.raises(rg.ArgumentError, match=message):
        rg.staff(**DAY | options)


def test_appointments_are_planned_on_the_logs_own_days():
    found = rg.staff(LOGS / "appointments.csv", target="80/60", period="1h")
    (plan,) = found.plans
    assert [row["servers"] for row in plan["periods"]] == [2, 1, 1]
    assert plan["day"]["wait"]["value"] == 0 and "at random" not in repr(found)
    assert json.loads(found.to_json())["plans"][0]["model"]["arrivals"] == "appointments"


def test_a_roster_is_judged_for_each_of_its_days():
    roster = {"days": ["Mon", "tue - thu"], "from": [9, 9], "to": [12, 12], "people": [2, 1]}
    found = rg.staff(LOGS / "appointments.csv", target="80/60", period="1h", roster=roster)
    verdicts = {tuple(x["days"]): x["periods"][0]["meets_goal"] for x in found.plans}
    assert verdicts == {("Mon",): True, ("Tue", "Wed", "Thu"): False}
    assert any("no rows for 2025-03-07, 2025-03-14" in note for note in found.notes)


def test_appointments_with_no_shows_recur_and_poisson_arrivals_do_not():
    random = np.random.default_rng(0)

    def recur(days, times):
        return Counts(days, times, np.ones(len(days)), 0.0, 0.0).recur()

    days, slots = np.nonzero(random.random((10, 24)) < 0.85)
    assert recur(days, 9 * 3600 + 900 * slots + random.normal(-120, 180, len(days)))
    for size in [30, 100, 3000] * 30:
        assert not recur(random.integers(0, 5, size), random.uniform(0, 8 * 3600, size))


def test_the_replay_says_when_the_log_disagrees_with_the_model():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 8 * 3600, (5, 300)), axis=1) + 86400 * np.c_[20_003:20_008]
    services = random.exponential(240, times.shape)

    def planned(services):
        return rg.staff({"arrival": times.ravel(), "service_s": services.ravel()}, period="day")

    # Long services that come in a run make a line that the model's independent ones do not.
    fair, runs = planned(services), planned(np.sort(services, axis=1))
    assert [x.plans[0]["replay"]["differs"] for x in (fair, runs)] == [False, True]
    assert "disagree" in repr(runs) and "too few" in repr(runs) and "disagree" not in repr(fair)


def test_a_forecast_gets_a_plan_for_each_date():
    times = [f"2025-03-{day} {clock}" for day in ("03", "10") for clock in ("09:00", "09:30")]
    found = rg.staff({"time": times, "forecast": [20, 20, 90, 90]}, handle_time=180)
    assert [plan["dates"] for plan in found.plans] == [["2025-03-03"], ["2025-03-10"]]
    frame = found.to_pandas()
    assert list(frame.arrivals) == pytest.approx([20, 20, 90, 90]) and frame.date[3] == "2025-03-10"
    assert frame.servers[3] > 2 * frame.servers[1] and "Mon 2025-03-10" in repr(found)


def test_daily_totals_are_planned_over_the_opening_hours():
    found = rg.staff(LOGS / "daily_volumes.csv", start="09:00", end="17:00", days="2025-03-03")
    (row,) = found.plans[0]["periods"]
    assert (row["from"], row["to"], row["arrivals"]) == ("09:00", "17:00", pytest.approx(1000))
    assert "cannot show the peaks" in found.notes[-1]


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents")
    lines = (LOGS / "appointments.csv").read_text().splitlines()
    (log := folder / "=log.csv").write_text("\n".join([f"{lines[0]},{HOSTILE}\x07", *lines[1:]]))
    flags = "--target", "80/60", "--shifts", "1h,3h", "--no-cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["staff", log.name, *flags, "--report", "p.html", "--xlsx", "p.xlsx"]) == 0
    return folder


def parsed(text):
    tags, words, parser = set(), [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(text)
    return tags, " ".join(words)


def test_text_from_the_log_stays_text(documents):
    tags, words = parsed((documents / "p.html").read_text())
    assert HOSTILE[:25] in words and tags.isdisjoint({"script", "img", "link"})
    book = openpyxl.load_workbook(documents / "p.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert "=log.csv: 130 rows" in [cell.value for cell in cells]
    header, first = list(book["Periods"].values)[:2]
    assert (first[header.index("Needed")], first[header.index("Service level")]) == (2, 1)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is absent")
def test_the_page_in_a_browser(documents):
    flags = ["--headless", "--disable-gpu", f"--user-data-dir={documents / 'profile'}"]
    flags += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    command = ["chromium", *flags, "--dump-dom", (documents / "p.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    tags, words = parsed(page)
    assert "<title>Staffing plan</title>" in page and "script" not in tags
    assert page.count("<svg") == 3 and HOSTILE[:25] in words
    assert all(x in words for x in ("paid hours", "What was read", "Shifts", "Assumptions"))


def test_the_summary_fits_a_screen_and_the_details_have_every_period(with_breaks, judged):
    for found in (with_breaks, judged):
        assert max(part.count("\n") for part in repr(found).split("\n\n")) < 24
        assert "10:30-11:00 " in found.details() and "+-" not in repr(found)
    assert judged.to_html().count('class="missed"') == judged.details().count("MISSED") > 0


def test_no_output_overwrites_the_roster_or_another(tmp_path, capsys):
    (roster := tmp_path / "roster.csv").write_text("from,to,people\n9:00,10:00,3\n")
    for flags in (["--report", roster], ["--report", tmp_path / "a", "--xlsx", tmp_path / "a"]):
        assert main(["staff", "--roster", str(roster), *map(str, flags)]) == 1
        assert "would write over" in capsys.readouterr().err
