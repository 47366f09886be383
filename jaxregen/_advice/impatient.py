"""The long-run advice of `jaxregen tune`, where callers hang up."""

from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxregen._advice import speeds
from jaxregen._advice.demand import Demand
from jaxregen._advice.figures import doubts_about_a_day, figure, figures_of, neighbours
from jaxregen._advice.simulation import Simulation
from jaxregen._data.uncertainty import Uncertainty
from jaxregen._data.window import Window

_CALLERS, _SEARCH_CALLERS = 3e6, 1e6


class Impatient:
    """A steady queue with the log's gaps and service times, and a law of patience."""

    def __init__(
        self, window: Window, patience: np.ndarray, key: jax.Array, bar: tqdm, notes: list[str]
    ) -> None:
        gaps, edges, one = window.gaps, np.array([0.0, 3600.0]), np.ones(1)
        demand = Demand(edges, edges, None, one / gaps.mean(), one, window.services, steady=True)
        demand = demand._replace(gaps=gaps / gaps.mean())
        self._simulation, self._notes = (
            Simulation(demand, patience, key, bar, room=window.arrivals),
            notes,
        )
        # Any number of servers may be tried, and only impatience bounds the memory of the fewest.
        self._simulation.settle(0)
        self._days = self._simulation.days_for(_CALLERS)
        samples = {"arrivals": gaps, "service_times": window.services}
        #: The relative standard errors of the arrival rate and of the mean service time.
        self._errors = {k: x.std() / x.mean() / np.sqrt(len(x)) for k, x in samples.items()}

    def _figures(self, servers: int, speed: float = 1.0) -> dict[str, Any]:
        result = self._simulation.run(servers, self._days, speed)
        self._notes += doubts_about_a_day(result.warnings)
        names = ("wait", "abandonment")
        return {x: figures_of(result[x], [True], bounds=(0, np.inf))[0] for x in names}

    def _slopes(self, servers: int, speed: float = 1.0) -> list[dict[str, float]]:
        """The change in the wait for 1% more arrivals, and for 1% more speed."""
        slopes = []
        for what, sign in (("volume", 1), ("handle_time", -1)):
            change, scale = self._simulation.change(what, servers, self._days, speed)
            slopes.append(figures_of(change["wait"], [True], sign * scale)[0])
        return slopes

    def _real(self, found: dict[str, float], slopes: Any) -> dict[str, Any]:
        """From the derivatives of a figure in the logarithms of the two means."""
        pairs = zip(self._errors.items(), slopes, strict=True)
        inputs = {name: float(abs(slope) * error) for (name, error), slope in pairs}
        noise = (found["high"] - found["low"]) / 3.92
        ends = np.minimum(Uncertainty(found["value"], noise, inputs).interval(), 1e300)
        return figure(found["value"], ends) | {"stderr": {"simulation": noise, **inputs}}

    def today(self, servers: int) -> dict[str, Any]:
        found, slopes = self._figures(servers), self._slopes(servers)
        return found | {
            "real_wait": self._real(found["wait"], [100 * slope["value"] for slope in slopes]),
            "wait_change_per_percent_arrivals": slopes[0],
            "wait_change_per_percent_speed": slopes[1],
        }

    def others(self, servers: int) -> dict[str, Any]:
        return {
            f"wait_with_{name}": self._figures(count)["wait"] if count else None
            for name, count in neighbours(servers).items()
        }

    def best(self, servers: int, load: float, target: Any, price: Any) -> dict[str, Any] | None:
        days, one = self._simulation.days_for(_SEARCH_CALLERS), np.ones(1)

        def waits(speed: np.ndarray) -> np.ndarray:
            return self._simulation.means(servers, days, speed)["wait"]

        start, bounds = one * load / 0.85, (load / 4, max(load, 1) * 1000)
        if target is None:
            speed = float(speeds.for_price(waits, start, one, one * price, bounds)[0])
        else:
            speed = float(speeds.for_target(waits, start, target, bounds)[0])
        if not bounds[0] * 1.02 < speed < bounds[1] / 1.02:
            self._notes.append(
                "No speed was found for this goal: slow service meets it, as most callers then "
                "hang up. Choose a shorter --target-wait, or a lower --speed-cost."
            )
            return None
        found, (volume, own) = self._figures(servers, speed), self._slopes(servers, speed)
        stiffness = max(-100 * own["value"], 1e-300)
        wait = found["wait"]
        noise = (wait["high"] - wait["low"]) + abs(wait["value"] - (target or wait["value"]))
        noise = min(noise / stiffness, 1) if target else 0.02
        shown = figure(speed, speed * np.exp([-noise, noise]))
        slopes = [speed * min(100 * volume["value"] / stiffness, 2), speed]
        return found | {
            "speed": shown,
            "real_speed": self._real(shown, slopes),
            "load": load / speed,
        }
