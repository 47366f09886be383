"""Systems beside SimPy, Cimba and `Network`, by CPU time: `python benchmarks/processes.py [WORDS]`.

Ours is a whole default call for one measure, with its pilot and warm-ups, once compiled. Only the
customers of its counted steps count. Each line shows the measure on both sides, which must agree.
"""

import functools
import importlib.util
import random
import runpy
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
import process_peers

import jaxregen as rg
from jaxregen.laws import Exponential, Law, LogNormal
from jaxregen.processes import Arrivals, Resource, System, Use

KEY, STEPS, ROUNDS = jax.random.key(0), 1e7, 3
#: By example: its class or model, its measure, the customers in a unit of time, and Cimba's class.
EXAMPLES = {
    "emergency_department": ("Department", "sojourn/patient", 0.1, "Department"),
    "production_line": ("Line", "sojourn/shaft", 0.15, None),
    "call_centre": ("centre", "service_level/call", 15.6, "Centre"),
    "retries": ("Services", "sojourn/request", 0.08, None),
    "llm_server": ("Server", "sojourn/request", 4.0, None),
}
Answer = TypeVar("Answer")
#: It makes a run, and gives the number of customers and the measure.
Side = Callable[[], tuple[float, float]]


class Series(System):
    """A step for each law. Neighbouring steps share one of so many `stations`."""

    gap: Law
    services: list[Law]
    stations: int
    servers: int = 1

    def resources(self) -> dict[str, Resource]:
        return {str(k): Resource(self.servers) for k in range(self.stations)}

    def flows(self) -> dict[str, Arrivals]:
        share = self.stations / len(self.services)
        steps = [Use(str(int(k * share + 1e-9)), law) for k, law in enumerate(self.services)]
        return {"job": Arrivals(self.gap, steps)}


def timed(call: Callable[[], Answer]) -> tuple[float, Answer]:
    began, answer = time.process_time(), call()
    return time.process_time() - began, answer


def ours(model: rg.Model, measure: str, steps_each: float, wrt: list[str] | None) -> Side:
    def side() -> tuple[float, float]:
        result = rg.steady_state(model, key=KEY, steps=STEPS, measures=measure, wrt=wrt)
        return result.steps / steps_each, float(result[measure].value)

    return side


def report(title: str, sides: dict[str, Side]) -> None:
    """The sides take turns. A ratio is the median of those of the rounds, to the first side."""
    random.seed(0)
    values = {name: side()[1] for name, side in sides.items()}
    rounds = [[timed(side) for side in sides.values()] for _ in range(ROUNDS)]
    costs = np.array([[seconds / count for seconds, (count, _) in own] for own in rounds])
    print(title)
    for name, own, ratios in zip(sides, costs.T, costs.T / costs[:, 0], strict=True):
        print(
            f"    {name:14}{1e9 * np.median(own):7.0f} ns a customer; {np.median(ratios):6.2f} "
            f"({ratios.min():.2f} to {ratios.max():.2f}) times ours; measure {values[name]:.4g}"
        )


def steps_for_a_customer(model: System) -> float:
    names = [f"arrived/{name}" for name in model.flows()]
    run = rg.finite_horizon(model, key=KEY, steps=1e5, replications=64, measures=names, wrt=[])
    return 1e5 / sum(float(run[name].value) for name in names)


def example(name: str) -> None:
    kind, measure, rate, in_cimba = EXAMPLES[name]
    model = runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"{name}.py"))[kind]
    model = model if isinstance(model, System) else model()
    steps = steps_for_a_customer(model)
    sides = {
        "ours": ours(model, measure, steps, []),
        "with gradient": ours(model, measure, steps, None),
    }
    sides["SimPy"] = functools.partial(getattr(process_peers, name), 5e4 / rate)
    if in_cimba and importlib.util.find_spec("cimba"):
        import cimba_peers

        kind = getattr(cimba_peers, in_cimba)
        sides["Cimba"] = functools.partial(cimba_peers.run, kind, 1e6 / rate)
    report(f"{name}, {steps:.1f} events a customer", sides)


def line(services: list[Law], servers: int = 1) -> rg.Model:
    count = len(services)
    routing = [[float(j == i + 1) for j in range(count)] for i in range(count)]
    return rg.models.Network(services, [Exponential(1.0)] + [None] * (count - 1), routing, servers)


def against_network() -> None:
    cases = {
        "M/M/1": ([Exponential(1.25)], 1),
        "M/G/10": ([LogNormal(1.8, 0.5)], 10),
        "a line of 5": ([Exponential(1.6 + k / 10) for k in range(5)], 1),
    }
    for title, (laws, servers) in cases.items():
        system = Series(Exponential(1.0), laws, len(laws), servers)
        own = ours(system, "number/job", steps_for_a_customer(system), [])
        other = ours(line(laws, servers), "total_number", len(laws) + 1, [])
        report(title, {"ours": own, "Network": other})


def first_results() -> None:
    def first(model: rg.Model, measure: str) -> float:
        return timed(lambda: rg.steady_state(model, key=KEY, measures=measure, steps=1e6))[0]

    first(rg.models.Network([Exponential(2.0)], [Exponential(1.0)]), "total_number")
    seconds = first(line([Exponential(2 + k / 100) for k in range(20)]), "total_number")
    print(f"first result, Network of 20 stations: {seconds:.1f} s")
    for steps in (30, 60, 120):
        model = Series(
            Exponential(1.0), [Exponential(6 + k / 100) for k in range(steps)], steps // 3
        )
        seconds = first(model, "sojourn/job")
        print(f"first result, {steps} steps and {steps // 3} resources: {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rg.JaxregenWarning)
    jobs = {name: functools.partial(example, name) for name in EXAMPLES}
    for title, job in (jobs | {"network": against_network, "first": first_results}).items():
        if any(word in title for word in sys.argv[1:] or [""]):
            job()
