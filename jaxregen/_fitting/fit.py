"""Laws fitted to data by maximum likelihood."""

import contextlib
import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy  # Its parts load on first use, which keeps `import jaxregen` quick.
from numpy.typing import ArrayLike

from jaxregen._base.component import is_float
from jaxregen._base.errors import ArgumentError, NumericalError, warn
from jaxregen._fitting import nonregular
from jaxregen._fitting.intervals import end_point_intervals
from jaxregen._fitting.likelihood import MaximumLikelihood, flat_parameters, search, shaped_as
from jaxregen._ir.layout import indexed
from jaxregen._results.results import interval
from jaxregen._results.tables import Record, Sheet, Tabular, figures, rounded
from jaxregen.laws import (
    Exponential,
    Gamma,
    Geometric,
    Hyperexponential,
    Law,
    LogNormal,
    Normal,
    Pareto,
    PhaseType,
    Shifted,
    Triangular,
    Weibull,
)
from jaxregen.laws._derived import within

#: A kind of law, or a law from which the search starts.
Family: TypeAlias = type[Law] | Law
# Where the search starts, from the mean and the squared coefficient of variation.
_GUESSES = {
    Exponential: lambda mean, spread: Exponential(1 / mean),
    Gamma: lambda mean, spread: Gamma(1 / spread, mean * spread),
    Weibull: lambda mean, spread: Weibull(spread**-0.5, mean),
    LogNormal: lambda mean, spread: LogNormal(
        np.log(mean / (1 + spread) ** 0.5), np.log1p(spread) ** 0.5
    ),
    Normal: lambda mean, spread: Normal(mean, abs(mean) * spread**0.5),
    Hyperexponential: lambda mean, spread: Hyperexponential(
        [0.8, 0.2], np.array([2, 0.5 / max(spread, 1)]) / mean
    ),
}
_FORMULAS = {
    Pareto: nonregular.pareto,
    Triangular: nonregular.triangular,
    Shifted: nonregular.shifted_exponential,
    Geometric: nonregular.geometric,
}
_POOR_FIT = 0.001
# A fitted end point overfits a small sample, and rules out all beyond. Its AIC must win by so much.
_CLEARLY = 6.0


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """A fitted law.

    Attributes:
        law: The law.
        stderr: The standard errors of its parameters, in its shape.
        covariance: Their covariance, in the order of its fields: the inverse observed information.
        aic: Akaike's criterion; lower is better.
        p_value: Of a chi-squared test of fit; NaN with too few observations for one.
        alternatives: The fits of the other families, best first.
    """

    law: Law
    stderr: Any
    covariance: np.ndarray
    log_likelihood: float
    aic: float
    p_value: float
    alternatives: tuple["Fit", ...] = ()
    #: The observations, and which are censored.
    _sample: tuple[np.ndarray, np.ndarray] | None = None

    def __repr__(self) -> str:
        return self._text()

    def _parameters(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        errors = jax.tree_util.tree_leaves_with_path(self.stderr)
        numbers = filter(is_float, jax.tree.leaves(self.law))
        return [
            (indexed(jax.tree_util.keystr(path)[1:], i), np.asarray(x)[i], np.asarray(error)[i])
            for (path, error), x in zip(errors, numbers, strict=True)
            for i in np.ndindex(np.shape(x))
        ]

    def _records(self, level: float) -> list[Record]:
        return [record for fit in (self, *self.alternatives) for record in fit._own_records(level)]

    def _own_records(self, level: float) -> list[Record]:
        parameters = list(enumerate(self._parameters()))
        ranges = {place: interval(x, error, np.inf, level) for place, (_, x, error) in parameters}
        if self._sample is not None:
            with jax.enable_x64(True):
                ranges |= end_point_intervals(self.law, self.covariance, *self._sample, level)
        return [
            {"family": type(self.law).__name__, "parameter": name}
            | figures(x, error, *ranges[place])
            | {"aic": float(self.aic), "p_value": float(self.p_value)}
            for place, (name, x, error) in parameters
        ]

    def _sheet(self) -> Sheet:
        rows = []
        for fit in (self, *self.alternatives):
            parts = ("{} = {} +- {}".format(n, *rounded(e, x, e)) for n, x, e in fit._parameters())
            family = type(fit.law).__name__
            rows.append([family, ", ".join(parts), f"{fit.aic:.1f}", f"{fit.p_value:.2g}"])
        return Sheet(("family", "parameters", "AIC", "p of fit"), rows)


def fit(
    data: ArrayLike,
    family: Family | list[Family] | tuple[Family, ...] | None = None,
    *,
    censored: ArrayLike | None = None,
) -> Fit:
    """The maximum-likelihood law for `data`, with its uncertainty and goodness of fit.

    Args:
        data: Independent observations.
        family: `Exponential`, `Gamma`, `Weibull`, `LogNormal`, `Normal`, `Hyperexponential` (of two
            phases), `Pareto`, `Triangular`, `Shifted` (an exponential) or `Geometric`; or any law
            with a density, as the start of the search, in which the bounds of a `Truncated` stay
            as given; or a list of these, to choose among by AIC. The default is the first four,
            and any of the last four that is clearly better.
        censored: True for each observation that is known only to be above its value.

    Examples:
        >>> import jaxregen as rg
        >>> found = rg.fit([1.0, 2.0, 3.0, 2.0], rg.laws.Exponential, censored=[0, 0, 0, 1])
        >>> print(f"{found.law.rate:.3f} {found.stderr.rate:.3f}")
        0.375 0.217
    """
    data, censored = _read(data, censored)
    families = list(_GUESSES)[:4] if family is None else family
    families = families if isinstance(families, list | tuple) else [families]
    fits, failure = [], ArgumentError("family must not be an empty list.")
    with jax.enable_x64(True):
        for each in families:
            try:
                fits.append(_fitted(each, data, censored))
            except NumericalError as error:
                failure = error
        if not fits:
            raise failure
        fits.sort(key=lambda found: found.aic)
        best, *others = (_clearly_better(fits[0], data, censored) if family is None else []) + fits
    if best.p_value < _POOR_FIT:
        warn(
            f"{type(best.law).__name__} fits poorly (p = {best.p_value:.1g}), so an interval built "
            "on it may be too narrow. Try another family, or Empirical."
        )
    return dataclasses.replace(best, alternatives=tuple(others))


def _clearly_better(best: Fit, data: np.ndarray, censored: np.ndarray) -> list[Fit]:
    # A mass and a density have no common AIC, so for counts the tests of fit decide.
    if best.p_value < _POOR_FIT:
        with contextlib.suppress(ArgumentError):
            if (counts := _fitted(Geometric, data, censored)).p_value >= _POOR_FIT:
                return [counts]
    fits = []
    for family in (Pareto, Triangular, Shifted):
        with contextlib.suppress(ArgumentError):
            found = _FORMULAS[family](data, censored)
            # A model would refuse a law of times that reaches below 0.
            if _aic(found) < best.aic - _CLEARLY and found.law.support()[0] >= 0:
                fits.append(_report(found, data, censored))
    return sorted(fits, key=lambda found: found.aic)


def _read(data: ArrayLike, censored: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    try:
        data = np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"data must be a list of numbers: {error}") from error
    censored = np.zeros(data.shape, bool) if censored is None else np.asarray(censored, bool)
    if data.ndim != 1 or censored.shape != data.shape:
        raise ArgumentError("data must be a list of numbers, and censored a list as long.")
    if not np.all(np.isfinite(data)):
        raise ArgumentError(f"data[{np.argmin(np.isfinite(data))}] is not finite. Drop or mend it.")
    if len(np.unique(data[~censored])) < 2:
        raise ArgumentError("data must hold at least two different values that are not censored.")
    return data, censored


def _fitted(family: Family, data: np.ndarray, censored: np.ndarray) -> Fit:
    kind = type(family) if isinstance(family, Law) else family
    searched = isinstance(family, Shifted) and type(family.law) is not Exponential
    if isinstance(kind, type) and kind in _FORMULAS and not searched:
        return _report(_FORMULAS[kind](data, censored), data, censored)
    return _report(search(_guess(family, data), data, censored), data, censored)


def _guess(family: Family, data: np.ndarray) -> Law:
    parts = within(family) if isinstance(family, Law) else ()
    if family is PhaseType or any(isinstance(part, PhaseType) for part in parts):
        raise ArgumentError(
            "Data cannot settle the numbers of a PhaseType, since many give the same law. Fit a "
            "Hyperexponential, or a Mixture of Erlang laws."
        )
    if isinstance(family, Law):
        discrete = family._is_built_in() and family._is_discrete()
        if discrete or not flat_parameters(family).size or family.batch_shape != ():
            raise ArgumentError("A law to fit must have a density, and scalar parameters.")
        return family
    if family not in _GUESSES:
        names = ", ".join(known.__name__ for known in (*_GUESSES, *_FORMULAS))
        raise ArgumentError(
            f"family must be one of {names}, or a law to start from, but it is {family!r}."
        )
    if family is not Normal and data.min() < 0:
        raise ArgumentError(
            f"{family.__name__} cannot fit data[{data.argmin()}], which is negative."
        )
    mean = data.mean() or data.std()
    return _GUESSES[family](mean, data.var() / mean**2)


def _aic(found: MaximumLikelihood) -> float:
    return 2 * found.free - 2 * found.log_likelihood


def _report(found: MaximumLikelihood, data: np.ndarray, censored: np.ndarray) -> Fit:
    errors = shaped_as(found.law, np.sqrt(np.diag(found.covariance)))
    p_value = _p_value(found.law, data, censored, found.free)
    quality = (found.log_likelihood, _aic(found), p_value)
    return Fit(found.law, errors, found.covariance, *quality, (), (data, censored))


def _p_value(law: Law, data: np.ndarray, censored: np.ndarray, parameters: int) -> float:
    """Under the law, its cumulative hazard at each observation is a unit exponential, censored
    alike. So in each band of it, the events should match the exposure (Akritas 1988)."""
    hazards, events = -np.asarray(law.log_survival(data)), np.sum(~censored)
    if isinstance(law, Geometric):  # A count is an exponential time rounded up; this undoes that.
        within_trial = -np.log1p(-law.p * np.random.default_rng(0).random(len(data)))
        hazards = np.where(censored, hazards, hazards + np.log1p(-law.p) + within_trial)
    bands = int(min(events // 8, 2 * events**0.4))
    if bands <= parameters:
        return np.nan
    ordered = np.sort(hazards)
    exposure = np.cumsum(np.diff(ordered, prepend=0) * np.arange(len(data), 0, -1))
    edges = np.interp(np.arange(1, bands) / bands * exposure[-1], [0, *exposure], [0, *ordered])
    seen = np.bincount(np.searchsorted(edges, hazards[~censored]), minlength=bands)
    expected = exposure[-1] / bands
    return float(
        scipy.special.chdtrc(bands - parameters, np.sum((seen - expected) ** 2) / expected)
    )
