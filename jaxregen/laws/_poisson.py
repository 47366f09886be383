"""The Poisson law, sampled by inversion, so that a count never falls as the rate rises."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxregen._base.component import Real, Requirement, positive
from jaxregen.laws._base import Uniforms
from jaxregen.laws._conditioning import restriction
from jaxregen.laws._discrete import DiscreteLaw
from jaxregen.laws._numerics import Bound, Numbers

#: Below this rate, adding up the masses is the quicker way.
SMALL = 20.0
#: The error bound of `expansion` holds for normal quantiles up to this size.
REACH = 4.5

#: A count, and whether it may be wrong.
Guess = tuple[jax.Array, jax.Array]


def expansion(rate: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The x whose floor is the quantile at the normal quantile `z`, and a bound on its error.

    It is the Cornish-Fisher series of the incomplete gamma function's inverse in its shape. Only a
    draw that is within the bound of a whole number needs that function itself (Giles 2016).
    """
    root, square = rate**0.5, z * z
    x = rate + root * z + (2 + square) * (1 / 6 - z * (1 / (72 * root)))
    return x, (4 + square * (2 + square)) * (1 / (160 * rate))


def _by_expansion(rate: jax.Array, below: jax.Array, above: jax.Array) -> Guess:
    z = special.ndtri(jnp.minimum(below, above))
    z = jnp.where(below < above, z, -z)
    x, error = expansion(rate, z)
    eps = float(jnp.finfo(x.dtype).eps)
    unsure = (jnp.abs(x - jnp.round(x)) <= error + 4 * eps * x) | (jnp.abs(z) > REACH)
    # Past this rate, the distribution function is rounded by more than the series errs.
    unsure &= rate < eps**-0.4
    return jnp.maximum(jnp.floor(x), 0.0), unsure


def _by_summing(rate: jax.Array, below: jax.Array, above: jax.Array) -> Guess:
    margin = 256 * jnp.finfo(below.dtype).eps  # Rounding may keep the sum this far short of 1.
    target = jnp.where(rate < SMALL, jnp.minimum(below, 1 - margin), 0.0)

    def four_more(walk: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, term, mass, total = walk
        for _ in range(4):
            count, term = count + (total < target), term + 1
            mass = mass * (rate / term)
            total = total + mass
        return count, term, mass, total

    first = jnp.exp(-rate)
    start = (jnp.zeros_like(target), jnp.zeros((), target.dtype), first, first)
    walk = jax.lax.while_loop(lambda walk: jnp.any(walk[3] < target), four_more, start)
    return walk[0], above < margin * (1e4 if margin < 1e-10 else 1)


def _corrected(
    guess: Guess, rate: jax.Array, below: jax.Array, above: jax.Array | None = None
) -> jax.Array:
    """Walks from each unsure count to the least one whose distribution function reaches `below`."""

    def move(guess: Guess) -> Guess:
        count, unsure = guess
        shapes = jnp.stack([jnp.maximum(count, 1), count + 1])
        with jax.numpy_rank_promotion("allow"):
            short = special.gammaincc(shapes, rate) < below
            if above is not None:
                short = jnp.where(below < above, short, special.gammainc(shapes, rate) > above)
        step = jnp.where(short[1], 1, jnp.where((count > 0) & ~short[0], -1, 0))
        moved = jnp.where(unsure, count + step, count)
        return moved, jnp.abs(moved - count) > 0

    return jax.lax.while_loop(lambda guess: jnp.any(guess[1]), move, guess)[0]


def _corrected_in_chunks(guess: Guess, *arrays: jax.Array) -> jax.Array:
    """The same for a long sample, whose few unsure counts are gathered first."""
    shape, size = guess[0].shape, guess[0].size
    flat = [jnp.broadcast_to(array, shape).ravel() for array in arrays]

    def some(guess: Guess) -> Guess:
        count, unsure = guess
        (places,) = jnp.nonzero(unsure, size=size // 128 + 1, fill_value=jnp.argmax(unsure))
        found = _corrected((count[places], unsure[places]), *(array[places] for array in flat))
        return count.at[places].set(found), unsure.at[places].set(False)

    start = (guess[0].ravel(), guess[1].ravel())
    return jax.lax.while_loop(lambda guess: jnp.any(guess[1]), some, start)[0].reshape(shape)


def quantile(
    rate: Numbers, *chances: jax.Array, correct: Callable[..., jax.Array] = _corrected
) -> jax.Array:
    """The count at a chance. For a far upper tail, give 1 less that chance as well."""
    below, above = (*chances, 1 - chances[0])[:2]
    rate = jnp.asarray(rate, below.dtype)
    count, unsure = _by_summing(rate, below, above)
    large = rate >= SMALL

    def expanded() -> Guess:
        far, doubt = _by_expansion(rate, below, above)
        return jnp.where(large, far, count), jnp.where(large, doubt, unsure)

    unsure = jnp.broadcast_to(unsure, count.shape)
    count, doubt = jax.lax.cond(jnp.any(large), expanded, lambda: (count, unsure))
    # A draw that is masked out may have any rate.
    sound = (rate > 0) & (count < 2.0**31) & (below > 0) & (above > 0)
    return correct((count, doubt & sound), rate, *chances)


@jax.jit
def _many(rate: Real, u: jax.Array) -> jax.Array:
    return quantile(rate, u, correct=_corrected_in_chunks).astype(jnp.int32)


class Poisson(DiscreteLaw):
    """The Poisson law with mean `rate`."""

    rate: Real

    def requirements(self) -> Iterator[Requirement]:
        yield positive("rate", self.rate)
        yield Requirement(
            self.rate <= 2e9, "rate must be at most 2e9, for counts of 32 bits", self.rate
        )

    def generate(self, uniform: Uniforms) -> jax.Array:
        return quantile(self.rate, uniform()).astype(jnp.int32)

    def _generate_many(self, uniform: Uniforms) -> jax.Array:
        u = uniform()
        return _many(self.rate, u) if u.size else u.astype(jnp.int32)

    def log_density(self, x: Numbers) -> jax.Array:
        count = jnp.round(jnp.asarray(x, dtype=float))
        inside = count * jnp.log(self.rate) - self.rate - special.gammaln(jnp.abs(count) + 1)
        return jnp.where((count >= 0) & jnp.isclose(x, count, rtol=1e-6), inside, -jnp.inf)

    def log_survival(self, x: Numbers) -> jax.Array:
        count = jnp.floor(jnp.maximum(x, 0.0))
        return jnp.where(x < 0, 0.0, jnp.log(special.gammainc(count + 1, self.rate)))

    def mean(self) -> Real:
        return self.rate

    def support(self) -> tuple[Real, Real]:
        return 0.0, math.inf

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        return quantile(self.rate, -jnp.expm1(log_tail), jnp.exp(log_tail))

    def _swaps(self, x: jax.Array) -> tuple[Numbers, Numbers]:
        return x[..., None] + 1, jnp.asarray(self.rate)[..., None]

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        # k P(k) = rate P(k - 1).
        lower = (None if end is None else end - 1 for end in (low, high))
        return self.rate * jnp.exp(
            restriction(self, *lower).log_mass - restriction(self, low, high).log_mass
        )
