"""Poisson draws a second on one core, as a ratio to NumPy's: in a model, and from `sample`.

Times are of the processor, summed over threads, once compiled.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxregen as rg

_DRAWS, _BATCH, _ROUNDS = 10**7, 10**6, 3


class Counts(rg.Model):
    rate: float

    def start(self, draw: rg.Draw) -> float:
        return 0.0

    def step(self, state: float, draw: rg.Draw) -> rg.Step:
        count = draw(rg.laws.Poisson(self.rate))
        return rg.Step(state, True, {"spread": (count - self.rate) ** 2})


def seconds(function: Callable[[], Any]) -> float:
    began = time.process_time()
    function()
    return time.process_time() - began


def compare(rate: float) -> None:
    random, key = np.random.default_rng(0), jax.random.key(0)

    def in_a_model() -> None:
        spread = rg.steady_state(Counts(rate), key=key, steps=_DRAWS, wrt=[])["spread"]
        if abs(spread.value - rate) > 5 * spread.stderr:
            raise SystemExit(f"The variance is {rate}, but we have\n{spread}")

    def sampled() -> None:
        rg.laws.Poisson(rate).sample(key, (_BATCH,)).block_until_ready()

    calls = [
        (lambda: random.poisson(rate, _BATCH), _BATCH),
        (in_a_model, _DRAWS),
        (sampled, _BATCH),
    ]
    rounds = [[seconds(call) / draws for call, draws in calls] for _ in range(1 + _ROUNDS)]
    numpy, model, sample = 1e9 * np.median(rounds[1:], axis=0)  # The first round compiles.
    print(f"| {rate:g} | {numpy:.0f} | {model:.0f} | {numpy / model:.2f} | {numpy / sample:.2f} |")


if __name__ == "__main__":
    print("| mean | NumPy, ns | in a model, ns | ratio in a model | ratio of `sample` |")
    print("|---|---|---|---|---|")
    for mean in (0.5, 3, 15, 25, 1000, 1e6):
        compare(mean)
