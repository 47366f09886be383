"""Chooses between cycles and batch means, and finds how long a batch must be."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._component import is_traced
from jaxregen._engine import validity
from jaxregen._engine.kernel import WIDTH
from jaxregen._engine.lane import Tally
from jaxregen._engine.layout import Layout, Values, wrapped
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import STEPS, Program, program_of
from jaxregen._engine.run import Effort, Run
from jaxregen._errors import ArgumentError, StalledError, UnstableError
from jaxregen._estimators.driver import is_transformed
from jaxregen._estimators.wrappers import Batched

ESTIMATORS = ("auto", "regenerative", "batch-means")
# Cycles are too rare if a lane ends fewer than `_FEW` of them in `_PROBE` steps.
_PROBE, _FEW = 2**14, 8
_SHORTEST, _LONGEST = 2**3, 2**19
# Up to this length each pilot starts afresh. Past it, each goes on from the last.
_RESTARTED = 2**9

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
) -> Setup:
    """The plan of a steady-state run, after every check that can be made without compiling."""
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
    layout, values = wrapped(layout, values, Batched, batch_steps or _SHORTEST)
    plan, warnings = planner(program_of(layout))
    if batch_steps is None:
        if is_transformed():
            raise ArgumentError("Under jit, vmap or grad, batch means needs batch_steps=.")
        values = with_length(values, batch_length(plan, values, key))
    return Setup(plan, values, warnings)


def with_warm_up(plan: Plan, values: Values, effort: Effort) -> Effort:
    """A default effort, raised so that a warm-up of two batches is the lesser part of the work."""
    if plan.program.layout.estimator != "batch-means":
        return effort
    return effort._replace(steps=max(2 * effort.steps, 4 * effort.lanes * float(values.data[-1])))


def has_cycles(run: Run) -> bool:
    return run.cycles_within(_PROBE, most=2 * _FEW) >= _FEW


def with_length(values: Values, length: float) -> Values:
    return values._replace(data=(*values.data[:-1], np.float64(length)))


def batch_length(plan: Plan, values: Values, key: jax.Array) -> int:
    """The length at which batches have forgotten the start, and each other.

    Pilot runs double it until, twice in a row, no mean has drifted since a quarter of the length,
    and the variance of a batch's mean has fallen as it does once a batch outlasts correlations.
    That quarter will do for means. A score gets the whole, as no length of run dilutes the bias of
    its window.
    """
    pilots, passes = [], 0
    scored = any(direction.scored for direction in plan.directions)
    for length, means in _pilots(plan, values, key):
        pilots.append(means)
        passes = passes + 1 if len(pilots) > 2 and _has_settled(pilots[-3], pilots[-1]) else 0
        if passes == 2:
            return length if scored else max(length // 4, min(length, _RESTARTED))
    raise UnstableError(
        f"The means are still drifting after {2 * _LONGEST:,} steps, so the model is unstable, or "
        "settles too slowly for batch means. Lower the load; or, if it is stable, give a longer "
        "batch_steps=."
    )


def _pilots(plan: Plan, values: Values, key: jax.Array) -> Iterator[tuple[int, np.ndarray]]:
    """For each doubled length, the means of a batch that starts after at least as many steps."""
    lanes, length = 4 * WIDTH, _SHORTEST
    while True:
        run = Run(plan, with_length(values, length), jax.random.fold_in(key, 2**31 + length))
        before = run.advance(Effort(lanes, cycles=lanes))
        yield length, _batch_means(plan, before)
        if length == _RESTARTED:
            break
        length *= 2
    while (length := 2 * length) <= _LONGEST:
        after = run.advance(Effort(lanes, cycles=lanes * (2 * length // _RESTARTED - 1)))
        yield length, _batch_means(plan, jax.tree.map(np.subtract, after, before))
        before = after


def _batch_means(plan: Plan, tally: Tally) -> np.ndarray:
    """A column for each channel and pathwise derivative. Scores vary more as batches grow."""
    slopes = (s for s, d in zip(tally.slopes, plan.directions, strict=True) if not d.scored)
    sums: list[Any] = jax.tree.leaves((tally.channels, list(slopes)))
    return np.hstack([s.reshape(len(s), -1) for s in sums]) / tally.channels[STEPS][:, None]


def _has_settled(shorter: np.ndarray, longer: np.ndarray) -> bool:
    lanes, (before, after) = len(longer), (shorter.var(axis=0), longer.var(axis=0))
    size = np.abs(longer).mean(axis=0)
    drift = np.abs(longer.mean(axis=0) - shorter.mean(axis=0))
    if np.any(drift > np.maximum(4 * np.sqrt((before + after) / lanes), 1e-3 * size)):
        return False
    varies = np.minimum(before, after) > (1e-9 * size) ** 2
    # The ratio of two variances has this much noise, which is large for a rare event.
    fourth = [np.mean((x - x.mean(axis=0))[:, varies] ** 4, axis=0) for x in (shorter, longer)]
    noise = np.sqrt((fourth[0] / before[varies] ** 2 + fourth[1] / after[varies] ** 2 - 2) / lanes)
    # It is 0 for independent batches, 0.4 at eight correlation times, and 1.4 or more far below.
    excess = np.log(4 * after[varies] / before[varies])
    return not varies.any() or bool(np.all(excess < 0.5 + 2 * noise) and np.median(excess) < 0.6)
