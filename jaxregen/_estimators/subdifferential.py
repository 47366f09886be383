"""The subdifferential of a convex steady-state mean (Homem-de-Mello 2001, section 5)."""

import dataclasses
from collections.abc import Callable

import jax

from jaxregen._backends.stream import as_key
from jaxregen._base.types import ByParameter
from jaxregen._driver.request import Request, steady_effort
from jaxregen._estimators.directional import Direction, Slopes, directional, two_sided
from jaxregen._ir.selection import Selector
from jaxregen._model.model import Model
from jaxregen._results.results import build_estimate
from jaxregen._statistics.checks.kinks import kinked
from jaxregen._statistics.ratios import Sample


@dataclasses.dataclass(frozen=True)
class Subdifferential:
    """The subgradients of a mean that is convex along sample paths.

    Attributes:
        subgradient: One of them, in the shape of the model: the mean of the branches at each tie.
        left, right: The least and greatest value of each coordinate over the set. With one
            parameter, the set is that interval.
        differentiable: Whether the set is one point.
        support: A function from a direction to `Slopes`. Its `right` is the support function.
    """

    subgradient: ByParameter
    subgradient_stderr: ByParameter
    left: ByParameter
    left_stderr: ByParameter
    right: ByParameter
    right_stderr: ByParameter
    differentiable: bool
    support: Callable[[Direction], Slopes] = dataclasses.field(repr=False)


def subdifferential(
    model: Model,
    measure: str,
    *,
    key: jax.Array,
    steps: float | None = None,
    wrt: Selector = None,
    estimator: str = "auto",
    progress: bool | None = None,
    backend: str = "auto",
) -> Subdifferential:
    """The subdifferential of one long-run mean (Homem-de-Mello 2001, Proposition 5.3).

    The measure must be convex in the parameters on each path, as sums and maxima of linear
    functions are. The arguments are as in `steady_state`.
    """
    options = {"estimator": estimator, "progress": progress, "backend": backend}

    def support(direction: Direction) -> Slopes:
        return directional(model, direction, key=key, steps=steps, measures=measure, **options)[
            measure
        ]

    def report(sample: Sample) -> Subdifferential:
        rows = [sample.side(side)[measure] for side in ("mean", "left", "right")]
        middle, left, right = (build_estimate(sample, measure, side) for side in rows)
        return Subdifferential(
            *(middle.grad, middle.grad_stderr),
            *(left.grad, left.grad_stderr),
            *(right.grad, right.grad_stderr),
            not kinked(rows[2], rows[1]).any(),
            support,
        )

    request = Request(as_key(key), steady_effort(steps), wrt=wrt, measures=measure, **options)
    return two_sided(model, request._replace(sides=("left", "mean")), report)
