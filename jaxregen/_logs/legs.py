"""Rows that are no arrivals of their own: the further legs of a call, and outbound calls."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxregen._logs.columns import Columns
from jaxregen._logs.formatting import plural, time_text
from jaxregen._logs.headings import rank
from jaxregen._logs.log import Log
from jaxregen._logs.tables.table import words

_INBOUND = re.compile(r"\b(in ?bound|incoming)\b|^in$")
_OUTBOUND = re.compile(r"\b(out ?bound|outgoing|internal)\b|^out$")
# A row that begins this many seconds after its identifier's last one ended is a new call.
_PAUSE = 300.0
# The rank of an identifier that may be a person's, and not a call's.
_VAGUE = 2


def outbound(
    columns: Columns, services: np.ndarray | None, conditions: Sequence[str]
) -> np.ndarray:
    """Drops the calls that did not queue, unless `--where` selects by their column."""
    for index in columns.candidates("direction"):
        column = columns.table.column(index)
        values = [cell for cell in set(column.cells) if _OUTBOUND.search(" ".join(words(cell)))]
        chosen = any(words(re.split("!?=", x)[0]) == words(column.name) for x in conditions)
        # Under `type`, a value such as `internal` is a direction only beside an inbound one.
        inbound = any(_INBOUND.search(" ".join(words(cell))) for cell in set(column.cells))
        if values and not chosen and (inbound or rank("direction", column.name) == 0):
            rows = np.isin(column.cells, values)
            reason = f"{column.name!r} is {' or '.join(map(repr, sorted(values)[:3]))}"
            remedy = f"--where {f'{column.name}={min(values)}'!r} selects them"
            columns.drop(rows, f"{reason}, so it did not queue ({remedy})")
            columns.used["direction"] = repr(column.name), "only inbound calls are arrivals"
            if services is not None and not columns.candidates("volume"):
                work, total = np.nansum(services[rows]), np.nansum(services)
                columns.notes.append(
                    f"The calls that did not queue took {time_text(work)}, which is "
                    f"{work / total:.0%} of all the work. If the same people make them, allow for "
                    "that with --shrinkage."
                )
            return rows
    return np.zeros(len(columns.table.rows), bool)


def joined(columns: Columns, log: Log) -> Log:
    """Rows with one identifier are one call, which was answered if any of them was."""
    found, header = columns.candidates("call"), columns.table.header
    if not found and {"channel", "dstchannel"} <= set(header):
        found = [header.index("channel")]  # Asterisk names the caller's channel anew for each call.
    if not found or rank("call", header[found[0]]) == _VAGUE:
        return log
    column, times = columns.table.column(found[0]), log.arrivals.seconds
    labels = np.unique(column.cells, return_inverse=True)[1]
    labels = np.where(column.filled(), labels, -1 - np.arange(len(labels)))
    waits = np.zeros(len(times)) if log.waits is None else np.nan_to_num(log.waits)
    services = log.services if log.paired else np.full(len(times), np.nan)
    order = np.lexsort((times + waits, times, labels))
    starts, ends = (times + waits)[order], (times + waits + np.nan_to_num(services))[order]
    first, latest = np.diff(labels[order], prepend=-np.inf) != 0, 0.0
    if first.all():
        return log
    for row, time in enumerate(times[order].tolist()):
        first[row] |= time > latest + _PAUSE
        latest = ends[row] if first[row] else max(latest, ends[row])
    if first.all():
        return log
    left = np.zeros(len(times), bool) if log.abandoned is None else log.abandoned
    calls = []
    for low, high in itertools.pairwise([*np.flatnonzero(first), len(times)]):
        answered = [row for row in range(low, high) if not left[order[row]]]
        # Both ends of a local channel record the same conversation.
        talks = {(starts[row], ends[row]): services[order[row]] for row in answered}
        known = [talk for talk in talks.values() if talk == talk]
        until = starts[answered].min() if answered else starts[low:high].max()
        calls.append((sum(known) if known else np.nan, until - times[order[low]], not answered))
    rows = np.argsort(order[first])
    own, waited, abandoned = np.array(calls)[rows].T
    how = f"{plural(len(times), 'leg')}, joined into {plural(len(rows), 'call')}"
    columns.used["call"] = repr(column.name), how
    if log.waits is not None:
        waited[np.isnan(log.waits[order[first][rows]])] = np.nan
    return dataclasses.replace(
        log,
        arrivals=log.arrivals.only(order[first][rows]),
        services=own if log.paired else log.services,
        waits=None if log.waits is None else waited,
        abandoned=None if log.abandoned is None else abandoned > 0,
    )
