"""A law restricted to an interval."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, _as_real, finite
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, LogParts, Uniforms
from jaxregen.laws._conditioning import mean_between, needs_search, restriction, sample_between
from jaxregen.laws._derived import Derived, greatest, least, probe, within
from jaxregen.laws._numerics import Bound, Numbers, compiled
from jaxregen.laws._tabulation import TABLE_SIZE, tabulated

_mean = compiled(mean_between)


@compiled
def _has_mass(law: Law, low: Bound, high: Bound) -> jax.Array:
    """Whether rounding and underflow leave enough of the probability between the bounds."""
    found = restriction(law, low, high)
    return (found.share > 1e-10) & (found.reach > -600)


@compiled
def _quantile(law: "Truncated", above: jax.Array) -> jax.Array:
    return law._sample_between(None, None, above)


class Truncated(Derived):
    """`law`, given that low <= X <= high. Either bound may be left out. Neither has a score.

    What lies outside is dropped, and not moved to the bounds. A law of your own that has a density
    must have no gap within its `support`.
    """

    law: Law
    low: Real | None = None
    high: Real | None = None

    def check_structure(self) -> None:
        for name, absent in (("low", -math.inf), ("high", math.inf)):
            if (bound := getattr(self, name)) is not None:
                bound = _as_real(f"Truncated.{name}", bound)
                unbounded = isinstance(bound, float) and bound == absent
                object.__setattr__(self, name, None if unbounded else bound)
        super().check_structure()

    def requirements(self) -> Iterator[Requirement]:
        for name, bound in (("low", self.low), ("high", self.high)):
            if bound is not None:
                yield finite(name, bound)
        if self.low is not None and self.high is not None:
            yield Requirement(self.low <= self.high, "high must not be below low", self.high)
        yield Requirement(
            _has_mass(self.law, self.low, self.high),
            "the law has no probability between low and high, or too little to compute with",
        )

    def _own_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(bound) for bound in (self.low, self.high) if bound is not None]

    def _narrowed(self, low: Bound, high: Bound) -> tuple[Bound, Bound]:
        return greatest(low, self.low), least(high, self.high)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._typed(self._sample_between(None, None, uniform()))

    def _generate_many(self, uniform: Uniforms) -> jax.Array:
        if self.batch_shape != () or not any(map(needs_search, within(self.law))):
            return self.generate(uniform)
        if (above := uniform()).size < 2 * TABLE_SIZE:
            return self._typed(_quantile(self, above))
        x = tabulated(functools.partial(_quantile, self), above.ravel(), not self.is_discrete())
        return self._typed(x.reshape(above.shape))

    def _typed(self, x: jax.Array) -> jax.Array:
        return x.astype(probe(self.law).dtype) if self.is_discrete() else x

    def _sample_between(self, low: Bound, high: Bound, above: jax.Array) -> jax.Array:
        low, high = self._narrowed(low, high)
        x = jnp.asarray(sample_between(self.law, low, high, above))
        # Rounding may leave a sample just outside.
        for bound, sign in ((low, 1), (high, -1)):
            if bound is not None:
                x = jnp.where(sign * detach(x) < sign * detach(bound), bound, x)
        return x

    def _slack(self, x: Numbers) -> Numbers:
        eps = jnp.finfo(jnp.result_type(float)).eps
        return 4 * eps * jnp.abs(detach(x)) if self._is_discrete() else 0.0

    def _log_parts(self, x: Numbers) -> LogParts:
        inside = True if self.low is None else x + self._slack(x) >= self.low
        inside &= True if self.high is None else x - self._slack(x) <= self.high
        log_mass = restriction(self.law, self.low, self.high).log_mass
        return jax.tree.map(
            lambda part: jnp.where(inside, part - log_mass, -jnp.inf), self.law._log_parts(x)
        )

    def log_survival(self, x: Numbers) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            inner = restriction(self.law, self.low, self.high).log_survival(
                self.law.log_survival(x)
            )
            if self.low is None:
                return inner
            return jnp.where(detach(x) + self._slack(x) < detach(self.low), 0.0, inner)

    def mean(self) -> Real:
        return _mean(self.law, self.low, self.high)

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        return mean_between(self.law, *self._narrowed(low, high))

    def support(self) -> tuple[Real, Real]:
        return self._narrowed(*self.law.support())

    def _nearest_atom(self, x: Numbers, slack: Numbers) -> Numbers:
        return self.law._nearest_atom(x, slack)

    def _log_below(self, log_bound: Real) -> Numbers | None:
        below = self.law._log_below(log_bound)
        return (
            None if below is None else below - restriction(self.law, self.low, self.high).log_mass
        )
