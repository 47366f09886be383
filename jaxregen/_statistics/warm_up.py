"""How long a model takes to forget its start and its past, read from snapshots of a pilot run.

A signal is an entry of the state, or a measure's mean since the last snapshot. A stage is an array
of signals by snapshot and lane. Each stage lasts as long as all those before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxregen._statistics.significance import critical

#: The snapshots in a stage.
SNAPSHOTS = 64
# A signal has forgotten at the lag from which its autocorrelation stays below this.
_FORGOTTEN = 0.15
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
# A window of this many such lags leaves out under 0.1% of an effect that dies out exponentially.
_MARGIN = 3.5
# Two means differ if the gap is significant, and also this share of the signal's deviation.
_MATTERS = 0.05
# The most stages that a pilot has, and so the most times that a signal is tested.
_STAGES = 16


class Stage(NamedTuple):
    """What is kept of a stage. Arrays have an entry for each signal."""

    #: The steps between snapshots, and the steps from the start to the last.
    spacing: int
    end: int
    lanes: int
    mean: np.ndarray
    error: np.ndarray
    deviation: np.ndarray
    #: In snapshots, the lag at which each signal has forgotten; infinite if it has not.
    lag: np.ndarray


def stage_of(signals: np.ndarray, spacing: int, end: int) -> Stage:
    """`signals` has the axes snapshot, lane and signal."""
    mean, lanes = signals.mean(axis=(0, 1)), signals.shape[1]
    size = np.abs(signals).max(axis=(0, 1))
    # About the mean of all lanes and times, so that a drift or a common rhythm counts as memory.
    centred = (signals - mean) / np.where(size > 0, size, 1.0)
    deviation = centred.std(axis=(0, 1))
    # Each half is tapered, so that a part of a period left over at its end counts for nothing.
    taper = np.sin(np.pi * (np.arange(SNAPSHOTS // 2) + 0.5) / (SNAPSHOTS // 2)) ** 2
    contrast = np.append(taper, -taper) / taper.sum()
    halves = np.tensordot(contrast, centred, axes=1)
    # Lanes that keep to one rhythm agree with each other, though each snapshot is only a sample of
    # that rhythm. Its noise shows in the changes between snapshots, as that of a drift does not.
    common = centred.mean(axis=1)
    roughness = np.diff(common, axis=0).std(axis=0) / 2**0.5
    noise = np.maximum(halves.std(axis=0) / lanes**0.5, roughness * np.linalg.norm(contrast))
    drifts = _differs(halves.mean(axis=0), noise, deviation, lanes)
    lag = np.where(drifts, np.inf, _forgetting_lag(_without_beat(centred), common.var(axis=0)))
    error = np.maximum(centred.mean(axis=0).std(axis=0) / lanes**0.5, roughness / SNAPSHOTS**0.5)
    return Stage(spacing, end, lanes, mean, error * size, deviation * size, lag)


def _differs(gap: np.ndarray, error: np.ndarray, deviation: np.ndarray, lanes: int) -> np.ndarray:
    limit = critical(lanes, _STAGES * gap.size)
    return np.abs(gap) > np.maximum(limit * error, _MATTERS * deviation)


def _without_beat(centred: np.ndarray) -> np.ndarray:
    """Less a quick rhythm that all lanes share, as a queue's length is even at every other event.

    Snapshots would take it for a memory, however far apart they are.
    """
    common = centred.mean(axis=1, keepdims=True)
    weights = np.maximum(3 - np.abs(np.subtract.outer(*[np.arange(SNAPSHOTS)] * 2)), 0)
    return centred - common + np.tensordot(weights / weights.sum(axis=1, keepdims=True), common, 1)


def _forgetting_lag(centred: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The autocorrelation is averaged round each lag, so that that of a rhythm dies out too.

    `common` is the variance of the lanes' mean. That is one short series, whose autocorrelation
    must be large to stand out from its noise.
    """
    lags, covariance = np.arange(SNAPSHOTS), _autocovariance(centred)
    weights = np.maximum(1 - np.abs(lags - _LAGS[:, None]) / np.maximum(_LAGS[:, None] / 2, 1), 0)
    weights /= weights.sum(axis=1, keepdims=True)
    averaged = np.abs(weights @ covariance)
    remembers = averaged > np.maximum(_FORGOTTEN * covariance[0], 4 * common / SNAPSHOTS**0.5)
    # A memory that comes back after a gap may be noise, or two rare values that happen to lie that
    # far apart. The squares of the products give a standard error that holds for either.
    unbroken = np.logical_and.accumulate(remembers)
    back, pairs = np.any(remembers & ~unbroken, axis=0), centred.shape[1] * (SNAPSHOTS - lags)
    squares = _autocovariance(centred[..., back] ** 2) / pairs[:, None]
    noise = critical(pairs[0], averaged.size) * np.abs(weights**2 @ squares) ** 0.5
    remembers[:, back] &= unbroken[:, back] | (averaged[:, back] > noise)
    past = np.max(remembers * np.arange(1, len(_LAGS) + 1)[:, None], axis=0, initial=0)
    # The last two lags only bear out the one before them.
    return np.append(_LAGS[:-2], [np.inf] * 3)[past]


def _autocovariance(centred: np.ndarray) -> np.ndarray:
    """By lag and signal."""
    spectrum = np.fft.rfft(centred, 2 * SNAPSHOTS, axis=0)
    sums = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), axis=0)
    return sums[:SNAPSHOTS] / np.arange(SNAPSHOTS, 0, -1)[:, None]


def grows_linearly(stages: Sequence[Stage], watched: np.ndarray) -> bool:
    """Whether one of the `watched` means has grown in proportion to the time, as only that of an
    unstable model goes on doing. From stage to stage it then doubles; at a load of 1 it rises 41%.
    """
    if len(stages) < 3:
        return False
    first, second, third = (np.abs(stage.mean) for stage in stages[-3:])
    doubles = (second > 1.8 * first) & (third > 1.8 * second)
    seen = _differs(first, stages[-3].error, stages[-3].deviation, stages[-3].lanes)
    return bool(np.any(watched & doubles & seen))


def settling_steps(stages: Sequence[Stage], watched: np.ndarray, means: np.ndarray) -> float:
    """The steps that outlast the memory of the `watched` signals, and the start's mark on `means`.

    Both are masks. It is infinite if the last stage is too short to tell.
    """
    last = stages[-1]
    rounding = 1e-9 * np.max([np.abs(stage.mean) for stage in stages], axis=0)

    def lag(stage: Stage) -> float:
        return float(np.max(stage.lag[watched & (stage.deviation > rounding)], initial=1))

    def is_off(stage: Stage) -> bool:
        # A rare signal may look calm in a short stage, so its error is at least the one expected.
        expected = last.error * (last.spacing * last.lanes / (stage.spacing * stage.lanes)) ** 0.5
        error = np.hypot(np.maximum(stage.error, expected), last.error) + rounding
        return bool(
            np.any(means & _differs(stage.mean - last.mean, error, last.deviation, last.lanes))
        )

    memory = np.inf
    for stage in reversed(stages):
        if lag(stage) < np.inf:
            memory = lag(stage) * stage.spacing
        # A memory shorter than the spacing shows only in the closer snapshots of an earlier stage.
        if lag(stage) > 1:
            break
    return max([_MARGIN * memory, *(stage.end for stage in stages if is_off(stage))])
