"""Laws made from other laws."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, positive
from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import frozen
from jaxregen.laws._base import Law, Uniforms
from jaxregen.laws._continuous import PositiveLaw
from jaxregen.laws._discrete import check_probabilities, choose, normalized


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

    def _unscaled(self, x: Any) -> Any:
        inner = x / self.factor
        if self.law._is_built_in() or not self._is_discrete():
            return inner
        # Scaling and back may leave a whole number a hair short, and a `floor` then one short.
        whole = jnp.round(inner)
        slack = 4 * jnp.finfo(whole.dtype).eps * jnp.abs(whole)
        return jnp.where(jnp.abs(inner - whole) <= slack, whole, inner)

    def log_density(self, x: Any) -> jax.Array:
        inner = self.law.log_density(self._unscaled(x))
        return inner if self._is_discrete() else inner - jnp.log(self.factor)

    def log_survival(self, x: Any) -> jax.Array:
        return self.law.log_survival(self._unscaled(x))

    def mean(self) -> Real:
        return self.factor * self.law.mean()

    def support(self) -> tuple[Real, Real]:
        def scaled(end: Real) -> Real:
            stays = isinstance(end, int | float) and abs(end) in (0, math.inf)
            # The points of a discrete law move even when its two ends do not.
            return end if stays and not self._is_discrete() else end * self.factor

        low, high = self.law.support()
        return scaled(low), scaled(high)

    def _weights(self) -> Any:
        return self.law._weights()

    def _impossible(self) -> Any:
        return self.law._impossible()

    def is_discrete(self) -> bool:
        return self.law._is_discrete()

    def _without_score(self) -> list[Any]:
        return self.law._without_score()

    def _log_below(self, log_bound: Real) -> Any:
        return self.law._log_below(log_bound - jnp.log(self.factor))

    def _is_light(self) -> bool:
        return self._is_ours() and self.law._is_light()

    def is_memoryless(self) -> bool:
        return self.law.is_memoryless()


def _mixture(weights: Real, rates: Real, x: Any) -> jax.Array:
    """sum_i weights[i] exp(-rates[i] x), divided by the slowest exponential against underflow."""
    slowest = frozen(jnp.min(rates))
    terms = (w * jnp.exp((slowest - rate) * x) for w, rate in zip(weights, rates, strict=True))
    return jnp.asarray(sum(terms))


def _log_mixture(weights: Real, rates: Real, x: Any) -> jax.Array:
    x = jnp.maximum(x, 0.0)
    return jnp.log(_mixture(weights, rates, x)) - frozen(jnp.min(rates)) * x


class Hyperexponential(PositiveLaw):
    """An exponential time at `rates[i]` with probability `probs[i]`, read as in `Categorical`."""

    probs: Real
    rates: Real

    def _check_structure(self) -> None:
        check_probabilities("Hyperexponential", self.probs, rates=self.rates)

    def requirements(self) -> Iterator[Requirement]:
        # No derivative could see a branch of probability 0.
        for each in (positive("rates", self.rates), positive("probs", self.probs)):
            yield each._replace(holds=each.holds.all())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def generate(self, uniform: Uniforms) -> jax.Array:
        means = jnp.asarray(1 / self.rates)
        x = frozen(-jnp.log(uniform()) * means[choose(self.probs, uniform())])
        # The tangent of the quantile, dS / f, which does not jump when the branch changes.
        survival = _mixture(normalized(self.probs), self.rates, x)
        density = _mixture(normalized(self.probs) * self.rates, self.rates, x)
        return x + (survival - frozen(survival)) * frozen(1 / density)

    def log_density(self, x: Any) -> jax.Array:
        inside = _log_mixture(normalized(self.probs) * self.rates, self.rates, x)
        return jnp.where(frozen(x) < 0, -jnp.inf, inside)

    def log_survival(self, x: Any) -> jax.Array:
        return _log_mixture(normalized(self.probs), self.rates, x)

    def mean(self) -> Real:
        return jnp.sum(normalized(self.probs) / self.rates)
