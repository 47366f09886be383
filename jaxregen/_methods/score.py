"""The score function, or likelihood ratio, method (Glynn 1987, section 4)."""

from collections.abc import Collection, Iterator, Sequence

import jax
import numpy as np

from jaxregen._base.errors import MethodError
from jaxregen._derive.plan import Direction, Pair, Plan, make_plan
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.scored_kinks import hidden_ties, parameters_at_ties, standing_ties
from jaxregen._ir.layout import Values
from jaxregen._ir.program import STEPS, Program
from jaxregen._methods import steep_ramps
from jaxregen._methods.base import Method, bits
from jaxregen._methods.conditions import hidden_kinks, unscored
from jaxregen._methods.differences import Differences
from jaxregen._run.run import Effort, Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.checks.kinks import kink_at, kinks_in
from jaxregen._statistics.findings import Doubt, Sign
from jaxregen._statistics.ratios import Sample
from jaxregen._statistics.significance import critical

# The sum over n rare outcomes has a skewness of 1 / sqrt(n).
_SKEW = 0.45
# The most numbers whose scores are taken from both sides, which needs a tangent for each.
_MOST_SIDED = 64


class Score(Method):
    """Algorithm B: each centred term is weighted by the score of its cycle so far."""

    name, title = "lr", "the score"
    in_lane = scored = needs_true_cycles = one_sided = takes_variants = True

    def label(self, plan: Plan) -> str:
        return "lr-window" if self.is_biased(plan) else self.name

    def invalid_for(self, program: Program, measure: str) -> int:
        return unscored(program, measure)

    def is_biased(self, plan: Plan) -> bool:
        """Under batch means it leaves out the effects that outlast its window."""
        return plan.cycles.lag_window

    def vet(self, program: Program, measure: str, parameter: int) -> None:
        if not unscored(program, measure) >> parameter & 1:
            return
        if flow_of(program, True).moves_support >> parameter & 1:
            cause = "it moves the support of a law (or the law does not declare its `support`)"
        else:
            cause = f"it reaches {measure!r} across a jump that no density accounts for"
        raise MethodError(
            f"{program.layout.parameters[parameter].name} has no score: {cause}. "
            'Use method="auto" or "fd" for it, or leave it out with wrt=.'
        )

    def caveats(self, plan: Plan, named: Collection[int]) -> Iterator[str]:
        if hidden := hidden_ties(plan.program) & bits(p for _, p in self.pairs(plan)):
            yield f"A derivative may be wrong. {hidden_kinks(plan.program, hidden)}"

    def pilot(self, run: Run, effort: Effort) -> Iterator[Doubt]:
        return steep_ramps.pilot(run, self.pairs(run.plan), effort.size)

    def check(self, run: Run, sample: Sample) -> Iterator[Doubt]:
        plan = run.plan
        yield from _moving_support(sample)
        yield from _off_centre(run, sample)
        if not any(direction.scored and direction.side != "right" for direction in plan.directions):
            pairs, effort = self.pairs(plan), run.efforts[-1]
            if places := score_kinks(plan.program, run.values, run.key, pairs, effort):
                yield kink_at(places, "; for an array, each tie may take its branches' mean")
        yield from steep_ramps.check(run, self.pairs(plan), sample)

    def signs(self, variants: Variants, sample: Sample) -> Iterator[Sign]:
        yield from (each.any(axis=0) for each in sample.tally.unseen if each is not None)
        yield from (doubtful for _, doubtful in _doubtful_scores(variants.values, sample))
        yield from steep_ramps.signs(pairs := self.pairs(sample.plan), sample)
        # A tie comes only at special values, which no sample of variants would show.
        if parameters_at_ties(sample.plan.program) & bits(parameter for _, parameter in pairs):
            yield from super().signs(variants, sample)


class WholeCycleScore(Score):
    """Algorithm A: each term is weighted by the score of its whole cycle, with more variance."""

    name, title = "lr-cycle", "the whole-cycle score"
    whole_cycle, automatic = True, False
    # They would leave only the longest cycles, too few for an interval.
    allows_controls = False

    def vet(self, program: Program, measure: str, parameter: int) -> None:
        super().vet(program, measure, parameter)
        if program.layout.cycles.lag_window:
            raise MethodError('Batch means has no cycles for "lr-cycle". Use method="lr".')


def score_kinks(
    program: Program, values: Values, key: jax.Array, pairs: Sequence[Pair], effort: Effort
) -> list[str]:
    """Where those derivatives, by the score, differ from left to right.

    The left side costs a run of its own. That is made only if a tie cannot be ruled out, and goes
    on to `effort` only if its first part meets one.
    """
    tied = parameters_at_ties(program, values)
    pairs = [(measure, parameter) for measure, parameter in pairs if tied >> parameter & 1]
    parameters = sorted({parameter for _, parameter in pairs})
    if sum(program.layout.parameters[parameter].size for parameter in parameters) > _MOST_SIDED:
        sure = standing_ties(program, values) & bits(parameters)
        return [f"each measure in {name}" for name in program.layout.names(sure)]
    if not pairs:
        return []
    # A plan has the same parameters for each measure, and differences add nothing to its lanes.
    score, other = Score(), Differences()
    table = {m: {p: score if (m, p) in pairs else other for p in parameters} for m, _ in pairs}
    run = Run(make_plan(program, table, ("left",)).with_sided_scores(), values, key)
    first = effort._replace(**{effort.unit: min(effort.size, max(effort.size // 16, 2**16))})
    sample = Sample.of_lanes(run.plan, run.advance(first))
    sides = ((sample.estimates[name], left) for name, left in sample.side("left").items())
    if all(np.allclose(a.gradient, b.gradient, 1e-9, 0, equal_nan=True) for a, b in sides):
        return []
    return kinks_in(Sample.of_lanes(run.plan, run.advance(effort)))


def _moving_support(sample: Sample) -> Iterator[Doubt]:
    layout = sample.plan.program.layout
    names = [
        layout.parameters[parameter].name
        for direction, unseen in zip(sample.plan.directions, sample.tally.unseen, strict=True)
        for parameter, span in layout.spans(direction.parameters).items()
        if unseen is not None and np.any(unseen[:, span])
    ]
    if names:
        yield Doubt(
            "moving-support",
            f"Some derivatives with respect to {', '.join(names)} are NaN: a probability is 0, and "
            "no score can see an outcome that never occurs.",
            'Use method="fd" for them.',
        )


def _off_centre(run: Run, sample: Sample) -> Iterator[Doubt]:
    """A score has mean 0, but only with its rarest outcomes, which weigh the most, counted in."""
    layout, names = sample.plan.program.layout, []
    for direction, doubtful in _doubtful_scores(run.values, sample):
        flags = zip(layout.elements(direction.parameters), doubtful, strict=True)
        names += [name for name, flag in flags if flag]
    if names := list(dict.fromkeys(names)):
        yield Doubt(
            "score",
            f"The derivatives in {', '.join(names[:5])}{' and others' * (len(names) > 5)} cannot "
            "be trusted: the score does not average to 0, or rests on a few draws. An outcome is "
            "too rare for this run, or samples underflow, or a law's density is not that of its "
            "sampler.",
            "Run longer; make the outcome likelier, or use importance_sampling; or leave the "
            "parameter out with wrt=. jaxregen.check tests a law of your own.",
        )


def _doubtful_scores(values: Values, sample: Sample) -> Iterator[tuple[Direction, np.ndarray]]:
    """Each direction whose score is summed, with a flag for each of its elements."""
    tally, layout = sample.tally, sample.plan.program.layout
    if len(tally.cycles) < 32:
        return
    limit = critical(sample.lanes, sum(d.size for d in sample.plan.directions))
    steps = np.mean(tally.channels[STEPS], axis=0)
    for direction, sums, unseen in zip(
        sample.plan.directions, tally.scores, tally.unseen, strict=True
    ):
        if sums is not None:
            size = np.maximum(np.abs(layout.join(direction.parameters, values).T), 1e-5)
            doubtful = _is_doubtful(np.asarray(sums) * size, steps, limit)
            yield direction, doubtful & (True if unseen is None else ~unseen.any(axis=0))


def _is_doubtful(sums: np.ndarray, steps: np.ndarray, limit: float) -> np.ndarray:
    """For each column of the lanes' sums of a score, in units of a relative change."""
    mean, rounding = sums.mean(axis=0), 1e3 * np.finfo(float).eps * steps
    length = np.linalg.norm(sums - mean, axis=0) + rounding
    skew = (((sums - mean) / length) ** 3).sum(axis=0)
    return (np.abs(mean) > limit * length / len(sums) + rounding) | (np.abs(skew) > _SKEW)
