"""Compiles a kernel for a stack of groups: for one core, or sharded over every device."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxregen._backends.group import Compiled, Quota, Totals, width
from jaxregen._backends.xla.kernel import Kernel
from jaxregen._base.progress import phase
from jaxregen._base.types import Array, Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values

_AXIS = "groups"


def stacked(kernel: Kernel, platform: str) -> Compiled:
    """A core takes its groups in turn, each in its cache. An accelerator takes all at once.

    There each group makes its own draws, so that none waits for another.
    """

    def over_groups(function: Callable[..., Tree], *stacks: object) -> Tree:
        if platform != "cpu":
            return jax.vmap(function)(*stacks)
        if len(jax.tree.leaves(stacks)[0]) > 1:
            return jax.lax.map(lambda arguments: function(*arguments), stacks)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))

    start = functools.partial(over_groups, kernel.start)
    if kernel.plan.shares_draws and platform == "cpu":
        return Compiled(start, kernel.advance_sharing)
    return Compiled(start, functools.partial(over_groups, kernel.advance))


@functools.lru_cache(maxsize=128)
@phase("Compiling")
def compiled(plan: Plan, size: int, devices: tuple[Any, ...]) -> Compiled:
    """For `size` groups, which `devices` share equally."""
    functions = stacked(Kernel(plan), devices[0].platform)
    start, advance = (_sharded(function, devices) for function in functions)
    values, seeds, quotas, blocks = arguments_of(plan, size)
    start = start.lower(values, seeds, quotas)
    groups = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), start.out_info)
    with ThreadPoolExecutor(1) as pool:
        starting = pool.submit(jax.enable_x64(True)(start.compile))
        advance = advance.lower(values, groups, quotas, blocks).compile()
    return Compiled(starting.result(), advance)


def arguments_of(plan: Plan, size: int) -> tuple[Any, Any, Quota, Any]:
    """The types of the values, seeds, quotas and numbers of blocks of `size` groups."""
    values, seeds = plan.program.values, np.zeros(width(plan), np.uint64)
    one = (values, seeds, Quota(np.zeros(()), np.zeros(seeds.shape), np.zeros(())), np.int64(0))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), one)


def _sharded(function: Callable[..., object], devices: tuple[Any, ...]) -> jax.stages.Wrapped:
    if len(devices) == 1:
        return jax.jit(function)
    mesh, parts = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(_AXIS)
    shared = jax.shard_map(function, mesh=mesh, in_specs=parts, out_specs=parts, check_vma=False)
    # Over several processes, each holds all the groups between calls, and so decides the same.
    several = len({device.process_index for device in devices}) > 1
    sharding = NamedSharding(mesh, PartitionSpec() if several else parts)
    return jax.jit(shared, in_shardings=sharding, out_shardings=sharding)


@functools.lru_cache(maxsize=128)
def traceable(plan: Plan) -> Callable[..., tuple[Totals, jax.Array]]:
    """A plain loop over the groups, for use inside a caller's trace."""
    kernel = Kernel(plan)

    def whole(values: Values, seeds: jax.Array, quotas: Quota) -> tuple[Totals, Array]:
        def one(status: Array, share: tuple[jax.Array, Quota]) -> tuple[Array, Totals]:
            group = kernel.start(values, *share)
            group = group._replace(status=jnp.maximum(group.status, status))
            group, _ = kernel.advance(values, group, share[1], np.iinfo(np.int32).max)
            return group.status, Totals.of(group)

        status, totals = jax.lax.scan(one, jnp.zeros((), jnp.int32), (seeds, quotas))
        return totals, status

    return jax.jit(whole)
