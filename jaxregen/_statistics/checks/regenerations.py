"""Checks that the state, and its tangent, are the same at every regeneration."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxregen._base.types import Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._run.dispatcher import part
from jaxregen._run.run import Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Doubt, Sign


def spread(least: Tree, most: Tree) -> float:
    """The widest range in a tree of arrays, where that is more than rounding."""
    widest = 0.0
    for low, high in zip(jax.tree.leaves(least), jax.tree.leaves(most), strict=True):
        differs = _differs(low, high)
        widest = max(widest, np.max(high[differs] - low[differs], initial=0.0))
    return widest


def _differs(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low < high) & ~np.isclose(low, high, rtol=1e-9, atol=0)


def regeneration_signs(variants: Variants) -> Iterator[Sign]:
    """What `false_regenerations` reads from the runs of variants."""
    program, first = variants.plan.program, part(variants.values, 0)
    if not program.layout.runnable(first).regenerates_by_construction:
        for low, high in zip(*map(jax.tree.leaves, variants.epochs()), strict=True):
            yield _differs(low, high).reshape(-1, len(variants)).any(axis=0)


def false_regenerations(run: Run) -> Iterator[Doubt]:
    program = run.plan.program
    if program.layout.runnable(run.values).regenerates_by_construction:
        return
    (low, lows), (high, highs) = run.epochs()
    if any(spread(low[leaf], high[leaf]) for leaf in program.visible(run.values)):
        yield Doubt(
            "false-regeneration",
            "A declared regeneration is false: the state is not the same each time, so a cycle "
            "depends on what the last one carried over, and a score is biased.",
            "Set `regenerates` only in one state, and draw what is random about the next cycle in "
            'later steps; or use estimator="batch-means", or models.Split.',
        )
    elif not spread(low, high) and spread(lows, highs) and not _ends_cycles_on_ties(run.plan):
        yield DERIVATIVE


def _ends_cycles_on_ties(plan: Plan) -> bool:
    """A plan with one side does, and there a one-sided tangent runs on, as it should."""
    one_sided = all(direction.side == "right" for direction in plan.directions)
    return one_sided and bool(ties_of(plan.program).borderline)


DERIVATIVE = Doubt(
    "derivative-regeneration",
    "The derivative does not regenerate: the tangent of the state differs from one regeneration to "
    "the next (Glasserman and Glynn 1992, Example 3.1), so IPA may not converge.",
    'Set `regenerates` only where a small change of a parameter would too, or use method="fd".',
)
