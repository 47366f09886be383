"""One step of one lane: the model's step, its tangents and scores, and the running sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.types import Array, Known, Node, Sums
from jaxregen._derive.controls import control_sizes, control_terms
from jaxregen._derive.plan import Direction, Plan
from jaxregen._derive.starting import first_tangents
from jaxregen._derive.tangents import Rule, pull, push
from jaxregen._trace.continuity import flow_of
from jaxregen._trace.graph import Graph, assign
from jaxregen._trace.layout import Values
from jaxregen._trace.program import STEPS
from jaxregen._trace.ties import Ties, slack, ties_of
from jaxregen.laws._discrete import rise


class LaneState(NamedTuple):
    """What a lane carries from step to step. Tangents and scores lead with the parameter axis."""

    state: list[Array]
    #: For each direction, the tangents of the leaves of the state that have one.
    tangents: list[list[Array]]
    #: For each direction, the score since the cycle began; None if it is pathwise.
    scores: list[Array]
    #: Under a lag window a score spans two batches, and this is its part since the second began.
    recent: list[Array]
    #: The sums since the cycle began of the channels that the whole-cycle score multiplies.
    open: Sums
    #: Whether the present cycle is one that the lane counts.
    counting: Array
    #: Whether the last step ended a cycle.
    regenerated: Array
    #: Whether each requirement of the step has held so far.
    holds: list[Array]


class Tally(NamedTuple):
    """Sums over the cycles that a lane counts."""

    cycles: Array
    channels: Sums
    #: For each direction, the derivatives of its channels.
    slopes: list[Sums]
    #: For each direction, nonzero where a parameter can raise a probability that is 0.
    unseen: list[Array]
    #: Vectors of sums whose mean is 0.
    controls: list[Array]
    #: For each direction, the sum of its score, where that should have a mean of 0.
    scores: list[Array]


def empty_tally(plan: Plan) -> Tally:
    program = plan.program
    channels = {STEPS}.union(*(program.measures[name] for name in plan.measures))
    return Tally(
        jnp.zeros(()),
        {channel: jnp.zeros(program.shape(channel)) for channel in channels},
        [{c: jnp.zeros((d.size, *program.shape(c))) for c in d.channels} for d in plan.directions],
        [jnp.zeros(d.size) if _watches_zeros(plan, d) else None for d in plan.directions],
        [jnp.zeros(size) for size in control_sizes(plan.controls, plan.directions)],
        [jnp.zeros(d.size) if _sums_score(plan, d) else None for d in plan.directions],
    )


def first_state(plan: Plan, values: Values, uniforms: list[Any], wanted: Any) -> LaneState:
    program, graph = plan.program, plan.program.start
    known = assign((graph.inputs, graph.uniforms), (values, uniforms))
    state = graph.evaluate(graph.outputs.state, known)
    tangents = []
    for direction in plan.directions:
        targets = [graph.outputs.state[leaf] for leaf in direction.carried]
        if direction.mode == "reverse":
            tangents.append(first_tangents(graph, known, direction, targets))
            continue
        found = _push(graph, known, direction, {}, targets, None)
        tangents.append([_or_zeros(found, graph, direction, node) for node in targets])
    whole = {c for d in plan.directions if d.method == "lr-cycle" for c in d.channels}
    scores = [jnp.zeros(d.size) if d.scored else None for d in plan.directions]
    return LaneState(
        state,
        tangents,
        scores,
        scores if plan.cycles.lag_window else [None] * len(scores),
        {channel: jnp.zeros(program.shape(channel)) for channel in whole},
        wanted & plan.cycles.begin_at_start,
        jnp.zeros((), bool),
        [jnp.ones((), bool) for _ in program.running_checks],
    )


def advance(
    plan: Plan, values: Values, left: Any, carry: tuple[LaneState, Tally], uniforms: list[Any]
) -> tuple[LaneState, Tally]:
    """Take a step. A new cycle is counted only while the tally has fewer than `left`."""
    program, graph, (lane_state, tally) = plan.program, plan.program.step, carry
    known = assign((graph.inputs, graph.uniforms), (values, lane_state.state, uniforms))
    outputs = graph.evaluate(graph.outputs, known)
    regenerates = _strictly(plan, known, outputs.regenerates)
    terms = {channel: known[program.channels[channel]] for channel in tally.channels}

    def count(total: Any, term: Any) -> Any:
        # A choice between the new total and the old is a masked store, which is slow on AMD.
        return total + jnp.where(lane_state.counting, term, 0.0)

    def reset(total: Any, kept: Any = None) -> Any:
        return jnp.where(regenerates, 0.0 if kept is None else kept, total)

    tangents, scores, recent, slopes, unseen, own_scores = [], [], [], [], [], []
    for index, direction in enumerate(plan.directions):
        state, direct, score, zeros = _differentiate(
            plan, known, direction, lane_state.tangents[index]
        )
        tangents.append(state)
        own_scores.append(score)
        before = lane_state.scores[index]
        if before is not None:
            # Glynn 1987: Algorithm B weighs a term by the score so far. Algorithm A weighs it by
            # the score of the whole cycle, so each new score also meets the earlier terms.
            for c in direction.channels:
                weighted = _outer(before + score, terms[c])
                if direction.method == "lr-cycle":
                    weighted += _outer(score, lane_state.open[c])
                direct[c] = weighted + direct[c] if c in direct else weighted
        lately = None if lane_state.recent[index] is None else lane_state.recent[index] + score
        scores.append(None if before is None else reset(before + score, lately))
        recent.append(None if lately is None else reset(lately))
        sums = tally.slopes[index]
        slopes.append({c: count(sums[c], direct[c]) if c in direct else sums[c] for c in sums})
        if zeros is not None:
            place = jnp.hstack([jnp.ravel(values.parameters[p]) for p in direction.parameters])
            zeros = tally.unseen[index] + rise(zeros, place, outputs.impossible)
        unseen.append(zeros)

    cycles = count(tally.cycles, jnp.where(regenerates, 1.0, 0.0))
    checks = zip(lane_state.holds, program.running_checks, strict=True)
    after = LaneState(
        outputs.state,
        tangents,
        scores,
        recent,
        {channel: reset(total + terms[channel]) for channel, total in lane_state.open.items()},
        jnp.where(regenerates, cycles < left, lane_state.counting),
        regenerates,
        [held & known[node] for held, (node, _) in checks],
    )
    controls = control_terms(plan.controls, known, lane_state, own_scores)
    channels, controls = jax.tree.map(count, (tally.channels, tally.controls), (terms, controls))
    pairs = zip(tally.scores, own_scores, strict=True)
    sums = [None if total is None else count(total, own) for total, own in pairs]
    return after, Tally(cycles, channels, slopes, unseen, controls, sums)


def _strictly(plan: Plan, known: Known, regenerates: Any) -> Any:
    """At a tie the state starts afresh but a one-sided tangent does not, so no cycle ends there."""
    program = plan.program
    if any(d.side != "right" for d in plan.directions):
        for op in () if plan.cycles.begin_at_start else ties_of(program).borderline:
            first, second = (known[node] for node in op.inputs)
            regenerates &= ~jnp.any(jnp.abs(first - second) <= slack(program.step, known, op))
    return regenerates


def _differentiate(
    plan: Plan, known: Known, direction: Direction, tangents: list[Any]
) -> tuple[list[Any], dict[int, Any], Any, Any]:
    """The derivatives of the next state, the channels, the log-density and the zero masses."""
    program, graph = plan.program, plan.program.step
    weights = [graph.outputs.log_density] if direction.scored else []
    weights += [graph.outputs.impossible] if _watches_zeros(plan, direction) else []
    state = [graph.outputs.state[leaf] for leaf in direction.carried]
    channels = {channel: program.channels[channel] for channel in direction.channels}
    if direction.pure and direction.size > 1:
        sources = [graph.inputs[0].parameters[parameter] for parameter in direction.parameters]
        found = {
            node: jnp.concatenate([jnp.ravel(part) for part in pull(graph, known, sources, node)])
            for node in weights
        }
    else:
        seeds = assign([graph.inputs[1][leaf] for leaf in direction.carried], tangents)
        targets = [*state, *channels.values(), *weights]
        found = _push(graph, known, direction, seeds, targets, ties_of(program))
    score, zeros, *_ = [*(_or_zeros(found, graph, direction, node) for node in weights), None, None]
    return (
        [_or_zeros(found, graph, direction, node) for node in state],
        {channel: found[node] for channel, node in channels.items() if node in found},
        score,
        zeros,
    )


def _push(
    graph: Graph,
    known: Known,
    direction: Direction,
    state: dict[int, Any],
    targets: list[int],
    ties: Ties | None,
) -> dict[int, Any]:
    """Tangents for each coordinate of a direction, along a leading axis."""
    if not targets:
        return {}
    seeds, offset = dict(state), 0
    for parameter in direction.parameters:
        node = graph.inputs[0].parameters[parameter]
        aval = graph.avals[node]
        basis = np.eye(direction.size, aval.size, -offset, dtype=aval.dtype)
        if direction.mode == "probe":  # Square roots, so that no two weights cancel.
            basis = np.sqrt(np.arange(aval.size, dtype=aval.dtype) + offset + 2)[None] % 1 - 0.4
        basis *= -1 if direction.side == "left" else 1
        seeds[node] = basis.reshape(direction.size, *aval.shape)
        offset += aval.size
    rule = Rule(direction.scored, ties, direction.side == "mean")
    return jax.vmap(lambda seed: push(graph, known, seed, targets, rule))(seeds)


def _or_zeros(found: dict[int, Any], graph: Graph, direction: Direction, node: Node) -> Any:
    return found[node] if node in found else jnp.zeros((direction.size, *graph.avals[node].shape))


def _outer(score: Any, term: Any) -> Any:
    return jnp.reshape(score, (-1,) + (1,) * jnp.ndim(term)) * jnp.expand_dims(term, 0)


def _sums_score(plan: Plan, direction: Direction) -> bool:
    """Reverse mode would need one more pass for it."""
    plain = direction.side == "right" and direction.mode == "forward"
    return direction.scored and plain and not plan.program.weighted


def _watches_zeros(plan: Plan, direction: Direction) -> bool:
    reach = flow_of(plan.program, True).nodes[plan.program.step.outputs.impossible]
    return direction.scored and any(reach.smooth >> p & 1 for p in direction.parameters)
