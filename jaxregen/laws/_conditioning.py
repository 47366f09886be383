"""A law given that low <= X <= high: its mass, samples and mean. A bound may be None."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxregen._base.markers import detach
from jaxregen.laws._base import Law
from jaxregen.laws._inversion import bisection_quantile, newton_quantile
from jaxregen.laws._numerics import (
    Bound,
    Numbers,
    all_frozen,
    log_sum,
    safe_log,
    share_between,
    with_implicit_tangent,
)

# The trapezoid rule in the logit of a place between two ends, which serves every scale at once.
_STEP = 0.125
_LOGITS = np.arange(-80, 30, _STEP)
_CELLS = 4096


class Restriction(NamedTuple):
    #: log P(X >= low) and log P(X > high).
    reach: Numbers
    beyond: Numbers

    @property
    def share(self) -> jax.Array:
        """P(X <= high | X >= low)."""
        return share_between(self.reach, self.beyond)

    @property
    def log_mass(self) -> Numbers:
        return self.reach + safe_log(self.share)

    def log_tail(self, above: Numbers) -> jax.Array:
        """The law's log-survival where the share `above` of the window lies higher."""
        share = self.share
        narrow = detach(share) < 0.5
        # Each form keeps its precision where the other loses it.
        lower = jnp.log1p(jnp.where(narrow, (above - 1) * share, 0.0))
        return jnp.add(self.reach, jnp.where(narrow, lower, jnp.log(1 - share + above * share)))

    def log_survival(self, inner: Numbers) -> jax.Array:
        """Within the window, from the law's own log-survival there."""
        rest = safe_log(share_between(inner, self.beyond))
        return jnp.where(detach(rest) > -jnp.inf, inner + rest - self.log_mass, -jnp.inf)


def restriction(law: Law, low: Bound, high: Bound) -> Restriction:
    reach = 0.0 if low is None else law.log_survival(low)
    if low is not None and law._is_discrete() and (mass := law._log_parts(low)[0]) is not None:
        reach = log_sum([reach, mass], [1.0, 1.0])
    return Restriction(reach, -jnp.inf if high is None else law.log_survival(high))


def needs_search(law: Law) -> bool:
    """Whether the law has no formula for its quantiles, and does not hand them to an inner law."""
    kind = type(law)
    lacks = kind._inverse is Law._inverse and kind._sample_between is Law._sample_between
    return lacks or not law._is_ours()


def sample_between(law: Law, low: Bound, high: Bound, above: jax.Array) -> Numbers:
    """The quantile that has the share `above` of the window over it."""
    ours = law._is_ours()
    if ours and (x := law._sample_between(low, high, above)) is not None:
        return x
    log_tail = restriction(law, low, high).log_tail(above)
    if ours and (x := law._inverse(log_tail)) is not None:
        return x
    if law._is_discrete():
        x = bisection_quantile(law, log_tail, low, high)
        info = jnp.finfo(x.dtype)
        return law._nearest_atom(x, 64 * info.eps * jnp.abs(x) + 2 * info.tiny)
    # The check for heavy tails cannot follow a loop of unknown length.
    solve = newton_quantile if law._is_light() or high is not None else bisection_quantile
    if law._has_gaps():  # The quantile jumps, which a search that is not detached tells the engine.
        return solve(law, log_tail, low, high)
    x = solve(*all_frozen((law, log_tail, low, high)))
    log_survival = law.log_survival(x)
    return with_implicit_tangent(x, log_survival - log_tail, law.log_density(x) - log_survival)


def mean_between(law: Law, low: Bound, high: Bound) -> Numbers:
    """The law's own formula, or else the integral of the survival function."""
    if law._is_ours() and (mean := law._mean_between(low, high)) is not None:
        return mean
    ends = (jnp.shape(end) for end in (low, high) if end is not None)
    shape = np.broadcast_shapes(law.batch_shape, *ends)

    def leading(vector: Numbers) -> jax.Array:
        return jnp.asarray(vector, float).reshape(-1, *[1] * len(shape))

    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    extremes = jnp.broadcast_to(leading(np.array([1 - eps**0.8, eps**1.5])), (2, *shape))
    first, last = detach(sample_between(*all_frozen((law, low, high, extremes))))
    if law._is_discrete():  # Cells of a power of 2 are exact for a range of whole numbers.
        weights = 2 ** jnp.ceil(jnp.log2(jnp.maximum(last - first, eps) / _CELLS))
        x = first + weights * leading(np.arange(_CELLS) + 0.5)
    else:
        places = special.expit(_LOGITS)
        weights = (last - first) * leading(_STEP * places * special.expit(-_LOGITS))
        x = first + (last - first) * leading(places)
    survival = jnp.exp(restriction(law, low, high).log_survival(law.log_survival(x)))
    return first + jnp.sum(weights * survival, axis=0)
