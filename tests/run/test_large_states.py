import jax.numpy as jnp
import numpy as np
from support import KEY, assert_matches

import jaxregen as rg
from jaxregen.laws import Exponential


class Shelves(rg.Model):
    """Each step adds to the next of 100 shelves, in turn."""

    rate: float

    def start(self, draw):
        return jnp.ones(100), 0

    def step(self, state, draw):
        stock, count = state
        place = count % 100
        stock = stock.at[place].add(draw(Exponential(self.rate)))
        return rg.Step((stock, count + 1), measures={"seen": stock[place]}, duration=1.0)

    def terminal(self, state):
        return {"last": state[0][49:51]}


def test_each_run_starts_afresh_and_ends_at_its_horizon():
    result = rg.finite_horizon(Shelves(2.0), key=KEY, time=150.5, replications=3e4)
    assert_matches(result["seen"], lambda rate: 1 + (100 + 2 * 50) / 150 / rate, 2.0)
    assert_matches(result["last"], lambda rate: 1 + np.array([2, 1]) / rate, 2.0)
