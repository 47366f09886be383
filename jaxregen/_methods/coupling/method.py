"""A gradient method whose derivatives come from an extra run with pairs of coupled paths."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import ClassVar

import numpy as np

from jaxregen._base.errors import MethodError
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import Program
from jaxregen._methods.base import Method, Simulator
from jaxregen._methods.coupling.model import TIED, UNMET, Coupling, ForkMaker
from jaxregen._methods.coupling.paths import Path
from jaxregen._run.run import Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Doubt, Sign
from jaxregen._statistics.ratios import ExtraRun, Gradients, Sample, aligned, leave_one_out, ratio

# A run warns of bias if more than this share of its pairs are cut short before they coalesce.
_UNMET = 0.005
# A run with coupled paths costs about this many of the main one.
_COST = 20


class CoupledMethod(Method):
    couples_paths = may_run_shorter = needs_true_cycles = takes_variants = True
    #: What it asks of a model, for the error when it is named and that does not hold.
    condition: ClassVar[str]

    @abc.abstractmethod
    def fork_makers(self, path: Path, coupling: Coupling) -> list[tuple[ForkMaker, int]]:
        """See `ForkRule`."""

    def layout_for(self, layout: Layout) -> Layout:
        return layout

    def vet(self, program: Program, measure: str, parameter: int) -> None:
        if self.invalid_for(program, measure) >> parameter & 1:
            raise MethodError(
                f'method="{self.name}" cannot give the derivative of {measure!r} in '
                f"{program.layout.parameters[parameter].name}: {self.condition}. Use "
                'method="auto" for it.'
            )

    def couplings(self, plan: Plan) -> list[Coupling]:
        """Measures that take the same parameters share a run."""
        groups: dict[tuple[int, ...], list[str]] = {}
        for measure in plan.measures:
            if own := tuple(p for p in plan.parameters if plan.table[measure, p] == self.name):
                groups.setdefault(own, []).append(measure)
        layout = plan.program.layout
        return [Coupling(layout, self, tuple(names), own) for own, names in groups.items()]

    def run_count(self, plan: Plan) -> int:
        return len(self.couplings(plan))

    def cost(self, plan: Plan) -> float:
        return _COST * self.run_count(plan)

    def extra_runs(
        self, plan: Plan, values: Values, tally: Tally, simulate: Simulator
    ) -> list[ExtraRun]:
        return [ExtraRun(simulate(coupling.plan(), values)) for coupling in self.couplings(plan)]

    @np.errstate(divide="ignore", invalid="ignore")
    def gradients(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> Mapping[str, Gradients]:
        found = {}
        for coupling, run in zip(self.couplings(plan), runs, strict=True):
            own, totals = coupling.plan(), leave_one_out(xp, run.tally)
            channels, spans = own.program.measures, coupling.layout.spans(coupling.parameters)
            for name in coupling.measures:
                value = ratio(own, name, totals)
                top, bottom = (
                    aligned(totals.channels[channels[name + mark][0]], 2, value.ndim + 1)
                    for mark in "'/"
                )
                count = aligned(totals.channels[channels[name][1]], 1, value.ndim + 1)
                slopes = xp.moveaxis((top - value[:, None] * bottom) / count, 1, -1)
                found |= {(name, parameter): slopes[..., span] for parameter, span in spans.items()}
        return {"right": found}

    def check(self, run: Run, sample: Sample) -> Iterator[Doubt]:
        for coupling, extra in zip(
            self.couplings(sample.plan), sample.runs[self.name], strict=True
        ):
            yield from self.check_coupling(sample.plan, coupling, extra.tally)

    def signs(self, variants: Variants, sample: Sample) -> Iterator[Sign]:
        for coupling, extra in zip(
            self.couplings(sample.plan), sample.runs[self.name], strict=True
        ):
            channels, sums = coupling.plan().program.measures, extra.tally.channels
            unmet, pairs = (sums[channel].sum(axis=0) for channel in channels[UNMET])
            yield from (sums[channels[TIED][0]].any(axis=0), unmet > _UNMET * pairs)
            for name in (name + mark for name in coupling.measures for mark in "'/"):
                yield sums[channels[name][0]].any(axis=0)

    def check_coupling(self, plan: Plan, coupling: Coupling, tally: Tally) -> Iterator[Doubt]:
        """That the pairs parted at one threshold, and were followed while they differed."""
        measures, channels = ", ".join(coupling.measures), coupling.plan().program.measures
        names = ", ".join(coupling.layout.names(coupling.mask))
        if tally.channels[channels[TIED][0]].any():
            yield Doubt(
                "kink",
                f"Two thresholds lie at the same point, and move apart with {names}. So {measures} "
                "may have a kink here, and then the derivative is only one of its two slopes.",
                "Move the parameter a little to each side.",
            )
        unmet, pairs = (tally.channels[channel].sum() for channel in channels[UNMET])
        if unmet > _UNMET * pairs:
            yield Doubt(
                "unmet",
                f"The derivatives of {measures} in {names} may be biased: {unmet / pairs:.1%} of "
                "the copies of the path still differed from one another when they were cut short.",
                "Give a longer batch_steps=, or use another method.",
            )
