"""The exports of telephone systems and spreadsheets. The files are made up."""

from pathlib import Path

import numpy as np
import pytest

import jaxregen as rg
from jaxregen._planning.workload.trace import trace_of

LOGS = Path(__file__).parent / "samples"


def changed(tmp_path, name, change):
    (path := tmp_path / name).write_text(change((LOGS / name).read_text()))
    return path


@pytest.mark.parametrize(
    ("name", "arrivals", "abandoned"),
    [
        ("thousands_points.csv", 7928, None),
        ("ring_legs.csv", 30, 0),
        ("cut_last_row.csv", 199, None),
        ("outbound_calls.csv", 30, None),
        ("semicolon_in_cells.csv", 40, 0),
        ("asterisk_master.csv", 40, 5),
        ("queue_log", 30, 5),
    ],
)
def test_the_calls_in_each_export(name, arrivals, abandoned):
    found = rg.read_log(LOGS / name)._summary()
    assert (found["arrivals"], found["abandoned"]) == (arrivals, abandoned)


def test_asterisks_call_records(tmp_path):
    log = rg.read_log(changed(tmp_path, "asterisk_master.csv", lambda text: "March\n" + text))
    assert (log.services[0], log.waits[0], log.waits[7], log.abandoned[7]) == (88, 9, 4, True)
    assert "clid" in log.account.unused and "billsec" not in log.account.unused


def test_asterisks_queue_log_agrees_with_its_own_durations(tmp_path):
    rows = [line.split("|") for line in (LOGS / "queue_log").read_text().splitlines()]
    noise = "1740992000|NONE|NONE|NONE|QUEUESTART|\n1740992001|1.1|support|SIP/2|CONNECT|8|1|2\n"
    log = rg.read_log(
        changed(tmp_path, "queue_log", lambda text: noise + text), where="queue=support"
    )
    left = [int(row[7]) for row in rows if row[4] == "ABANDON"]
    served = [(int(row[5]), int(row[6])) for row in rows if row[4] == "COMPLETECALLER"]
    assert sorted(log.waits[log.abandoned]) == sorted(left)
    assert sorted(map(tuple, np.c_[log.waits, log.services][~log.abandoned])) == sorted(served)
    assert sum(log.account.left_out.values()) == 2


def test_a_queue_with_a_number_and_a_named_column_of_times(tmp_path):
    path = changed(tmp_path, "queue_log", lambda text: text.replace("support", "600"))
    assert len(rg.read_log(path, where="queue=600", arrival_column="time").services) == 30


def test_call_records_with_no_identifier_are_joined_by_the_callers_channel(tmp_path):
    def with_a_leg(text):
        first = text.partition("\n")[0]
        return first.replace('97,88,"ANSWERED"', '5,0,"NO ANSWER"') + "\n" + text

    log = rg.read_log(changed(tmp_path, "asterisk_master.csv", with_a_leg))
    assert (len(log.services), log.abandoned.sum(), log.services[0]) == (40, 5, 88)


def test_an_internal_ticket_is_an_arrival():
    columns = {"arrival": ["9:00", "9:05"], "type": ["internal", "customer"], "service": [9, 9]}
    assert len(rg.read_log(columns).services) == 2


def test_any_log_of_events_newest_first():
    rows = [
        ("9:00", "a", "Queued"),
        ("9:00", "a", "Answered"),
        ("9:01", "b", "Queued"),
        ("9:03", "b", "Abandoned"),
        ("9:05", "a", "Call ended"),
    ][::-1]
    log = rg.read_log(dict(zip(("Time", "Call ID", "Event"), zip(*rows, strict=True), strict=True)))
    assert (list(log.waits), list(log.abandoned), log.mean_service) == ([0, 120], [0, 1], 300)


def test_legs_are_joined_but_an_identifier_that_comes_back_is_a_new_call():
    log = rg.read_log(LOGS / "ring_legs.csv", service_column="billsec")
    assert (list(log.services[:2]), list(log.waits[:2])) == ([135, 71], [8, 8])
    columns = {"arrival": ["9:00", "9:02", "15:00"], "call id": [7] * 3, "talk": [120, 60, 30]}
    assert list(rg.read_log(columns).services) == [180, 30]


def test_an_interval_report_of_amazon_connect():
    report = rg.read_log(LOGS / "start_interval.csv").intervals
    assert (report.length, len(report.volumes)) == (1800, 16)
    assert (report.volumes[0], report.handle_times[0]) == (73, 193)


def test_a_point_in_a_volume():
    def volumes(heading, *cells):
        return list(rg.read_log({"time": ["9:00", "9:30"], heading: cells}).intervals.volumes)

    assert volumes("calls", "12", "11.250") == volumes("forecast", "12.000", "11.250")
    with pytest.raises(rg.ArgumentError, match="between thousands"):
        volumes("calls", "1.200", "1.350")


def test_outbound_work_is_stated_and_can_be_selected():
    inbound = rg.read_log(LOGS / "outbound_calls.csv")
    outbound = rg.read_log(LOGS / "outbound_calls.csv", where="direction=outbound")
    share = outbound.services.sum() / (outbound.services.sum() + inbound.services.sum())
    assert f"{share:.0%} of all the work" in " ".join(inbound.account.notes)


def test_a_unit_is_taken_from_the_other_columns():
    log = rg.read_log(LOGS / "wait_in_minutes.csv")
    assert log.waits.mean() / 60 == pytest.approx(5.8, abs=0.05)


def test_an_earlier_column_of_times_is_a_question():
    columns = {
        name: [f"9:{i + lag}" for i in range(10, 30)] for name, lag in (("t", 0), ("time", 2))
    }
    with pytest.raises(rg.ArgumentError, match="--arrival-column 't' or 'time'"):
        rg.read_log(columns)


def test_a_few_broken_rows_are_listed_and_many_are_an_error(tmp_path):
    assert rg.read_log(LOGS / "cut_last_row.csv").account.left_out == {"broken, on line 201": 1}

    def few(text):
        return text.replace("A0,163", "A0,oops", 1).replace("09:07:17", "09:77:17")

    (reason,) = rg.read_log(changed(tmp_path, "cut_last_row.csv", few)).account.left_out
    assert sorted(reason.removeprefix("broken, on lines ").split(", ")) == ["2", "201", "3"]
    many = changed(tmp_path, "cut_last_row.csv", lambda text: text.replace("A1,", "A1,?"))
    with pytest.raises(rg.ArgumentError, match=r"line 3.* of 200 rows are broken"):
        rg.read_log(many)


def test_sheets_are_joined_or_picked():
    both = rg.read_log(path := LOGS / "two_sheets.xlsx")
    names = both.account.source.split("'")[1::2]
    sizes = [len(rg.read_log(path, sheet=name).services) for name in names]
    assert len(sizes) == 2 and sum(sizes) == len(both.services)
    with pytest.raises(rg.ArgumentError, match="no sheet 'June'"):
        rg.read_log(path, sheet="June")


def test_daily_totals_are_offered_and_need_the_opening_hours():
    with pytest.raises(rg.ArgumentError, match=r"no column of arrival times.*--daily-totals"):
        rg.read_log(LOGS / "no_arrival_time.csv")
    assert (
        rg.read_log(LOGS / "no_arrival_time.csv", daily_totals=True).intervals.volumes.sum() == 40
    )
    log = rg.read_log(LOGS / "daily_volumes.csv", days="2025-03-03")
    with pytest.raises(rg.ArgumentError, match="opening hours"):
        rg.staff(log)
    assert 3600 / trace_of(log, (9 * 3600, 17 * 3600)).gaps.mean() == pytest.approx(125, rel=0.01)
