"""Laws with a density whose parameters place an end of the support."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxregen._base.component import Real, Requirement, finite, positive
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, Uniforms
from jaxregen.laws._numerics import Bound, Numbers, arrays_for, safe_log


class Pareto(Law):
    """P(X > x) = (scale / x) ** shape, from the least value `scale` up.

    Only the moments of an order below `shape` are finite. `scale` has no score.
    """

    shape: Real
    scale: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("shape", self.shape)
        yield positive("scale", self.scale)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._inverse(jnp.log(uniform()))

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return self.scale * jnp.exp(log_tail * (-1 / self.shape))

    def _log_excess(self, x: Numbers) -> jax.Array:
        return jnp.log(jnp.where(detach(x) > detach(self.scale), x / self.scale, 1.0))

    def log_density(self, x: Numbers) -> jax.Array:
        inside = jnp.log(self.shape / self.scale) - (self.shape + 1) * self._log_excess(x)
        return jnp.where(x < self.scale, -jnp.inf, inside)

    def log_survival(self, x: Numbers) -> jax.Array:
        return -self.shape * self._log_excess(x)

    def mean(self) -> Real:
        xp, exists = arrays_for(self), self.shape > 1
        mean = self.scale * self.shape / xp.where(exists, self.shape - 1, 1.0)
        return xp.where(exists, mean, math.inf)[()]

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        first: Numbers = self.scale if low is None else jnp.maximum(low, self.scale)
        if high is None:
            return first / self.scale * self.mean()
        span = jnp.log(high / first)
        return first * _mean_of_exp((1 - self.shape) * span) / _mean_of_exp(-self.shape * span)

    def support(self) -> tuple[Real, Real]:
        return self.scale, math.inf


def _mean_of_exp(end: jax.Array) -> jax.Array:
    """The mean of exp between 0 and `end`."""
    tiny = jnp.abs(end) < 1e-8
    return jnp.where(tiny, 1 + end / 2, jnp.expm1(end) / jnp.where(tiny, 1.0, end))


class Triangular(Law):
    """A density that rises in a line from `low` to `mode`, and falls in a line to `high`.

    Only `mode` has a score, and only while it is at neither end.
    """

    low: Real
    mode: Real
    high: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("low", self.low)
        yield finite("high", self.high)
        yield Requirement(self.low < self.high, "high must be above low", self.high)
        between = (self.low <= self.mode) & (self.mode <= self.high)
        yield Requirement(between, "mode must lie between low and high", self.mode)

    def generate(self, uniform: Uniforms) -> jax.Array:
        u = uniform()
        return self._quantile(u, 1 - u)

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return self._quantile(-jnp.expm1(log_tail), jnp.exp(log_tail))

    def _quantile(self, below: jax.Array, above: jax.Array) -> jax.Array:
        rise, fall, width = self.mode - self.low, self.high - self.mode, self.high - self.low
        # The two formulas meet at the mode, so that the choice between them is no jump.
        rising = detach(below * fall) < detach(above * rise)
        root = jnp.sqrt(width * jnp.where(rising, below * rise, above * fall))
        return jnp.where(rising, self.low + root, self.high - root)

    def _sides(self, x: Numbers) -> tuple[jax.Array, jax.Array]:
        """The two lines, each 1 at the mode. A side of no length is upright, and so above both."""

        def line(distance: Numbers, length: Numbers) -> jax.Array:
            some = detach(length) > 0
            return jnp.where(some, distance / jnp.where(some, length, 1.0), 2.0)

        return line(x - self.low, self.mode - self.low), line(self.high - x, self.high - self.mode)

    def log_density(self, x: Numbers) -> jax.Array:
        inside = safe_log(jnp.minimum(*self._sides(x)) * (2 / (self.high - self.low)))
        return jnp.where((x >= self.low) & (x <= self.high), inside, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        (rise, fall), width = self._sides(x), self.high - self.low
        early = 1 - rise * (x - self.low) / width
        tail = jnp.where(detach(x - self.mode) < 0, early, fall * (self.high - x) / width)
        tail = jnp.where(detach(x - self.high) < 0, tail, 0.0)
        return safe_log(jnp.where(detach(x - self.low) > 0, tail, 1.0))

    def mean(self) -> Real:
        return (self.low + self.mode + self.high) / 3

    def support(self) -> tuple[Real, Real]:
        return self.low, self.high

    def _impossible(self) -> jax.Array:
        # A side of no length has no samples, so that no score sees it grow.
        share = (self.mode - self.low) / (self.high - self.low)
        return jnp.where(share == 0, 1 + share, jnp.where(share == 1, 2 - share, 0.0))

    def _is_light(self) -> bool:
        return self._is_ours()
