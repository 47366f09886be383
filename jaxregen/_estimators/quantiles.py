"""Steady-state quantiles, from the long-run shares beyond nearby thresholds."""

import dataclasses
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError, Interrupted, warn
from jaxregen._base.progress import progress_bar
from jaxregen._base.transformations import refuse_transformations
from jaxregen._base.types import Json
from jaxregen._driver.calls import drive
from jaxregen._driver.preparing import Prepared, fitted_effort
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._driver.reviewing import review
from jaxregen._driver.running import Outcome, simulate
from jaxregen._estimators.quantile_search import Located, Thresholds, solved
from jaxregen._estimators.tail_curve import Target, masses, split_index
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program, program_of
from jaxregen._ir.selection import Selector, select_measures
from jaxregen._methods.differences import Differences
from jaxregen._methods.planning import MethodChoice
from jaxregen._methods.sampling import run_count
from jaxregen._model.model import Model
from jaxregen._results.results import Estimate, build_estimate
from jaxregen._results.tables import Sheet
from jaxregen._statistics.checks.intervals import sample_size_doubts
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample

# A tail that is due in this many cycles of a run does not stay unseen.
_SHOWN = 20


class Quantile(Estimate):
    """An `Estimate`, with the reasons to doubt it. Each is also given as a `JaxregenWarning`."""

    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    __repr__ = Estimate.__repr__

    def _sheet(self) -> Sheet:
        return super()._sheet()._replace(notes=[f"Warning: {w}" for w in self.warnings])

    def _summary(self) -> dict[str, Json]:
        return {"kind": "estimate", "warnings": self.warnings}


def target_of(program: Program, measure: str, level: float) -> Target:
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
    method: MethodChoice = "auto",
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
    usual = steady_effort(steps)
    request = Request(as_key(key), usual, method, wrt, controls=False, estimator=estimator)
    request = request._replace(progress=progress, backend=backend, free_length=steps is None)
    with jax.enable_x64(True):
        target = target_of(program_of(request.wrapped(*checked(model))[0]), measure, level)
    thresholds = Thresholds([target], usual.steps)

    def locate(prepared: Prepared) -> Quantile:
        """Short runs find the window, and full ones the quantile in it."""
        brief = usual._replace(steps=min(usual.steps, max(usual.steps / 50, 2000 / target.tail)))
        brief = fitted_effort(prepared.run, brief, free_length=False)

        def short(values: Values) -> Outcome:
            return simulate(prepared, values, request.key, brief)

        def full(values: Values) -> Outcome:
            with progress_bar(progress, usual.unit) as bar:
                bar.total = run_count(prepared.plan) * prepared.effort.size
                return simulate(prepared, values, request.key, prepared.effort, bar.update)

        outcome, located = thresholds.measure(prepared.values, short)
        try:
            outcome, located = thresholds.measure(prepared.values, full, careful=True)
            doubts = review_quantiles(prepared, outcome, located)
        except KeyboardInterrupt:
            notes = (*prepared.warnings, "The run was interrupted, and has had no checks.")
            raise Interrupted(_reported(outcome.sample, target, located[target], notes)) from None
        notes = (*prepared.warnings, *map(str, doubts))
        return _reported(outcome.sample, target, located[target], notes)

    found = drive(model, request._replace(measures=target.name, wrap=thresholds.wrap), locate)
    for message in found.warnings:
        warn(message)
    return found


def review_quantiles(
    prepared: Prepared, outcome: Outcome, located: Mapping[Target, Located]
) -> tuple[Doubt, ...]:
    """The driver's review, of what `Thresholds.measure` gave."""
    sample, cycles = outcome.sample, outcome.sample.cycles
    # The shares at the thresholds are only a means to the quantile, so judge the shape of that.
    of_shares = list(sample_size_doubts(cycles, sample.estimates, sample.plan.program.shares))
    exempt = {
        # It does not matter that a share was 0, where the tail at the level would have shown.
        "unobserved": {target.name for target in located if target.tail * cycles > _SHOWN},
        # The ramps at an atom are steep by design, and its motion needs only their sum.
        "disagreement": {target.name for target, each in located.items() if each.is_atom},
    }

    def relevant(doubts: list[Doubt]) -> Iterator[Doubt]:
        for doubt in doubts:
            if doubt not in of_shares and exempt.get(doubt.kind, set()).isdisjoint(doubt.measures):
                yield doubt
        yield from sample_size_doubts(cycles, solved(sample, located).estimates)
        yield from (doubt for pair in located.items() for doubt in _atoms(sample, *pair))

    return review(prepared, outcome, relevant if located else list).doubts


def _atoms(sample: Sample, target: Target, located: Located) -> Iterator[Doubt]:
    if located.between is not None:
        low, high = located.between
        yield Doubt(
            "atom",
            f"The quantile of {target.name} is so near an atom, a gap or a jump in the density "
            f"that the run cannot tell on which side it lies. It is between {low:.4g} and "
            f"{high:.4g}, and its gradient is not known.",
            "Run longer; if this stays, the quantile has a kink or a jump at this level.",
        )
    elif _escapes(sample, target, located):
        yield Doubt(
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
    runs = sample.runs.get(Differences.name, ())
    shares = (Sample.of_lanes(plain, run.tally).estimates[target.name] for run in runs)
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
