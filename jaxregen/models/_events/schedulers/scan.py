"""The plainest scheduler: each step is a pass over all clocks, which hold their remaining times."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Mask, Number
from jaxregen._base.markers import order_key
from jaxregen._base.types import State
from jaxregen._ir.graph import Graph
from jaxregen._model.draw import Draw
from jaxregen._model.model import Step
from jaxregen.laws import is_discrete
from jaxregen.models._events.clocks import UNSET, ClockFamily, families_of
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.schedulers.base import (
    Dynamics,
    Scheduler,
    cancelled_clocks,
    cut_at_horizon,
    require_progress,
    time_to_horizon,
)
from jaxregen.models._events.schedulers.failure_biasing import (
    BiasedWeight,
    biased_times,
    update_weight,
)
from jaxregen.models._times import check_time

# Clocks with discrete laws tie if they differ by less than this share of their age.
_TIE = 1e-9


class ScanState(NamedTuple):
    physical: State
    #: By family, the time that each clock has left. None in a `Race`.
    readings: list[jax.Array] | None
    #: By family, how long each clock has run; None where nothing depends on that.
    ages: list[jax.Array | None]
    boosted: BiasedWeight | None


class NextEvent(NamedTuple):
    duration: jax.Array
    #: By family: true for the event, and the readings with every new clock set.
    hits: list[jax.Array]
    readings: list[jax.Array] | None
    #: By family, whether its clocks are scored as they run.
    censored: list[bool]


class ClockScan(Scheduler[ScanState]):
    def start(self, model: Dynamics, physical: State, draw: Draw) -> ScanState:
        physical = jax.tree.map(jnp.asarray, physical)
        families = families_of(model.clocks(physical))
        ages = [
            None if family.law.is_memoryless() and not varies else jnp.zeros(family.size)
            for family, varies in zip(families, laws_vary(model, physical), strict=True)
        ]
        boosted = BiasedWeight() if any(family.boost is not None for family in families) else None
        return ScanState(physical, [jnp.full(f.size, UNSET) for f in families], ages, boosted)

    def step(self, model: Dynamics, running: ScanState, draw: Draw) -> Step:
        state = running.physical
        clocks = model.clocks_before_horizon(state, time_to_horizon(draw))
        families = families_of(clocks)
        duration, hits, readings, censored = self._next_event(model, running, families, draw)
        elapsed, completes = cut_at_horizon(draw, duration)
        used = [family.used(elapsed) for family in families]
        for i, family in enumerate(families):
            if censored[i]:
                self._score(draw, family, running.ages[i], used[i], hits[i] & completes)

        masks = {
            name: jnp.concatenate(
                [hit for family, hit in zip(families, hits, strict=True) if family.name == name]
            ).reshape(clock.shape)
            for name, clock in clocks.items()
        }
        fired = Fired(masks, elapsed)
        after, measures = model.transition_with_measures(state, fired, draw.only_where(completes))
        require_progress(draw, duration < jnp.inf)
        kept = _running_on(model, state, fired, after, families, hits)
        regenerates, ages = jnp.asarray(model.returns(state, fired, after)), []
        for i, (keep, age) in enumerate(zip(kept, running.ages, strict=True)):
            if readings is not None:
                readings[i] = jnp.where(keep, jnp.abs(readings[i] - used[i]), UNSET)
            ages.append(None if age is None else jnp.where(keep, age + used[i], 0.0))
            regenerates &= True if age is None else ~jnp.any(keep)
        weight, boosted = None, running.boosted
        if boosted is not None:
            hits = [hit & completes for hit in hits]
            boosted = update_weight(families, running.ages, used, hits, elapsed, boosted)
            weight = boosted.weight
            if draw.horizon is None:
                reset = functools.partial(jnp.where, regenerates)
                boosted = jax.tree.map(reset, BiasedWeight(), boosted)
        running = ScanState(after, readings, ages, boosted)
        ends_period = model.ends_period(state, fired, after)
        return Step(running, regenerates, measures, duration, weight, ends_period)

    def _next_event(
        self, model: Dynamics, running: ScanState, families: list[ClockFamily], draw: Draw
    ) -> NextEvent:
        """Set the new clocks, and find the first listed of those that run out soonest."""
        assert running.readings is not None
        varies = laws_vary(model, running.physical)
        censored = list(map(functools.partial(_is_censored, draw), families, varies))
        readings = list(map(functools.partial(_set, draw), families, censored, running.readings))
        times = list(map(ClockFamily.time_left, families, readings))
        if running.boosted is not None:
            times = biased_times(draw, families, times, running.boosted)
        duration = functools.reduce(jnp.minimum, map(jnp.min, times))
        places, first, count = [], [], sum(family.size for family in families)
        for family, time, age in zip(families, times, running.ages, strict=True):
            places.append(sum(map(len, places)) + jnp.arange(family.size, dtype=jnp.int32))
            slack = _TIE * (age + duration) if age is not None and is_discrete(family.law) else None
            due = order_key(time) <= order_key(duration if slack is None else duration + slack)
            first.append(jnp.min(jnp.where(due, places[-1], count)))
        hits = [place == functools.reduce(jnp.minimum, first) for place in places]
        return NextEvent(duration, hits, readings, censored)

    def _score(
        self, draw: Draw, family: ClockFamily, age: jax.Array | None, used: jax.Array, fired: Mask
    ) -> None:
        """Score what a step shows of each clock: it lasted `used` longer, and perhaps ran out.

        The terms telescope to the density of a clock that runs out, and to the survival function
        of one that is cancelled or outlives the run (Nakayama and Shahabuddin 1998, equation 5).
        """
        law, end = family.law, used if age is None else age + used
        seen = jnp.where(fired, law.log_density(end), law.log_survival(end))
        draw.add_score(seen if age is None else seen - law.log_survival(age), family.running())


def laws_vary(model: Dynamics, state: State) -> list[bool]:
    """Whether the law of each family depends on the state."""

    def parameters(state: State) -> list[list[Number]]:
        return [jax.tree.leaves(family.law) for family in families_of(model.clocks(state))]

    graph = Graph(parameters, state)
    reached = graph.downstream(graph.inputs)
    return [not reached.isdisjoint(nodes) for nodes in graph.outputs]


def _is_censored(draw: Draw, family: ClockFamily, varies: bool) -> bool:
    """Whether a family is scored as it runs, and not by its density when it is set."""
    possible, horizon = not (varies or is_discrete(family.law)), draw.horizon
    if family.boost is not None:
        if not possible:
            raise ModelError(f"The boosted event {family.name!r} needs one law, with a density.")
        return True
    if horizon is not None:
        return possible and horizon.censor
    # An exponential clock that runs on into the next cycle must leave that part unscored.
    return possible and (family.cancellable or family.law.is_memoryless())


def _set(draw: Draw, family: ClockFamily, censored: bool, reading: jax.Array) -> jax.Array:
    """New clocks are set as a step starts, so that they belong to the cycle that they time."""
    new = family.active & (order_key(reading) < 0)
    sample = draw.unscored(family.law, new) if censored else draw(family.law, where=new)
    check_time(draw, f"the clock of {family.name!r}", family.law, sample)
    family.check_speed(draw)
    return jnp.where(new, sample, reading)


def _running_on(
    model: Dynamics,
    state: State,
    fired: Fired,
    after: State,
    families: list[ClockFamily],
    hits: list[jax.Array],
) -> list[jax.Array]:
    """By family, whether each clock keeps its reading through the event."""
    cancelled, kept = cancelled_clocks(model, state, fired, after), []
    for family, later, hit in zip(families, families_of(model.clocks(after)), hits, strict=True):
        keep = family.active & later.active & ~hit
        if family.name in cancelled:
            keep &= ~family.part(cancelled[family.name], jnp.shape(fired[family.name]))
        kept.append(keep)
    return kept
