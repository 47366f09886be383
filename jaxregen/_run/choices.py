"""What a stored run chose where its call left the choice open. A later release may choose anew."""

from typing import Any, NamedTuple

from jaxregen._derive import methods
from jaxregen._derive.plan import Plan, make_plan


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
        asked = methods._per_parameter(program.layout, method)
        narrowed = all_measures and set(self.table) <= set(plan.measures)
        today = dict(zip(plan.measures, plan.methods, strict=True))

        def chosen(measure: str) -> dict[int, str]:
            stored = self.table.get(measure, {})
            return {
                p: stored.get(names[p], used) if asked[p] == "auto" else used
                for p, used in zip(plan.parameters, today[measure], strict=True)
                if names[p] in self.known
            }

        table = {measure: chosen(measure) for measure in (self.table if narrowed else today)}
        rows = {measure: tuple(row.values()) for measure, row in table.items()}
        if rows == today or not set(self.known) <= set(names):
            return plan, warnings
        warnings = []
        for row in dict.fromkeys(rows.values()):
            alike = [measure for measure in rows if rows[measure] == row]
            # Differences that were not asked for have their warning.
            own = table[alike[0]]
            spelled = {names[p]: asked[p] if used == "fd" else used for p, used in own.items()}
            warnings += methods.choose(program, spelled, alike, list(own))[1]
        return make_plan(program, table), list(dict.fromkeys(warnings))


def choices_of(identity: dict[str, Any], names: list[str]) -> Choices:
    """From a stored identity, and the names of its parameters."""
    wrt = [names[index] for index in identity["wrt"]]
    rows = zip(identity["measures"], identity["method"], strict=True)
    return Choices(names, {name: dict(zip(wrt, row, strict=True)) for name, row in rows})
