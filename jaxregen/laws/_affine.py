"""A law moved or stretched along the line."""

import abc
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, finite, positive
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, LogParts, Uniforms, generate_many, smallest_sample
from jaxregen.laws._conditioning import mean_between, sample_between
from jaxregen.laws._derived import Derived, ends_only_at, is_among
from jaxregen.laws._numerics import Bound, Numbers


class _Affine(Derived):
    """`law`, through the rising line `_forward`, whose inverse is `_backward`."""

    law: Law

    @abc.abstractmethod
    def _forward(self, x: Numbers) -> Numbers: ...

    @abc.abstractmethod
    def _backward(self, x: Numbers) -> Numbers: ...

    def _inner(self, x: Numbers, slack: Numbers = 0.0) -> Numbers:
        """`_backward`; but going out and back may leave a point a hair short, which this mends."""
        if not self._is_discrete():
            return self._backward(x)
        inner, eps = self._backward(x), jnp.finfo(jnp.result_type(float)).eps
        rounding = 4 * eps * (jnp.abs(inner) + jnp.abs(self._backward(0.0)))
        return self.law._nearest_atom(
            inner, detach(rounding + self._backward(slack) - self._backward(0.0))
        )

    def _inner_bounds(self, low: Bound, high: Bound) -> tuple[Bound, Bound]:
        return None if low is None else self._inner(low), None if high is None else self._inner(
            high
        )

    def generate(self, uniform: Uniforms) -> Numbers:
        return self._forward(self.law.generate(uniform))

    def _generate_many(self, uniform: Uniforms) -> Numbers:
        return self._forward(generate_many(self.law, uniform))

    def log_survival(self, x: Numbers) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            return self.law.log_survival(self._inner(x))

    def mean(self) -> Real:
        return self._forward(self.law.mean())

    def _sample_between(self, low: Bound, high: Bound, above: jax.Array) -> Numbers:
        return self._forward(sample_between(self.law, *self._inner_bounds(low, high), above))

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        return self._forward(mean_between(self.law, *self._inner_bounds(low, high)))

    def _nearest_atom(self, x: Numbers, slack: Numbers) -> Numbers:
        return self._forward(self._inner(x, slack))

    def _weights(self) -> Numbers | None:
        return self.law._weights()


class Scaled(_Affine):
    """`factor` times a sample of `law`. It gives any law, `Empirical` too, a parameter to tune."""

    factor: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("factor", self.factor)

    def _own_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.factor)]

    def _forward(self, x: Numbers) -> Numbers:
        return self.factor * x

    def _backward(self, x: Numbers) -> Numbers:
        return x / self.factor

    def _log_parts(self, x: Numbers) -> LogParts:
        # A plain built-in law allows for this much rounding itself, which is cheaper.
        plain = self.law._is_built_in() and not isinstance(self.law, Derived)
        mass, density = self.law._log_parts(self._backward(x) if plain else self._inner(x))
        return mass, None if density is None else density - jnp.log(self.factor)

    def support(self) -> tuple[Real, Real]:
        # The points of a discrete law move even when its two ends do not.
        still = () if self._is_discrete() else (0, math.inf)
        low, high = (
            end if is_among(end, still) else self._forward(end) for end in self.law.support()
        )
        return low, high

    def _without_score(self) -> list[Numbers]:
        smooth = ends_only_at(self.law, (0, math.inf))
        return super()._without_score() + ([] if smooth else [self.factor])

    def _log_below(self, log_bound: Real) -> Numbers | None:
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

    def _forward(self, x: Numbers) -> Numbers:
        return x + self.shift

    def _backward(self, x: Numbers) -> Numbers:
        return x - self.shift

    def _log_parts(self, x: Numbers) -> LogParts:
        inner = self._inner(x)
        mass, density = self.law._log_parts(inner)
        # The sum loses a sample that is tiny beside the shift. It is known only to be that small.
        eps = jnp.finfo(jnp.result_type(float)).eps
        bound = 64 * eps * jnp.abs(detach(self.shift)) + smallest_sample()
        if density is None or (below := self.law._log_below(jnp.log(bound))) is None:
            return mass, density
        return mass, jnp.where(jnp.abs(detach(inner)) < bound, below - jnp.log(bound), density)

    def support(self) -> tuple[Real, Real]:
        low, high = (x if is_among(x, [math.inf]) else self._forward(x) for x in self.law.support())
        return low, high

    def _without_score(self) -> list[Numbers]:
        smooth = ends_only_at(self.law, [math.inf])
        return super()._without_score() + ([] if smooth else [self.shift])
