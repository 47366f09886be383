"""Smoothed perturbation analysis: IPA, and a term for each threshold that a parameter moves."""

import functools

from jaxregen._base.errors import ModelError, SmoothingError
from jaxregen._derive.plan import Plan
from jaxregen._ir.analyses.crossings import crossings_of, unsmoothable_parameters
from jaxregen._ir.program import Program
from jaxregen._methods import steep_ramps
from jaxregen._methods.coupling.method import CoupledMethod
from jaxregen._methods.coupling.model import Coupling, ForkMaker
from jaxregen._methods.coupling.paths import Path
from jaxregen._methods.coupling.threshold_forks import across
from jaxregen._statistics.findings import Fallback


class SmoothedPathwise(CoupledMethod):
    """Given all else, a comparison flips at one value of a draw. The term for it is the difference
    between the paths to either side, times the rate at which probability moves across."""

    name, title = "spa", "smoothed IPA"
    condition = (
        "each jump must be a comparison that is monotone in a continuous draw of its step or the "
        "one before"
    )

    def invalid_for(self, program: Program, measure: str) -> int:
        return unsmoothable_parameters(program, measure)

    def fork_makers(self, path: Path, coupling: Coupling) -> list[tuple[ForkMaker, int]]:
        found, avals = (
            crossings_of(path.program, coupling.measures, coupling.mask),
            path.graph.avals,
        )
        return [
            (
                functools.partial(across, pivot=pivot, among=found),
                sum(avals[op.outputs[0]].size for _, op in pivot.flips),
            )
            for pivot in found.pivots
        ]

    def after_error(self, plan: Plan, error: ModelError) -> Fallback | None:
        if not isinstance(error, SmoothingError):
            return None
        return steep_ramps.fallback(plan.program, self.pairs(plan))
