"""Shares groups among the processes of `jax.distributed`, each of which runs its own on threads.

Between calls every process holds all the groups, and so decides the same.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxregen._backends.group import Compiled, cores
from jaxregen._base.types import Tree


def spread(own: Compiled) -> Compiled:
    """From functions on NumPy arrays: the same, for a multiple of the number of processes."""
    # A start takes little time and may call JAX, whose settings are those of this thread.
    return Compiled(
        functools.partial(_shared, own.start),
        functools.partial(_shared, functools.partial(_on_threads, own.advance)),
    )


def gathered(tree: Tree) -> Tree:
    """Each process's arrays, joined along their first axis. They travel as one array of bytes."""
    from jax.experimental import multihost_utils

    leaves, structure = jax.tree.flatten(tree)
    rows = [np.ascontiguousarray(x).reshape(len(x), x[0].size).view(np.uint8) for x in leaves]
    whole = np.asarray(multihost_utils.process_allgather(np.hstack(rows), tiled=True))
    parts = np.split(whole, np.cumsum([row.shape[1] for row in rows[:-1]], dtype=int), axis=1)
    return structure.unflatten(
        part.copy().view(like.dtype).reshape(len(whole), *like.shape[1:])
        for part, like in zip(parts, leaves, strict=True)
    )


def _shared(function: Callable[..., Tree], *stacks: object) -> Tree:
    # In turn, so that no process gets all the groups of a sweep's slowest model.
    count, size = jax.process_count(), len(jax.tree.leaves(stacks)[0])
    own = jax.tree.map(lambda leaf: leaf[jax.process_index() :: count], stacks)
    places = np.arange(size).reshape(count, -1).T.ravel()
    return jax.tree.map(lambda leaf: leaf[places], gathered(function(*own)))


def _on_threads(function: Callable[..., Tree], *stacks: object) -> Tree:
    def one(index: int) -> Tree:
        return function(*jax.tree.map(lambda leaf: leaf[index : index + 1], stacks))

    with ThreadPoolExecutor(cores()) as pool:
        results = list(pool.map(one, range(len(jax.tree.leaves(stacks)[0]))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
