"""Effects and callbacks in a step: debugging output is set aside, and other effects are refused.

The engine reorders, merges, repeats and leaves out operations, which is right only for pure ones.
"""

from collections.abc import Iterable
from typing import Any, NoReturn

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params, no_effects

from jaxregen._base.errors import MethodError, ModelError
from jaxregen._base.types import Array

_DEBUGGING = ("debug_print", "debug_callback")


def prints(equation: JaxprEqn) -> bool:
    """Whether `equation` has `jax.debug` output in it. Any other effect is a `ModelError`."""
    name = equation.primitive.name
    if name in _DEBUGGING:
        return True
    if name == "new_ref" or any(hasattr(var.aval, "inner_aval") for var in equation.invars):
        raise ModelError(
            "A model cannot use a mutable reference (jax.new_ref). Use an array, update it with "
            "`x = x.at[i].set(value)`, and keep it in the state if later steps need it. The "
            "native back end makes such an update in place."
        )
    inner = [each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns]
    if equation.effects and not inner:
        raise ModelError(
            f"A model cannot have a side effect, and this one calls `{name}`. To see values use "
            "jax.debug.print or jax.debug.callback, to test a condition use draw.require, and to "
            "call a pure Python function use jax.pure_callback."
        )
    return any(list(map(prints, inner)))


def purify(equation: JaxprEqn) -> JaxprEqn:
    """`equation` without debugging output, and with callbacks that can run on any thread."""
    if equation.primitive.name == "pure_callback":
        return _portable_callback(equation)
    params = {name: _purify_param(value) for name, value in equation.params.items()}
    same = all(value is equation.params[name] for name, value in params.items())
    return equation if same else equation.replace(params=params, effects=no_effects)


def _purify_param(value: object) -> object:
    """The very same object, if nothing in it changes."""
    if isinstance(value, Jaxpr):
        equations = [purify(each) for each in value.eqns if each.primitive.name not in _DEBUGGING]
        same = _are_same(equations, value.eqns) and not value.effects
        return value if same else value.replace(eqns=equations, effects=no_effects)
    if isinstance(value, ClosedJaxpr):
        inner = _purify_param(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        parts = tuple(map(_purify_param, value))
        return value if _are_same(parts, value) else parts
    return value


def _are_same(new: Iterable[object], old: Iterable[object]) -> bool:
    return list(map(id, new)) == list(map(id, old))


def _portable_callback(equation: JaxprEqn) -> JaxprEqn:
    """A run is in float64, but XLA may call back on a thread where JAX has that turned off."""
    given, wanted = (
        [_type_of(var.aval) for var in part] for part in (equation.invars, equation.outvars)
    )
    # The lanes are a batch that the caller knows nothing of.
    method = equation.params["vmap_method"] or "sequential"
    if all(kind.dtype.itemsize != 8 for kind in given + wanted):
        same = method == equation.params["vmap_method"]
        return (
            equation if same else equation.replace(params=equation.params | {"vmap_method": method})
        )

    def on_host(*words: jax.Array) -> list[np.ndarray]:
        arrays = [from_words(x, kind.dtype) for x, kind in zip(words, given, strict=True)]
        with jax.enable_x64(True):
            results = equation.params["callback"](*map(jax.numpy.asarray, arrays))
        arrays = [np.array(x, kind.dtype) for x, kind in zip(results, wanted, strict=True)]
        return [x[..., None].view(np.uint32) if x.itemsize == 8 else x for x in arrays]

    @jax.custom_jvp
    def call(*xs: jax.Array) -> list[jax.Array]:
        types = [jax.eval_shape(as_words, kind) for kind in wanted]
        words = jax.pure_callback(on_host, types, *map(as_words, xs), vmap_method=method)
        pairs = zip(words, wanted, strict=True)
        return [x if x.dtype == y.dtype else x.view(y.dtype)[..., 0] for x, y in pairs]

    call.defjvp(_no_derivative)
    (new,) = jax.make_jaxpr(call)(*given).eqns
    return equation.replace(primitive=new.primitive, params=new.params)


def _no_derivative(*_: object) -> NoReturn:
    raise MethodError(
        'A jax.pure_callback has no derivative. Use method="auto" or "fd", or give the function '
        "that calls it a rule with jax.custom_jvp."
    )


def _type_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def as_words(array: jax.Array) -> jax.Array:
    """Numbers of 64 bits as pairs of words, which JAX does not round on their way to a callback."""
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.itemsize == 8 else array


def from_words(array: Array, dtype: np.dtype) -> np.ndarray:
    array = np.array(array, order="C")
    return array.view(dtype)[..., 0] if dtype.itemsize == 8 else array
