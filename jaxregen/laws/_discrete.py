"""Laws whose probability lies on separate points."""

import abc
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, finite, fixed, is_traced, probability
from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, Uniforms
from jaxregen.laws._numerics import Bound, Numbers

# Among more points than this, a sample is found by bisection.
_FEW = 32


def check_probabilities(owner: str, probs: Real, field: str = "probs", **alongside: Real) -> None:
    """Probabilities lie along the last axis, sum to 1, and match the arrays `alongside`."""
    if np.ndim(probs) == 0 or np.shape(probs)[-1] == 0:
        raise ArgumentError(f"{owner}: {field} must be a list of probabilities, but it is {probs}.")
    for name, other in alongside.items():
        if np.shape(other) != np.shape(probs) or np.ndim(probs) != 1:
            raise ArgumentError(
                f"{owner}: {name} and probs must be lists of one length, but their shapes are "
                f"{np.shape(other)} and {np.shape(probs)}."
            )
    if not is_traced(probs):
        total = np.sum(np.asarray(probs), axis=-1)
        if np.any(np.abs(total - 1) > 1e-6):
            raise ArgumentError(f"{owner}: {field} must sum to 1, but they sum to {total}.")


def weights(probs: Real, field: str = "probs") -> Requirement:
    holds = (probs >= 0).all(-1) & (probs.sum(-1) > 0) & (probs.sum(-1) < math.inf)
    return Requirement(holds, f"{field} must be probabilities: finite, 0 or more, not all 0", probs)


def normalized(probs: Real) -> jax.Array:
    return probs / jnp.sum(probs, axis=-1, keepdims=True)


def choose(probs: Real, u: jax.Array) -> jax.Array:
    """The index at which the running sum of `probs` passes `u`; never one of probability 0."""
    running = jnp.cumsum(probs, axis=-1)
    return jnp.sum((u * running[..., -1])[..., None] >= running[..., :-1], axis=-1, dtype=jnp.int32)


def zero_mass(probs: Real) -> jax.Array:
    """`Law._impossible`, with unequal weights so that no changes cancel."""
    unequal = np.sqrt(np.arange(2.0, np.shape(probs)[-1] + 2))
    return jnp.sum(jnp.where(probs == 0, 1 + normalized(probs), 0.0) * unequal, axis=-1)


def rise(slope: jax.Array, parameter: Numbers, mass: Numbers) -> jax.Array:
    """The size of the slope of a `zero_mass`, or 0 where it is mere rounding, as in 1 - x / x."""
    eps = jnp.finfo(slope.dtype).eps
    effect = jnp.abs(slope) * jnp.maximum(jnp.abs(parameter), eps ** (1 / 3))
    return jnp.where(effect <= 16 * eps * mass, 0.0, jnp.abs(slope))


def _matches(x: Numbers, points: Real) -> jax.Array:
    """Whether `x` is each of `points`, allowing for the rounding of a change of scale."""
    x = jnp.asarray(x, dtype=float)[..., None]
    return jnp.abs(x - _aligned_with(points, x)) <= 4 * jnp.finfo(x.dtype).eps * jnp.abs(x)


def _aligned_with(vector: Real, other: jax.Array) -> jax.Array:
    return jnp.expand_dims(vector, tuple(range(other.ndim - np.ndim(vector))))


def _log_mass(probs: Real, chosen: jax.Array) -> jax.Array:
    return jnp.log(
        jnp.sum(jnp.where(chosen, _aligned_with(normalized(probs), chosen), 0.0), axis=-1)
    )


class DiscreteLaw(Law):
    def is_discrete(self) -> bool:
        return True

    def _is_light(self) -> bool:
        return self._is_ours() and not isinstance(self, Discrete | Empirical)


class FiniteLaw(DiscreteLaw):
    """A law on a list of points."""

    @abc.abstractmethod
    def _points(self) -> tuple[Numbers, Numbers]:
        """The points and their weights, along last axes."""

    def _swaps(self, x: jax.Array) -> tuple[Numbers, Numbers] | None:
        weights = self._weights()
        return None if weights is None else (self._points()[0], normalized(weights))

    def _nearest_atom(self, x: Numbers, slack: Numbers) -> Numbers:
        points = detach(self._points()[0])
        near = jnp.abs(detach(x)[..., None] - points) <= jnp.asarray(slack)[..., None]
        return jnp.where(near.any(-1), jnp.max(jnp.where(near, points, -jnp.inf), -1), x)

    def _points_between(self, low: Bound, high: Bound) -> tuple[Numbers, Numbers]:
        points, masses = self._points()
        for bound, sign in ((low, 1), (high, -1)):
            if bound is not None:
                inside = sign * points >= sign * jnp.asarray(bound)[..., None]
                masses = jnp.where(inside, masses, 0.0)
        return points, masses

    def _sample_between(self, low: Bound, high: Bound, above: jax.Array) -> jax.Array:
        points, masses = self._points_between(low, high)
        if np.ndim(masses) == np.ndim(points) == 1 and np.size(points) > _FEW:
            running = jnp.cumsum(masses)
            index = jnp.searchsorted(running, (1 - above) * running[-1])
            return jnp.take(jnp.asarray(points), index, mode="clip")
        chosen = choose(masses, 1 - above)[..., None] == np.arange(np.shape(points)[-1])
        return jnp.sum(jnp.where(chosen, points, 0.0), axis=-1)

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        points, masses = self._points_between(low, high)
        return jnp.sum(normalized(masses) * points, axis=-1)


class Deterministic(FiniteLaw):
    """Always `value`. It moves the support, so it has no score."""

    value: Real

    def requirements(self) -> Iterator[Requirement]:
        yield finite("value", self.value)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return jnp.asarray(self.value)

    def log_density(self, x: Numbers) -> jax.Array:
        return jnp.where(jnp.isclose(x, self.value, rtol=1e-6, atol=0), 0.0, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        return jnp.where(x < self.value, 0.0, -jnp.inf)

    def mean(self) -> Real:
        return self.value

    def support(self) -> tuple[Real, Real]:
        return self.value, self.value

    def _points(self) -> tuple[Numbers, Numbers]:
        return jnp.asarray(self.value)[..., None], np.ones(1)


class Bernoulli(FiniteLaw):
    """True with probability `p`, else false."""

    p: Real

    def requirements(self) -> Iterator[Requirement]:
        yield probability("p", self.p)

    def generate(self, uniform: Uniforms) -> jax.Array:
        return uniform() < self.p

    def log_density(self, x: Numbers) -> jax.Array:
        return jnp.log(jnp.where(x == 1, self.p, jnp.where(x == 0, 1 - self.p, 0.0)))

    def log_survival(self, x: Numbers) -> jax.Array:
        return jnp.log(jnp.where(x < 0, 1.0, jnp.where(x < 1, self.p, 0.0)))

    def mean(self) -> Real:
        return self.p

    def support(self) -> tuple[Real, Real]:
        return 0.0, 1.0

    def _points(self) -> tuple[Numbers, Numbers]:
        return np.arange(2.0), self._weights()

    def _weights(self) -> jax.Array:
        return jnp.stack([1 - self.p, self.p], -1)

    def _swaps(self, x: jax.Array) -> tuple[Numbers, Numbers]:
        return ~x[..., None], jnp.where(x, -self.p, self.p)[..., None]

    def _impossible(self) -> jax.Array:
        return jnp.where(self.p == 0, 1 + self.p, jnp.where(self.p == 1, 2 - self.p, 0.0))


class _Choice(FiniteLaw):
    """Its points have the probabilities in its field `probs`."""

    def log_density(self, x: Numbers) -> jax.Array:
        points, probs = self._points()
        return _log_mass(probs, _matches(x, points))

    def log_survival(self, x: Numbers) -> jax.Array:
        (points, probs), x = self._points(), jnp.asarray(x)[..., None]
        return _log_mass(probs, x < _aligned_with(points, x))

    def mean(self) -> Real:
        points, probs = self._points()
        return normalized(probs) @ points

    def _weights(self) -> jax.Array:
        return jnp.asarray(self._points()[1])

    def _impossible(self) -> jax.Array:
        return zero_mass(self._points()[1])


class Categorical(_Choice):
    """The index `i` with probability `probs[..., i]`.

    The probabilities are divided by their sum, so the derivative with respect to one of them is
    that of raising it while all are scaled back to sum to 1.
    """

    probs: Real

    def check_structure(self) -> None:
        check_probabilities("Categorical", self.probs)

    def requirements(self) -> Iterator[Requirement]:
        yield weights(self.probs)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.probs)[:-1]

    def _indices(self) -> np.ndarray:
        return np.arange(float(np.shape(self.probs)[-1]))

    def generate(self, uniform: Uniforms) -> jax.Array:
        return choose(self.probs, uniform())

    def support(self) -> tuple[Real, Real]:
        return 0.0, float(self._indices()[-1])

    def _points(self) -> tuple[Numbers, Numbers]:
        return self._indices(), self.probs


class Discrete(_Choice):
    """`values[i]` with probability `probs[i]`, which are read as in `Categorical`."""

    values: Real
    probs: Real

    def check_structure(self) -> None:
        check_probabilities("Discrete", self.probs, values=self.values)

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement((abs(self.values) < math.inf).all(), "values must be finite", self.values)
        yield weights(self.probs)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def generate(self, uniform: Uniforms) -> jax.Array:
        return jnp.asarray(self.values)[choose(self.probs, uniform())]

    def support(self) -> tuple[Real, Real]:
        return self.values.min(), self.values.max()

    def _points(self) -> tuple[Numbers, Numbers]:
        return self.values, self.probs


class Empirical(FiniteLaw):
    """One of `data`, each as likely as any other. The data are not parameters: see `Scaled`."""

    data: Real = fixed()

    def check_structure(self) -> None:
        if np.ndim(self.data) != 1 or np.size(self.data) == 0:
            raise ArgumentError(
                "Empirical: data must be a list of one or more numbers, but its shape is "
                f"{np.shape(self.data)}."
            )

    def requirements(self) -> Iterator[Requirement]:
        yield Requirement((abs(self.data) < math.inf).all(), "data must be finite", self.data)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def generate(self, uniform: Uniforms) -> jax.Array:
        index = (uniform() * self.data.size).astype(jnp.int32)
        return jnp.take(jnp.asarray(self.data), index, mode="clip")

    def log_density(self, x: Numbers) -> jax.Array:
        return jnp.log(jnp.mean(_matches(x, self.data), axis=-1, dtype=float))

    def log_survival(self, x: Numbers) -> jax.Array:
        x = jnp.asarray(x)[..., None]
        return jnp.log(jnp.mean(x < _aligned_with(self.data, x), axis=-1, dtype=float))

    def mean(self) -> Real:
        return self.data.mean()

    def support(self) -> tuple[Real, Real]:
        return self.data.min(), self.data.max()

    def _points(self) -> tuple[Numbers, Numbers]:
        return self.data, jnp.ones(self.data.size)
