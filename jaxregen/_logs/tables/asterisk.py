"""The headings of the two files that Asterisk writes without any: Master.csv and queue_log."""

import re
from collections.abc import Sequence

_CALL_RECORD = """
    accountcode src dst dcontext clid channel dstchannel lastapp lastdata start answer end duration
    billsec disposition amaflags
    """.split()  # noqa: SIM905
_DISPOSITIONS = {"ANSWERED", "NO ANSWER", "BUSY", "FAILED", "CONGESTION", "CANCEL"}
_QUEUE_EVENT = ["time", "callid", "queue", "agent", "event"]


def header_for(rows: Sequence[Sequence[str]]) -> list[str] | None:
    """None unless `rows` are call records or a queue log, from the first row on."""
    if not rows:
        return None
    width = max(map(len, rows))
    if _is_call_record(rows[0]):
        # Which fields follow depends on cdr.conf, so the identifiers are known by their form.
        names = iter(("uniqueid", "linkedid"))
        rest = [
            next(names, "") if re.fullmatch(r"(.+-)?\d{9,}\.\d+", cell) else ""
            for cell in rows[0][len(_CALL_RECORD) :]
        ]
        return [*_CALL_RECORD, *rest]
    stamped = re.fullmatch(r"\d{10}(\.\d+)?|\d{4}-\d\d-\d\d.\d\d:.*", rows[0][0].strip())
    if stamped and any(len(row) > 4 and row[4].strip() == "ENTERQUEUE" for row in rows):
        return _QUEUE_EVENT + [""] * (width - len(_QUEUE_EVENT))
    return None


def _is_call_record(row: Sequence[str]) -> bool:
    return len(row) >= len(_CALL_RECORD) and row[14].strip().upper() in _DISPOSITIONS
