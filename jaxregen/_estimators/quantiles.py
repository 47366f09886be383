"""Steady-state quantiles, from the long-run shares beyond nearby thresholds."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._derive import methods
from jaxregen._derive.plan import Plan
from jaxregen._estimators.pipeline import driver
from jaxregen._estimators.pipeline.batches import fitted_effort, piloted, steady_plan
from jaxregen._estimators.pipeline.request import checked, steady_effort
from jaxregen._estimators.pipeline.retries import (
    Attempt,
    repeating,
)
from jaxregen._estimators.pipeline.thresholds import Located, Thresholds, solved
from jaxregen._estimators.wrappers.ramps import Target, masses, split_index
from jaxregen._model.model import Model
from jaxregen._results.results import Estimate, build_estimate
from jaxregen._results.tables import Sheet
from jaxregen._run.run import Run
from jaxregen._statistics.checks.intervals import too_short
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Sample, replicates
from jaxregen._trace.layout import Values
from jaxregen._trace.program import Program, program_of
from jaxregen._trace.selection import Selector, select_measures, select_parameters

# A tail that is due in this many cycles of a run does not stay unseen.
_SHOWN = 20


class Quantile(Estimate):
    """An `Estimate`, with the reasons to doubt it. Each is also given as a `JaxregenWarning`."""

    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    __repr__ = Estimate.__repr__

    def _sheet(self) -> Sheet:
        return super()._sheet()._replace(notes=[f"Warning: {w}" for w in self.warnings])

    def _summary(self) -> dict[str, Any]:
        return {"kind": "estimate", "warnings": self.warnings}


def target_of(program: Program, measure: str, level: Any) -> Target:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ArgumentError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
    is_entry = isinstance(measure, str) and split_index(measure)[0] in program.measures
    return Target(measure if is_entry else select_measures(program, measure)[0], float(level))


def quantile(
    model: Model,
    measure: str,
    level: float,
    *,
    key: jax.Array,
    steps: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    estimator: str = "auto",
    progress: bool | None = None,
    backend: str = "auto",
) -> Quantile:
    """The value that a measure stays below for a share `level` of the steps, with its gradient.

    For a `Level` it is a share of the time, and for a `Network`'s "wait" or "sojourn" a share of
    the visits. Name an entry of an array as in "wait[2]". The other arguments are as in
    `steady_state`. In the cost of `minimize`, write `means.quantile(measure, level)`. The result is
    an `Estimate` that also has `warnings`.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> print(f"{rg.quantile(queue, 'wait', 0.95, key=jax.random.key(0)).value:.1f}")
        4.6
    """
    refuse_transformations("quantile")
    key, usual = as_key(key), steady_effort(steps)

    def stages(attempt: Attempt) -> Quantile | Attempt:
        layout, values = checked(attempt.model, backend)
        target = target_of(program_of(layout), measure, level)
        thresholds = Thresholds(layout, values, [target], usual.steps)

        def planner(program: Program) -> tuple[Plan, list[str]]:
            return methods.choose(program, method, [target.name], select_parameters(layout, wrt))

        setup = steady_plan(thresholds.layout, thresholds.values, planner, key, attempt.estimator)
        plan, values, warnings = piloted(setup, key, None, attempt.stretch)
        brief = usual._replace(steps=min(usual.steps, max(usual.steps / 50, 2000 / target.tail)))
        brief = fitted_effort(plan, values, brief, free_length=False)
        thresholds.measure(values, lambda v: driver.measure(Run(plan, v, key), brief))
        effort, runs = fitted_effort(plan, values, usual, free_length=steps is None), []

        def full(values: Values) -> Sample:
            runs[:] = [Run(plan, values, key)]
            with driver.progress_bar(progress, effort.unit) as bar:
                nudged = sum(layout.parameters[p].size for p, _ in plan.differenced())
                bar.total = (1 + 2 * nudged) * effort.size
                return driver.measure(runs[0], effort, bar.update)

        sample, located = thresholds.measure(values, full, careful=True)
        findings = doubts(runs[0], sample, located)
        if longer := attempt.lengthened(findings):
            return longer
        notes = (*warnings, *map(str, findings))
        for message in notes:
            warn(message)
        return _reported(sample, target, located[target], notes)

    with jax.enable_x64(True):
        return repeating(stages, Attempt(model, estimator))


def doubts(run: Run, sample: Sample, located: Mapping[Target, Located]) -> list[Finding]:
    """`diagnostics.doubts`, for what `Thresholds.measure` gave."""
    findings = driver.doubts(run, sample)
    if not located:
        return findings
    # The shares at the thresholds are only a means to the quantile, so judge the shape of that.
    cycles = sample.tally.cycles.sum()
    of_shares = list(too_short(cycles, sample.estimates))
    # Nor does it matter that a share was 0, where the tail at the level would have shown.
    seen = tuple(f"{target.name}[" for target in located if target.tail * cycles > _SHOWN)
    of_shares += [f for f in findings if f.kind == "unobserved" and f.message.startswith(seen)]
    # The ramps at an atom are as steep as a jump by design, and its motion needs only their sum.
    atoms = {target.name for target, each in located.items() if each.is_atom}
    others = [f"{name} in " for name in sample.plan.measures if name not in atoms]
    steep = (finding for finding in findings if finding.kind == "disagreement")
    of_shares += [f for f in steep if not any(name in f.message for name in others)]
    findings = [finding for finding in findings if finding not in of_shares]
    findings += too_short(cycles, solved(sample, located).estimates)
    return findings + [f for pair in located.items() for f in _atoms(sample, *pair)]


def _atoms(sample: Sample, target: Target, located: Located) -> Iterator[Finding]:
    if located.between is not None:
        low, high = located.between
        yield Finding(
            "atom",
            f"The quantile of {target.name} is so near an atom, a gap or a jump in the density "
            f"that the run cannot tell on which side it lies. It is between {low:.4g} and "
            f"{high:.4g}, and its gradient is not known.",
            "Run longer; if this stays, the quantile has a kink or a jump at this level.",
        )
    elif _escapes(sample, target, located):
        yield Finding(
            "atom",
            f"The quantile of {target.name} is an atom that a parameter moves, which finite "
            "differences cannot follow, so its gradient is not known.",
            'Use method="ipa", or take the difference of two quantiles on one key.',
        )


def _escapes(sample: Sample, target: Target, located: Located) -> bool:
    """Whether a run for a finite difference has lost the atom from its window."""
    if not located.is_atom:
        return False
    plain, mass = sample.plan.values_only(), masses(sample.estimates[target.name]).sum()
    nudges = (n for runs in sample.nudges.values() for pair in runs for n in pair)
    shares = (replicates(np, plain, nudge.tally, {})[target.name] for nudge in nudges)
    return any(masses(rows).sum() < mass / 100 for rows in shares)


def _reported(sample: Sample, target: Target, located: Located, notes: tuple[str, ...]) -> Quantile:
    found = build_estimate(sample, target.name, located.rows)
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    if located.between is not None:
        fields["stderr"] = np.max(np.abs(np.array(located.between) - found.value)) / 1.96
    if located.between is not None or _escapes(sample, target, located):
        fields["grad_stderr"] = jax.tree.map(lambda error: np.full_like(error, np.inf), found.grad)
        fields["_skews"] = jax.tree.map(np.zeros_like, found._skews)
    return Quantile(**fields, warnings=notes)
