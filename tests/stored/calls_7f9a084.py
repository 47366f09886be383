"""The calls whose checkpoints and JSON, as commit 7f9a084 wrote them, are in the folder 7f9a084.

`python tests/stored/calls_7f9a084.py FOLDER`, with that commit installed, writes them again.
"""

import contextlib
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxregen as rg
from jaxregen import _cli
from jaxregen.laws import Bernoulli, Exponential, Gamma
from jaxregen.models import Clock, EventModel, Network, Queue, Reliability

KEY = jax.random.key(0)


class Late(rg.Model):
    """M/M/1, with the share who wait for over `limit`. That share jumps, so it is smoothed."""

    rate: float
    limit: float

    def start(self, draw):
        return 0.0

    def step(self, wait, draw):
        slack = wait + draw(Exponential(self.rate)) - draw(Exponential(0.5))
        return rg.Step(jnp.maximum(slack, 0.0), slack < 0, {"late": slack > self.limit})


class Slotted(rg.Model):
    p: float

    def start(self, draw):
        return 0

    def step(self, number, draw):
        after = jnp.maximum(number + draw(Bernoulli(self.p)) - draw(Bernoulli(0.5)), 0)
        return rg.Step(after, after == 0, {"number": number})


class Machine(EventModel):
    life: Exponential
    repair: Gamma

    def initial(self, draw):
        return False

    def clocks(self, down):
        return {"failure": Clock(self.life, ~down), "repair": Clock(self.repair, down)}

    def transition(self, down, fired, draw):
        return fired["failure"]

    def measures(self, down, fired, after):
        return {"down": rg.Level(down)}

    def returns(self, down, fired, after):
        return ~after


QUEUE = Queue(Exponential(0.5), Exponential(1.0))
_LINE = Network([Exponential(1.0), Exponential(0.8)], [Exponential(0.5), None], [[0, 0.8], [0, 0]])
_AGEING = Network([Gamma(2, 0.5)], [Exponential(0.5)])
_PARTS = Reliability([Exponential(0.25), Exponential(0.5)], [Exponential(1.0)] * 2, 1, repairers=2)
_steady = functools.partial(rg.steady_state, key=KEY, lanes=64)

#: Each call, and the argument that gives its length.
CALLS = {
    "queue": (functools.partial(_steady, QUEUE, measures=["wait", "delayed"]), "steps"),
    "network": (
        functools.partial(_steady, _LINE, measures="total_number", wrt="arrivals"),
        "steps",
    ),
    "batch-means": (
        functools.partial(
            _steady, _AGEING, measures="total_number", wrt="arrivals", estimator="batch-means"
        ),
        "steps",
    ),
    "reliability": (
        functools.partial(_steady, _PARTS, measures="unavailability", wrt="lives"),
        "steps",
    ),
    "smoothed": (functools.partial(_steady, Late(1.0, 1.0)), "steps"),
    "phantoms": (functools.partial(_steady, Slotted(0.25), method="phantom"), "steps"),
    "differences": (
        functools.partial(_steady, QUEUE, measures="wait", wrt="service", method="fd"),
        "steps",
    ),
    "own-events": (
        functools.partial(_steady, Machine(Exponential(0.5), Gamma(2, 0.5)), wrt="life"),
        "steps",
    ),
    "finite-horizon": (
        functools.partial(rg.finite_horizon, QUEUE, key=KEY, lanes=64, steps=2, measures="wait"),
        "replications",
    ),
}
LENGTH = 1e6


def search(**options):
    def cost(model, means):
        return means["sojourn"] + 0.1 * model.service.rate**2

    queue = Queue(Exponential(1.5), Exponential(5.0))
    return rg.minimize(cost, queue, key=KEY, wrt="service.rate", steps=2e5, **options)


def selection(**options):
    def cost(model, means):
        return means["wait"] + 0.5 * model.servers

    return rg.minimize(cost, QUEUE, key=KEY, wrt="servers", steps=2e6, **options)


def _fit():
    return rg.fit(np.random.default_rng(0).exponential(size=400), Exponential)


def _uncertainty():
    fit = _fit()
    found = _steady(Queue(Exponential(0.5), fit.law), measures=["wait", "delayed"], steps=LENGTH)
    return rg.input_uncertainty(found["wait"], {"service": fit})


SEARCHES = {"search": search, "selection": selection}
#: The other results that have a `to_json`.
TABLES = {
    "fit": _fit,
    "uncertainty": _uncertainty,
    "sweep": lambda: rg.sweep(
        QUEUE, {"service.rate": [1.0, 2.0]}, key=KEY, steps=LENGTH, measures=["wait", "delayed"]
    ),
}
_LOG = "log.csv"  # The commands run in the folder.
_QUIET = ["--json", "--no-cache"]
COMMANDS = {
    "read": ["read", _LOG, "--json"],
    "staff": ["staff", "--volume", "40,60", "--handle-time", "180", "--patience", "120", *_QUIET],
    "staff-log": ["staff", _LOG, "--period", "1h", *_QUIET],
    "tune": ["tune", "--target-wait", "60", *_QUIET],
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    results = {name: make() for name, make in TABLES.items()}
    for name, (call, unit) in CALLS.items():
        results[name] = call(checkpoint=folder / f"{name}.npz", **{unit: LENGTH})
    for name, call in SEARCHES.items():
        results[name] = call(checkpoint=folder / f"{name}.npz")
    for name, result in results.items():
        (folder / f"{name}.json").write_text(result.to_json() + "\n")
    for name, command in COMMANDS.items():
        file = (folder / f"{name}.json").open("w")
        with file, contextlib.redirect_stdout(file), contextlib.chdir(folder):
            _cli.main(command)
