"""Carries the uncertainty of fitted inputs through a gradient (Glynn 1987, equation 2.5)."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError, warn
from jaxregen._fitting.fit import Fit
from jaxregen._ir.layout import indexed
from jaxregen._ir.selection import named
from jaxregen._results.results import Estimate, interval
from jaxregen._results.tables import Record, Sheet, Tabular, figures, shown
from jaxregen.laws._numerics import Numbers

_ROUGH = 0.6


@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty(Tabular):
    """The error of an estimate as a statement about the real system.

    Attributes:
        simulation: The standard error that more simulation would remove.
        inputs: For each input, the standard error that only more data would.
    """

    value: Numbers
    simulation: Numbers
    inputs: Mapping[str, Numbers]

    @property
    def stderr(self) -> Numbers:
        return np.sqrt(self.simulation**2 + sum(error**2 for error in self.inputs.values()))

    def interval(self, level: float = 0.95, log: bool = True) -> tuple[Numbers, Numbers]:
        """A confidence interval for the real system.

        A wait errs upwards more than downwards, so for a positive value the interval is symmetric
        in its logarithm. Say `log=False` for a measure that can be negative.
        """
        if not (log and np.all(self.value > 0)):
            return interval(self.value, self.stderr, np.inf, level)
        low, high = interval(np.log(self.value), self.stderr / self.value, np.inf, level)
        return np.exp(low), np.exp(high)

    def __repr__(self) -> str:
        return self._text()

    def _sources(self) -> dict[str, Numbers]:
        return {"simulation": self.simulation} | {
            f"data for {name}": error for name, error in self.inputs.items()
        }

    def _records(self, level: float) -> list[Record]:
        arrays = (self.value, self.stderr, *self.interval(level))
        return [
            {"element": indexed("", part)}
            | figures(*(np.asarray(array)[part] for array in arrays))
            | {name: float(np.asarray(error)[part]) for name, error in self._sources().items()}
            for part in np.ndindex(np.shape(self.value))
        ]

    def _sheet(self) -> Sheet:
        names = list(self._sources())
        rows = [
            [record["element"], *shown(record), *(f"{record[name]:.3g}" for name in names)]
            for record in self._records(0.95)
        ]
        return Sheet(("", "estimate", "95% interval", *(f"stderr: {n}" for n in names)), rows)


def input_uncertainty(estimate: Estimate, fits: Mapping[str, Fit]) -> Uncertainty:
    """Adds to an estimate's error that of its inputs, to first order: g' C g for each.

    Args:
        estimate: From a model built of the fitted laws, with the gradient in their parameters.
        fits: The `Fit` of each input, by its name in the model, such as `{"service": fitted}`.
            They must come from independent data.
    """
    if not isinstance(estimate, Estimate):
        raise ArgumentError('Give the estimate of one measure, such as result["wait"].')
    layout = estimate._layout
    slopes = dict(zip(sorted(dict(estimate._methods)), jax.tree.leaves(estimate.grad), strict=True))
    inputs = {}
    for name, fitted in fits.items():
        indices = named(layout, name)
        fields = jax.tree_util.tree_leaves_with_path(getattr(fitted, "stderr", None))
        wanted = [name + jax.tree_util.keystr(path) for path, _ in fields]
        if wanted != [layout.parameters[index].name for index in indices]:
            raise ArgumentError(
                f"fits[{name!r}] must be the Fit of the law that the model has there."
            )
        if not set(indices) <= set(slopes):
            raise ArgumentError(f"The estimate has no gradient in {name}. Include it in wrt=.")
        flat = (np.reshape(slopes[index], (*np.shape(estimate.value), -1)) for index in indices)
        slope = np.concatenate(list(flat), axis=-1)
        inputs[name] = np.sqrt(np.einsum("...i,ij,...j", slope, fitted.covariance, slope))
    found = Uncertainty(estimate.value, estimate.stderr, inputs)
    if np.any(found.stderr > _ROUGH * np.abs(found.value)):
        warn(
            "The data leave this measure so uncertain that a first-order interval is rough, and "
            "the real system may be unstable. Collect more data."
        )
    return found
