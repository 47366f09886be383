"""The geometric law."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxregen._base.component import Real, Requirement
from jaxregen._base.markers import detach
from jaxregen.laws._base import Uniforms
from jaxregen.laws._discrete import DiscreteLaw
from jaxregen.laws._numerics import Bound, Numbers


class Geometric(DiscreteLaw):
    """The number of trials up to and including the first success, each with the chance `p`.

    It starts at 1, and its mean is `1 / p`. For the number of failures, which starts at 0, use
    `Shifted(Geometric(p), -1)`.
    """

    p: Real

    def requirements(self) -> Iterator[Requirement]:
        # With a smaller one, a count could pass 32 bits.
        holds = (self.p >= 2e-8) & (self.p <= 1)
        yield Requirement(holds, "p must lie between 2e-8 and 1", self.p)

    def _log_failures(self, count: Numbers) -> jax.Array:
        """The log of the chance of so many failures in a row."""
        sure = detach(self.p) == 1
        log = count * jnp.log1p(-jnp.where(sure, 0.0, self.p))
        return jnp.where(sure & (count > 0), -jnp.inf, log)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._inverse(jnp.log(uniform())).astype(jnp.int32)

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return 1 + jnp.floor(log_tail * (1 / self._log_failures(1)))

    def log_density(self, x: Numbers) -> jax.Array:
        count = jnp.round(jnp.asarray(x, dtype=float))
        whole = jnp.abs(x - count) <= 4 * jnp.finfo(count.dtype).eps * count
        inside = jnp.log(self.p) + self._log_failures(count - 1)
        return jnp.where((count >= 1) & whole, inside, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        return self._log_failures(jnp.floor(jnp.maximum(x, 0.0)))

    def mean(self) -> Real:
        return 1 / self.p

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        before = 0.0 if low is None else jnp.maximum(jnp.ceil(low) - 1, 0.0)
        if high is None:
            return before + 1 / self.p
        count = jnp.floor(high) - before
        return before + 1 / self.p - count / jnp.expm1(-self._log_failures(count))

    def support(self) -> tuple[Real, Real]:
        return 1.0, math.inf

    def _swaps(self, x: jax.Array) -> tuple[Numbers, Numbers]:
        return x[..., None] + 1, (x * -jnp.log(self.p))[..., None]

    def _impossible(self) -> jax.Array:
        return jnp.where(self.p == 1, 2 - self.p, 0.0)
