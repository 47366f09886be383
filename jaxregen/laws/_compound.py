"""Laws made from other laws."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._component import Real, Requirement, positive
from jaxregen._errors import ArgumentError
from jaxregen._markers import smooth
from jaxregen.laws._base import Law, Uniforms
from jaxregen.laws._continuous import PositiveLaw
from jaxregen.laws._discrete import check_probabilities, choose, normalized, weights


class Scaled(Law):
    """`factor` times a sample of `law`. It gives any law, `Empirical` too, a parameter to tune."""

    law: Law
    factor: Real

    def _check_structure(self) -> None:
        if not isinstance(self.law, Law):
            raise ArgumentError(f"Scaled: law must be a law, but it is {self.law!r}.")

    def requirements(self) -> Iterator[Requirement]:
        yield positive("factor", self.factor)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.law.batch_shape, np.shape(self.factor))

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self.factor * self.law.generate(uniform)

    def log_density(self, x: Any) -> jax.Array:
        inner = self.law.log_density(x / self.factor)
        return inner if self._is_discrete() else inner - jnp.log(self.factor)

    def log_survival(self, x: Any) -> jax.Array:
        return self.law.log_survival(x / self.factor)

    def mean(self) -> Real:
        return self.factor * self.law.mean()

    def support(self) -> tuple[Real, Real]:
        def scaled(end: Real) -> Real:
            stays = isinstance(end, int | float) and abs(end) in (0, math.inf)
            # The points of a discrete law move even when its two ends do not.
            return end if stays and not self._is_discrete() else end * self.factor

        low, high = self.law.support()
        return scaled(low), scaled(high)

    def _impossible(self) -> Any:
        return self.law._impossible()

    def _is_discrete(self) -> bool:
        return self.law._is_discrete()

    def _memoryless(self) -> bool:
        return self.law._memoryless()


def _log_mixture(weights: Real, rates: Real, x: Any) -> jax.Array:
    """log sum_i weights[i] exp(-rates[i] x), without underflow."""
    x = jnp.maximum(x, 0.0)
    slowest = jnp.min(rates)
    terms = sum(w * jnp.exp((slowest - rate) * x) for w, rate in zip(weights, rates, strict=True))
    return jnp.log(terms) - slowest * x


@jax.custom_jvp
def _mixture_sample(probs: Real, rates: Real, branch: jax.Array, unit: jax.Array) -> jax.Array:
    return unit / rates[choose(probs, branch)]


@_mixture_sample.defjvp
def _mixture_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The tangent of the quantile, dx = dS / f, which does not jump when the branch changes."""
    probs, rates = primals[:2]
    x = _mixture_sample(*primals)
    log_survival, change = jax.jvp(lambda p, r: _log_mixture(p, r, x), primals[:2], tangents[:2])
    return x, change * jnp.exp(log_survival - _log_mixture(probs * rates, rates, x))


_smooth_mixture_sample = smooth(_mixture_sample)


class Hyperexponential(PositiveLaw):
    """An exponential time at `rates[i]` with probability `probs[i]`, read as in `Categorical`."""

    probs: Real
    rates: Real

    def _check_structure(self) -> None:
        check_probabilities("Hyperexponential", self.probs, rates=self.rates)

    def requirements(self) -> Iterator[Requirement]:
        yield weights(self.probs)
        each = positive("rates", self.rates)
        yield each._replace(holds=each.holds.all())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def generate(self, uniform: Uniforms) -> jax.Array:
        probs = normalized(self.probs)
        return _smooth_mixture_sample(probs, self.rates, uniform(), -jnp.log(uniform()))

    def log_density(self, x: Any) -> jax.Array:
        inside = _log_mixture(normalized(self.probs) * self.rates, self.rates, x)
        return jnp.where(x < 0, -jnp.inf, inside)

    def log_survival(self, x: Any) -> jax.Array:
        return _log_mixture(normalized(self.probs), self.rates, x)

    def mean(self) -> Real:
        return jnp.sum(normalized(self.probs) / self.rates)
