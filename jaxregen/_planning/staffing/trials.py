"""Tries servers on a kind of day, and tells where the goal holds."""

from typing import TypeAlias

import numpy as np

from jaxregen._planning.options import Goal
from jaxregen._planning.simulation.own_days import OwnDays, Replayed
from jaxregen._planning.simulation.simulator import MEASURES, Simulator
from jaxregen._results.results import Result

Days: TypeAlias = Simulator | OwnDays
# The callers simulated in a screening run.
_ROUGH = 3e5
_BETTER = dict.fromkeys(MEASURES, -1) | {"service_level": 1}


class Trials:
    """Servers are given for each period, or for each slot. No run is made twice."""

    def __init__(self, simulator: Days, goal: Goal) -> None:
        self.simulator, self.demand, self.goal = simulator, simulator.demand, goal
        #: The days of a screening run.
        self.rough = simulator.days_for(_ROUGH)
        self._results: dict[tuple[int, ...], Result | Replayed] = {}

    def run(self, servers: np.ndarray, days: int) -> Result | Replayed:
        if (key := (days, *self.demand.by_slot(servers).tolist())) not in self._results:
            self._results[key] = self.simulator.run(servers, days)
        return self._results[key]

    def holds(self, days: int, benefit: float, servers: np.ndarray) -> np.ndarray:
        """Whether each period meets the goal, to within `benefit` standard errors."""
        result, is_open, means = self.run(servers, days), self.simulator.is_open, {}
        for name in MEASURES:
            doubt = benefit * np.nan_to_num(result[name].stderr, nan=1e9)
            means[name] = (result[name].value + doubt * _BETTER[name])[: len(is_open)]
        # A period so quiet that nobody came in the whole run needs no more than it has.
        return self.goal.holds(means) | ~is_open | np.isnan(means["wait"])

    def of_the_day(self, servers: np.ndarray, days: int) -> float:
        """The goal's leading measure, over the whole day."""
        return float(
            np.asarray(self.run(servers, days)[self.goal.led].value)[len(self.demand.scales)]
        )

    @property
    def stride(self) -> int:
        """How far apart two periods must be for the staffing of one not to affect the other."""
        demand, goal = self.demand, self.goal
        longest = np.quantile(demand.services, 0.98) * demand.scales.max()
        reach = max(longest, 5 * max(goal.within, goal.wait or 0)) / np.median(
            np.diff(demand.edges)
        )
        return int(min(2 + np.ceil(reach), len(demand.scales)))
