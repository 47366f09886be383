"""Runs variants of an event model with exponential clocks in lockstep, as one model."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan, make_plan
from jaxregen._ir.layout import Cycles, Layout, Slot, Values
from jaxregen._ir.program import STEPS, program_of
from jaxregen._ir.terms import in_order
from jaxregen._methods.base import Simulator
from jaxregen._model.ticks import EVENTS
from jaxregen.models._events.event_code import EventCode, event_code
from jaxregen.models._events.lockstep import TICKS, InLockstep, row_of

_MOST_COPIES = 1024
# The copies are a whole number of vectors of this many.
_VECTOR = 16
# In operations of a step: a tick's branch, and what a vector of copies adds to an event's terms.
_TICK, _BESIDE_TERMS = 100, 10
# A model that is not indexed runs its own lanes in vectors, and so this many times as fast.
_GAIN_OF_LANES = 4


def code_for(plan: Plan, measures: tuple[str, ...], copies: int) -> EventCode | None:
    """None if they cannot run so. In a finite run, the copies would have to agree on the time."""
    layout = plan.program.layout
    plain = len(layout.wrappers) == layout.cycles.lag_window and not layout.legacy
    if not (plain and layout.has_clocks and copies <= _MOST_COPIES):
        return None
    return event_code(_unwrapped(layout), measures, not layout.wrappers)


def cost(plan: Plan, code: EventCode, copies: int) -> float:
    """In units of the main run."""
    vectors, terms = -(-copies // _VECTOR), np.mean([len(in_order(e.terms)) for e in code.events])
    sums = sum(math.prod(code.shape(side)) for side in code.graph.outputs.sides)
    work = TICKS * (_TICK + vectors * (terms + _BESIDE_TERMS)) + _BESIDE_TERMS * vectors * sums
    return float(
        work / len(plan.program.step.ops) * (1 if plan.program.indexed else _GAIN_OF_LANES)
    )


def tallies(
    plan: Plan, measures: tuple[str, ...], copies: Sequence[Values], simulate: Simulator
) -> list[Tally]:
    """For each of `copies`, the sums of `measures`, in the channels that `plan` has for them."""
    layout = plan.program.layout
    rows = np.stack([row_of(layout, each) for each in copies], axis=-2)
    own, values = together(layout, copies[0], measures, rows, by_cycles=not layout.wrappers)
    own_plan = make_plan(program_of(own), {name: {} for name in (*measures, EVENTS)})
    # The copies end a cycle only all at once, so some take long. That kernel rests the other lanes.
    whole = simulate(dataclasses.replace(own_plan, shares_draws=not layout.wrappers), values)
    return [sums_of(plan, own_plan, whole, index) for index in range(len(copies))]


def together(
    layout: Layout, values: Values, measures: tuple[str, ...], rows: np.ndarray, by_cycles: bool
) -> tuple[Layout, Values]:
    """The model that runs the variants in `rows`, inside any wrapper for batches."""
    bare, count = _unwrapped(layout), rows.shape[-2]
    table = rows.take(np.arange(count + -count % _VECTOR) % count, axis=-2)
    # The new setting goes before the length of a batch, which is always the last.
    own, slot = len(bare.data), Slot("a setting", -1, table.shape[-2:], "f")
    wrappers = ((InLockstep(bare, measures, by_cycles), 1), *layout.wrappers)
    return (
        dataclasses.replace(layout, data=(*bare.data, slot, *layout.data[own:]), wrappers=wrappers),
        values._replace(data=(*values.data[:own], table, *values.data[own:])),
    )


def sums_of(plan: Plan, own_plan: Plan, whole: Tally, index: int) -> Tally:
    """Those of one variant in the tally of `own_plan`, in the channels of the model's `plan`."""
    ours, theirs = plan.program.measures, own_plan.program.measures
    pairs = (
        zip(ours[name], theirs[name], strict=True) for name in own_plan.measures if name in ours
    )
    channels = {one: other for pair in pairs for one, other in pair} | {STEPS: theirs[EVENTS][0]}

    def sums(channel: int) -> Array:
        shape = (len(whole.cycles), *plan.program.shape(channel), *whole.cycles.shape[1:])
        return whole.channels[channels[channel]][:, index].reshape(shape)

    return whole._replace(channels={channel: sums(channel) for channel in channels})


def _unwrapped(layout: Layout) -> Layout:
    data = tuple(slot for slot in layout.data if slot.position >= 0)
    return dataclasses.replace(layout, data=data, wrappers=(), cycles=Cycles())
