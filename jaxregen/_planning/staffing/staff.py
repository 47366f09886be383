"""How many servers each period of the day needs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.dates import date_of
from jaxregen._logs.formatting import plural, time_text
from jaxregen._logs.log import Log
from jaxregen._logs.tables.table import Source
from jaxregen._planning import example, inputs, options
from jaxregen._planning.results import Staffing
from jaxregen._planning.simulation.own_days import OwnDays
from jaxregen._planning.simulation.simulator import Simulator, progress_bar
from jaxregen._planning.staffing.plans import Terms, plan
from jaxregen._planning.staffing.rosters import Roster, RosterSource, read_roster
from jaxregen._planning.staffing.shifts import Rules, Several, cut_at, shift_rules
from jaxregen._planning.workload import demand
from jaxregen._planning.workload.demand import Demand
from jaxregen._planning.workload.samples import exponential_strata
from jaxregen._planning.workload.trace import Hours, Trace, in_open_hours, is_daily, trace_of

#: The version of the JSON.
FORMAT = 1
_MOST_PERIODS = 288


def staff(
    log: Log | Source | None = None,
    *,
    target: str | tuple[float, float] | None = None,
    period: str | float | None = None,
    target_wait: str | float | None = None,
    max_abandon: str | float | None = None,
    max_occupancy: str | float | None = None,
    service_level: str = "offered",
    shrinkage: str | float = 0,
    growth: str | float = 0,
    patience: str | float | None = None,
    volume: options.Volumes | None = None,
    handle_time: str | float | None = None,
    start: str | None = None,
    end: str | None = None,
    shifts: Several | None = None,
    shift_starts: Several | None = None,
    shift_costs: Several | None = None,
    break_length: str | float | None = None,
    break_window: Several | None = None,
    roster: RosterSource | None = None,
    seed: int = 0,
    key: jax.Array | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Staffing:
    """The fewest servers in each period that meet a goal in every period, for each kind of day.

    The result prints a summary. It has `plans` and the other keys of its JSON as attributes, and
    `details`, `to_pandas`, `to_json`, `to_csv`, `to_html` and `to_xlsx`; `plot` draws it. Each
    argument is a flag of `jaxregen staff`, by which the messages name it. A time is seconds, or
    text such as "3m". A share is 0.3 or "30%".

    Args:
        log: What `read_log` returns, or what it takes: a log, a report by interval, or a forecast.
            With neither it nor `volume`, a made-up week is planned.
        target: "80/20" or `(0.8, 20)`: the share to answer within a time. That is the default,
            unless `target_wait` is given.
        period: The length of a period: by default a report's own, or 30 minutes.
        target_wait: The longest mean wait.
        max_abandon: The greatest share who hang up.
        max_occupancy: The greatest share of their time that servers are busy.
        service_level: What the share is of: all who are "offered"; the "patient", who do not hang
            up within the time; or those "answered".
        shrinkage: The share of paid time that is not spent serving or ready to.
        growth: The share by which the volume will be greater than the log's.
        patience: The mean of an exponential patience, in place of the log's; "inf" for no end.
        volume: Without a log, the arrivals in a period, which gives its steady state; or a list.
        handle_time: The mean service time. A log's own times are scaled to it.
        start: The time of day from which to plan: `--from`.
        end: The time of day up to which to plan: `--to`.
        shifts: The lengths of the shifts that people work, as "4h,8h" or a list. The plan is then
            the cheapest set of them that meets the goal.
        shift_starts: The times at which a shift may start, as "07:00,09:00-12:00".
        shift_costs: The cost of a shift of each length; by default, its hours.
        break_length: The length of a paid break in a shift: `--break`.
        break_window: The time into a shift in which its break lies, as "3h-5h". A shift that does
            not outlast it has no break. By default it is the middle half of every shift.
        roster: Your own roster, to be judged: a file, a frame or a list of rows, with `from`, `to`
            and `people`, or with `servers` by period.
        seed: The random seed.
        key: A JAX key, in place of `seed`.
        progress: Whether to show progress; by default, on a terminal.
        reading: The arguments of `read_log`.

    Examples:
        >>> import jaxregen as rg
        >>> found = rg.staff(volume=100, period="30m", handle_time=180, shrinkage="30%")
        >>> (row,) = found.plans[0]["periods"]
        >>> row["servers"], row["positions"], round(row["erlang_c"]["service_level"], 5)
        (14, 20, 0.88835)
    """
    goal = options.goal(target, target_wait, max_abandon, max_occupancy, service_level)
    shrinkage = options.share("--shrinkage", shrinkage)
    growth = options.share("--growth", growth, -1, 100)
    length = None if period is None else options.period(period)
    mean = None if handle_time is None else options.seconds("--handle-time", handle_time)
    rules = shift_rules(shifts, shift_starts, shift_costs, break_length, break_window)
    if rules is not None and roster is not None:
        raise ArgumentError("Give --shifts to find a roster, or --roster to judge one, not both.")
    schedule = rules if roster is None else read_roster(roster, shrinkage)
    key, notes, trace = inputs.key_of(key, seed), [], None
    if (log := inputs.log_of(log, reading)) is not None and volume is not None:
        raise ArgumentError("Give a log or --volume, not both. --growth scales a log's volume.")
    if made_up := log is None and volume is None:
        log = example.calls()
    length = length or (max(log.intervals.length, 300) if log and log.intervals else 1800.0)
    if log is None:
        assert volume is not None
        demands = [_from_numbers(options.volumes(volume), length, mean, start, end)]
    else:
        hours = options.hours(start, end)
        demands, trace = _from_log(_timed(log, mean), hours, length)
        notes += _cautions(log, demands)
    table, summary = inputs.patience_of(trace, options.patience(patience), notes)
    if table is None and goal.abandonment is not None:
        raise ArgumentError(
            "--max-abandon needs to know how long callers wait before they hang up. Give a log "
            "with the waits of those who did, or a mean with --patience."
        )
    plans, room = [], max(len(x) for d in demands for x in (d.services, d.gaps) if x is not None)
    draws = int(np.ravel(jax.random.key_data(key))[-1])
    with progress_bar(progress) as bar:
        jobs = _scheduled([_grown(each, growth, notes) for each in demands], schedule, notes)
        for number, (each, own) in enumerate(jobs, 1):
            bar.set_description_str(f"Plan {number} of {len(jobs)}", refresh=False)
            replay = None if trace is None or growth else OwnDays(each, trace, table, goal, draws)
            terms = Terms(goal, shrinkage, table is None, own)
            if each.appointments and replay is not None:
                plans.append(plan(replay, replay, terms, notes))
            else:
                plans.append(
                    plan(Simulator(each, table, key, bar, goal, room), replay, terms, notes)
                )
    sampled = log is not None and bool(np.isfinite(log.services).any())
    content = {
        "format": FORMAT,
        "log": log and log._summary(),
        "goal": goal._asdict(),
        "period": length,
        "shrinkage": shrinkage,
        "growth": growth,
        "handle_time": mean,
        "service_times": "resampled" if sampled else "exponential",
        "patience": summary,
        "task": "servers" if schedule is None else "roster" if rules is None else "shifts",
        "plans": plans,
        "notes": list(dict.fromkeys(notes)),
    }
    return Staffing(content, log, made_up)


def _grown(demand: Demand, growth: float, notes: list[str]) -> Demand:
    if demand.appointments and not growth:
        notes.append(
            "Where arrivals come at the same times each day, the plan is fitted to the log's own "
            "days. It has no margin for days that are worse than those."
        )
        return demand._replace(volume_error=0.0, service_error=0.0)
    if demand.appointments:
        notes.append(
            "Arrivals come at the same times each day, but the log cannot show when those of "
            "--growth would. The plan takes them all to vary by chance, and may be too high."
        )
    return demand._replace(rates=demand.rates * (1 + growth), appointments=False)


def _scheduled(
    demands: list[Demand], schedule: Rules | Roster | None, notes: list[str]
) -> list[tuple[Demand, Rules | Roster | None]]:
    """Each kind of day with its schedule, and with slots that no shift begins or ends in."""
    if schedule is None:
        return [(each, None) for each in demands]
    if demands[0].steady:
        raise ArgumentError(
            "--shifts and --roster need a day, and one --volume is a steady state. Give the volume "
            "of each period, as in --volume 80,120,90 --from 09:00."
        )
    if isinstance(schedule, Rules):
        return [(cut_at(each, schedule.allowed(each)), schedule) for each in demands]
    pairs = [pair for each in demands for pair in schedule.by_day(each)]
    jobs = [(cut_at(each, own.rows), own) for each, own in pairs if own.rows]
    if not any(own.on_duty(each).any() for each, own in jobs):
        clocks = demands[0].clocks()
        raise ArgumentError(
            f"The roster has nobody on duty on the days of the demand, from {clocks[0]} to "
            f"{clocks[-1]}. Check its days and times; --from says when --volume begins."
        )
    if bare := [x.names()["dates"] or x.names()["days"] for x, own in pairs if not own.rows]:
        days = [day for names in bare for day in names]
        others = f" and {len(days) - 7} more days" * (len(days) > 7)
        notes.append(f"The roster has no rows for {', '.join(days[:7])}{others}: not judged.")
    if schedule.unused:
        notes.append(f"Not used in the roster: {', '.join(map(repr, schedule.unused[:12]))}.")
    return list(jobs)


def _from_numbers(
    volumes: np.ndarray, period: float, mean: float | None, start: str | None, end: str | None
) -> Demand:
    if mean is None:
        raise ArgumentError("--volume needs --handle-time, the mean time that a service takes.")
    if end is not None or len(volumes) > _MOST_PERIODS:
        raise ArgumentError(f"--volume takes up to {_MOST_PERIODS} periods, and no --to.")
    origin = None if start is None else options.time_of_day("--from", start)
    return demand.from_numbers(volumes, period, exponential_strata() * mean, origin)


def _timed(log: Log, mean: float | None) -> Log:
    """With service times whose mean is `mean`, if that is given."""
    if np.isnan(log.mean_service):
        if mean is None:
            raise ArgumentError(f"{log.lacks} Or give their mean with --handle-time.")
        return dataclasses.replace(log, services=exponential_strata() * mean, paired=False)
    if mean is None:
        return log
    scale, report = mean / max(log.mean_service, 1e-300), log.intervals
    report = report and report._replace(handle_times=report.handle_times * scale)
    return dataclasses.replace(log, services=log.services * scale, intervals=report)


def _from_log(log: Log, hours: Hours | None, period: float) -> tuple[list[Demand], Trace | None]:
    if log.intervals:
        return demand.from_report(in_open_hours(log, hours), hours, period, _MOST_PERIODS), None
    trace = trace_of(log, hours)
    return demand.from_arrivals(trace, period, _MOST_PERIODS), trace


def _cautions(log: Log, demands: list[Demand]) -> list[str]:
    notes = []
    if not (log.intervals and log.intervals.forecast):
        lone = [each.names()["days"][0] for each in demands if len(each.days) == 1]
        subject = "The plan rests" if len(demands) == 1 else f"The plan for {', '.join(lone)} rests"
        notes += [
            f"{subject} on one day, so it takes that day's chance ups and downs for the pattern, "
            "and knows nothing of how days vary. A longer log, or a longer --period, is safer."
        ] * bool(lone)
    if is_daily(log):
        notes.append(
            "Daily totals cannot show the peaks. The plan takes arrivals to be even through the "
            "opening hours, so it is too low in the busy hours and too high in the quiet ones."
        )
    if odd := [str(date_of(day)) for each in demands for day in each.odd_days]:
        notes.append(
            f"Far busier or quieter than its kind: {', '.join(odd[:6])}. The plan allows for such "
            f"days. To leave out a holiday or an outage, give --days 'not {odd[0]}'."
        )
    quiet = sum(np.diff(d.edges)[(d.volumes > 0) & (d.volumes < 0.5)].sum() for d in demands)
    if quiet >= 7200:
        notes.append(
            f"The plans keep a server for {time_text(quiet)} in which an arrival is rare. If you "
            "are closed then, give your hours with --from and --to."
        )
    if (
        log.intervals
        and not is_daily(log)
        and len(gaps := np.diff(np.unique(log.arrivals.seconds)))
    ):
        holes = np.sum((gaps > 1.5 * log.intervals.length) & (gaps < 4.5 * log.intervals.length))
        notes += [
            f"The report skips intervals in {plural(int(holes), 'place')}. They count as "
            "having no arrivals."
        ] * bool(holes)
    return notes
