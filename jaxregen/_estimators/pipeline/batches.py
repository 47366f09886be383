"""Chooses between cycles and batch means."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxregen._backends.group import WIDTH
from jaxregen._base.component import is_traced
from jaxregen._base.errors import ArgumentError, StalledError
from jaxregen._base.transformations import is_transformed
from jaxregen._derive.plan import Plan
from jaxregen._estimators.pipeline.pilot import pilot
from jaxregen._estimators.wrappers.base import Batched, Unstaggered
from jaxregen._run.run import Effort, Run
from jaxregen._trace import validity
from jaxregen._trace.layout import Layout, Values, length_of, with_length, wrapped
from jaxregen._trace.program import Program, program_of

ESTIMATORS = ("auto", "regenerative", "batch-means")
# Cycles are too rare if a lane ends fewer than `_FEW` of them in `_PROBE` steps.
_PROBE, _FEW = 2**14, 8
_FEWEST_LANES = 2 * WIDTH

Planner = Callable[[Program], tuple[Plan, list[str]]]
#: The `Checkpoint.batching` of a run to go on with.
Batching = tuple[int, bool] | None


class Setup(NamedTuple):
    plan: Plan
    values: Values
    warnings: list[str]


def set_up(
    layout: Layout,
    values: Values,
    planner: Planner,
    key: jax.Array,
    estimator: str = "auto",
    batch_steps: int | None = None,
) -> Setup:
    return piloted(steady_plan(layout, values, planner, key, estimator), key, batch_steps)


def steady_plan(
    layout: Layout,
    values: Values,
    planner: Planner,
    key: jax.Array,
    estimator: str,
    stored: Batching = None,
) -> Setup:
    """The plan of a steady-state run: by cycles if it has enough of them, or else by batches."""
    if estimator not in ESTIMATORS:
        raise ArgumentError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}.")
    model = layout.runnable(values)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_stable(model)
    optional = estimator == "auto" and not is_transformed() and model.allows_batch_means()
    if estimator != "batch-means":
        reason = model.why_no_cycles()
        if reason and not optional:
            raise StalledError(f'{reason} Use estimator="batch-means", or finite_horizon.')
        if not reason:
            plan, warnings = planner(program_of(layout))
            if not optional or has_cycles(Run(plan, values, key)):
                return Setup(plan, values, warnings)
    wrapper = Batched if stored is None or stored[1] else Unstaggered
    layout, values = wrapped(layout, values, wrapper, 1)
    plan, warnings = planner(program_of(layout))
    return Setup(plan, values, warnings)


def piloted(
    setup: Setup, key: jax.Array, batch_steps: int | None, stretch: int = 1, stored: Batching = None
) -> Setup:
    """With the length of a batch, if it has any: the one given, the stored one, or a pilot's."""
    plan, values, warnings = setup
    if plan.program.layout.estimator != "batch-means":
        return setup
    if batch_steps is not None:
        return Setup(plan, with_length(values, batch_steps), warnings)
    if is_transformed():
        raise ArgumentError("Under jit, vmap or grad, batch means needs batch_steps=.")
    length, findings = pilot(plan, values, key)
    warnings = [*warnings, *map(str, findings)]
    if stored is not None and 8 * stored[0] < length:
        warnings.append(
            f"The checkpoint has batches of {stored[0]:,} steps, and this model needs {length:,}, "
            "so its estimates are biased. Give another path, and run afresh."
        )
    return Setup(plan, with_length(values, stored[0] if stored else stretch * length), warnings)


def fitted_effort(
    plan: Plan, values: Values, effort: Effort, free_length: bool, free_lanes: bool = True
) -> Effort:
    """Each lane pays for a warm-up. So long batches get fewer lanes, and the default length grows
    until the warm-up is at most half of the work."""
    if plan.program.layout.estimator != "batch-means":
        return effort
    length, lanes = length_of(values), effort.lanes
    if free_lanes and effort.unit == "steps":
        lanes = int(
            min(lanes, max(effort.steps // (8 * length * _FEWEST_LANES), 1) * _FEWEST_LANES)
        )
    steps = max(2 * effort.steps, 3 * lanes * length) if free_length else effort.steps
    return effort._replace(lanes=lanes, steps=steps)


def has_cycles(run: Run) -> bool:
    return run.cycles_within(_PROBE, most=2 * _FEW) >= _FEW
