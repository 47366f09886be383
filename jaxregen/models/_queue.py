"""The first-come first-served queue with one or more servers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import fixed
from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen._model.tournament import Tournament
from jaxregen.laws import Exponential, Law, is_discrete
from jaxregen.models._times import check_law, draw_time, mean_or_none, never_negative
from jaxregen.models.toolkit import (
    Array,
    Number,
    Real,
    Requirement,
    bounds_of,
    detach,
    get,
    is_built_in,
    is_traced,
    whole_number,
)

# Up to this many servers each have their own variable, which compiles to the faster loop.
_FEW_SERVERS = 8
# Beyond this many, a pass over them costs more than its control variates gain.
_MANY_SERVERS = 48


class _ManyServers(NamedTuple):
    """The times at which they come free, and the least and the most work that any has."""

    free: Tournament
    wait: Number
    most: Number


_Work = _ManyServers | list[jax.Array]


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

    def check_structure(self) -> None:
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

    def whole_numbers_as_data(self) -> Sequence[str]:
        """A subclass may have a step of its own, which does not expect that."""
        return ("servers",) if type(self) is Queue else ()

    @property
    def _places(self) -> int:
        """For servers in the state. Where `servers` is data, the last of them may be unused."""
        return bounds_of(self.servers).most

    def _never_ties(self) -> bool:
        """Whether no two busy servers can come free at once, nor one just at an arrival."""
        laws = (self.gap, self.service)
        return any(is_built_in(law) and not is_discrete(law) for law in laws)

    def _has_many_servers(self) -> bool:
        return self._places > _MANY_SERVERS and self._never_ties()

    @property
    def regenerates_by_construction(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """A tournament remembers when each idle server came free, which changes nothing."""
        return self._has_many_servers()

    def start(self, draw: Draw) -> _ManyServers | list[float] | list[jax.Array]:
        """The work ahead of each server, as an arrival sees it, in rising order."""
        if self._has_many_servers():
            free = Tournament.zeros(self._places)
            if is_traced(self.servers):  # An unused server never comes free. The last is the time.
                unused = jnp.append(np.arange(len(free.losers)) >= self.servers, False)
                free = free._replace(times=jnp.where(unused, jnp.inf, free.times))
            return _ManyServers(free, 0.0, 0.0)
        if self._places <= _FEW_SERVERS:
            return [0.0] * self._places
        return [jnp.zeros(self._places)]

    def is_indexed(self) -> bool:
        return self._has_many_servers()

    def steady_part(self, state: _Work) -> object:
        return (state.wait, state.most) if isinstance(state, _ManyServers) else state

    def visible_state(self, state: _Work) -> list[jax.Array]:
        if isinstance(state, _ManyServers):
            return [jnp.maximum(state.free.in_order()[: self._places], 0.0)]
        return state

    def step(self, work: _Work, draw: Draw) -> Step:
        service = draw_time(draw, "service", self.service)
        gap = draw_time(draw, "gap", self.gap)
        wait = work.wait if isinstance(work, _ManyServers) else jnp.ravel(work[0])[0]
        sojourn = wait + service
        measures = {
            "wait": wait,
            "sojourn": sojourn,
            "delayed": wait > 0,
            "number": Ratio(sojourn, gap),
            "utilization": Ratio(service / self.servers, gap),
        }
        if np.size(self.wait_over):
            measures["wait_over"] = wait > self.wait_over
        if isinstance(work, _ManyServers):
            free = work.free.replace_least(sojourn)
            wait = jnp.maximum(free.least(distinct=True) - gap, 0.0)
            last = jnp.maximum(work.most, detach(sojourn)) - detach(gap)
            return Step(
                _ManyServers(free.after(gap), wait, jnp.maximum(last, 0.0)), last < 0, measures
            )
        slack = [ahead - gap for ahead in self._merged(work, sojourn)]
        after = self._where_used([jnp.maximum(ahead, 0.0) for ahead in slack], 0, 0.0)
        if is_traced(self.servers):
            last = get(jnp.hstack(slack), self.servers - 1)
        else:
            last = slack[-1][-1] if self._places > _FEW_SERVERS else slack[-1]
        return Step(after, last < 0, measures)

    def _where_used(self, work: Sequence[Array], first: int, otherwise: float) -> list[Array]:
        """The work of the servers from `first` on, with `otherwise` for those that are unused."""
        if not is_traced(self.servers):
            return list(work)
        if self._places > _FEW_SERVERS:
            return [jnp.where(first + np.arange(len(work[0])) < self.servers, work[0], otherwise)]
        return [jnp.where(first + i < self.servers, x, otherwise) for i, x in enumerate(work)]

    def _merged(self, work: list[jax.Array], sojourn: Array) -> list[Array]:
        """`sojourn` in place of the least. By max and min the work stays sorted, and continuous."""

        def between(low: Array | None, high: Array | None) -> Array:
            """None is no bound."""
            if not self._never_ties():
                raised = sojourn if low is None else jnp.maximum(sojourn, low)
                return raised if high is None else jnp.minimum(raised, high)
            # The same, with no rule for ties, which is most of the work of a tangent.
            raised = (
                sojourn if low is None else jnp.where(detach(low) > detach(sojourn), low, sojourn)
            )
            return (
                raised if high is None else jnp.where(detach(high) > detach(sojourn), raised, high)
            )

        if self._places > _FEW_SERVERS:
            return [
                between(work[0], *self._where_used([jnp.append(work[0][1:], jnp.inf)], 1, np.inf))
            ]
        return list(map(between, [None, *work[1:]], [*self._where_used(work[1:], 1, np.inf), None]))

    def is_share(self, measure: str) -> bool:
        return measure == "utilization"

    def traffic_intensity(self) -> Number | None:
        gap, service = mean_or_none(self.gap), mean_or_none(self.service)
        if gap is None or service is None:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            return service / (np.float64(1) * self.servers * gap)

    def explain_overload(self) -> str:
        load = float(np.asarray(self.traffic_intensity()))
        if isinstance(self.service, Exponential):
            remedy = f"Raise service.rate above {float(self.service.rate) * load:.4g}"
        else:
            remedy = f"Bring the mean service time below {self.servers * self.gap.mean():.4g}"
        servers = "1 server" if self.servers == 1 else f"{self.servers} servers"
        return (
            f"The queue is unstable: work arrives at {load:.2f} times the rate that {servers} can "
            f"do it. {remedy}, add a server, or use finite_horizon."
        )
