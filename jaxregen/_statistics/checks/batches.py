"""Checks, on the run itself, that its batches were long enough."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxregen._derive.audit import Audit, averaged
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Finding
from jaxregen._statistics.ratios import Sample, replicates, stderr
from jaxregen._trace.layout import length_of
from jaxregen._trace.program import STEPS

#: The kinds of finding that a longer batch may cure.
SHORT_BATCHES = ("warm-up", "window")
# The chance that a check doubts a sound run.
_FALSE_ALARM = 1e-3


def batch_doubts(run: Run, sample: Sample) -> Iterator[Finding]:
    if (audit := run.audit()) is None:
        return
    length = length_of(run.values)
    remedy = f"Give a longer batch, such as batch_steps={8 * length:.0f}."
    if drifting := _drifting(sample, audit):
        yield Finding(
            "warm-up",
            f"Early batches differ from late ones in {', '.join(drifting)}, so the run had not "
            f"settled after its warm-up of about {2 * length:,.0f} steps, and is biased.",
            f"{remedy} If this stays, the model is unstable.",
        )
    if missed := _missed(sample, audit):
        yield Finding(
            "window",
            f"The score's window of {length:,.0f} steps is too short, and biases the gradient: a "
            f"longer one moves the derivative of {'; '.join(missed[:3])}"
            f"{', and others' * (len(missed) > 3)}.",
            remedy,
        )


def critical(lanes: int, tests: int) -> float:
    """The t statistic that any of so many tests passes by chance only seldom."""
    return -float(special.stdtrit(lanes - 1, _FALSE_ALARM / 2 / max(tests, 10)))


def _drifting(sample: Sample, audit: Audit) -> list[str]:
    plan, steps = sample.plan, sample.tally.channels[STEPS]
    whole, lanes = averaged(plan, sample.tally), len(steps)
    limit = critical(lanes, 2 * sum(leaf[0].size for leaf in jax.tree.leaves(whole)))
    channels = set[int]()
    for early in audit.early:
        share = (early[0][STEPS] / np.maximum(steps, 1))[:, None]
        for parts, totals in zip((early[0], *early[1]), (whole[0], *whole[1]), strict=True):
            channels |= {c for c in parts if _stands_out(parts[c], totals[c], share, limit)}
    return [name for name in plan.measures if channels.intersection(plan.program.measures[name])]


def _stands_out(part: Any, total: Any, share: np.ndarray, limit: float) -> bool:
    """Whether an early part of the lanes' sums is not in proportion to its share of the steps."""
    part, total = (sums.reshape(len(share), -1) for sums in (part, total))
    size = np.abs(total).max(axis=0) + np.finfo(float).tiny
    excess, total = (part - share * total) / size, total / size
    # A rare event may be absent from every early part, which then hides its variance.
    variance = np.maximum(excess.var(axis=0), total.var(axis=0) * np.mean(share * (1 - share)))
    return bool(np.any(np.abs(excess.mean(axis=0)) > limit * (variance / len(share)) ** 0.5 + 1e-9))


def _missed(sample: Sample, audit: Audit) -> list[str]:
    plan = sample.plan
    if not any(audit.missed):
        return []
    tally = sample.tally._replace(slopes=audit.missed, controls=[])
    layout, found = plan.program.layout, []
    changes = replicates(np, plan, tally, sample.nudges)
    limit = critical(len(tally.cycles), sum(rows.gradient[0].size for rows in changes.values()))
    for (name, rows), methods in zip(changes.items(), plan.methods, strict=True):
        change = rows.gradient[0]
        # A constant measure has sums that cancel only up to rounding.
        rounding = 1e-7 * np.abs(sample.estimates[name].gradient[0])
        rounding += 1e-9 * np.abs(rows.value[0])[..., None]
        moved = np.abs(change) > limit * stderr(rows.gradient) + rounding
        parts = layout.split(plan.parameters, np.where(moved, change, 0.0))
        for (index, part), method in zip(parts.items(), methods, strict=True):
            if method == "lr" and np.any(part):
                most = np.ravel(part)[np.argmax(np.abs(part))]
                found.append(f"{name} in {layout.parameters[index].name} by {most:.3g}")
    return found
