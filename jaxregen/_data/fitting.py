"""Laws fitted to data by maximum likelihood."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use, which keeps `import jaxregen` quick.

from jaxregen._base.component import is_float, requirements_of
from jaxregen._base.errors import ArgumentError, NumericalError, warn
from jaxregen._results.results import interval
from jaxregen._results.tables import Sheet, Tabular, figures, rounded
from jaxregen.laws import Exponential, Gamma, Law, LogNormal, Normal, Weibull

# Where the search starts, from the mean and the squared coefficient of variation.
_GUESSES = {
    Exponential: lambda mean, spread: Exponential(1 / mean),
    Gamma: lambda mean, spread: Gamma(1 / spread, mean * spread),
    Weibull: lambda mean, spread: Weibull(spread**-0.5, mean),
    LogNormal: lambda mean, spread: LogNormal(
        np.log(mean / (1 + spread) ** 0.5), np.log1p(spread) ** 0.5
    ),
    Normal: lambda mean, spread: Normal(mean, abs(mean) * spread**0.5),
}
_POOR_FIT = 0.001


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
    _sample: Any = None

    def __repr__(self) -> str:
        return self._text()

    def _parameters(self) -> list[tuple[str, Any, Any]]:
        errors = jax.tree_util.tree_leaves_with_path(self.stderr)
        numbers = filter(is_float, jax.tree.leaves(self.law))
        pairs = zip(errors, numbers, strict=True)
        return [(jax.tree_util.keystr(path)[1:], x, error) for (path, error), x in pairs]

    def _records(self, level: float) -> list[dict[str, Any]]:
        return [
            {"family": type(fit.law).__name__, "parameter": name}
            | figures(x, error, *interval(x, error, np.inf, level))
            | {"aic": float(fit.aic), "p_value": float(fit.p_value)}
            for fit in (self, *self.alternatives)
            for name, x, error in fit._parameters()
        ]

    def _sheet(self) -> Sheet:
        rows = []
        for fit in (self, *self.alternatives):
            parts = ("{} = {} +- {}".format(n, *rounded(e, x, e)) for n, x, e in fit._parameters())
            family = type(fit.law).__name__
            rows.append([family, ", ".join(parts), f"{fit.aic:.1f}", f"{fit.p_value:.2g}"])
        return Sheet(("family", "parameters", "AIC", "p of fit"), rows)


def fit(data: Any, family: Any = None, *, censored: Any = None) -> Fit:
    """The maximum-likelihood law for `data`, with its uncertainty and goodness of fit.

    Args:
        data: Independent observations.
        family: `Exponential`, `Gamma`, `Weibull`, `LogNormal` or `Normal`; or any law with a
            density and scalar parameters, as the start of the search; or a list of these, to
            choose among by AIC. The default is the first four.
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
                fits.append(_maximum_likelihood(_guess(each, data), data, censored))
            except NumericalError as error:
                failure = error
    if not fits:
        raise failure
    best, *others = sorted(fits, key=lambda found: found.aic)
    if best.p_value < _POOR_FIT:
        warn(
            f"{type(best.law).__name__} fits poorly (p = {best.p_value:.1g}), so an interval built "
            "on it may be too narrow. Try another family, or Empirical."
        )
    return dataclasses.replace(best, alternatives=tuple(others), _sample=(data, censored))


def _read(data: Any, censored: Any) -> tuple[np.ndarray, np.ndarray]:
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


def _guess(family: Any, data: np.ndarray) -> Law:
    if isinstance(family, Law):
        numbers = list(filter(is_float, jax.tree.leaves(family)))
        if (
            (family._is_built_in() and family._is_discrete())
            or not numbers
            or any(map(np.ndim, numbers))
        ):
            raise ArgumentError("A law to fit must have a density, and scalar parameters.")
        return family
    if family not in _GUESSES:
        raise ArgumentError(
            f"family must be one of {', '.join(known.__name__ for known in _GUESSES)}, or a law to "
            f"start from, but it is {family!r}."
        )
    if family is not Normal and data.min() < 0:
        raise ArgumentError(
            f"{family.__name__} cannot fit data[{data.argmin()}], which is negative."
        )
    mean = data.mean() or data.std()
    return _GUESSES[family](mean, data.var() / mean**2)


@eqx.filter_jit
@functools.partial(jax.value_and_grad, argnums=0)
def _loss(numbers: jax.Array, rest: Any, shape: Any, data: jax.Array, censored: Any) -> jax.Array:
    law = eqx.combine(shape.unflatten(numbers), rest)
    terms = law.log_density(data)
    if censored is not None:
        terms = jnp.where(censored, law.log_survival(data), terms)
    return -jnp.mean(terms)


def _maximum_likelihood(guess: Law, data: np.ndarray, censored: np.ndarray) -> Fit:
    floats, rest = eqx.partition(guess, is_float)
    start, shape = jax.tree.flatten(floats)
    start, flags = np.array(start, float), censored if censored.any() else None

    def law_at(numbers: np.ndarray) -> Law:
        return eqx.combine(shape.unflatten(numbers.tolist()), rest)

    # A parameter that cannot be negative is searched by its logarithm.
    flipped = (law_at(np.where(np.arange(len(start)) == i, -1.0, start)) for i in range(len(start)))
    logged = np.array([not all(np.all(r.holds) for r in requirements_of(law)) for law in flipped])
    logged = (logged | (type(guess).requirements is Law.requirements)) & (start > 0)
    # The others are locations, searched in the spread of the data or of their logarithms.
    unit = 1.0 if isinstance(guess, LogNormal) else data.std()

    def numbers_at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their derivatives in the coordinates of the search."""
        numbers = np.where(logged, start * np.exp(np.clip(z, -200, 200)), start + unit * z)
        return numbers, np.where(logged, numbers, unit)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        numbers, stretch = numbers_at(z)
        value, slope = map(np.asarray, _loss(numbers, rest, shape, data, flags))
        sound = np.isfinite(value) and np.all(np.isfinite(slope))
        return (float(value), slope * stretch) if sound else (1e30, np.zeros(len(z)))

    found = scipy.optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-8}
    )
    steps = 1e-5 * np.eye(len(start))
    curve = np.array([loss(found.x + step)[1] - loss(found.x - step)[1] for step in steps]) / 2e-5
    curve = (curve + curve.T) / 2
    name = type(guess).__name__
    if (
        not np.all(np.linalg.eigvalsh(curve) > 1e-8)
        or found.jac @ np.linalg.solve(curve, found.jac) > 1e-8
    ):
        raise NumericalError(
            f"The likelihood of {name} has no smooth maximum for these data. Look for zeros or "
            "values outside its support, start from other parameters, or try another family."
        )
    numbers, stretch = numbers_at(found.x)
    covariance = np.linalg.inv(curve) * np.outer(stretch, stretch) / len(data)
    law, total = law_at(numbers), -found.fun * len(data)
    errors = shape.unflatten(np.sqrt(np.diag(covariance)).tolist())
    p_value = _p_value(law, data, censored, len(start))
    return Fit(law, errors, covariance, total, 2 * len(start) - 2 * total, p_value)


def _p_value(law: Law, data: np.ndarray, censored: np.ndarray, parameters: int) -> float:
    """Under the law, its cumulative hazard at each observation is a unit exponential, censored
    alike. So in each band of it, the events should match the exposure (Akritas 1988)."""
    hazards, events = -np.asarray(law.log_survival(data)), np.sum(~censored)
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
