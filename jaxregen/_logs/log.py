"""A log as it was understood."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxregen._logs.cells.dates import WEEKDAYS, date_of
from jaxregen._logs.cells.days import names_of, weekday_of
from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.cells.times import Timestamps
from jaxregen._logs.formatting import paragraph, time_of_day, time_text
from jaxregen._results.tables import Record, Sheet, Tabular


class Intervals(NamedTuple):
    """What a report or a forecast gives for each of its rows, which begin at the arrivals."""

    length: float
    volumes: np.ndarray
    #: The mean service time; NaN where it is not given.
    handle_times: np.ndarray
    #: Whether the volumes are means that are known, and not counts that happened.
    forecast: bool


class Provenance(NamedTuple):
    """What the reader did."""

    source: str = ""
    rows: int = 0
    #: For each kind of column, its heading and how it was read.
    columns: Mapping[str, tuple[str, str]] = {}
    #: For each reason, the rows that were left out.
    left_out: Mapping[str, int] = {}
    where: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: The headings of the columns that nothing was read from.
    unused: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Log(Tabular):
    """Arrivals and service times. It prints how they were read, and converts to a row for each."""

    arrivals: Timestamps
    #: In seconds; NaN for an arrival that has none.
    services: np.ndarray
    #: Whether each service time belongs to the arrival in the same place.
    paired: bool
    #: For each arrival, if the log tells: its wait, and whether it left unanswered.
    waits: np.ndarray | None = None
    abandoned: np.ndarray | None = None
    #: If a row is an interval, and not an arrival.
    intervals: Intervals | None = None
    account: Provenance = dataclasses.field(default_factory=Provenance)
    #: What to say if service times are needed, where there are none.
    lacks: str = "The log has no service times."

    def __repr__(self) -> str:
        lines = (paragraph(f"  {name:<9} {text}", 12) for name, text in self._sheet().rows)
        return "\n".join([self._title(), *lines, *map(paragraph, self._sheet().notes)])

    def _title(self) -> str:
        return f"{self.account.source or 'The log'}: {self.account.rows or self._count():,} rows"

    def _count(self) -> int:
        return len(self.arrivals.seconds)

    def _days(self) -> np.ndarray:
        local = self.arrivals.local
        return np.array([]) if local is None else np.unique(local // DAY)

    def _sheet(self) -> Sheet:
        rows = [
            [kind, f"{heading or 'the one column'}: {how}"]
            for kind, (heading, how) in self.account.columns.items()
        ]
        rows += [["span", self._span()], *self._day_rows(), ["used", self._used()]]
        rows += [
            ["left out", f"{count:,} row{'s' * (count > 1)}: {reason}"]
            for reason, count in self.account.left_out.items()
        ] or [["left out", "no rows"]]
        if unused := self.account.unused:
            names = ", ".join(repr(name[:30]) for name in unused[:12])
            rows += [["not used", names + f" and {len(unused) - 12} more" * (len(unused) > 12)]]
        return Sheet(("", self._title()), rows, [f"Warning: {x}" for x in self.account.notes])

    def _span(self) -> str:
        times, extra = self.arrivals, self.intervals.length if self.intervals else 0.0
        if times.local is None:
            return f"{time_text(np.ptp(times.seconds) + extra)}, with no times of day"
        ends = times.local.min(), times.local.max() + extra
        clocks = [time_of_day(end, np.ptp(ends) < 600) for end in ends]
        if times.calendar != "dates":
            return f"{clocks[0]} to {clocks[1]}, with no dates"
        first, last = (f"{date_of(end // DAY)} " for end in ends)
        return f"{first}{clocks[0]} to {last * (last != first)}{clocks[1]}"

    def _day_rows(self) -> list[list[str]]:
        if not len(days := self._days()):
            return []
        text = f"{len(days):,}"
        if self.arrivals.calendar:
            text += f" ({', '.join(names_of(np.unique(weekday_of(days)).astype(int).tolist()))})"
        if self.arrivals.calendar == "dates":
            absent = np.setdiff1d(np.arange(days[0], days[-1]), days)
            absent = absent[np.isin(weekday_of(absent), weekday_of(days))]
            if len(absent):
                text += f"; no rows on {', '.join(str(date_of(day)) for day in absent[:4])}"
                text += f" and {len(absent) - 4:,} more days" * (len(absent) > 4)
        return [["days", text]]

    def _used(self) -> str:
        if report := self.intervals:
            text = f"{self._count():,} rows, each an interval of {time_text(report.length)}, with "
            text += f"{report.volumes.sum():,.0f} arrivals"
        else:
            text = f"{self._count():,} arrivals"
        if self.abandoned is not None:
            left = int(self.abandoned.sum())
            text += f": {self._count() - left:,} answered and {left:,} abandoned"
        if np.isnan(mean := self.mean_service):
            return f"{text}; no service times"
        count = np.isfinite(self.services).sum()
        known = f"{count:,} service times with a mean" if count else "a mean handle time"
        return f"{text}; {known} of {time_text(mean)}"

    @property
    def mean_service(self) -> float:
        """In seconds; NaN if the log has no service times."""
        times, weights = self.services, np.ones(len(self.services))
        if self.intervals and not len(times):
            times, weights = self.intervals.handle_times, self.intervals.volumes
        known = np.isfinite(times) & (weights > 0)
        return float(np.average(times[known], weights=weights[known])) if known.any() else np.nan

    def _summary(self) -> dict[str, Any]:
        account, days, report = self.account, self._days(), self.intervals
        dates = [str(date_of(day)) for day in days] if self.arrivals.calendar == "dates" else []
        return {
            "source": account.source,
            "rows_read": account.rows,
            "columns": {
                kind: {"heading": heading.strip("'"), "read_as": how}
                for kind, (heading, how) in account.columns.items()
            },
            "left_out": dict(account.left_out),
            "unused_columns": list(account.unused),
            "days": len(days),
            "first_date": dates[0] if dates else None,
            "last_date": dates[-1] if dates else None,
            "arrivals": float(report.volumes.sum()) if report else self._count(),
            "abandoned": None if self.abandoned is None else int(self.abandoned.sum()),
            "interval": report.length if report else None,
            "mean_service": None if np.isnan(self.mean_service) else self.mean_service,
            "notes": list(account.notes),
        }

    def _records(self, level: float) -> list[Record]:
        times, report = self.arrivals, self.intervals
        arrivals = times.seconds if times.local is None else times.local
        columns: dict[str, np.ndarray | None] = {"arrival": arrivals}
        if times.calendar == "dates":
            columns["arrival"] = np.datetime_as_string(np.round(arrivals * 1e6).astype("M8[us]"))
        elif times.calendar:
            days = [WEEKDAYS[int(day)] for day in weekday_of(arrivals // DAY)]
            columns = {"day": np.array(days), "arrival": arrivals % DAY}
        if report:
            columns |= {"volume": report.volumes, "service": report.handle_times}
        elif self.paired:
            columns["service"] = self.services
        columns |= {"wait": self.waits, "abandoned": self.abandoned}
        lists = {name: values.tolist() for name, values in columns.items() if values is not None}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
