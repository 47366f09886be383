"""Checks, on the run itself, that its batches were long enough."""

import math
from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import block_steps
from jaxregen._base.types import Array, Sums
from jaxregen._derive.audit import Audit, averaged
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import length_of
from jaxregen._ir.program import STEPS
from jaxregen._run.run import Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.checks.intervals import parameter_scales
from jaxregen._statistics.findings import Doubt, Sign, first_few
from jaxregen._statistics.ratios import Sample, aligned, excess, stderr
from jaxregen._statistics.significance import FALSE_REFUSAL, critical

#: The kinds of finding that a longer batch may cure.
SHORT_BATCHES = ("warm-up", "window", "correlated")


def batch_doubts(run: Run, sample: Sample) -> Iterator[Doubt]:
    if (audit := run.audit()) is None:
        return
    length = length_of(run.values)
    remedy = f"Give a longer batch, such as batch_steps={8 * length:.0f}."
    if drifting := [name for name, flag in _drifting(run, sample, audit).items() if flag]:
        yield Doubt(
            "warm-up",
            f"Early batches differ from late ones in {', '.join(drifting)}, so the run had not "
            f"settled after its warm-up of about {2 * length:,.0f} steps, and is biased.",
            f"{remedy} If this stays, the model is unstable.",
        )
    elif run.segments and (correlated := _correlated(sample, len(run.segments.records))):
        yield Doubt(
            "correlated",
            f"Neighbouring parts of the run are correlated in {', '.join(correlated)}, so the "
            "intervals are too narrow.",
            f"Run longer, or give batch_steps={4 * sample.steps / sample.lanes:.0f}.",
        )
    if missed := _window_bias(sample, audit):
        yield Doubt(
            "window",
            f"The score's window of {length:,.0f} steps is too short, and biases the gradient: a "
            f"longer one moves the derivative of {first_few(missed)}.",
            remedy,
        )


def batch_signs(variants: Variants, sample: Sample) -> Iterator[Sign]:
    """What `batch_doubts` reads from the sums of variants, which are never long chains."""
    if (audit := variants.audit()) is not None:
        yield from _drifting(variants, sample, audit).values()
        for changes in _window_changes(sample, audit).values():
            yield changes.reshape(-1, *changes.shape[-2:]).any(axis=(0, -1))


@jax.jit(static_argnums=0)
def has_drifted(plan: Plan, whole: Sums, early: Sums) -> jax.Array:
    """Inside a trace, where nothing can warn: whether a value is beyond doubt not yet settled."""
    steps, found = whole[STEPS], []
    share = (early[STEPS] / jnp.maximum(steps, 1))[:, None]
    floor = _edge(plan) / steps.mean() + 1e3 * jnp.finfo(steps.dtype).eps
    for sides in map(plan.program.measures.__getitem__, plan.measures):
        rank = max(whole[channel].ndim for channel in sides)
        top, bottom = (aligned(whole[channel], 1, rank) for channel in sides)
        value = top.sum(axis=0, keepdims=True) / bottom.sum(axis=0, keepdims=True)
        level = jnp.abs(top).mean(axis=0, keepdims=True)
        part, total = (
            (excess(sums[sides[0]], sums[sides[1]], value) / level).reshape(len(steps), -1)
            for sums in (early, whole)
        )
        limit = critical(len(steps), len(plan.measures) * value.size, FALSE_REFUSAL)
        found.append(_is_disproportionate(jnp, part, total, share, limit, floor).any())
    return jnp.any(jnp.array(found))


def _edge(plan: Plan) -> int:
    """Where a lane's sums begin and end may count for this many steps, even if nothing is random.

    An early part ends with a block. With a rhythm, all lanes may end it at one point of a period.
    """
    return block_steps(plan) if plan.program.periodic else 2


def _drifting(run: Run | Variants, sample: Sample, audit: Audit) -> dict[str, Sign]:
    """A measure is judged as a whole. One side alone, such as a count of events, may keep so close
    to the steps that the ends of a lane are all that moves it."""
    plan, steps = sample.plan, sample.tally.channels[STEPS]
    spans, sizes = plan.program.layout.spans(plan.parameters), parameter_scales(run).T
    pathwise = (d for d in plan.directions if not d.scored)
    scales = [
        np.ones_like(steps[:1])
        if d.mode == "probe"
        else np.concatenate([sizes[spans[p]] for p in d.parameters])
        for d in pathwise
    ]
    periods = [averaged(plan, sample.tally), *audit.early]
    shares = [(early[0][STEPS] / np.maximum(steps, 1))[:, None, None] for early in audit.early]
    if plan.cycles.chained:  # A segment is early or late as a whole.
        shares = [np.full_like(share, share.mean()) for share in shares]
    limit, found = critical(sample.lanes, len(audit.early) * sample.size), {}
    for name in plan.measures:
        with np.errstate(all="ignore"):
            (whole, *parts), level = _excesses(periods, plan.program.measures[name], scales)
            floor = _edge(plan) / steps.mean(axis=0) + 1e-9
            flags = [
                _is_disproportionate(np, part / level, whole / level, share, limit, floor)
                for part, share in zip(parts, shares, strict=True)
            ]
            found[name] = np.any(flags, axis=(0, 1, 2))
    return found


def _excesses(
    periods: list[tuple[Sums, list[Sums]]], sides: tuple[int, int], scales: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """For the `averaged` sums of each period, what each lane has beyond the estimates of the first:
    in the value, and in each pathwise derivative. And the size of a lane's sum, as a unit for them.

    The axes are lane, value or derivative, element of the measure, and any variant.
    """
    variants = periods[0][0][STEPS].shape[1:]
    own_axes = slice(1, -1 if variants else None)
    shape = np.broadcast_shapes(*(periods[0][0][c].shape[own_axes] for c in sides))

    def side(period: tuple[Sums, list[Sums]], channel: int) -> np.ndarray:
        sums = period[0][channel]
        rows = [sums.reshape(len(sums), 1, -1, *variants)]
        for slopes, scale in zip(period[1], scales, strict=True):
            own = slopes.get(channel, np.zeros((len(sums), len(scale), *sums.shape[1:])))
            rows.append(own.reshape(len(sums), len(scale), -1, *variants) * scale[:, None])
        places = np.arange(rows[0].shape[2]).reshape(sums.shape[own_axes])
        return np.concatenate(rows, axis=1)[:, :, np.broadcast_to(places, shape).ravel()]

    pairs = [(side(period, sides[0]), side(period, sides[1])) for period in periods]
    top, bottom = (sums.sum(axis=0) for sums in pairs[0])
    value = top[0] / bottom[0]
    slopes = (top - value * bottom) / bottom[0]
    excesses = [up - value * down - slopes * down[:, :1] for up, down in pairs]
    return excesses, np.abs(pairs[0][0][:, 0]).mean(axis=0) + np.finfo(float).tiny


def _is_disproportionate(
    xp: ModuleType, part: Array, total: Array, share: Array, limit: float, floor: Array
) -> Array:
    """Whether an early part of the lanes' sums is not in proportion to its share of the steps."""
    gap = part - share * total
    # A rare event may be absent from every early part, which then hides its variance.
    variance = xp.maximum(gap.var(axis=0), total.var(axis=0) * (share * (1 - share)).mean(axis=0))
    error = (variance / len(share)) ** 0.5
    return abs(gap.mean(axis=0)) > limit * error + floor


def _correlated(sample: Sample, chains: int) -> list[str]:
    """The measures in which a segment of a chain tells of the next, in a value or a derivative."""
    pairs, found = sample.lanes - chains, []
    limit = critical(math.inf, sample.size) / max(pairs, 1) ** 0.5
    for name, (value, gradient) in sample.estimates.items():
        # Leaving a segment out moves an estimate in proportion to that segment's own error.
        errors = np.concatenate([value[1:, ..., None], gradient[1:]], axis=-1)
        with np.errstate(all="ignore"):
            # One excursion that spans two segments is no evidence, so the extremes are clipped.
            errors = np.clip(errors, *np.quantile(errors, [0.1, 0.9], axis=0))
            errors -= errors.mean(axis=0)
            spread = errors.std(axis=0)
            paths = (errors / spread).reshape(chains, sample.lanes // chains, *spread.shape)
            correlation = (paths[:, 1:] * paths[:, :-1]).sum(axis=(0, 1)) / pairs
            is_noise = spread > 1e-10 * np.abs(value[0])[..., None]
        if np.any(is_noise & (correlation > limit)):
            found.append(name)
    return found


def _window_bias(sample: Sample, audit: Audit) -> list[str]:
    layout, found = sample.plan.program.layout, []
    for name, changes in _window_changes(sample, audit).items():
        for index, part in layout.split(sample.plan.parameters, changes).items():
            if np.any(part):
                most = np.ravel(part)[np.argmax(np.abs(part))]
                found.append(f"{name} in {layout.parameters[index].name} by {most:.3g}")
    return found


def _window_changes(sample: Sample, audit: Audit) -> dict[str, np.ndarray]:
    """What a longer window would add to each derivative; or 0, where that is not significant."""
    if not any(audit.missed):
        return {}
    tally = sample.tally._replace(slopes=audit.missed, controls=[])
    limit, found = critical(sample.lanes, sample.size), {}
    for name, rows in Sample.of_lanes(sample.plan, tally).estimates.items():
        change = rows.gradient[0]
        # A constant measure has sums that cancel only up to rounding.
        rounding = 1e-7 * np.abs(sample.estimates[name].gradient[0])
        rounding += 1e-9 * np.abs(rows.value[0])[..., None]
        found[name] = np.where(
            np.abs(change) > limit * stderr(rows.gradient) + rounding, change, 0.0
        )
    return found
