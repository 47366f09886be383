"""What the laws that are made from other laws share."""

import abc
import functools
from collections.abc import Container, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, LogParts
from jaxregen.laws._numerics import Bound, Numbers, arrays_for


class Derived(Law):
    """A law made from the one in its field `law`, or from several `_parts`.

    It may have both points of positive probability and a density. The engine then takes it for
    discrete, since its samples can tie.
    """

    def _parts(self) -> tuple[Law, ...]:
        return (vars(self)["law"],)

    @abc.abstractmethod
    def _own_shapes(self) -> list[tuple[int, ...]]:
        """What its own parameters add to the shape of a sample."""

    def check_structure(self) -> None:
        name = type(self).__name__
        for part in self._parts():
            if not isinstance(part, Law):
                raise ArgumentError(f"{name}: law must be a law, but it is {part!r}.")
        shapes = [part.batch_shape for part in self._parts()] + self._own_shapes()
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ArgumentError(
                f"{name}: the shapes of its laws and parameters must broadcast, but are {shapes}."
            ) from None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(p.batch_shape for p in self._parts()), *self._own_shapes())

    @abc.abstractmethod
    def _log_parts(self, x: Numbers) -> LogParts: ...

    def log_density(self, x: Numbers) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            mass, density = self._log_parts(x)
        if mass is None or density is None:
            return jnp.asarray(density if mass is None else mass)
        return jnp.where(detach(mass) > -jnp.inf, mass, density)

    def is_discrete(self) -> bool:
        return all(law._is_discrete() for law in within(self) if not isinstance(law, Derived))

    def _is_discrete(self) -> bool:
        return any(part._is_discrete() for part in self._parts())

    def _is_built_in(self) -> bool:
        return self._is_ours() and all(part._is_built_in() for part in self._parts())

    def _is_light(self) -> bool:
        return self._is_ours() and all(part._is_light() for part in self._parts())

    def _has_gaps(self) -> bool:
        return any(part._has_gaps() for part in self._parts())

    def _impossible(self) -> Numbers | None:
        return self._parts()[0]._impossible()

    def _without_score(self) -> list[Numbers]:
        return [number for part in self._parts() for number in part._without_score()]


def within(law: Law) -> Iterator[Law]:
    """`law`, and all that it is made from."""
    yield law
    for part in law._parts() if isinstance(law, Derived) else ():
        yield from within(part)


def is_among(end: Numbers, sizes: Container[float]) -> bool:
    """Whether an end of a support is a constant of one of these absolute values."""
    return isinstance(end, int | float) and abs(end) in sizes


def ends_only_at(law: Law, sizes: Container[float]) -> bool:
    """Whether the law has a density, no part of which begins or ends elsewhere."""
    ends = (end for part in within(law) for end in part.support())
    return not law._is_discrete() and all(is_among(end, sizes) for end in ends)


def least(*values: Bound) -> Bound:
    """Of those that are not None."""
    given = [value for value in values if value is not None]
    return functools.reduce(arrays_for(*given).minimum, given) if given else None


def greatest(*values: Bound) -> Bound:
    given = [value for value in values if value is not None]
    return functools.reduce(arrays_for(*given).maximum, given) if given else None


class Probe(NamedTuple):
    uniforms: int
    dtype: np.dtype


def probe(law: Law) -> Probe:
    """How many uniforms a sample takes, and its type. Nothing is compiled."""
    calls = []

    def sample(u: jax.Array) -> jax.Array:
        return jnp.asarray(law.generate(lambda: calls.append(None) or u))

    found = jax.eval_shape(sample, jax.ShapeDtypeStruct(law.batch_shape, jnp.result_type(float)))
    return Probe(len(calls), found.dtype)
