"""The step of an event model with exponential clocks, as separate code for each of its events."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Mask
from jaxregen._base.types import Array, Node, State
from jaxregen._ir.graph import Graph, abstract
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import amount, matching_state, program_of
from jaxregen._ir.specialization import Entries, Unspecializable, entries, specialized
from jaxregen._ir.terms import Term, Terms, in_order
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Level, Ratio
from jaxregen.models._events.model import EventModel
from jaxregen.models._events.schedulers.clock_index import ClockIndex
from jaxregen.models._events.schedulers.hazards import Hazards

# The code grows with the clocks, and the time to make it with the entries of the state as well.
_MOST_CLOCKS, _MOST_ENTRIES = 128, 1024
#: The type of a rate. It is as narrow as a count, so that a SIMD vector holds as many of each.
RATE = np.float32


class Entry(NamedTuple):
    """What an input stands for: one number of a node of the graph."""

    node: Node
    place: tuple[int, ...]


class Side(NamedTuple):
    """The numerator or the denominator of a measure."""

    measure: str
    place: int


class Event(NamedTuple):
    """What one event does, if it occurs. The terms are of the state before it."""

    #: Its rate, which is 0 unless its clock is active.
    rate: Term
    #: The entries of the state that it changes.
    changes: Mapping[Entry, Term]
    #: What it adds to the sides that are counted at events, by the index within each.
    counts: Mapping[tuple[Side, tuple[int, ...]], Term]
    returns: Term
    #: Whether each requirement holds.
    checks: Sequence[Term]
    #: The rate, after it, of each clock with no bound on its speed whose rate it changes.
    rates_after: Mapping[int, Term]

    @property
    def terms(self) -> list[Term]:
        own = [self.rate, self.returns, *self.checks, *self.changes.values()]
        return [*own, *self.counts.values(), *self.rates_after.values()]


class _Outputs(NamedTuple):
    rates: Array
    after: list[Array]
    sides: Mapping[Side, Array]
    returns: Mask
    checks: list[Array]
    rates_after: Array
    #: For each clock, a bound on its rate; or its rate at a speed of 1, if it has none.
    peaks: Array


class EventCode:
    """For the `measures` of a layout without wrappers. It raises `Unspecializable` unless all
    clocks are exponential, the state is small, and nothing depends on the time of an event."""

    def __init__(self, layout: Layout, measures: tuple[str, ...], by_cycles: bool) -> None:
        self._layout, self._measures, self._terms = layout, measures, Terms()
        self.by_cycles = by_cycles
        self.messages: list[str] = []
        values = program_of(layout).values
        state, self.tree = jax.tree.flatten(jax.eval_shape(self._first_state, values))
        if sum(leaf.size for leaf in state) > _MOST_ENTRIES:
            raise Unspecializable("a large state")
        number = jax.ShapeDtypeStruct((), np.int32)
        self.graph = graph = Graph(self._step, values, list(map(abstract, state)), number)
        outputs = graph.outputs
        of_event = graph.downstream((graph.inputs[2], graph.uniforms))
        if graph.printing or not of_event.isdisjoint(outputs.sides[side] for side in self._levels):
            raise Unspecializable("a level that depends on the event")
        self._given = {node: self._inputs(node) for node in self._sources()}
        levels = specialized(
            self._terms, graph, self._given, [outputs.sides[s] for s in self._levels]
        )
        #: The entries of each side that is an average over time.
        self.levels = dict(zip(self._levels, levels, strict=True))
        events = [self._event(number) for number in range(len(self.is_unbounded))]
        #: The entries of the state that the rates, the measures or the requirements depend on.
        self.state = self._needed(events)
        self.events = [
            event._replace(changes={e: x for e, x in event.changes.items() if e in self.state})
            for event in events
        ]

    def shape(self, side: Side) -> tuple[int, ...]:
        return self.graph.avals[self.graph.outputs.sides[side]].shape

    def first_state(self, model: EventModel, draw: Draw) -> list[Array]:
        """The leaves of the model's first state, in the types that its events keep."""
        leaves, nodes = jax.tree.leaves(model.initial(draw)), self.graph.inputs[1]
        return [
            jnp.asarray(x, self.graph.avals[n].dtype) for x, n in zip(leaves, nodes, strict=True)
        ]

    def _first_state(self, values: Values) -> State:
        model, draw = self._layout.build(values), Draw(Record())
        state = jax.tree.map(jnp.asarray, model.initial(draw))
        lookup = ClockIndex(model, state)
        plain = all(kind.law.is_memoryless() and not varies for kind, varies in lookup.kinds)
        if lookup.immediate or not plain or not 0 < lookup.size <= _MOST_CLOCKS:
            raise Unspecializable("clocks that are not exponential, or too many")
        fired = lookup.fired(jnp.int32(0), {}, 0.0)
        return matching_state(state, model.transition_with_measures(state, fired, draw)[0])

    def _step(self, values: Values, leaves: list[Array], number: Array) -> _Outputs:
        model, state, record = self._layout.build(values), self.tree.unflatten(leaves), Record()
        lookup = ClockIndex(model, state)
        fired = lookup.fired(number, {}, 0.0)
        after, measures = model.transition_with_measures(state, fired, Draw(record))
        after = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state, after)
        returns = jnp.asarray(self.by_cycles and model.returns(state, fired, after))
        if fired._is_timed or model.ends_period(state, fired, after) is not True:
            raise Unspecializable("a step that depends on the time")
        sides = {}
        for name in self._measures:
            measure = measures[name]
            whole = Ratio(measure, Level(1.0) if isinstance(measure, Level) else 1.0)
            pair = vars(measure if isinstance(measure, Ratio) else whole).values()
            sides |= {Side(name, place): side for place, side in enumerate(pair)}
        self._levels = [side for side, term in sides.items() if isinstance(term, Level)]
        self.messages = [message for _, message in record.checks]
        unbounded = [
            lookup.speed_varies(name) and not lookup.is_at_most_unit_speed(name)
            for name, span in lookup.spans.items()
            for _ in span
        ]
        #: For each clock, whether its speed varies with no known bound.
        self.is_unbounded = np.array(unbounded)
        hazards = Hazards(lookup).peaks[: lookup.size].astype(RATE)
        return _Outputs(
            _rates(lookup, hazards),
            jax.tree.leaves(after),
            {side: amount(side.measure, term, 1.0) for side, term in sides.items()},
            returns,
            [jnp.asarray(holds) for holds, _ in record.checks],
            _rates(ClockIndex(model, after), hazards),
            hazards * _speeds(lookup, varying=False),
        )

    def _sources(self) -> list[Node]:
        """The state, the uniforms, and what the step reads that the parameters alone decide."""
        graph = self.graph
        standing = graph.downstream(graph.inputs[0]) - graph.varying
        ops = (op for op in graph.needed(graph.outputs) if op.outputs[0] in graph.varying)
        read = {node for op in ops for node in op.inputs}.union(jax.tree.leaves(graph.outputs))
        return [*graph.inputs[1], *graph.uniforms, *sorted(standing & read)]

    def _inputs(self, node: Node) -> Entries:
        aval = self.graph.avals[node]
        return entries(aval.shape, lambda i: self._terms.input(Entry(node, i), aval.dtype))

    def _event(self, number: int) -> Event:
        graph, terms = self.graph, self._terms
        counted = {s: node for s, node in graph.outputs.sides.items() if s not in self.levels}
        nodes, tree = jax.tree.flatten(graph.outputs._replace(sides=counted, peaks=None))
        fixed = {graph.inputs[2]: entries((), lambda _: terms.constant(number, np.int32))}
        found = tree.unflatten(specialized(terms, graph, self._given | fixed, nodes))
        changes = {
            Entry(node, index): term
            for node, leaf in zip(graph.inputs[1], found.after, strict=True)
            for index, term in np.ndenumerate(leaf)
            if term is not self._given[node][index]
        }
        counts = {
            (side, index): term
            for side, array in found.sides.items()
            for index, term in np.ndenumerate(array)
            if term.value != 0
        }
        moved = self.is_unbounded & (found.rates_after != found.rates)
        rates_after = {clock: found.rates_after[clock] for clock in np.flatnonzero(moved).tolist()}
        checks = [check.item() for check in found.checks]
        return Event(
            found.rates[number], changes, counts, found.returns.item(), checks, rates_after
        )

    def _needed(self, events: Sequence[Event]) -> list[Entry]:
        targets = [term for array in self.levels.values() for term in array.flat]
        targets += [term for event in events for term in event._replace(changes={}).terms]
        found, state = dict[Entry, None](), set(self.graph.inputs[1])
        while targets:
            sources = (term.source for term in in_order(targets))
            new = [
                e for e in sources if isinstance(e, Entry) and e.node in state and e not in found
            ]
            found |= dict.fromkeys(new)
            targets = [event.changes[e] for event in events for e in new if e in event.changes]
        return sorted(found)


def _rates(lookup: ClockIndex, hazards: Array) -> Array:
    return jnp.where(lookup.whole("active"), hazards * _speeds(lookup, varying=True), 0.0)


def _speeds(lookup: ClockIndex, varying: bool) -> Array:
    """That of each clock; but 1 for one that varies, unless `varying`."""
    parts = [
        (lookup.clocks[name].speed if varying or not lookup.speed_varies(name) else 1, len(span))
        for name, span in lookup.spans.items()
    ]
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(x, RATE), (size,)) for x, size in parts])


@functools.lru_cache(maxsize=32)
def event_code(layout: Layout, measures: tuple[str, ...], by_cycles: bool) -> EventCode | None:
    """None unless the layout is of an event model that can be taken apart so."""
    kind = layout.treedef.node_data()[0]
    if (
        not layout.has_clocks
        or kind.start is not EventModel.start
        or kind.step is not EventModel.step
    ):
        return None
    try:
        return EventCode(layout, measures, by_cycles)
    except (Unspecializable, ModelError):
        return None
