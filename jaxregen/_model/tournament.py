"""Many times, of which a step reads and replaces the least, without a pass over the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import whole_number
from jaxregen._base.markers import detach


class Tournament(NamedTuple):
    """Times from now, such as those at which servers come free, as a part of a model's state.

    Each method takes work that grows as the logarithm of their number: it is a tree of losers
    (Knuth 1998, section 5.4.1). The times are interchangeable, so the least is continuous in them
    all and IPA is valid, which it is not known to be after an `argmin`. Start with `zeros`.

    Example:
        >>> import jaxregen as rg
        >>> free = rg.Tournament.zeros(2).replace_least(5.0).replace_least(3.0).after(1.0)
        >>> float(free.least())
        2.0
    """

    #: Each time, and last the present, from an origin that moves up now and then.
    times: jax.Array
    #: Zeros that have the derivatives of `times`. Those need no origin, and so never a pass.
    shadows: jax.Array
    #: The place of the least time, and then that of the loser of each match, level by level.
    losers: jax.Array

    @classmethod
    def zeros(cls, count: int) -> "Tournament":
        """So many times, all 0."""
        count = whole_number("Tournament: count", count)
        size = 1 << (count - 1).bit_length()
        times = np.r_[np.zeros(count), np.full(size - count, np.inf), 0.0]
        # Each match is lost by the first place of its second half.
        widths = (size >> level for level in range(size.bit_length() - 1))
        losers = np.concatenate([[0], *(np.arange(width // 2, size, width) for width in widths)])
        return cls(jnp.asarray(times, float), jnp.zeros(size + 1), jnp.asarray(losers, "uint32"))

    def least(self, *, distinct: bool = False) -> jax.Array:
        """The least time, which is negative once it has passed.

        At a tie its derivative may be that of either time, so a model with atoms gets a warning.
        With `distinct` you vouch that times which matter never tie.
        """
        place = self._place(0)
        least = (self.times[place] - self.times[-1]) + (self.shadows[place] - self.shadows[-1])
        # The engine knows a clamp as a kink at which its rule for ties does not apply.
        return least if distinct else jax.lax.clamp(-np.inf, least, np.inf)

    def replace_least(self, time: Any) -> "Tournament":
        """With a finite `time` in place of the least."""
        size, place = len(self.losers), self._place(0)
        # The first place has its turn once in about `size` calls, and then pays for a pass.
        times = jax.lax.cond(place == 0, lambda x: x - x[-1], lambda x: x, self.times)
        best = times[-1] + detach(time)
        times = times.at[place].set(best)
        shadows = self.shadows.at[place].set(self.shadows[-1] + (time - detach(time)))
        losers, winner = self.losers, place
        for level in range(1, size.bit_length()):
            match = (place + size) >> level
            rival = losers[match] & (size - 1)
            wins = times[rival] < best
            losers = losers.at[match].set(jnp.where(wins, winner, rival))
            winner, best = jnp.where(wins, rival, winner), jnp.where(wins, times[rival], best)
        return Tournament(times, shadows, losers.at[0].set(winner))

    def after(self, elapsed: Any) -> "Tournament":
        """With each time less by `elapsed`."""
        times = self.times.at[-1].add(detach(elapsed))
        return Tournament(times, self.shadows.at[-1].add(elapsed - detach(elapsed)), self.losers)

    def in_order(self) -> jax.Array:
        """The times, sorted, and then infinities up to the next power of 2."""
        whole = self.times + self.shadows
        return jnp.sort(whole[:-1] - whole[-1])

    def _place(self, match: int) -> jax.Array:
        """The mask shows the compiler that it needs no check."""
        return self.losers[match] & (len(self.losers) - 1)
