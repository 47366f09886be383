"""Equally likely values that stand for a law, and arrivals that stand for a report."""

import dataclasses

import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.log import Log

_MOST_ARRIVALS = 3_000_000


def exponential_strata(count: int = 4096) -> np.ndarray:
    """The conditional means of equally likely strata of the exponential law with a mean of 1."""
    tails = np.linspace(1, 0, count + 1)
    return -np.diff(tails - special.xlogy(tails, tails)) * count


def gamma_strata(variance: float, count: int = 256) -> np.ndarray:
    """The same for a gamma law with a mean of 1."""
    if variance < 1e-8:
        return np.ones(count)
    edges = special.gammaincinv(1 / variance, np.linspace(0, 1, count + 1))
    return np.diff(special.gammainc(1 / variance + 1, edges)) * count


def kaplan_meier_quantiles(
    waits: np.ndarray, abandoned: np.ndarray, count: int = 1024
) -> np.ndarray | None:
    """Quantiles of Kaplan and Meier's estimate: a caller who was answered would have waited longer.

    Past the last abandonment, the hazard is its mean over all waiting. None if nobody left after
    a wait.
    """
    queued = np.isfinite(waits) & ((waits > 0) | abandoned)
    waits, abandoned = waits[queued], abandoned[queued]
    if not waits[abandoned].any():
        return None
    times, leaving = np.unique(waits[abandoned], return_counts=True)
    waiting = len(waits) - np.searchsorted(np.sort(waits), times)
    staying, shares = np.cumprod(1 - leaving / waiting), 1 - (np.arange(count) + 0.5) / count
    places = np.searchsorted(-staying, -shares)
    beyond = np.log(np.maximum(staying[-1] / shares, 1)) * waits.sum() / abandoned.sum()
    return np.where(places < len(times), times[places.clip(0, len(times) - 1)], times[-1] + beyond)


def disaggregated(log: Log) -> Log:
    """A report's volumes as arrivals at random times, with exponential service times."""
    if (report := log.intervals) is None:
        return log
    if report.volumes.sum() > _MOST_ARRIVALS:
        raise ArgumentError(
            f"The report has {report.volumes.sum():,.0f} arrivals, and at most {_MOST_ARRIVALS:,} "
            "are served. Choose fewer days with --days."
        )
    random = np.random.default_rng(0)
    counts = np.diff(np.round(np.cumsum(report.volumes)), prepend=0).astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    times, into = log.arrivals.only(rows), random.random(len(rows)) * report.length
    local = None if times.local is None else times.local + into
    times = times._replace(seconds=times.seconds + into, local=local, resolution=0.0)
    if len(log.services):
        return dataclasses.replace(log, arrivals=times, intervals=None)
    means = np.nan_to_num(report.handle_times, nan=log.mean_service)[rows]
    services = random.permutation(exponential_strata(len(rows))) * means
    services *= means.sum() / max(services.sum(), 1e-300)
    return Log(times, services, True, account=log.account)
