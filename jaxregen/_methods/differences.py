"""Central differences on common random numbers, with Richardson extrapolation.

The difference D(h) over a step h has a bias of about c h^2. So the steps h and 2 h give that bias
as b = (D(2 h) - D(h)) / 3, and D(h) - b is left with one of the order h^4. The standard error
includes an allowance for what is left.
"""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import StalledError, UniformizationError
from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Pair, Plan
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._methods import lockstep
from jaxregen._methods.base import Method, Simulator, in_words
from jaxregen._methods.stencils import Element, Stencils, stencils_at
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Sign
from jaxregen._statistics.ratios import ExtraRun, Gradients, Sample, leave_one_out, ratio, stderr
from jaxregen.models._events.event_code import EventCode

# Across a jump, the allowance is at least this share of the bias that was removed.
_LEAST_ALLOWANCE = 0.1
# Where the allowance is over twice the noise, the runs are made again with a smaller step: up to
# this many times, and unless it is under this share of the derivative.
_RETRIES, _NEGLIGIBLE = 2, 1e-4


class _Slope(NamedTuple):
    """The jackknife's rows of a derivative, and the allowance for its bias."""

    rows: Array
    allowance: Array


class Differences(Method):
    name, title = "fd", "differences"
    follows_path = takes_variants = may_run_shorter = True
    # A released checkpoint of such a run has none.
    allows_controls = False

    def invalid_for(self, program: Program, measure: str) -> int:
        return 0

    def caveats(self, plan: Plan, named: Collection[int]) -> Iterator[str]:
        if unasked := [pair for pair in self.pairs(plan) if pair[1] not in named]:
            yield (
                f"Finite differences were used for {in_words(plan.program, unasked)}: the measure "
                "can jump, and no unbiased method applies. They cost four more runs for each "
                "parameter, and their intervals allow for a small bias. Narrow `measures=` or "
                '`wrt=`, or say method="fd" to accept them.'
            )

    def run_count(self, plan: Plan) -> int:
        return 1 if self.in_lockstep(plan) else self._copies(plan)

    def cost(self, plan: Plan) -> float:
        code = self.in_lockstep(plan)
        return self._copies(plan) if code is None else lockstep.cost(plan, code, self._copies(plan))

    def in_lockstep(self, plan: Plan) -> EventCode | None:
        """The code of the model's events, if the copies can all take the same ones in one run."""
        return lockstep.code_for(plan, self._measures(plan), self._copies(plan))

    def extra_runs(
        self, plan: Plan, values: Values, tally: Tally, simulate: Simulator
    ) -> list[ExtraRun]:
        """The model itself, and then the four copies for each element."""
        stencils = stencils_at(plan.program, self._elements(plan), values, tally, simulate.on_host)
        runs = self._runs(plan, stencils, simulate)
        for _ in range(_RETRIES if simulate.on_host and not plan.program.layout.legacy else 0):
            if np.all((shrinkage := self._shrinkage(plan, tally, runs)) == 1):
                break
            runs = self._runs(plan, stencils := stencils.scaled(shrinkage), simulate)
        return runs

    def gradients(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> Mapping[str, Gradients]:
        columns: dict[Pair, list[Array]] = {pair: [] for pair in self.pairs(plan)}
        for pair, _, slope in self._slopes(xp, plan, tally, runs):
            columns[pair].append(_widened(slope))
        return {"right": {pair: xp.stack(own, axis=-1) for pair, own in columns.items()}}

    def signs(self, variants: Variants, sample: Sample) -> Iterator[Sign]:
        return iter(())

    def _runs(self, plan: Plan, stencils: Stencils, simulate: Simulator) -> list[ExtraRun]:
        plain = plan.values_only()
        if plan.program.layout.legacy:  # A released checkpoint gives the answer that it gave.
            return [ExtraRun(simulate(plain, own), weight) for own, weight in stencils.copies([1])]
        copies, weights = zip((stencils.centre, 0.0), *stencils.copies([1, 2]), strict=True)
        tallies = None
        if simulate.on_host and self.in_lockstep(plan):
            with contextlib.suppress(UniformizationError, StalledError):
                tallies = lockstep.tallies(plan, self._measures(plan), copies, simulate)
        return list(map(ExtraRun, tallies or simulate.each(plain, copies), weights))

    @np.errstate(divide="ignore", invalid="ignore")
    def _slopes(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> list[tuple[Pair, int, _Slope]]:
        """For each derivative and each of its elements: the element's place, and the slope."""
        legacy, elements, found = plan.program.layout.legacy, self._elements(plan), []
        centre, runs = (tally, runs) if legacy else (runs[0].tally, runs[1:])
        middle, totals = leave_one_out(xp, centre), [leave_one_out(xp, run.tally) for run in runs]
        each = len(runs) // len(elements)
        for measure, parameter in self.pairs(plan):
            value, jumps = ratio(plan, measure, middle), plan.jumps(measure, parameter)
            for place in (i for i, own in enumerate(elements) if own[:2] == (parameter, jumps)):
                own = range(each * place, each * (place + 1))
                terms = [runs[i].weight * (ratio(plan, measure, totals[i]) - value) for i in own]
                near = terms[0] + terms[1]
                far = near if legacy else terms[2] + terms[3]
                central = runs[own[0]].weight == -runs[own[1]].weight
                slope = _extrapolated(xp, near, far, jumps & central)
                found.append(((measure, parameter), place, slope))
        return found

    @np.errstate(divide="ignore", invalid="ignore")
    def _shrinkage(self, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]) -> np.ndarray:
        """For each element, a factor for its step that should bring the allowance to the noise."""
        variants = np.shape(tally.cycles)[1:]
        least = np.ones((*variants, len(self._elements(plan))))
        for _, place, (rows, allowance) in self._slopes(np, plan, tally, runs):
            allowance, noise, size = (
                np.reshape(x, (-1, *variants)) for x in (allowance, stderr(rows), abs(rows[0]))
            )
            matters = allowance > np.maximum(2 * noise, _NEGLIGIBLE * size.max(axis=0, initial=0))
            # The allowance falls at least as the square of the step, and the noise rises.
            factors = np.where(matters, np.clip(0.7 * (noise / allowance) ** (1 / 3), 0.125, 1), 1)
            least[..., place] = np.minimum(least[..., place], factors.min(axis=0, initial=1))
        return least

    def _measures(self, plan: Plan) -> tuple[str, ...]:
        return tuple(dict.fromkeys(measure for measure, _ in self.pairs(plan)))

    def _copies(self, plan: Plan) -> int:
        count = len(self._elements(plan))
        return 2 * count if plan.program.layout.legacy else 1 + 4 * count

    def _elements(self, plan: Plan) -> tuple[Element, ...]:
        kinds = sorted({(p, plan.jumps(measure, p)) for measure, p in self.pairs(plan)})
        slots = plan.program.layout.parameters
        return tuple(Element(p, jumps, i) for p, jumps in kinds for i in range(slots[p].size))


def _extrapolated(xp: ModuleType, near: Array, far: Array, is_wide: Array | bool) -> _Slope:
    """The allowance is the whole bias that was removed; but less for a step that `is_wide`.

    That is a central one across a jump. If the terms of the mean's Taylor series fall
    geometrically, as those of a wait do, it leaves a bias of 4 b^2 / D.
    """
    bias = (far - near) / 3
    rows, size = near - bias, abs(bias[0])
    share = xp.clip(4 * size / xp.where(size > 0, abs(rows[0]), 1.0), _LEAST_ALLOWANCE, 1.0)
    return _Slope(rows, size * xp.where(is_wide, share, 1.0))


def _widened(slope: _Slope) -> Array:
    """The rows, with a further spread whose standard error is the allowance."""
    signs = (-1.0) ** np.arange(len(slope.rows) - 1)
    spread = np.append(0.0, signs - signs.mean())
    unit = (spread / stderr(spread)).astype(slope.rows.dtype)
    return slope.rows + unit.reshape(-1, *[1] * slope.allowance.ndim) * slope.allowance[None]
