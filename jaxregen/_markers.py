"""Marks that draws and laws leave in a traced step, for the engine to read."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive

#: A fresh array of uniforms. The engine supplies the numbers.
UNIFORM = Primitive("jaxregen_uniform")
UNIFORM.def_abstract_eval(lambda *, index, shape, dtype: jax.core.ShapedArray(shape, dtype))

#: The outcome of a draw. A pathwise tangent passes through it; under the score method it stops.
OUTCOME = Primitive("jaxregen_outcome")
OUTCOME.def_abstract_eval(lambda value: value)

SMOOTH = "jaxregen_smooth"


def smooth(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vouch that the derivative of `function` is unbiased, whatever branches it has inside."""

    def vouched(*args: Any) -> Any:
        return function(*args)

    vouched.__name__ = vouched.__qualname__ = SMOOTH
    return jax.jit(vouched)
