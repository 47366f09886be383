"""The calls whose checkpoints and JSON are kept here, a folder for each release.

To keep those of a release, run `python tests/stored/calls.py FOLDER` with that release installed.
"""

import contextlib
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxregen as rg
from jaxregen import _cli
from jaxregen.laws import Exponential, Gamma


def rebate_model(rebate):
    """M/M/1, with a rebate on the few waits that are too long to be seen in the first steps."""

    class Rebate(rg.Model):
        rate: float

        def start(self, draw):
            return 0.0

        def step(self, wait, draw):
            slack = wait + draw(Exponential(self.rate)) - draw(Exponential(0.5))
            cost = jax.lax.cond(wait > 22, lambda: wait - rebate, lambda: wait)
            return rg.Step(jnp.maximum(slack, 0.0), slack < 0, {"cost": cost})

    return Rebate(1.0)


_QUEUE = rg.models.Queue(Exponential(0.5), Exponential(1.0))
_LINE = rg.models.Network(
    arrivals=[Exponential(0.5), None],
    services=[Exponential(1.0), Exponential(0.8)],
    routing=[[0, 0.8], [0, 0]],
)
_AGEING = rg.models.Network(arrivals=[Exponential(0.5)], services=[Gamma(2, 0.5)])
_SHARED = {"key": jax.random.key(0), "lanes": 64}
_steady = functools.partial(rg.steady_state, **_SHARED)

#: Each call, and the argument that gives its length.
CALLS = {
    "queue": (functools.partial(_steady, _QUEUE, measures=["wait", "delayed"]), "steps"),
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
    "finite-horizon": (
        functools.partial(rg.finite_horizon, _QUEUE, steps=2, measures="wait", **_SHARED),
        "replications",
    ),
    "own-model": (functools.partial(_steady, rebate_model(1.0), wrt=()), "steps"),
}
LENGTH = 2e6
COMMAND = ["tune", "--json", "--no-cache", "--target-wait", "60"]

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, (call, unit) in CALLS.items():
        result = call(checkpoint=folder / f"{name}.npz", **{unit: LENGTH})
        (folder / f"{name}.json").write_text(result.to_json() + "\n")
    with (folder / "tune.json").open("w") as file, contextlib.redirect_stdout(file):
        _cli.main(COMMAND)
