"""Turns a log with a row for each event, such as Asterisk's queue log, into a row for each call."""

import collections
import re
from typing import NamedTuple

import numpy as np

from jaxregen._logs import headings
from jaxregen._logs.cells.times import read_timestamps
from jaxregen._logs.tables.table import Table, words

# What an event means, by its name without spaces. The first pattern that fits decides.
_MEANINGS = {
    "other": "ringnoanswer|ringcanceled|agent(dump|log.*)|.*(hold|pause|wrap|ivr|menu).*",
    "arrival": ".*(enterqueue|enqueue|arriv|queued|join|offered|checke?d?in).*|enter(ed)?|created",
    "leaves": ".*(abandon|reneg|missed|noanswer|unanswered).*|exit(with.*|empty)",
    "end": ".*(complete|transfer|disconnect|hangup|finish|depart).*|.*end(ed)?|done|closed",
    "start": ".*(connect|answer|accept).*|(service)?(start(ed)?|begin)(service)?",
}


class Calls(NamedTuple):
    table: Table
    #: The headings that were joined on, and how.
    used: tuple[str, str]
    #: For each reason, the rows that are part of no whole call.
    left_out: dict[str, int]


def _meaning(event: str) -> str:
    name = "".join(words(event))
    return next((kind for kind, form in _MEANINGS.items() if re.fullmatch(form, name)), "other")


def _best(table: Table, kind: str) -> int | None:
    ranks = [(headings.rank(kind, name), index) for index, name in enumerate(table.header)]
    return min(((rank, i) for rank, i in ranks if rank is not None), default=(0, None))[1]


def calls_of(table: Table, forms: list[str], order: str | None, named: str | None) -> Calls | None:
    """None unless the rows are events. A call keeps the other cells of its arrival's row.

    `named` is the heading of the times, if the user gave it.
    """
    call, event = _best(table, "call"), _best(table, "event")
    moments = [
        index
        for index, name in enumerate(table.header)
        if forms[index] in headings.FORMS["arrival"] and headings.rank("arrival", name) is not None
    ]
    if named is not None:
        moments = [i for i, name in enumerate(table.header) if words(name) == words(named)]
    if call is None or event is None or len(moments) != 1:
        return None
    names, calls = table.column(event).cells, table.column(call).cells
    meanings = {name: _meaning(name) for name in set(names)}
    if not {"arrival", "start"} <= set(meanings.values()) or len(set(calls)) > 0.8 * len(calls):
        return None
    wanted = [meanings[name] != "other" for name in names]
    left_out = collections.Counter({"an event that is no step of a call": wanted.count(False)})
    table, (time,) = table.only(wanted), moments
    times, steps = table.column(time), [meanings[name] for name in table.column(event).cells]
    keys = [table.column(i).cells for i, form in enumerate(forms) if i == call or form == "date"]
    keys = list(zip(*keys, strict=True))
    # Events in the same second keep the order of the file, which may have the newest first.
    seconds = read_timestamps(times, order).seconds
    ties = np.arange(len(steps)) * (1 if seconds[0] <= seconds[-1] else -1)
    latest: dict[tuple[str, ...], dict[str, int]] = {}
    found = []
    for row in np.lexsort((ties, seconds)).tolist():
        own = latest.get(keys[row])
        if steps[row] == "arrival":
            if own is not None and len(own) > 1 and not {"end", "leaves"} & own.keys():
                own["end"] = row  # It was passed on to another queue.
            latest[keys[row]] = {"arrival": row}
            found.append(latest[keys[row]])
        elif own is None:
            left_out["an event of a call whose arrival is not in the log"] += 1
        else:
            own.setdefault(steps[row], row)
    whole = [own for own in found if len(own) > 1]
    left_out["an arrival with no later event"] = len(found) - len(whole)
    # Other times and durations are those of one event, and not of the call.
    own_kinds = ("outcome", "server", "service", "wait", "hold", "wrap", "start", "end", "volume")
    kept = [
        index
        for index, name in enumerate(table.header)
        if index not in (time, call, event) and forms[index] not in ("stamp", "clock")
        if name and all(headings.rank(kind, name) is None for kind in own_kinds)
    ]
    others, rows = [table.column(index).cells for index in kept], []
    for own in whole:
        places = own["arrival"], own.get("start"), own.get("end", own.get("leaves"))
        cells = ["" if place is None else times.cells[place] for place in places]
        outcome = "answered" if "start" in own else "abandoned"
        rows.append((*cells, outcome, *(column[own["arrival"]] for column in others)))
    unit = "".join(re.findall(r" ?\(.*\)", times.name))
    header = [f"{name}{unit}" for name in ("arrival", "service start", "service end")]
    header += ["outcome", *(table.header[index] for index in kept)]
    lines = [table.lines[own["arrival"]] for own in whole]
    used = " + ".join(repr(table.header[index]) for index in (call, event, time))
    how = f"a row for each event, joined into {len(rows):,} calls"
    return Calls(Table(table.source, header, rows, lines), (used, how), dict(+left_out))
