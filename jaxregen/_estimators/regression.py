"""Takes out of each lane's sums what its control variates explain.

A lane is corrected with coefficients fitted to the other lanes. Those are independent of its own
controls, so the correction has mean 0 exactly (Nelson 1990, splitting), and the corrected lanes go
through the same ratio estimator and jackknife as plain ones.
"""

from typing import Any

import jax
import numpy as np

from jaxregen._engine.lane import Tally

_LANES_FOR_EACH = 6
# A lane that pins its own fit this much shows tails too heavy for a regression.
_LEVERAGE = 0.8
# A control this many standard errors from 0 does not have the mean that it should.
_OFF_CENTRE = 6


def corrected(xp: Any, tally: Tally) -> Tally:
    """The tally with less noise; or as it is, where the controls are not safe to use."""
    lanes = len(tally.cycles)
    if not tally.controls:
        return tally
    controls = xp.concatenate(tally.controls, axis=1)[:, : lanes // _LANES_FOR_EACH]
    with np.errstate(all="ignore"):
        spread = controls.std(axis=0, keepdims=True)
        controls = xp.where((spread > 0) & xp.isfinite(spread), controls / spread, 0.0)
    mean = controls.mean(axis=0, keepdims=True)
    centred = controls - mean
    tolerance = float(np.finfo(controls.dtype).eps) ** 0.5
    fit = xp.linalg.pinv(centred.T @ centred, rtol=tolerance, hermitian=True) @ centred.T
    leverage = 1 / lanes + (centred * fit.T).sum(axis=1, keepdims=True)
    safe = (leverage.max() < _LEVERAGE) & (abs(mean) * lanes**0.5 < _OFF_CENTRE).all()
    own = (controls * fit.T).sum(axis=1, keepdims=True) / xp.maximum(1 - leverage, 1 - _LEVERAGE)

    def correct(sums: Any) -> Any:
        flat = sums.reshape(lanes, -1)
        deviations = flat - flat.mean(axis=0, keepdims=True)
        slopes = fit @ deviations
        explained = controls @ slopes - own * (deviations - centred @ slopes)
        return xp.where(safe, flat - explained, flat).reshape(sums.shape)

    channels, slopes = jax.tree.map(correct, (tally.channels, tally.slopes))
    return tally._replace(channels=channels, slopes=slopes)
