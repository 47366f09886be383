"""The long-run share of a measure beyond a window of thresholds, and the quantile that it implies.

Each share is that of a short ramp, not of a step. It is continuous, so IPA applies wherever it does
to the measure. The quantile q solves S(q) = 1 - level, and so dq = -dS / S'(q). Places in a window
are counted in widths of a ramp from its centre.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.polynomial import polynomial

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array, State
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Level, Measure, Measures, Model, Ratio, Step, Total
from jaxregen._statistics.ratios import Replicates, stderr
from jaxregen._statistics.significance import critical

#: The middles of the ramps, which lie end to end.
PLACES = np.arange(-3.0, 4.0)
RAMPS = len(PLACES)
# Ramps would smooth over atoms that lie closer than their width. These steep ones do not.
_PROBES = np.array([-0.382, 0.271])
_MIDDLES = np.r_[PLACES, _PROBES]

# A ramp's share is the mean of S over it, which is S + S'' / 24 at its middle.
_BENDS = np.diff(np.eye(RAMPS), 2, axis=0)
_SHARPEN = np.eye(len(_MIDDLES))
_SHARPEN[:RAMPS, :RAMPS] -= (
    np.vstack([2 * _BENDS[0] - _BENDS[1], _BENDS, 2 * _BENDS[-1] - _BENDS[-2]]) / 24
)
_POWERS = polynomial.polyvander(_MIDDLES, 3)
_CUBIC = np.linalg.pinv(_POWERS[:RAMPS])


class Target(NamedTuple):
    measure: str
    level: float

    @property
    def name(self) -> str:
        return f"{self.measure} at {self.level:.12g}"

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)

    @property
    def sign(self) -> int:
        """Whether the smaller tail rises or falls with the threshold."""
        return -1 if self.level >= 0.5 else 1


class Window(NamedTuple):
    centre: float
    width: float

    def is_within(self, share: float) -> bool:
        return self.width < share * max(abs(self.centre), 1e-6)


class _Ramped(Wrapper):
    """Adds the smaller tail of each target at each ramp of its window."""

    model: Model
    targets: tuple[Target, ...] = eqx.field(static=True)
    #: For each target its window, and how many times as steep as a ramp its probes are.
    grid: tuple[Array, ...]

    def inner(self) -> Model:
        return self.model.with_samples([target.measure for target in self.targets])

    def commutes_for(self, measure: str) -> bool | Sequence[str]:
        own = any(measure == target.name for target in self.targets)
        return not own and self.model.commutes_for(measure)

    def step(self, state: State, draw: Draw) -> Step:
        step = super().step(state, draw)
        measures = dict(step.measures)
        for index, target in enumerate(self.targets):
            centre, width, steepness = self.grid[3 * index : 3 * index + 3]
            measure, value = _observed(measures, target.measure)
            place = (jnp.reshape(value, 1) - centre) * (1 / width)
            slopes = jnp.where(np.arange(len(_MIDDLES)) < RAMPS, 1.0, steepness)
            above = jnp.clip((place - _MIDDLES) * slopes + 0.5, 0.0, 1.0)
            tail = above if target.level >= 0.5 else 1 - above
            if (seen := _is_seen(measure)) is not None:
                measures[target.name] = Ratio(jnp.where(seen, tail, 0.0), seen)
            else:
                measures[target.name] = Level(tail) if isinstance(measure, Level) else tail
        return dataclasses.replace(step, measures=measures)


def split_index(name: str) -> tuple[str, int | None]:
    """ "wait[2]" as "wait" and 2."""
    found = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (found[1], int(found[2])) if found else (name, None)


def _observed(measures: Measures, name: str) -> tuple[Measure, ArrayLike]:
    """The measure that has the samples of `name`, and this step's."""
    whole, index = (name, None) if name in measures else split_index(name)
    if f"sample of {name}" in measures:
        whole, index = f"sample of {name}", None
    value = measure = measures[whole]
    if isinstance(measure, Level):
        value = measure.value
    elif isinstance(measure, Ratio) and _is_seen(measure) is not None:
        value = measure.numerator
    if not isinstance(value, Ratio | Level | Total | Ever):
        if index is not None and index < jnp.size(value):
            return measure, jnp.ravel(value)[index]
        if jnp.size(value) == 1 and not index:
            return measure, value
    raise ArgumentError(
        f"A quantile needs one number for each step, or a Level of one, and {name!r} is a "
        f"Ratio or an array. Name one entry of an array, as in '{whole}[0]'."
    )


def _is_seen(measure: Measure) -> ArrayLike | None:
    """For a number that only some steps have: whether this one has. None for any other measure."""
    if not isinstance(measure, Ratio) or isinstance(seen := measure.denominator, Level):
        return None
    return seen if jnp.result_type(seen) == np.bool_ and not jnp.ndim(seen) else None


@dataclasses.dataclass(frozen=True)
class Ramps:
    targets: tuple[Target, ...]

    def __call__(self, model: Model, *grid: Array) -> Model:
        return _Ramped(model, self.targets, grid)


class Curve:
    """A cubic through the log of the tail in a window, and one through each of its derivatives."""

    def __init__(self, target: Target, rows: Replicates) -> None:
        with np.errstate(all="ignore"):
            tails = (rows.value @ _SHARPEN.T)[..., None]
            logs = target.sign * np.log(tails / target.tail)
            changes = target.sign * (_SHARPEN @ rows.gradient) / tails
            self._logs, self._changes = (_CUBIC @ x[:, :RAMPS] for x in (logs, changes))
            #: Whether the cubics fit. They do not across an atom, a gap or a jump of the density.
            self.smooth = bool(np.all(np.isfinite(logs))) and not (
                _misfits(logs - _POWERS @ self._logs, 1e-9)
                or _misfits(
                    (changes - _POWERS @ self._changes)[:, :RAMPS],
                    1e-6 * np.abs(changes[0, :RAMPS]).max(axis=0),
                )
            )
            #: How much the log of the tail changes from ramp to ramp, and the noise of that log.
            self.slope = float(logs[0, RAMPS - 1, 0] - logs[0, 0, 0]) / (RAMPS - 1)
            self.noise = float(stderr(self._logs[:, 0, 0]))
            self._roots = -self._logs[:, 0] / self.slope
            #: About where the quantile lies, even outside the window.
            self.guess = float(self._roots[0, 0])
            rises = polynomial.polyder(self._logs, axis=1)
            for _ in range(8):
                self._roots = self._roots - self._at(self._logs) / self._at(rises)
            self._rises = self._at(rises)
            solved = np.all((self._rises > self.slope / 4) & (np.abs(self._at(self._logs)) < 1e-10))
        #: Where the quantile lies; infinite if the curve does not rise through it.
        self.place = float(self._roots[0, 0]) if solved and self.slope > 0 else np.inf

    def quantile(self, window: Window) -> Replicates:
        value = window.centre + window.width * self._roots[:, 0]
        return Replicates(value, -window.width * self._at(self._changes) / self._rises)

    def _at(self, coefficients: np.ndarray) -> np.ndarray:
        return polynomial.polyval(self._roots, np.moveaxis(coefficients, 1, 0), tensor=False)


def _misfits(residuals: np.ndarray, rounding: np.ndarray | float) -> bool:
    limit = critical(len(residuals) - 1, residuals[0].size)
    return bool(np.any(np.abs(residuals[0]) > limit * stderr(residuals) + rounding))


def masses(rows: Replicates) -> np.ndarray:
    """The share of the measure that lies between each ramp and the next."""
    return np.abs(np.diff(rows.value[0, :RAMPS]))


def atom(rows: Replicates, window: Window) -> Replicates:
    """The mean of the measure within a window that holds one atom, which moves as that does."""
    tails, changes = (x[:, :RAMPS] - x[:, RAMPS - 1 : RAMPS] for x in rows)
    with np.errstate(all="ignore"):
        passed = tails.sum(axis=1) / tails[:, 0]
        moves = (changes.sum(axis=1) - passed[:, None] * changes[:, 0]) / tails[:, :1]
    # Where the atom stays put, the change in its mass cancels but for rounding.
    rounding = 1e-6 * np.abs(rows.gradient[0, :RAMPS]).max(axis=0) / abs(tails[0, 0])
    moves = np.where(np.abs(moves[0]) <= rounding, 0.0, moves)
    value = window.centre + window.width * (passed[0] - RAMPS / 2)
    value = 0.0 if abs(value) < window.width else value
    return Replicates(np.full(len(tails), value), window.width * moves)
