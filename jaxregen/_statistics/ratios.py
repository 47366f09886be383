"""The regenerative ratio estimator and its gradient, with the jackknife across lanes.

Everything here works on NumPy arrays and on traced ones, through the namespace `xp`.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._derive.controls import unbranched
from jaxregen._derive.excursions import excursions_of, plan_of
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import SEPARATE, Direction, Plan
from jaxregen._statistics.regression import corrected, norm, unless_perfect


class Replicates(NamedTuple):
    """A measure estimated from all lanes (row 0), and with each lane left out in turn.

    The last axis of `gradient` runs over the elements of the plan's parameters.
    """

    value: Any
    gradient: Any


class Nudge(NamedTuple):
    """A run at a nearby value of one element of a parameter, and its weight in a difference."""

    tally: Tally
    weight: Any


#: For each entry of `Plan.differenced`, the two runs for each element of the parameter. And
#: at `copying(place)`, the one run for that entry of `excursions_of`.
Nudges: TypeAlias = dict[tuple[int, bool], list[list[Nudge]]]


def copying(place: int) -> tuple[int, bool]:
    return -1 - place, True


class Sample(NamedTuple):
    """All the sums behind one result."""

    plan: Plan
    tally: Tally
    nudges: Nudges
    estimates: dict[str, Replicates]

    def side(self, side: str) -> dict[str, Replicates]:
        """The estimates with another rule at ties."""
        return replicates(np, self.plan, self.tally, self.nudges, side)

    def probes(self, name: str) -> list[Replicates]:
        """The slopes of a measure from the right and the left, along the probe if there is one."""
        totals = leave_one_out(np, self.tally)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = _ratio(self.plan, name, totals)
            return [
                Replicates(value, _sign(direction) * _slopes(np, self.plan, name, totals, i, value))
                for i, direction in enumerate(self.plan.directions)
                if direction.mode == "probe"
            ]


def _sign(direction: Direction) -> int:
    return -1 if direction.side == "left" else 1


def leave_one_out(xp: Any, tally: Any) -> Any:
    def rows(lanes: Any) -> Any:
        total = lanes.sum(axis=0, keepdims=True)
        return xp.concatenate([total, total - lanes])

    return jax.tree.map(rows, tally)


@np.errstate(invalid="ignore")
def stderr(rows: Any) -> Any:
    """The jackknife's standard error. To first order it is that of the delta method."""
    lanes = len(rows) - 1
    spread = rows[1:] - rows[:1]
    return norm(spread - spread.mean(axis=0, keepdims=True)) * ((lanes - 1) / lanes) ** 0.5


@np.errstate(invalid="ignore")
def skewness(rows: Any) -> Any:
    """The skewness of an estimate. It nears 1 when one lane dominates."""
    spread = rows[1:].mean(axis=0, keepdims=True) - rows[1:]
    # A spread that is only rounding has no shape.
    rounding = 1e3 * np.finfo(rows.dtype).eps * abs(rows[:1]) + np.finfo(rows.dtype).tiny
    return ((spread / (norm(spread)[None] + rounding)) ** 3).sum(axis=0)


@np.errstate(invalid="ignore")
def debiased(rows: Any) -> Any:
    """The jackknife's estimate, free of the bias of order 1 / cycles."""
    return rows[0] - (len(rows) - 2) * (rows[1:] - rows[:1]).mean(axis=0)


def replicates(
    xp: Any, plan: Plan, tally: Tally, nudges: Nudges, side: str = "right"
) -> dict[str, Replicates]:
    """For a mean a = Y / T, the gradient is (dY - a dT) / T (Glynn 1987, section 4).

    Under the score method dY and dT are sums weighted by the score, so the score multiplies the
    centred terms y - a t, whose variance does not grow with the level of the measure.
    """
    return (_replicates_in_numpy if xp is np else _replicates_in_jax)(plan, tally, nudges, side)


def _replicates(
    xp: Any, plan: Plan, tally: Tally, nudges: Nudges, side: str
) -> dict[str, Replicates]:
    plain = _estimates(xp, plan, tally, nudges, side)
    if not tally.controls:
        return plain
    calm = _estimates(xp, plan, corrected(xp, tally), nudges, side)
    with np.errstate(invalid="ignore"):
        for name in plan.measures:
            if not unbranched(plan.program).issuperset(plan.program.measures[name]):
                pairs = zip(calm[name], plain[name], strict=True)
                calm[name] = Replicates(*(unless_perfect(xp, *pair) for pair in pairs))
    return calm


def _estimates(
    xp: Any, plan: Plan, tally: Tally, nudges: Nudges, side: str
) -> dict[str, Replicates]:
    totals = leave_one_out(xp, tally._replace(controls=[]))
    results = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        copied = _by_copies(xp, plan, nudges)
        for name, methods in zip(plan.measures, plan.methods, strict=True):
            value = _ratio(plan, name, totals)
            slopes = [
                _slopes(xp, plan, name, totals, d, value) for d in range(len(plan.directions))
            ]
            columns = [xp.zeros((*value.shape, 0), value.dtype)]
            for parameter, method in zip(plan.parameters, methods, strict=True):
                if method == "fd":
                    runs = nudges[parameter, plan.jumps(name, parameter)]
                    columns += [_difference(xp, plan, name, value, pair) for pair in runs]
                elif method in SEPARATE:
                    size = plan.program.layout.parameters[parameter].size
                    unknown = xp.full((*value.shape, size), xp.nan, value.dtype)
                    columns.append(copied.get((name, parameter), unknown))
                else:
                    direction, span = _locate(plan, parameter, method, side)
                    columns.append(_sign(plan.directions[direction]) * slopes[direction][..., span])
            results[name] = Replicates(value, xp.concatenate(columns, axis=-1))
    return results


_replicates_in_numpy = functools.partial(_replicates, np)
# Under `grad` or `vmap` with no `jit`, each of its hundred operations would be compiled alone.
_replicates_in_jax = jax.jit(functools.partial(_replicates, jnp), static_argnums=(0, 3))


def excess(top: Any, bottom: Any, value: Any) -> Any:
    """y - a t, for the sides of a measure in each lane, and the rows of its estimate a."""
    return _aligned(top, 1, value.ndim) - value[:1] * _aligned(bottom, 1, value.ndim)


def lane_excess(sample: Sample, name: str) -> Any:
    """The `excess` of each lane's sums, without control variates."""
    top, bottom = (sample.tally.channels[c] for c in sample.plan.program.measures[name])
    with np.errstate(divide="ignore", invalid="ignore"):
        rank = max(top.ndim, bottom.ndim)
        sums = (_aligned(side.sum(axis=0, keepdims=True), 1, rank) for side in (top, bottom))
        return excess(top, bottom, np.divide(*sums))


def _aligned(array: Any, leading: int, rank: int) -> Any:
    """`array` with axes of length 1 after its `leading` ones, so that it broadcasts at `rank`."""
    padding = (1,) * (rank - array.ndim)
    return array.reshape(array.shape[:leading] + padding + array.shape[leading:])


def _ratio(plan: Plan, name: str, totals: Tally) -> Any:
    top, bottom = (totals.channels[channel] for channel in plan.program.measures[name])
    rank = max(top.ndim, bottom.ndim)
    return _aligned(top, 1, rank) / _aligned(bottom, 1, rank)


def _slopes(xp: Any, plan: Plan, name: str, totals: Tally, direction: int, value: Any) -> Any:
    size, rank = plan.directions[direction].size, value.ndim + 1
    none = xp.zeros((1, size), value.dtype)
    top, bottom = plan.program.measures[name]
    d_top, d_bottom = (
        _aligned(totals.slopes[direction].get(c, none), 2, rank) for c in (top, bottom)
    )
    slopes = (d_top - value[:, None] * d_bottom) / _aligned(totals.channels[bottom], 1, rank)
    if (unseen := totals.unseen[direction]) is not None:
        slopes = xp.where(_aligned(unseen[:1], 2, rank) != 0, xp.nan, slopes)
    return xp.moveaxis(slopes, 1, -1)


def _locate(plan: Plan, parameter: int, method: str, side: str) -> tuple[int, slice]:
    """Where no tie can occur, the direction from the right serves for every side."""
    found = {
        direction.side: index
        for index, direction in enumerate(plan.directions)
        if direction.method == method and parameter in direction.parameters
        if direction.mode != "probe"
    }
    index = found.get(side, found["right"])
    return index, plan.program.layout.spans(plan.directions[index].parameters)[parameter]


def _by_copies(xp: Any, plan: Plan, nudges: Nudges) -> dict[tuple[str, int], Any]:
    """By measure and parameter, the gradients from those runs with copies that have been made."""
    found = {}
    for place, how in enumerate(excursions_of(plan)):
        if copying(place) not in nudges:
            continue
        own, totals = plan_of(how), leave_one_out(xp, nudges[copying(place)][0][0].tally)
        for name in how.measures:
            value, channels = _ratio(own, name, totals), own.program.measures
            top, bottom = (
                _aligned(totals.channels[channels[name + mark][0]], 2, value.ndim + 1)
                for mark in "'/"
            )
            count = _aligned(totals.channels[channels[name][1]], 1, value.ndim + 1)
            slopes = xp.moveaxis((top - value[:, None] * bottom) / count, 1, -1)
            spans = how.layout.spans(how.parameters)
            found |= {(name, parameter): slopes[..., span] for parameter, span in spans.items()}
    return found


def _difference(xp: Any, plan: Plan, name: str, value: Any, nudges: list[Nudge]) -> Any:
    changes = (n.weight * (_ratio(plan, name, leave_one_out(xp, n.tally)) - value) for n in nudges)
    return xp.asarray(sum(changes))[..., None]
