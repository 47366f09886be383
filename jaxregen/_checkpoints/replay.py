"""Runs a model again on the random numbers of a stored run, to see if it gives the stored sums."""

import dataclasses
import itertools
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


def sums_and_state(group: Group) -> list[np.ndarray]:
    return jax.tree.leaves((group.tally.channels, group.lane_state.state))


def comparable(plan: Plan) -> np.ndarray:
    """Which of `sums_and_state` are the same in every release, unless the model is edited.

    The arrays of an indexed model have spare entries, and a run does not update those that it has
    no use for.
    """
    state = [not (plan.program.indexed and leaf.shape) for leaf in plan.program.state]
    return np.array([True] * len(plan.channels) + state)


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
    kept = comparable(run.plan)
    # The last leaf counts down a batch, whose length a chain does not know while it is a pilot.
    kept[-1] &= not run.plan.cycles.chained
    found, wanted = (list(itertools.compress(sums_and_state(g), kept)) for g in (groups, goal))
    return all(
        np.allclose(one, other, 1e-9, 1e-9 * np.abs(other[np.isfinite(other)]).max(initial=0))
        for one, other in zip(found, (leaf.astype(float) for leaf in wanted), strict=True)
    )
