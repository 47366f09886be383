import bz2
import datetime as dt
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest

import jaxregen as rg
from jaxregen._logs.tables import files
from jaxregen._planning.workload.trace import trace_of

CLEAN = "arrival,service\n09:00:00,30\n09:01:30,45.5\n13:02:00,120\n"
GAPS, SERVICES = [90, 4 * 3600 + 30], [30, 45.5, 120]


@pytest.fixture
def read(tmp_path):
    def read(content, service=None, **options):
        paths = []
        for name, text in (("log.csv", content), ("service.csv", service)):
            paths.append(None if text is None else tmp_path / name)
            if text is not None:
                paths[-1].write_bytes(text if isinstance(text, bytes) else text.encode())
        return rg.read_log(*paths, **options)

    return read


def dated(*stamps):
    return "arrival,service\n" + "".join(
        f"{t},{s}\n" for t, s in zip(stamps, SERVICES, strict=True)
    )


def workbook(*rows, **other_sheets):
    book = openpyxl.Workbook()
    for name, content in {**other_sheets, "log": rows}.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return packed.getvalue()


def spreadsheet(read_timestamps, durations=SERVICES, **other_sheets):
    rows = zip(read_timestamps, durations, strict=True)
    return workbook(["A day"], [], ["Arrival", "Service"], *rows, **other_sheets)


def name_of(value):
    return "bytes" if isinstance(value, bytes) else value[:24]


TIMED = list(zip([1714554000, 1714554090, 1714568520], SERVICES, strict=True))
MIDNIGHT = dt.datetime(2024, 5, 1)
STAMPS = [MIDNIGHT + dt.timedelta(seconds=s) for s in (0, 90, 14520)]


@pytest.mark.parametrize(
    "content",
    [
        spreadsheet(STAMPS, notes=[["Made by hand"]]),
        spreadsheet([t.time() for t in STAMPS], [dt.timedelta(seconds=s) for s in SERVICES]),
        spreadsheet([0, 90, 14520]),
        CLEAN.replace("\n13", "\narrival,service\n13"),
        dated("30 Apr 2024 23:00", '"Tue, April 30, 2024 11:01:30 PM"', "01-May-24 03:02:00"),
        "Date,Time,Service\n30/04/2024,23:00,30\n30/04/2024,23:01:30,45.5\n1/5/2024,3:02,120\n",
        "arrival_date,arrival_time,service\n2024-04-30,23:00,30\n2024-04-30,23:01:30,45.5\n"
        "2024-05-01,03:02,120\n",
        "date,arrival,service\n2024-04-30,82800,30\n2024-04-30,82890,45.5\n2024-05-01,10920,120\n",
        CLEAN,
        gzip.compress(CLEAN.encode()),
        *(bz2.compress(CLEAN.encode(), level) for level in (1, 5, 9)),
        *(lzma.compress(CLEAN.encode(), kind) for kind in (lzma.FORMAT_XZ, lzma.FORMAT_ALONE)),
        zipped({"logs/": "", "logs/log.csv": CLEAN, "__MACOSX/logs/._log.csv": "x"}),
        CLEAN.replace("arrival,service", "BZh1 export\narrival,service"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("service\n", "service\nhh:mm:ss,seconds\n") + "Total,195.5\nPage 1 of 1\n",
        "arrival,service\n(h),(min)\n9,0.5\n9.025,0.758333333333\n13.033333333333,2\n",
        "".join(json.dumps({"at": {"ts": t}, "took": f"{s}s"}) + "\n" for t, s in TIMED),
        json.dumps([{"created_at": t * 10**9, "duration_ms": s * 1000} for t, s in TIMED]),
        dated(*(t * 10**6 for t, _ in TIMED)),
        dated("20240501090000", "20240501090130", "20240501130200"),
        dated("090000", "090130", "130200"),
        dated(*(f"01/May/2024:{t} +0200" for t in ("09:00:00", "09:01:30", "13:02:00"))),
        dated(*(t for t, _ in TIMED)) + "0,7\n",
        "Inter-arrival time,service\n5,30\n90,45.5\n14430,120\n",
        "year,month,day,time,service\n2024,4,30,23:00,30\n2024,4,30,23:01:30,45.5\n"
        "2024,5,1,3:02,120\n",
        "day,Time In,Talk,Wrap-up\n990103,9:00,0:00:20,10\n,9:01:30,0:00:40,5.5\n,13:02,0:02:00,\n",
        "queued_at,service,AHT (m:ss)\n9:00,sales,0:30\n9:01:30,sales,0:45.5\n13:02,help,2:00\n",
        "arrival,service\n9 am,30 sec\n9:01:30 am,PT45.5S\n1:02 pm,1m 60s\n",
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("Café, 1 May 2024\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n,\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("arrival,service", '"Arrival Time", Service time (s)'),
        "id,ArrivalTime,service_minutes\n1,32400,0.5\n2,32490,0.758333333333\n3,46920,2\n",
        "arrival,duration\n9:00:00 AM,0:00:30\n9:01:30 AM,0:00:45.5\n1:02:00 PM,0:02:00\n",
        "arrival,start,end\n23:58:00,23:59:45,00:00:15\n23:59:30,00:01:00,00:01:45.5\n"
        "04:00:00,04:00:00,04:02:00\n",
        dated("2024-05-01 09:00:00", "2024-05-01T09:01:30", "2024-05-01 13:02"),
        dated("2024-05-01T09:00:00Z", "2024-05-01T10:01:30+01:00", "2024-05-01T13:02:00Z"),
        dated("30.04.2024 23:00:00", "30.04.2024 23:01:30", "01.05.2024 03:02:00"),
        dated("4/30/24 11:00 PM", "4/30/24 11:01:30 PM", "5/1/24 3:02 AM"),
    ],
    ids=name_of,
)
def test_forms_of_one_log(read, content):
    log = read(content)
    np.testing.assert_allclose(np.diff(log.arrivals.seconds), GAPS)
    np.testing.assert_allclose(log.services, SERVICES)


@pytest.mark.parametrize("service", ["service_seconds\n30\n45,5\n120\n", "30\n45.5\n120\n"])
def test_two_unpaired_files(read, service):
    log = read("09:00:00\n09:01:30\n", service)
    assert not log.paired and list(log.services) == SERVICES
    assert list(log.arrivals.seconds) == [32400, 32490]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("arrival,service\n", "no rows"),
        (b"\x00\x01\x02\xff", "not a text file"),
        (b"PK\x03\x04", "Save the log as CSV"),
        ("when,service\n1,2\n", "no column of arrival times among 'when', 'service'"),
        ("Date,service\n2024-03-14,2\n", "A date alone is no arrival time"),
        ("arrival,duration,talk\n1,9,5\n", "both 'duration' and 'talk'"),
        ("arrival,service\n9:00,4:50\n", "--service-unit mm:ss or hh:mm"),
        (
            "arrival,service\n" + "".join(f"{901 + 5 * i + 40 * (i > 11)},9\n" for i in range(20)),
            "--arrival-unit hhmm or s",
        ),
        (
            "arrival,service\n" + "".join(f"9:00:{i:02},250000\n" for i in range(20)),
            "Give --service-unit",
        ),
        (
            "arrival,service\n" + "".join(f"{i * 61234},9\n" for i in range(20)),
            "Give --arrival-unit or",
        ),
        ("time,Anrufe,service\n9:00,50,9\n9:30,60,9\n10:00,40,9\n", "--volume-column 'Anrufe'"),
        ('{"arrival": 1}\n{"arrival": \n', "line 2: this is not JSON"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (bz2.compress(CLEAN.encode(), 1)[:-9], "cut short"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "a zip of 2 files"),
        (b"\x28\xb5\x2f\xfd\x04\x58", "packed with Zstandard"),
        (gzip.compress(tarfile.TarInfo("log.csv").tobuf()), "packed with tar"),
        ("arrival,service,duration\n1,2,3\n", "both 'service' and 'duration'"),
        (CLEAN.replace("45.5", "soon"), "column 'service', line 3: 'soon' is not a number"),
        ("arrival,service\n45425.375,1\n45425.376,2\n", "spreadsheet's day number"),
        ("service,arrival\n#DIV/0!,x\n2,3\n", "line 2: 'x' is not a time"),
        (CLEAN.replace("45.5", "inf"), "line 3: 'inf' is not a number"),
        (CLEAN.replace("45.5", "-4"), "line 3: '-4' is a negative duration"),
        (CLEAN.replace("45.5", "45,5"), "line 3: there are 3 fields"),
        (CLEAN.replace("45.5", '"1,234"'), "decimal or a thousands comma"),
        (CLEAN.replace("09:00:00", "early"), "line 2: 'early' is not a time"),
        (CLEAN.replace("09:01:30", "09:61:30"), "line 3: '09:61:30' is not a time"),
        (dated("01/02/2024 09:00", "01/02/2024 10:00", "02/02/2024 09:00"), "--date-order dmy"),
        (dated("13/02/2024 09:00", "30/02/2024 10:00", ""), "line 3: '30/02/2024 10:00' is not a"),
        ("arrival,start,end\n9:00,9:05,9:04\n", "line 2: '9:04' is before the start"),
        (spreadsheet(STAMPS, [30, "soon", 1]), "line 5: 'soon' is not a number"),
        (spreadsheet(STAMPS, monday=[["arrival"], [1]]), "sheets 'monday' and 'log'"),
        (spreadsheet(STAMPS)[:-40], "damaged"),
        (workbook(["arrival"], *[[]] * 9000, {"XFD": 1}), "spans over"),
        (CLEAN.replace("45.5", "\x1b[2J"), r"'\\x1b\[2J' is not a number"),
    ],
    ids=name_of,
)
def test_a_bad_log_names_its_fault(read, content, message):
    with pytest.raises(rg.ArgumentError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["1,200.25", "1.200,25", "1\xa0200,25", "1 200.25"])
def test_thousands(read, cell):
    assert list(read(f'arrival,service\n1,"{cell}"\n2,1.200\n').services) == [1200.25, 1.2]


def test_flags_name_the_columns_and_the_order_of_a_date(read):
    content = "In,Seen,Out,arrival\n01/02/24 23:58,23:59,0:01,x\n02/02/24 00:01,0:01,0:04,y\n"
    names = {"arrival_column": "in", "start_column": "Seen", "end_column": "OUT"}
    log = read(content, **names, date_order="dmy")
    assert np.diff(log.arrivals.seconds) == 180
    assert (list(log.waits), list(log.services)) == ([60, 0], [120, 180])
    assert np.diff(read(content, **names, date_order="mdy").arrivals.seconds) == 180 + 30 * 86400
    with pytest.raises(rg.ArgumentError, match="no column of the name 'Came' among 'In'"):
        read(content, **names | {"arrival_column": "Came"})


def test_waits_that_cannot_be_read_are_reported_and_not_needed(read):
    log = read("arrival,wait,service\n1,0,5\n2,-4,5\n")
    assert log.waits is None and "line 3: '-4' is a negative" in log.account.notes[0]


def test_days_with_no_dates_are_reported(read):
    day = "".join(f"{hour}:00,60\n" for hour in range(7, 19))
    assert "start again on line 14" in read("arrival,service\n" + day * 2).account.notes[0]
    assert np.ptp(read("arrival,service\n" + day * 2, new_days=True).arrivals.local) == 35 * 3600


def test_service_times_are_asked_for_only_when_they_are_needed(read):
    with pytest.raises(rg.ArgumentError, match="--service-column 'secs taken up'"):
        trace_of(read("arrival,secs taken up\n1,4\n2,5\n"), None)


def test_a_shuffled_night_stays_in_one_piece(read):
    hours = np.random.default_rng(0).permutation([21, 22, 23, 0, 1, 2, 3] * 3)
    log = read("arrival,service\n" + "".join(f"{hour}:00,60\n" for hour in hours))
    assert np.ptp(log.arrivals.seconds) == 6 * 3600


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 20)
    with pytest.raises(rg.ArgumentError, match="larger than"):
        read(CLEAN)
