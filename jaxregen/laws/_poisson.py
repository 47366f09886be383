"""The Poisson law, sampled by inversion."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxregen._base.component import Real, Requirement, positive
from jaxregen.laws._base import Uniforms
from jaxregen.laws._discrete import DiscreteLaw


class Poisson(DiscreteLaw):
    """The Poisson law with mean `rate`."""

    rate: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("rate", self.rate)

    def generate(self, uniform: Uniforms) -> jax.Array:
        u = uniform()
        rate = jnp.broadcast_to(self.rate, u.shape)
        z = special.ndtri(u)
        # Walk from a Cornish-Fisher guess to the least count whose distribution function passes u.
        guess = jnp.maximum(jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6), 0.0)

        def mass(count: jax.Array) -> jax.Array:
            return jnp.exp(count * jnp.log(rate) - rate - special.gammaln(count + 1))

        start = special.gammaincc(guess + 1, rate)
        rising = start < u

        def moves(count: jax.Array, below: jax.Array) -> jax.Array:
            grows = below + mass(count + 1) > below  # Rounding can keep the sum under u for ever.
            up = (below < u) & (grows | (count < rate))
            return jnp.where(rising, up, (count > 0) & (below - mass(count) >= u))

        def move(walk: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            count, below = walk
            sign = jnp.where(rising, 1, -1) * moves(count, below)
            return count + sign, below + sign * mass(count + rising)

        count, _ = jax.lax.while_loop(lambda walk: jnp.any(moves(*walk)), move, (guess, start))
        return count.astype(jnp.int32)

    def log_density(self, x: Any) -> jax.Array:
        count = jnp.round(jnp.asarray(x, dtype=float))
        inside = count * jnp.log(self.rate) - self.rate - special.gammaln(jnp.abs(count) + 1)
        return jnp.where((count >= 0) & jnp.isclose(x, count, rtol=1e-6), inside, -jnp.inf)

    def log_survival(self, x: Any) -> jax.Array:
        count = jnp.floor(jnp.maximum(x, 0.0))
        return jnp.where(x < 0, 0.0, jnp.log(special.gammainc(count + 1, self.rate)))

    def mean(self) -> Real:
        return self.rate

    def support(self) -> tuple[Real, Real]:
        return 0.0, math.inf
