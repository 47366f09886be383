"""From a model and a request to a run that is ready: traced, planned and piloted."""

from typing import NamedTuple

import jax

from jaxregen._backends.group import WIDTH
from jaxregen._base.component import is_traced
from jaxregen._base.errors import ArgumentError, StalledError
from jaxregen._base.progress import phase, rename_phase
from jaxregen._base.time_limit import time_limit
from jaxregen._base.transformations import is_transformed
from jaxregen._derive.plan import Plan
from jaxregen._driver import batch_length, comparing
from jaxregen._driver.attempts import Attempt, Replan
from jaxregen._driver.request import Request, checked
from jaxregen._driver.wrappers.base import Batched, Chained, Unstaggered
from jaxregen._ir import validity
from jaxregen._ir.layout import Layout, Values, length_of, with_length, wrapped
from jaxregen._ir.program import program_of
from jaxregen._methods import planning
from jaxregen._methods.registry import methods_in
from jaxregen._run import chains
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.findings import Doubt

_ESTIMATORS = ("auto", "regenerative", "batch-means")
# Cycles are too rare if a lane ends fewer than `_FEW` of them in `_PROBE` steps.
_PROBE, _FEW = 2**14, 8
# A model with this many tangents seldom has cycles, so they are not compiled for the probe.
_MANY_TANGENTS = 200
# The seconds that must be left, if other methods are to be compiled and tried.
_TO_COMPARE = 30
_FEWEST_LANES = 2 * WIDTH


class Prepared(NamedTuple):
    request: Request
    attempt: Attempt
    #: The run that the request describes, and how far it is to go. It has not begun, unless it
    #: is of long chains that were their own pilot.
    run: Run
    effort: Effort
    warnings: tuple[str, ...]

    @property
    def plan(self) -> Plan:
        return self.run.plan

    @property
    def values(self) -> Values:
        return self.run.values


@phase("Tracing the model")
def prepare(attempt: Attempt, request: Request) -> Prepared:
    """It raises `Replan` if a pilot finds that a method fails."""
    layout, values = request.wrapped(*checked(attempt.model))
    if request.horizon is None:
        run = _steady_run(layout, values, attempt, request)
    else:
        run = Run(request.plan(program_of(layout), dict(attempt.fallbacks)), values, request.key)
    notes = []
    if run.plan.cycles.lag_window:
        length, doubts = _batch_length(run, attempt, request)
        notes = list(map(str, doubts))
        if request.checkpoint and any(doubt.kind == batch_length.CUT_SHORT for doubt in doubts):
            request = request._replace(checkpoint=None)
            notes.append("No checkpoint was written, since the run's batches may be too short.")
        run.values = with_length(run.values, length)
    effort = fitted_effort(run, request.effort, request.free_length, request.free_lanes)
    if run.segments is not None and len(run.segments.records) != chains.chains_for(effort.lanes):
        run = Run(run.plan, run.values, run.key)

    rename_phase("Trying the gradient methods")
    if is_transformed():
        offers = [method.without_pilot(run.plan) for method in methods_in(run.plan)]
    else:
        doubts = [doubt for method in methods_in(run.plan) for doubt in method.pilot(run, effort)]
        offers = [doubt.fallback for doubt in (*doubts, *comparing.cross_check(run, effort))]
    if other := attempt.with_fallbacks(request, run.plan, offers):
        raise Replan(other)

    # A method that is taken for its speed is no last resort, and needs no warning.
    warnings = (*planning.caveats(run.plan, request.method), *notes, *attempt.notes)
    # A run with a checkpoint must go on by the methods that it began with.
    may_compare = request.checkpoint is None and time_limit().left() > _TO_COMPARE
    if request.compares_methods and may_compare and not is_transformed():
        run, effort = _most_efficient(run, effort, attempt, request)
    return Prepared(request, attempt, run, effort, warnings)


@phase("Looking for regenerations")
def has_cycles(run: Run) -> bool:
    def find() -> bool:
        plan, state = run.plan, run.plan.program.state
        rows = ((d.size, sum(state[leaf].size for leaf in d.carried)) for d in plan.directions)
        is_large = sum(size * entries for size, entries in rows) >= _MANY_TANGENTS
        probe = Run(plan.values_only(), run.values, run.key) if is_large else run
        return probe.cycles_within(_PROBE, most=2 * _FEW) >= _FEW

    return run.once("cycles", find)


def fitted_effort(run: Run, effort: Effort, free_length: bool, free_lanes: bool = True) -> Effort:
    """Each lane pays for a warm-up. So long batches get fewer lanes, and the default length grows
    until the warm-up is at most half of the work."""
    if not run.plan.cycles.lag_window:
        return effort
    length, lanes = length_of(run.values), effort.lanes
    if run.plan.cycles.chained:
        return _in_segments(effort._replace(steps=effort.steps * (1 + free_length)), length)
    if free_lanes and effort.unit == "steps":
        groups = max(effort.steps // (8 * length * _FEWEST_LANES), 1)
        lanes = int(min(lanes, groups * _FEWEST_LANES))
    steps = max(2 * effort.steps, 3 * lanes * length) if free_length else effort.steps
    return effort._replace(lanes=lanes, steps=steps)


def _in_segments(effort: Effort, length: float) -> Effort:
    """The effort for long chains, whose `lanes` are their segments.

    A short run has 8 chains of 8 segments. A run has 16 segments in a chain, and then more chains,
    only where each segment would be at least four times its least length.
    """
    filled = int(effort.steps // (4 * chains.SHORTEST_SEGMENT * length * chains.MOST_SEGMENTS))
    if filled < chains.CHAINS:
        lanes = chains.CHAINS * chains.FEWEST_SEGMENTS
    else:
        count = min(effort.groups, filled) // chains.CHAINS * chains.CHAINS
        lanes = max(count, chains.CHAINS) * chains.MOST_SEGMENTS
    least = lanes * chains.SHORTEST_SEGMENT * length
    return effort._replace(lanes=lanes, steps=max(effort.steps, least))


def _steady_run(layout: Layout, values: Values, attempt: Attempt, request: Request) -> Run:
    """By cycles if it has enough of them, or else by batches, whose length is not yet set."""
    if attempt.estimator not in _ESTIMATORS:
        raise ArgumentError(
            f"estimator must be one of {', '.join(_ESTIMATORS)}, not {attempt.estimator!r}."
        )

    def run_of(layout: Layout, values: Values) -> Run:
        return Run(request.plan(program_of(layout), dict(attempt.fallbacks)), values, request.key)

    model = layout.runnable(values)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_stable(model)
    if attempt.estimator != "batch-means":
        reason = model.why_no_cycles()
        if reason and not attempt.may_batch():
            raise StalledError(f'{reason} Use estimator="batch-means", or finite_horizon.')
        if not reason:
            run = run_of(layout, values)
            if not attempt.may_batch() or has_cycles(run):
                return run
    stored = request.checkpoint and request.checkpoint.batching()
    if stored:
        wrapper = Chained if stored.chained else Batched if stored.staggered else Unstaggered
        return run_of(*wrapped(layout, values, wrapper, 1))
    if model.is_indexed() and _allows_chains(request):
        chained = wrapped(layout, values, Chained, 1)
        # A chain pauses between blocks, so its segments cannot be whole periods.
        if not program_of(chained[0]).periodic:
            return run_of(*chained)
    return run_of(*wrapped(layout, values, Batched, 1))


def _allows_chains(request: Request) -> bool:
    """Chains are cut on the host, so not under `jit`; and not if the lanes or cycles are given."""
    free = request.free_lanes and request.effort.unit == "steps"
    return free and not (request.legacy or is_transformed())


def _batch_length(run: Run, attempt: Attempt, request: Request) -> tuple[float, list[Doubt]]:
    """The length that is given, the stored one, or a pilot's; and what to warn of."""
    if request.batch_steps is not None:
        return request.batch_steps, []
    if is_transformed():
        raise ArgumentError("Under jit, vmap or grad, batch means needs batch_steps=.")
    # The sums of a score depend on its window, so they cannot be kept from before that is known.
    if run.plan.cycles.chained and not any(direction.scored for direction in run.plan.directions):
        length, doubts = batch_length.settle(run)
    else:
        length, doubts = batch_length.pilot(run.plan, run.values, run.key)
    if not (stored := request.checkpoint and request.checkpoint.batching()):
        return max(length, attempt.least_batch), doubts
    if 8 * stored.length < length:
        message = (
            f"The checkpoint has batches of {stored.length:,} steps, and this model needs "
            f"{length:,}, so its estimates are biased."
        )
        doubts.append(Doubt("warm-up", message, "Give another path, and run afresh."))
    return stored.length, [doubt for doubt in doubts if doubt.kind != batch_length.CUT_SHORT]


def _most_efficient(
    run: Run, effort: Effort, attempt: Attempt, request: Request
) -> tuple[Run, Effort]:
    named = planning.named_methods(run.plan.program.layout, request.method)
    settled = dict(attempt.fallbacks)
    free = [pair for pair in run.plan.table if pair[1] not in named and pair not in settled]
    plan = comparing.most_efficient_plan(run, effort, request.precision, free)
    if plan == run.plan:
        return run, effort
    share = 1.0 if request.precision else comparing.coupled_share(run.plan, plan)
    other, shorter = (
        Run(plan, run.values, run.key, share),
        effort._replace(steps=share * effort.steps),
    )
    return other, effort._replace(
        lanes=fitted_effort(other, shorter, False, request.free_lanes).lanes
    )
