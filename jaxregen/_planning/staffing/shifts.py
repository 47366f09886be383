"""Shifts, and the rules that say which of them may be worked."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.formatting import time_text
from jaxregen._planning import options
from jaxregen._planning.options import Given
from jaxregen._planning.workload.demand import Demand

#: Text with commas, or a list.
Several: TypeAlias = Given | Sequence[Given]
Span: TypeAlias = tuple[float, float]
BreakRow = TypedDict("BreakRow", {"from": str, "to": str, "people": float})
ShiftRow = TypedDict(
    "ShiftRow",
    {"from": str, "to": str, "people": float, "on_duty": float, "breaks": list[BreakRow]},
)
#: What stands between the ends of a span of time.
DASH = re.compile(r"\s*(?:-|\N{EN DASH}|\.\.|\bto\b)\s*")
_QUARTER, _HOUR, _MOST_KINDS = 900.0, 3600.0, 12


class Shift(NamedTuple):
    """People who work the same hours. Times are seconds on the clock, and may pass midnight."""

    start: float
    end: float
    breaks: tuple[Span, ...] = ()
    #: Those who are paid, and those of them who are on duty after shrinkage.
    people: float = 1
    on_duty: float = 1
    #: The days on which it is worked, as `--days` takes them; "" for all.
    days: str = ""

    @property
    def hours(self) -> float:
        return (self.end - self.start) / _HOUR

    def at_work(self, demand: Demand) -> np.ndarray:
        """For each slot, whether it is in the shift and not in a break."""
        times = (demand.cuts[:-1] + demand.cuts[1:]) / 2 + (demand.origin or 0.0)
        if np.ptp(demand.edges) <= DAY:
            times = self.start + (times - self.start) % DAY
        inside = [(times >= a) & (times < b) for a, b in ((self.start, self.end), *self.breaks)]
        return inside[0] & ~np.any(inside[1:], axis=0)

    def row(self, demand: Demand) -> ShiftRow:
        def span(start: float, end: float) -> list[str]:
            return demand.clocks(np.array([start, end]) - (demand.origin or 0.0))

        (start, end), people = span(self.start, self.end), self.people
        breaks: list[BreakRow] = [
            {"from": a, "to": b, "people": people} for a, b in (span(*x) for x in self.breaks)
        ]
        return {
            "from": start,
            "to": end,
            "people": people,
            "on_duty": self.on_duty,
            "breaks": breaks,
        }


def cut_at(demand: Demand, shifts: Sequence[Shift]) -> Demand:
    """With a slot's edge wherever a shift or a break begins or ends."""
    times = np.array([x for s in shifts for span in ((s.start, s.end), *s.breaks) for x in span])
    times = times - (demand.origin or 0.0)
    return demand.refined(times % DAY if np.ptp(demand.edges) <= DAY else times)


def paid_hours(shifts: Sequence[Shift]) -> float:
    return float(sum(shift.people * shift.hours for shift in shifts))


def with_shrinkage(shifts: Sequence[Shift], shrinkage: float) -> list[Shift]:
    """Adds people by cumulative rounding, so that the day's paid hours are rounded up only once."""
    found, owed = [], 0.0
    for place, shift in enumerate(shifts, 1):
        owed += shift.on_duty * shift.hours / (1 - shrinkage)
        rounding = 1 - 1e-9 if place == len(shifts) else 0.5
        people = max(int(owed / shift.hours + rounding), int(shift.on_duty))
        owed -= people * shift.hours
        found.append(shift._replace(people=people))
    return found


class Rules(NamedTuple):
    #: The cost of a shift of each length.
    costs: dict[float, float]
    #: Spans of the day in which a shift may start; None for any time at which it fits.
    starts: list[Span] | None
    break_length: float | None
    #: The time into a shift in which its break must lie; None for its middle half.
    break_window: Span | None

    def cost(self, shift: Shift) -> float:
        return self.costs[min(self.costs, key=lambda x: abs(x - shift.hours * _HOUR))]

    def allowed(self, demand: Demand) -> list[Shift]:
        """Every shift that may be worked, once for each time of its break."""
        return [
            Shift(start, start + length, tuple((start + a, start + b) for a, b in breaks))
            for length in self.costs
            for start in self._starts(demand, length)
            for breaks in self._breaks(length)
        ]

    def _starts(self, demand: Demand, length: float) -> list[float]:
        opens, closes = demand.edges[[0, -1]] + (demand.origin or 0.0)
        step = float(np.clip(np.median(np.diff(demand.edges)), _QUARTER, _HOUR))
        step = step if _HOUR % step == 0 else _HOUR / 2
        spans = self.starts
        if spans is None:
            round_the_clock = demand.origin is not None and closes - opens > DAY - 1
            # A log may end at 14:05, but people work to the quarter-hour.
            opens, closes = opens // _QUARTER * _QUARTER, -(-closes // _QUARTER) * _QUARTER
            spans = [(opens, closes - step if round_the_clock else max(closes - length, opens))]
        inner = (np.arange(a // step + 1, b / step) * step for a, b in spans)
        return np.unique(np.r_[np.ravel(spans), *inner]).tolist()

    def _breaks(self, length: float) -> Iterator[tuple[Span, ...]]:
        pause = self.break_length
        if pause is None or (self.break_window and length <= self.break_window[1]):
            yield ()
            return
        step = _QUARTER * (2 if pause % (2 * _QUARTER) == 0 else 1)
        first, last = self.break_window or (np.ceil(length / 4 / step) * step, 3 * length / 4)
        if first + pause > last:
            raise ArgumentError(
                f"A break of {time_text(pause)} does not fit in its window, in a shift of "
                f"{time_text(length)}. Give a wider --break-window, or a shorter --break."
            )
        for start in np.arange(first, last - pause + 1, step).tolist():
            yield ((start, start + pause),)


def shift_rules(
    lengths: Several | None,
    starts: Several | None,
    costs: Several | None,
    break_length: Given | None,
    break_window: Several | None,
) -> Rules | None:
    """From the options of `staff`; None without `--shifts`."""
    others = {"--shift-starts": starts, "--shift-costs": costs, "--break": break_length}
    others["--break-window"] = break_window
    if lengths is None:
        if given := [flag for flag, value in others.items() if value is not None]:
            raise ArgumentError(f"{given[0]} needs --shifts, as in --shifts 4h,8h.")
        return None
    sizes = [options.seconds("--shifts", part) for part in _parts(lengths)]
    if not 0 < len(set(sizes)) == len(sizes) <= _MOST_KINDS or not all(
        _QUARTER <= size <= DAY for size in sizes
    ):
        wanted = f"up to {_MOST_KINDS} different lengths from 15m to 24h, as in 4h,8h"
        raise options.refused("--shifts", wanted, str(lengths))
    prices = [size / _HOUR for size in sizes]
    if costs is not None:
        prices = [options.positive("--shift-costs", part) for part in _parts(costs)]
        if len(prices) != len(sizes):
            raise options.refused("--shift-costs", "one cost for each of --shifts", str(costs))
    pause = None if break_length is None else options.seconds("--break", break_length)
    if pause is not None and pause < 300:
        raise options.refused("--break", "5 minutes or more, as in 30m", break_length)
    spans = None if starts is None else [_start_span(part) for part in _parts(starts)]
    if spans == []:
        raise options.refused("--shift-starts", "times, as in 07:00,09:00-12:00", str(starts))
    window = None if break_window is None else _window(break_window, pause, max(sizes))
    return Rules(dict(zip(sizes, prices, strict=True)), spans, pause, window)


def _parts(value: Several) -> Sequence[Given]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, Sequence | np.ndarray) else [value]


def _start_span(text: Given) -> Span:
    times = [options.time_of_day("--shift-starts", x) for x in DASH.split(str(text), maxsplit=1)]
    return times[0], times[-1] + DAY * (times[-1] < times[0])


def _window(value: Several, pause: float | None, longest: float) -> Span:
    if pause is None:
        raise ArgumentError("--break-window needs --break, the length of the break.")
    parts = DASH.split(value) if isinstance(value, str) else _parts(value)
    ends = [options.seconds("--break-window", part) for part in parts]
    if len(ends) != 2 or not ends[0] + pause <= ends[1] < longest:
        wanted = "two times into the longest shift with room for the break, as in 3h-5h"
        raise options.refused("--break-window", wanted, str(value))
    return ends[0], ends[1]
