"""What a law is."""

import abc
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Component, Real, is_float
from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import detach
from jaxregen.laws._numerics import Bound, Numbers
from jaxregen.laws._sampler import read_sampler

#: Each call returns a fresh array of uniforms, strictly between 0 and 1, in the sample's shape.
Uniforms: TypeAlias = Callable[[], jax.Array]
#: The log of the probability of a point, and of the density; None for one that a law lacks.
LogParts: TypeAlias = tuple[Numbers | None, Numbers | None]


class Law(Component):
    """A probability distribution. Its floats are parameters.

    A new law needs `generate` and `log_survival`. Give `support` too, or it gets no score; and
    `mean`, so that a queue can check its stability. A discrete law gets a score only if it also
    gives `log_density`; see `is_discrete`.

    Examples:
        >>> class Lomax(Law):
        ...     index: float
        ...     def generate(self, uniform):
        ...         return uniform() ** (-1 / self.index) - 1
        ...     def log_survival(self, x):
        ...         return -self.index * jnp.log1p(x)
        ...     def support(self):
        ...         return 0.0, jnp.inf
        ...     def mean(self):
        ...         return 1 / (self.index - 1)
        >>> round(float(Lomax(index=3).log_density(1.0)), 4)
        -1.674
    """

    @abc.abstractmethod
    def generate(self, uniform: Uniforms, /) -> Numbers:
        """Turn a fixed number of calls to `uniform()` into a sample."""

    @abc.abstractmethod
    def log_survival(self, x: Numbers, /) -> jax.Array:
        """log P(X > x)."""

    def log_density(self, x: Numbers, /) -> jax.Array:
        """The log of the density at `x`, or of the probability if the law is discrete.

        The default, for continuous laws, differentiates `log_survival`.
        """
        x = jnp.asarray(x, dtype=float)
        log_survival, slope = jax.jvp(self.log_survival, (x,), (jnp.ones_like(x),))
        return log_survival + jnp.log(-slope)

    def mean(self) -> Real:
        """The expected value."""
        raise ArgumentError(f"{type(self).__name__} has no mean: give it a method `mean(self)`.")

    def support(self) -> tuple[Real, Real]:
        """The least and the greatest value that the law can take.

        A parameter that appears in either has no score. The default is the safe one: no bounds
        are known, and any parameter may move them.
        """
        anywhere = jnp.inf + sum(jnp.sum(jnp.abs(leaf)) for leaf in _floats(self))
        return -anywhere, anywhere

    def is_discrete(self) -> bool:
        """Whether all the probability lies on separate points, so that `log_density` is a mass.

        The default reads the sampler: the law is discrete if the uniforms reach the sample only
        through comparisons, rounding or integers. Override it where that does not show.
        """
        return not self._is_ours() and read_sampler(self).discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one sample: by default that of the parameters, broadcast together."""
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in _floats(self)))

    def sample(self, key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
        """Samples for use outside a model. Inside one, call `draw(law)`."""
        shape = np.broadcast_shapes(self.batch_shape, shape)
        edge = jnp.finfo(jnp.result_type(float)).eps / 2

        def uniform() -> jax.Array:
            nonlocal key
            key, fresh = jax.random.split(key)
            return jax.random.uniform(fresh, shape) + edge

        with jax.numpy_rank_promotion("allow"):
            return jnp.broadcast_to(generate_many(self, uniform), shape)

    def _generate_many(self, uniform: Uniforms) -> Numbers:
        """`generate`, in the way that suits one long array."""
        return self.generate(uniform)

    def _log_parts(self, x: Numbers) -> LogParts:
        return (self.log_density(x), None) if self._is_discrete() else (None, self.log_density(x))

    def _nearest_atom(self, x: Numbers, slack: Numbers) -> Numbers:
        """For a discrete law, the point that is within `slack` of `x`; or else `x`."""
        whole = jnp.round(detach(x))
        return jnp.where(jnp.abs(detach(x) - whole) <= slack, whole, x)

    def _has_gaps(self) -> bool:
        """Whether the density may be 0 on a stretch within the support."""
        return False

    # `_conditioning` asks a built-in law for these three, and does without them where it gets None.

    def _inverse(self, log_tail: jax.Array) -> Numbers | None:
        """The least x at which `log_survival` is `log_tail` or less."""
        return None

    def _sample_between(self, low: Bound, high: Bound, above: jax.Array) -> Numbers | None:
        return None

    def _mean_between(self, low: Bound, high: Bound) -> Numbers | None:
        return None

    def _impossible(self) -> Numbers | None:
        """The sum of 1 + p over the probabilities p that are 0. No score sees them grow."""
        return None

    def _weights(self) -> Numbers | None:
        """For a choice among a few outcomes, their chances along a last axis."""
        return None

    def _swaps(self, x: jax.Array) -> tuple[Numbers, Numbers] | None:
        """Other outcomes for the sample `x`, and odds, along last axes. The derivative of E v(X) is
        the mean of the sum of d odds (v(other) - v(x))."""
        return None

    def _is_built_in(self) -> bool:
        """Whether the mean and the density are known to be those of the sampler."""
        inner = (part for part in vars(self).values() if isinstance(part, Law))
        return self._is_ours() and all(part._is_built_in() for part in inner)

    def _is_ours(self) -> bool:
        return type(self).__module__.startswith("jaxregen.")

    def _is_discrete(self) -> bool:
        # A law may have a field of this name, or declare `is_discrete = True`.
        declared: Callable[[], bool] | bool = self.is_discrete
        return bool(declared() if callable(declared) else declared)

    def _without_score(self) -> list[Numbers]:
        """Numbers that move the points of a discrete law, though `support` may not show it; or all
        its parameters, if it does not give the masses."""
        if self._is_ours() or not self._is_discrete():
            return []
        if type(self).log_density is Law.log_density:
            return _floats(self)
        return list(read_sampler(self).movers)

    def _log_below(self, log_bound: Real) -> Numbers | None:
        """The log of the chance of a sample below a tiny bound; None if samples never underflow."""
        return None

    def _log_likelihood(self, x: jax.Array) -> jax.Array:
        """`log_density`; but a sample that may have underflowed is known only to be that small."""
        bound = smallest_sample()
        density, below = self.log_density(x), self._log_below(math.log(bound))
        return density if below is None else jnp.where(jnp.abs(detach(x)) < bound, below, density)

    def _is_light(self) -> bool:
        """Whether the tails are known to be no heavier than an exponential's, at any parameters."""
        return False

    def is_memoryless(self) -> bool:
        """Whether the law is exponential, so that a clock of it can run on past a regeneration."""
        return False


def is_discrete(law: Law) -> bool:
    """What `law` says of itself, by a method or a class attribute. A mixture is if any part is."""
    return law._is_discrete()


def generate_many(law: Law, uniform: Uniforms) -> Numbers:
    """A long array of samples. A user's subclass may have replaced `generate`, which then holds."""
    return law._generate_many(uniform) if law._is_ours() else law.generate(uniform)


def smallest_sample() -> float:
    """A sample below this may have underflowed."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.9


def _floats(law: Law) -> list[Numbers]:
    return list(filter(is_float, jax.tree.leaves(law)))
