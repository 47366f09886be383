"""Marks that draws and laws leave in a traced step, for the engine to read."""

from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive

#: A fresh array of uniforms. The engine supplies the numbers.
UNIFORM = Primitive("jaxregen_uniform")
UNIFORM.def_abstract_eval(lambda *, index, shape, dtype: jax.core.ShapedArray(shape, dtype))

#: The outcome of a draw. A pathwise tangent passes through it; under the score method it stops.
OUTCOME = Primitive("jaxregen_outcome")
OUTCOME.def_abstract_eval(lambda value, *, discrete: value)

#: A value that the engine treats as a constant. It stands for a call of `frozen`.
FROZEN = Primitive("jaxregen_frozen")


@jax.jit
def jaxregen_frozen(value: Any) -> jax.Array:
    return jax.lax.stop_gradient(value)


#: `stop_gradient` for a sampler that builds its own derivative. The engine ignores the plain one.
frozen = jaxregen_frozen
