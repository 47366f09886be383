"""Finds a deadlock as it forms."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen.models.toolkit import Array, Index
from jaxregen.processes._code import Request
from jaxregen.processes._machine.memory import look_up
from jaxregen.processes._machine.state import Machine


def check_for_deadlock(m: Machine, request: Index) -> None:
    """A thread has just joined the line of `request`."""
    for members, message in m.build.deadlocks:
        with m.when(look_up(dict.fromkeys(members, True), request, False)):
            waiting = m.in_line[np.array(members, np.int32)]
            stuck = _stuck([m.code.requests[index] for index in members], waiting)
            m.draw.require(jnp.all(stuck == 0), message)


def _stuck(requests: list[Request], waiting: Array) -> Array:
    """Of the numbers `waiting` at the requests, those who will wait for ever.

    Suppose that all will. Then acquit each line whose need could be met without the units that the
    others hold, until no more can be acquitted.
    """
    pools = list(dict.fromkeys(pool for request in requests for pool in request.pools))
    width = max(len(request.options) for request in requests)
    holds = np.array([[request.holds.get(pool, 0) for pool in pools] for request in requests])
    # By request, option and resource: the most units that may be locked if it is to be met.
    slack = np.tile([pool.most for pool in pools], (len(requests), width, 1))
    for k, request in enumerate(requests):
        for place in range(width):
            for grip, amount in request.options[min(place, len(request.options) - 1)].claims:
                slack[k, place, pools.index(grip.pool)] -= amount

    def acquit(_: int, stuck: Array) -> Array:
        locked = jnp.sum(stuck[:, None] * holds.astype(np.int32), axis=0, dtype=np.int32)
        short = jnp.any(locked[None, None, :] > slack.astype(np.int32), axis=2)
        return jnp.where(jnp.all(short, axis=1), stuck, 0)

    return lax.fori_loop(0, len(requests), acquit, waiting)
