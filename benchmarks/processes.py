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
import process_peers

import jaxregen as rg
from jaxregen.laws import Exponential, Law, LogNormal
from jaxregen.processes import Arrivals, Resource, System, Use

KEY, STEPS = jax.random.key(0), 1e7
#: By example: its class or model, its measure, the customers in a unit of time, and Cimba's class.
EXAMPLES = {
    "emergency_department": ("Department", "sojourn/patient", 0.1, "Department"),
    "production_line": ("Line", "sojourn/shaft", 0.15, None),
    "call_centre": ("centre", "service_level/call", 15.6, "Centre"),
    "retries": ("Services", "sojourn/request", 0.08, None),
    "llm_server": ("Server", "sojourn/request", 4.0, None),
}
Answer = TypeVar("Answer")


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


def ours(model: rg.Model, measure: str, wrt: list[str] | None) -> tuple[float, float]:
    """The seconds for a counted step, and the measure."""
    call = functools.partial(rg.steady_state, model, key=KEY, measures=measure, wrt=wrt)
    call(steps=STEPS)
    seconds, result = min((timed(lambda: call(steps=STEPS)) for _ in range(2)), key=lambda x: x[0])
    return seconds / result.steps, float(result[measure].value)


def steps_for_a_customer(model: System) -> float:
    names = [f"arrived/{name}" for name in model.flows()]
    run = rg.finite_horizon(model, key=KEY, steps=1e5, replications=64, measures=names, wrt=[])
    return 1e5 / sum(float(run[name].value) for name in names)


def example(name: str) -> None:
    kind, measure, rate, in_cimba = EXAMPLES[name]
    model = runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"{name}.py"))[kind]
    model = model if isinstance(model, System) else model()
    steps, (plain, value) = steps_for_a_customer(model), ours(model, measure, [])
    full = ours(model, measure, None)[0]
    print(
        f"{name}: {1e9 * plain * steps:.0f} ns a customer in {steps:.1f} events; "
        f"{full / plain:.2f} times that with the gradient; {measure} {value:.4g}"
    )
    peers = {"SimPy": (getattr(process_peers, name), 2e5)}
    if in_cimba and importlib.util.find_spec("cimba"):
        import cimba_peers

        peers["Cimba"] = functools.partial(cimba_peers.run, getattr(cimba_peers, in_cimba)), 2e6
    for title, (run, customers) in peers.items():
        random.seed(0)
        run(100 / rate)
        seconds, (count, value) = timed(functools.partial(run, customers / rate))
        ratio = seconds / count / (plain * steps)
        print(f"    {title}: {1e9 * seconds / count:.0f} ns, {ratio:.1f} times ours; {value:.4g}")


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
        own, value = ours(system, "number/job", [])
        own *= steps_for_a_customer(system)
        other, theirs = ours(line(laws, servers), "total_number", [])
        other *= len(laws) + 1
        print(
            f"{title}: {1e9 * own:.0f} ns a customer, and Network {1e9 * other:.0f}, so "
            f"{other / own:.2f} times its speed; {value:.4g} and {theirs:.4g}"
        )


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
