"""What a stored run chose where its call left the choice open. A later release may choose anew."""

import dataclasses
from typing import Any, NamedTuple

from jaxregen._derive import methods
from jaxregen._derive.plan import Plan, make_plan
from jaxregen._trace.program import Program, program_of


class Choices(NamedTuple):
    #: The names of all the parameters that the model had.
    known: list[str]
    #: For each measure, the method for each parameter by name.
    table: dict[str, dict[str, str]]

    def kept(
        self, plan: Plan, warnings: list[str], method: Any, all_measures: bool
    ) -> tuple[Plan, list[str]]:
        """Today's `plan` for a call, with the stored measures and methods if the call allows them.

        What the call spells out stays, and the checkpoint refuses it if that is not as stored.
        """
        program, names = plan.program, plan.program.layout.names(-1)
        free = set(methods.left_to_auto(program.layout, method))
        narrowed = all_measures and set(self.table) <= set(plan.measures)
        today = dict(zip(plan.measures, plan.methods, strict=True))

        def chosen(measure: str) -> dict[int, str]:
            stored = self.table.get(measure, {})
            return {
                p: stored.get(names[p], used) if p in free else used
                for p, used in zip(plan.parameters, today[measure], strict=True)
                if names[p] in self.known
            }

        table = {measure: chosen(measure) for measure in (self.table if narrowed else today)}
        rows = {measure: tuple(row.values()) for measure, row in table.items()}
        if rows == today or not set(self.known) <= set(names):
            return plan, warnings
        program, warnings = _plainest(program, table), []
        for row in dict.fromkeys(rows.values()):
            alike = [measure for measure in rows if rows[measure] == row]
            # Differences that were not asked for have their warning.
            own = table[alike[0]]
            spelled = {names[p]: used for p, used in own.items() if used != "fd" or p not in free}
            warnings += methods.choose(program, spelled, alike, list(own))[1]
        return make_plan(program, table), list(dict.fromkeys(warnings))


def _plainest(program: Program, table: dict[str, dict[int, str]]) -> Program:
    """The model's own step, unless one of the scores needs the paced one."""
    plain = program_of(dataclasses.replace(program.layout, paced=False))
    for measure, row in table.items():
        unscored = methods.validity(plain, measure).unscored
        if any(used.startswith("lr") and unscored >> p & 1 for p, used in row.items()):
            return program
    return plain


def choices_of(identity: dict[str, Any], names: list[str]) -> Choices:
    """From a stored identity, and the names of its parameters."""
    wrt = [names[index] for index in identity["wrt"]]
    rows = zip(identity["measures"], identity["method"], strict=True)
    return Choices(names, {name: dict(zip(wrt, row, strict=True)) for name, row in rows})
