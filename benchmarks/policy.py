"""A scheduling policy with 1,185 weights."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxregen as rg
from jaxregen.laws import Bernoulli, Categorical


class Scheduler(rg.Model):
    """Two classes share a server, and a neural network picks which to serve. It is uniformised.

    Arrivals have the rates 0.3 and 0.4, services 1.5 and 1, and waiting costs 4 and 1.
    """

    policy: eqx.nn.MLP
    #: The cost of the c-mu rule, which gives the first class pre-emptive priority.
    LEAST: ClassVar[float] = 4 * 0.25 + 0.4 * (1 / 0.8 + (0.3 / 1.5**2 + 0.4) / (0.8 * 0.4))

    @classmethod
    def untrained(cls) -> "Scheduler":
        return cls(eqx.nn.MLP(2, "scalar", 32, 2, key=jax.random.key(0)))

    def start(self, draw: rg.Draw) -> jax.Array:
        return jnp.zeros(2, int)

    def step(self, number: jax.Array, draw: rg.Draw) -> rg.Step:
        chance = jax.nn.sigmoid(self.policy(number / (number + 2)))
        first = (draw(Bernoulli(chance), where=jnp.all(number > 0)) > 0) | (number[1] == 0)
        event = draw(Categorical(jnp.array([0.3, 0.4, 1.0, 0.5]) / 2.2))
        served = jnp.stack([first & (event >= 2), ~first & (event == 2)])
        after = jnp.maximum(number + (event == jnp.arange(2)) - served, 0)
        return rg.Step(after, jnp.all(after == 0), {"cost": 4 * number[0] + number[1]})
