"""How often a call warns of a model that is sound: `python benchmarks/false_alarms.py [seeds]`."""

import collections
import sys
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential, Gamma, Normal
from jaxregen.models import Inventory, Network, Queue


class Saturating(rg.Model):
    """Its step bends and magnifies, so it gets the cross-check for a steep ramp."""

    gain: float

    def start(self, draw: rg.Draw) -> float:
        return 0.0

    def step(self, state: jax.Array, draw: rg.Draw) -> rg.Step:
        return rg.Step(state, True, {"x": jnp.tanh(self.gain * draw(Normal(1.0, 1.0)))})


def _steady(model: rg.Model, **options: object) -> Callable[[jax.Array], tuple[str, ...]]:
    return lambda key: rg.steady_state(model, key=key, **{"steps": 1e6} | options).warnings


QUEUE = Queue(Exponential(0.7), Exponential(1.0))
LINE = Network(
    [Exponential(1.5), Gamma(2.0, 0.3), Deterministic(0.5)],
    [Exponential(1.0), None, None],
    [[0, 1, 0], [0, 0, 1], None],
)
LOSS = Network([Exponential(1.0)], [Exponential(4.0)], servers=5, room=8)
STOCK = Inventory(Exponential(1.0), reorder_point=1.0, order_up_to=4.0)
#: Between them they make every test of significance that can warn.
CALLS: dict[str, Callable[[jax.Array], tuple[str, ...]]] = {
    "M/M/1, by cycles": _steady(QUEUE),
    "M/M/1, by batch means": _steady(QUEUE, estimator="batch-means"),
    "a line of three, by IPA": _steady(LINE, measures=["number", "throughput"]),
    "five servers with loss, by the score": _steady(LOSS),
    "the same, by batch means": _steady(LOSS, estimator="batch-means"),
    "a finite horizon": lambda key: (
        rg.finite_horizon(LOSS, key=key, time=10, replications=1e4).warnings
    ),
    "a step that may hold a ramp": _steady(Saturating(1.0)),
    "(s, S) levels, by smoothed IPA": _steady(STOCK, steps=2e5),
    "a quantile": lambda key: rg.quantile(QUEUE, "wait", 0.9, key=key, steps=1e6).warnings,
}


def alarms(name: str, seeds: int) -> list[str]:
    """The start of the first warning of each call that has one."""
    with warnings.catch_warnings(action="ignore", category=rg.JaxregenWarning):
        found = [CALLS[name](jax.random.key(seed)) for seed in range(seeds)]
    return [notes[0][:40] for notes in found if notes]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for call in CALLS:
        warned = alarms(call, count)
        print(f"| {call} | {len(warned)} of {count} |", dict(collections.Counter(warned)) or "")
