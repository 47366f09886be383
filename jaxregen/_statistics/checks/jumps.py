"""Compares tangents with differences, where the form of a step leaves room for a hidden jump.

On common random numbers, the change of a continuous path between two values of a parameter is the
integral of its tangent. Three short runs give both, and share the compiled code of the long one.
"""

import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import JaxregenError
from jaxregen._derive.lane import Tally
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.differences import undifferenced
from jaxregen._statistics.ratios import Replicates, Sample, stderr
from jaxregen._trace.continuity import flow_of, union
from jaxregen._trace.layout import Values
from jaxregen._trace.program import STEPS
from jaxregen._trace.steepness import ramps
from jaxregen._trace.ties import ties_of

#: Measures, each with a parameter.
Pairs = frozenset[tuple[str, int]]

# A first look is this share of the run, within these numbers of steps.
_SHARE, _LEAST, _MOST = 1 / 64, 2**16, 2**22
# It grows up to this length while it is shorter than a cycle or a warm-up.
_LONGEST = 2**26
# A second is this many times as long, with a nudge as many times smaller.
_CLOSER = 8
_NUDGE, _ERRORS = 0.04, 4.5

_found: weakref.WeakKeyDictionary[Run, Pairs] = weakref.WeakKeyDictionary()


class _Gap(NamedTuple):
    """For each element of a measure, its difference less its mean tangent."""

    size: np.ndarray
    #: Whether that is more than noise and rounding explain; and more than a kink does, too.
    seen: np.ndarray
    real: np.ndarray


def steep_pairs(run: Run, steps: float) -> Pairs:
    """The derivatives that `run`, taken to `steps`, would get wrong for a ramp."""
    if run not in _found:
        program = run.plan.program
        suspects = [
            (name, parameter)
            for name, parameter, scored in _tangents(run)
            if ramps(program, name, scored) >> parameter & 1
        ]
        _found[run] = _missed(run, suspects, steps * _SHARE)
    return _found[run]


def missed_jumps(run: Run, sample: Sample) -> Pairs:
    """`steep_pairs`, and a longer look at each tangent that stayed 0 while its measure varied."""
    plan, steps = run.plan, float(sample.tally.channels[STEPS].sum())
    steep, spans = steep_pairs(run, steps), plan.program.layout.spans(plan.parameters)
    flat = [
        (name, parameter)
        for name, parameter, _ in _tangents(run)
        if (name, parameter) not in steep and (rows := sample.estimates.get(name)) is not None
        if not np.any(rows.gradient[..., spans[parameter]]) and np.any(stderr(rows.value) > 0)
    ]
    return steep | _missed(run, flat, steps * _CLOSER * _SHARE)


def _tangents(run: Run) -> Iterator[tuple[str, int, bool]]:
    """Each measure and parameter whose derivative has a pathwise part, and whether it is scored."""
    plan, program = run.plan, run.plan.program
    if run.plan.cycles.weighted:  # Its path does not move.
        return
    for name, row in zip(plan.measures, plan.methods, strict=True):
        for parameter, method in zip(plan.parameters, row, strict=True):
            reach = flow_of(program, method != "ipa").channels
            moved = union(reach[channel] for channel in program.measures[name]).smooth
            # IPA across a plain jump has its warning already.
            plain = method == "ipa" and plan.jumps(name, parameter)
            if moved >> parameter & 1 and method != "fd" and not plain:
                yield name, parameter, method != "ipa"


def _missed(run: Run, suspects: Sequence[tuple[str, int]], steps: float) -> Pairs:
    """All the parameters move at once; and only if that shows a gap, each on its own."""
    if not suspects:
        return frozenset()
    first = _Look(run, float(np.clip(steps, _LEAST, _MOST)))
    gaps = first.gaps(sorted({parameter for _, parameter in suspects}), 1.0)
    suspects = [pair for pair in suspects if gaps is None or gaps[pair[0]].seen.any()]
    if not suspects or first.centre is None:
        return frozenset()
    second, found = _Look(run, _CLOSER * first.steps), set()
    for parameter in sorted({parameter for _, parameter in suspects}):
        wide = first.gaps([parameter], 1.0)
        names = [n for n, p in suspects if p == parameter and (not wide or wide[n].seen.any())]
        if names and (narrow := second.gaps([parameter], 1 / _CLOSER)):
            # What curvature leaves shrinks with the nudge, and what a jump leaves does not.
            for name in names:
                stays = narrow[name].size > (wide[name].size / 2 if wide else 0)
                if np.any(narrow[name].real & stays):
                    found.add((name, parameter))
    return frozenset(found)


class _Look:
    """One group of lanes for a fixed number of steps, at a run's parameters and to each side.

    Whole cycles would end at other steps in each run, which is noise that hides a small gap.
    """

    def __init__(self, run: Run, steps: float) -> None:
        self._run, self.steps = run, steps
        self.centre = self._tally({})
        while (tally := self.centre) is not None and self.steps < _LONGEST:
            if tally.cycles.mean() >= 1 and tally.channels[STEPS].sum() > self.steps / 4:
                break
            self.steps *= 4  # Most of it went by before the lanes began to count.
            self.centre = self._tally({})
        estimator = run.plan.program.layout.estimator
        self._nudge = _NUDGE / 4 if estimator == "batch-means" else _NUDGE
        if tally is not None and estimator == "regenerative":
            # With long cycles instability is near, and the mean bends sharply.
            self._nudge *= max(tally.cycles.sum() / (1 + tally.channels[STEPS].sum()), 1 / 40)

    def gaps(self, parameters: Sequence[int], share: float) -> dict[str, _Gap] | None:
        """By measure, along a mix of `parameters`. None if the nudge is too far to compare."""
        plan, layout = self._run.plan, self._run.plan.program.layout
        moves = {p: share * self._nudge * s for p, s in _mix(self._run.values, parameters).items()}
        tallies = [self._tally({p: -move for p, move in moves.items()}), self.centre]
        tallies = [tally for tally in (*tallies, self._tally(moves)) if tally is not None]
        counts = np.array([tally.channels[STEPS] for tally in tallies])
        if len(tallies) < 3 or (alike := np.ptp(counts, axis=0) == 0).sum() < WIDTH // 4:
            return None
        down, centre, up = (
            undifferenced(plan, jax.tree.map(lambda x: x[alike], tally)).estimates
            for tally in tallies
        )
        along = np.zeros(sum(layout.parameters[p].size for p in plan.parameters))
        for parameter, span in layout.spans(plan.parameters).items():
            along[span] = np.ravel(moves.get(parameter, 0.0))
        ties = any(ties_of(plan.program).parameters >> parameter & 1 for parameter in parameters)
        with np.errstate(all="ignore"):
            return {n: _gap(down[n], centre[n], up[n], along, ties, share) for n in up}

    def _tally(self, moves: dict[int, np.ndarray]) -> Tally | None:
        """Lanes first, and without control variates, whose fit would differ from run to run."""
        plan, values = self._run.plan, self._run.values
        moved = tuple(x + moves.get(p, 0.0) for p, x in enumerate(values.parameters))
        nearby = Run(plan, values._replace(parameters=moved), self._run.key)
        blocks = int(self.steps // (WIDTH * block_steps(plan))) + 1
        try:
            tally = nearby.first_blocks(blocks, Effort(WIDTH, patience=np.inf)).tally
        except JaxregenError:
            return None
        return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), tally._replace(controls=[]))


def _mix(values: Values, parameters: Sequence[int]) -> dict[int, np.ndarray]:
    """A step for each element in its own scale, with unequal weights so that no two cancel.

    A 0 among other numbers stays, as it is likely to be at the edge of what is valid.
    """
    steps, first = {}, 0
    for parameter in parameters:
        here = np.abs(np.asarray(values.parameters[parameter]))
        place = np.arange(first, first := first + here.size).reshape(here.shape)
        weights = (-1.0) ** place * (1 - 0.7 * (place * 0.618034 % 1))
        steps[parameter] = weights * (np.where(np.isfinite(here), here, 0) if here.any() else 1.0)
    return steps


def _gap(
    down: Replicates, centre: Replicates, up: Replicates, along: np.ndarray, ties: bool, unit: float
) -> _Gap:
    """The difference against Simpson's rule for the integral of the tangent."""
    moving = along != 0
    low, middle, high = (r.gradient[..., moving] @ along[moving] for r in (down, centre, up))
    gap = (up.value - down.value) / 2 - (low + 4 * middle + high) / 6
    # One kink in the mean puts the rule out by at most a third of the second difference.
    kink = np.abs(low - 2 * middle + high)[0] / 2 + ties * np.abs(high - low)[0] / 2
    noise = _ERRORS * stderr(gap) + 1e-4 * np.abs(middle[0]) + 1e-9 * np.abs(centre.value[0])
    size = np.abs(gap[0])
    return _Gap(size / unit, size > noise, size > noise + kink)
