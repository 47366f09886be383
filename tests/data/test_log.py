import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxregen as rg
from jaxregen._data import table
from jaxregen._data.log import Log, read_log
from jaxregen._data.times import Moments
from jaxregen._data.window import window_of

CLEAN = "arrival,service\n09:00:00,30\n09:01:30,45.5\n13:02:00,120\n"
GAPS, SERVICES = [90, 4 * 3600 + 30], [30, 45.5, 120]


@pytest.fixture
def read(tmp_path):
    def read(content, service=None):
        paths = []
        for name, text in (("log.csv", content), ("service.csv", service)):
            paths.append(None if text is None else tmp_path / name)
            if text is not None:
                paths[-1].write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_log(*paths)

    return read


def dated(*stamps):
    return "arrival,service\n" + "".join(
        f"{t},{s}\n" for t, s in zip(stamps, SERVICES, strict=True)
    )


@pytest.mark.parametrize(
    "content",
    [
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
        (dated("01/02/2024 09:00", "01/02/2024 10:00", "02/02/2024 09:00"), "day/month or month"),
    ],
)
def test_a_bad_log_names_its_fault(read, content, message):
    with pytest.raises(rg.ArgumentError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["1,200.25", "1.200,25", "1\xa0200,25", "1 200.25"])
def test_thousands(read, cell):
    assert list(read(f'arrival,service\n1,"{cell}"\n2,1.200\n').services) == [1200.25, 1.2]


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(table, "MOST_BYTES", 20)
    with pytest.raises(rg.ArgumentError, match="larger than"):
        read(CLEAN)


def log_of(seconds):
    seconds = np.asarray(seconds, float)
    return Log(Moments(seconds, seconds, 1.0), np.arange(1.0, len(seconds) + 1), paired=True)


@given(st.permutations(range(12)))
def test_the_order_of_rows_does_not_matter(order):
    window = window_of(log_of(np.array(order) ** 2), None)
    assert list(window.gaps) == list(range(1, 23, 2))


def test_a_window_skips_the_closed_hours():
    window = window_of(log_of(np.arange(0, 3 * 86400, 600)), (23 * 3600, 3600))
    assert set(window.gaps) == {600} and window.arrivals == len(window.services) == 36


def test_unsteady_arrivals_are_noticed():
    gaps = np.random.default_rng(0).exponential(10, 600)
    assert window_of(log_of(np.cumsum(gaps)), None).steady
    assert not window_of(log_of(np.cumsum(gaps * np.repeat([1, 2], 300))), None).steady
