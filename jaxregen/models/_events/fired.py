"""The event that has just occurred."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import Index, Number
from jaxregen._base.types import Array


class Fired(dict[str, Any]):
    """For each name of `EventModel.clocks`, booleans shaped as its clock: true for the event."""

    def __init__(
        self,
        masks: Mapping[str, Array],
        elapsed: Number = 0.0,
        indices: Mapping[str, Index] | None = None,
    ) -> None:
        super().__init__(masks)
        self._elapsed, self._indices = elapsed, dict(indices or {})
        #: Whether `elapsed` has been asked for.
        self._is_timed = False

    @property
    def elapsed(self) -> Number:
        """The time since the event before."""
        self._is_timed = True
        return self._elapsed

    @elapsed.setter
    def elapsed(self, time: Number) -> None:
        self._elapsed = time

    def index(self, name: str) -> Index:
        """Which of the events called `name` it is; or their number, if it is none of them."""
        if name not in self._indices:
            mask = jnp.ravel(self[name])
            places = np.arange(len(mask), dtype=np.int32)
            return jnp.min(jnp.where(mask, places, len(mask)))
        return self._indices[name]

    def of(self, name: str) -> Any:
        """Whether it is one of the events called `name`. It is false for a name that has none."""
        return name in self and self.index(name) < np.size(self[name])

    @classmethod
    def from_masks(cls, masks: Mapping[str, Array]) -> "Fired":
        """The event that a plain dict of booleans stands for. A `Fired` stays as it is."""
        return masks if isinstance(masks, Fired) else cls(masks)


# As a tree it is a plain dict of its masks.
jax.tree_util.register_pytree_node(
    Fired,
    lambda fired: ([fired[name] for name in sorted(fired)], tuple(sorted(fired))),
    lambda names, masks: Fired(dict(zip(names, masks, strict=True))),
)
