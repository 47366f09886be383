"""One step of one lane: the model's step, its tangents and scores, and the running sums."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import add, either, get, selected
from jaxregen._base.types import Array, Known, Node, Sums
from jaxregen._derive import sums, tables, tape
from jaxregen._derive.controls import control_sizes, control_terms
from jaxregen._derive.plan import Direction, Plan
from jaxregen._derive.start_tangents import first_tangents
from jaxregen._derive.tangents import Rule, can_reverse, pull, push
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.ties import Ties, slack, ties_of
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.layout import Values
from jaxregen.laws._discrete import rise

#: For each direction, an array; or None, if the direction has no use for it.
ByDirection: TypeAlias = list[Array | None]


class LaneState(NamedTuple):
    """What a lane carries from step to step. Tangents and scores lead with the parameter axis."""

    state: list[Array]
    #: For each direction, the tangents of the leaves of the state that have one. Within a block, a
    #: direction on a tape has references in their place, as `tape.recorded` says.
    tangents: list[list[Array]]
    #: For each direction, the score since the cycle began; None if it is pathwise.
    scores: ByDirection
    #: Under a lag window a score spans two batches, and this is its part since the second began.
    recent: ByDirection
    #: The sums since the cycle began of the channels that the whole-cycle score multiplies.
    open: Sums
    #: Whether the present cycle is one that the lane counts.
    counting: Array
    #: Whether it will count the next one; None unless it decides a cycle ahead.
    counts_next: Array | None
    #: Whether the last step ended a cycle.
    regenerated: Array
    #: Whether each requirement of the step has held so far.
    holds: list[Array]
    #: The levels that are summed by parts.
    levels: list[sums.Level]


class Tally(NamedTuple):
    """Sums over the cycles that a lane counts."""

    cycles: Array
    channels: Sums
    #: For each direction, the derivatives of its channels.
    slopes: list[Sums]
    #: For each direction, nonzero where a parameter can raise a probability that is 0.
    unseen: ByDirection
    #: Vectors of sums whose mean is 0.
    controls: list[Array]
    #: For each direction, the sum of its score, where that should have a mean of 0.
    scores: ByDirection


#: What a step takes and hands on.
Carry: TypeAlias = tuple[LaneState, Tally]


def empty_tally(plan: Plan) -> Tally:
    program, channels = plan.program, plan.channels
    return Tally(
        jnp.zeros(()),
        {channel: jnp.zeros(program.shape(channel)) for channel in channels},
        [{c: jnp.zeros((d.size, *program.shape(c))) for c in d.channels} for d in plan.directions],
        [jnp.zeros(d.size) if plan.watches_zeros(d) else None for d in plan.directions],
        [jnp.zeros(size) for size in control_sizes(plan.controls, plan.directions)],
        [jnp.zeros(d.size) if plan.sums_score(d) else None for d in plan.directions],
    )


def first_state(plan: Plan, values: Values, uniforms: Sequence[Array], wanted: Array) -> LaneState:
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
    whole = {c for d in plan.directions if d.whole_cycle for c in d.channels}
    scores: ByDirection = [jnp.zeros(d.size) if d.scored else None for d in plan.directions]
    return LaneState(
        state,
        tangents,
        scores,
        scores if plan.cycles.lag_window else [None] * len(scores),
        {channel: jnp.zeros(program.shape(channel)) for channel in whole},
        wanted & plan.cycles.begin_at_start | plan.cycles.chained,
        jnp.zeros((), bool) if program.layout.decides_ahead else None,
        jnp.zeros((), bool),
        [jnp.ones((), bool) for _ in program.running_checks],
        sums.first_levels(plan),
    )


def advance(
    plan: Plan, values: Values, left: Array, carry: Carry, uniforms: Sequence[Array]
) -> Carry:
    """Take a step. A new cycle is counted only while the tally has fewer than `left`."""
    program, graph, (lane_state, tally) = plan.program, plan.program.step, carry
    known = assign((graph.inputs, graph.uniforms), (values, lane_state.state, uniforms))
    outputs = graph.evaluate(graph.outputs._replace(terms=[]), known)
    regenerates = _unless_tied(plan, known, outputs.regenerates)
    counting = np.ones((), bool) if plan.cycles.chained else lane_state.counting
    levels, totals, slopes = sums.with_changes(
        plan, known, lane_state.levels, tally.channels, tally.slopes
    )

    def count(total: Array, term: Array) -> Array:
        return total + jnp.where(counting, term, 0.0)

    def reset(total: Array, kept: Array | None = None) -> Array:
        return jnp.where(regenerates, 0.0 if kept is None else kept, total)

    tangents, own_scores = [], dict[int, Array]()
    scores, recent, unseen = list(lane_state.scores), list(lane_state.recent), list(tally.unseen)
    for index, direction in enumerate(plan.directions):
        if direction.mode == "tape":
            references, anchor = lane_state.tangents[index], lane_state.regenerated
            own = tape.recorded(plan, index, known, references, anchor, regenerates)
            tangents.append(own.carried)
            if (total := unseen[index]) is not None:
                parameters = _joined(values, direction)
                for place, slope in own.zeros:
                    risen = rise(jnp.asarray(slope), get(parameters, place), outputs.impossible)
                    unseen[index] = total = add(total, place, risen)
            continue
        state, direct, score, zeros = _differentiate(
            plan, known, direction, lane_state.tangents[index]
        )
        tangents.append(state)
        so_far = _plus(scores[index], score)
        whole = lane_state.open if direction.whole_cycle else {}
        for c, total in slopes[index].items():
            earlier = sums.outer(score, whole[c]) if score is not None and c in whole else None
            slopes[index][c] = _add_derivative(
                plan, known, c, total, counting, direct, so_far, earlier
            )
        if score is not None and so_far is not None:
            own_scores[index], lately = score, _plus(recent[index], score)
            scores[index] = reset(so_far, lately)
            recent[index] = None if lately is None else reset(lately)
        if zeros is not None:
            risen = rise(jnp.asarray(zeros), _joined(values, direction), outputs.impossible)
            unseen[index] = _plus(unseen[index], risen)

    cycles = count(tally.cycles, jnp.where(regenerates, 1.0, 0.0))
    checks = zip(lane_state.holds, program.running_checks, strict=True)
    terms = {c: graph.evaluate(program.channels[c], known) for c in lane_state.open}
    after = LaneState(
        _needed_state(plan, lane_state.state, outputs.state),
        tangents,
        scores,
        recent,
        {channel: reset(total + terms[channel]) for channel, total in lane_state.open.items()},
        *_counting_after(plan, lane_state, regenerates, left - cycles),
        regenerates,
        [_held(graph, known, held, node) for held, (node, _) in checks],
        levels,
    )
    controls = control_terms(plan.controls, known, lane_state, own_scores)
    controls = jax.tree.map(count, tally.controls, controls)
    channels = {c: sums.added(plan, known, c, total, counting) for c, total in totals.items()}
    own = [None if x is None else count(x, own_scores[i]) for i, x in enumerate(tally.scores)]
    return after, Tally(cycles, channels, slopes, unseen, controls, own)


def _joined(values: Values, direction: Direction) -> Array:
    return jnp.hstack([jnp.ravel(values.parameters[p]) for p in direction.parameters])


def _held(graph: Graph, known: Known, so_far: Array, check: Node) -> Array:
    """A requirement inside a branch costs nothing in a step that does not take it."""
    op = graph.producer.get(check)
    if op and (taken := graph.branch_of(op)) is not None and graph.number(op.inputs[1]) == 1:
        return selected(known[taken], _held(graph, known, so_far, op.inputs[2]), so_far)
    return so_far & known[check]


def _plus(total: Array | None, term: Array | None) -> Array | None:
    return None if total is None or term is None else total + term


def _counting_after(
    plan: Plan, lane_state: LaneState, regenerates: Array, left: Array
) -> tuple[Array, Array | None]:
    """Whether the lane counts the present cycle and the next, if it has room for `left` more.

    An exponential clock that runs through a regeneration carries a tangent into the next cycle, so
    the derivatives of neighbouring cycles are dependent. The cycle in which a lane meets its quota
    tends to be long, and to stop after it would leave out its large tangent. Wald's identity holds
    for such 1-dependent terms if each is chosen before the one ahead of it is seen (Janson 1983).
    """
    counting, counts_next = lane_state.counting, lane_state.counts_next
    if plan.cycles.chained:
        return counting, None
    if counts_next is None:
        return jnp.where(regenerates, left > 0, counting), None
    has_room = left > jnp.where(counts_next, 1.0, 0.0)
    return jnp.where(regenerates, counts_next, counting), jnp.where(
        regenerates, has_room, counts_next
    )


def _add_derivative(
    plan: Plan,
    known: Known,
    channel: int,
    total: Array,
    counting: Array,
    direct: dict[Node, Array],
    score: Array | None,
    earlier: Array | None,
) -> Array:
    """The sum of a channel's derivatives, with this step's.

    Glynn 1987: Algorithm B weighs a term by the `score` so far. Algorithm A weighs it by the score
    of the whole cycle, so each new score also meets the `earlier` terms.
    """
    graph, dense = plan.program.step, plan.program.channels[channel]

    def slope(node: Node) -> Array | None:
        weighted = None if score is None else sums.outer(score, graph.evaluate(node, known))
        parts = [part for part in (weighted, earlier, direct.get(node)) if part is not None]
        return functools.reduce(jnp.add, parts) if parts else None

    after = sums.added(plan, known, channel, total, counting, slope)
    if sums.is_mostly_zero(plan, channel, len(total)) and earlier is None and dense not in direct:
        return either(jnp.any(graph.evaluate(dense, known) != 0), after, total)
    return after


def _needed_state(plan: Plan, before: list[Array], after: list[Array]) -> list[Array]:
    """In an indexed model, what serves only other measures or methods stays as it is."""
    program, outputs = plan.program, plan.program.step.outputs
    if not program.indexed:
        return after
    nodes = [outputs.regenerates, *outputs.checks, *(program.channels[c] for c in plan.channels)]
    needed = program.lasting(nodes + _scored_terms(plan))
    return [after[leaf] if leaf in needed else old for leaf, old in enumerate(before)]


def _scored_terms(plan: Plan) -> list[Node]:
    """The terms of the step's log-density that a parameter of a scored direction can move."""
    graph, reach, found = plan.program.step, flow_of(plan.program, True).nodes, list[Node]()
    scored = {p for direction in plan.directions if direction.scored for p in direction.parameters}
    pending, wanted = [graph.outputs.log_density], sum(1 << p for p in scored)
    while pending:
        op = graph.producer.get(term := pending.pop())
        if op is not None and op.name == "add":
            pending += op.inputs
        elif reach[term].any & wanted:
            found.append(term)
    return found


def _unless_tied(plan: Plan, known: Known, regenerates: Array) -> Array:
    """At a tie the state starts afresh but a one-sided tangent does not, so no cycle ends there."""
    program = plan.program
    if any(d.side != "right" for d in plan.directions):
        for op in () if plan.cycles.begin_at_start else ties_of(program).borderline:
            first, second = (known[node] for node in op.inputs)
            regenerates &= ~jnp.any(jnp.abs(first - second) <= slack(program.step, known, op))
    return regenerates


def _differentiate(
    plan: Plan, known: Known, direction: Direction, tangents: list[Array]
) -> tuple[list[Array], Known, Array | None, Array | None]:
    """The derivatives of the next state, the channels, the log-density and the zero masses."""
    program, graph = plan.program, plan.program.step
    weights = [graph.outputs.log_density] if direction.scored else []
    weights += [graph.outputs.impossible] if plan.watches_zeros(direction) else []
    state = [graph.outputs.state[leaf] for leaf in direction.carried]
    terms = sums.term_nodes(plan, direction.channels)
    graph.evaluate(terms, known)
    sources = list(tables.tables_of(graph, direction.parameters))
    if direction.pure and direction.size > 1 and can_reverse(graph, sources, weights, True):
        found = {node: _gradient(graph, known, direction, node) for node in weights}
    else:
        seeds = assign([graph.inputs[1][leaf] for leaf in direction.carried], tangents)
        found = _push(graph, known, direction, seeds, [*state, *terms, *weights], ties_of(program))
    score, zeros, *_ = [*(_or_zeros(found, graph, direction, node) for node in weights), None, None]
    return (
        [_or_zeros(found, graph, direction, node) for node in state],
        {node: found[node] for node in terms if node in found},
        score,
        zeros,
    )


def _gradient(graph: Graph, known: Known, direction: Direction, node: Node) -> Array:
    """Of a sum of log-densities, by reverse mode. That of a branch is taken only with it."""
    sources, rows, pending = tables.tables_of(graph, direction.parameters), {}, [node]
    plain, moved = [], graph.downstream(list(sources))

    def gradient(targets: list[Node]) -> Array:
        parts = pull(graph, known, list(sources), targets)
        return tables.gathered(list(sources.values()), parts, direction.size)

    while pending:
        op = graph.producer.get(term := pending.pop())
        taken = None if op is None else graph.branch_of(op)
        if term not in moved:
            continue
        if op is not None and op.name == "add":
            pending += op.inputs
        elif op is not None and taken is not None and op.inputs[1] not in moved:
            inside = _gradient(graph, known, direction, op.inputs[2])
            rows[term] = known[taken], inside
        else:
            plain.append(term)
    # In the step's order, and before the rest, so that each joins the branch that it belongs to.
    total = jnp.zeros(direction.size)
    for _, (taken, row) in sorted(rows.items(), key=lambda pair: pair[0]):
        total = selected(taken, total + row, total)
    return gradient(plain) + total if rows and plain else total if rows else gradient(plain)


def _push(
    graph: Graph,
    known: Known,
    direction: Direction,
    state: dict[Node, Array],
    targets: list[int],
    ties: Ties | None,
) -> dict[Node, Array]:
    """Tangents for each coordinate of a direction, along a leading axis."""
    if not targets:
        return {}
    seeds = dict(state)
    for node, places in tables.tables_of(graph, direction.parameters).items():
        if direction.mode == "probe":  # Square roots, so that no two weights cancel.
            basis = np.where(places < 0, 0.0, np.sqrt(places + 2.0) % 1 - 0.4)[None]
        else:
            basis = tables.basis(places, direction.size)
        seeds[node] = (-basis if direction.side == "left" else basis).astype(
            graph.avals[node].dtype
        )
    rule, size = Rule(direction.scored, ties, direction.side == "mean"), direction.size
    return jax.vmap(lambda seed: push(graph, known, seed, targets, rule), axis_size=size)(seeds)


def _or_zeros(found: dict[Node, Array], graph: Graph, direction: Direction, node: Node) -> Array:
    return found[node] if node in found else jnp.zeros((direction.size, *graph.avals[node].shape))
