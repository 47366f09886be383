"""From the sums of a main run to estimates, with the extra runs that its methods need."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Pair, Plan
from jaxregen._ir.layout import Values
from jaxregen._ir.validity import Status
from jaxregen._methods.base import Simulator
from jaxregen._methods.registry import METHODS, methods_in
from jaxregen._run.dispatcher import part
from jaxregen._run.run import Effort, Run
from jaxregen._run.variants import Variants, stacked
from jaxregen._statistics.ratios import ExtraRun, Replicates, Sample, replicates

#: It hears how many more steps or cycles have been counted.
Report = Callable[[float], object]
# The lanes of all the copies of a model that run at once.
_MOST_LANES = 2**14


def measure(run: Run, effort: Effort, report: Report | None = None) -> Sample:
    """Take a run on the host up to `effort`."""
    share = 1 / (1 + sum(method.cost(run.plan) for method in methods_in(run.plan)))
    return sample_of(run, run.advance(effort, report, share), report)


def sample_of(run: Run, tally: Tally, report: Report | None = None) -> Sample:
    """The estimates from the tally of a run on the host."""
    runs = {}
    for method in methods_in(run.plan):
        share = run.coupled_share if method.may_run_shorter else 1.0
        one = functools.partial(run.repeat, report=report, share=share)
        several = functools.partial(_together, run, report, share)
        simulate = Simulator(one, None if run.plan.program.indexed else several)
        made = method.extra_runs(run.plan, run.values, tally, simulate)
        runs[method.name] = jax.tree.map(np.asarray, made)
    estimates, gradients = _estimates(np, run.plan, tally, runs)
    return Sample(run.plan, tally, estimates, runs, gradients)


def _together(
    run: Run, report: Report | None, share: float, plan: Plan, copies: Sequence[Values]
) -> list[Tally]:
    """Other models, to a `share` of the length of `run`, on draws that are made once."""
    effort, tallies = run.efforts[-1]._replace(steps=share * run.efforts[-1].steps), []
    for first in range(0, len(copies), count := max(_MOST_LANES // effort.lanes, 1)):
        some = copies[first : first + count]
        variants = Variants(plan, stacked(some), len(some), run.key)
        sums = variants.advance(effort, report)
        if variants.status.any():
            variants.run(int(np.argmax(variants.status))).tally()  # It raises the error.
        tallies += [jax.tree.map(operator.itemgetter((..., i)), sums) for i in range(len(some))]
    return tallies


def measure_variants(
    variants: Variants, effort: Effort, report: Report | None = None
) -> tuple[Sample, np.ndarray]:
    """Take variants up to `effort`. Also gives those of which an extra run has failed."""
    plan, runs_in_all = variants.plan, run_count(variants.plan)
    progress = report and (lambda done: report(done / runs_in_all))
    tally = variants.advance(effort, progress)
    sound, spoiled = np.flatnonzero(variants.status == Status.OK), np.zeros(len(variants), bool)

    def simulate(plan: Plan, values: Values) -> Tally:
        """A variant that has failed takes the sums of another."""
        extra = Variants(plan, part(values, sound), len(sound), variants.key)
        sums, places = (
            extra.advance(effort, progress),
            np.searchsorted(sound, np.arange(len(variants))),
        )
        spoiled[sound] |= extra.status != Status.OK
        return jax.tree.map(lambda leaf: leaf.take(places, axis=-1, mode="clip"), sums)

    methods = methods_in(plan) if len(sound) else ()
    runs = {
        m.name: m.extra_runs(plan, variants.values, tally, Simulator(simulate)) for m in methods
    }
    with np.errstate(all="ignore"):
        estimates, gradients = _estimates(np, plan, tally, jax.tree.map(np.asarray, runs))
    return Sample(plan, tally, estimates, runs, gradients), spoiled


def traced_sample(plan: Plan, values: Values, run: Callable[[Plan, Values], Tally]) -> Sample:
    """The estimates from runs that are made inside a caller's trace."""
    tally, simulate = run(plan, values), Simulator(run, on_host=False)
    runs = {m.name: m.extra_runs(plan, values, tally, simulate) for m in methods_in(plan)}
    return Sample(plan, tally, _estimates_in_jax(plan, tally, runs)[0])


def run_count(plan: Plan, coupled_share: float = 1.0) -> float:
    """The steps of all the runs that a plan takes, over those of the main one."""
    shares = ((m, coupled_share if m.may_run_shorter else 1) for m in methods_in(plan))
    return 1 + sum(share * method.run_count(plan) for method, share in shares)


def _estimates(
    xp: ModuleType, plan: Plan, tally: Tally, runs: Mapping[str, Sequence[ExtraRun]]
) -> tuple[dict[str, Replicates], dict[str, dict[Pair, Array]]]:
    found = [METHODS[name].gradients(xp, plan, tally, own) for name, own in runs.items() if own]
    sides = {"right", *(side for each in found for side in each)}
    gradients = {
        side: {pair: rows for each in found for pair, rows in each.get(side, each["right"]).items()}
        for side in sides
    }
    return replicates(xp, plan, tally, gradients["right"]), gradients


# Under `grad` or `vmap` with no `jit`, each of its hundred operations would be compiled alone.
_estimates_in_jax = jax.jit(functools.partial(_estimates, jnp), static_argnums=0)
