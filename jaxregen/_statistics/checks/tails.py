"""Checks that a run has met the draws that carry the variance of its estimates.

Where it has not, the runs that look calm are the ones that are wrong, so nothing in their sums can
show it. Each wide draw is set to extremes too rare for the run, and the model is followed from
there. What this adds to the variance of a measure is set against the variance that the run saw.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxregen._ir.analyses import heavy_tails as wide
from jaxregen._ir.host import EDGE, HostInterpreter, can_step, fresh_uniforms
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample, excess, lane_excess
from jaxregen._statistics.significance import critical

_STATES, _LANES, _STEPS = 256, 48, 32
# The most that the unseen variance may be, as a share of the seen.
_UNSEEN = 0.5


def tail_doubts(run: Run, sample: Sample) -> Iterator[Doubt]:
    program = sample.plan.program
    if not wide.suspects(program)[0] or run.plan.cycles.weighted:
        return
    values, state = wide.in_order(program, run.values), run.last_states(_STATES)
    steps, names = sample.steps, set[str]()
    for draw in wide.wide_draws(program, values, state, steps):
        with np.errstate(all="ignore"):
            names.update(_measures_in_tail(run, sample, values, state, draw))
    if names:
        yield _finding([name for name in sample.plan.measures if name in names])


def heavy_law_doubts(
    program: Program, values: Values, steps: float, measures: Sequence[str]
) -> Iterator[Doubt]:
    """The same doubt from the laws alone, where there is no plain run to set them against."""
    state = [np.ones((*leaf.shape, 1), leaf.dtype) for leaf in program.state]
    draws = list(wide.wide_draws(program, wide.in_order(program, values), state, steps))
    if names := [n for n in measures if any(d.may_spoil(n in program.shares) for d in draws)]:
        yield _finding(names)


def _finding(names: Sequence[str]) -> Doubt:
    return Doubt(
        "heavy-tails",
        f"A draw has so heavy a tail that values too rare for this run carry much of the variance "
        f"of {', '.join(names)}, which may be infinite. The estimates may be off by more than "
        "their intervals show. (An interval for a mean wait needs the fourth moment of service.)",
        "Run longer; if this stays, bound the law, or use a quantile in place of the mean.",
        tuple(names),
    )


def _measures_in_tail(
    run: Run, sample: Sample, values: Values, state: list[np.ndarray], draw: wide.HeavyTailedDraw
) -> Iterator[str]:
    """The measures whose variance lies in the unseen tail of one draw."""
    plan, program, graph = sample.plan, sample.plan.program, sample.plan.program.step
    sides = {name: [program.channels[c] for c in program.measures[name]] for name in plan.measures}
    targets, random = (graph.outputs.state, sides), np.random.default_rng(0)
    uniforms, hit = fresh_uniforms(graph, random, _STATES), np.zeros(_STATES, bool)
    step = HostInterpreter(graph, values, targets) if can_step(graph, targets) else None
    if step is not None:
        extreme = wide.forced(uniforms, draw.place, draw.upper, np.array([EDGE]))
        after, terms = step(wide.copies(state, 2), extreme)
        for array in (*after, *(side for pair in terms.values() for side in pair)):
            hit |= wide.changes(array, _STATES).any(axis=(0, 1))
    if step is None or not hit.any():  # The draw cannot be followed, or is seldom made.
        yield from (name for name in plan.measures if draw.may_spoil(name in program.shares))
        return
    steps, lanes = sample.steps, np.resize(np.flatnonzero(hit), _LANES)
    chances, weights = wide.unseen_levels(steps * hit.mean())
    count = 1 + len(chances)
    state = wide.copies([leaf[..., lanes] for leaf in state], count)
    uniforms = wide.forced([u[..., lanes] for u in uniforms], draw.place, draw.upper, chances)
    effects, distances = {name: [] for name in sides}, []
    for index in range(1, _STEPS + 1):
        state, terms = step(state, uniforms)
        uniforms = wide.copies(fresh_uniforms(graph, random, _LANES), count)
        for name, pair in terms.items():
            top, bottom = (np.moveaxis(side, -1, 0) for side in pair)
            centred = excess(top, bottom, sample.estimates[name].value)
            effects[name].append(wide.changes(np.moveaxis(np.asarray(centred), 0, -1), _LANES))
        if index in (_STEPS // 2, _STEPS):
            distances.append(_distance(state, count))
    lasts = _duration(run, sample, *distances)
    for name, methods in zip(plan.measures, plan.methods, strict=True):
        squares = _total(np.array(effects[name]), lasts) ** 2
        if program.layout.estimator == "regenerative" and {"lr", "lr-cycle"} & set(methods):
            squares *= np.maximum(lasts / run.longest_cycle(), 1)  # The score grows with a cycle.
        unseen = hit.mean() * squares.mean(axis=-1) @ weights
        seen = np.sum(lane_excess(sample, name) ** 2, axis=0).ravel() / steps
        if np.any((unseen > _UNSEEN * seen) & (seen > 0)):
            yield name


def _distance(state: list[np.ndarray], count: int) -> np.ndarray:
    """How far each forced lane is from its twin: (chances, lanes). An idle clock may be `inf`."""
    finite = (np.where(np.isfinite(leaf), leaf, np.nan) for leaf in state)
    parts = (np.abs(wide.changes(leaf, _LANES)).sum(axis=0) for leaf in finite)
    return sum(parts, np.zeros((count - 1, _LANES)))


def _duration(run: Run, sample: Sample, halfway: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The further steps for which an extreme stays in the state, at the rate that it has faded."""
    fading = (halfway - last) / (_STEPS / 2)
    fading = np.maximum(fading, np.abs(fading.mean(axis=-1, keepdims=True)))
    if sample.plan.program.layout.estimator == "replications":
        most = sample.steps / sample.cycles
    else:  # The least of the extremes did occur, and so fitted into a cycle.
        most = max(run.longest_cycle(), _STEPS) * np.fmax(last / last[0].max(), 1)
    return np.where(last > 0, np.minimum(last / fading, most), 0.0)


def _total(effects: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """The sum of `effects`, which lead with the steps, and of those that are still to come.

    These fade in a line, as a wait does; or, if they clearly grow, as the number behind a long
    service does, they go on growing for as long as the extreme lasts.
    """
    quarters = effects.reshape(4, -1, *effects.shape[1:]).mean(axis=1)
    early, late = quarters[1], quarters[3]
    rise = (late - early) / (_STEPS / 2)
    trend = rise.mean(axis=-1, keepdims=True)
    grows = np.abs(trend) > critical(_LANES) * rise.std(axis=-1, keepdims=True) / _LANES**0.5
    grows &= np.abs(late.mean(axis=-1, keepdims=True)) > 1.3 * np.abs(early.mean(-1, keepdims=True))
    return effects.sum(axis=0) + (late + np.where(grows, trend, 0.0) * lasts) * lasts / 2
