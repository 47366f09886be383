"""Erlang C: each period by itself, in a steady state, with exponential times and no abandonment."""

import numpy as np
from scipy import special

from jaxregen._planning.options import Goal


def figures(
    servers: int | np.ndarray, load: float, handle_time: float, within: float
) -> dict[str, np.ndarray]:
    """For more servers than `load`."""
    top = np.exp(servers * np.log(load) - load - special.gammaln(servers + 1))
    blocked = top / special.pdtr(servers, load)
    delayed = blocked / (1 - load / servers * (1 - blocked))
    rate = (servers - load) / handle_time
    return {
        "service_level": 1 - delayed * np.exp(-rate * within),
        "delayed": delayed,
        "wait": delayed / rate,
        "occupancy": np.divide(load, servers),
    }


def fewest(load: float, handle_time: float, goal: Goal) -> int:
    least = max(int(load + 1e-9) + 1, int(load / (goal.occupancy or 1)))
    servers = least + np.arange(int(12 * np.sqrt(load)) + 40)
    holds = goal._replace(abandonment=None).holds(figures(servers, load, handle_time, goal.within))
    return int(servers[np.argmax(holds) if holds.any() else -1])
