"""Which derivatives phantoms can give, and the form of the step that they run."""

import dataclasses
import functools
from collections.abc import Iterator

from jaxregen._base.errors import ModelError
from jaxregen._base.markers import OUTCOME
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.crossings import can_copy, may_copy
from jaxregen._ir.analyses.sites import choices_of, program_with_sites, sites_of
from jaxregen._ir.analyses.ties import has_kink
from jaxregen._ir.graph import Op
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program


@functools.lru_cache(maxsize=256)
def uniformized(layout: Layout) -> Layout:
    """Of an event model in the form whose copies keep in step, if it has one; or else `layout`."""
    in_events = any(getattr(wrapper, "counted", False) for wrapper, _ in layout.wrappers)
    if not layout.has_clocks or not can_copy(layout) or layout.time_scaled or in_events:
        return layout
    try:
        program_with_sites(own := dataclasses.replace(layout, uniformized=True))
    except ModelError:
        return layout
    return own


@functools.lru_cache(maxsize=1024)
def without_phantoms(program: Program, measure: str) -> int:
    """The parameters, as bits, that make `measure` jump other than by a `Site` or a `Choice`."""
    layout, every = uniformized(program.layout), (1 << len(program.layout.parameters)) - 1
    if not may_copy(program, layout.uniformized):
        return -1
    if not layout.uniformized and _jumps(program, measure) & every == every:
        return every
    if (sites := sites_of(shown := program_with_sites(layout))) is None:
        return -1
    reach, choices = flow_of(shown, True).nodes, choices_of(shown)
    sites = [site for site in sites if site.log_density is not None]
    known = {each.outcome for each in (*sites, *choices)}
    others = (op for op in shown.step.ops if op.primitive is OUTCOME and op.outputs[0] not in known)
    barred = _jumps(shown, measure) | union(reach[op.inputs[0]] for op in others).any
    # A law that is chosen across a jump has no derivative, and one at a kink may have two.
    odds = [choice.odds for choice in choices]
    barred |= union(reach[node] for node in (*odds, *(site.survival for site in sites))).jump
    barred |= union(reach[op.outputs[0]] for op in _kinks(shown, odds)).smooth
    held = (node for choice in choices for node in (choice.used, choice.firsts, choice.seconds))
    return barred | union(reach[node] for node in held).any


def _jumps(program: Program, measure: str) -> int:
    channels = flow_of(program, True).channels
    return union(channels[channel] for channel in program.measures[measure]).jump


def _kinks(program: Program, targets: list[int]) -> Iterator[Op]:
    held = [op.outputs[0] for op in program.step.ops if op.stops_tangent(scored=True)]
    return filter(has_kink, program.step.needed(targets, held))
