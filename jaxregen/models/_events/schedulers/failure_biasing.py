"""Importance sampling by failure biasing: a `Clock.boost` adds to the hazard of a clock.

With the hazard h + b in place of h, a path has the likelihood ratio exp(integral of b) times
h / (h + b) at each boosted event. This needs nothing of a law but its hazard.

A constant boost would let the weights grow exponentially in a long stay, and one that stopped would
leave the rest of that stay unsampled, with an interval that does not show it. So a boost fades: it
is divided by 1 + s, where s is its integral so far, and the exponential factor is just 1 + s.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._base.indexing import Number
from jaxregen._base.markers import detach
from jaxregen._model.draw import Draw
from jaxregen.models._events.clocks import ClockFamily


class BiasedWeight(NamedTuple):
    weight: Number = 1.0
    #: 1 + s.
    fading: Number = 1.0


def _total(families: list[ClockFamily]) -> Number:
    return sum(jnp.sum(family.boost) for family in families if family.boost is not None)


def biased_times(
    draw: Draw, families: list[ClockFamily], times: list[jax.Array], boosted: BiasedWeight
) -> list[jax.Array]:
    """The time to each event, once its clock has raced its boost."""
    total, earlier = _total(families), []
    for family, time in zip(families, times, strict=True):
        if family.boost is not None:
            growth = jnp.exp(-jnp.log(draw.uniform(time.shape)) * total / family.boost)
            extra = (growth - 1) * boosted.fading / total
            time = jnp.where((family.boost > 0) & (extra < time), extra, time)
        earlier.append(time)
    return earlier


def update_weight(
    families: list[ClockFamily],
    ages: list[jax.Array | None],
    used: list[jax.Array],
    hits: list[jax.Array],
    elapsed: Number,
    old: BiasedWeight,
) -> BiasedWeight:
    fading = old.fading + detach(_total(families) * elapsed)
    weight = old.weight * fading / old.fading
    for family, age, more, hit in zip(families, ages, used, hits, strict=True):
        if family.boost is not None:
            end = more if age is None else age + more
            hazard = jnp.exp(family.law.log_density(end) - family.law.log_survival(end))
            hazard = hazard if family.speed is None else hazard * family.speed
            own = detach(1 / (1 + family.boost / (fading * hazard)))
            weight *= jnp.min(jnp.where(hit & (family.boost > 0), own, 1.0))
    return BiasedWeight(weight, fading)
