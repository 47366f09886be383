"""Second derivatives of long-run means."""

import dataclasses
import functools

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError, MethodError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._estimators.reweighting import (
    reweighted,
)
from jaxregen._ir.selection import Selector, select_parameters
from jaxregen._model.model import Model
from jaxregen._results.results import indexed, interval
from jaxregen._results.tables import Record, Sheet, Tabular, figures, shown
from jaxregen._statistics.checks.intervals import sample_size_doubts
from jaxregen._statistics.ratios import Replicates, Sample, stderr


@dataclasses.dataclass(frozen=True, repr=False)
class Hessian(Tabular):
    """Second derivatives. The last two axes of `value` and `stderr` follow `names`."""

    names: tuple[str, ...]
    value: np.ndarray
    stderr: np.ndarray
    _lanes: int

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        return interval(self.value, self.stderr, self._lanes, level)

    def __repr__(self) -> str:
        return self._text()

    def _records(self, level: float) -> list[Record]:
        arrays = (self.value, self.stderr, *self.interval(level))
        return [
            {"element": indexed("", tuple(part)), "first": self.names[i], "second": self.names[j]}
            | figures(*(array[*part, i, j] for array in arrays))
            for *part, i, j in np.ndindex(self.value.shape)
            if i <= j
        ]

    def _sheet(self) -> Sheet:
        rows = [[r["element"], r["first"], r["second"], *shown(r)] for r in self._records(0.95)]
        return Sheet(("", "parameter", "parameter", "estimate", "95% interval"), rows)


def hessian(
    model: Model,
    measure: str,
    *,
    key: jax.Array,
    steps: float | None = None,
    wrt: Selector = None,
    method: str = "auto",
    progress: bool | None = None,
    backend: str = "auto",
) -> Hessian:
    """The second derivatives of a long-run mean, by the second-order score.

    Each parameter must act through densities, or smoothly on the measure itself. The arguments are
    as in `steady_state`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=1.0), service=Exponential(rate=2.0))
        >>> print(rg.hessian(queue, "sojourn", key=jax.random.key(0)).value.round())
        [[ 2. -2.]
         [-2.  2.]]
    """
    refuse_transformations("hessian")
    if method not in ("auto", "lr"):
        raise MethodError(
            f'hessian needs method="lr", not {method!r}. Second-order IPA is wrong through a max: '
            "it misses the curvature that lies in the kinks."
        )
    layout, _ = checked(model)
    parameters = select_parameters(layout, wrt)
    if not parameters:
        raise ArgumentError("There is no parameter to differentiate.")
    offsets = {index: np.zeros((1, *layout.parameters[index].shape)) for index in parameters}
    request = Request(as_key(key), steady_effort(steps), measures=measure, progress=progress)
    report = functools.partial(_hessian, measure, tuple(layout.elements(parameters)))
    return reweighted(model, offsets, request._replace(backend=backend), True, report)


def _hessian(measure: str, names: tuple[str, ...], sample: Sample) -> Hessian:
    # With a = Y / T, u = Y' / T and v = T' / T, the gradient is u - a v. Differentiate that.
    a, u, v = (
        Replicates(*(rows[:, 0] for rows in sample.estimates[measure + m])) for m in ("", "'", "/")
    )
    rows = u.gradient - a.gradient[..., None, :] * v.value[..., None]
    rows = rows - a.value[..., None, None] * v.gradient
    rows = (rows + rows.swapaxes(-1, -2)) / 2
    for finding in sample_size_doubts(sample.cycles, {measure: [rows]}):
        warn(str(finding))
    return Hessian(names, np.asarray(rows[0]), stderr(rows), len(rows) - 1)
