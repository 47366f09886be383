"""The steady queue that resamples a log's gaps and service times, with or without abandonment."""

import abc
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxregen._base.errors import UnstableError
from jaxregen._estimators.steady_state import steady_state
from jaxregen._planning.figures import Figure, figure, figures_of, for_planners, warnings_of_a_day
from jaxregen._planning.simulation.simulator import CALLERS, Simulator
from jaxregen._planning.speeds.resampling import resampled
from jaxregen._planning.workload.demand import Demand
from jaxregen._planning.workload.trace import Trace
from jaxregen._results.results import Result
from jaxregen._statistics.findings import doubt_behind
from jaxregen.laws import Scaled
from jaxregen.models import Queue

# The customers behind a gradient, where nobody hangs up; and behind a step of a search, which a
# long run then corrects.
_GRADIENT_CALLERS, _SEARCH_CALLERS = 1e7, 4e5


class Sensitivity(NamedTuple):
    """The figures at one speed, and what moves the wait."""

    figures: dict[str, Figure]
    per_percent_arrivals: Figure
    per_percent_speed: Figure
    #: For each of the log's two samples, the change in the wait for one standard error in each of
    #: some independent features of the sample.
    inputs: dict[str, np.ndarray]


class SteadyQueue(abc.ABC):
    """All runs use common random numbers. Their warnings go to `notes`, each after a `label`."""

    #: The speed at and below which the queue is unstable.
    slowest: float
    #: What to say if no speed is found for a goal.
    out_of_reach: str

    def __init__(self, trace: Trace, servers: int, notes: list[str]) -> None:
        self.servers, self.load, self._notes = servers, trace.load(servers), notes
        self._samples = {"arrivals": trace.gaps, "service_times": trace.services}

    @abc.abstractmethod
    def rough_wait(self, speed: float) -> float:
        """From a short run, for a search."""

    @abc.abstractmethod
    def figures(self, servers: int, speed: float, label: str) -> dict[str, Figure]: ...

    @abc.abstractmethod
    def sensitivity(self, speed: float, label: str) -> Sensitivity: ...

    def wait_with(self, servers: int) -> Figure | None:
        """At today's speed; None if so many servers are overloaded, or all but."""
        if self.slowest * self.servers >= 0.995 * servers:
            return None
        try:
            return self.figures(servers, 1.0, f"With {servers} serving: ")["wait"]
        except UnstableError:
            return None


class PatientQueue(SteadyQueue):
    """G/G/c, by `steady_state`. One run gives every derivative."""

    out_of_reach = (
        "No speed was found for this goal: it lies where the queue is all but overloaded, or where "
        "almost nobody waits. Choose a more moderate --target-wait or --speed-cost."
    )

    def __init__(self, trace: Trace, servers: int, notes: list[str], key: jax.Array) -> None:
        super().__init__(trace, servers, notes)
        self.slowest, self._key = self.load, key
        self._laws = [resampled(sample) for sample in self._samples.values()]

    def _run(self, servers: int, speed: float, steps: float) -> Result:
        """Today's servers always get the gradient, so that all their runs share one kernel."""
        queue = Queue(Scaled(self._laws[0], 1.0), Scaled(self._laws[1], 1 / speed), servers)
        if servers != self.servers:
            return steady_state(queue, key=self._key, steps=steps, measures="wait", wrt=())
        tilts = {"gap.law": "lr", "service.law": "lr"}
        return steady_state(queue, key=self._key, steps=steps, measures="wait", method=tilts)

    def rough_wait(self, speed: float) -> float:
        return float(self._run(self.servers, speed, _SEARCH_CALLERS)["wait"].value)

    def figures(self, servers: int, speed: float, label: str) -> dict[str, Figure]:
        result = self._run(servers, speed, CALLERS)
        wait = result["wait"]
        # A wait too rare to see is reported as that, and needs no warning.
        kept = (x for x in result.warnings if wait.value or not doubt_behind(x).is_of_rarity)
        self._notes += [label + for_planners(note) for note in kept]
        return {"wait": figure(wait.value, wait.interval())}

    def sensitivity(self, speed: float, label: str) -> Sensitivity:
        result = self._run(self.servers, speed, _GRADIENT_CALLERS)
        self._notes += [label + for_planners(note) for note in result.warnings]
        wait = result["wait"]
        # A rise of 1% in a rate is a fall of 1% in the factor on its times.
        slopes = (wait.grad, *wait.grad_interval())
        by_gap = [-each.gap.factor / 100 for each in slopes]
        by_service = [-each.service.factor / speed / 100 for each in slopes]
        pairs = zip(self._samples.items(), (wait.grad.gap, wait.grad.service), strict=True)
        return Sensitivity(
            {"wait": figure(wait.value, wait.interval())},
            figure(by_gap[0], by_gap[1:]),
            figure(by_service[0], by_service[1:]),
            {name: slope.law.tilt / np.sqrt(len(sample)) for (name, sample), slope in pairs},
        )


class ImpatientQueue(SteadyQueue):
    """G/G/c+G, as one long period of the simulator of days. Derivatives are central differences."""

    slowest = 0.0
    out_of_reach = (
        "No speed was found for this goal: slow service meets it, as most callers then hang up. "
        "Choose a shorter --target-wait, or a lower --speed-cost."
    )

    def __init__(
        self,
        trace: Trace,
        servers: int,
        notes: list[str],
        key: jax.Array,
        patience: np.ndarray,
        bar: tqdm,
    ) -> None:
        super().__init__(trace, servers, notes)
        gaps, edges, one = trace.gaps, np.array([0.0, 3600.0]), np.ones(1)
        demand = Demand(edges, edges, None, one / gaps.mean(), one, trace.services, steady=True)
        demand = demand._replace(gaps=gaps / gaps.mean())
        self._simulator = Simulator(demand, patience, key, bar, room=trace.arrivals)
        # Any number of servers may be tried, so only impatience bounds the relaxation time.
        self._simulator.set_warm_up(0)
        self._days = self._simulator.days_for(CALLERS)

    def rough_wait(self, speed: float) -> float:
        days = self._simulator.days_for(_SEARCH_CALLERS)
        return float(self._simulator.run(self.servers, days, speed)["wait"].value[0])

    def figures(self, servers: int, speed: float, label: str) -> dict[str, Figure]:
        result = self._simulator.run(servers, self._days, speed)
        self._notes += [label + note for note in warnings_of_a_day(result.warnings)]
        found = {x: figures_of(result[x], [True], bounds=(0, np.inf)) for x in result}
        return {name: own for name in ("wait", "abandonment") if (own := found[name][0])}

    def sensitivity(self, speed: float, label: str) -> Sensitivity:
        changes, inputs = [], {}
        causes = zip(self._samples.items(), ("volume", "handle_time"), (1, -1), strict=True)
        for (name, sample), cause, sign in causes:
            result, scale = self._simulator.change(cause, self.servers, self._days, speed)
            change = sign * scale * np.array([result["wait"].value, *result["wait"].interval()])
            changes.append(figure(change[0, 0], change[1:, 0]))
            # The sample acts through its mean alone.
            inputs[name] = 100 * change[:1, 0] * sample.std() / sample.mean() / len(sample) ** 0.5
        return Sensitivity(self.figures(self.servers, speed, label), changes[0], changes[1], inputs)
