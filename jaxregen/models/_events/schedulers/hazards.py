"""The rates at which the clocks of an event model run out, and bounds on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.errors import UniformizationError, Violation
from jaxregen._base.indexing import Index, Mask, Number, get, pick
from jaxregen._base.markers import detach
from jaxregen._model.draw import Draw
from jaxregen.laws import Law, Scaled
from jaxregen.laws._continuous import PositiveLaw
from jaxregen.models._events.law_table import LawGroup
from jaxregen.models._events.schedulers.clock_index import ClockIndex

# A hazard is tabulated at these multiples of its law's mean, which the bits of a float number. In
# each cell it should lie within a margin of its values at the ends.
_LEAST, _MOST, _BITS, _MARGIN = -30, 16, 3, 1.01
_AGES = np.outer(2.0 ** np.arange(_LEAST, _MOST), 1 + np.arange(2**_BITS) / 2**_BITS).ravel()
# Below those ages, and past this log survival, a hazard is cut off at its bound.
_TAIL = -30.0
_TOO_SHARP = Violation(
    "the hazard rate of a clock has a peak that is too sharp for phantoms", UniformizationError
)


def has_hazard(law: Law) -> bool:
    """Whether a clock of it may run out at any age, at a rate that we can bound."""
    if type(law) is Scaled:
        return has_hazard(law.law)
    return law.is_memoryless() or (isinstance(law, PositiveLaw) and law._is_built_in())


class Hazards:
    """The hazard rates of all clocks, at a speed of 1."""

    def __init__(self, lookup: ClockIndex) -> None:
        self._kinds = [kind for kind, _ in lookup.kinds]
        self._tables = [(k, _Table.of(k)) for k in self._kinds if not k.law.is_memoryless()]
        #: For each clock and one more: a bound on its hazard, and whether that varies with its age.
        self.peaks, self.ageing = jnp.zeros(lookup.size + 1), np.zeros(lookup.size + 1, bool)
        for kind in (kind for kind in self._kinds if kind.law.is_memoryless()):
            self._bound(kind, detach(_hazard(kind.law, np.ones(kind.count))))
        for kind, table in self._tables:
            self._bound(kind, jnp.max(table.highs, axis=1))
            self.ageing |= kind.rows < kind.count

    def _bound(self, kind: LawGroup, peaks: jax.Array) -> None:
        self.peaks += jnp.where(kind.rows < kind.count, get(peaks, kind.rows), 0.0)

    def at(self, number: Index, age: Number) -> jax.Array:
        parts = (kind.at(number) for kind in self._kinds)
        return functools.reduce(
            jnp.add, (pick(own, _hazard(law, age), 0.0) for law, own, _ in parts)
        )

    def exceeds(self, draw: Draw, number: Index, age: Number, share: Number, where: Mask) -> Mask:
        """Whether the hazard is above a `share` of its bound. A table mostly settles that."""
        level, above = share * get(self.peaks, number), share < 1
        for kind, table in self._tables:
            law, mine, row = kind.at(number)
            low, high = table.around(row, age)

            def exactly(
                draw: Draw, law: Law = law, low: jax.Array = low, high: jax.Array = high
            ) -> jax.Array:
                hazard = detach(_hazard(law, age))
                draw.require(((hazard >= low) & (hazard <= high)) | (low == 0), _TOO_SHARP)
                return level < hazard

            unsure = where & mine & (level >= low) & (level < high)
            above = draw.seldom(unsure, exactly, pick(mine, level < low, above))
        return where & above


class _Table(NamedTuple):
    """For each law of a kind, and each cell of ages: bounds on the hazard."""

    scales: jax.Array
    lows: jax.Array
    highs: jax.Array

    @classmethod
    def of(cls, kind: LawGroup) -> "_Table":
        with jax.numpy_rank_promotion("allow"):
            means = detach(jnp.broadcast_to(kind.law.mean(), (1, kind.count)))
            ages = _AGES[:, None] * means
            hazards, tails = (
                detach(x).T for x in (_hazard(kind.law, ages), kind.law.log_survival(ages))
            )
        ends = hazards[:, :-1], hazards[:, 1:]
        known = (tails[:, :-1] > _TAIL) & jnp.isfinite(ends[0] + ends[1])
        lows = jnp.where(known, jnp.minimum(*ends) / _MARGIN, 0.0)
        highs = jnp.where(known, jnp.maximum(*ends) * _MARGIN, 0.0)
        # Where nothing is known, and in a first and a last cell that reach to 0 and to infinity.
        peaks = jnp.max(highs, axis=1, keepdims=True)
        highs = jnp.concatenate([peaks, jnp.where(known, highs, peaks), peaks], axis=1)
        return cls(1 / means[0], jnp.pad(lows, ((0, 0), (1, 1))), highs)

    def around(self, row: Index, age: Number) -> tuple[jax.Array, jax.Array]:
        info, (count, cells) = jnp.finfo(jnp.result_type(float)), self.lows.shape
        bits = lax.bitcast_convert_type(age * get(self.scales, row), jnp.result_type(int))
        cell = (bits >> (info.nmant - _BITS)) - ((info.maxexp - 1 + _LEAST) << _BITS) + 1
        place = jnp.minimum(row, count - 1) * cells + jnp.clip(cell, 0, cells - 1)
        return get(self.lows.ravel(), place), get(self.highs.ravel(), place)


def _hazard(law: Law, age: Number) -> jax.Array:
    with jax.numpy_rank_promotion("allow"):
        if law.is_memoryless():
            return -law.log_survival(jnp.ones(jnp.shape(age)))
        return jnp.exp(law.log_density(age) - law.log_survival(age))
