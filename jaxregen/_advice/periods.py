"""The advice of `jaxregen tune --period`, for one kind of day."""

from typing import Any

import numpy as np

from jaxregen._advice import speeds as search
from jaxregen._advice.figures import doubts_about_a_day, figures_of, neighbours
from jaxregen._advice.holding import held_by_period
from jaxregen._advice.replay import Replay
from jaxregen._advice.simulation import Simulation
from jaxregen._advice.speeds import FASTEST, SLOWEST

MOST_PERIODS = 48
# The customers behind each figure, and behind each step of the search.
_CALLERS, _SEARCH_CALLERS = 3e6, 1e6


def by_period(
    simulation: Simulation, replay: Replay, target: Any, price: Any, notes: list[str]
) -> dict[str, Any]:
    """The doubts about each figure's run are added to `notes`."""
    demand, seen, window, servers = (
        simulation.demand,
        simulation.is_open,
        replay.window,
        replay.servers,
    )
    edges, lengths, clocks = demand.edges, np.diff(demand.edges), demand.clocks()
    periods = np.searchsorted(edges[1:-1], window.places, "right")

    def waits(count: int, speeds: Any = None) -> list[Any]:
        days = simulation.days_for(_CALLERS)
        result = simulation.run(count, days, 1.0 if speeds is None else speeds)
        case = f"with {count} serving" if speeds is None else "at the advised speeds"
        notes.extend(f"By period, {case}: {x}" for x in doubts_about_a_day(result.warnings))
        return figures_of(result["wait"], seen, bounds=(0, np.inf))

    def means(values: Any) -> list[float | None]:
        if values is None:
            return [None] * (len(seen) + 1)
        known = np.isfinite(values)
        totals, counts = (np.bincount(periods[known], x, len(seen)) for x in (values[known], None))
        pairs = zip(np.r_[totals, totals.sum()], np.r_[counts, counts.sum()], strict=True)
        return [float(total / count) if count else None for total, count in pairs]

    rates = np.r_[demand.volumes / lengths, demand.volumes.sum() / lengths.sum()]
    columns = {
        "from": [*clocks[:-1], clocks[0]],
        "to": [*clocks[1:], clocks[-1]],
        "arrivals_per_hour": (3600 * rates).tolist(),
        "wait": waits(servers),
        "replay_wait": means(replay.waits(np.ones(len(seen)), edges)),
        "observed_wait": means(window.waits),
    }
    for name, count in neighbours(servers).items():
        columns[f"wait_with_{name}"] = waits(count) if count else means(None)
    columns["speed"] = columns["wait_at_speed"] = columns["replay_wait_at_speed"] = means(None)
    if target is not None or price is not None:
        speeds = _speeds(simulation, servers, target, price)
        if target is not None:
            speeds = held_by_period(speeds, replay, edges, target, FASTEST)
        columns["speed"] = [*speeds.tolist(), float(np.average(speeds, weights=lengths))]
        columns["wait_at_speed"] = waits(servers, speeds)
        columns["replay_wait_at_speed"] = means(replay.waits(speeds, edges))
    *rows, day = (dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True))
    return demand.names() | {"periods": rows, "day": day}


def _speeds(simulation: Simulation, servers: int, target: Any, price: Any) -> np.ndarray:
    """A closed period has the speed of the one before, whose line it finishes."""
    demand, seen, days = (
        simulation.demand,
        simulation.is_open,
        simulation.days_for(_SEARCH_CALLERS / (1 if target else 2)),
    )
    places, lengths = (np.cumsum(seen) - 1).clip(0), np.diff(demand.edges)

    def waits(speeds: np.ndarray) -> np.ndarray:
        return np.nan_to_num(simulation.means(servers, days, speeds[places])["wait"][seen])

    start = np.clip(demand.loads / servers / 0.75, 2 * SLOWEST, FASTEST / 2)[seen]
    if target is not None:
        return search.for_target(waits, start, target, (SLOWEST, FASTEST))[places]
    shares, prices = demand.volumes / demand.volumes.sum(), price * lengths / lengths.sum()
    return search.for_price(waits, start, shares[seen], prices[seen], (SLOWEST, FASTEST))[places]
