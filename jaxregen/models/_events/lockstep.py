"""Variants of an event model with exponential clocks, which all take the same events.

This is uniformization (Jensen 1953). Each tick of one Poisson stream names a clock, in proportion
to a bound on its rate in all the variants, and each variant takes the event with a chance of its
own rate over that bound. So every variant has its own law, and two that differ a little stay close.

An entry of the state is a vector over the variants. A tick branches to the code of its event, which
changes a few entries of every variant at once, in SIMD vectors.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.errors import UniformizationError, Violation
from jaxregen._base.indexing import either
from jaxregen._base.types import Array, Known
from jaxregen._ir.graph import assign
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.terms import Term, evaluated, in_order
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen._model.ticks import EVENTS
from jaxregen.models._events.event_code import RATE, Entry, Event, EventCode, Side, event_code

#: The ticks in a step. Averages over time look at the state once in each step.
TICKS = 16
# This share of the ticks name no clock, so that the chain has no period for steps to fall in with.
_IDLE = 1 / 64
# A step must have this many events on average, once the run has had so many steps. Batches and
# warm-ups, whose lengths were found for the model's own steps, are then long enough.
_LEAST_EVENTS, _TRIAL_STEPS = 2, 2048
_STIFF = Violation("too few ticks of the variants' common clock are events", UniformizationError)
# An event with more terms than this is skipped if no variant takes it, which is worth a branch.
_LONG = 100
_BAD_RATE = "the speed of a clock must be finite and not negative"


@dataclasses.dataclass(frozen=True)
class InLockstep:
    """A wrapper. Its setting has `row_of` each variant. Each of its `measures` leads with an axis
    over the variants, and so does `EVENTS`, their events in a step."""

    layout: Layout
    measures: tuple[str, ...]
    by_cycles: bool

    replays: ClassVar[bool] = True

    def __call__(self, values: Values, rows: Array) -> Model:
        code = event_code(self.layout, self.measures, self.by_cycles)
        assert code is not None
        own = values._replace(data=values.data[: len(self.layout.data)])
        return _Lockstep(own, rows, self.layout, code)


def row_of(layout: Layout, values: Values) -> np.ndarray:
    """What may differ between variants: all the parameters, and the whole numbers that are data."""
    columns = [np.asarray(values.data[place], float)[..., None] for place in layout.bounded]
    row = [layout.join(range(len(layout.parameters)), values)] * bool(layout.parameters)
    return np.concatenate(row + columns, axis=-1)


class _Choice(NamedTuple):
    """The bounds on the rates of the clocks lie end to end, and a uniform picks a point on them."""

    number: Array
    point: Array
    ends: Sequence[Array]
    #: The mean time from tick to tick.
    gap: Array


class _Ticking(NamedTuple):
    """What the ticks of a step change. All but `bounds` are vectors over the variants."""

    entries: Mapping[Entry, Array]
    #: Whether the last event was a return to the state in which cycles end, if they matter.
    returned: Array | None
    holds: Sequence[Array]
    events: Array
    counts: Mapping[tuple[Side, tuple[int, ...]], Array]
    #: The highest rate so far of each clock that has no bound on its speed.
    bounds: Mapping[int, Array]


class _State(NamedTuple):
    entries: Mapping[Entry, Array]
    returned: Array | None
    bounds: Mapping[int, Array]
    #: The steps so far, and the events of the first variant.
    steps: Array | float
    events: Array | float


class _Lockstep(Model):
    values: Values
    rows: Array
    layout: Layout = eqx.field(static=True)
    code: EventCode = eqx.field(static=True)

    regenerates_by_construction: ClassVar[bool] = True

    def is_indexed(self) -> bool:
        return True

    def steady_part(self, state: _State) -> Mapping[Entry, Array]:
        return state.entries

    def start(self, draw: Draw) -> _State:
        code, graph = self.code, self.code.graph

        def first(row: Array) -> tuple[Known, Array]:
            values = self._values(row)
            state = assign(graph.inputs[1], code.first_state(self.layout.build(values), draw))
            return state, graph.evaluate(
                graph.outputs.rates, assign(graph.inputs[0], values) | state
            )

        leaves, rates = jax.vmap(first)(self.rows)
        entries = {entry: leaves[entry.node][:, *entry.place] for entry in code.state}
        peaks = self._peaks()
        bounds = {
            clock: jnp.maximum(rates[:, clock].max(), peaks[clock])
            for clock in np.flatnonzero(code.is_unbounded).tolist()
        }
        returned = np.zeros(len(self.rows), bool) if code.by_cycles else None
        return _State(entries, returned, bounds, 0.0, 0.0)

    def step(self, state: _State, draw: Draw) -> Step:
        code, graph, size = self.code, self.code.graph, len(self.rows)
        standing, peaks = self._standing(), self._peaks()

        def for_each_tick(shape: tuple[int, ...] = ()) -> Array:
            """Single uniforms are quicker to store for a block than an array of them."""
            return jnp.stack([draw.uniform(shape) for _ in range(TICKS)])

        def choice(bounds: Mapping[int, Array], uniform: Array) -> _Choice:
            rates = (bounds.get(clock, peaks[clock]) for clock in range(len(code.events)))
            ends = list(itertools.accumulate(rate.astype(float) for rate in rates))
            total = ends[-1] / (1 - _IDLE)
            passed = ((end <= uniform * total).astype(np.int32) for end in ends)
            return _Choice(functools.reduce(jnp.add, passed), uniform * total, ends, 1 / total)

        def tick(
            carry: tuple[_Ticking, Array], noise: tuple[Array, Array, Array, Known]
        ) -> tuple[tuple[_Ticking, Array], None]:
            (before, time), (uniform, number, point, own) = carry, noise
            chosen = fixed._replace(number=number, point=point)
            chosen = choice(before.bounds, uniform) if state.bounds else chosen
            # Where the point lies within its clock's interval is a uniform of its own.
            branches = [
                functools.partial(_occur, event, standing, own, chosen.point, start)
                for event, start in zip(code.events, [0.0, *chosen.ends], strict=False)
            ]
            return (
                lax.switch(chosen.number, [*branches, lambda same: same], before),
                time + chosen.gap,
            ), None

        points = for_each_tick()
        uniforms = {node: for_each_tick(graph.avals[node].shape) for node in self._uniforms()}
        # Where the bounds are fixed, all the clocks of a step are named at once.
        fixed = choice({}, points)
        noise = points, fixed.number, fixed.point, uniforms
        terms = [pair for event in code.events for pair in event.counts.items()]
        inexact = {key for key, term in terms if not _is_small_count(term)}
        counts = {key: jnp.zeros(size, float if key in inexact else RATE) for key, _ in terms}
        holds, events = [jnp.ones(size, bool)] * (len(code.messages) + 1), jnp.zeros(size, np.int32)
        first = _Ticking(state.entries, state.returned, holds, events, counts, state.bounds)
        (last, duration), _ = lax.scan(tick, (first, jnp.zeros(())), noise)
        for held, message in zip(last.holds, [*code.messages, _BAD_RATE], strict=True):
            draw.require(held, message)
        steps, events = state.steps + 1, state.events + last.events[0]
        draw.require((steps < _TRIAL_STEPS) | (events >= _LEAST_EVENTS * steps), _STIFF)
        after = _State(last.entries, last.returned, last.bounds, steps, events)
        regenerates = last.returned is not None and jnp.all(last.returned)
        return Step(after, regenerates, self._measures(state, last, standing, duration))

    def _measures(
        self, state: _State, last: _Ticking, standing: Known, duration: Array
    ) -> dict[str, Ratio]:
        code, size = self.code, len(self.rows)
        targets = [term for array in code.levels.values() for term in array.flat]
        levels = evaluated(targets, functools.partial(_read, state.entries, standing, {}))

        def entry(side: Side, index: tuple[int, ...]) -> Array:
            if side in code.levels:
                return jnp.broadcast_to(levels[code.levels[side][index]] * duration, (size,))
            return last.counts.get((side, index), jnp.zeros(size)).astype(float)

        def whole(side: Side) -> Array:
            shape = code.shape(side)
            columns = [entry(side, index) for index in np.ndindex(shape)]
            rank = max(len(code.shape(side._replace(place=place))) for place in (0, 1))
            return jnp.stack(columns, axis=1).reshape(size, *[1] * (rank - len(shape)), *shape)

        names = dict.fromkeys(side.measure for side in code.graph.outputs.sides)
        measures = {name: Ratio(whole(Side(name, 0)), whole(Side(name, 1))) for name in names}
        return measures | {EVENTS: Ratio(last.events, 1.0)}

    def _sources(self) -> set[int]:
        """The nodes of the graph whose entries some term reads."""
        code = self.code
        terms = [term for array in code.levels.values() for term in array.flat]
        terms += [term for event in code.events for term in event.terms]
        return {t.source.node for t in in_order(terms) if isinstance(t.source, Entry)}

    def _uniforms(self) -> list[int]:
        return sorted(self._sources().intersection(self.code.graph.uniforms))

    def _standing(self) -> Known:
        """For each variant, what its events read that the parameters alone decide."""
        return self._in_each(sorted(self._sources() - self.code.graph.varying))

    def _peaks(self) -> Array:
        node = self.code.graph.outputs.peaks
        return self._in_each([node])[node].max(axis=0)

    def _in_each(self, nodes: Sequence[int]) -> Known:
        graph, targets = self.code.graph, {node: node for node in nodes}

        def one(row: Array) -> Known:
            return graph.evaluate(targets, assign(graph.inputs[0], self._values(row)))

        return jax.vmap(one)(self.rows)

    def _values(self, row: Array) -> Values:
        """The inverse of `row_of`."""
        layout, data = self.layout, list(self.values.data)
        for place, number in zip(reversed(layout.bounded), row[::-1], strict=False):
            data[place] = number.astype(np.int64)
        return Values(tuple(layout.split(range(len(layout.parameters)), row).values()), tuple(data))


def _is_small_count(term: Term) -> bool:
    """Whether single precision sums it exactly over a step."""
    return term.cases is not None and all(abs(x) < 2**16 and x % 1 == 0 for x in term.cases)


def _read(
    entries: Mapping[Entry, Array], standing: Known, uniforms: Known, source: Hashable
) -> Array:
    assert isinstance(source, Entry)
    if source.node in uniforms:
        return uniforms[source.node][source.place]
    return entries[source] if source in entries else standing[source.node][:, *source.place]


def _occur(
    event: Event,
    standing: Known,
    uniforms: Known,
    point: Array,
    start: Array | float,
    before: _Ticking,
) -> _Ticking:
    """A tick whose `point` names the event. It occurs if its rate reaches there from `start`."""
    found = evaluated(event.terms, functools.partial(_read, before.entries, standing, uniforms))
    shape = before.events.shape
    level = (point - start).astype(RATE)
    occurs = jnp.broadcast_to(level < found[event.rate], shape)

    def where(term: Term, otherwise: Array | float) -> Array:
        return jnp.where(occurs, found[term], otherwise)

    entries = {entry: where(term, before.entries[entry]) for entry, term in event.changes.items()}
    counts = {
        key: before.counts[key] + where(term, 0.0).astype(before.counts[key].dtype)
        for key, term in event.counts.items()
    }
    rates = {other: where(term, 0.0) for other, term in event.rates_after.items()}
    *holds, are_rates = before.holds
    holds = [
        held if check.value else held & where(check, True)
        for held, check in zip(holds, event.checks, strict=True)
    ]
    for rate in rates.values():
        are_rates &= (rate >= 0) & (rate < np.inf)
    bounds = {other: jnp.maximum(before.bounds[other], rate.max()) for other, rate in rates.items()}
    after = _Ticking(
        {**before.entries, **entries},
        before.returned if before.returned is None else where(event.returns, before.returned),
        [*holds, are_rates],
        before.events + occurs,
        {**before.counts, **counts},
        {**before.bounds, **bounds},
    )
    return either(occurs.any(), after, before) if len(found) > _LONG else after
