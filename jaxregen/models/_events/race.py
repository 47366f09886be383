"""Exponential clocks as one race, which takes two random numbers for any number of events.

The path has the same law as with clocks, and so has its score. A small change of a rate moves it
in another way, so pathwise derivatives and differences keep the clocks.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxregen._base.markers import frozen
from jaxregen._model.draw import Draw
from jaxregen.models._events.clocks import Clock, ClockFamily


def can_race(clocks: Mapping[str, Clock], families: list[ClockFamily]) -> bool:
    """A speed that is an array of floats may hold a parameter, and a rate of 0 has no score."""
    speeds = (clock.speed for clock in clocks.values())
    whole = all(isinstance(s, float) or jnp.result_type(s).kind in "biu" for s in speeds)
    plain = all(family.law.is_memoryless() and family.boost is None for family in families)
    return whole and plain and sum(family.size for family in families) > 2


def race(draw: Draw, families: list[ClockFamily]) -> tuple[Any, list[jax.Array]]:
    """The time to the next event, and for each family which of its events that is."""
    total, ends, weights = 0.0, [], []
    for family in families:
        draw.sampled_by_hand(family.law, family.active)
        family.check_speed(draw)
        rates = _rates(family)
        rates = jnp.where(
            family.running(), rates if family.speed is None else rates * family.speed, 0.0
        )
        weights.append(rates)
        for rate in jnp.unstack(rates):
            ends.append(total := total + rate)
    duration = draw.outcome(-jnp.log(draw.uniform()) / total, discrete=False)
    ticket = draw.uniform() * total
    winner = sum((end <= ticket).astype(jnp.int32) for end in ends)
    winner = draw.outcome(winner, discrete=True, weights=jnp.concatenate(weights))
    first, hits = 0, []
    for family in families:
        hits.append(winner == first + jnp.arange(family.size, dtype=jnp.int32))
        first += family.size
    return duration, hits


def score_race(draw: Draw, family: ClockFamily, used: jax.Array, fired: jax.Array) -> None:
    """It has the slope of log(rate) - rate * time, and needs no division in each lane."""
    rates = _rates(family)
    draw.add_score((jnp.where(fired, frozen(1 / rates), 0.0) - used) * rates)


def _rates(family: ClockFamily) -> jax.Array:
    return -family.law.log_survival(jnp.ones(family.size))
