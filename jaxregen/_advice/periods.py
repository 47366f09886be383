"""The advice of `jaxregen tune --period`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from jaxregen._advice.day import Day
from jaxregen._advice.figures import figure, neighbours
from jaxregen._advice.replay import replay
from jaxregen._base.errors import ArgumentError
from jaxregen._data.times import DAY
from jaxregen._data.window import FEWEST, Window
from jaxregen._estimators.finite_horizon import finite_horizon
from jaxregen._results.results import Estimate

_MOST_PERIODS, _MOST_ARRIVALS = 48, 50_000
#: The speeds that may be advised.
SLOWEST, FASTEST = 0.25, 20.0
# The customers behind each figure, and behind each step of the search.
_STEPS, _SEARCH_STEPS = 4e6, 1e6


def edges_of(window: Window, period: float) -> np.ndarray:
    """Periods start on multiples of their length, by the clock; the ends are the log's."""
    first, last, origin = window.places.min(), window.places.max(), window.origin or 0.0
    if (last - first) / period > _MOST_PERIODS:
        raise ArgumentError(
            f"--period makes {(last - first) / period:,.0f} periods of this log, and at most "
            f"{_MOST_PERIODS} are served. Give a longer one, or use --from and --to."
        )
    inner = np.arange((first + origin) // period + 1, (last + origin) / period) * period - origin
    # A sliver at either end has too few arrivals for a rate, and joins its neighbour.
    return np.r_[first, inner[(inner > first + period / 10) & (inner < last - period / 10)], last]


def by_period(
    window: Window,
    edges: np.ndarray,
    servers: int,
    target_wait: float | None,
    speed_cost: float | None,
    seed: int,
    notes: list[str],
) -> dict[str, Any]:
    """The doubts about each figure's run are added to `notes`."""
    counts, lengths = np.histogram(window.places, edges)[0], np.diff(edges)
    rates, seen = counts / np.maximum(window.exposure(edges), 1e-9), counts > 0
    expected, today = np.r_[0, np.cumsum(rates * lengths)], np.ones(len(lengths))
    if expected[-1] > _MOST_ARRIVALS:
        raise ArgumentError(
            f"A day has {expected[-1]:,.0f} arrivals; --period serves up to {_MOST_ARRIVALS:,}. "
            "Narrow it with --from and --to."
        )
    within = np.isfinite(window.pauses[1:]) & (np.diff(window.days) == 0)
    gaps = np.diff(np.interp(window.places, edges, expected))[within].clip(0)
    if len(gaps) < FEWEST or not gaps.any():
        raise ArgumentError("--period needs more arrivals in a day than this log has.")
    keys = jax.random.split(jax.random.key(seed))

    def run(speeds: Any, count: int, measures: Any, searching: bool = False) -> Any:
        runs = max((_SEARCH_STEPS if searching else _STEPS) // expected[-1], 64)
        options = {"replications": runs, "measures": measures, "controls": False, "progress": False}
        day = Day(speeds, count, lengths, expected, gaps / gaps.mean(), window.services)
        wrt = "speeds" if searching else ()
        return finite_horizon(day, key=keys[int(searching)], until="closed", wrt=wrt, **options)

    def waits(speeds: Any, count: int) -> list[Any]:
        """A figure for each period, and then one for the day."""
        result = run(speeds, count, ["by_period", "wait"])
        if result["wait"].value:  # The table shows a wait too rare to see as 0.
            case = f"with {count} serving" if speeds is today else "at the advised speeds"
            notes.extend(f"By period, {case}: {note}" for note in result.warnings)
        parts, whole = result["by_period"], result["wait"]
        rows = zip(seen, parts.value, *parts.interval(), strict=True)
        return [figure(x, ends) if ok else None for ok, x, *ends in rows] + [
            figure(whole.value, whole.interval())
        ]

    def means(values: Any) -> list[float | None]:
        if values is None:
            return [None] * (len(counts) + 1)
        totals = np.histogram(window.places, edges, weights=values)[0]
        return [float(t / n) if n else None for t, n in zip(totals, counts, strict=True)] + [
            float(values.mean())
        ]

    columns = {
        "from": [*map(functools.partial(_clock, window), edges[:-1]), _clock(window, edges[0])],
        "to": [*map(functools.partial(_clock, window), edges[1:]), _clock(window, edges[-1])],
        "arrivals_per_hour": (3600 * np.r_[rates, expected[-1] / lengths.sum()]).tolist(),
        "wait": waits(today, servers),
        "replay_wait": means(replay(window, servers, seed)),
        "observed_wait": means(window.waits),
    }
    for name, count in neighbours(servers).items():
        columns[f"wait_with_{name}"] = waits(today, count) if count else means(None)
    columns["speed"] = columns["wait_at_speed"] = means(None)
    if target_wait is not None or speed_cost is not None:
        name = "wait" if target_wait is None else "by_period"
        loads = rates * window.services.mean() / servers
        speeds = _speeds(
            lambda speeds: run(speeds, servers, name, searching=True)[name],
            np.clip(loads / 0.75, 2 * SLOWEST, FASTEST / 2),
            seen,
            target_wait,
            (speed_cost or 0) * lengths / lengths.sum(),
        )
        columns["speed"] = [*speeds.tolist(), float(np.average(speeds, weights=lengths))]
        columns["wait_at_speed"] = waits(speeds, servers)
    *rows, day = (
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )
    return {"periods": rows, "day": day}


def _speeds(
    simulate: Callable[[np.ndarray], Estimate],
    start: np.ndarray,
    seen: np.ndarray,
    target: float | None,
    prices: np.ndarray,
) -> np.ndarray:
    """The speeds that meet the goal on one set of simulated days. An empty period keeps 1."""

    def speeds(logs: Any) -> np.ndarray:
        every = np.ones(len(start))
        every[seen] = np.exp(logs)
        return every

    @functools.cache
    def at(*logs: float) -> tuple[Any, Any]:
        wait = simulate(speeds(logs))
        return wait.value, (wait.grad.speeds * speeds(logs))[..., seen]

    first, bounds = np.log(start[seen]), (np.log(SLOWEST), np.log(FASTEST))
    if target is None:
        scale = at(*first)[0] + prices @ speeds(first)

        def cost(logs: np.ndarray) -> tuple[Any, Any]:
            (wait, slopes), paid = at(*logs), prices * speeds(logs)
            return (wait + paid.sum()) / scale, (slopes + paid[seen]) / scale

        box, limits = [bounds] * len(first), {"ftol": 1e-6, "maxfun": 80}
        return speeds(scipy.optimize.minimize(cost, first, jac=True, bounds=box, options=limits).x)
    # Newton's method, with each speed set by its own period's wait.
    logs = first
    for _ in range(40):
        wait, slopes = (part[seen] for part in at(*logs))
        miss = np.log((wait + 1e-9 * target) / target)
        moving = ~(((logs <= bounds[0]) & (miss < 0)) | ((logs >= bounds[1]) & (miss > 0)))
        if np.all(np.abs(miss[moving]) < 0.005):
            break
        slopes = slopes / (wait[:, None] + 1e-9 * target) - 0.01 * np.eye(len(logs))
        step = np.zeros(len(logs))
        step[moving] = -np.linalg.solve(slopes[np.ix_(moving, moving)], miss[moving])
        logs = np.clip(logs + np.clip(step, -0.4, 0.4), *bounds)
    return speeds(logs)


def _clock(window: Window, place: float) -> str:
    """The time of day; or for plain numbers, the time since the start."""
    seconds = place if window.origin is None else (place + window.origin) % DAY
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"
