"""What a stored run chose where its call left the choice open. A later release may choose anew."""

import dataclasses
from typing import Any, NamedTuple

from jaxregen._derive.plan import Plan, make_plan
from jaxregen._ir.program import Program, program_of
from jaxregen._methods.base import Method
from jaxregen._methods.conditions import unscored
from jaxregen._methods.planning import MethodChoice, named_methods
from jaxregen._methods.registry import METHODS


class Choices(NamedTuple):
    #: The names of all the parameters that the model had.
    known: list[str]
    #: For each measure, the method for each parameter by name.
    table: dict[str, dict[str, str]]

    def kept(self, plan: Plan, method: MethodChoice, all_measures: bool) -> Plan:
        """Today's `plan` for a call, with the stored measures and methods if the call allows them.

        What the call spells out stays, and the checkpoint refuses it if that is not as stored.
        """
        program, names = plan.program, plan.program.layout.names(-1)
        spelled = named_methods(program.layout, method)
        narrowed = all_measures and set(self.table) <= set(plan.measures)

        def chosen(measure: str, parameter: int) -> str:
            today = plan.table[measure, parameter]
            stored = self.table.get(measure, {}).get(names[parameter], today)
            is_as_named = parameter not in spelled or stored == spelled[parameter].name
            return stored if is_as_named else today

        parameters = [p for p in plan.parameters if names[p] in self.known]
        measures = list(self.table if narrowed else plan.measures)
        table = {(measure, p): chosen(measure, p) for measure in measures for p in parameters}
        unchanged = table == plan.table and set(measures) == set(plan.measures)
        if unchanged or not set(self.known) <= set(names):
            return plan
        rows = {
            measure: {p: METHODS[table[measure, p]] for p in parameters} for measure in measures
        }
        return make_plan(_plainest(program, rows), rows, plan.sides)


def _plainest(program: Program, table: dict[str, dict[int, Method]]) -> Program:
    """The model's own step, unless one of the scores needs the time-scaled one."""
    plain = program_of(dataclasses.replace(program.layout, time_scaled=False))
    for measure, row in table.items():
        lacks = unscored(plain, measure)
        if any(method.in_lane and method.scored and lacks >> p & 1 for p, method in row.items()):
            return program
    return plain


def choices_of(identity: dict[str, Any], names: list[str]) -> Choices:
    """From a stored identity, and the names of its parameters."""
    wrt = [names[index] for index in identity["wrt"]]
    rows = zip(identity["measures"], identity["method"], strict=True)
    return Choices(names, {name: dict(zip(wrt, row, strict=True)) for name, row in rows})
