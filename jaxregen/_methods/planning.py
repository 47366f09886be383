"""Chooses the gradient method for each measure and parameter."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TypeAlias

import jax

from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import OUTCOME
from jaxregen._derive.plan import Pair, Plan, make_plan
from jaxregen._ir.analyses.crossings import can_copy
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program, program_of
from jaxregen._ir.selection import named
from jaxregen._methods.base import Method
from jaxregen._methods.conditions import jumping, unscored
from jaxregen._methods.registry import METHODS, automatic_methods, methods_in
from jaxregen._model.model import Model

#: A `method=` argument: a name, a dict of names by parameter, or the model with names for floats.
MethodChoice: TypeAlias = str | Mapping[str, str] | Model


def choose(
    program: Program,
    method: MethodChoice,
    measures: Sequence[str],
    parameters: Sequence[int],
    sides: Sequence[str] = ("left",),
    fallbacks: Mapping[Pair, str] = MappingProxyType({}),
) -> Plan:
    """The plan for a `method=` argument, but with the methods in `fallbacks` where it has any."""
    asked = named_methods(program.layout, method)
    program = _time_scaled_if_it_helps(program, measures, {p: asked.get(p) for p in parameters})
    invalid = functools.cache(lambda method, measure: method.invalid_for(program, measure))

    def chosen(measure: str, parameter: int) -> Method:
        if parameter in asked:
            asked[parameter].vet(program, measure, parameter)
        if (measure, parameter) in fallbacks:
            return METHODS[fallbacks[measure, parameter]]
        valid = (m for m in automatic_methods() if not invalid(m, measure) >> parameter & 1)
        return asked.get(parameter) or next(valid)

    return make_plan(program, {m: {p: chosen(m, p) for p in parameters} for m in measures}, sides)


def with_methods(plan: Plan, changes: Mapping[Pair, str]) -> Plan:
    """The plan with other methods for some derivatives."""
    if (table := plan.table | dict(changes)) == plan.table:
        return plan
    rows = {m: {p: METHODS[table[m, p]] for p in plan.parameters} for m in plan.measures}
    other = make_plan(plan.program, rows, plan.sides)
    other = dataclasses.replace(other, allows_controls=plan.allows_controls)
    return other.controlled() if any(plan.controls) else other


def caveats(plan: Plan, method: MethodChoice) -> list[str]:
    """What there is to warn of before a plan runs."""
    asked = named_methods(plan.program.layout, method)
    return [message for each in methods_in(plan) for message in each.caveats(plan, asked)]


def named_methods(layout: Layout, method: MethodChoice) -> dict[int, Method]:
    """The method of each parameter that is not left to "auto"."""
    if isinstance(method, Mapping):
        by_detail = sorted(method, key=lambda name: len(str(name)))  # The more specific wins.
        asked = {index: method[name] for name in by_detail for index in named(layout, name)}
        given = list(method.values())
    elif not isinstance(method, str) and jax.tree.structure(method) == layout.treedef:
        leaves = jax.tree.leaves(method)
        chosen = enumerate(leaves[slot.position] for slot in layout.parameters)
        asked = {index: leaf for index, leaf in chosen if isinstance(leaf, str)}
        given = list(asked.values())
    else:
        asked, given = dict.fromkeys(range(len(layout.parameters)), str(method)), [method]
    names = ["auto", *(name for name, each in METHODS.items() if each.selectable)]
    for entry in given:
        if not isinstance(entry, str) or entry not in names:
            raise ArgumentError(
                f"method must be one of {', '.join(names)}, or a dict of them by parameter name, "
                f"but it is {entry!r}."
            )
    return {index: METHODS[name] for index, name in asked.items() if name != "auto"}


def _time_scaled_if_it_helps(
    program: Program, measures: Sequence[str], asked: Mapping[int, Method | None]
) -> Program:
    """An event model with one fixed timer can give that a score, at the cost of other tangents."""

    def lacking_a_score(program: Program) -> int:
        count = 0
        for measure in measures:
            jumps, lacks = jumping(program, measure), unscored(program, measure)
            for parameter, method in asked.items():
                needs = method.in_lane and method.scored if method else jumps >> parameter & 1
                count += needs and lacks >> parameter & 1
        return count

    layout, draws = program.layout, (op for op in program.step.ops if op.primitive is OUTCOME)
    if not (layout.has_clocks and can_copy(layout) and any(op.params["discrete"] for op in draws)):
        return program
    if not (before := lacking_a_score(program)):
        return program
    time_scaled = program_of(dataclasses.replace(layout, time_scaled=True))
    return time_scaled if lacking_a_score(time_scaled) < before else program
