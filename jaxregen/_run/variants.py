"""Many variants of a model, which differ in their numbers alone, on common random numbers.

Each variant has the lanes that a `Run` with the same key would give it. A back end gets the groups
that have the same seeds side by side, so that it can make their draws once.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, Group, cores
from jaxregen._backends.interface import backend_of
from jaxregen._base.types import Tree
from jaxregen._derive.audit import Audit
from jaxregen._derive.epochs import Epochs
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values
from jaxregen._run.dispatcher import Dispatcher, part
from jaxregen._run.run import Effort, Run, stacked_seeds, work_done

# A call of the native back end takes as many groups as make about this many operations of a step,
# within these bounds. More groups share the cost of the draws and of Python, but delay Ctrl-C.
_WORK, _FEWEST, _MOST = 2**30, 16, 256


def stacked(values: Sequence[Values]) -> Values:
    """The numbers of several variants, on a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *values)


class Variants:
    """Runs of one plan and one key, for `count` stacked `values`.

    The sums have the lanes first and the variants last. A variant that fails stops by itself, and
    shows in `status`.
    """

    def __init__(self, plan: Plan, values: Values, count: int, key: jax.Array) -> None:
        self.plan, self.values, self.key, self._count = plan, values, key, count
        #: The first group of every variant, then the second, and so on; None before `advance`.
        self.groups: Group | None = None
        self.effort = Effort(WIDTH)
        # Draws are a small part of an indexed step, which so keeps the code that its pilots use.
        self._compiled = dataclasses.replace(
            plan, shares_draws=plan.shares_draws or not plan.program.indexed
        )

    def __len__(self) -> int:
        return self._count

    @property
    def backend(self) -> str:
        return backend_of(self._compiled)

    def advance(self, effort: Effort, report: Callable[[float], object] | None = None) -> Tally:
        """The tallies after each variant has had `effort` in all. `report` hears of progress."""
        groups, variants = np.divmod(np.arange(effort.groups * self._count), self._count)
        origin = self.groups
        if origin is None:
            origin = stacked_seeds(self.plan, self.key, effort.groups)[groups]
        values, quotas = part(self.values, variants), part(effort.quotas(self.plan), groups)
        dispatcher = Dispatcher(self._compiled, values, quotas, origin, self._batch(effort))

        def watch(before: Group, after: Group) -> bool:
            if report is not None:
                report(work_done(after, effort) - work_done(before, effort))
            return False

        try:
            dispatcher.advance(watch)
        finally:
            self.groups, self.effort = dispatcher.groups(), effort
        return self.by_lane(self.groups.tally)

    def by_lane(self, arrays: Tree) -> Tree:
        """A part of `groups`, with the lanes first and the variants last."""

        def arranged(leaf: np.ndarray) -> np.ndarray:
            split = leaf.reshape(-1, self._count, *leaf.shape[1:])
            turned = np.ascontiguousarray(np.swapaxes(split, 1, -1))
            return turned.reshape(len(split) * leaf.shape[-1], *turned.shape[2:])[
                : self.effort.lanes
            ]

        return jax.tree.map(arranged, arrays)

    @property
    def status(self) -> np.ndarray:
        """The `Status` of each variant."""
        return np.asarray(self._advanced.status).reshape(-1, self._count).max(axis=0)

    def failure_signs(self) -> list[np.ndarray]:
        """For each variant, what tells one kind of failure from another."""
        groups, status = self._advanced, self.status
        began = groups.block.reshape(-1, self._count).any(axis=0)
        held = [each.all(axis=0) for each in self.by_lane(groups.lane_state.holds)]
        return list(map(np.asarray, (status, began | (status == 0), *held)))

    def run(self, index: int) -> Run:
        """One variant as it stands, for the checks."""
        run = Run(self.plan, part(self.values, index), self.key)
        run.groups, run.efforts = part(self.groups, slice(index, None, self._count)), [self.effort]
        return run

    def only(self, indices: np.ndarray) -> "Variants":
        """Some of the variants as they stand, to be taken further without the others."""
        kept = Variants(self.plan, part(self.values, indices), len(indices), self.key)
        places = np.add.outer(np.arange(self.effort.groups) * self._count, indices).ravel()
        kept.groups, kept.effort = part(self.groups, places), self.effort
        return kept

    def audit(self) -> Audit | None:
        """Of a run of batch means."""
        return self.by_lane(self._advanced.audit)

    def longest_cycles(self) -> np.ndarray:
        """In steps, to within a block."""
        return np.asarray(self._advanced.longest).max(axis=-1).reshape(-1, self._count).max(axis=0)

    def epochs(self) -> Epochs:
        """As `Run.epochs`, with the variants last."""

        def over_lanes(ends: Tree, reduce: Callable[..., np.ndarray]) -> Tree:
            def leaf(x: np.ndarray) -> np.ndarray:
                by_variant = reduce(x.reshape(-1, self._count, *x.shape[1:]), axis=(0, -1))
                return np.moveaxis(by_variant, 0, -1)

            return jax.tree.map(leaf, ends)

        least, most = self._advanced.epochs
        return Epochs(over_lanes(least, np.min), over_lanes(most, np.max))

    @property
    def _advanced(self) -> Group:
        assert self.groups is not None
        return self.groups

    def _batch(self, effort: Effort) -> int:
        """The groups in a call. XLA compiles for each such number, so it gets only a few."""
        if self.backend != "native":
            return min(_FEWEST, 1 << self._count.bit_length() - 1)
        work = min(effort.size / effort.groups, 2**19) * len(self.plan.program.step.ops)
        each_core = -(-self._count * effort.groups // cores())
        most = min(int(np.clip(_WORK / max(work, 1), _FEWEST, _MOST)), each_core)
        return -(-self._count // -(-self._count // most))
