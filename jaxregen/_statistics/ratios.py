"""The regenerative ratio estimator and its gradient, with the jackknife across lanes.

Everything here works on NumPy arrays and on traced ones, through the namespace `xp`. The sums of
several variants of a model have one more axis, at the back. It then counts as the last axis of each
measure, so that all the variants are estimated at once.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxregen._base.types import Array, Tree
from jaxregen._derive.controls import arithmetic_channels
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Direction, Pair, Plan
from jaxregen._ir.program import STEPS
from jaxregen._statistics.control_variates import corrected, norm, with_spread_kept


class Replicates(NamedTuple):
    """A measure estimated from all lanes (row 0), and with each lane left out in turn.

    The last axis of `gradient` runs over the elements of the plan's parameters.
    """

    value: Array
    gradient: Array


class ExtraRun(NamedTuple):
    """A run that a gradient method makes beside the main one, and its weight in a difference."""

    tally: Tally
    weight: Array | float = 1.0


#: The rows of some derivatives, as in `Replicates.gradient`.
Gradients: TypeAlias = Mapping[Pair, Array]


class Sample(NamedTuple):
    """All the sums behind one result."""

    plan: Plan
    tally: Tally
    estimates: dict[str, Replicates]
    #: The extra runs of each method, by its name.
    runs: Mapping[str, Sequence[ExtraRun]] = MappingProxyType({})
    #: The derivatives that those give from the "right"; and from another side, where they differ.
    gradients: Mapping[str, Gradients] = MappingProxyType({})

    @classmethod
    def of_lanes(cls, plan: Plan, tally: Tally, missing: float = 0.0) -> "Sample":
        """From the main run alone, with `missing` for each derivative that needs another."""
        return cls(plan, tally, replicates(np, plan, tally, {}, missing=missing))

    @property
    def lanes(self) -> int:
        return len(self.tally.cycles)

    @property
    def steps(self) -> float:
        return float(self.tally.channels[STEPS].sum())

    @property
    def cycles(self) -> float:
        return float(self.tally.cycles.sum())

    @property
    def size(self) -> int:
        """The number of values and derivatives, of one variant."""
        sizes = (part[0].size for rows in self.estimates.values() for part in rows)
        return sum(sizes) // self.tally.cycles[0].size

    def of_variant(self, index: int) -> "Sample":
        """One of the variants on the last axis."""

        def sums(tree: Tree) -> Tree:
            return jax.tree.map(lambda leaf: leaf[..., index] if np.ndim(leaf) else leaf, tree)

        estimates = {
            name: Replicates(value[..., index], gradient[..., index, :])
            for name, (value, gradient) in self.estimates.items()
        }
        gradients = jax.tree.map(lambda rows: rows[..., index, :], dict(self.gradients))
        return Sample(self.plan, sums(self.tally), estimates, sums(dict(self.runs)), gradients)

    def side(self, side: str) -> dict[str, Replicates]:
        """The estimates with another rule at ties."""
        given = self.gradients.get(side, self.gradients.get("right", {}))
        return replicates(np, self.plan, self.tally, given, side, missing=0.0)

    def probes(self, name: str) -> list[Replicates]:
        """The slopes of a measure from the right and the left, along the probe if there is one."""
        totals = leave_one_out(np, self.tally)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = ratio(self.plan, name, totals)
            return [
                Replicates(value, _sign(direction) * _slopes(np, self.plan, name, totals, i, value))
                for i, direction in enumerate(self.plan.directions)
                if direction.mode == "probe"
            ]


def _sign(direction: Direction) -> int:
    return -1 if direction.side == "left" else 1


def leave_one_out(xp: ModuleType, tally: Tree) -> Tree:
    def rows(lanes: Array) -> Array:
        total = lanes.sum(axis=0, keepdims=True)
        return xp.concatenate([total, total - lanes])

    return jax.tree.map(rows, tally)


@np.errstate(invalid="ignore")
def stderr(rows: Array) -> np.ndarray:
    """The jackknife's standard error. To first order it is that of the delta method."""
    lanes = len(rows) - 1
    spread = rows[1:] - rows[:1]
    return norm(spread - spread.mean(axis=0, keepdims=True)) * ((lanes - 1) / lanes) ** 0.5


@np.errstate(invalid="ignore")
def skewness(rows: Array) -> np.ndarray:
    """The skewness of an estimate. It nears 1 when one lane dominates."""
    spread = rows[1:].mean(axis=0, keepdims=True) - rows[1:]
    # A spread that is only rounding has no shape.
    rounding = 1e3 * np.finfo(rows.dtype).eps * abs(rows[:1]) + np.finfo(rows.dtype).tiny
    scaled = spread / (norm(spread)[None] + rounding)
    return (scaled * scaled * scaled).sum(axis=0)


@np.errstate(invalid="ignore")
def debiased(rows: Array) -> Array:
    """The jackknife's estimate, free of the bias of order 1 / cycles."""
    return rows[0] - (len(rows) - 2) * (rows[1:] - rows[:1]).mean(axis=0)


def replicates(
    xp: ModuleType,
    plan: Plan,
    tally: Tally,
    given: Gradients,
    side: str = "right",
    missing: float = np.nan,
) -> dict[str, Replicates]:
    """For a mean a = Y / T, the gradient is (dY - a dT) / T (Glynn 1987, section 4).

    Under the score method dY and dT are sums weighted by the score, so the score multiplies the
    centred terms y - a t, whose variance does not grow with the level of the measure. A derivative
    that is neither `given` nor in the lanes is `missing`.
    """
    plain = _estimates(xp, plan, tally, given, side, missing)
    if not tally.controls:
        return plain
    controlled = _estimates(xp, plan, corrected(xp, tally), given, side, missing)
    with np.errstate(invalid="ignore"):
        for name in plan.measures:
            if not arithmetic_channels(plan.program).issuperset(plan.program.measures[name]):
                pairs = zip(controlled[name], plain[name], strict=True)
                controlled[name] = Replicates(*(with_spread_kept(xp, *pair) for pair in pairs))
    return controlled


@np.errstate(divide="ignore", invalid="ignore")
def _estimates(
    xp: ModuleType, plan: Plan, tally: Tally, given: Gradients, side: str, missing: float
) -> dict[str, Replicates]:
    totals, results = leave_one_out(xp, tally._replace(controls=[])), {}
    spans = [plan.program.layout.spans(direction.parameters) for direction in plan.directions]
    for name, methods in zip(plan.measures, plan.methods, strict=True):
        value = ratio(plan, name, totals)
        slopes = [_slopes(xp, plan, name, totals, d, value) for d in range(len(plan.directions))]
        columns = [xp.zeros((*value.shape, 0), value.dtype)]
        for parameter, method in zip(plan.parameters, methods, strict=True):
            if (name, parameter) in given:
                columns.append(given[name, parameter])
            elif (index := _direction_of(plan, parameter, method, side)) is not None:
                own = slopes[index][..., spans[index][parameter]]
                columns.append(_sign(plan.directions[index]) * own)
            else:
                size = plan.program.layout.parameters[parameter].size
                columns.append(xp.full((*value.shape, size), missing, value.dtype))
        results[name] = Replicates(value, xp.concatenate(columns, axis=-1))
    return results


def excess(top: Array, bottom: Array, value: Array) -> Array:
    """y - a t, for the sides of a measure in each lane, and the rows of its estimate a."""
    return aligned(top, 1, value.ndim) - value[:1] * aligned(bottom, 1, value.ndim)


def lane_excess(sample: Sample, name: str) -> Array:
    """The `excess` of each lane's sums, without control variates."""
    top, bottom = (sample.tally.channels[c] for c in sample.plan.program.measures[name])
    with np.errstate(divide="ignore", invalid="ignore"):
        rank = max(top.ndim, bottom.ndim)
        up, down = (aligned(side.sum(axis=0, keepdims=True), 1, rank) for side in (top, bottom))
        return excess(top, bottom, up / down)


def aligned(array: Array, leading: int, rank: int) -> Array:
    """`array` with axes of length 1 after its `leading` ones, so that it broadcasts at `rank`."""
    padding = (1,) * (rank - array.ndim)
    return array.reshape(array.shape[:leading] + padding + array.shape[leading:])


def ratio(plan: Plan, name: str, totals: Tally) -> Array:
    top, bottom = (totals.channels[channel] for channel in plan.program.measures[name])
    rank = max(top.ndim, bottom.ndim)
    return aligned(top, 1, rank) / aligned(bottom, 1, rank)


def _slopes(
    xp: ModuleType, plan: Plan, name: str, totals: Tally, direction: int, value: Array
) -> np.ndarray:
    size, rank = plan.directions[direction].size, value.ndim + 1
    none: Array = xp.zeros((1, size), value.dtype)
    top, bottom = plan.program.measures[name]
    d_top, d_bottom = (
        aligned(totals.slopes[direction].get(c, none), 2, rank) for c in (top, bottom)
    )
    slopes = (d_top - value[:, None] * d_bottom) / aligned(totals.channels[bottom], 1, rank)
    if (unseen := totals.unseen[direction]) is not None:
        slopes = xp.where(aligned(unseen[:1], 2, rank) != 0, xp.nan, slopes)
    return xp.moveaxis(slopes, 1, -1)


def _direction_of(plan: Plan, parameter: int, method: str, side: str) -> int | None:
    """Where no tie can occur, the direction from the right serves for every side."""
    found = {
        direction.side: index
        for index, direction in enumerate(plan.directions)
        if direction.method == method and parameter in direction.parameters
        if direction.mode != "probe"
    }
    return found.get(side, found.get("right"))
