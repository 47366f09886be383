"""`read_log`: finds the columns of a log, parses them, and checks that the units are plausible."""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._logs import arrivals, events, legs, outcomes, reports, services
from jaxregen._logs.arrivals import DateOptions
from jaxregen._logs.cells.dates import ORDERS
from jaxregen._logs.cells.days import selected
from jaxregen._logs.cells.durations import DAY, unit_named
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.columns import Columns, forms_of, table_of
from jaxregen._logs.formatting import time_text
from jaxregen._logs.headings import KINDS
from jaxregen._logs.log import Log, Provenance
from jaxregen._logs.tables.table import BrokenRowsError, Line, Source, Table

Where: TypeAlias = Mapping[str, ArrayLike] | Sequence[str] | str
# What databases write for a missing timestamp.
_NO_TIME = re.compile(r"0$|(1970-01-01|000[01]-0[01]-0[01]|1900-01-01|1899-12-3[01])[ T]00:00:00")
# Broken rows are left out if they are at most this share of the log, or one in a log this long.
_FEW, _SHORTEST = 0.02, 20


class _Request(NamedTuple):
    """The arguments of `read_log`, checked."""

    names: dict[str, str]
    units: dict[str, str]
    date_options: DateOptions
    conditions: tuple[str, ...]
    days: str | None
    daily_totals: bool
    #: The file of service times, and the heading that was given for them.
    service: Source | None
    apart: dict[str, str]


def read_log(
    source: Source,
    service: Source | None = None,
    *,
    where: Where = (),
    days: str | Sequence[str | datetime.date] | None = None,
    arrival_column: str | None = None,
    service_column: str | None = None,
    start_column: str | None = None,
    end_column: str | None = None,
    wait_column: str | None = None,
    date_column: str | None = None,
    outcome_column: str | None = None,
    volume_column: str | None = None,
    arrival_unit: str | None = None,
    service_unit: str | None = None,
    wait_unit: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    new_days: bool = False,
    sheet: str | None = None,
    daily_totals: bool = False,
) -> Log:
    """A log of arrivals, or a report by interval. Printing it shows how it was understood.

    Each argument is a flag of the command line, by which the messages name it: `arrival_column` is
    `--arrival-column`. The arguments that end in `_column` give a heading, and those that end in
    `_unit` a unit such as "ms", "min" or "mm:ss".

    Args:
        source: A path to a CSV, xlsx or JSON Lines file, perhaps compressed; a pandas frame; or a
            dict of columns.
        service: The same, for service times that are not paired with the arrivals.
        where: The rows to keep, as `{"queue": "sales"}` or `"queue=sales,support"`.
        days: The days to keep, as "mon-fri" or "2024-05-01..2024-05-07".
        date_order: "dmy", "mdy" or "ymd", where the dates leave that open.
        time_zone: The zone in which to show epochs and times that have an offset.
        new_days: In a log with no dates, begin a day wherever the times start again.
        sheet: The one sheet of a workbook to read. By default, all that have the same headings.
        daily_totals: Count the rows on each date, in a log that has no times of arrival.

    Examples:
        >>> import jaxregen as rg
        >>> log = rg.read_log({"Check-in": ["9:00", "9:04"], "Talk (min)": [2, None]})
        >>> log.mean_service, log.abandoned.tolist()
        (120.0, [False, True])
    """
    headings = (arrival_column, service_column, start_column, end_column, wait_column, date_column)
    given = zip(KINDS, (*headings, outcome_column, volume_column), strict=True)
    names = {kind: str(name) for kind, name in given if name is not None}
    units = _units(arrival=arrival_unit, service=service_unit, wait=wait_unit)
    if date_order not in (None, *ORDERS):
        raise ArgumentError(f"--date-order must be dmy, mdy or ymd, but it is {date_order!r}.")
    date_options, conditions = DateOptions(date_order, time_zone, new_days), _conditions(where)
    apart = {"service": names.pop("service")} if service is not None and service_column else {}

    if days is not None and not isinstance(days, str):
        days = ",".join(map(str, np.ravel(np.array(days, object))))
    request = _Request(names, units, date_options, conditions, days, daily_totals, service, apart)
    return _without_broken_rows(table_of(source, names, sheet), request)


def _without_broken_rows(table: Table, request: _Request) -> Log:
    broken: dict[Line, None] = {}
    rows, first = len(table.rows), None
    while True:
        try:
            log = _read(table, request)
            break
        except BrokenRowsError as error:
            if error.source != table.source:
                raise ArgumentError(str(error)) from None
            broken |= dict.fromkeys(error.lines)
            if len(broken) > max(_FEW * rows, rows >= _SHORTEST):
                many = f" In all, {len(broken):,} of {rows:,} rows are broken." * (len(broken) > 1)
                raise ArgumentError(f"{error}{many}") from None
            first = first or str(error).removeprefix(f"{table.source}, ")
            table = table.only([line not in broken for line in table.lines])
    account = log.account._replace(rows=rows)
    if broken:
        lines = ", ".join(map(str, list(broken)[:20])) + " and others" * (len(broken) > 20)
        reason = f"broken, on line{'s' * (len(broken) > 1)} {lines}"
        notes = f"A broken row was left out, at {first}", *account.notes
        account = account._replace(left_out={reason: len(broken), **account.left_out}, notes=notes)
    return dataclasses.replace(log, account=account)


def _columns(table: Table, request: _Request) -> Columns:
    """With a row for each call, if the table has one for each event."""
    names, order = dict(request.names), request.date_options.order
    times = names.pop("arrival", None)
    calls = (
        None if names.keys() - {"date"} else events.calls_of(table, forms_of(table), order, times)
    )
    if calls is None or not calls.table.rows:
        return Columns(table, request.names, request.units)
    columns = Columns(calls.table, names, request.units)
    columns.used["call"] = calls.used
    columns.left_out |= calls.left_out
    return columns


def _read(table: Table, request: _Request) -> Log:
    _, units, date_options, conditions, days, daily_totals, service, apart = request
    columns = _columns(table, request)
    daily = reports.daily_times(columns, daily_totals, date_options.order)
    if daily is None:
        _keep_rows(columns, conditions)
        times = arrivals.read(columns, date_options)
    else:
        lines = columns.table.lines
        for condition in conditions:
            columns.keep_where(condition)
        times = daily.only(np.isin(lines, columns.table.lines))
    if days is not None:
        columns.drop(~(kept := selected(times, days)), f"not on --days {days!r}")
        times = times.only(kept)
    own = services.service_times(columns, date_options) if service is None else None
    if own is not None and not np.any(own > 0):
        columns.notes.append(
            f"The service times in {columns.used.pop('service')[0]} are all blank or 0."
        )
        own = None
    inbound = ~legs.outbound(columns, own, conditions)
    times, own = times.only(inbound), None if own is None else own[inbound]
    if daily is not None and not columns.candidates("volume"):
        log = reports.daily_counts(times, own)
    elif length := DAY if daily is not None else reports.interval_length(columns, times):
        log = reports.report(columns, times, length, own)
    else:
        log = _log_of_arrivals(columns, times, own, date_options)
    if service is not None:
        log = dataclasses.replace(
            log, services=_separate_services(columns, service, apart, units, date_options)
        )
    elif own is None:
        flag = columns.suggestion("service", "number", "clock", "span")
        remedy = f"Name it `service`, give {flag}, or give a file with --service."
        log = dataclasses.replace(log, lacks=str(columns.missing("service times", remedy)))
    _check_units(columns, log)
    account = (columns.table.source, columns.rows, columns.used, columns.left_out, conditions)
    return dataclasses.replace(
        log, account=Provenance(*account, tuple(columns.notes), columns.unused())
    )


def _units(**given: str | None) -> dict[str, str]:
    for kind, unit in given.items():
        if unit is not None and unit_named(str(unit)) is None:
            raise ArgumentError(
                f"--{kind}-unit must be ns, us, ms, s, min, h, days, mm:ss, hh:mm or hhmmss, but "
                f"it is {unit!r}."
            )
    return {kind: unit for kind, unit in given.items() if unit is not None}


def _conditions(where: Where | None) -> tuple[str, ...]:
    if isinstance(where, Mapping):
        return tuple(f"{k}={','.join(map(str, np.ravel(values)))}" for k, values in where.items())
    return (where,) if isinstance(where, str) else tuple(where or ())


def _keep_rows(columns: Columns, conditions: Sequence[str]) -> None:
    columns.drop_totals(arrivals.choose(columns))
    if cut := columns.cut_short():
        source = columns.table.source
        raise BrokenRowsError(
            f"{source}, line {cut[0]}: the row is cut short. Mend or drop it."
        ).at(source, cut)
    for condition in conditions:
        columns.keep_where(condition)
    columns.find("outcome", columns.candidates("outcome")[:1])
    if (outcome := columns.get("outcome")) and (unreal := sorted(outcomes.phantom_calls(outcome))):
        reason = f"{outcome.name!r} is {', '.join(map(repr, unreal[:5]))}, which is no real call"
        columns.drop(np.isin(outcome.cells, unreal), reason)
    arrival = columns.get("arrival")
    assert arrival is not None
    blank = ~np.array(arrival.filled())
    if re.match(r"\d{10}|(198|199|20\d)\d-", arrival.cells[len(blank) // 2]):
        blank |= [bool(_NO_TIME.match(cell)) for cell in arrival.cells]
    if blank.sum() > max(2, len(blank) / 5):
        raise arrival.error(
            int(np.argmax(blank)),
            f"is empty, as are {blank.mean():.0%} of the rows. Give --arrival-column "
            f"{columns.suggestion('arrival', 'clock', 'stamp').partition(' ')[2]}, or fill them.",
        )
    columns.drop(blank, f"{arrival.name!r} is empty, or a stand-in for no time")


def _log_of_arrivals(
    columns: Columns, times: Timestamps, own: np.ndarray | None, date_options: DateOptions
) -> Log:
    left = services.abandonments(columns, own)
    waits = services.waits(columns, date_options, left)
    if own is not None and left is not None:
        own = np.where(left | outcomes.without_service(own), np.nan, own)
        if unknown := int(np.sum(np.isnan(own) & ~left)):
            heading, how = columns.used["outcome"]
            how += f"; {unknown:,} answered with no service time are taken to be like the rest"
            columns.used["outcome"] = heading, how
    kept = np.ones(len(times.seconds), bool)
    if left is not None and (joined := columns.get("joined")):
        never = ~np.array(joined.filled()) | [not cell.strip("0:") for cell in joined.cells]
        kept = ~(never & left)
        columns.drop(~kept, f"unanswered with no {joined.name!r}, so gone before the line")
    own, waits, left = (None if x is None else x[kept] for x in (own, waits, left))
    log = Log(times.only(kept), np.array([]) if own is None else own, own is not None, waits, left)
    return legs.joined(columns, log)


def _separate_services(
    columns: Columns,
    source: Source,
    names: dict[str, str],
    units: dict[str, str],
    date_options: DateOptions,
) -> np.ndarray:
    other = Columns(table_of(source, names), names, units)
    other.drop_totals(other.candidates("service")[:1])
    if (seconds := services.service_times(other, date_options, lone=True)) is None:
        flag = other.suggestion("service", "number", "clock", "span")
        raise other.missing("service times", f"Name it `service`, or give {flag}.")
    other.drop(unserved := outcomes.without_service(seconds), "blank or 0")
    heading, how = other.used["service"]
    columns.used["service"] = f"{heading or 'the one column'} of {other.table.source}", how
    columns.left_out |= {f"{why}, in {other.table.source}": n for why, n in other.left_out.items()}
    return seconds[~unserved]


def _check_units(columns: Columns, log: Log) -> None:
    """Refuses, or warns of, an assumed unit that makes the load implausible."""
    gaps, mean = np.diff(np.sort(log.arrivals.seconds)), log.mean_service
    assumed = [kind for kind, (_, how) in columns.used.items() if "assumed" in how]
    flags = " or ".join(f"--{kind}-unit" for kind in assumed if kind != "wait")
    if len(gaps) < 9 or not flags or not mean > 0 or not gaps.any():
        return
    # Nights and other pauses are not open time.
    open_time = gaps[gaps <= max(3600, 25 * np.median(gaps))].sum() or gaps.sum()
    count = log.intervals.volumes.sum() if log.intervals else len(gaps)
    load, seen = count * mean / open_time, 0
    if (servers := columns.get("server")) and not log.intervals:
        seen = len(set(servers.cells))
    reading = f"a service takes {time_text(mean)} on average"
    if mean > open_time or mean > 2 * DAY:
        problem = f"{reading}, in a log of {time_text(gaps.sum())}"
    elif seen and load > 3 * seen:
        problem = f"{reading}: work for {load:,.0f} servers, where the log names {seen}"
    elif load < 0.001:
        problem = f"{reading}, and one comes every {time_text(open_time / count)}"
    else:
        if load < 0.03 or load > 1000:
            busy = f"{load:.1%} of one server" if load < 1 else f"{load:,.0f} servers"
            columns.notes.append(f"As read, the work is for {busy}. Is it in seconds? See {flags}.")
        return
    raise ArgumentError(
        f"{columns.table.source}: if its numbers are seconds, {problem}. What is their unit? Give "
        f"{flags}, with us, ms, s, min or h."
    )
