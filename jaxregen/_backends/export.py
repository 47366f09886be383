"""A call with two implementations: one for this process, and one for `jax.export`.

Whether a function is being exported is known only when it is lowered, long after it was traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_Result = TypeVar("_Result")
_CALL = Primitive("jaxregen_run")
_CALL.multiple_results = True


def unless_exported(
    here: Callable[..., _Result], exported: Callable[..., _Result], *arguments: object
) -> _Result:
    """`here(*arguments)`; or `exported(*arguments)`, which must give the same types."""
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    types, result = jax.tree.flatten(jax.eval_shape(here, *arguments))

    def flat(function: Callable[..., _Result]) -> Callable[..., list[jax.Array]]:
        return lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves)))

    avals = tuple(jax.core.ShapedArray(kind.shape, kind.dtype) for kind in types)
    found = _CALL.bind(*leaves, here=flat(here), exported=flat(exported), avals=avals)
    return result.unflatten(found)


def _lowered(
    context: mlir.LoweringRuleContext,
    *operands: Any,
    here: Callable[..., list[jax.Array]],
    exported: Callable[..., list[jax.Array]],
    avals: object,
) -> Any:
    function = exported if context.module_context.lowering_parameters.for_export else here
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _batched(
    operands: Sequence[jax.Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[jax.Array], list[int]]:
    """One call after another."""
    pairs = enumerate(zip(operands, axes, strict=True))
    rows = {place: jnp.moveaxis(x, axis, 0) for place, (x, axis) in pairs if axis is not None}

    def one(row: dict[int, jax.Array]) -> list[jax.Array]:
        return _CALL.bind(*(row.get(place, x) for place, x in enumerate(operands)), **params)

    results = jax.lax.map(one, rows)
    return results, [0] * len(results)


_CALL.def_impl(lambda *operands, here, **_: here(*operands))
_CALL.def_abstract_eval(lambda *operands, avals, **_: avals)
mlir.register_lowering(_CALL, _lowered)
batching.primitive_batchers[_CALL] = _batched
