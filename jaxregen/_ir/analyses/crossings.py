"""Finds, for each comparison that a parameter moves, a draw that carries it across.

This is the analysis behind smoothed IPA, which conditions on all but that draw, the pivot.
Given all else, such a comparison flips at one value of that draw at most, and the density there
says how often a small change of the parameter flips it. That needs the two sides to be monotone in
the draw. Where they do not move with it, no other continuous number may bring them level.
"""

import enum
import functools
from collections.abc import Mapping
from typing import NamedTuple

from jaxregen._base.markers import DIRECT
from jaxregen._base.types import Node
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.sites import Site, program_with_sites, sites_of
from jaxregen._ir.dataflow import reachable, walk
from jaxregen._ir.graph import Graph, Op
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program

# Each draw that is used adds its own search to the step.
_MOST_PIVOTS = 8


class _Monotonicity(enum.IntEnum):
    """How a node depends on one draw."""

    STRICT = 0
    #: Monotone, and constant on stretches where its value has no density.
    FLAT = 1
    OTHER = 2


class Pivot(NamedTuple):
    """A draw, and the comparisons that it is moved to flip."""

    node: Node
    #: None for a plain uniform.
    site: Site | None
    #: Each with its step: 0 for that of the draw, and 1 for the next.
    flips: tuple[tuple[int, Op], ...] = ()
    #: For each of them, whether the draw must move it always. A factor of 0 would prevent that.
    strict: tuple[bool, ...] = ()


class Crossings(NamedTuple):
    pivots: list[Pivot]
    #: In the step's order, every comparison that may flip at the same point as one of theirs.
    watched: list[Op]

    @property
    def steps(self) -> int:
        """From a draw to the last comparison that it is moved to flip."""
        return 1 + max(step for pivot in self.pivots for step, _ in pivot.flips)


@functools.lru_cache(maxsize=256)
def crossings_of(program: Program, measures: tuple[str, ...], parameters: int) -> Crossings:
    """Of a program from `program_with_sites`."""
    graph, sites = program.step, sites_of(program)
    channels = [program.channels[c] for name in measures for c in program.measures[name]]
    continuous, reach = _with_density(graph), flow_of(program, False).nodes
    compared = [op for op in graph.needed(channels, (), graph.feedback) if op.traits.comparison]
    waiting = [op for op in compared if union(reach[n] for n in op.inputs).smooth & parameters]
    if sites is None or not waiting:
        return Crossings([], [])
    draws = [(site.outcome, site) for site in reversed(sites)]
    draws += [(node, None) for node in reversed(graph.uniforms)]
    pivots = dict[Node, Pivot]()
    for step in (0, 1):
        for node, site in draws:
            low = 0.0 if site is None else graph.number(site.low)
            positive = low is not None and low >= 0
            shapes = _monotonicity_of(
                graph, {node: _Monotonicity.STRICT}, node, positive, continuous
            )
            if step:
                carried = {old: shapes[new] for new, old in graph.feedback if new in shapes}
                shapes = _monotonicity_of(graph, carried, node, False, continuous)
            own = [op for op in waiting if _flips_once(graph, op, shapes, node, continuous)]
            if own:
                _, _, flips, strict = pivots.get(node, Pivot(node, site))
                flips += tuple((step, op) for op in own)
                strict += tuple(_Monotonicity.STRICT in map(shapes.get, op.inputs) for op in own)
                pivots[node] = Pivot(node, site, flips, strict)
                waiting = [op for op in waiting if op not in own]
    moving = graph.downstream((graph.inputs[1], list(pivots))) & continuous
    watched = [op for op in compared if not moving.isdisjoint(op.inputs)]
    return Crossings(list(pivots.values()), watched)


@functools.lru_cache(maxsize=1024)
def unsmoothable_parameters(program: Program, measure: str) -> int:
    """The parameters, as bits, in which `measure` has a jump that no pivot accounts for."""
    if not may_copy(program):
        return -1
    every = _jumps(program, measure, _every_comparison(program))
    if not ~every & (1 << len(program.layout.parameters)) - 1:
        return every
    shown, barred = program_with_sites(program.layout), every
    if sites_of(shown) is None:
        return -1
    for parameter in range(len(program.layout.parameters)):
        if not every & (bit := 1 << parameter):
            pivots = crossings_of(shown, (measure,), bit).pivots[:_MOST_PIVOTS]
            handled = frozenset(op for pivot in pivots for _, op in pivot.flips)
            barred |= _jumps(shown, measure, handled) & bit
    return barred


def can_copy(layout: Layout) -> bool:
    """Whether a run is of the user's model, whole or cut into batches or replications."""
    plain = all(hasattr(wrapper, "estimator") for wrapper, _ in layout.wrappers)
    return plain and not layout.cycles.weighted


def may_copy(program: Program, in_step: bool = False) -> bool:
    """Unless they are kept `in_step`, copies of an event model never meet, and need cycles."""
    layout = program.layout
    endless = layout.cycles.lag_window and layout.has_clocks and not in_step
    loops = any(op.primitive is DIRECT for op in program.step.ops)
    return can_copy(layout) and not (endless or loops or program.weighted)


def _every_comparison(program: Program) -> frozenset[Op]:
    return frozenset(op for op in program.step.ops if op.traits.comparison)


def _jumps(program: Program, measure: str, smoothed: frozenset[Op]) -> int:
    channels = flow_of(program, False, False, smoothed).channels
    return union(channels[channel] for channel in program.measures[measure]).jump


def _with_density(graph: Graph) -> set[Node]:
    """The nodes whose values may have a density."""
    sources = filter(graph.is_float, (*graph.inputs[1], *graph.uniforms))
    return reachable(graph.ops, sources, lambda op: filter(graph.is_float, op.outputs))


def _monotonicity_of(
    graph: Graph,
    seeds: dict[Node, _Monotonicity],
    pivot: Node,
    positive: bool,
    continuous: set[Node],
) -> dict[Node, _Monotonicity]:
    """Of the nodes that depend on `seeds`. An array of draws must reach them entry by entry."""
    draw = graph.avals[pivot]

    def transfer(op: Op, shapes: Mapping[Node, _Monotonicity]) -> dict[Node, _Monotonicity]:
        if op.outputs[0] in seeds:
            return {}
        if draw.size != 1 and (
            graph.avals[op.outputs[0]].shape != draw.shape or op.traits.reshapes
        ):
            return dict.fromkeys(op.outputs, _Monotonicity.OTHER)
        shape = _monotonicity_after(graph, op, shapes, continuous, pivot if positive else None)
        return dict.fromkeys(op.outputs, shape)

    return walk(graph.ops, seeds, transfer)


def _monotonicity_after(
    graph: Graph,
    op: Op,
    shapes: Mapping[Node, _Monotonicity],
    continuous: set[Node],
    positive: Node | None,
) -> _Monotonicity:
    moved = [node for node in op.inputs if node in shapes]
    shape = max(shapes[node] for node in moved)
    mixed = any(node in continuous for node in op.inputs if node not in shapes)
    if not graph.is_float(op.outputs[0]) or shape is _Monotonicity.OTHER:
        return _Monotonicity.OTHER
    if op.name == "select_n" and op.inputs[0] not in shapes:
        every = len(moved) == len(op.inputs) - 1
        return shape if every else _Monotonicity.OTHER if mixed else _Monotonicity.FLAT
    if len(moved) > 1 or (mixed and shape is _Monotonicity.FLAT):
        return _Monotonicity.OTHER
    if op.name in ("max", "min"):
        return _Monotonicity.OTHER if mixed else _Monotonicity.FLAT
    inverts = op.name == "div" and op.inputs[1] in shapes
    if (inverts or op.traits.monotone_if_positive) and moved[0] != positive:
        return _Monotonicity.OTHER
    if op.name == "mul" or inverts:  # A factor that changes may be 0.
        (factor,) = (node for node in op.inputs if node not in shapes)
        return _Monotonicity.FLAT if factor in graph.varying else shape
    if op.name == "convert_element_type":
        return shape if op.params["new_dtype"].itemsize >= 4 else _Monotonicity.OTHER
    if op.name == "slice" and graph.avals[op.inputs[0]].size == 1:
        return shape
    monotone = op.traits.monotone or op.traits.monotone_if_positive or op.traits.additive
    return shape if monotone or op.traits.reshapes or op.name == "div" else _Monotonicity.OTHER


def _flips_once(
    graph: Graph, op: Op, shapes: dict[Node, _Monotonicity], pivot: Node, continuous: set[Node]
) -> bool:
    moved = [node for node in op.inputs if node in shapes]
    own, out = graph.avals[pivot], graph.avals[op.outputs[0]]
    if len(moved) != 1 or (own.size > 1 and own.shape != out.shape):
        return False
    mixed = any(node in continuous for node in op.inputs if node not in shapes)
    return shapes[moved[0]] <= (_Monotonicity.STRICT if mixed else _Monotonicity.FLAT)
