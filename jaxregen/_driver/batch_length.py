"""Finds how long a batch must be, from a group of lanes, or long chains, run until they settle.

It watches the state as well as the measures: a measure that is still 0, or whose slow part is
small, looks settled long before it is.
"""

import functools
import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import UnstableError
from jaxregen._base.progress import phase, rename_phase
from jaxregen._base.time_limit import time_limit
from jaxregen._base.types import State
from jaxregen._derive.audit import averaged
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.graph import Graph
from jaxregen._ir.host import HostInterpreter, can_step, fresh_uniforms
from jaxregen._ir.layout import Values, with_length
from jaxregen._ir.program import STEPS, Program
from jaxregen._run.chains import CHAINS, FEWEST_SEGMENTS, SHORTEST_SEGMENT, WARM_UP, as_lanes
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.warm_up import SNAPSHOTS, Stage, grows_linearly, settling_steps, stage_of

#: The kind of the doubt when `max_seconds` has ended a pilot.
CUT_SHORT = "interrupted"
# The most steps of a pilot, over all its lanes.
_LONGEST = 4_000_000 * WIDTH
# A network's rate of events grows with its size, and so does the time to cross it. So past this
# many numbers in the state, the limit for chains grows as their square, by up to this factor.
_LARGE, _MOST_LONGER = 250, 16
# A model may take this many steps to fill up at a steady rate, and still count as stable.
_PATIENT = 2**17
# A lag of up to this many snapshots shows well in a stage.
_SHOWN = 8
# The most bytes that the records of long chains may take at once.
_MOST_BYTES = 2**25
# Of a large array, this many entries are watched, evenly spread.
_MOST_ENTRIES = 256
# The pilot goes on until it should have seen each outcome of a choice this many times.
_SEEN = 20
# A row of this many derivatives costs lanes more than compiling the step without it.
_MANY = 64


class _Design(NamedTuple):
    """How long a pilot runs, and how it turns the memory that it finds into a batch."""

    lanes: int
    #: The least that each runs, in steps and in batches. A pilot that stops as soon as it can
    #: favours too short a memory, which biases a score's window.
    steps: int
    batches: int
    #: The share of `settling_steps` that makes a batch. That rounds a lag up, by a third on
    #: average, and only a score's window or a lane's short warm-up needs the margin.
    share: float = 1.0


def _design(plan: Plan, scored: bool) -> _Design:
    if not plan.cycles.chained:
        return _Design(WIDTH, steps=7_000, batches=4 if scored else 0)
    if scored:
        return _Design(CHAINS, steps=2**15, batches=16)
    return _Design(CHAINS, steps=2**15, batches=8, share=0.75)


def pilot(plan: Plan, values: Values, key: jax.Array) -> tuple[int, list[Doubt]]:
    """The length at which batches have forgotten the start and each other, and any doubt of it."""
    in_lanes = plan.program.indexed and not plan.cycles.chained
    if in_lanes and sum(direction.size for direction in plan.directions) >= _MANY:
        plan = plan.values_only()
    return settle(Run(plan, with_length(values, 1), jax.random.fold_in(key, 2**31)))


@phase("Warming up")
def settle(run: Run) -> tuple[int, list[Doubt]]:
    """As `pilot`, from a new run with batches of one step. Long chains keep the steps taken."""
    plan, program = run.plan, run.plan.program
    channels = (channel for name in plan.measures for channel in program.measures[name])
    leaves = program.lasting([program.channels[channel] for channel in channels])
    stages: list[Stage] = []
    graph, nodes = _steady_part(program, tuple(leaves))
    sizes = [min(graph.avals[node].size, _MOST_ENTRIES) for node in nodes]
    entries, floats = sum(sizes), np.repeat(list(map(graph.is_float, nodes)), sizes).astype(bool)
    scored = any(direction.scored for direction in plan.directions)
    watch, design = _chain_stages if plan.cycles.chained else _stages, _design(plan, scored)
    size = sum(graph.avals[node].size for node in nodes) if plan.cycles.chained else 0
    longest = _LONGEST * np.clip((size / _LARGE) ** 2, 1, _MOST_LONGER)
    ended = [time.monotonic()]
    for stage, state in watch(run, HostInterpreter(graph, run.values, nodes)):
        stages.append(stage)
        ended.append(time.monotonic())
        rename_phase(f"Warming up, past {stage.end:,} steps")
        means = np.arange(len(stage.mean)) >= entries
        length = design.share * settling_steps(stages, np.ones_like(means), means)
        if scored and program.layout.has_clocks:
            length = max(length, _lives(stages, np.r_[floats, ~means[entries:]]))
        steps, wanted = design.lanes * stage.end, max(design.steps, design.batches * length)
        if stage.end >= _PATIENT and grows_linearly(stages, means):
            raise _unstable(stage.end)
        if length < math.inf and (stage.end >= wanted or steps >= longest):
            chance = _least_chance(run, state)
            if chance * _LONGEST < _SEEN:
                return math.ceil(length), [_too_rare(chance)]
            if chance * steps >= _SEEN:
                return math.ceil(length), []
        if steps >= longest:
            break
        # The first stage compiles. The next takes twice as long as this one, and so may the run,
        # unless it is the pilot itself.
        needed = (2 if plan.cycles.chained and not scored else 4) * (ended[-1] - ended[-2])
        if len(stages) > 1 and needed > time_limit().left():
            return _cut_short(length, stage.end)
    means = np.arange(len(stages[-1].mean)) >= entries
    length = settling_steps(stages, means, means)
    if length == math.inf:
        raise _unstable(stages[-1].end)
    finding = Doubt(
        "unsettled",
        f"Part of the state was still drifting after a pilot of {stages[-1].end:,} steps. If it "
        "is a slow clock or a growing line, the estimates leave out its effect.",
        "Give batch_steps=, longer than the slowest change that matters; or, if the state holds "
        "the time since the start, keep times relative to the present.",
    )
    return math.ceil(length), [finding]


def _unstable(steps: int) -> UnstableError:
    return UnstableError(
        f"The means are still drifting after {steps:,} steps, so the model is unstable, or settles "
        "too slowly for batch means. Lower the load; or, if it is stable, give a longer "
        "batch_steps=."
    )


def _cut_short(length: float, end: int) -> tuple[int, list[Doubt]]:
    """Batches so short that the shortest run takes no longer than the pilot has."""
    message = (
        f"{time_limit()} ended the warm-up after {end:,} steps, before the model was seen to "
        "settle. The estimates may be biased, and their intervals too narrow."
    )
    affordable = end // (WARM_UP + FEWEST_SEGMENTS * SHORTEST_SEGMENT)
    return math.ceil(min(length, affordable)), [Doubt(CUT_SHORT, message, "Raise max_seconds.")]


def _lives(stages: list[Stage], readings: np.ndarray) -> float:
    """The window that a score needs for clocks with these `readings`; 0 if they are all quick.

    A reading forgets in under half of its clock's life, as its autocorrelation passes through 0.
    But the effect of a life on the renewals after it rings on for about three.
    """
    none = np.zeros_like(readings)
    own, least = (settling_steps(stages, watched, none) for watched in (readings, none))
    return 2 * own if own > least else 0.0


@functools.lru_cache(maxsize=128)
def _steady_part(program: Program, leaves: tuple[int, ...]) -> tuple[Graph, list[int]]:
    """The model's `steady_part`, but for leaves of the state that are not among `leaves`."""

    def steady_part(values: Values, state: list[jax.Array]) -> State:
        return program.layout.runnable(values).steady_part(program.tree.unflatten(state))

    graph = Graph(steady_part, program.values, program.state)
    idle = {node for leaf, node in enumerate(graph.inputs[1]) if leaf not in leaves}
    return graph, [node for node in jax.tree.leaves(graph.outputs) if node not in idle]


def _least_chance(run: Run, state: list[np.ndarray]) -> float:
    """The chance in a step, over the lanes in `state`, of the rarest outcome that can occur."""
    graph = run.plan.program.step
    if not (graph.outputs.chances and can_step(graph, graph.outputs.chances)):
        return 1.0
    stepper = HostInterpreter(graph, run.values, graph.outputs.chances)
    columns = [np.repeat(np.moveaxis(leaf, 0, -1), 16, axis=-1) for leaf in state]
    least = 1.0
    uniforms = fresh_uniforms(graph, np.random.default_rng(0), 16 * len(state[0]))
    for weights, made in stepper(columns, uniforms):
        with np.errstate(all="ignore"):
            shares = np.where(made[..., None, :], weights / weights.sum(-2, keepdims=True), 0.0)
        chances = np.nan_to_num(shares).mean(axis=-1)
        least = min(least, np.min(chances[chances > np.finfo(float).eps], initial=1.0))
    return float(least)


def _too_rare(chance: float) -> Doubt:
    return Doubt(
        "unsettled",
        f"An event has a chance of {chance:.2g} in a step, too small for a pilot to see. If its "
        "effect is large or lasts long, the estimates leave that out.",
        "Give batch_steps=, longer than that effect lasts, and enough steps to see it often.",
    )


def _stages(run: Run, steady_part: HostInterpreter) -> Iterator[tuple[Stage, list[np.ndarray]]]:
    """Each stage, and the state at its end."""

    def strides() -> Iterator[int]:
        return itertools.chain([1], (2**power for power in itertools.count()))

    each = (stride for stride in strides() for _ in range(SNAPSHOTS))
    snapshots, end = run.snapshots(itertools.chain([1], each)), block_steps(run.plan)
    state, tally = next(snapshots)
    before = _sums(run.plan, tally)
    for stride in strides():
        signals, spacing = [], stride * block_steps(run.plan)
        for state, tally in itertools.islice(snapshots, SNAPSHOTS):
            sums, end = _sums(run.plan, tally), end + spacing
            signals.append(np.hstack([*_watched(steady_part, state), (sums - before) / spacing]))
            before = sums
        yield stage_of(np.array(signals), spacing, end), state


def _chain_stages(
    run: Run, steady_part: HostInterpreter
) -> Iterator[tuple[Stage, list[np.ndarray]]]:
    """Each stage of long chains, and some of the states in it.

    Once the snapshots are far enough apart to show the memory, a longer stage has more of them.
    Each chain is then cut into pieces, which count as lanes.
    """
    block, record = block_steps(run.plan), run.recorder()
    assert run.segments is not None
    fitting = max(_MOST_BYTES // (8 * CHAINS * run.segments.size), 1)
    count = min(1 << fitting.bit_length() - 1, SNAPSHOTS)
    before, blocks, stride, pieces = 0.0, 0, 1, 1
    while True:
        signals, state = [], []
        for _ in range(pieces * SNAPSHOTS // count):
            kept = record([blocks := blocks + stride for _ in range(count)])
            # The snapshots of all chains go through together, as if they were lanes.
            state, tally = jax.tree.map(as_lanes, (kept.state, kept.tally))
            sums = np.column_stack([tally.channels[STEPS], _sums(run.plan, tally)])
            sums = sums.reshape(count, CHAINS, -1)
            added, before = np.diff(sums, axis=0, prepend=before), sums[-1:]
            means = (added[..., 1:] / np.maximum(added[..., :1], 1)).reshape(count * CHAINS, -1)
            signals.append(np.hstack([*_watched(steady_part, state), means]))
        by_piece = np.vstack(signals).reshape(pieces, SNAPSHOTS, CHAINS, -1)
        stage = stage_of(np.concatenate(by_piece, axis=1), stride * block, blocks * block)
        yield stage, [leaf[-WIDTH:] for leaf in state]
        if blocks > SNAPSHOTS:  # The second stage is as long as the first.
            is_shown = stage.lag.max() <= _SHOWN and stage.lanes < WIDTH
            stride, pieces = (stride, 2 * pieces) if is_shown else (2 * stride, pieces)


def _watched(steady_part: HostInterpreter, state: list[np.ndarray]) -> list[np.ndarray]:
    parts = steady_part([np.moveaxis(leaf, 0, -1) for leaf in state], [])
    return [_columns(np.moveaxis(part, -1, 0)) for part in parts]


def _sums(plan: Plan, tally: Tally) -> np.ndarray:
    return np.hstack([_columns(leaf) for leaf in jax.tree.leaves(averaged(plan, tally))])


def _columns(leaf: np.ndarray) -> np.ndarray:
    """A row for each lane. An idle clock at infinity counts as 0."""
    rows = leaf.reshape(len(leaf), -1)
    if (count := rows.shape[1]) > _MOST_ENTRIES:
        rows = rows[:, np.linspace(0, count - 1, _MOST_ENTRIES).round().astype(int)]
    return np.where(np.isfinite(rows), rows, 0.0)
