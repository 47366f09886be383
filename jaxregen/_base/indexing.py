"""Reads and writes of one entry of an array, in the forms that are quickest to trace and run.

An index past the end is clamped. So an array has a spare last entry, for a write that is not made.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxregen._base.markers import branching
from jaxregen._base.types import Array, Tree

#: Booleans, whole numbers and numbers of any kind: each an array, or a scalar that is constant.
Mask: TypeAlias = Array | np.bool_ | bool
Index: TypeAlias = Array | np.integer | int
Number: TypeAlias = Array | float
Indices: TypeAlias = Index | Sequence[Index]
# The native back end keeps a shorter array in registers, which have no index.
_SHORTEST = 5


def padded_full(size: int, value: float = 0, dtype: DTypeLike = np.int32) -> np.ndarray:
    """An array of `value` with at least one entry past `size`."""
    return np.full(max(size + 1, _SHORTEST), value, dtype)


def padded(
    values: Sequence[float] | np.ndarray, spare: float = 0, dtype: DTypeLike = np.int32
) -> np.ndarray:
    """An array of `values`, followed by `spare` at least once."""
    array = padded_full(len(values), spare, dtype)
    array[: len(values)] = values
    return array


def clamped(index: Index, most: int) -> jax.Array:
    """`index` if it is from 0 to `most`, and else `most`. Later uses then need no bounds check."""
    return lax.convert_element_type(lax.min(_unsigned(index), np.uint32(most)), np.int32)


def get(array: Array, index: Index) -> Any:
    """`array[index]`. A table of constants is read without an operation where that can be done."""
    if isinstance(array, np.ndarray):
        if isinstance(index, int | np.integer | np.ndarray):
            return array[np.minimum(index, len(array) - 1)]
        if np.ndim(index) == 0 and np.all(array == array[:1]):
            return array[0]
        counts = array.ndim == 1 and array.dtype == np.int32 == jnp.result_type(index)
        if counts and np.array_equal(array, np.minimum(np.arange(len(array)), array[-1])):
            return lax.min(index, array[-1])
    if not isinstance(index, int) and np.ndim(index):
        index = index.astype(np.uint32)
        return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)
    return lax.dynamic_index_in_dim(array, _unsigned(index), keepdims=False)


def put(array: Array, index: Index, value: ArrayLike, where: Mask = True) -> jax.Array:
    """`array` with `value` at `index`; or in its spare entry, unless `where`."""
    index = pick(where, index, len(array) - 1)
    value = lax.broadcast(lax.convert_element_type(value, jnp.result_type(array)), (1,))
    return lax.dynamic_update_slice(array, value, [_unsigned(index)])


def add(array: Array, index: Index, change: ArrayLike) -> jax.Array:
    """`array` with `change` added at `index`."""
    change = lax.convert_element_type(change, jnp.result_type(array))
    return put(array, index, lax.add(get(array, index), change))


def pick(condition: Mask, yes: Any, no: Any) -> Any:
    """`jnp.where`, decided at once if the condition is a constant. Python's ints become int32."""
    yes, no = (np.int32(x) if type(x) is int else x for x in (yes, no))
    if isinstance(condition, bool | np.bool_):
        return yes if condition else no
    alike = jnp.result_type(yes) == jnp.result_type(no) and np.shape(yes) == np.shape(no)
    if alike and np.shape(condition) in ((), np.shape(yes)):
        return lax.select(condition, yes, no)
    return jnp.where(condition, yes, no)


def either(condition: Mask, yes: Tree, no: Tree) -> Tree:
    """`pick` for trees of one shape. The native back end computes only the side that is taken."""
    taken = condition if isinstance(condition, bool | np.bool_) else branching(condition)
    return selected(taken, yes, no)


def selected(taken: Mask, yes: Tree, no: Tree) -> Tree:
    """`either`, for a condition that has its mark already."""

    def leaf(one: Array, other: Array) -> Array:
        if one is other or isinstance(taken, bool | np.bool_):
            return one if one is other or taken else other
        dtype = jnp.result_type(one, other)
        return lax.select(taken, *(lax.convert_element_type(x, dtype) for x in (one, other)))

    return jax.tree.map(leaf, yes, no)


def _unsigned(index: Index) -> jax.Array:
    """An unsigned index has one bound to be checked against, and not two."""
    return lax.convert_element_type(index, np.uint32)
