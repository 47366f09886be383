"""The gamma law's survival function, with a slope in the shape that every back end can compile."""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxregen.laws._numerics import Numbers


def log_upper_gamma(shape: Numbers, x: Numbers) -> jax.Array:
    """log P(X > x) for Gamma(shape, 1)."""
    return _log_upper(jnp.asarray(shape, float), jnp.asarray(x, float))


@jax.custom_jvp
def _log_upper(shape: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.log(special.gammaincc(shape, x))


def _tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (shape, x), value = primals, _log_upper(*primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        # A central difference, good to about 1e-10 in float64.
        step = float(jnp.finfo(value.dtype).eps) ** (1 / 3) * shape / jnp.sqrt(1 + shape)
        slope = (_log_upper(shape + step, x) - _log_upper(shape - step, x)) / (2 * step)
        tangent += jnp.where(jnp.isfinite(slope), slope, 0.0) * tangents[0]
    if not isinstance(tangents[1], SymbolicZero):
        hazard = jnp.exp((shape - 1) * jnp.log(x) - x - special.gammaln(shape) - value)
        tangent -= jnp.where(jnp.isfinite(hazard), hazard, 0.0) * tangents[1]
    return value, tangent


_log_upper.defjvp(_tangent, symbolic_zeros=True)
