"""Runs a model again on the random numbers of a stored run, to see if it gives the stored sums."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._backends.group import Group, block_steps, width
from jaxregen._backends.interface import compiled, shares
from jaxregen._derive.plan import Plan
from jaxregen._ir.program import program_of
from jaxregen._run.dispatcher import part
from jaxregen._run.run import Effort, Run

# A few seconds of work.
_MOST_STEPS = 2**25


def as_in_format(plan: Plan, version: int) -> Plan:
    """The plan by the rules of format 1 or 2. Format 1 also has other random numbers."""
    flags = {"legacy": True, "hashed": version == 1}

    def old(wrapper: Any) -> Any:
        return dataclasses.replace(wrapper, **flags) if hasattr(wrapper, "legacy") else wrapper

    layout = plan.program.layout
    wrappers = tuple((old(wrapper), count) for wrapper, count in layout.wrappers)
    backend = "xla" if version == 1 else layout.backend
    layout = dataclasses.replace(layout, backend=backend, wrappers=wrappers, **flags)
    return dataclasses.replace(plan, program=program_of(layout))


def reproduces(run: Run, stored: Group, efforts: Sequence[Effort]) -> bool | None:
    """Whether the groups that there is time for come out as stored; None if there is none."""
    steps = np.cumsum(stored.block) * block_steps(run.plan) * width(run.plan)
    affordable = np.flatnonzero(steps <= _MOST_STEPS)
    if not stored.block[affordable].any():
        return None
    return all(_reproduces(run, stored, efforts, int(index)) for index in affordable)


def _reproduces(run: Run, stored: Group, efforts: Sequence[Effort], index: int) -> bool:
    every = np.full(shares(run.plan), index)
    start, advance = compiled(run.plan, len(every), tuple(jax.devices()))
    values = jax.tree.map(lambda leaf: np.stack([leaf] * len(every)), run.values)
    quotas, goal = [part(effort.quotas(run.plan), every) for effort in efforts], part(stored, every)
    groups = start(values, goal.seeds, quotas[0])
    for quota in quotas:
        groups = advance(values, groups, quota, goal.block - np.asarray(groups.block))[0]
    # The last leaf counts down a batch, whose length a chain does not know while it is a pilot.
    leaves = slice(-1 if run.plan.cycles.chained else None)
    found, wanted = (
        jax.tree.leaves((g.tally.channels, g.lane_state.state[leaves])) for g in (groups, goal)
    )
    return all(
        np.allclose(one, other, 1e-9, 1e-9 * np.abs(other[np.isfinite(other)]).max(initial=0))
        for one, other in zip(found, (leaf.astype(float) for leaf in wanted), strict=True)
    )
