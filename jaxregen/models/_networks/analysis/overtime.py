"""The load of a station whose servers finish their customers after their shifts have ended.

Number the servers, so that server j is on duty while the schedule has j or more. A stint is a
stretch of time in which one server is on duty. Each function gives a lower bound on the load, so
that no stable station is refused.
"""

import math
from collections import Counter
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxregen.laws import Law
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models.toolkit import Real, is_built_in, is_traced

# The times at which laws are cut off, as shares of the period.
_CUTS = np.geomspace(1e-7, 4, 8192)


def load(shifts: Schedule, rates: Sequence[Real], laws: Sequence[Law]) -> Real:
    """Customers come at `rates`, and their services have `laws`."""
    if any(count is None for count in shifts.values):
        return 0.0
    xp = jnp if is_traced((rates, laws, shifts)) else np
    means = [law.mean() for law in laws]
    work = sum(xp.where(r > 0, r * m, 0.0) for r, m in zip(rates, means, strict=True))
    if is_traced(shifts):
        # Only the plainest bound. A run that passes it and is unstable stalls, and the sharper
        # bounds below, on the host, then say why.
        return work / jnp.max(jnp.array(shifts.values))
    if min(shifts.values) == max(shifts.values) or (xp is np and not work >= shifts.mean()):
        return work / shifts.mean()
    if all(law.is_memoryless() for law in laws):
        longest = xp.max(xp.array(means))
        extra = _stints(shifts).total() * longest if xp is jnp else _overtime(shifts, longest)
        return work / xp.minimum(shifts.mean() + extra / shifts.period, max(shifts.values))
    cuts = _CUTS * shifts.period
    pairs = [(rate, law) for rate, law in zip(rates, laws, strict=True) if is_built_in(law)]
    longer = sum(rate * xp.exp(xp.asarray(law.log_survival(cuts))) for rate, law in pairs)
    # With fixed times, a station that just meets these bounds is stable.
    bound = xp.nanmax(xp.maximum(*_bounds(shifts, cuts, longer + 0 * cuts))) * (1 - 1e-6)
    return xp.maximum(bound, work / max(shifts.values))


def _bounds(shifts: Schedule, cuts: np.ndarray, longer: Real) -> tuple[Real, Real]:
    """Two loads for each cut t, from the rate at which services `longer` than t arrive.

    In a stint of length L a server starts at most ceil(L / t) of those. And if all services were
    cut off at t, those that it starts would take at most L + t.
    """
    stints, always = _stints(shifts), min(shifts.values) * shifts.period
    starts = always / cuts + sum(n * np.ceil(length / cuts) for length, n in stints.items())
    cut_work = (longer * np.diff(cuts, prepend=0.0)).cumsum()
    time = shifts.mean() * shifts.period + stints.total() * cuts
    return longer * shifts.period / starts, cut_work * shifts.period / time


def _from(shifts: Schedule, first: int) -> list[tuple[int, float]]:
    """The servers and the length of each shift of one period, from the shift `first`."""
    parts = list(zip(shifts.values, np.diff(shifts.ends, prepend=0.0).tolist(), strict=True))
    return parts[first:] + parts[:first]


def _stints(shifts: Schedule) -> Counter[float]:
    """How many stints of each length end in a period."""
    parts = _from(shifts, int(np.argmin(shifts.values)))
    now, began, found = 0.0, list[float](), Counter[float]()
    for servers, length in [*parts, parts[0]]:
        found.update(now - start for start in began[servers:])
        began, now = began[:servers] + [now] * (servers - len(began)), now + length
    return found


def _overtime(shifts: Schedule, mean: Real) -> float:
    """The mean overtime in a period, with exponential services and a line that never empties.

    All servers are busy in the largest shift. From then on the number busy is a pure death process
    that stops at the number on duty, so that its survivors have a binomial law.
    """
    busy, law, total = np.array([max(shifts.values)]), np.ones(1), 0.0
    for servers, length in _from(shifts, int(np.argmax(shifts.values))):
        counts = np.arange(servers + 1, busy.max() + 1)[:, None]
        survive = special.bdtrc(np.minimum(counts - 1, busy), busy, math.exp(-length / mean))
        before, after = (counts <= busy) @ law, survive @ law
        # The process stays at a count k for mean / k on average, with k - servers in overtime.
        total += mean * (before - after) @ (1 - servers / counts[:, 0])
        law = -np.diff([1.0, *after, 0.0])
        busy, law = servers + np.flatnonzero(law > 1e-15), law[law > 1e-15]
    return total
