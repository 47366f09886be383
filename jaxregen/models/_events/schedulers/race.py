"""Exponential clocks as one race, which takes two random numbers for any number of events.

The path has the same law as with clocks, and so has its score. A small change of a rate moves it
in another way, so pathwise derivatives and differences keep the clocks.
"""

import jax
import jax.numpy as jnp

from jaxregen._base.indexing import Mask
from jaxregen._base.markers import detach
from jaxregen._base.types import State
from jaxregen._model.draw import Draw
from jaxregen.models._events.clocks import ClockFamily, families_of
from jaxregen.models._events.schedulers.base import Dynamics
from jaxregen.models._events.schedulers.scan import ClockScan, NextEvent, ScanState, laws_vary


def can_race(model: Dynamics, state: State) -> bool:
    """A speed that is an array of floats may hold a parameter, and a rate of 0 has no score."""
    families = families_of(clocks := model.clocks(state))
    speeds = (clock.speed for clock in clocks.values())
    whole = all(isinstance(s, float) or jnp.result_type(s).kind in "biu" for s in speeds)
    plain = all(family.law.is_memoryless() and family.boost is None for family in families)
    several = sum(family.size for family in families) > 2
    return whole and plain and several and not any(laws_vary(model, state))


class Race(ClockScan):
    """Gillespie's direct method: draw the time from the total rate, and then the event."""

    def start(self, model: Dynamics, physical: State, draw: Draw) -> ScanState:
        physical = jax.tree.map(jnp.asarray, physical)
        return ScanState(physical, None, [None for _ in families_of(model.clocks(physical))], None)

    def _next_event(
        self, model: Dynamics, running: ScanState, families: list[ClockFamily], draw: Draw
    ) -> NextEvent:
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
        return NextEvent(duration, hits, None, [True] * len(families))

    def _score(
        self, draw: Draw, family: ClockFamily, age: jax.Array | None, used: jax.Array, fired: Mask
    ) -> None:
        """This has the slope of log(rate) - rate * time, and needs no division in each lane."""
        rates = _rates(family)
        draw.add_score((jnp.where(fired, detach(1 / rates), 0.0) - used) * rates)


def _rates(family: ClockFamily) -> jax.Array:
    return -family.law.log_survival(jnp.ones(family.size))
