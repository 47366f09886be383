"""Takes out of each lane's sums what its control variates explain.

A lane is corrected with coefficients fitted to the other lanes. Those are independent of its own
controls, so the correction has mean 0 exactly (Nelson 1990, splitting), and the corrected lanes go
through the same ratio estimator and jackknife as plain ones.
"""

import operator
from collections.abc import Sequence
from types import ModuleType

import jax
import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._statistics.significance import critical

_LANES_FOR_EACH = 6
# The arrays of so many regressions stay in the processor's cache.
_VARIANTS_AT_ONCE = 128
# A lane that pins its own fit this much shows tails too heavy for a regression.
_LEVERAGE = 0.8


def norm(rows: Array) -> Array:
    """The root of the sum of squares along the first axis, without underflow or overflow."""
    largest = abs(rows).max(axis=0, keepdims=True)
    with np.errstate(invalid="ignore"):
        return largest[0] * ((rows / (largest + (largest == 0))) ** 2).sum(axis=0) ** 0.5


def corrected(xp: ModuleType, tally: Tally) -> Tally:
    """The tally with less noise; or as it is, where the controls are not safe to use.

    Each variant on a last axis has a regression of its own.
    """
    lanes, variants = len(tally.cycles), tally.cycles[0].size
    if not tally.controls:
        return tally
    if variants > _VARIANTS_AT_ONCE:
        starts = range(0, variants, _VARIANTS_AT_ONCE)
        some = (operator.itemgetter((..., slice(i, i + _VARIANTS_AT_ONCE))) for i in starts)
        parts = [corrected(xp, jax.tree.map(own, tally)) for own in some]
        return jax.tree.map(lambda *sums: xp.concatenate(sums, axis=-1), *parts)

    def matrices(sums: Sequence[Array]) -> Array:
        """The axes are variant, column and lane."""
        columns = [each.reshape(lanes, -1, variants).T for each in sums]
        return xp.concatenate(columns, axis=1).copy()

    controls = matrices(tally.controls)[:, : lanes // _LANES_FOR_EACH]
    with np.errstate(all="ignore"):
        spread = norm((controls - controls.mean(axis=2, keepdims=True)).T).T[..., None] / lanes**0.5
        controls = xp.where((spread > 0) & xp.isfinite(spread), controls / spread, 0.0)
    mean = controls.mean(axis=2, keepdims=True)
    centred = controls - mean
    tolerance = float(np.finfo(controls.dtype).eps) ** 0.5
    fit = xp.linalg.pinv(centred @ centred.mT, rtol=tolerance, hermitian=True) @ centred
    leverage = 1 / lanes + (centred * fit).sum(axis=1, keepdims=True)
    centred_on_zero = abs(mean) * lanes**0.5 < critical(lanes, controls.shape[1])
    safe = (leverage.max(axis=2, keepdims=True) < _LEVERAGE) & centred_on_zero.all(1, keepdims=True)
    own = (controls * fit).sum(axis=1, keepdims=True) / xp.maximum(1 - leverage, 1 - _LEVERAGE)

    def less_noise(sums: Array) -> Array:
        flat = matrices([sums])
        deviations = flat - flat.mean(axis=2, keepdims=True)
        slopes = deviations @ fit.mT
        explained = slopes @ controls - own * (deviations - slopes @ centred)
        return xp.where(safe, flat - explained, flat).T.reshape(sums.shape).copy()

    channels, slopes = jax.tree.map(less_noise, (tally.channels, tally.slopes))
    return tally._replace(channels=channels, slopes=slopes)


def with_spread_kept(xp: ModuleType, controlled: Array, plain: Array) -> Array:
    """The jackknife's rows with controls; but with the spread of those without, where none is left.

    A measure may have a branch that the run has not taken, and a perfect fit says nothing of that.
    """
    eps, noise = float(np.finfo(controlled.dtype).eps), plain - plain[:1]
    rounding = 2 * eps * len(controlled) ** 0.5 * abs(controlled[0])
    perfect = norm(controlled - controlled[:1]) < eps**0.5 * norm(noise) + rounding
    return xp.where(perfect[None], controlled[:1] + noise, controlled)
