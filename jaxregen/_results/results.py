"""What an estimator returns."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from scipy import special

from jaxregen._backends.interface import backend_of
from jaxregen._base.component import is_traced
from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array, ByParameter, Json, Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Layout, Values, indexed
from jaxregen._ir.program import STEPS
from jaxregen._ir.validity import Status
from jaxregen._methods.registry import METHODS
from jaxregen._results.tables import Record, Sheet, Tabular, shown
from jaxregen._statistics.ratios import Replicates, Sample, skewness, stderr

#: The numbers of a model, and a row for each key behind a result. `merge` compares them.
Origin: TypeAlias = tuple[tuple[Array, ...], Array]


def interval(
    value: Tree, stderr: Tree, lanes: float, level: float, skew: Tree | None = None
) -> tuple[Tree, Tree]:
    """Student's interval, for a standard error from `lanes` independent lanes.

    A run that has missed its share of long cycles is both low and too sure of itself. Given the
    skewness, Hall's (1992) transformation stretches the interval towards the long tail. The other
    end stays: where both tails are long, one extreme lane moves the estimate and the skewness the
    same way, and the truth lies on the side that the transformation would cut.
    """
    if not 0 < level < 1:
        raise ArgumentError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    factor = float(special.stdtrit(lanes - 1, (1 + level) / 2))

    def end(quantile: float, middle: Array, error: Array, skew: Array | None = None) -> Array:
        if skew is None:
            return middle - quantile * error
        most = 0.9 / (factor + 0.2)  # Past this the transformation folds over.
        skew = (abs(skew + most) - abs(skew - most)) / 2
        skew = (skew - math.copysign(1, quantile) * abs(skew)) / 2  # 0 for the other end.
        root = (1 + skew * (quantile - skew / 6)) ** (1 / 3)
        return middle - 3 * (quantile - skew / 6) / (1 + root + root**2) * error

    trees = (value, stderr) if skew is None else (value, stderr, skew)
    low, high = (jax.tree.map(functools.partial(end, q), *trees) for q in (factor, -factor))
    return low, high


def _error(rows: Array) -> Array:
    """In float32, a spread below the rounding of the estimate is lost, but the error is not."""
    if rows.dtype == np.float64:
        return stderr(rows)
    return stderr(rows) + np.finfo(rows.dtype).eps * abs(rows[0])


def _summaries(rows: Replicates) -> list[tuple[Array, Array, Array]]:
    """For the value and for the gradient: the estimate, its standard error and its skewness."""
    return [(part[0], _error(part), skewness(part)) for part in rows]


_compiled_summaries = jax.jit(_summaries)


class Estimate(eqx.Module, Tabular):
    """One measure.

    Attributes:
        value: The mean: a number, or an array if the measure is one.
        stderr: Its standard error.
        grad: Its derivatives, in the shape of the model, with None for what was not
            differentiated. An entry has the axes of the measure, then those of the parameter.
        grad_stderr: Their standard errors, in the same shape.
    """

    value: Array
    stderr: Array
    grad: ByParameter
    grad_stderr: ByParameter
    #: The skewness of the value, and of each derivative.
    _skews: tuple[Array, ByParameter]
    _layout: Layout = eqx.field(static=True, repr=False)
    _methods: tuple[tuple[int, str], ...] = eqx.field(static=True, repr=False)
    _lanes: int = eqx.field(static=True, repr=False)

    @classmethod
    def _from_rows(
        cls, layout: Layout, methods: tuple[tuple[int, str], ...], rows: Replicates
    ) -> "Estimate":
        def shaped(flat: Array) -> ByParameter:
            return layout.shaped(layout.split([index for index, _ in methods], flat))

        summaries = _compiled_summaries if isinstance(rows.value, jax.Array) else _summaries
        (value, error, skew), gradient = summaries(rows)
        slopes, errors, skews = map(shaped, gradient)
        lanes = len(rows.value) - 1
        return cls(value, error, slopes, errors, (skew, skews), layout, methods, lanes)

    @property
    def method(self) -> ByParameter:
        """The method behind each derivative, in the shape of the model."""
        return self._layout.shaped(dict(self._methods))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of a confidence interval for the value."""
        return interval(self.value, self.stderr, self._lanes, level, self._skews[0])

    def grad_interval(self, level: float = 0.95) -> tuple[ByParameter, ByParameter]:
        """The ends of a confidence interval for each derivative, each in the model's shape."""
        return interval(self.grad, self.grad_stderr, self._lanes, level, self._skews[1])

    def __repr__(self) -> str:
        return "Estimate(traced)" if is_traced(self) else self._text()

    def _sheet(self) -> Sheet:
        first = 0 if np.ndim(self.value) else 1  # An array's elements stand in the first column.
        return Sheet(HEADINGS[first:], [row.cells()[first:] for row in self._rows("", 0.95)])

    def _records(self, level: float) -> list[Record]:
        return [row._asdict() for row in self._rows("", level)]

    def _rows(self, name: str, level: float) -> Iterator["Row"]:
        entries = [("", "", self.value, self.stderr, *self.interval(level))]
        trees = (self.grad, self.grad_stderr, *self.grad_interval(level))
        slopes = zip(*map(jax.tree.leaves, trees), strict=True)
        for (index, method), arrays in zip(sorted(self._methods), slopes, strict=True):
            entries.append((self._layout.parameters[index].name, method, *arrays))
        for element in np.ndindex(np.shape(self.value)):
            for parameter, method, *arrays in entries:
                arrays = [np.asarray(array)[element] for array in arrays]
                for part in np.ndindex(arrays[0].shape):
                    value, error, low, high = (float(array[part]) for array in arrays)
                    names = indexed(name, element), indexed(parameter, part)
                    yield Row(*names, value, error, low, high, method)


class Row(NamedTuple):
    """A line of a result's table: a value if `parameter` is empty, and otherwise a derivative."""

    measure: str
    parameter: str
    estimate: float
    stderr: float
    low: float
    high: float
    method: str

    def cells(self) -> list[str]:
        return [self.measure, self.parameter, *shown(self._asdict()), self.method]


_UNITS = {
    "regenerative": "cycles",
    "replications": "replications",
    "batch-means": "batches (batch means, after a warm-up)",
}
HEADINGS = ("measure", "parameter", "estimate", "95% interval", "method")


class Result(eqx.Module, Tabular):
    """The estimates of one run. `result["wait"]` is an `Estimate`; printing it gives a table.

    Attributes:
        steps: The steps counted, over all lanes.
        cycles: The cycles counted; or the batches, or the replications.
        estimator: "regenerative", "batch-means" or "replications".
        backend: The one that ran: "native" or "xla".
        status: A `Status`. It can differ from OK only under `jit`, `vmap` or `grad`, where
            nothing can be raised; every estimate is then NaN.
        warnings: The reasons to doubt the result, each also given as a `JaxregenWarning`.
    """

    _estimates: tuple[Estimate, ...]
    steps: int | Array
    cycles: int | Array
    status: Status | Array
    _names: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    _origin: Origin | None = None
    backend: str = eqx.field(static=True, default="xla")

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._names:
            raise KeyError(f"There is no measure {name!r}. There are: {', '.join(self._names)}.")
        return self._estimates[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def keys(self) -> tuple[str, ...]:
        """The names of the measures."""
        return self._names

    def rows(self, level: float = 0.95) -> list[Row]:
        """Every value and derivative as a named tuple."""
        return [row for name in self for row in self[name]._rows(name, level)]

    def __repr__(self) -> str:
        return "Result(traced)" if is_traced(self) else self._text()

    def _sheet(self) -> Sheet:
        notes = []
        if np.ndim(self.steps) == 0:
            notes.append(f"{self.steps:,.0f} steps in {self.cycles:,.0f} {_UNITS[self.estimator]}")
        if any("lr-window" in dict(estimate._methods).values() for estimate in self._estimates):
            notes.append("lr-window has a bias: it leaves out effects that outlast a batch.")
        notes += [f"Warning: {message}" for message in self.warnings]
        return Sheet(HEADINGS, [row.cells() for row in self.rows()], notes)

    def _records(self, level: float) -> list[Record]:
        return [row._asdict() for row in self.rows(level)]

    def _summary(self) -> dict[str, Json]:
        counts = {"steps": np.asarray(self.steps), "cycles": np.asarray(self.cycles)}
        return counts | {
            "estimator": self.estimator,
            "backend": self.backend,
            "warnings": self.warnings,
        }


def build_estimate(sample: Sample, name: str, rows: Replicates) -> Estimate:
    plan, layout = sample.plan, sample.plan.program.layout
    methods = [METHODS[method].label(plan) for method in plan.methods[plan.measures.index(name)]]
    return Estimate._from_rows(layout, tuple(zip(plan.parameters, methods, strict=True)), rows)


def build_result(
    sample: Sample, status: Status | Array, warnings: Sequence[str], origin: Origin | None = None
) -> Result:
    steps, cycles = sample.tally.channels[STEPS].sum(), sample.tally.cycles.sum()
    if isinstance(status, Status):
        steps, cycles = int(steps), int(cycles)
    names = sample.plan.measures
    made = tuple(build_estimate(sample, name, sample.estimates[name]) for name in names)
    estimator = sample.plan.program.layout.estimator
    return Result(
        made,
        steps,
        cycles,
        status,
        names,
        tuple(warnings),
        estimator,
        origin,
        backend_of(sample.plan),
    )


def origin_of(plan: Plan, values: Values, key: jax.Array) -> Origin:
    # The length of a batch, which comes last, is no part of the model.
    data = values.data[: -1 if plan.program.layout.estimator == "batch-means" else None]
    bits = jax.random.key_data(key)
    return values.parameters + data, (bits if is_traced(bits) else np.asarray(bits))[None]
