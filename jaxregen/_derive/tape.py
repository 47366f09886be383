"""What a step records for a direction that is taken in reverse mode, on a tape.

A lane still has dense tangents and scores between blocks. Within a block it carries references to
a tape in their place, and says which entries of the tape its sums have gained, and by what weights.
`_backends/native/tape.py` keeps the tape, and sweeps it to bring the dense arrays up to date.
"""

import itertools
import math
import operator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.indexing import either, pick
from jaxregen._base.markers import RECORD
from jaxregen._base.types import Array, Known, Node
from jaxregen._derive import tables
from jaxregen._derive.form_rules import FEW, Forms, NoSparseForm
from jaxregen._derive.forms import Form, Recorder, Term, scaled, summed, zero
from jaxregen._derive.plan import Direction, Plan, suits_tape
from jaxregen._derive.tangents import Rule, path_of
from jaxregen._derive.weighted_sums import UNRECORDED, RunningSum, WeightedSum, weighted_sum
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._ir.dataflow import reachable
from jaxregen._ir.graph import Graph, Op, Shape, abstract

# A step may record this many entries, beside those of its branches.
_MOST_ENTRIES = 48
_Number = TypeVar("_Number")


class Seed(NamedTuple, Generic[_Number]):
    """By column, the weight with which an entry of the tape joins a sum, if the lane counts."""

    reference: _Number
    weights: dict[int, _Number]


class Recorded(NamedTuple):
    """What a step gives."""

    #: As in `Layout.first_carry`.
    carried: list[Array | Seed]
    #: The derivatives of the masses that are 0, each after the place of its parameter.
    zeros: list[tuple[Array, Array]]


class Layout(NamedTuple):
    """How a direction uses its tape."""

    #: The number of parameters.
    size: int
    #: The shapes of what has rows of tangents: the carried leaves; the score; and under a lag
    #: window, the part of the score that is not recent.
    shapes: list[Shape]
    #: The sums that it is swept for: one for each entry of a channel, and that of the score.
    columns: int
    #: The operations that carry a tangent, and those of them that are sums kept by their changes.
    path: list[Op]
    sums: dict[Op, WeightedSum]
    #: What a trace of the step shows: the columns of each seed; which of `shapes` are single
    #: numbers that it computes and does not just look up; its entries; and whether one is a tie.
    seeds: tuple[tuple[int, ...], ...] = ()
    singles: tuple[int, ...] = ()
    entries: int = 0
    has_ties: bool = False

    def first_carry(self) -> list[np.ndarray | Seed[np.ndarray]]:
        """What a lane carries on an empty tape: the references of the rows, which follow the
        parameters as they lie in memory; those of the weighted sums; and seeds."""
        ends = np.cumsum([1 + self.size, *map(math.prod, self.shapes)])
        rows = (np.arange(*pair, dtype=np.int32) for pair in itertools.pairwise(ends))
        return [
            *(x.reshape(shape, order="F") for x, shape in zip(rows, self.shapes, strict=True)),
            *[np.asarray(UNRECORDED)] * len(self.sums),
            *(Seed(zero(), dict.fromkeys(columns, np.zeros(()))) for columns in self.seeds),
        ]


def layout_of(plan: Plan, index: int) -> Layout | None:
    """None unless the direction suits a tape, and a step that takes no branch records little."""
    direction = plan.directions[index]
    is_factor = any(index == place for place, _ in plan.controls.factors)
    if not suits_tape(plan.program, direction) or is_factor:
        return None
    layout, graph = _untraced_layout(plan, direction), plan.program.step
    nodes = [node for op in layout.path for node in op.outputs if graph.is_float(node)]
    kinds = (graph.avals[node] for node in nodes + _carried(graph.inputs[1], direction))
    if not all(kind.size and kind.dtype == np.float64 for kind in kinds):
        return None
    try:
        trial = _trace(plan, index, layout)
    except NoSparseForm:
        return None

    def without_branches(op: Op) -> tuple[Node, ...]:
        return op.inputs if trial.branch_of(op) is None else op.inputs[:2]

    usual = reachable(trial.ops, jax.tree.leaves(trial.outputs), without_branches, backward=True)
    records = [op for op in trial.needed(trial.outputs) if op.primitive is RECORD]
    sizes = {op.outputs[0]: trial.avals[op.inputs[2]].size for op in records}
    always = [size for node, size in sizes.items() if node in usual]
    if max(always, default=0) > FEW or sum(always) > _MOST_ENTRIES:
        return None
    return layout._replace(
        seeds=tuple(tuple(x.weights) for x in trial.outputs.carried if isinstance(x, Seed)),
        singles=tuple(
            place
            for place, node in enumerate(trial.outputs.carried[: len(layout.shapes)])
            if trial.avals[node].size == 1 and not _is_looked_up(trial, node)
        ),
        entries=sum(sizes.values()),
        has_ties=any(op.params["kind"] == "maximum" for op in records),
    )


def _is_looked_up(graph: Graph, node: Node) -> bool:
    while (op := graph.producer.get(node)) is not None and op.traits.is_view:
        node = op.inputs[0]
    return op is not None and op.name in ("dynamic_slice", "gather")


def _untraced_layout(plan: Plan, direction: Direction) -> Layout:
    program, graph = plan.program, plan.program.step
    sources = {
        *tables.tables_of(graph, direction.parameters),
        *_carried(graph.inputs[1], direction),
    }
    targets = _carried(graph.outputs.state, direction)
    targets += [program.channels[channel] for channel in direction.channels]
    targets += [graph.outputs.log_density] * direction.scored
    targets += [graph.outputs.impossible] * plan.watches_zeros(direction)
    path = path_of(graph, sources, targets, direction.scored)
    path = [op for op in path if op.outputs[0] not in sources]
    moving = sources.union(node for op in path for node in op.outputs)
    sums = {op: own for op in path if (own := weighted_sum(graph, op, moving)) is not None}
    shapes = [program.state[leaf].shape for leaf in direction.carried]
    shapes += [()] * (direction.scored * (1 + plan.cycles.lag_window))
    columns = sum(math.prod(program.shape(channel)) for channel in direction.channels)
    return Layout(direction.size, shapes, columns + plan.sums_score(direction), path, sums)


def _trace(plan: Plan, index: int, layout: Layout) -> Graph:
    """`recorded` by itself, with each node of the step for an argument."""
    graph, flag = plan.program.step, np.zeros((), bool)
    # The conditions of branches are traced again, so that they keep their marks.
    selects = (op for op in graph.ops if graph.branch_of(op) is not None)
    marks = {node for op in selects for node in (op.inputs[0], graph.origin(op.inputs[0]))}

    def step(known: Known, carried: list[Array], anchor: Array, ends: Array) -> object:
        graph.evaluate(list(marks), known)
        return recorded(plan, index, known, carried, anchor, ends)

    known = {node: abstract(aval) for node, aval in enumerate(graph.avals) if node not in marks}
    return Graph(step, known, layout.first_carry(), flag, flag)


def _carried(state: list[Node], direction: Direction) -> list[Node]:
    return [state[leaf] for leaf in direction.carried]


def recorded(
    plan: Plan, index: int, known: Known, references: list[Array], anchor: Array, ends: Array
) -> Recorded:
    """`ends` says whether the step ends a cycle, and `anchor` is as in `Recorder`."""
    graph, direction = plan.program.step, plan.directions[index]
    layout = _untraced_layout(plan, direction)
    # In forward mode a pure score comes from JAX's own rules, which take the mean at a tie.
    rule = Rule(direction.scored, ties_of(plan.program), direction.side == "mean" or direction.pure)
    forms, given = Forms(graph, known, Recorder(index, anchor), rule), iter(references)
    channels = [plan.program.channels[channel] for channel in direction.channels]
    graph.evaluate(channels, known)
    sign = -1.0 if direction.side == "left" else 1.0
    for node, places in tables.tables_of(graph, direction.parameters).items():
        forms[node] = [Term(sign, np.asarray(places + 1, np.int32))]
    for node in _carried(graph.inputs[1], direction):
        forms[node] = [Term(1.0, next(given), node)]
    scores = [next(given) for _ in layout.shapes[len(direction.carried) :]]
    running: list[RunningSum] = []
    for op in layout.path:
        if op in layout.sums:
            running.append(RunningSum(forms, layout.sums[op], next(given)))
            forms[op.outputs[0]] = running[-1].form(op.outputs[0])
        else:
            forms.push(op)

    after = [forms.reference(node) for node in _carried(graph.outputs.state, direction)]
    columns = [form for node in channels for form in _entries(forms[node], graph.avals[node].shape)]
    if direction.scored:
        before = Term(1.0, scores[0], -1)
        reference = forms.recorder.reference([before, *forms[graph.outputs.log_density]])
        so_far = Term(1.0, reference, -1)
        terms = [term for node in channels for term in jnp.ravel(known[node].T)]
        columns = [form + scaled([so_far], x) for form, x in zip(columns, terms, strict=True)]
        columns += [[so_far, *scaled([before], -1.0)]] * plan.sums_score(direction)
        if plan.cycles.lag_window:
            recent = forms.recorder.reference([so_far, Term(-1.0, scores[1])])
            after += either(ends, [recent, recent], [reference, scores[1]])
        else:
            after.append(pick(ends, zero(), reference))
    after += [each.next_reference() for each in running]
    zeros = forms.derivatives(graph.outputs.impossible)
    return Recorded([*after, *_seeds(columns)], [(x - 1, pick(x > 0, y, 0.0)) for x, y in zeros])


def _entries(form: Form, shape: Shape) -> list[Form]:
    """The form of each entry of an array, with its first axis running fastest."""
    pickers = (operator.itemgetter(index[::-1]) for index in np.ndindex(shape[::-1]))
    return [[term.mapped(picker) for term in form] for picker in pickers] if shape else [form]


def _seeds(columns: list[Form]) -> list[Seed]:
    seeds: dict[int, Seed] = {}
    for column, form in enumerate(columns):
        for coefficient, reference, _ in summed(form):
            seed = seeds.setdefault(id(reference), Seed(reference, {}))
            seed.weights[column] = jnp.asarray(coefficient, float)
    return list(seeds.values())
