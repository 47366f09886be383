"""Steady-state quantiles, from the long-run share above three nearby thresholds.

Each share is that of a short ramp, not of a step. It is continuous, so IPA applies wherever it does
to the measure. The quantile q solves S(q) = 1 - level, and so dq = -dS / S'(q).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._draw import Draw
from jaxregen._engine.layout import Layout, Values, wrapped
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import Program, program_of
from jaxregen._engine.run import Run
from jaxregen._engine.stream import as_key
from jaxregen._errors import ArgumentError, NumericalError, warn
from jaxregen._estimators import driver, methods
from jaxregen._estimators.batches import set_up
from jaxregen._estimators.interval_checks import too_short
from jaxregen._estimators.ratios import Replicates, Sample
from jaxregen._estimators.request import checked, growing, steady_effort
from jaxregen._estimators.results import Estimate, build_estimate
from jaxregen._estimators.selection import Selector, select_measures, select_parameters
from jaxregen._estimators.wrappers import Wrapper
from jaxregen._model import Level, Model, Ratio, Step

# From one threshold to the next, the log of the tail should change by about this much.
_SPACING = 0.1
_TRIES = 120


class Target(NamedTuple):
    measure: str
    level: float

    @property
    def name(self) -> str:
        return f"{self.measure} at {self.level:g}"

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)


def target_of(program: Program, measure: str, level: Any) -> Target:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ArgumentError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
    return Target(select_measures(program, measure)[0], float(level))


class _Ramped(Wrapper):
    """Adds the smaller tail of each target at its centre, and at one width to each side."""

    model: Model
    targets: tuple[Target, ...] = eqx.field(static=True)
    grid: tuple[Any, ...]

    def step(self, state: Any, draw: Draw) -> Step:
        step = super().step(state, draw)
        measures = dict(step.measures)
        for target, centre, width in zip(
            self.targets, self.grid[::2], self.grid[1::2], strict=True
        ):
            measure = measures[target.measure]
            value = measure.value if isinstance(measure, Level) else measure
            if isinstance(value, Ratio) or jnp.size(value) != 1:
                raise ArgumentError(
                    f"A quantile needs one number for each step, or a Level of one, and "
                    f"{target.measure!r} is a Ratio or an array."
                )
            above = (jnp.reshape(value, 1) - centre) * (1 / width) + np.array([1.5, 0.5, -0.5])
            above = jnp.clip(above, 0.0, 1.0)
            tail = above if target.level >= 0.5 else 1 - above
            measures[target.name] = Level(tail) if isinstance(measure, Level) else tail
        return dataclasses.replace(step, measures=measures)


@dataclasses.dataclass(frozen=True)
class _Ramps:
    targets: tuple[Target, ...]

    def __call__(self, model: Model, *grid: Any) -> Model:
        return _Ramped(model, self.targets, grid)


class Thresholds:
    """Moves the thresholds of each target until they surround its quantile."""

    def __init__(self, layout: Layout, values: Values, targets: Sequence[Target]) -> None:
        self.targets, self._first = tuple(targets), len(values.data)
        self._grid = [(0.0, 1.0)] * len(targets)
        self.layout, self.values = layout, values
        if targets:
            grid = np.ravel(self._grid)
            self.layout, self.values = wrapped(layout, values, _Ramps(self.targets), *grid)

    def measure(self, values: Values, run: Callable[[Values], Sample], reach: float) -> Sample:
        """`run`, repeated until each quantile is within `reach` widths of its centre."""
        for _ in range(_TRIES):
            data, grid = list(values.data), np.ravel(self._grid)
            data[self._first : self._first + len(grid)] = grid
            sample, before = run(values._replace(data=tuple(data))), list(self._grid)
            found = {}
            for index, target in enumerate(self.targets):
                rows = sample.estimates[target.name]
                self._grid[index], close = _moved(target, rows.value[0], *before[index], reach)
                if close:
                    found[target.name] = _solved(target, rows, *before[index])
            if len(found) == len(self.targets):
                return sample._replace(estimates=sample.estimates | found)
        raise NumericalError(
            f"The quantile of {self.targets[0].measure} could not be located: the run sees too "
            "little of its tail, or no value lies near it. Raise steps=, or change the level."
        )


def _is_point(centre: float, width: float) -> bool:
    return width < 1e-9 * max(abs(centre), 1e-6)


def _moved(
    target: Target, tails: np.ndarray, centre: float, width: float, reach: float
) -> tuple[tuple[float, float], bool]:
    """The next centre and width, and whether the present ones will do."""
    sign = -1 if target.level >= 0.5 else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        misses = sign * np.log(tails / target.tail)
        slope = (misses[2] - misses[0]) / 2
        offset = -misses[1] / slope
    if _SPACING / 3 < slope < 3 * _SPACING and abs(offset) < 10:
        return (centre + offset * width, width * _SPACING / slope), abs(offset) <= reach
    if misses[0] > 0 or misses[2] < 0:
        return (centre + (3 if misses[2] < 0 else -3) * width, 2 * width), False
    if _is_point(centre, width):
        return (centre, width), True
    if slope <= _SPACING / 3:
        return (centre, 2 * width), False
    place = np.interp(sign * target.tail, sign * tails, [-1, 0, 1])
    return (centre + place * width, width / 3), False


def _solved(target: Target, rows: Replicates, centre: float, width: float) -> Replicates:
    if _is_point(centre, width):
        # The quantile is an atom, and moves as the measure does there.
        slope = (rows.value[:, 2] - rows.value[:, 0])[:, None] / width
        value = np.full(len(slope), centre if abs(centre) > 3 * width else 0.0)
        return Replicates(value, -rows.gradient.sum(axis=1) / slope)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = _parabola(np.log(rows.value / target.tail)[..., None])
        changes = _parabola(rows.gradient / rows.value[..., None])
        x = -logs[0] / logs[1]
        for _ in range(3):
            x = x - (logs[0] + x * (logs[1] + x * logs[2])) / (logs[1] + 2 * x * logs[2])
        change = changes[0] + x * (changes[1] + x * changes[2])
        return Replicates(centre + width * x[:, 0], -width * change / (logs[1] + 2 * x * logs[2]))


def _parabola(points: np.ndarray) -> list[np.ndarray]:
    """The coefficients of the parabola through values at -1, 0 and 1, on axis 1."""
    low, middle, high = np.moveaxis(points, 1, 0)
    return [middle, (high - low) / 2, (high + low) / 2 - middle]


def quantile(
    model: Model,
    measure: str,
    level: float,
    *,
    key: jax.Array,
    steps: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    estimator: str = "auto",
    progress: bool | None = None,
) -> Estimate:
    """The value that a measure stays below for a share `level` of the steps, with its gradient.

    For a `Level` it is a share of the time. The other arguments are as in `steady_state`. In the
    cost of `minimize`, write `means.quantile(measure, level)`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> print(f"{rg.quantile(queue, 'wait', 0.95, key=jax.random.key(0)).value:.1f}")
        4.6
    """
    driver.refuse_transformations("quantile")
    key, effort = as_key(key), steady_effort(steps)

    def estimate(model: Model) -> Estimate:
        layout, values = checked(model)
        target = target_of(program_of(layout), measure, level)
        thresholds = Thresholds(layout, values, [target])

        def planner(program: Program) -> tuple[Plan, list[str]]:
            return methods.choose(program, method, [target.name], select_parameters(layout, wrt))

        plan, values, warnings = set_up(
            thresholds.layout, thresholds.values, planner, key, estimator
        )
        pilot = effort._replace(steps=min(effort.steps, max(effort.steps / 50, 2000 / target.tail)))
        findings = []

        def full(values: Values) -> Sample:
            sample, findings[:] = driver.measure_to(Run(plan, values, key), effort, None, progress)
            return sample

        thresholds.measure(values, lambda v: driver.measure(Run(plan, v, key), pilot), reach=1)
        sample = thresholds.measure(values, full, reach=1)
        # The shares at the thresholds are only a means to the quantile, so judge that.
        findings = [f for f in findings if f.kind not in ("heavy-tails", "few-cycles", "kink")]
        for message in (
            *warnings,
            *findings,
            *too_short(sample.tally.cycles.sum(), sample.estimates),
        ):
            warn(str(message))
        return build_estimate(sample, target.name, sample.estimates[target.name])

    with jax.enable_x64(True):
        return growing(estimate, model)
