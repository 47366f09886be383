"""Exponential clocks as one race, which takes two random numbers for any number of events.

The path has the same law as with clocks, and so has its score. A small change of a rate moves it
in another way, so pathwise derivatives and differences keep the clocks.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxregen._draw import Draw
from jaxregen._markers import OUTCOME, frozen
from jaxregen.models._clocks import Bank, Clock


def can_race(clocks: Mapping[str, Clock], banks: list[Bank]) -> bool:
    """A speed that is an array of floats may hold a parameter, and a rate of 0 has no score."""
    speeds = (clock.speed for clock in clocks.values())
    whole = all(isinstance(s, float) or jnp.result_type(s).kind in "biu" for s in speeds)
    plain = all(bank.law._memoryless() and bank.boost is None for bank in banks)
    return whole and plain and sum(bank.size for bank in banks) > 2


def race(draw: Draw, banks: list[Bank]) -> tuple[Any, list[jax.Array]]:
    """The time to the next event, and for each bank which of its events that is."""
    total, ends = 0.0, []
    for bank in banks:
        draw._admit(bank.law, bank.active)
        bank.check_speed(draw)
        rates = _rates(bank)
        rates = jnp.where(bank.running(), rates if bank.speed is None else rates * bank.speed, 0.0)
        for rate in jnp.unstack(rates):
            ends.append(total := total + rate)
    duration = OUTCOME.bind(-jnp.log(draw._uniform()) / total, discrete=False)
    ticket = draw._uniform() * total
    winner = OUTCOME.bind(sum((end <= ticket).astype(jnp.int32) for end in ends), discrete=True)
    first, hits = 0, []
    for bank in banks:
        hits.append(winner == first + jnp.arange(bank.size, dtype=jnp.int32))
        first += bank.size
    return duration, hits


def score_race(draw: Draw, bank: Bank, used: jax.Array, fired: jax.Array) -> None:
    """It has the slope of log(rate) - rate * time, and needs no division in each lane."""
    rates = _rates(bank)
    draw._score((jnp.where(fired, frozen(1 / rates), 0.0) - used) * rates)


def _rates(bank: Bank) -> jax.Array:
    return -bank.law.log_survival(jnp.ones(bank.size))
