"""Runs the native kernel from inside a caller's trace, on every core."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import Quota, Totals, cores, first_slice, first_status, next_slice
from jaxregen._backends.native.kernel import Kernel
from jaxregen._base.component import is_traced
from jaxregen._base.types import Array
from jaxregen._derive.plan import Plan
from jaxregen._ir.effects import as_words, from_words
from jaxregen._ir.graph import Aval
from jaxregen._ir.layout import Values
from jaxregen._ir.validity import Status

_SLICE_SECONDS = 0.2


def run_whole(
    kernel: Kernel, plan: Plan, values: Values, seeds: jax.Array, quotas: Quota
) -> tuple[Totals, jax.Array]:
    """The run is in float64, and its sums come back in the caller's precision."""
    count, precision = len(seeds), np.dtype(jnp.result_type(float))
    values = jax.tree.map(jnp.asarray, values)
    kinds = jax.tree.map(lambda leaf: leaf.dtype, values)
    # Without 64-bit integers, a seed is a pair of words along the axis before the lanes.
    words = as_words(seeds) if seeds.ndim == 2 else jnp.moveaxis(seeds, 1, -1)

    def on_host(values: Values, words: Array, status: Array) -> tuple[Totals, np.int32]:
        own = jax.tree.map(lambda leaf, kind: from_words(leaf, kind)[None], values, kinds)
        seeds, statuses = from_words(words, np.dtype(np.uint64)), [int(status)]
        abandoned = threading.Event()

        def one(index: int) -> Totals:
            quota = jax.tree.map(lambda leaf: leaf[index : index + 1], quotas)
            group = kernel.start(own, seeds[index : index + 1], quota, check=False)
            group.status[...] = max(statuses)
            blocks = first_slice(plan)
            while blocks and not abandoned.is_set():
                began = time.perf_counter()
                group, more = kernel.advance(own, group, quota, np.full(1, blocks))
                blocks = next_slice(blocks, time.perf_counter() - began, _SLICE_SECONDS) * more[0]
            statuses.append(int(group.status[0]))
            return Totals.of(group)

        with ThreadPoolExecutor(min(cores(), count)) as pool:
            try:
                tallies = list(pool.map(one, range(count)))
            finally:  # After Ctrl-C, each thread stops at the end of its slice.
                abandoned.set()
        with np.errstate(over="ignore"):
            totals = jax.tree.map(lambda *sums: np.concatenate(sums).astype(precision), *tallies)
        return jax.tree.map(lambda x: x[..., None].view(np.uint32), totals), np.int32(max(statuses))

    def in_words(sums: Aval) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((count, *sums.shape, precision.itemsize // 4), np.uint32)

    types = jax.tree.map(in_words, Totals.of(kernel.types)), jax.ShapeDtypeStruct((), np.int32)
    arguments = jax.tree.map(as_words, values), words, first_status(plan.program, values)
    if is_traced(arguments):
        totals, status = jax.pure_callback(on_host, types, *arguments, vmap_method="sequential")
    else:  # A callback would turn Ctrl-C into an error of XLA's.
        totals, status = on_host(*arguments)
    totals = jax.tree.map(
        lambda x: jax.lax.bitcast_convert_type(x, precision).reshape(x.shape[:-1]), totals
    )
    finite = [
        jnp.all(jnp.isfinite(x))
        for x in jax.tree.leaves((totals.tally.channels, totals.tally.slopes))
    ]
    overflowed = (status == Status.OK) & ~jnp.all(jnp.array(finite))
    return totals, jnp.where(overflowed, jnp.int32(Status.NOT_FINITE), status)
