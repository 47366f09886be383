"""The advice of `jaxregen tune --period`, for one kind of day."""

from typing import Any

import numpy as np

from jaxregen._planning.figures import Figure, figures_of, neighbours, warnings_of_a_day
from jaxregen._planning.simulation.replay import Replay
from jaxregen._planning.simulation.simulator import CALLERS, Simulator
from jaxregen._planning.speeds.solver import FASTEST, SLOWEST, SpeedGoal, best_speeds
from jaxregen._planning.speeds.validation import validated_by_period

MOST_PERIODS = 48


def by_period(
    simulator: Simulator, replay: Replay, goal: SpeedGoal | None, notes: list[str]
) -> dict[str, Any]:
    """The warnings of each figure's run are added to `notes`."""
    demand, seen, servers = simulator.demand, simulator.is_open, replay.servers
    edges, lengths, clocks = demand.edges, np.diff(demand.edges), demand.clocks()

    def waits(count: int, speeds: np.ndarray | None = None) -> list[Figure | None]:
        days = simulator.days_for(CALLERS)
        result = simulator.run(count, days, 1.0 if speeds is None else speeds)
        case = f"with {count} serving" if speeds is None else "at the advised speeds"
        notes.extend(f"By period, {case}: {x}" for x in warnings_of_a_day(result.warnings))
        return figures_of(result["wait"], seen, bounds=(0, np.inf))

    def means(values: np.ndarray | None) -> list[float | None]:
        if values is None:
            return [None] * (len(seen) + 1)
        return [None if np.isnan(x) else float(x) for x in replay.trace.period_means(values, edges)]

    rates = np.r_[demand.volumes / lengths, demand.volumes.sum() / lengths.sum()]
    columns = {
        "from": [*clocks[:-1], clocks[0]],
        "to": [*clocks[1:], clocks[-1]],
        "arrivals_per_hour": (3600 * rates).tolist(),
        "wait": waits(servers),
        "replay_wait": means(replay.waits(np.ones(len(seen)), edges)),
        "observed_wait": means(replay.trace.waits),
    }
    for name, count in neighbours(servers).items():
        columns[f"wait_with_{name}"] = waits(count) if count else means(None)
    columns["speed"] = columns["wait_at_speed"] = columns["replay_wait_at_speed"] = means(None)
    if goal is not None:
        speeds = _speeds(simulator, servers, goal)
        if goal.target:
            speeds = validated_by_period(speeds, replay, edges, goal.target)
        columns["speed"] = [*speeds.tolist(), float(np.average(speeds, weights=lengths))]
        columns["wait_at_speed"] = waits(servers, speeds)
        columns["replay_wait_at_speed"] = means(replay.waits(speeds, edges))
    *rows, day = (dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True))
    return demand.names() | {"periods": rows, "day": day}


def _speeds(simulator: Simulator, servers: int, goal: SpeedGoal) -> np.ndarray:
    """A closed period has the speed of the one before, whose line it finishes."""
    demand, seen = simulator.demand, simulator.is_open
    days = simulator.days_for(CALLERS / (3 if goal.target else 6))
    places, lengths = (np.cumsum(seen) - 1).clip(0), np.diff(demand.edges)

    def waits(speeds: np.ndarray) -> np.ndarray:
        found = simulator.run(servers, days, speeds[places])["wait"]
        return np.nan_to_num(found.value[: len(seen)][seen])

    start = np.clip(demand.loads / servers / 0.75, 2 * SLOWEST, FASTEST / 2)[seen]
    weights = demand.volumes[seen] / demand.volumes.sum(), lengths[seen] / lengths.sum()
    return best_speeds(waits, goal, start, (SLOWEST, FASTEST), weights=weights)[places]
