"""One-sided derivatives of steady-state means (Homem-de-Mello 2001)."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxregen._backends.stream import as_key
from jaxregen._base.component import Real, fixed, is_float
from jaxregen._base.errors import ArgumentError, MethodError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._base.types import Array
from jaxregen._driver.calls import Answer, estimate
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._driver.running import Outcome
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._ir.layout import Layout, indexed, take_apart
from jaxregen._ir.program import Program
from jaxregen._ir.selection import Selector, named, select_measures, select_parameters
from jaxregen._methods.base import bits
from jaxregen._methods.conditions import commuting, hidden_kinks, jumping, unscored
from jaxregen._model.model import Model
from jaxregen._results.results import interval
from jaxregen._results.tables import Record, Sheet, Tabular, figures, shown
from jaxregen._statistics.checks.kinks import kinked
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample, stderr

#: Steps by parameter name, a model that holds them, a `wrt=`, or a step in the only parameter.
Direction: TypeAlias = Mapping[str, npt.ArrayLike] | Model | Selector | float


@dataclasses.dataclass(frozen=True)
class Slopes:
    """The two derivatives of a mean along a direction. Each has the shape of the measure.

    Attributes:
        left: The limit of (mean at 0 - mean at -t) / t. For a convex mean of one parameter, the
            subdifferential is the interval from `left` to `right`.
        right: The limit of (mean at t - mean at 0) / t.
        differentiable: Whether they are equal, by the test of Theorem 4.2.
    """

    value: Array
    stderr: np.ndarray
    left: Array
    left_stderr: np.ndarray
    right: Array
    right_stderr: np.ndarray
    differentiable: np.ndarray
    _lanes: int = dataclasses.field(repr=False)

    def left_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        return interval(self.left, self.left_stderr, self._lanes, level)

    def right_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        return interval(self.right, self.right_stderr, self._lanes, level)


class Directional(dict[str, Slopes], Tabular):
    """`Slopes` by measure. `left` and `right` are dicts by measure too."""

    @property
    def left(self) -> dict[str, Array]:
        return {name: slopes.left for name, slopes in self.items()}

    @property
    def right(self) -> dict[str, Array]:
        return {name: slopes.right for name, slopes in self.items()}

    def __repr__(self) -> str:
        return self._text()

    def _records(self, level: float) -> list[Record]:
        return [
            {"measure": indexed(name, part), "side": side}
            | figures(*(np.asarray(array)[part] for array in arrays))
            | {"differentiable": bool(slopes.differentiable[part])}
            for name, slopes in self.items()
            for part in np.ndindex(np.shape(slopes.value))
            for side, *arrays in (
                ("left", slopes.left, slopes.left_stderr, *slopes.left_interval(level)),
                ("right", slopes.right, slopes.right_stderr, *slopes.right_interval(level)),
            )
        ]

    def _sheet(self) -> Sheet:
        records = self._records(0.95)
        rows = [
            [
                left["measure"],
                *("{} ({})".format(*shown(side)) for side in (left, right)),
                "" if left["differentiable"] else "kink",
            ]
            for left, right in zip(records[::2], records[1::2], strict=True)
        ]
        return Sheet(("measure", "left (95% interval)", "right (95% interval)", ""), rows)


class _Along(Wrapper):
    """The model, moved by `distance` along a direction."""

    model: Model = fixed()
    #: An array or None for each parameter of the model.
    direction: tuple[np.ndarray | None, ...] = fixed()
    distance: Real = 0.0

    def commutes_for(self, measure: str) -> bool:
        """A claim for some parameters must cover all that move."""
        claim, layout = self.model.commutes_for(measure), take_apart(self.model)[0]
        moving = sum(1 << p for p, step in enumerate(self.direction) if step is not None)
        return not moving & ~commuting(layout, claim)

    def inner(self) -> Model:
        layout, values = take_apart(self.model)
        pairs = zip(values.parameters, self.direction, strict=True)
        moved = tuple(
            x if step is None else x + self.distance * jnp.asarray(step) for x, step in pairs
        )
        return layout.build(values._replace(parameters=moved))


def directional(
    model: Model,
    direction: Direction,
    *,
    key: jax.Array,
    steps: float | None = None,
    measures: str | Sequence[str] | None = None,
    estimator: str = "auto",
    progress: bool | None = None,
    backend: str = "auto",
) -> Directional:
    """The left and right derivatives of long-run means along a direction.

    They differ where ties have a positive probability, as with deterministic or discrete times.

    Args:
        model: The system.
        direction: A dict by parameter name, such as `{"service.value": 1.0}`; or a tree in the
            shape of the model; or a `wrt=`, for a step of 1 in each parameter that it picks.
        key: A JAX key.
        steps: As in `steady_state`.
        measures: The default is each measure that has a pathwise derivative or a score.
        estimator: "regenerative" (equation 4.8), "batch-means" (4.7) or "auto".
        progress: As in `steady_state`.
        backend: As in `steady_state`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Deterministic, Discrete
        >>> queue = rg.models.Queue(Discrete([1, 5], [0.5, 0.5]), Deterministic(2))
        >>> wait = rg.directional(queue, {"service.value": 1}, key=jax.random.key(0))["wait"]
        >>> print(f"{wait.left:.1f} {wait.right:.1f} {wait.differentiable}")
        1.8 2.2 False
    """
    along = _Along(model, _read_direction(checked(model)[0], direction))
    request = Request(as_key(key), steady_effort(steps), measures=measures, progress=progress)
    return two_sided(along, request._replace(estimator=estimator, backend=backend), _slopes)


def _slopes(sample: Sample) -> Directional:
    lefts, result = sample.side("left"), Directional()
    for name, right in sample.estimates.items():
        sides = (right.value, lefts[name].gradient[..., 0], right.gradient[..., 0])
        smooth = ~kinked(right, lefts[name])[..., 0]
        value, left, slope = ((rows[0], stderr(rows)) for rows in sides)
        result[name] = Slopes(*value, *left, *slope, smooth, sample.lanes)
    return result


def two_sided(model: Model, request: Request, report: Callable[[Sample], Answer]) -> Answer:
    """What `report` makes of a run with derivatives from the right and the other `sides`."""
    refuse_transformations("directional and subdifferential")

    def relevant(doubts: list[Doubt]) -> Iterator[Doubt]:
        for doubt in doubts:
            if doubt.kind == "disagreement":  # There is no method to choose here.
                yield doubt._replace(remedy="Write the jump as a comparison.")
            elif doubt.kind != "kink":
                yield doubt

    def reported(prepared: Prepared, outcome: Outcome) -> Answer:
        for message in (*prepared.warnings, *map(str, outcome.doubts)):
            warn(message)
        return report(outcome.sample)

    find = functools.partial(_one_sided_measures, request)
    request = request._replace(find_measures=find, sided_scores=True, any_path=False)
    return estimate(model, request, reported, relevant)


def _one_sided_measures(request: Request, program: Program) -> list[str]:
    mask = bits(select_parameters(program.layout, request.wrt))
    if hidden := ties_of(program).hidden & mask:
        raise MethodError(hidden_kinks(program, hidden).replace("distance", "The direction"))
    names = select_measures(program, request.measures)
    neither = [name for name in names if jumping(program, name) & unscored(program, name) & mask]
    if neither and (request.measures is not None or neither == names):
        raise MethodError(
            f"{', '.join(neither)} can jump along this direction and has no score, so it has no "
            'one-sided derivative to estimate. Use steady_state with method="fd".'
        )
    return [name for name in names if name not in neither]


def _read_direction(layout: Layout, direction: Direction) -> tuple[np.ndarray | None, ...]:
    if isinstance(direction, Mapping):
        steps = {index: step for name, step in direction.items() for index in named(layout, name)}
    elif isinstance(direction, Model):
        given = jax.tree_util.tree_flatten_with_path(direction)[0]
        by_name = {jax.tree_util.keystr(path).removeprefix("."): leaf for path, leaf in given}
        steps = {i: by_name[s.name] for i, s in enumerate(layout.parameters) if s.name in by_name}
    elif direction is not None and not (isinstance(direction, float | int) or is_float(direction)):
        steps = dict.fromkeys(select_parameters(layout, direction), 1.0)
    else:
        steps = dict.fromkeys(
            range(len(layout.parameters))[: len(layout.parameters) == 1], direction
        )
    try:
        arrays = [
            np.broadcast_to(np.asarray(steps.get(index, 0.0), float), slot.shape)
            for index, slot in enumerate(layout.parameters)
        ]
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"direction must have numbers shaped as the parameters: {error}"
        ) from error
    if not any(map(np.any, arrays)) or not all(np.all(np.isfinite(array)) for array in arrays):
        raise ArgumentError('direction must be finite and not 0, such as {"service.rate": 1.0}.')
    return tuple(array if array.any() else None for array in arrays)
