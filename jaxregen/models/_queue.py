"""The first-come first-served queue with one or more servers."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, fixed, whole_number
from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen.laws import Exponential, Law
from jaxregen.models._times import check_law, draw_time, mean_or_none, never_negative

# Up to this many servers each have their own variable, which compiles to the faster loop.
_FEW_SERVERS = 8


class Queue(Model):
    """G/G/c with unlimited room, by the recursion of Kiefer and Wolfowitz (1955).

    A step is one customer. A cycle ends when the next customer finds every server idle, and they
    were idle before the arrival: a departure at the very time of an arrival comes first, but ends
    no cycle.

    Measures:
        wait: The time before service begins.
        sojourn: The wait and the service.
        delayed: The share of customers who wait.
        number: The time-average number in the system, by Little's law.
        utilization: The share of the time that a server is busy.
        wait_over: For each time in `wait_over`, the share who wait longer than it.

    Args:
        gap: The law of the time between arrivals.
        service: The law of a service time.
        servers: The number of identical servers.
        wait_over: A time, or a list of them. They are not parameters.
    """

    gap: Law
    service: Law
    servers: int = 1
    wait_over: Real = fixed(default=())

    def _check_structure(self) -> None:
        check_law("Queue: gap", self.gap)
        check_law("Queue: service", self.service)
        object.__setattr__(self, "servers", whole_number("Queue: servers", self.servers))
        if np.ndim(self.wait_over) > 1:
            raise ArgumentError("Queue: wait_over must be a time or a list of times.")

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement(self.servers >= 1, "servers must be 1 or more", self.servers)
        yield from never_negative("gap", self.gap)
        yield from never_negative("service", self.service)
        yield Requirement(self.wait_over >= 0, "wait_over must be 0 or more", self.wait_over)

    def start(self, draw: Draw) -> list[Any]:
        """The work ahead of each server, as an arrival sees it, in rising order."""
        if self.servers <= _FEW_SERVERS:
            return [0.0] * self.servers
        return [jnp.zeros(self.servers)]

    def step(self, work: list[jax.Array], draw: Draw) -> Step:
        service = draw_time(draw, "service", self.service)
        gap = draw_time(draw, "gap", self.gap)
        wait = jnp.ravel(work[0])[0] if self.servers > _FEW_SERVERS else work[0]
        sojourn = wait + service
        # Putting `sojourn` in its place by max and min keeps the work sorted, and continuous.
        if self.servers > _FEW_SERVERS:
            following = jnp.append(work[0][1:], jnp.inf)
            merged = [jnp.minimum(jnp.maximum(sojourn, work[0]), following)]
        else:
            raised = [sojourn, *(jnp.maximum(sojourn, ahead) for ahead in work[1:])]
            merged = [*map(jnp.minimum, raised, work[1:]), raised[-1]]
        slack = [ahead - gap for ahead in merged]
        measures = {
            "wait": wait,
            "sojourn": sojourn,
            "delayed": wait > 0,
            "number": Ratio(sojourn, gap),
            "utilization": Ratio(service / self.servers, gap),
        }
        if np.size(self.wait_over):
            measures["wait_over"] = wait > self.wait_over
        last = slack[-1][-1] if self.servers > _FEW_SERVERS else slack[-1]
        return Step([jnp.maximum(ahead, 0.0) for ahead in slack], last < 0, measures)

    def traffic_intensity(self) -> Any:
        gap, service = mean_or_none(self.gap), mean_or_none(self.service)
        if gap is None or service is None:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            return service / (np.float64(self.servers) * gap)

    def explain_overload(self) -> str:
        load = float(self.traffic_intensity())
        if isinstance(self.service, Exponential):
            remedy = f"Raise service.rate above {float(self.service.rate) * load:.4g}"
        else:
            remedy = f"Bring the mean service time below {self.servers * self.gap.mean():.4g}"
        servers = "1 server" if self.servers == 1 else f"{self.servers} servers"
        return (
            f"The queue is unstable: work arrives at {load:.2f} times the rate that {servers} can "
            f"do it. {remedy}, add a server, or use finite_horizon."
        )
