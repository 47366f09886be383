"""Single-server stations in series, as a max-plus recursion."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen.laws import Law
from jaxregen.models._times import check_law, draw_time, mean_or_none, never_negative
from jaxregen.models.toolkit import Requirement


class Tandem(Model):
    """Customers pass through each station in turn, first come first served, with unlimited room.

    A step is one customer, who leaves station j at D[j] = max(D[j - 1], F[j]) + S[j], where F[j]
    is when that station comes free. This is continuous in every time, so IPA is valid, and has far
    less variance than the score that a `Network` needs.

    Measures:
        wait, sojourn, number, utilization: As in `Queue`, for each station.
        total_sojourn, total_number: For the whole line.

    Args:
        gap: The law of the time between arrivals.
        services: The law of a service time at each station.
    """

    gap: Law
    services: Sequence[Law]

    def check_structure(self) -> None:
        if not isinstance(self.services, list | tuple) or not self.services:
            raise ArgumentError("Tandem: services must be a list with a law for each station.")
        for name, law in self._laws():
            check_law(f"Tandem: {name}", law)

    def _laws(self) -> list[tuple[str, Law]]:
        return [
            ("gap", self.gap),
            *((f"services[{j}]", law) for j, law in enumerate(self.services)),
        ]

    def requirements(self) -> Iterator[Requirement]:
        for name, law in self._laws():
            yield from never_negative(name, law)

    def start(self, draw: Draw) -> list[float]:
        """When each station comes free, counted from the customer's arrival."""
        return [0.0] * len(self.services)

    def step(self, free: list[jax.Array], draw: Draw) -> Step:
        gap, *services = (draw_time(draw, name, law) for name, law in self._laws())
        waits, departures = [free[0]], [free[0] + services[0]]
        for available, service in zip(free[1:], services[1:], strict=True):
            waits.append(jnp.maximum(available - departures[-1], 0.0))
            departures.append(departures[-1] + waits[-1] + service)
        wait, service = jnp.stack(waits), jnp.stack(services)
        measures = {
            "wait": wait,
            "sojourn": wait + service,
            "number": Ratio(wait + service, gap),
            "utilization": Ratio(service, gap),
            "total_sojourn": departures[-1],
            "total_number": Ratio(departures[-1], gap),
        }
        free = [jnp.maximum(departure - gap, 0.0) for departure in departures]
        return Step(free, departures[-1] < gap, measures)

    def traffic_intensity(self) -> jax.Array | None:
        gap, *services = (mean_or_none(law) for _, law in self._laws())
        if gap is None or any(service is None for service in services):
            return None
        return jnp.array(services) / gap

    def explain_overload(self) -> str:
        loads = jnp.asarray(self.traffic_intensity())
        station = int(jnp.argmax(loads))
        return (
            f"The line is unstable: work arrives at station {station} at {loads[station]:.2f} "
            f"times the rate that it can be done. Shorten services[{station}], or lengthen gap."
        )
