"""A queue through one day, with an arrival rate and a speed for each period."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxregen._base.component import Real, fixed
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Model, Ratio, Step
from jaxregen.laws import Deterministic, Empirical
from jaxregen.models import Queue


class Day(Model):
    """A queue that starts empty. A step is one customer.

    A customer's place is the number of arrivals expected before it. Places are a renewal process,
    so people who come in groups do so at any rate. All servers share one speed, so on a clock that
    runs at that speed this is a plain `Queue`. The last speed holds after closing.
    """

    speeds: Real
    servers: int
    #: The length of each period, and the arrivals expected by each edge of one.
    lengths: Real = fixed()
    expected: Real = fixed()
    #: Samples of the gaps between places, with a mean of 1, and of the service times.
    gaps: Real = fixed()
    services: Real = fixed()

    def start(self, draw: Draw) -> tuple[Any, list[Any]]:
        return draw(Empirical(self.gaps)), self._queue(1.0).start(draw)

    def step(self, state: tuple[Any, list[Any]], draw: Draw) -> Step:
        place, work = state
        following = place + draw(Empirical(self.gaps))
        now, then = self._passed(place), self._passed(following)
        step = self._queue(jnp.sum((then - now) * self.speeds)).step(work, draw)
        # What each period can do of the work ahead of this customer, and so how long it takes.
        room = jnp.cumsum(self.lengths * self.speeds)[:-1] - jnp.sum(now * self.speeds)
        done = jnp.clip(room, 0, step.measures["wait"])
        done = jnp.concatenate([jnp.zeros(1), done, step.measures["wait"][None]])
        wait = jnp.sum((done[1:] - done[:-1]) / self.speeds)
        period = (self.expected[:-1] <= place) & (place < self.expected[1:])
        measures = {
            "by_period": Ratio(wait * period, period | (self.expected[:-1] == self.expected[1:])),
            "wait": Ratio(wait * period.any(), period.any()),
            "closed": Ever(following >= self.expected[-1]),
        }
        return Step((following, step.state), False, measures)

    def _queue(self, gap: Any) -> Queue:
        return Queue(Deterministic(gap), Empirical(self.services), self.servers)

    def _passed(self, place: Any) -> jax.Array:
        """The seconds of each period that have gone by."""
        counts = jnp.maximum(self.expected[1:] - self.expected[:-1], 1e-300)
        return jnp.clip((place - self.expected[:-1]) / counts, 0, 1) * self.lengths
