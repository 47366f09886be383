import datetime as dt
import io

import numpy as np
import openpyxl
import pytest

import jaxregen as rg
from jaxregen._data import table
from jaxregen._data.log import read_log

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
        return read_log(*paths, **options)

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


def spreadsheet(moments, durations=SERVICES, **other_sheets):
    rows = zip(moments, durations, strict=True)
    return workbook(["A day"], [], ["Arrival", "Service"], *rows, **other_sheets)


def name_of(value):
    return "bytes" if isinstance(value, bytes) else value[:24]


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
        ("arrival\n1\n2\n", "--service"),
        ("arrival,service,duration\n1,2,3\n", "both 'service' and 'duration'"),
        (CLEAN.replace("45.5", "soon"), "line 3: 'soon' is not a number"),
        ("arrival,service\n45425.375,1\n45425.376,2\n", "spreadsheet's day number"),
        ("service,arrival\n#DIV/0!,x\n2,3\n", "line 2: 'x' is not a time"),
        (CLEAN.replace("45.5", "nan"), "line 3: 'nan' is not a number"),
        (CLEAN.replace("45.5", ""), "line 3: '' is empty"),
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
    names = {"arrival": "in", "start": "Seen", "end": "OUT"}
    log = read(content, names=names, order="dmy")
    assert np.diff(log.arrivals.seconds) == 180
    assert (list(log.waits), list(log.services)) == ([60, 0], [120, 180])
    assert np.diff(read(content, names=names, order="mdy").arrivals.seconds) == 180 + 30 * 86400
    with pytest.raises(rg.ArgumentError, match="no column of the name 'Came' among 'In'"):
        read(content, names=names | {"arrival": "Came"})


def test_waits_that_cannot_be_read_are_reported_and_not_needed(read):
    log = read("arrival,wait,service\n1,0,5\n2,-4,5\n")
    assert log.waits is None and "line 3: '-4' is a negative" in log.arrivals.note


def test_days_with_no_dates_are_reported(read):
    day = "".join(f"{hour}:00,60\n" for hour in range(7, 19))
    assert "start again on line 14" in read("arrival,service\n" + day * 2).arrivals.note


def test_a_shuffled_night_stays_in_one_piece(read):
    hours = np.random.default_rng(0).permutation([21, 22, 23, 0, 1, 2, 3] * 3)
    log = read("arrival,service\n" + "".join(f"{hour}:00,60\n" for hour in hours))
    assert np.ptp(log.arrivals.seconds) == 6 * 3600


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(table, "MOST_BYTES", 20)
    with pytest.raises(rg.ArgumentError, match="larger than"):
        read(CLEAN)
