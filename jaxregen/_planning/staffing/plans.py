"""The staffing plan for one kind of day, with its figures."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxregen._base.types import Json
from jaxregen._logs.formatting import time_text
from jaxregen._planning.figures import Figure, figure, figures_of, warnings_of_a_day
from jaxregen._planning.options import Goal
from jaxregen._planning.simulation.own_days import OwnDays
from jaxregen._planning.simulation.simulator import MEASURES, Simulator
from jaxregen._planning.staffing import erlang, search
from jaxregen._planning.staffing.changes import best_changes
from jaxregen._planning.staffing.cover import Cover, best_roster
from jaxregen._planning.staffing.rosters import Roster
from jaxregen._planning.staffing.shifts import Rules, Shift, paid_hours, with_shrinkage
from jaxregen._planning.staffing.trials import Days, Trials
from jaxregen._planning.workload.demand import Demand

# The callers simulated in a final run, and for a derivative.
_FINE, _SLOPES = 4e6, 7e5
# Fewer will do, if they bring the standard error of most periods' service levels down to this.
_NOISE = 0.003
_Z = 1.96
# A replay disagrees with the model if it is this many standard errors off, and also this many
# points of service level, or this share of the mean wait.
_SURPRISE, _POINTS, _SHARE = 3, 0.03, 0.25


class Terms(NamedTuple):
    """What the user asks of a plan."""

    goal: Goal
    shrinkage: float
    #: Whether nobody hangs up.
    patient: bool
    #: The rules of the shifts to find, or the roster to judge; None for servers by period.
    schedule: Rules | Roster | None


def plan(simulator: Days, log: OwnDays | None, terms: Terms, notes: list[str]) -> dict[str, Any]:
    """The plan is checked by a replay of `log`. Doubts about it are added to `notes`."""
    demand, is_open, (goal, shrinkage, patient, schedule) = (
        simulator.demand,
        simulator.is_open,
        terms,
    )
    pairs = list(zip(demand.loads, demand.handle_times, strict=True))
    erlang_c = np.array([erlang.fewest(load, time, goal) if load else 0 for load, time in pairs])
    if demand.steady and isinstance(simulator, Simulator):
        simulator.set_warm_up(erlang_c[0] if patient else (erlang_c[0] + demand.loads[0]) / 2)
    trials = Trials(simulator, goal)
    # Here Erlang C is exact, and the noise of a search could only spoil a close call.
    exact = demand.steady and patient
    days = simulator.days_for(_FINE)
    needs, days = (erlang_c, days) if exact else _minimum_staffing(trials, erlang_c)
    on_duty, shifts, rival, extra = demand.by_slot(needs), [], {}, {}
    if isinstance(schedule, Rules):
        cover = Cover(demand, schedule)
        roster = best_roster(cover, trials, days, needs, erlang_c)
        on_duty, shifts = cover.on_duty(roster), with_shrinkage(cover.shifts(roster), shrinkage)
        classic = with_shrinkage(cover.shifts(cover.cheapest(erlang_c)), shrinkage)
        rival = {"paid_hours": paid_hours(classic), "shifts": [x.row(demand) for x in classic]}
        extra = {"cost": sum(x.people * schedule.cost(x) for x in shifts)}
        if cover.gap > 1e-6:
            notes.append(f"The shifts may cost up to {cover.gap:.2%} more than the cheapest cover.")
    elif schedule is not None:
        on_duty, shifts = schedule.on_duty(demand), schedule.rows
        extra = {"changes": best_changes(trials, days, on_duty, needs)}
    result, few = trials.run(on_duty, days), min(simulator.days_for(_SLOPES), days)
    notes += warnings_of_a_day(result.warnings)

    lengths, clocks, servers = np.diff(demand.edges) / 3600, demand.clocks(), demand.least(on_duty)
    positions = _positions(demand, shifts) if shifts else _whole(servers / (1 - shrinkage))
    columns: dict[str, list[Any]] = {
        name: figures_of(result[name], is_open, bounds=(0, _upper_bound(name))) for name in MEASURES
    }
    for what in ("volume", "handle_time"):
        change, scale = simulator.change(what, on_duty, few)
        slopes = zip(*(figures_of(change[name], is_open, scale) for name in MEASURES), strict=True)
        columns[f"per_percent_{what}"] = [
            dict(zip(MEASURES, row, strict=True)) if any(row) else None for row in slopes
        ]
    *rows, day = (dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True))
    *tried, tried_day = figures_of(
        trials.run(erlang_c, days if np.all(demand.by_slot(erlang_c) == on_duty) else few)[
            "service_level"
        ],
        is_open,
        bounds=(0, 1),
    )
    errors = [np.broadcast_to(x, len(rows)) for x in (demand.volume_error, demand.service_error)]
    # By the square-root rule, the servers beyond the load grow half as fast as it does.
    margins = _Z * np.hypot(*errors) * (np.minimum(demand.loads, needs) + needs) / 2
    met, staffed = trials.holds(days, 0, on_duty), np.bincount(demand.periods, on_duty) > 0
    for p, row in enumerate(rows):
        count, margin = int(needs[p]), round(margins[p])
        if not staffed[p]:
            row["occupancy"] = None
            for what in ("volume", "handle_time"):
                row[f"per_percent_{what}"] = None
        rows[p] = {
            "from": clocks[p],
            "to": clocks[p + 1],
            "arrivals": float(demand.volumes[p]),
            "handle_time": float(demand.handle_times[p]),
            "servers": int(servers[p]),
            "positions": int(positions[p]),
            **row,
            "real_servers": {"low": max(count - margin, min(count, 1)), "high": count + margin},
            "real_service_level": _real_service_level(row, errors[0][p], errors[1][p]),
            "erlang_c": _erlang_c_figures(int(erlang_c[p]), *pairs[p], goal, tried[p]),
        }
        if schedule is not None:
            rows[p] |= {"needed": count, "meets_goal": bool(met[p])}
    hours = float(needs @ lengths)
    margin = _margin_of_the_day(demand, margins * lengths, np.hypot(*errors))
    day |= {
        "arrivals": float(demand.volumes.sum()),
        "server_hours": float(on_duty @ np.diff(demand.cuts)) / 3600 if shifts else hours,
        "paid_hours": paid_hours(shifts) if shifts else float(positions @ lengths),
        "needed_hours": hours,
        "real_server_hours": {"low": max(hours - margin, 0.0), "high": hours + margin},
        "erlang_c": {
            "server_hours": float(erlang_c @ lengths),
            "simulated_service_level": tried_day,
            **rival,
        },
    }
    random = "poisson" if demand.gaps is None else "resampled"
    model = {
        "days_in_log": len(demand.days),
        "simulated_days": days,
        "steady_state": demand.steady,
        "arrivals": "appointments" if demand.appointments else random,
        "by_date": demand.dated,
        "day_to_day": demand.by_day**0.5,
        "period_to_period": demand.by_period**0.5,
    }
    listed = [] if isinstance(schedule, Roster) and schedule.by_period else shifts
    return {
        **demand.names(),
        "periods": rows,
        "day": day,
        "model": model,
        "shifts": [shift.row(demand) for shift in listed],
        "replay": log and _replay(log, trials, days, on_duty, notes),
        **extra,
    }


def _whole(people: np.ndarray) -> np.ndarray:
    return np.ceil(people - 1e-6).astype(int)


def _positions(demand: Demand, shifts: list[Shift]) -> np.ndarray:
    """The most people who are paid at once in each period."""
    paid = np.sum([x.people * x._replace(breaks=()).at_work(demand) for x in shifts], axis=0)
    return _whole(-demand.least(-paid))


def _minimum_staffing(trials: Trials, start: np.ndarray) -> tuple[np.ndarray, int]:
    """The servers, and the days on which they were tried: a few days first, and then many."""
    is_open, rough, days = trials.simulator.is_open, trials.rough, trials.simulator.days_for(_FINE)
    screen, limits = functools.partial(trials.holds, rough, 3), (is_open.astype(int), trials.stride)
    servers = search.fewest(functools.partial(trials.holds, rough, 0), screen, start, *limits)
    if trials.goal.wait is None and not trials.demand.steady:
        noises = trials.run(servers, rough)["service_level"].stderr[: len(servers)][is_open]
        needed = rough * (np.quantile(np.nan_to_num(noises), 0.75) / _NOISE) ** 2
        days = int(np.clip(needed // 256 * 256 + 256, rough, days))
    return search.fewest(functools.partial(trials.holds, days, 0), screen, servers, *limits), days


def _replay(
    log: OwnDays, trials: Trials, days: int, on_duty: np.ndarray, notes: list[str]
) -> dict[str, Json]:
    """The log's own days against the plan. Chance is judged by how the simulated days vary."""
    led, count, own_days = trials.goal.led, len(log.is_open), log.days_for(0)
    found = {name: float(x.value[count]) for name, x in log.run(on_duty, own_days).items()}
    promised = trials.of_the_day(on_duty, days)
    chance = np.asarray(trials.run(on_duty, days)[led].stderr)[count] * np.sqrt(days / own_days)
    least = (
        _POINTS if led == "service_level" else _SHARE * promised + 0.02 * log.demand.services.mean()
    )
    if differs := bool(abs(found[led] - promised) > max(_SURPRISE * chance, least)):
        say = time_text if led == "wait" else "{:.0%}".format
        worse = (found[led] > promised) == (led == "wait")
        names = ", ".join(log.demand.names()["days"]).replace("all", "each day")
        notes.append(
            f"The model and the log disagree. Replayed against the plan for {names}, the log's own "
            f"arrivals get a {led.replace('_', ' ')} of {say(found[led])}, where the model says "
            f"{say(promised)}. If other days are like the log's, the plan has too "
            f"{'few' if worse else 'many'} servers."
        )
    figures = {name: x if np.isfinite(x) else None for name, x in found.items()}
    return {"days": own_days, **figures, "differs": differs}


def _upper_bound(measure: str) -> float:
    return 1.0 if measure in ("service_level", "abandonment") else np.inf


def _erlang_c_figures(
    servers: int, load: float, time: float, goal: Goal, simulated: Figure | None
) -> dict[str, Any]:
    formulas = erlang.figures(servers, load, time, goal.within) if servers else {}
    names = ("service_level", "delayed", "wait", "occupancy")
    found = {name: float(formulas[name]) if servers else None for name in names}
    return {"servers": servers, **found, "simulated_service_level": simulated}


def _real_service_level(
    row: dict[str, Any], volume_error: float, service_error: float
) -> Figure | None:
    """The service level that the plan may really give: by the delta method, on its log-odds."""
    slopes = [
        (row[f"per_percent_{x}"] or {}).get("service_level") for x in ("volume", "handle_time")
    ]
    if (level := row["service_level"]) is None or not all(slopes):
        return level
    share, noise = np.clip(level["value"], 1e-6, 1 - 1e-6), (level["high"] - level["low"]) / 2
    parts = [
        100 * _Z * x["value"] * e
        for x, e in zip(filter(None, slopes), (volume_error, service_error), strict=True)
    ]
    width = np.linalg.norm([noise, *parts]) / (share * (1 - share))
    ends = special.expit(special.logit(share) + np.array([-width, width]))
    return figure(level["value"], [*ends, level["value"]])


def _margin_of_the_day(demand: Demand, margins: np.ndarray, errors: np.ndarray) -> float:
    """The margin of a sum: errors that all periods share add, and the rest add in quadrature."""
    services = np.min(demand.service_error)
    shared = demand.by_day / max(len(demand.days), 1) * bool(np.any(demand.volume_error))
    shares = np.minimum((shared + services**2) / np.maximum(errors**2, 1e-18), 1)
    return float(np.sqrt((margins @ np.sqrt(shares)) ** 2 + margins**2 @ (1 - shares)))
