"""Pools independent results of one model."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._base.transformations import refuse_transformations
from jaxregen._base.types import Array
from jaxregen._driver.request import on_backend
from jaxregen._results.results import Estimate, Result
from jaxregen._statistics.control_variates import norm


def merge(*results: Result) -> Result:
    """One result from several runs of the same call with different keys.

    Each run counts in proportion to its steps. Use it to add to an estimate that proved too rough,
    or to pool the jobs of a cluster.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> parts = [rg.steady_state(queue, key=jax.random.key(seed)) for seed in (0, 1)]
        >>> bool(rg.merge(*parts)["wait"].stderr < parts[0]["wait"].stderr)
        True
    """
    refuse_transformations("merge")
    single = (r for r in results if isinstance(r, Result) and np.ndim(r.steps) == 0)
    origins = [result._origin for result in single if result._origin is not None]
    if not results or len(origins) < len(results):
        raise ArgumentError("merge takes results of steady_state or finite_horizon: merge(a, b).")
    first, keys = results[0], np.concatenate([keys for _, keys in origins])
    same = all(all(map(np.array_equal, origins[0][0], numbers)) for numbers, _ in origins)
    if not (same and all(_of_one_kind(first, result) for result in results)):
        raise ArgumentError(
            "Only results of one model can be merged, with the same parameters, horizon, "
            "measures, wrt, method and estimator."
        )
    if len(np.unique(keys, axis=0)) < len(keys):
        raise ArgumentError(
            "Two of the results have the same key, so they share their random numbers and their "
            "interval would be too narrow. Give each run its own key."
        )
    steps = np.array([result.steps for result in results], float)
    pooled = (_pooled([result[name] for result in results], steps / steps.sum()) for name in first)
    return dataclasses.replace(
        first,
        _estimates=tuple(pooled),
        steps=int(steps.sum()),
        cycles=sum(int(result.cycles) for result in results),
        status=max(result.status for result in results),
        _origin=(origins[0][0], keys),
        warnings=tuple(dict.fromkeys(note for result in results for note in result.warnings)),
    )


def _of_one_kind(first: Result, other: Result) -> bool:
    kinds = (
        [(n, on_backend(r[n]._layout, "auto"), r[n]._methods) for n in r] for r in (first, other)
    )
    return next(kinds) == next(kinds)


def _pooled(estimates: list[Estimate], weights: np.ndarray) -> Estimate:
    def weighted(parts: Sequence[Array]) -> np.ndarray:
        return (weights * np.array(parts, float).T).T

    def skew(error: Array, *parts: Array) -> Array:
        shares = weighted(parts[: len(weights)]) / np.maximum(error, np.finfo(float).tiny)
        return np.sum(shares**3 * np.array(parts[len(weights) :]), axis=0)

    means = jax.tree.map(
        lambda *parts: weighted(parts).sum(axis=0), *((e.value, e.grad) for e in estimates)
    )
    errors = [(each.stderr, each.grad_stderr) for each in estimates]
    error = jax.tree.map(lambda *parts: norm(weighted(parts)), *errors)
    skews = jax.tree.map(skew, error, *errors, *(each._skews for each in estimates))
    # Welch's degrees of freedom, for variances that fall as one over the weight.
    freedom = 1 / np.sum(weights**2 / [each._lanes - 1 for each in estimates])
    first = estimates[0]
    parts = (means[0], error[0], means[1], error[1], skews)
    return Estimate(*parts, first._layout, first._methods, int(freedom) + 1)
