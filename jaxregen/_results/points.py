"""The outcomes at some points of a sweep, kept as arrays."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array
from jaxregen._ir.program import STEPS
from jaxregen._ir.validity import Status
from jaxregen._results.results import Estimate, Result, build_estimate, origin_of
from jaxregen._run.variants import Variants
from jaxregen._statistics.ratios import Replicates, Sample

# For differences, a point keeps the noise of its values in this many groups of lanes.
_GROUPS = 64


class Failure(NamedTuple):
    """Points that have no estimate, for one kind of reason."""

    #: Their indices in the flattened grid.
    places: np.ndarray
    status: Status
    #: The error at the first of them.
    error: BaseException

    @classmethod
    def of(cls, places: np.ndarray, status: Status, error: BaseException) -> "Failure":
        """Without the error's traceback, whose frames would keep the lanes of a run in memory."""
        return cls(places, status, error.with_traceback(None))


class Estimates(NamedTuple):
    """Points that were estimated by one plan. Arrays lead with an axis over them."""

    places: np.ndarray
    #: Its warnings are those that hold for every point.
    result: Result
    #: By measure, the jackknife's deviations in units of the standard error, on a last axis.
    noise: Mapping[str, np.ndarray]
    #: For each point, the place of the one whose review stands for it; and by place, the doubts.
    sources: np.ndarray
    doubts: Mapping[int, tuple[str, ...]]

    @classmethod
    def of_variants(
        cls,
        places: np.ndarray,
        variants: Variants,
        sample: Sample,
        backend: str,
        notes: tuple[str, ...],
        sources: np.ndarray,
        doubts: Mapping[int, tuple[str, ...]],
    ) -> "Estimates":
        """`sources` and `doubts` go by index among the variants. One with no source is left out."""
        kept, plan = np.flatnonzero(sources >= 0), sample.plan
        estimates, noise = [], {}
        for name, (value, gradient) in sample.estimates.items():
            rows = Replicates(
                np.moveaxis(np.asarray(value), -1, 1), np.moveaxis(np.asarray(gradient), -2, 1)
            )
            estimates.append(build_estimate(sample, name, rows))
            noise[name] = _noise(rows.value, estimates[-1])[kept]
        sums = (sample.tally.channels[STEPS], sample.tally.cycles)
        steps, cycles = (np.nan_to_num(each.sum(axis=0)).astype(int) for each in sums)
        numbers, key = origin_of(plan, variants.values, variants.key)
        result = Result(
            tuple(estimates),
            steps,
            cycles,
            np.zeros(len(variants), int),
            plan.measures,
            notes,
            plan.program.layout.estimator,
            (numbers, np.broadcast_to(key, (len(variants), *key.shape))),
            backend,
        )
        result = jax.tree.map(lambda leaf: leaf[kept], result)
        by_place = {int(places[index]): own for index, own in doubts.items()}
        return cls(places[kept], result, noise, places[sources[kept]], by_place)

    @classmethod
    def of_result(cls, place: int, result: Result, rows: Mapping[str, Replicates]) -> "Estimates":
        noise = {name: _noise(own.value, result[name])[None] for name, own in rows.items()}
        stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
        return cls(np.array([place]), stacked, noise, np.array([place]), {place: ()})

    def at(self, index: int, doubts: tuple[str, ...] = ()) -> Result:
        """The result at one of the points, with these further warnings."""
        one = jax.tree.map(lambda leaf: leaf[index], self.result)
        counts = {"steps": int(one.steps), "cycles": int(one.cycles), "status": Status.OK}
        return dataclasses.replace(one, warnings=one.warnings + doubts, **counts)


Points: TypeAlias = Estimates | Failure


def _noise(rows: Array, estimate: Estimate) -> np.ndarray:
    """In single precision it takes 256 bytes for each value."""
    with np.errstate(all="ignore"):
        spread = np.asarray(rows[1:] - rows[:1])
        spread = _grouped(spread - spread.mean(axis=0), _GROUPS)
        error = np.asarray(estimate.stderr)
        return np.moveaxis(np.where(error == 0, 0.0, spread / error), 0, -1).astype(np.float32)


def _grouped(spread: np.ndarray, count: int) -> np.ndarray:
    """The deviations of a jackknife that leaves out every `count`-th lane at once.

    A lane's random numbers go by its index, so the groups of two runs with one key are pairs.
    """
    lanes = len(spread)
    if lanes <= count:
        return spread
    whole = np.concatenate([spread, np.zeros((-lanes % count, *spread.shape[1:]))])
    sums = whole.reshape(-1, count, *spread.shape[1:]).sum(axis=0)
    return sums * ((lanes - 1) / lanes * count / (count - 1))


def difference(
    first: tuple[Estimates, int], second: tuple[Estimates, int], warnings: tuple[str, ...]
) -> Result:
    """The means at one point less those at another, for the measures that both have alike."""
    before, after = (points.at(index) for points, index in (first, second))
    shared = [
        name
        for name in second[0].noise
        if name in first[0].noise and np.shape(before[name].value) == np.shape(after[name].value)
    ]
    if not shared:
        raise ArgumentError("The two models must have the measures to compare, in the same shape.")

    def estimate(name: str) -> Estimate:
        old, new = (
            np.moveaxis(points.noise[name][index].astype(float), -1, 0) * result[name].stderr
            for (points, index), result in ((first, before), (second, after))
        )
        count = min(len(old), len(new))
        spread = _grouped(new, count) - _grouped(old, count)
        rows = after[name].value - before[name].value + np.insert(spread, 0, 0.0, axis=0)
        no_gradient = np.zeros((*rows.shape, 0))
        return Estimate._from_rows(after[name]._layout, (), Replicates(rows, no_gradient))

    counts = (before.steps + after.steps, before.cycles + after.cycles)
    estimates, notes = tuple(map(estimate, shared)), tuple(dict.fromkeys(warnings))
    return Result(
        estimates, *counts, Status.OK, tuple(shared), notes, after.estimator, backend=after.backend
    )
