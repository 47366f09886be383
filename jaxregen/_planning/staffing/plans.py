"""The staffing plan for one kind of day, with its figures."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxregen._planning.figures import Figure, figure, figures_of, warnings_of_a_day
from jaxregen._planning.options import Goal
from jaxregen._planning.simulation.simulator import MEASURES, Simulator
from jaxregen._planning.staffing import erlang, search
from jaxregen._planning.workload.demand import Demand
from jaxregen._results.results import Result

# The callers simulated in a screening run, in a final run, and for a derivative.
_ROUGH, _FINE, _SLOPES = 3e5, 4e6, 7e5
# Fewer will do, if they bring the standard error of most periods' service levels down to this.
_NOISE = 0.003
_Z = 1.96
_BETTER = dict.fromkeys(MEASURES, -1) | {"service_level": 1}


def plan(
    simulator: Simulator, goal: Goal, shrinkage: float, patient: bool, notes: list[str]
) -> dict[str, Any]:
    """With `patient`, nobody hangs up. Doubts about the run are added to `notes`."""
    demand, is_open = simulator.demand, simulator.is_open
    pairs = list(zip(demand.loads, demand.handle_times, strict=True))
    erlang_c = np.array([erlang.fewest(load, time, goal) if load else 0 for load, time in pairs])
    if demand.steady:
        simulator.set_warm_up(erlang_c[0] if patient else (erlang_c[0] + demand.loads[0]) / 2)
    run = functools.cache(lambda servers, days: simulator.run(np.array(servers), days))
    # Here Erlang C is exact, and the noise of a search could only spoil a close call.
    exact = demand.steady and patient
    days = simulator.days_for(_FINE)
    servers, days = (erlang_c, days) if exact else _minimum_staffing(simulator, run, goal, erlang_c)
    result, few = run(tuple(servers), days), min(simulator.days_for(_SLOPES), days)
    notes += warnings_of_a_day(result.warnings)

    lengths, clocks = np.diff(demand.edges) / 3600, demand.clocks()
    positions = np.ceil(servers / (1 - shrinkage) - 1e-9).astype(int)
    columns: dict[str, list[Any]] = {
        name: figures_of(result[name], is_open, bounds=(0, _upper_bound(name))) for name in MEASURES
    }
    for what in ("volume", "handle_time"):
        change, scale = simulator.change(what, servers, few)
        slopes = zip(*(figures_of(change[name], is_open, scale) for name in MEASURES), strict=True)
        columns[f"per_percent_{what}"] = [
            dict(zip(MEASURES, row, strict=True)) if any(row) else None for row in slopes
        ]
    *rows, day = (dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True))
    *tried, tried_day = figures_of(
        run(tuple(erlang_c), days if np.all(erlang_c == servers) else few)["service_level"],
        is_open,
        bounds=(0, 1),
    )
    errors = [np.broadcast_to(x, len(rows)) for x in (demand.volume_error, demand.service_error)]
    # By the square-root rule, the servers beyond the load grow half as fast as it does.
    margins = _Z * np.hypot(*errors) * (np.minimum(demand.loads, servers) + servers) / 2
    for p, row in enumerate(rows):
        count, margin = int(servers[p]), round(margins[p])
        rows[p] = {
            "from": clocks[p],
            "to": clocks[p + 1],
            "arrivals": float(demand.volumes[p]),
            "handle_time": float(demand.handle_times[p]),
            "servers": count,
            "positions": int(positions[p]),
            **row,
            "real_servers": {"low": max(count - margin, min(count, 1)), "high": count + margin},
            "real_service_level": _real_service_level(row, errors[0][p], errors[1][p]),
            "erlang_c": _erlang_c_figures(int(erlang_c[p]), *pairs[p], goal, tried[p]),
        }
    hours = float(servers @ lengths)
    margin = _margin_of_the_day(demand, margins * lengths, np.hypot(*errors))
    day |= {
        "arrivals": float(demand.volumes.sum()),
        "server_hours": hours,
        "paid_hours": float(positions @ lengths),
        "real_server_hours": {"low": max(hours - margin, 0.0), "high": hours + margin},
        "erlang_c": {
            "server_hours": float(erlang_c @ lengths),
            "simulated_service_level": tried_day,
        },
    }
    model = {
        "days_in_log": len(demand.days),
        "simulated_days": days,
        "steady_state": demand.steady,
        "arrivals": "poisson" if demand.gaps is None else "resampled",
        "day_to_day": demand.by_day**0.5,
        "period_to_period": demand.by_period**0.5,
    }
    return demand.names() | {"periods": rows, "day": day, "model": model}


def _minimum_staffing(
    simulator: Simulator,
    run: Callable[[tuple[int, ...], int], Result],
    goal: Goal,
    start: np.ndarray,
) -> tuple[np.ndarray, int]:
    """The servers, and the days on which they were tried: a few days first, and then many."""
    demand, is_open = simulator.demand, simulator.is_open

    def holds(days: int, benefit: float, servers: np.ndarray) -> np.ndarray:
        """Whether each period meets the goal, to within `benefit` standard errors."""
        result, means = run(tuple(servers), days), {}
        for name in MEASURES:
            doubt = benefit * np.nan_to_num(result[name].stderr, nan=1e9)
            means[name] = (result[name].value + doubt * _BETTER[name])[: len(servers)]
        # A period so quiet that nobody came in the whole run needs no more than it has.
        return goal.holds(means) | ~is_open | np.isnan(means["wait"])

    rough, days = map(simulator.days_for, (_ROUGH, _FINE))
    screen, limits = (
        functools.partial(holds, rough, 3),
        (is_open.astype(int), _stride(demand, goal)),
    )
    servers = search.fewest(functools.partial(holds, rough, 0), screen, start, *limits)
    if goal.wait is None and not demand.steady:
        noises = run(tuple(servers), rough)["service_level"].stderr[: len(servers)][is_open]
        needed = rough * (np.quantile(np.nan_to_num(noises), 0.75) / _NOISE) ** 2
        days = int(np.clip(needed // 256 * 256 + 256, rough, days))
    return search.fewest(functools.partial(holds, days, 0), screen, servers, *limits), days


def _upper_bound(measure: str) -> float:
    return 1.0 if measure in ("service_level", "abandonment") else np.inf


def _stride(demand: Demand, goal: Goal) -> int:
    """How far apart two periods must be for the staffing of one not to affect the other."""
    longest = np.quantile(demand.services, 0.98) * demand.scales.max()
    reach = max(longest, 5 * max(goal.within, goal.wait or 0)) / np.median(np.diff(demand.edges))
    return int(min(2 + np.ceil(reach), len(demand.scales)))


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
