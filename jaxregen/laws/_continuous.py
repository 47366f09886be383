"""Laws with a density."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxregen._base.component import Real, Requirement, finite, positive, whole_number
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, Uniforms
from jaxregen.laws._gamma import standard_gamma
from jaxregen.laws._incomplete_gamma import log_upper_gamma
from jaxregen.laws._numerics import Numbers, with_implicit_tangent

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class PositiveLaw(Law):
    """A law on (0, infinity), whatever its parameters."""

    def support(self) -> tuple[Real, Real]:
        return 0.0, math.inf


def _inside(x: Numbers) -> jax.Array:
    """`x`, or 1 where it is not positive: an unused branch must not make a NaN tangent.

    The tests of the sign freeze `x`. `Scaled` divides it by a parameter, which cannot flip a sign.
    """
    return jnp.where(detach(x) > 0, x, 1.0)


def _standard_normal(uniform: Uniforms) -> jax.Array:
    """Box and Muller's transform, with a series for the sine, which XLA does not vectorise."""
    angle, series = (uniform() - 0.5) * math.pi, 0.0
    for power in range(21, 0, -2):
        series = 1 / math.factorial(power) - series * angle**2
    return jnp.sqrt(-2 * jnp.log(uniform())) * angle * series


class Exponential(PositiveLaw):
    """The time to the next point of a Poisson process: mean `1 / rate`."""

    rate: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("rate", self.rate)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._inverse(jnp.log(uniform()))

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return log_tail * (-1 / self.rate)

    def log_density(self, x: Numbers) -> jax.Array:
        return jnp.where(detach(x) < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x)

    def log_survival(self, x: Numbers) -> jax.Array:
        return -self.rate * jnp.maximum(x, 0.0)

    def mean(self) -> Real:
        return 1 / self.rate

    def is_memoryless(self) -> bool:
        return True

    def _is_light(self) -> bool:
        return self._is_ours()


class Gamma(PositiveLaw):
    """The gamma law: mean `shape * scale`, variance `shape * scale**2`."""

    shape: Real
    scale: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("shape", self.shape)
        yield positive("scale", self.scale)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self.scale * standard_gamma(self.shape, uniform)

    def log_density(self, x: Numbers) -> jax.Array:
        constant = special.gammaln(self.shape) + self.shape * jnp.log(self.scale)
        inside = (self.shape - 1) * jnp.log(_inside(x)) - x * (1 / self.scale) - constant
        return jnp.where(detach(x) > 0, inside, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        inside = log_upper_gamma(self.shape, _inside(x) / self.scale)
        return jnp.where(detach(x) > 0, inside, 0.0)

    def mean(self) -> Real:
        return self.shape * self.scale

    def _log_below(self, log_bound: Real) -> Numbers | None:
        mass = self.shape * (log_bound - jnp.log(self.scale)) - special.gammaln(self.shape + 1)
        return mass if self._is_ours() else None

    def _is_light(self) -> bool:
        return self._is_ours()


class Erlang(PositiveLaw):
    """The sum of `phases` exponential times, each at `rate`: mean `phases / rate`."""

    phases: int
    rate: Real

    def check_structure(self) -> None:
        object.__setattr__(self, "phases", whole_number("Erlang: phases", self.phases))

    def requirements(self) -> Iterator[Requirement]:
        yield positive("rate", self.rate)

    def _as_gamma(self) -> Gamma:
        return Gamma(shape=float(self.phases), scale=1 / self.rate)

    def generate(self, uniform: Uniforms) -> jax.Array:
        if self.phases > 4:  # Past this a gamma sample is the cheaper.
            return self._as_gamma().generate(uniform)
        return jnp.log(math.prod(uniform() for _ in range(self.phases))) * (-1 / self.rate)

    def log_density(self, x: Numbers) -> jax.Array:
        return self._as_gamma().log_density(x)

    def log_survival(self, x: Numbers) -> jax.Array:
        return (Exponential(self.rate) if self.phases == 1 else self._as_gamma()).log_survival(x)

    def mean(self) -> Real:
        return self.phases / self.rate

    def is_memoryless(self) -> bool:
        return self.phases == 1

    def _is_light(self) -> bool:
        return self._is_ours()


class Weibull(PositiveLaw):
    """The Weibull law: P(X > x) = exp(-(x / scale) ** shape)."""

    shape: Real
    scale: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("shape", self.shape)
        yield positive("scale", self.scale)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._inverse(jnp.log(uniform()))

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return self.scale * jnp.exp(jnp.log(-log_tail) * (1 / self.shape))

    def _log_cumulative_hazard(self, x: Numbers) -> jax.Array:
        return self.shape * (jnp.log(_inside(x)) - jnp.log(self.scale))

    def log_density(self, x: Numbers) -> jax.Array:
        exponent = self._log_cumulative_hazard(x)
        inside = jnp.log(self.shape) - jnp.log(_inside(x)) + exponent - jnp.exp(exponent)
        return jnp.where(detach(x) > 0, inside, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        return jnp.where(detach(x) > 0, -jnp.exp(self._log_cumulative_hazard(x)), 0.0)

    def mean(self) -> Real:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def _log_below(self, log_bound: Real) -> Numbers | None:
        # The series of log(1 - exp(-h)), for a cumulative hazard h that is small.
        exponent = self.shape * (log_bound - jnp.log(self.scale))
        return exponent - jnp.exp(exponent) / 2 if self._is_ours() else None


class Normal(Law):
    """The normal law with mean `mu` and standard deviation `sigma`."""

    mu: Real
    sigma: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("mu", self.mu)
        yield positive("sigma", self.sigma)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self.mu + self.sigma * _standard_normal(uniform)

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        log = detach(log_tail)
        z = special.ndtri(jnp.minimum(jnp.exp(log), -jnp.expm1(log)))
        z = jnp.where(log < -math.log(2), -z, z)
        return self.mu + self.sigma * with_implicit_tangent(
            z, -log_tail, -z * z / 2 - _LOG_ROOT_TWO_PI - log
        )

    def log_density(self, x: Numbers) -> jax.Array:
        standard = (x - self.mu) * (1 / self.sigma)
        return -(standard**2) / 2 - jnp.log(self.sigma) - _LOG_ROOT_TWO_PI

    def log_survival(self, x: Numbers) -> jax.Array:
        return special.log_ndtr((self.mu - x) / self.sigma)

    def mean(self) -> Real:
        return self.mu

    def support(self) -> tuple[Real, Real]:
        return -math.inf, math.inf

    def _is_light(self) -> bool:
        return self._is_ours()


class LogNormal(PositiveLaw):
    """The law of exp(Y), where Y is normal with mean `mu` and standard deviation `sigma`."""

    mu: Real
    sigma: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("mu", self.mu)
        yield positive("sigma", self.sigma)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return jnp.exp(Normal(self.mu, self.sigma).generate(uniform))

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return jnp.exp(Normal(self.mu, self.sigma)._inverse(log_tail))

    def log_density(self, x: Numbers) -> jax.Array:
        log = jnp.log(_inside(x))
        return jnp.where(
            detach(x) > 0, Normal(self.mu, self.sigma).log_density(log) - log, -jnp.inf
        )

    def log_survival(self, x: Numbers) -> jax.Array:
        inside = Normal(self.mu, self.sigma).log_survival(jnp.log(_inside(x)))
        return jnp.where(detach(x) > 0, inside, 0.0)

    def mean(self) -> Real:
        return jnp.exp(self.mu + self.sigma**2 / 2)


class Uniform(Law):
    """The uniform law from `low` to `high`. Both move the support, so neither has a score."""

    low: Real
    high: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("low", self.low)
        yield finite("high", self.high)
        yield Requirement(self.low < self.high, "high must be above low", self.high)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self.low + (self.high - self.low) * uniform()

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return self.low - (self.high - self.low) * jnp.expm1(log_tail)

    def log_density(self, x: Numbers) -> jax.Array:
        inside = (x >= self.low) & (x <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        return jnp.log(jnp.clip((self.high - x) / (self.high - self.low), 0.0, 1.0))

    def mean(self) -> Real:
        return (self.low + self.high) / 2

    def support(self) -> tuple[Real, Real]:
        return self.low, self.high

    def _is_light(self) -> bool:
        return self._is_ours()
