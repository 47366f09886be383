"""Runs the nudged copies of an event model with exponential clocks in lockstep, as one model."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan, make_plan
from jaxregen._ir.layout import Cycles, Layout, Slot, Values
from jaxregen._ir.program import STEPS, program_of
from jaxregen._ir.terms import in_order
from jaxregen._methods.base import Simulator
from jaxregen.models._events.event_code import EventCode, event_code
from jaxregen.models._events.lockstep import TICKS, InLockstep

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
    layout, bare = plan.program.layout, _unwrapped(plan.program.layout)
    rows = [layout.join(range(len(layout.parameters)), each) for each in copies]
    table = np.stack(rows + rows[:1] * (-len(rows) % _VECTOR), axis=-2)
    # The new setting goes before the length of a batch, which is always the last.
    own, slot = len(bare.data), Slot("a setting", -1, table.shape[-2:], "f")
    program = program_of(
        dataclasses.replace(
            layout,
            data=(*bare.data, slot, *layout.data[own:]),
            wrappers=((InLockstep(bare, measures, not layout.wrappers), 1), *layout.wrappers),
        )
    )
    values = copies[0]._replace(data=(*copies[0].data[:own], table, *copies[0].data[own:]))
    # The copies end a cycle only all at once, so some take long. That kernel rests the other lanes.
    own_plan = make_plan(program, {name: {} for name in measures})
    whole = simulate(dataclasses.replace(own_plan, shares_draws=not layout.wrappers), values)
    pairs = (zip(plan.program.measures[m], program.measures[m], strict=True) for m in measures)
    channels = {STEPS: None} | {ours: theirs for pair in pairs for ours, theirs in pair}

    def of_copy(index: int) -> Tally:
        def sums(ours: int, theirs: int | None) -> jax.Array | np.ndarray:
            shape = (len(whole.cycles), *plan.program.shape(ours), *whole.cycles.shape[1:])
            own = whole.channels[STEPS] if theirs is None else whole.channels[theirs][:, index]
            return own.reshape(shape)

        return whole._replace(
            channels={ours: sums(ours, theirs) for ours, theirs in channels.items()}
        )

    return list(map(of_copy, range(len(copies))))


def _unwrapped(layout: Layout) -> Layout:
    data = tuple(slot for slot in layout.data if slot.position >= 0)
    return dataclasses.replace(layout, data=data, wrappers=(), cycles=Cycles())
