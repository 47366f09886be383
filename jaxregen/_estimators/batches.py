"""Chooses between cycles and batch means."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxregen._component import is_traced
from jaxregen._engine import validity
from jaxregen._engine.kernel import WIDTH
from jaxregen._engine.layout import Layout, Values, wrapped
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import Program, program_of
from jaxregen._engine.run import Effort, Run
from jaxregen._errors import ArgumentError, StalledError
from jaxregen._estimators.driver import is_transformed
from jaxregen._estimators.pilot import pilot
from jaxregen._estimators.wrappers import Batched, Unstaggered, length_of, with_length

ESTIMATORS = ("auto", "regenerative", "batch-means")
# Cycles are too rare if a lane ends fewer than `_FEW` of them in `_PROBE` steps.
_PROBE, _FEW = 2**14, 8
_FEWEST_LANES = 2 * WIDTH

Planner = Callable[[Program], tuple[Plan, list[str]]]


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
    stored: tuple[int, bool] | None = None,
) -> Setup:
    """The plan of a steady-state run, after every check that can be made without compiling.

    `stored` is the `Checkpoint.batching` of a run to go on with.
    """
    if estimator not in ESTIMATORS:
        raise ArgumentError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}.")
    model = layout.runnable(values)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_stable(model)
    optional = estimator == "auto" and not is_transformed() and model._may_batch()
    if estimator != "batch-means":
        reason = model._why_no_cycles()
        if reason and not optional:
            raise StalledError(f'{reason} Use estimator="batch-means", or finite_horizon.')
        if not reason:
            plan, warnings = planner(program_of(layout))
            if not optional or has_cycles(Run(plan, values, key)):
                return Setup(plan, values, warnings)
    wrapper = Batched if stored is None or stored[1] else Unstaggered
    layout, values = wrapped(layout, values, wrapper, batch_steps or 1)
    plan, warnings = planner(program_of(layout))
    if batch_steps is not None:
        return Setup(plan, values, warnings)
    if is_transformed():
        raise ArgumentError("Under jit, vmap or grad, batch means needs batch_steps=.")
    length, findings = pilot(plan, values, key)
    warnings = [*warnings, *map(str, findings)]
    if stored is not None and 8 * stored[0] < length:
        warnings.append(
            f"The checkpoint has batches of {stored[0]:,} steps, and this model needs {length:,}, "
            "so its estimates are biased. Give another path, and run afresh."
        )
    return Setup(plan, with_length(values, length if stored is None else stored[0]), warnings)


def with_warm_up(plan: Plan, values: Values, effort: Effort) -> Effort:
    """A default effort, raised so that the warm-up is at most half of the work."""
    if plan.program.layout.estimator != "batch-means":
        return effort
    return effort._replace(steps=max(2 * effort.steps, 3 * effort.lanes * length_of(values)))


def with_fewer_lanes(plan: Plan, values: Values, effort: Effort) -> Effort:
    """Each lane pays for a warm-up, so long batches get fewer lanes."""
    if plan.program.layout.estimator != "batch-means":
        return effort
    room = effort.steps / (8 * length_of(values) * _FEWEST_LANES)
    return effort._replace(lanes=int(min(effort.lanes, max(room // 1, 1) * _FEWEST_LANES)))


def has_cycles(run: Run) -> bool:
    return run.cycles_within(_PROBE, most=2 * _FEW) >= _FEW


def batch_length(plan: Plan, values: Values, key: jax.Array) -> int:
    return pilot(plan, values, key)[0]
