"""Quantiles of a law that has only a survival function: the least x with log S(x) <= log_tail."""

import jax
import jax.numpy as jnp

from jaxregen.laws._base import Law
from jaxregen.laws._numerics import Bound

# Newton's method has this many steps. The bisection after it needs at most 64.
_NEWTON, _MOST = 40, 110


def _halfway(low: jax.Array, high: jax.Array) -> jax.Array:
    """The float that has as many floats between it and `low` as between it and `high`."""
    whole = jnp.iinfo(f"int{8 * low.dtype.itemsize}")

    def ordered(bits: jax.Array) -> jax.Array:
        return jnp.where(bits < 0, bits ^ whole.max, bits)

    a, b = (ordered(jax.lax.bitcast_convert_type(x, whole.dtype)) for x in (low, high))
    return jax.lax.bitcast_convert_type(ordered((a & b) + ((a ^ b) >> 1)), low.dtype)


def _bracket(law: Law, log_tail: jax.Array, low: Bound, high: Bound) -> tuple[jax.Array, jax.Array]:
    least, greatest = law.support()
    vast = float(jnp.finfo(log_tail.dtype).max) ** 0.5
    low = jnp.maximum(jnp.maximum(least, -vast), -vast if low is None else low)
    high = jnp.minimum(jnp.minimum(greatest, vast), vast if high is None else high)
    shape = jnp.broadcast_shapes(log_tail.shape, law.batch_shape, low.shape, high.shape)
    return jnp.full(shape, low, log_tail.dtype), jnp.full(shape, high, log_tail.dtype)


def bisection_quantile(law: Law, log_tail: jax.Array, low: Bound, high: Bound) -> jax.Array:
    """To the last bit, in a fixed number of steps. It finds the points of a discrete law too."""

    def halve(
        ends: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        middle = _halfway(*ends)
        short = law.log_survival(middle) > log_tail
        return (jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)), None

    ends = _bracket(law, log_tail, low, high)
    return jax.lax.scan(halve, ends, length=8 * log_tail.dtype.itemsize + 1)[0][1]


def newton_quantile(law: Law, log_tail: jax.Array, low: Bound, high: Bound) -> jax.Array:
    """For a law with a density. It steps in log(-log S) against log x, in which most laws of times
    are nearly linear. A step that would leave the bracket halves it instead."""
    eps = float(jnp.finfo(log_tail.dtype).eps)
    origin = law.support()[0]

    def improve(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        turn, done, x, low, high = search
        log_survival = law.log_survival(x)
        short = log_survival > log_tail
        low, high = jnp.where(short, x, low), jnp.where(short, high, x)
        hazard = jnp.exp(law.log_density(x) - log_survival)
        step = jnp.log(log_tail / log_survival) * -log_survival / hazard
        step = jnp.where(origin > -jnp.inf, (x - origin) * jnp.expm1(step / (x - origin)), step)
        level = jnp.abs(log_survival - log_tail) <= 8 * eps
        step = jnp.where(level, 0.0, step)
        close = level | (jnp.abs(step) <= eps**0.6 * jnp.abs(x))
        good = close | ((x + step > low) & (x + step < high) & (turn < _NEWTON))
        near = (turn < 12) & (high - low < 1e6 * jnp.abs(x))
        middle = jnp.where(near, (low + high) / 2, _halfway(low, high))
        after = jnp.where(done, x, jnp.where(good, x + step, middle))
        return turn + 1, done | close | ~(jnp.abs(after - x) > 0), after, low, high

    low, high = _bracket(law, log_tail, low, high)
    x = jnp.clip(law.mean() if law._is_built_in() else 1.0, low, high).astype(low.dtype)
    start = (jnp.asarray(0), jnp.zeros(x.shape, bool), x, low, high)
    return jax.lax.while_loop(lambda s: (s[0] < _MOST) & ~jnp.all(s[1]), improve, start)[2]
