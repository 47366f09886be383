"""Layouts found in real logs. The files are made up."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import jaxregen as rg
from jaxregen._logs.cells.durations import parse_duration
from jaxregen._logs.formatting import time_text
from jaxregen._planning.workload.samples import kaplan_meier_quantiles
from jaxregen._planning.workload.trace import trace_of

LOGS = Path(__file__).parent / "samples"
# Real logs are not part of the repository. The test that reads one skips where it is absent.
BANK = sorted(ROOT.parent.glob("*/data/bank_calls.txt"))
# Arrivals an hour, the mean service time, the abandoned, and another way to head each file.
RIGHT = {
    "compact_date_taken_as_arrival": (12, 119, None, "Day,Checked In,Consultation"),
    "iso_date_taken_as_arrival": (11, 111, None, "call_date,when,handle_time_s"),
    "compact_date": (15, 120, None, "DATE,ArrivalTime,svc"),
    "visit_date_column": (3.5, 600, None, "Appointment Date,Time In,Duration [minutes]"),
    "sessions_no_date": (4, 600, None, "Shift,Arrived,Length"),
    "interval_report": (200, 182, None, "Day,Interval Start,Volume,AHT (s)"),
    "epoch_ms": (36_000, 0.09, None, "ts,processingMillis"),
    "microseconds": (1700, 0.25, None, "@timestamp,service time (\N{MICRO SIGN}s)"),
    "hhmm_times": (6, 300, None, "Time,mins of service"),
    "mm_ss": (12, 192, None, "received,Talk Time [min:sec]"),
    "abandoned_zero": (13, 180, 10, "offered at,Queue Time,Disposition,Talk Time"),
    "abandoned_blank": (11, 180, 4, "arrival,remark,duration"),
    "many_columns": (13, 120, None, "," * 12 + "Call Start,billsec"),
}


@pytest.mark.parametrize("name", RIGHT)
def test_each_kind_under_two_headers(name, tmp_path):
    rate, service, abandoned, header = RIGHT[name]
    rows = (LOGS / f"{name}.csv").read_text().partition("\n")[2]
    (other := tmp_path / "other.csv").write_text(f"{header}\n{rows}")
    for log in map(rg.read_log, (LOGS / f"{name}.csv", other)):
        trace = trace_of(log, None)
        assert 3600 / trace.gaps.mean() == pytest.approx(rate, rel=0.15)
        assert trace.services.mean() == pytest.approx(service, rel=0.01)
        assert json.loads(log.to_json())["abandoned"] == abandoned


def test_a_server_log_is_no_table():
    with pytest.raises(rg.ArgumentError, match=r"not a table.*`arrival`.*`service`"):
        rg.read_log(LOGS / "raw_server.log")


def test_a_missing_column_lists_every_heading():
    with pytest.raises(rg.ArgumentError, match="'field29'"):
        rg.read_log({f"field{i}": ["x"] for i in range(30)})


@pytest.mark.parametrize(
    "outcome",
    [
        {"abandoned": [False, True, False]},
        {"Answered (Y/N)": ["Y", "N", "y"]},
        {"status": ["ANSWERED", "NO ANSWER", "Transferred"]},
        {"result": ["ok", "Left without being seen", "ok"]},
    ],
    ids=str,
)
def test_an_outcome_overrules_a_duration(outcome):
    log = rg.read_log({"arrival": [1, 2, 3], "duration": [60, 9, 120], **outcome})
    assert list(log.abandoned) == [False, True, False] and log.mean_service == 90


def test_services_that_round_to_zero_are_not_abandoned():
    services = np.round(np.random.default_rng(0).exponential(20, 2000))
    assert rg.read_log({"arrival": np.arange(2000) * 31, "service": services}).abandoned is None


def test_a_frame_with_rows_selected_and_counted():
    times = pd.date_range("2024-05-03 09:00", periods=96, freq="61min", tz="UTC")
    queues = np.resize(["Sales", "help", "help"], 96)
    frame = pd.DataFrame({"queue": queues, "service": pd.Timedelta("30min")}, index=times)
    log = rg.read_log(frame, where={"queue": "sales"}, days="sat-sun", time_zone="Asia/Tokyo")
    local = times.tz_convert("Asia/Tokyo").tz_localize(None)
    kept = local[(queues == "Sales") & (local.day_of_week >= 5)]
    assert list(pd.to_datetime(log.to_pandas().arrival)) == list(kept) and log.mean_service == 1800
    assert "64 rows: not selected" in repr(log) and f"{32 - len(kept)} rows: not on" in repr(log)
    assert (
        len(rg.read_log(frame, where="queue!=Sales", days="2024-05-04..2024-05-05").services) == 31
    )
    for options, message in (
        ({"where": "queue=x"}, "only 'Sales', 'help'"),
        ({"days": "x"}, "mon-fri"),
    ):
        with pytest.raises(rg.ArgumentError, match=message):
            rg.read_log(frame, **options)


def test_a_report_with_ranges_totals_and_thousands(tmp_path):
    (path := tmp_path / "report.csv").write_text(
        "Queue report\nDate,2024-05-01\n\nInterval,Calls Answered,Calls Offered,Total Handle Time\n"
        '9:00 - 9:15,5,"1,200",60000\n9:15 - 9:30,0,0,\n9:30 - 9:45,5,10,700\n'
        "Totals:,10,1210,60700\n"
    )
    report = rg.read_log(path).intervals
    assert report.length == 900 and list(report.volumes) == [1200, 0, 10]
    np.testing.assert_array_equal(report.handle_times, [50, np.nan, 70])


def test_a_report_of_handled_and_abandoned_calls_by_the_end_of_each_interval():
    columns = {"Half Hour Ending": ["0930", "1000"], "Calls Handled": [45, 9], "Abandoned": [5, 1]}
    log = rg.read_log(columns)
    assert list(log.arrivals.local / 3600) == [9, 9.5] and list(log.intervals.volumes) == [50, 10]


def test_a_compact_date_is_a_question_only_if_its_order_is_open():
    def days(*dates):
        log = rg.read_log({"date": dates, "arrival": ["9:00"] * len(dates)})
        return list(log.to_pandas().arrival.str[:10])

    assert days("140324", "150324") == days("03142024", "03152024") == ["2024-03-14", "2024-03-15"]
    with pytest.raises(rg.ArgumentError, match="--date-order"):
        days("010203", "020301", "030102")


def test_patience_is_found_behind_the_calls_that_were_answered():
    random = np.random.default_rng(0)
    patience, offered = 100 * random.weibull(2, 40_000), random.exponential(80, 40_000)
    offered[::2] = 0
    table = kaplan_meier_quantiles(np.minimum(patience, offered), patience < offered)
    shares = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(
        np.quantile(table, shares), 100 * np.log(1 / (1 - shares)) ** 0.5, 0.03
    )


@given(st.floats(-6, 6.9))
def test_a_spoken_time_reads_back(power):
    assert parse_duration(time_text(10**power)) == pytest.approx(10**power, rel=0.011)


@pytest.mark.skipif(not BANK, reason="the real logs are absent")
def test_a_real_call_centre_needs_no_flags():
    log = rg.read_log(BANK[0])
    assert log.account.columns["arrival"][0] == "'vru_exit'"
    assert np.isfinite(log.services).sum() == 12_761 and round(log.mean_service, 1) == 186.4
    assert sorted(log.account.left_out.values()) == [130, 617] and "1999-01-11" in repr(log)
