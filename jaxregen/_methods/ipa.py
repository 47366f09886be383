"""Infinitesimal perturbation analysis: the derivative of the sample path, carried in the lane."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._base.markers import OUTCOME
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Pair, Plan
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._ir.layout import Values, with_length
from jaxregen._ir.program import Program
from jaxregen._methods import steep_ramps
from jaxregen._methods.base import Method, Simulator, bits, in_words
from jaxregen._methods.conditions import hidden_kinks, jumping, rests_on_commuting, unscored
from jaxregen._methods.nearby import is_allowed, moved, short_run, size_of, unequal_steps
from jaxregen._run.run import Effort, Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Doubt, Fallback, Sign
from jaxregen._statistics.ratios import ExtraRun, Gradients, Sample, replicates

# A relative change that puts simultaneous events in order, and hardly ever swaps any others in
# `_TRIAL_STEPS` steps of a lane.
_TRIAL, _TRIAL_STEPS = 1e-7, 2048
# The relative change that keeps them in order through a whole run. It is larger, since the clock
# readings of a long run have more rounding error.
_OFFSET = {"float64": 1e-4, "float32": 2e-3}


class Pathwise(Method):
    """It is unbiased if the measure is continuous (Glasserman and Glynn 1992, Lemma 3.1)."""

    name, title = "ipa", "IPA"
    in_lane = follows_path = one_sided = takes_variants = True

    def invalid_for(self, program: Program, measure: str) -> int:
        return jumping(program, measure)

    def caveats(self, plan: Plan, named: Collection[int]) -> Iterator[str]:
        program, pairs = plan.program, self.pairs(plan)
        if hidden := ties_of(program).hidden & bits(parameter for _, parameter in pairs):
            yield f"A derivative may be wrong. {hidden_kinks(program, hidden)}"
        jumps = {measure: jumping(program, measure) for measure in plan.measures}
        if biased := [(measure, p) for measure, p in pairs if jumps[measure] >> p & 1]:
            yield (
                f"IPA may be biased for {in_words(program, biased)}: the parameter reaches the "
                'measure across a comparison, a rounding or a discrete law. method="auto" is '
                "unbiased."
            )

    def pilot(self, run: Run, effort: Effort) -> Iterator[Doubt]:
        yield from steep_ramps.pilot(run, self.pairs(run.plan), effort.size)
        yield from self._simultaneous_events(run)

    def check(self, run: Run, sample: Sample) -> Iterator[Doubt]:
        yield from steep_ramps.check(run, self.pairs(run.plan), sample)
        yield from self._simultaneous_events(run)

    def signs(self, variants: Variants, sample: Sample) -> Iterator[Sign]:
        yield from steep_ramps.signs(self.pairs(sample.plan), sample)
        # Events are simultaneous only at special values, which no sample of variants would show.
        if self._may_reorder(sample.plan):
            yield from super().signs(variants, sample)

    def without_pilot(self, plan: Plan) -> Fallback | None:
        graph, reach = plan.program.step, flow_of(plan.program, False).nodes
        atoms = (op for op in graph.ops if op.primitive is OUTCOME and op.params["discrete"])
        moving = union(reach[op.outputs[0]] for op in atoms).smooth
        return _offset([pair for pair in self._may_reorder(plan) if moving >> pair[1] & 1])

    def _may_reorder(self, plan: Plan) -> list[Pair]:
        """Events can stay simultaneous as a density changes, but not as a fixed time does."""
        program = plan.program
        masks = {m: rests_on_commuting(program, m) for m in plan.measures}
        masks = {m: mask and mask & unscored(program, m) for m, mask in masks.items()}
        return [(measure, p) for measure, p in self.pairs(plan) if masks[measure] >> p & 1]

    def _simultaneous_events(self, run: Run) -> Iterator[Doubt]:
        pairs = self._may_reorder(run.plan)
        suspects = sorted({parameter for _, parameter in pairs})

        def find() -> list[int]:
            if not suspects or not _reorders(run, suspects):
                return []
            return [p for p in suspects if len(suspects) == 1 or _reorders(run, [p])]

        tied = run.once(("simultaneous events", self.name), find)
        if pairs := [pair for pair in pairs if pair[1] in tied]:
            yield Doubt(
                "kink",
                f"The derivative may be wrong for {in_words(run.plan.program, pairs)}: some events "
                "are simultaneous, and their order depends on which way the parameter moves.",
                "Run afresh, without this checkpoint.",
                fallback=_offset(pairs),
            )


class OffsetPathwise(Pathwise):
    """IPA for a parameter that decides the order of simultaneous events.

    A lane takes such events in one order, whichever way a parameter moves, so its tangent may be
    neither one-sided derivative. Each is the limit of the derivative from its own side, and comes
    from a run at a value a little to that side, where the events are no longer simultaneous.
    """

    name = "ipa-offset"
    selectable = automatic = takes_variants = False

    def label(self, plan: Plan) -> str:
        return Pathwise.name

    def run_count(self, plan: Plan) -> int:
        sizes = (plan.program.layout.parameters[p].size for p in self._parameters(plan))
        return sum(sizes) * len(_sides(plan))

    def extra_runs(
        self, plan: Plan, values: Values, tally: Tally, simulate: Simulator
    ) -> list[ExtraRun]:
        return [
            ExtraRun(simulate(plan, _to_one_side(plan.program, parameter, values, element, sign)))
            for parameter in self._parameters(plan)
            for element in range(plan.program.layout.parameters[parameter].size)
            for sign in _sides(plan).values()
        ]

    def gradients(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> Mapping[str, Gradients]:
        spans, made = plan.program.layout.spans(plan.parameters), iter(runs)
        columns = {side: {pair: [] for pair in self.pairs(plan)} for side in _sides(plan)}
        for parameter in self._parameters(plan):
            for place in range(spans[parameter].start, spans[parameter].stop):
                for side, own in columns.items():
                    estimates = replicates(xp, plan, next(made).tally, {}, side)
                    for measure in (m for m in plan.measures if (m, parameter) in own):
                        own[measure, parameter].append(estimates[measure].gradient[..., place])
        found = {
            side: {pair: xp.stack(each, axis=-1) for pair, each in own.items()}
            for side, own in columns.items()
        }
        for pair, left in found.get("left", {}).items():
            # Without noise, the curvature between the two runs would pass for a kink.
            right, near = found["right"][pair], 20 * _OFFSET[plan.program.precision.name]
            same = abs(left[:1] - right[:1]) <= near * abs(right[:1])
            found["left"][pair] = xp.where(same, right, left)
        # The fixed order of the main run gives one of the branches, and so a subgradient.
        return found | {"mean": {}}

    def _parameters(self, plan: Plan) -> list[int]:
        return sorted({parameter for _, parameter in self.pairs(plan)})

    def _may_reorder(self, plan: Plan) -> list[Pair]:
        return []


def _offset(pairs: Sequence[Pair]) -> Fallback:
    return Fallback(tuple((pair, OffsetPathwise.name) for pair in pairs), overrides_caller=True)


def _sides(plan: Plan) -> dict[str, float]:
    return {"right": 1.0, "left": -1.0} if "left" in plan.sides else {"right": 1.0}


@jax.jit(static_argnums=(0, 1))
def _to_one_side(
    program: Program, parameter: int, values: Values, element: int, sign: float
) -> Values:
    """At the edge of what is valid, the one side that there is stands for both."""
    offset = sign * _OFFSET[program.precision.name] * size_of(values, parameter, element)
    allowed = is_allowed(program, moved(values, parameter, element, offset))
    return moved(values, parameter, element, jnp.where(allowed, offset, -offset))


def _reorders(run: Run, parameters: Sequence[int]) -> bool:
    """Whether a tiny change of the parameters gives many lanes other sums or tangents."""
    if run.plan.cycles.lag_window:  # So that the lanes count from their first steps.
        run = Run(run.plan, with_length(run.values, 1), run.key)
    steps = unequal_steps(run.values, parameters)
    tallies = [
        short_run(run, {p: side * _TRIAL * step for p, step in steps.items()}, WIDTH * _TRIAL_STEPS)
        for side in (0, 1, -1)
    ]
    sums = [jax.tree.leaves((t.channels, t.slopes)) for t in tallies if t is not None]
    changed = np.zeros(WIDTH, bool)
    for other in sums[1:]:
        for one, two in zip(sums[0], other, strict=True):
            changed |= (np.abs(one - two) > 1e-4 * np.abs(one).max()).reshape(WIDTH, -1).any(axis=1)
    return changed.mean() > 1 / 4
