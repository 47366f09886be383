"""Finds how long each row of a log was served and waited, and whether it was answered."""

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs import outcomes
from jaxregen._logs.arrivals import DateOptions
from jaxregen._logs.cells.durations import DAY, UNITS, durations
from jaxregen._logs.cells.times import read_timestamps
from jaxregen._logs.columns import Columns
from jaxregen._logs.headings import rank
from jaxregen._logs.tables.table import Column, words

# The rank of a heading whose time may include the wait.
_LATENCY = 2


def service_times(
    columns: Columns, date_options: DateOptions, lone: bool = False
) -> np.ndarray | None:
    """NaN where blank. In a file of service times, a `lone` column needs no name."""
    header, found = columns.table.header, columns.candidates("service")
    named = not {"start", "end"}.isdisjoint(columns.named) and "service" not in columns.named
    vague = not found or rank("service", header[found[0]]) == _LATENCY
    if "service" not in columns.named and (named or vague) and (end := columns.get("end")):
        start = columns.get("start") or (
            columns.get("arrival") if "arrival" in columns.used else None
        )
        if start is not None and (
            not found or repr(start.name) != columns.used.get("arrival", ("",))[0]
        ):
            columns.used["service"] = f"{start.name!r} to {end.name!r}", "the time between"
            if columns.find("start") is None and rank("start", start.name) is None:
                columns.notes.append(
                    _includes_waits(f"The time from {start.name!r} to {end.name!r}")
                )
            return _between(start, end, "the start of its service", date_options)
    if len(found) == 1 and "service" not in columns.named and _is_plain_duration(header[found[0]]):
        # If there is a talk time too, a plain `duration` may include the wait, so it is ambiguous.
        found += [i for i in columns.free("number", "clock") if rank("service", header[i]) == 1]
        # In Asterisk's call records, `billsec` runs from the answer to the end.
        found = [i for i in found if words(header[i]) == ["billsec"]] or found
    plain = [i for i in columns.free("number") if words(header[i])[-2:] == ["request", "time"]]
    wrong_form = [i for i in columns.candidates("service", False) if len(header) <= 3]
    columns.find(
        "service", found or plain or ([0] if lone and len(header) == 1 else wrong_form[:1])
    )
    if (column := columns.get("service")) is None:
        return None
    seconds, how = _durations(columns, column, ("start", "end"), date_options)
    names = [column.name]
    if words(column.name) == ["billsec"] and any(words(x) == ["lastapp"] for x in header):
        columns.notes.append(
            "If the dialplan answers a call before it queues, 'billsec' includes the wait, and "
            "those who hung up count as answered. Asterisk's queue_log tells them apart."
        )
    if "service" not in columns.named and "talk" in words(column.name):
        # A hold time is part of the service if the log has a wait or a wrap-up; else it may be the
        # wait itself.
        wrap = columns.get("wrap")
        hold = columns.get("hold") if wrap or columns.candidates("wait") else None
        for part in filter(None, (hold, wrap)):
            extra = np.nan_to_num(durations(part)[0])
            seconds, names = seconds + np.where(seconds > 0, extra, 0), [*names, part.name]
    if "service" not in columns.named and rank("service", column.name) == _LATENCY:
        columns.notes.append(_includes_waits(repr(column.name)))
    columns.used["service"] = " + ".join(map(repr, filter(None, names))), how
    return seconds


def _durations(
    columns: Columns, column: Column, kinds: tuple[str, str], date_options: DateOptions
) -> tuple[np.ndarray, str]:
    """If the unit would be assumed, it is taken from the time between two columns of `kinds`."""
    seconds, how = durations(column)
    found = [columns.candidates(kind) for kind in kinds]
    if "assumed" not in how or any(len(indices) != 1 for indices in found):
        return seconds, how
    first, second = (columns.table.column(index) for (index,) in found)
    try:
        between = _between(first, second, "", date_options)
    except ArgumentError:
        return seconds, how
    both = (seconds > 0) & (between > 0)
    if both.sum() < 3 or "number" in (columns.forms[index] for (index,) in found):
        return seconds, how
    ratio = np.median(between[both] / seconds[both])
    for unit in ("seconds", "minutes", "hours", "days", "milliseconds", "microseconds"):
        if 2 / 3 < ratio / UNITS[unit] < 3 / 2:
            return seconds * UNITS[unit], f"{unit}, as {first.name!r} to {second.name!r} shows"
    return seconds, how


def _is_plain_duration(heading: str) -> bool:
    return (
        "duration" in words(heading)
        and not {"service", "handle", "talk"} & set(words(heading))
        and rank("service", heading) == 0
    )


def _includes_waits(subject: str) -> str:
    return (
        f"{subject} was taken as the service time. If it includes the wait, the load is too high: "
        "give --service-column, or --start-column and --end-column."
    )


def abandonments(columns: Columns, services: np.ndarray | None) -> np.ndarray | None:
    """Whether each arrival left unanswered; None if the log does not tell."""
    unserved = None if services is None else outcomes.without_service(services)
    columns.find("outcome", columns.candidates("outcome")[:1])
    column = columns.get("outcome")
    if column and (found := outcomes.unanswered(column, unserved)):
        columns.used["outcome"] = repr(column.name), found[1]
        return found[0]
    if column and "outcome" in columns.named:
        raise column.error(0, "and the other values do not tell who was answered. Write yes or no.")
    if unserved is None or not unserved.any():
        return None
    columns.used["outcome"] = columns.used["service"][0], "unanswered where it is blank or 0"
    return unserved


def waits(
    columns: Columns, date_options: DateOptions, left: np.ndarray | None
) -> np.ndarray | None:
    """NaN where unknown. Advice can do without them, so bad ones are only reported."""
    arrival = columns.get("arrival")
    assert arrival is not None
    try:
        if column := columns.get("wait"):
            seconds, how = _durations(columns, column, ("arrival", "start"), date_options)
            blank = np.isnan(seconds).sum()
            columns.used["wait"] = repr(column.name), how + f"; {blank:,} are blank" * bool(blank)
            return seconds
        if (start := columns.get("start")) is None:
            return _unbilled(columns)
        left = np.zeros(len(start.cells), bool) if left is None else left
        seconds = _between(arrival, start, "its arrival", date_options, ~left)
        if left.any() and (end := columns.get("end")):
            seconds[left] = _between(arrival, end, "its arrival", date_options, left)[left]
        columns.used["wait"] = f"{arrival.name!r} to {start.name!r}", "the time between"
        return seconds
    except ArgumentError as error:
        columns.notes.append(f"The log's waits were not used: {error}")
        return None


def _unbilled(columns: Columns) -> np.ndarray | None:
    """In Asterisk's call records, the wait is `duration` less `billsec`."""
    names = [words(heading) for heading in columns.table.header]
    if ["duration"] not in names or ["billsec"] not in names:
        return None
    whole, billed = (columns.table.column(names.index([x])) for x in ("duration", "billsec"))
    columns.used["wait"] = f"{whole.name!r} less {billed.name!r}", "seconds"
    return np.maximum(durations(whole)[0] - durations(billed)[0], 0)


def _between(
    first: Column,
    second: Column,
    what: str,
    date_options: DateOptions,
    rows: np.ndarray | bool = True,
) -> np.ndarray:
    kept = np.array(first.filled()) & second.filled() & rows
    found = np.full(len(kept), np.nan)
    if not kept.any():
        return found
    first, second = first.only(kept), second.only(kept)
    before, after = (
        read_timestamps(column, date_options.order, date_options.zone) for column in (first, second)
    )
    if (before.local is None) != (after.local is None):
        raise second.error(0, f"is not written in the same way as {what}.")
    seconds = after.seconds - before.seconds
    if before.local is not None and not (before.calendar and after.calendar):
        # They may have midnight between them.
        seconds = (after.local - before.local + DAY / 2) % DAY - DAY / 2
    if np.any(seconds < 0):
        raise second.broken(seconds < 0, f"is before {what}.")
    found[kept] = seconds
    return found
