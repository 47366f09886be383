"""A law moved or stretched along the line."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, finite, positive
from jaxregen._base.markers import frozen
from jaxregen.laws._base import Law, LogParts, Uniforms, generate_many, smallest_sample
from jaxregen.laws._conditioning import mean_between, sample_between
from jaxregen.laws._derived import Derived, ends_only_at, is_among


class _Affine(Derived):
    """`law`, through the rising line `_out`, whose inverse is `_back`."""

    law: Law

    @abc.abstractmethod
    def _out(self, x: Any) -> Any: ...

    @abc.abstractmethod
    def _back(self, x: Any) -> Any: ...

    def _inner(self, x: Any, slack: Any = 0.0) -> Any:
        """`_back`; but going out and back may leave a point a hair short, which this mends."""
        if x is None or not self._is_discrete():
            return None if x is None else self._back(x)
        inner, eps = self._back(x), jnp.finfo(jnp.result_type(float)).eps
        rounding = 4 * eps * (jnp.abs(inner) + jnp.abs(self._back(0.0)))
        return self.law._snapped(inner, frozen(rounding + self._back(slack) - self._back(0.0)))

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._out(self.law.generate(uniform))

    def _generate_many(self, uniform: Uniforms) -> jax.Array:
        return self._out(generate_many(self.law, uniform))

    def log_survival(self, x: Any) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            return self.law.log_survival(self._inner(x))

    def mean(self) -> Real:
        return self._out(self.law.mean())

    def _sample_between(self, low: Any, high: Any, above: jax.Array) -> jax.Array:
        return self._out(sample_between(self.law, self._inner(low), self._inner(high), above))

    def _mean_between(self, low: Any, high: Any) -> Any:
        return self._out(mean_between(self.law, self._inner(low), self._inner(high)))

    def _snapped(self, x: Any, slack: Any) -> Any:
        return self._out(self._inner(x, slack))

    def _weights(self) -> Any:
        return self.law._weights()


class Scaled(_Affine):
    """`factor` times a sample of `law`. It gives any law, `Empirical` too, a parameter to tune."""

    factor: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("factor", self.factor)

    def _own_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.factor)]

    def _out(self, x: Any) -> Any:
        return self.factor * x

    def _back(self, x: Any) -> Any:
        return x / self.factor

    def _log_parts(self, x: Any) -> LogParts:
        # A plain built-in law allows for this much rounding itself, which is cheaper.
        plain = self.law._is_built_in() and not isinstance(self.law, Derived)
        mass, density = self.law._log_parts(self._back(x) if plain else self._inner(x))
        return mass, None if density is None else density - jnp.log(self.factor)

    def support(self) -> tuple[Real, Real]:
        # The points of a discrete law move even when its two ends do not.
        still = () if self._is_discrete() else (0, math.inf)
        low, high = (end if is_among(end, still) else self._out(end) for end in self.law.support())
        return low, high

    def _without_score(self) -> list[Any]:
        smooth = ends_only_at(self.law, (0, math.inf))
        return super()._without_score() + ([] if smooth else [self.factor])

    def _log_below(self, log_bound: Real) -> Any:
        return self.law._log_below(log_bound - jnp.log(self.factor))

    def is_memoryless(self) -> bool:
        return self.law.is_memoryless()


class Shifted(_Affine):
    """A sample of `law` plus `shift`, such as a least time. `shift` may be negative."""

    shift: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("shift", self.shift)

    def _own_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.shift)]

    def _out(self, x: Any) -> Any:
        return x + self.shift

    def _back(self, x: Any) -> Any:
        return x - self.shift

    def _log_parts(self, x: Any) -> LogParts:
        inner = self._inner(x)
        mass, density = self.law._log_parts(inner)
        # The sum loses a sample that is tiny beside the shift. It is known only to be that small.
        eps = jnp.finfo(jnp.result_type(float)).eps
        bound = 64 * eps * jnp.abs(frozen(self.shift)) + smallest_sample()
        if (below := self.law._log_below(jnp.log(bound))) is None:
            return mass, density
        return mass, jnp.where(jnp.abs(frozen(inner)) < bound, below - jnp.log(bound), density)

    def support(self) -> tuple[Real, Real]:
        low, high = (x if is_among(x, [math.inf]) else self._out(x) for x in self.law.support())
        return low, high

    def _without_score(self) -> list[Any]:
        smooth = ends_only_at(self.law, [math.inf])
        return super()._without_score() + ([] if smooth else [self.shift])
