"""Marks that draws and laws leave in a traced step, for the engine to read."""

from typing import NoReturn

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxregen._base.errors import ModelError

#: A fresh array of uniforms. The engine supplies the numbers. `light` says whether they go to a
#: law whose tails are known to be light, and is None if they go to no law.
UNIFORM = Primitive("jaxregen_uniform")
UNIFORM.def_abstract_eval(lambda *, shape, dtype, light: jax.core.ShapedArray(shape, dtype))

#: The outcome of a draw. A pathwise tangent passes through it; under the score method it stops.
OUTCOME = Primitive("jaxregen_outcome")
OUTCOME.def_abstract_eval(lambda value, *, discrete: value)

#: Zero, with the tangent that its operand has while the outcomes of the draws are held fixed.
DIRECT = Primitive("jaxregen_direct")
DIRECT.def_abstract_eval(lambda value: value)

#: What a draw inside a branch or a loop adds to the step: a score, a requirement and so on.
NOTE = Primitive("jaxregen_note")
NOTE.def_abstract_eval(lambda value, *, kind, message: value)

#: New entries on the tape of reverse mode, as `_derive/forms.py` describes. It gives the references
#: to them, or to their total. Only the native back end has such a tape.
RECORD = Primitive("jaxregen_record")
RECORD.def_abstract_eval(lambda anchor, base, other, factor, *, tape, kind: base)

#: Each of these stands for a call of the function below that has its name.
FROZEN = Primitive("jaxregen_frozen")
ORDER = Primitive("jaxregen_order")
BRANCH = Primitive("jaxregen_branch")
CALLED = {primitive.name: primitive for primitive in (FROZEN, ORDER, BRANCH)}


@jax.jit
def jaxregen_frozen(value: jax.Array) -> jax.Array:
    return jax.lax.stop_gradient(value)


@jax.jit
def jaxregen_order(time: jax.Array) -> jax.Array:
    return jax.lax.stop_gradient(time)


@jax.jit
def jaxregen_branch(condition: jax.Array) -> jax.Array:
    return jax.lax.stop_gradient(condition)


#: The value without its derivative. In a step, the engine ignores `jax.lax.stop_gradient`.
detach = jaxregen_frozen
#: A time that is only compared with others, to put events in order. See `Model.commutes_for`.
order_key = jaxregen_order
#: A boolean whose selects should compute only the side that they take.
branching = jaxregen_branch


def shared_sample() -> ModelError:
    return ModelError(
        "draw was called inside vmap, grad or a function with its own derivative, where samples "
        "could be shared or lose their score. Call it outside, with `shape=` or array parameters "
        "for many draws at once. Inside cond, switch and loops it is fine."
    )


def _refuse(*_: object, **__: object) -> NoReturn:
    raise shared_sample()


for _primitive in (UNIFORM, OUTCOME, NOTE):
    batching.fancy_primitive_batchers[_primitive] = _refuse
    ad.primitive_jvps[_primitive] = _refuse
