"""Runs groups of lanes: on the host with threads, progress and errors, or inside a trace."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxregen._engine import lowering
from jaxregen._engine.epochs import Epochs
from jaxregen._engine.failures import explain_failure
from jaxregen._engine.kernel import WIDTH, Group, Kernel, Quota, block_steps
from jaxregen._engine.lane import Tally
from jaxregen._engine.layout import Values
from jaxregen._engine.plan import Plan
from jaxregen._engine.program import STEPS
from jaxregen._engine.stream import lane_seeds

# A thread comes back from the kernel about this often, to report progress and to see Ctrl-C.
_SLICE_SECONDS = 0.1
#: The default limit on a cycle, in steps. An M/M/1 queue at load 0.99 stays far below it.
PATIENCE = 2**21


class Effort(NamedTuple):
    """How much to simulate, in all: until `steps` steps or `cycles` cycles are counted."""

    lanes: int
    steps: float = np.inf
    cycles: float = np.inf
    patience: float = PATIENCE

    @property
    def groups(self) -> int:
        return -(-self.lanes // WIDTH)

    def quotas(self) -> list[Quota]:
        index = np.arange(self.groups * WIDTH).reshape(-1, WIDTH)
        share = np.full(index.shape, np.inf)
        if np.isfinite(self.cycles):
            share = self.cycles // self.lanes + (index < self.cycles % self.lanes)
        cycles = np.where(index < self.lanes, share, 0.0).astype(float)
        steps, patience = np.float64(self.steps / self.lanes), np.float64(self.patience)
        return [Quota(steps, row, patience) for row in cycles]


def _quotas(plan: Plan, effort: Effort) -> list[Quota]:
    sure_to_end = plan.program.layout.estimator == "batch-means"
    return (effort._replace(patience=np.inf) if sure_to_end else effort).quotas()


def seeds_for(key: jax.Array, effort: Effort) -> list[Any]:
    """A group at a time, so that one compiled function serves every number of lanes."""
    lanes = np.arange(effort.groups * WIDTH, dtype=np.uint32).reshape(-1, WIDTH)
    return [lane_seeds(key, group) for group in lanes]


class Run:
    """A simulation on the host, in float64, that can be taken further."""

    def __init__(self, plan: Plan, values: Values, key: jax.Array) -> None:
        self.plan, self.values, self._key = plan, values, key
        self.groups: list[Group] = []
        self._efforts: list[Effort] = []

    def advance(self, effort: Effort, report: Callable[[float], Any] | None = None) -> Tally:
        """The tallies, lanes first, after `effort` in all. `report` hears of progress."""
        quotas, (start, advance) = _quotas(self.plan, effort), _compiled(self.plan)
        self._efforts.append(effort)
        if not self.groups:
            pairs = zip(seeds_for(self._key, effort), quotas, strict=True)
            self.groups = [start(self.values, seeds, quota) for seeds, quota in pairs]
        stop = threading.Event()

        def work(index: int) -> None:
            blocks, more = 64, True
            with jax.enable_x64(True):
                while more and not stop.is_set():
                    began, before = time.perf_counter(), self.groups[index]
                    after, more = advance(self.values, before, quotas[index], np.int64(blocks))
                    self.groups[index], more = after, bool(more)
                    pace = _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
                    blocks = max(1, int(blocks * min(pace, 64)))
                    if report is not None:
                        report(_done(after, effort) - _done(before, effort))
            if int(self.groups[index].status):
                stop.set()

        with ThreadPoolExecutor(min(_cores(), effort.groups)) as pool:
            try:
                list(pool.map(work, range(effort.groups)))
            finally:
                stop.set()
        worst = max(self.groups, key=lambda group: int(group.status))
        if int(worst.status):
            raise explain_failure(self.plan, self.values, worst, effort.patience)
        return _gather(np, [group.tally for group in self.groups], effort.lanes)

    def repeat(self, plan: Plan, values: Values, report: Callable[[float], Any] | None) -> Tally:
        """Another model on the same random numbers, with the same stops on the way."""
        other = Run(plan, values, self._key)
        return [other.advance(effort, report) for effort in self._efforts][-1]

    def cycles_within(self, steps: int, most: int) -> float:
        """The mean number of cycles, up to `most`, that a lane ends in its first `steps`."""
        effort = Effort(WIDTH, cycles=most * WIDTH)
        (start, advance), (quota,) = _compiled(self.plan), effort.quotas()
        group = start(self.values, seeds_for(self._key, effort)[0], quota)
        group, _ = advance(self.values, group, quota, np.int64(steps // block_steps(self.plan)))
        if int(group.status):
            raise explain_failure(self.plan, self.values, group, effort.patience)
        return float(np.mean(np.asarray(group.tally.cycles)))

    def epochs(self) -> Epochs:
        """Over all lanes. Where no regeneration was sampled, the least is above the most."""

        def over(reduce: Any, trees: list[Any]) -> Any:
            return jax.tree.map(lambda *parts: reduce(np.concatenate(parts, -1), axis=-1), *trees)

        least, most = zip(*(group.epochs for group in self.groups), strict=True)
        return Epochs(over(np.min, list(least)), over(np.max, list(most)))

    def longest_cycle(self) -> float:
        """In steps, to within a block."""
        return max(float(np.max(np.asarray(group.longest))) for group in self.groups)


def run_traced(plan: Plan, values: Values, key: jax.Array, effort: Effort) -> tuple[Tally, Any]:
    """The tallies, lanes first, and a status, under any transformation of JAX."""
    quotas = jax.tree.map(lambda *parts: np.stack(parts), *_quotas(plan, effort))
    seeds = jnp.stack(seeds_for(key, effort))
    tally, status = _traceable(plan)(values, seeds, quotas)
    tallies = [jax.tree.map(lambda leaf, i=i: leaf[i], tally) for i in range(effort.groups)]
    return _gather(jnp, tallies, effort.lanes), status


@functools.lru_cache(maxsize=128)
def _traceable(plan: Plan) -> Callable[..., tuple[Tally, Any]]:
    kernel = Kernel(plan, fused=False)

    def whole(values: Values, seeds: jax.Array, quotas: Quota) -> tuple[Tally, Any]:
        def one(status: Any, share: tuple[Any, Quota]) -> tuple[Any, Tally]:
            group = kernel.start(values, *share)
            group = group._replace(status=jnp.maximum(group.status, status))
            group, _ = kernel.advance(values, group, share[1], np.iinfo(np.int32).max)
            return group.status, group.tally

        status, tally = jax.lax.scan(one, jnp.zeros((), jnp.int32), (seeds, quotas))
        return tally, status

    return jax.jit(whole)


@functools.lru_cache(maxsize=128)
def _compiled(plan: Plan) -> tuple[Callable[..., Group], Callable[..., tuple[Group, Any]]]:
    if jax.default_backend() == "cpu":
        # The fused form is experimental, and another release of XLA may refuse it.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return _compile(Kernel(plan, fused=True), lowering.KERNEL_OPTIONS)
    return _compile(Kernel(plan, fused=False), {})


def _compile(kernel: Kernel, options: dict[str, Any]) -> tuple[Any, Any]:
    values, quota = kernel.plan.program.values, Effort(WIDTH).quotas()[0]
    start = jax.jit(kernel.start).lower(values, np.zeros(WIDTH, np.uint64), quota)
    advance = jax.jit(kernel.advance).lower(values, start.out_info, quota, np.int64(0))
    with ThreadPoolExecutor(1) as pool:
        starting = pool.submit(jax.enable_x64(True)(start.compile))
        compiled = advance.compile(options)
    return starting.result(), compiled


def _gather(xp: Any, tallies: list[Tally], lanes: int) -> Tally:
    def join(*parts: Any) -> Any:
        return xp.moveaxis(xp.concatenate([xp.asarray(p) for p in parts], axis=-1), -1, 0)[:lanes]

    return jax.tree.map(join, *tallies)


def _done(group: Group, effort: Effort) -> float:
    counted = group.tally.cycles if np.isfinite(effort.cycles) else group.tally.channels[STEPS]
    return float(np.sum(np.asarray(counted)))


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
