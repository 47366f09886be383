"""What a law is."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._component import Component, Real, is_float
from jaxregen._errors import ArgumentError

#: Each call returns a fresh array of uniforms, strictly between 0 and 1, in the sample's shape.
Uniforms: TypeAlias = Callable[[], jax.Array]


class Law(Component):
    """A probability distribution. Its floats are parameters.

    A new law needs `generate` and `log_survival`. Give `support` too, or it gets no score; and
    `mean`, so that a queue can check its stability.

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
    def generate(self, uniform: Uniforms, /) -> Any:
        """Turn a fixed number of calls to `uniform()` into a sample."""

    @abc.abstractmethod
    def log_survival(self, x: Any, /) -> jax.Array:
        """log P(X > x)."""

    def log_density(self, x: Any, /) -> jax.Array:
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
            return jnp.broadcast_to(self.generate(uniform), shape)

    def _impossible(self) -> Any:
        """The sum of 1 + p over the probabilities p that are 0. No score sees them grow."""
        return None

    def _is_built_in(self) -> bool:
        """Whether the mean and the density are known to be those of the sampler."""
        inner = (part for part in vars(self).values() if isinstance(part, Law))
        ours = type(self).__module__.startswith("jaxregen.")
        return ours and all(part._is_built_in() for part in inner)

    def _is_discrete(self) -> bool:
        return False

    def _memoryless(self) -> bool:
        return False


def _floats(law: Law) -> list[Any]:
    return list(filter(is_float, jax.tree.leaves(law)))
