"""A gamma sampler without rejection, smooth in the shape.

For a shape a >= 1 the quantile is a * exp(s * q(s, r)), where s = 1 / sqrt(a) and r is a
stretched form of the probability. q is smooth on a rectangle, so one polynomial serves every
shape, and autodiff of it gives the pathwise derivative. The relative error of a quantile is below
1e-7 for probabilities from 1e-6 to 1 - 1e-6, and below 1e-4 in the tails beyond.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxregen.laws._base import Uniforms
from jaxregen.laws._numerics import Numbers

_SHAPE_TERMS, _PROBABILITY_TERMS = 16, 36
# With v^2 = -log(4 u (1 - u)), r is v / sqrt(_STRETCH + v^2), scaled to reach 1 at the last float.
_STRETCH = 16.0
_REACH = 6 / (_STRETCH + 36) ** 0.5


@functools.cache
def _coefficients() -> np.ndarray:
    """q as a power series in 2 s - 1 (rows) and r (columns), interpolated at Chebyshev points."""
    shape_nodes, nodes = chebyshev.chebpts1(_SHAPE_TERMS), chebyshev.chebpts1(_PROBABILITY_TERMS)
    s = (shape_nodes[:, None] + 1) / 2
    squared = _STRETCH / ((nodes * _REACH) ** -2 - 1)
    tail = np.exp(-squared) / (2 + 2 * np.sqrt(-np.expm1(-squared)))
    lower, upper = special.gammaincinv(s**-2, tail), special.gammainccinv(s**-2, tail)
    q = np.log(np.where(nodes < 0, lower, upper) * s**2) / s
    series = chebyshev.chebfit(nodes, q.T, _PROBABILITY_TERMS - 1).T
    series = chebyshev.chebfit(shape_nodes, series, _SHAPE_TERMS - 1)
    for axis in (0, 1):
        series = np.apply_along_axis(chebyshev.cheb2poly, axis, series)
    return series


def _horner(terms: Sequence[Numbers], x: jax.Array) -> Numbers:
    return functools.reduce(lambda total, term: total * x + term, reversed(terms))


def log_quantile(shape: Numbers, u: jax.Array) -> jax.Array:
    """The log of the `u` quantile of Gamma(shape, 1), for a shape of 1 or more."""
    s = jnp.asarray(shape**-0.5)[None]
    table = _coefficients().reshape(_SHAPE_TERMS, _PROBABILITY_TERMS, *[1] * (s.ndim - 1))
    powers = list(s * _horner(list(table), 2 * s - 1))
    squared = jnp.abs(jnp.log(4 * u * (1 - u)))
    r = jnp.sign(u - 0.5) * jnp.sqrt(squared / (_STRETCH + squared)) * (1 / _REACH)
    # Four interleaved Horner chains keep the processor's pipelines full.
    fourth = (r * r) ** 2
    chains = [_horner(powers[start::4], fourth) for start in range(4)]
    return jnp.log(shape) + _horner(chains, r)


def standard_gamma(shape: Numbers, uniform: Uniforms) -> jax.Array:
    """A sample of Gamma(shape, 1), as Gamma(shape + 1, 1) * U ** (1 / shape)."""
    return jnp.exp(log_quantile(shape + 1, uniform()) + jnp.log(uniform()) * (1 / shape))
