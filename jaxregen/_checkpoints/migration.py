"""Goes on from a checkpoint of format 1 whose built-in model has another step today.

The system is the same, so the sums over its cycles hold, whatever step made them. They are kept,
and each lane starts afresh. No run gives them again, so they are compared with a new one in
standard errors. That tells apart laws whose fields have the same names, as that format cannot.
"""

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, Group
from jaxregen._base.types import Array
from jaxregen._checkpoints import numbering
from jaxregen._checkpoints.stored_arrays import Arrays, listed
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import components
from jaxregen._ir.program import STEPS, Program
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.significance import FALSE_REFUSAL, critical
from jaxregen.models import Inventory, Network, Queue, Reliability

# The models that have another step.
_REBUILT = (Inventory, Network, Queue, Reliability)
# The most steps by which that format's count of an open cycle may fall short.
_BLOCK = 127
# The longest run that is made for the comparison.
_MOST_STEPS = 2**23
# The bias that open cycles may leave, in standard errors.
_HARMLESS = 0.1


def is_rebuilt(run: Run) -> bool:
    """Whether the model is one of those, or holds one."""
    parts = components(run.plan.program.layout.build(run.values))
    return any(isinstance(part, _REBUILT) for _, part in parts)


def has_state_of(program: Program, arrays: Arrays) -> bool:
    stored = [(leaf.shape[1:-1], leaf.dtype) for leaf in listed(arrays, "motion.state.")]
    return stored == [(leaf.shape, leaf.dtype) for leaf in program.state]


def inherited(run: Run, arrays: Arrays, effort: Effort) -> Group | None:
    """New groups with the stored sums; or None if those are not of the model of `run`."""
    fresh = Run(run.plan, run.values, jax.random.fold_in(run.key, 2**31 + 1))
    # With no quota, no lane counts before its next regeneration, nor at all if the sums suffice.
    fresh.advance(effort._replace(steps=0.0))
    groups: Group = fresh.groups
    if (tally := _tally(run, arrays, groups.tally)) is None:
        return None
    kept = _unbiased_groups(run.plan, arrays)
    tally = jax.tree.map(lambda sums: (sums.T * kept).T, tally)
    if (steps := tally.channels[STEPS].sum()) > 0:
        trial = Run(run.plan, run.values, jax.random.fold_in(run.key, 2**31 + 2))
        trial.advance(Effort(2 * WIDTH, min(steps, _MOST_STEPS), patience=effort.patience))
        if not _agree(run.plan, tally, trial.groups.tally):
            return None
    return groups._replace(tally=tally, longest=arrays["longest"])


def _unbiased_groups(plan: Plan, arrays: Arrays) -> np.ndarray:
    """The groups whose sums may stay. A killed run has open cycles, which no lane can now finish.

    With n of them, of c steps each, sums over T steps are off by about n c steps' worth, and have a
    standard error of sqrt(T c). A batch may end anywhere. To drop single lanes would favour short
    cycles, so a whole group starts again.
    """
    counting = arrays["motion.counting"]
    squared = counting.sum() * (arrays["idle"][counting] + _BLOCK).sum()
    harmless = squared <= _HARMLESS**2 * arrays[f"tally.channels.{STEPS}"].sum()
    return np.logical_or(~counting.any(axis=-1), harmless or plan.cycles.lag_window)


def _tally(run: Run, arrays: Arrays, blank: Tally) -> Tally | None:
    """A channel that serves no measure, such as the clock of a level, starts from 0."""
    model = run.plan.program.layout.build(run.values)
    old, rows = numbering.channels(run.plan, model, arrays), numbering.rows(run.plan, arrays)
    if old is None or rows is None:
        return None

    def gathered(name: str, own: list[numbering.Row], like: Array) -> Array:
        """A stored direction lacks the sums that were 0."""
        parts = [(arrays.get(name.format(index)), row, sign) for index, row, sign in own]
        columns = [like[:, 0] if x is None else sign * x[:, row] for x, row, sign in parts]
        return np.stack(columns, axis=1) if columns else like

    controls = listed(arrays, "tally.controls.")
    tally = blank._replace(
        cycles=arrays["tally.cycles"],
        channels=blank.channels | {c: arrays[f"tally.channels.{old[c]}"] for c in old},
        slopes=[
            {c: gathered(f"tally.slopes.{{}}.{old.get(c)}", own, like) for c, like in sums.items()}
            for own, sums in zip(rows, blank.slopes, strict=True)
        ],
        unseen=[
            None if like is None else gathered("tally.unseen.{}", own, like)
            for own, like in zip(rows, blank.unseen, strict=True)
        ],
        controls=controls + blank.controls[len(controls) :],
    )
    return tally if jax.tree.map(np.shape, tally) == jax.tree.map(np.shape, blank) else None


def _agree(plan: Plan, *tallies: Tally) -> bool:
    """A short run may miss a rare event, so the larger of the two variances serves for both."""
    steps = np.array([tally.channels[STEPS].sum() for tally in tallies])
    with np.errstate(all="ignore"):
        rows = [_leaving_one_out(plan, tally) for tally in tallies]
        first, second = (each.mean(axis=1) for each in rows)
        variances = [each.var(axis=1) * each.shape[1] for each in rows]
        error = np.sqrt(np.max(variances * steps[:, None], axis=0) * np.sum(1 / steps))
        floor = 1e-12 * np.abs(first[np.isfinite(first)]).max(initial=0)  # An exact 0 is rounded.
        limit = critical(min(each.shape[1] for each in rows), len(first), FALSE_REFUSAL)
        return not np.any(np.abs(first - second) > limit * error + 1e-6 * np.abs(first) + floor)


def _leaving_one_out(plan: Plan, tally: Tally) -> np.ndarray:
    """A row for each value and derivative, and a column for each lane that is left out."""

    def rest(sums: np.ndarray) -> np.ndarray:
        lanes = np.concatenate(list(sums), axis=-1)
        return lanes.sum(axis=-1, keepdims=True) - lanes

    channels, slopes = jax.tree.map(rest, (tally.channels, tally.slopes))
    found = []
    for name, methods in zip(plan.measures, plan.methods, strict=True):
        top, bottom = plan.program.measures[name]
        found.append(ratio := channels[top] / channels[bottom])
        for d, sums in zip(plan.directions, slopes, strict=True):
            own = {methods[plan.parameters.index(p)] for p in d.parameters} == {d.method}
            for row in range(d.size) if own and d.side == "right" and d.mode != "probe" else ():
                up, down = (sums[c][row] if c in sums else 0.0 for c in (top, bottom))
                found.append((up - ratio * down) / channels[bottom])
    return np.concatenate([each.reshape(-1, each.shape[-1]) for each in found])
