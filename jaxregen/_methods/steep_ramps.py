"""Compares tangents with differences, where the form of a step leaves room for a hidden jump.

On common random numbers, the change of a continuous path between two values of a parameter is the
integral of its tangent. Three short runs give both, and share the compiled code of the long one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._derive.plan import Pair, Plan
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.ramps import ramps
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._ir.program import STEPS, Program
from jaxregen._methods.conditions import unscored
from jaxregen._methods.nearby import short_run, unequal_steps
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Doubt, Fallback, Sign, first_few
from jaxregen._statistics.ratios import Replicates, Sample, stderr
from jaxregen._statistics.significance import critical

# A first comparison is this share of the run, within these numbers of steps.
_SHARE, _LEAST, _MOST = 1 / 64, 2**16, 2**22
# It grows up to this length while it is shorter than a cycle or a warm-up.
_LONGEST = 2**26
# A second is this many times as long, with a step size as many times smaller.
_CLOSER = 8
_STEP_SIZE = 0.04


class _Gap(NamedTuple):
    """For each element of a measure, its difference less its mean tangent."""

    size: np.ndarray
    #: Whether that is more than noise and rounding explain; and more than a kink does, too.
    seen: np.ndarray
    real: np.ndarray


def pilot(run: Run, pairs: Sequence[Pair], steps: float) -> Iterator[Doubt]:
    """Of those derivatives whose form allows a ramp, the ones that a run would get wrong."""
    return doubts(run.plan.program, _steep(run, pairs, steps))


def check(run: Run, pairs: Sequence[Pair], sample: Sample) -> Iterator[Doubt]:
    """As `pilot`; and a longer trial of each tangent that stayed 0 while its measure varied."""
    plan, steps = run.plan, sample.steps
    steep, spans = _steep(run, pairs, steps), plan.program.layout.spans(plan.parameters)
    flat = [
        (name, parameter)
        for name, parameter, _ in _tangents(plan, pairs)
        if (name, parameter) not in steep and (rows := sample.estimates.get(name)) is not None
        if not np.any(rows.gradient[..., spans[parameter]]) and np.any(stderr(rows.value) > 0)
    ]
    return doubts(plan.program, steep | _find_ramps(run, flat, steps * _CLOSER * _SHARE))


def signs(pairs: Sequence[Pair], sample: Sample) -> Iterator[Sign]:
    """For variants: whether each tangent stayed 0, which is what `check` reads from the sums."""
    spans = sample.plan.program.layout.spans(sample.plan.parameters)
    for name, parameter, _ in _tangents(sample.plan, pairs):
        slopes = sample.estimates[name].gradient[..., spans[parameter]]
        yield slopes.reshape(-1, *slopes.shape[-2:]).any(axis=(0, -1))


def doubts(program: Program, pairs: frozenset[Pair]) -> Iterator[Doubt]:
    for measure in sorted({measure for measure, _ in pairs}):
        own = fallback(program, sorted(pair for pair in pairs if pair[0] == measure))
        places = [f"{measure} in {program.layout.parameters[p].name}" for (_, p), _ in own.methods]
        yield Doubt(
            "disagreement",
            f"The derivative is wrong for {first_few(places)}: the paths change by more than their "
            "tangents say. The step has a ramp so steep that it acts as a jump, or a custom_jvp "
            "that is not its derivative.",
            f'Use method="{min(name for _, name in own.methods)}", or write the jump as a '
            "comparison.",
            (measure,),
            own,
        )


def fallback(program: Program, pairs: Sequence[Pair]) -> Fallback:
    """The score, unless the parameter has none, or its own tangent may meet the ramp too."""

    def method(measure: str, parameter: int) -> str:
        barred = unscored(program, measure) | ramps(program, measure, True, densities=True)
        return "fd" if barred >> parameter & 1 else "lr"

    return Fallback(tuple((pair, method(*pair)) for pair in pairs))


def _steep(run: Run, pairs: Sequence[Pair], steps: float) -> frozenset[Pair]:
    """It is found once for a run, by its pilot or else by its check."""
    suspects = tuple(
        (name, parameter)
        for name, parameter, scored in _tangents(run.plan, pairs)
        if ramps(run.plan.program, name, scored) >> parameter & 1
    )
    return run.once(("ramps", suspects), lambda: _find_ramps(run, suspects, steps * _SHARE))


def _tangents(plan: Plan, pairs: Sequence[Pair]) -> Iterator[tuple[str, int, bool]]:
    """Each derivative that has a pathwise part, and whether it is scored."""
    program, scores = plan.program, {d.method for d in plan.directions if d.scored}
    for name, parameter in () if plan.cycles.weighted else pairs:  # A weighted path stays put.
        scored = plan.table[name, parameter] in scores
        reach = flow_of(program, scored).channels
        moves = union(reach[channel] for channel in program.measures[name]).smooth >> parameter & 1
        # IPA across a plain jump has its warning already, or rests on events that commute.
        if moves and (scored or not plan.jumps(name, parameter)):
            yield name, parameter, scored


def _find_ramps(run: Run, suspects: Sequence[Pair], steps: float) -> frozenset[Pair]:
    """All the parameters move at once; and only if that shows a gap, each on its own."""
    if not suspects:
        return frozenset()
    first = _Comparison(run, float(np.clip(steps, _LEAST, _MOST)))
    gaps = first.gaps(sorted({parameter for _, parameter in suspects}), 1.0)
    suspects = [pair for pair in suspects if gaps is None or gaps[pair[0]].seen.any()]
    if not suspects or first.centre is None:
        return frozenset()
    second, found = _Comparison(run, _CLOSER * first.steps), set()
    for parameter in sorted({parameter for _, parameter in suspects}):
        wide = first.gaps([parameter], 1.0)
        names = [n for n, p in suspects if p == parameter and (not wide or wide[n].seen.any())]
        if names and (narrow := second.gaps([parameter], 1 / _CLOSER)):
            # What curvature leaves shrinks with the step size, and what a jump leaves does not.
            for name in names:
                stays = narrow[name].size > (wide[name].size / 2 if wide else 0)
                if np.any(narrow[name].real & stays):
                    found.add((name, parameter))
    return frozenset(found)


class _Comparison:
    """Short runs of one length, at a run's parameters and to each side."""

    def __init__(self, run: Run, steps: float) -> None:
        self._run, self.steps = run, steps
        self.centre = short_run(run, {}, self.steps)
        while (tally := self.centre) is not None and self.steps < _LONGEST:
            if tally.cycles.mean() >= 1 and tally.channels[STEPS].sum() > self.steps / 4:
                break
            self.steps *= 4  # Most of it went by before the lanes began to count.
            self.centre = short_run(run, {}, self.steps)
        estimator = run.plan.program.layout.estimator
        self._step_size = _STEP_SIZE / 4 if estimator == "batch-means" else _STEP_SIZE
        if tally is not None and estimator == "regenerative":
            # With long cycles instability is near, and the mean bends sharply.
            self._step_size *= max(tally.cycles.sum() / (1 + tally.channels[STEPS].sum()), 1 / 40)

    def gaps(self, parameters: Sequence[int], share: float) -> dict[str, _Gap] | None:
        """By measure, along a mix of `parameters`. None if the step size is too far to compare."""
        plan, layout = self._run.plan, self._run.plan.program.layout
        steps = unequal_steps(self._run.values, parameters)
        moves = {p: share * self._step_size * step for p, step in steps.items()}
        below, above = (
            short_run(self._run, {p: side * move for p, move in moves.items()}, self.steps)
            for side in (-1, 1)
        )
        tallies = [tally for tally in (below, self.centre, above) if tally is not None]
        counts = np.array([tally.channels[STEPS] for tally in tallies])
        if len(tallies) < 3 or (alike := np.ptp(counts, axis=0) == 0).sum() < WIDTH // 4:
            return None
        down, centre, up = (
            Sample.of_lanes(plan, jax.tree.map(lambda x: x[alike], tally)).estimates
            for tally in tallies
        )
        along = np.zeros(sum(layout.parameters[p].size for p in plan.parameters))
        for parameter, span in layout.spans(plan.parameters).items():
            along[span] = np.ravel(moves.get(parameter, 0.0))
        ties = any(ties_of(plan.program).parameters >> parameter & 1 for parameter in parameters)
        limit = critical(alike.sum(), sum(rows.value[0].size for rows in up.values()))
        with np.errstate(all="ignore"):
            return {n: _gap((down[n], centre[n], up[n]), along, ties, share, limit) for n in up}


def _gap(
    runs: Sequence[Replicates], along: np.ndarray, ties: bool, unit: float, limit: float
) -> _Gap:
    """The difference against Simpson's rule for the integral of the tangent."""
    (down, centre, up), moving = runs, along != 0
    low, middle, high = (r.gradient[..., moving] @ along[moving] for r in (down, centre, up))
    gap = (up.value - down.value) / 2 - (low + 4 * middle + high) / 6
    # One kink in the mean puts the rule out by at most a third of the second difference.
    kink = np.abs(low - 2 * middle + high)[0] / 2 + ties * np.abs(high - low)[0] / 2
    noise = limit * stderr(gap) + 1e-4 * np.abs(middle[0]) + 1e-9 * np.abs(centre.value[0])
    size = np.abs(gap[0])
    return _Gap(size / unit, size > noise, size > noise + kink)
