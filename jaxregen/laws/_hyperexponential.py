"""A choice among exponential times."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxregen._base.component import Real, Requirement, positive
from jaxregen._base.markers import detach
from jaxregen.laws._base import Uniforms
from jaxregen.laws._continuous import PositiveLaw
from jaxregen.laws._discrete import check_probabilities, choose, normalized
from jaxregen.laws._numerics import Numbers


def _mixture(weights: Real, rates: Real, x: Numbers) -> jax.Array:
    """sum_i weights[i] exp(-rates[i] x), divided by the slowest exponential against underflow."""
    slowest = detach(jnp.min(rates))
    terms = (w * jnp.exp((slowest - rate) * x) for w, rate in zip(weights, rates, strict=True))
    return jnp.asarray(sum(terms))


def _log_mixture(weights: Real, rates: Real, x: Numbers) -> jax.Array:
    x = jnp.maximum(x, 0.0)
    return jnp.log(_mixture(weights, rates, x)) - detach(jnp.min(rates)) * x


class Hyperexponential(PositiveLaw):
    """An exponential time at `rates[i]` with probability `probs[i]`, read as in `Categorical`."""

    probs: Real
    rates: Real

    def check_structure(self) -> None:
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
        x = detach(-jnp.log(uniform()) * means[choose(self.probs, uniform())])
        # The tangent of the quantile, dS / f, which does not jump when the branch changes.
        survival = _mixture(normalized(self.probs), self.rates, x)
        density = _mixture(normalized(self.probs) * self.rates, self.rates, x)
        return x + (survival - detach(survival)) * detach(1 / density)

    def log_density(self, x: Numbers) -> jax.Array:
        inside = _log_mixture(normalized(self.probs) * self.rates, self.rates, x)
        return jnp.where(detach(x) < 0, -jnp.inf, inside)

    def log_survival(self, x: Numbers) -> jax.Array:
        return _log_mixture(normalized(self.probs), self.rates, x)

    def mean(self) -> Real:
        return jnp.sum(normalized(self.probs) / self.rates)
