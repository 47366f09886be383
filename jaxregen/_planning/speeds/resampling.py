"""Resampled data, with the parameters that show how much a short log leaves uncertain."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, fixed
from jaxregen.laws import Empirical
from jaxregen.laws._numerics import Numbers


class Resampled(Empirical):
    """The data, at no tilt. A tilt would weigh each value by exp(tilt . features(value)).

    The features are orthonormal over the data, so another sample as large would look like tilts
    with variance 1 / size each. The variance of a mean is then its squared gradient over the size:
    the infinitesimal jackknife, kept to smooth effects. A tilt has a score and nothing else.
    """

    tilt: Real = eqx.field(kw_only=True)
    #: The features are this matrix times 1 and three powers of the value over `unit`.
    basis: Real = fixed()
    unit: Real = fixed()

    def log_density(self, x: Numbers) -> jax.Array:
        weights = self.tilt @ self.basis
        return jnp.asarray(sum(w * p for w, p in zip(weights, _powers(x / self.unit), strict=True)))


def _powers(x: Numbers) -> list[Numbers]:
    return [x * 0 + 1, x**0.5, x, x * x]


def resampled(data: np.ndarray) -> Resampled:
    powers = np.array(_powers(data / data.mean()))
    means = powers.mean(axis=1)
    variances, vectors = np.linalg.eigh(np.cov(powers[1:], bias=True))
    kept = variances > 1e-10 * max(variances.max(), 1e-10)
    features = (vectors * kept / np.sqrt(np.where(kept, variances, 1))).T
    basis = np.c_[-features @ means[1:], features]
    return Resampled(data, basis, data.mean(), tilt=np.zeros(3))
