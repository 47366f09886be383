"""Calls of release 0.2.0 on models that have another step today, or that use parts which do.

`python tests/stored/rebuilt.py FOLDER [NAME ...]`, with that release installed, writes their files.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxregen as rg
from jaxregen.laws import Deterministic, Gamma, Law, Poisson, Weibull
from jaxregen.laws import Exponential as E
from jaxregen.models import Clock, EventModel, Inventory, Network, Queue, Reliability


class Repair(EventModel):
    life: E
    repair: Law

    def initial(self, draw):
        return 0

    def clocks(self, down):
        return {
            "failure": Clock(self.life, down < 3, speed=3 - down),
            "repair": Clock(self.repair, down > 0),
        }

    def transition(self, down, fired, draw):
        return down + fired["failure"] - fired["repair"]

    def measures(self, down, fired, after):
        return {"down": rg.Level(down)}

    def returns(self, down, fired, after):
        return after == 0


class Slotted(rg.Model):
    rate: float

    def start(self, draw):
        return 0

    def step(self, line, draw):
        after = jnp.maximum(line - 1, 0) + draw(Poisson(self.rate))
        return rg.Step(after, after == 0, {"line": line})


class Priced(Reliability):
    price: float = 3.0

    def measures(self, state, fired, after):
        cost = rg.Level(self.price * jnp.sum(~state.up))
        return {"cost": cost, **super().measures(state, fired, after)}


LINE = Network([E(1.0), E(0.8)], [E(0.5), None], [[0, 0.8], [0, 0]])
CLINIC = Network(
    {"urgent": [E(2.0), E(1.5)], "usual": [E(1.0), None]},
    {"urgent": [E(0.4), None], "usual": [E(0.5), None]},
    {"urgent": [[0, 0.5], [0, 0]]},
    room=[4, None],
    priorities={"urgent": 0, "usual": 1},
    patience={"usual": [E(0.3), None]},
    overflow=3,
)
ONE_CLASS = Network({"all": [E(1.0)]}, {"all": [E(0.7)]}, room=3, overflow=2)
MIXED = Network({"a": [E(2.0)], "b": [E(1.0)]}, {"a": [E(0.4)], "b": [E(0.3)]}, line_bound=4)
AGEING = Network([Gamma(2.0, 0.3), E(1.5)], [Gamma(2.0, 1.0), None], [[0, 1], [0, 0]])
TIMED = Network([Deterministic(1.0)], [E(0.5)])
LONG = Network([E(40.0)] * 65, [E(0.5)] + [None] * 64, 0.99 * np.eye(65, k=1))
PARTS = {"lives": [E(0.1), E(0.2), E(0.1)], "repairs": [E(1.0), E(2.0), E(1.0)], "works": 2}
LINKS = {"needs": {0: [1]}, "spreads": {1: {2: 0.2}}}
STEADY, BATCHES = {"steps": 5e5}, {"steps": 5e5, "estimator": "batch-means"}
HORIZON = {"replications": 2e4, "time": 10.0}

#: Each model, and what it was called with beside the key 0 and 64 lanes.
CALLS = {
    "line": (LINE, STEADY),
    "line-narrowed": (
        LINE,
        STEADY | {"measures": ["throughput", "sojourn"], "wrt": ["routing", "arrivals"]},
    ),
    "line-horizon": (LINE, HORIZON),
    "line-until": (LINE, {"replications": 1e4, "until": lambda state: state.number[0] >= 3}),
    "line-ipa": (LINE, STEADY | {"method": "ipa", "wrt": "services"}),
    "ageing": (AGEING, BATCHES),
    "clinic": (CLINIC, STEADY),
    "clinic-horizon": (CLINIC, HORIZON | {"wrt": "arrivals"}),
    "clinic-narrowed": (CLINIC, HORIZON | {"measures": ["loss/usual", "arrived"], "wrt": ()}),
    "one-class": (ONE_CLASS, HORIZON),
    "grown": (MIXED, STEADY | {"wrt": "arrivals"}),
    "differences": (TIMED, STEADY | {"measures": "wait"}),
    "long-rows": (LONG, STEADY | {"measures": "total_number", "wrt": "arrivals"}),
    "parts": (Reliability(**PARTS), STEADY),
    "parts-horizon": (Reliability(**PARTS), HORIZON | {"until": "unreliability"}),
    "parts-sampled": (Reliability(**PARTS, importance_sampling=True), STEADY),
    "parts-linked": (Reliability(**PARTS, **LINKS), STEADY),
    "subclass": (Priced(**PARTS), STEADY),
    "own-events": (Repair(E(0.2), Weibull(2.0, 1.0)), STEADY),
    "own-events-horizon": (Repair(E(0.2), Weibull(2.0, 1.0)), HORIZON),
    "own-timer": (Repair(E(0.2), Deterministic(1.0)), STEADY),
    "own-counts": (Slotted(0.5), STEADY),
    "pool": (Queue(E(90.0), E(1.0), 100), {"steps": 2e6}),
    "inventory": (Inventory(E(1.0), 1.0, 4.0), STEADY),
    "inventory-counts": (Inventory(Poisson(2.0), 2, 6), STEADY),
}


def call(name, checkpoint, longer=1, **changes):
    model, options = CALLS[name]
    unit = "steps" if "steps" in options else "replications"
    estimate = rg.steady_state if unit == "steps" else rg.finite_horizon
    options = {"model": model} | options | {unit: longer * options[unit]} | changes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.JaxregenWarning)
        return estimate(key=jax.random.key(0), lanes=64, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in sys.argv[2:] or CALLS:
        result = call(name, folder / f"{name}.npz")
        (folder / f"{name}.json").write_text(result.to_json() + "\n")
