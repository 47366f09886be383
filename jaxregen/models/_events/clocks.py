"""The clocks of an event model: how they are set, run down and scored."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.component import is_float
from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Mask, Number
from jaxregen._base.markers import detach
from jaxregen._base.types import Array
from jaxregen._model.draw import Draw
from jaxregen.laws import Deterministic, Law

#: The reading of a clock that is not set.
UNSET = -1.0
_AT_ONCE = Deterministic(0.0)


@dataclasses.dataclass(frozen=True)
class Clock:
    """An event, or a vector of events, as it stands in one state.

    Attributes:
        law: The law of the clock when it is set; or a list, with a law for each event. With None
            the event occurs as soon as it is active: list it first.
        active: Whether the event can occur. The clock is set when this becomes true and after the
            event occurs, and is cancelled when this becomes false.
        speed: How fast the clock runs down. At 0 it keeps its reading, as in pre-emption.
        boost: For importance sampling, a rate of extra occurrences, which weights make up for.
        cancellable: False promises that the clock is never cancelled. `steady_state` then scores
            it by its density, which costs less than its survival function.
    """

    law: Law | Sequence[Law] | None
    active: Mask = True
    speed: Number = 1.0
    boost: Number | None = None
    cancellable: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        law = _AT_ONCE if self.law is None else self.law
        own = law.batch_shape if isinstance(law, Law) else (len(law),)
        return np.broadcast_shapes(own, jnp.shape(self.active), jnp.shape(self.speed))


class ClockFamily(NamedTuple):
    """Neighbouring events of one `Clock` whose laws are of one family, as vectors."""

    name: str
    span: slice
    law: Law
    active: jax.Array
    #: None if it is always 1.
    speed: jax.Array | None
    boost: jax.Array | None
    cancellable: bool

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    def part(self, whole: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(whole, shape).reshape(-1)[self.span]

    def running(self) -> jax.Array:
        return self.active if self.speed is None else self.active & (self.speed > 0)

    def check_speed(self, draw: Draw) -> None:
        if self.speed is not None:
            holds = ~self.active | ((self.speed >= 0) & (self.speed < jnp.inf))
            draw.require(holds, f"the speed of {self.name!r} must be finite and not negative")

    def time_left(self, reading: jax.Array) -> jax.Array:
        if self.speed is not None:
            reading = reading / jnp.where(self.speed > 0, self.speed, 1.0)
        return jnp.where(self.running(), reading, jnp.inf)

    def used(self, elapsed: Number) -> jax.Array:
        return jnp.where(self.active, elapsed if self.speed is None else self.speed * elapsed, 0.0)


def checked_shapes(clocks: Mapping[str, Clock]) -> dict[str, tuple[int, ...]]:
    if not isinstance(clocks, Mapping) or not clocks:
        raise ModelError('`clocks` must return Clocks by name: {"repair": Clock(self.repair)}.')
    return {name: _checked_shape(name, clock) for name, clock in clocks.items()}


def families_of(clocks: Mapping[str, Clock]) -> list[ClockFamily]:
    families = []
    for name, shape in checked_shapes(clocks).items():
        clock = clocks[name]
        unit = isinstance(clock.speed, int | float) and clock.speed == 1
        first = 0
        for law, size in _like_laws(_AT_ONCE if clock.law is None else clock.law, math.prod(shape)):
            family = ClockFamily(
                name, slice(first, first + size), law, jnp.ones(()), None, None, True
            )
            family = family._replace(
                active=family.part(clock.active, shape),
                speed=None if unit else family.part(clock.speed, shape).astype(float),
                cancellable=clock.cancellable,
            )
            if clock.boost is not None:
                boost = jnp.where(family.running(), family.part(clock.boost, shape), 0.0)
                family = family._replace(boost=detach(boost))
            families.append(family)
            first += size
    return families


def _checked_shape(name: str, clock: Clock) -> tuple[int, ...]:
    laws = getattr(clock, "law", 0)
    laws = laws if isinstance(laws, list | tuple) else [_AT_ONCE if laws is None else laws]
    if not isinstance(clock, Clock) or not all(isinstance(law, Law) for law in laws):
        raise ModelError(f"The event {name!r} must be a Clock with a law or a list of laws.")
    if jnp.result_type(clock.active) != jnp.bool_:
        raise ModelError(f"`active` of the event {name!r} must be boolean: write a comparison.")
    try:
        shape = clock.shape
    except ValueError:
        shape = None
    if shape is None or len(shape) > 1 or (laws is clock.law and shape != (len(laws),)):
        raise ModelError(
            f"The law, `active` and `speed` of {name!r} must be vectors of one length."
        )
    return shape


def _like_laws(laws: Law | Sequence[Law], size: int) -> list[tuple[Law, int]]:
    """Runs of like laws as one law with vector parameters, which is drawn in one operation."""
    if isinstance(laws, Law):
        return [(laws, size)]

    def family(law: Law) -> Hashable:
        numbers, rest = eqx.partition(law, is_float)
        stackable = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(numbers))
        return jax.tree.flatten(rest) if stackable else id(law)

    def stacked(*leaves: Array) -> Array:
        return leaves[0] if all(leaf is leaves[0] for leaf in leaves) else jnp.stack(leaves)

    def floats_stacked(*leaves: Array) -> Array:
        return stacked(*leaves) if is_float(leaves[0]) else leaves[0]

    runs = (list(run) for _, run in itertools.groupby(laws, family))
    return [(jax.tree.map(floats_stacked, *run), len(run)) for run in runs]
