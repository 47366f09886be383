"""Importance sampling for event models: a boost adds to the hazard of a clock.

With the hazard h + b in place of h, a path has the likelihood ratio exp(integral of b) times
h / (h + b) at each boosted event. This needs nothing of a law but its hazard.

A constant boost would let the weights grow exponentially in a long stay, and one that stopped would
leave the rest of that stay unsampled, with an interval that does not show it. So a boost fades: it
is divided by 1 + s, where s is its integral so far, and the exponential factor is just 1 + s.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxregen._draw import Draw
from jaxregen._markers import frozen
from jaxregen.models._clocks import Bank


class Boosted(NamedTuple):
    weight: Any = 1.0
    #: 1 + s.
    fading: Any = 1.0


def _total(banks: list[Bank]) -> Any:
    return sum(jnp.sum(bank.boost) for bank in banks if bank.boost is not None)


def hastened(draw: Draw, banks: list[Bank], times: list[Any], boosted: Boosted) -> list[Any]:
    """The time to each event, once its clock has raced its boost."""
    total, earlier = _total(banks), []
    for bank, time in zip(banks, times, strict=True):
        if bank.boost is not None:
            growth = jnp.exp(-jnp.log(draw._uniform(time.shape)) * total / bank.boost)
            extra = (growth - 1) * boosted.fading / total
            time = jnp.where((bank.boost > 0) & (extra < time), extra, time)
        earlier.append(time)
    return earlier


def reweighed(
    banks: list[Bank], ages: list[Any], used: list[Any], hits: list[Any], elapsed: Any, old: Boosted
) -> Boosted:
    fading = old.fading + frozen(_total(banks) * elapsed)
    weight = old.weight * fading / old.fading
    for bank, age, more, hit in zip(banks, ages, used, hits, strict=True):
        if bank.boost is not None:
            end = more if age is None else age + more
            hazard = jnp.exp(bank.law.log_density(end) - bank.law.log_survival(end))
            hazard = hazard if bank.speed is None else hazard * bank.speed
            own = frozen(1 / (1 + bank.boost / (fading * hazard)))
            weight *= jnp.min(jnp.where(hit & (bank.boost > 0), own, 1.0))
    return Boosted(weight, fading)
