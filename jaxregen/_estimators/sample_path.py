"""One run of a model, recorded for looking at."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, BoundError, NumericalError, UnstableError
from jaxregen._base.transformations import refuse_transformations
from jaxregen._base.types import Array, State
from jaxregen._driver.request import checked, on_backend
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._driver.wrappers.horizon import Horizon as Ending
from jaxregen._estimators.network_history import network_history
from jaxregen._ir import validity
from jaxregen._ir.layout import Values, wrapped
from jaxregen._ir.loops import endless_loop
from jaxregen._ir.program import Program, program_of
from jaxregen._model.draw import Draw, Horizon
from jaxregen._model.model import Ever, Level, Measure, Model, Ratio, Step, Total
from jaxregen._results.sample_paths import CustomerPath, SamplePath
from jaxregen._run import paths
from jaxregen.models import Network
from jaxregen.models._networks.tables import PATH
from jaxregen.processes._history import history_of
from jaxregen.processes._system import System

_DURATION = " duration"
#: A path that takes more memory than this is refused.
_MOST_BYTES = 2**30
#: An array of the state with more entries is left out.
_LONGEST = 1024


def sample_path(
    model: Model,
    *,
    key: jax.Array,
    time: float | None = None,
    steps: float | None = None,
    backend: str = "auto",
) -> SamplePath:
    """One run from the model's start, up to `time` or for so many `steps`, whichever is first.

    For a `System` or a `Network` its table has a row for each customer and step, and `plot` draws
    it as a Gantt chart. For any other model it has a row for each step of the model, with the state
    after that and its measures.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.processes import Arrivals, Resource, System, Use
        >>> class Desk(System):
        ...     def resources(self):
        ...         return {"clerk": Resource(1)}
        ...
        ...     def flows(self):
        ...         return {"visitor": Arrivals(2, [Use("clerk", 3, name="form")])}
        >>> rg.sample_path(Desk(), key=jax.random.key(0), time=7)
        customer  flow     step  resource  requested  started  ended  outcome
        0         visitor  form  clerk     2          2        5      completed
        1         visitor  form  clerk     4          5               unfinished
        2         visitor  form  clerk     6                          unfinished
    """
    refuse_transformations("sample_path")
    if time is None and steps is None:
        raise ArgumentError("Say where the path ends, with time= or steps=.")
    Ending(time, steps)
    most = math.inf if steps is None else whole_number("steps", steps)
    key = as_key(key)
    with jax.enable_x64(True):
        while True:
            try:
                return _recorded(model, key, time, most, backend)
            except BoundError as error:
                if (larger := model.with_larger_arrays()) is None:
                    raise UnstableError(
                        f"A line of {type(model).__name__} has outgrown its largest array. Record "
                        "a shorter path, or lower the load."
                    ) from error
                model = larger


def _recorded(
    model: Model, key: jax.Array, time: float | None, most: float, backend: str
) -> SamplePath:
    model = model.with_samples([PATH]) if isinstance(model, System | Network) else model
    layout, values = checked(model)
    layout, values = wrapped(on_backend(layout, backend), values, _Recorded)
    program = program_of(layout)
    if time is not None and _DURATION not in program.measures:
        raise ArgumentError(
            f"time= needs steps with a `duration`, and those of {type(model).__name__} have none. "
            "Use steps=."
        )
    columns = _columns(program, values, key, math.inf if time is None else time, most)
    times = np.cumsum(columns.pop(_DURATION)) if _DURATION in columns else None
    if not isinstance(model, System | Network):
        return SamplePath(columns if times is None else {"time": times, **columns})
    assert times is not None
    end = time if time is not None and len(times) < most else float(times[-1:].sum())
    if isinstance(model, Network):
        return CustomerPath(network_history(model, times, columns[PATH]), end)
    return CustomerPath(history_of(model, times, columns[PATH]), end)


def _columns(
    program: Program, values: Values, key: jax.Array, time: float, most: float
) -> dict[str, np.ndarray]:
    """The numerator of each measure, for each step that ends within the limits."""
    parts, count, now, size = list[paths.Stretch](), 0, 0.0, 0
    for part in paths.stretches(program, values, list(program.measures), key):
        lengths = part.terms[_DURATION][0] if _DURATION in part.terms else 0.0 * part.regenerates
        ends = now + np.cumsum(lengths)
        # An event at the horizon counts, even if rounding has put it a hair later.
        inside = np.logical_and.accumulate((ends <= time * (1 + 1e-12)) & np.isfinite(ends))
        taken = int(min(inside.sum(), most - count))
        _raise_faults(program, values, part, taken)
        if taken < min(len(ends), most - count) and np.isnan(ends[taken]):
            raise NumericalError(f"The duration of step {count + taken} is NaN.")
        parts.append(part._replace(holds=part.holds[:, :0]))
        count, now, size = (
            count + taken,
            ends[-1],
            size + sum(x.nbytes for x in jax.tree.leaves(part)),
        )
        if taken < len(ends) or count == most:
            break
        if size > _MOST_BYTES:
            raise ArgumentError(
                f"The path has {count:,} steps by the time {now:.6g}, and would take too much "
                "memory. Record a shorter one; finite_horizon gives the means of long runs."
            )
    return {name: np.asarray(top) for name, (top, _) in paths.joined(parts, count).terms.items()}


def _raise_faults(program: Program, values: Values, part: paths.Stretch, steps: int) -> None:
    if np.any(np.asarray(part.endless)[:steps]):
        raise endless_loop()
    if len(broken := np.argwhere(~np.asarray(part.holds[:steps]))):
        raise validity.broken_check(program, values, paths.checks_of(program)[broken[0, 1]])


class _Recorded(Wrapper):
    """Each of its measures is a plain number for the step, and so is each part of its state."""

    model: Model

    def step(self, state: State, draw: Draw) -> Step:
        step = super().step(state, draw._up_to(Horizon(jnp.asarray(np.inf), True)))
        shown = {} if step.duration is None else {_DURATION: step.duration}
        if not isinstance(self.model, System | Network):
            shown |= dict(_parts_of(self.model.visible_state(step.state)))
        shown |= {name: _value(measure, step) for name, measure in step.measures.items()}
        return dataclasses.replace(step, measures=shown, weight=None)


def _parts_of(state: State) -> Iterator[tuple[str, Array]]:
    for path, leaf in jax.tree.leaves_with_path(state):
        if (
            isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
            and 0 < np.size(leaf) <= _LONGEST
        ):
            yield f"state{jax.tree_util.keystr(path)}", jnp.asarray(leaf)


def _value(measure: Measure, step: Step) -> Array:
    """A level as it stood in the step. A ratio is NaN in a step that adds nothing to its
    denominator, and its numerator alone if that is a level or is per unit time."""
    if isinstance(measure, Level | Total | Ever):
        return _value(measure.value, step)
    if not isinstance(measure, Ratio):
        return jnp.asarray(measure, float)
    top, bottom = _value(measure.numerator, step), _value(measure.denominator, step)
    if isinstance(measure.numerator, Level) != isinstance(measure.denominator, Level):
        return top
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(bottom != 0, top / bottom, np.nan)
