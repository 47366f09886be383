"""Whether a call is inside one of JAX's transformations."""

import contextlib

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxregen._base.errors import ArgumentError


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def refuse_transformations(name: str) -> None:
    if is_transformed():
        raise ArgumentError(f"{name} cannot run under jit, vmap or grad. Call it directly.")


def precision_context() -> contextlib.AbstractContextManager[object]:
    """Float64 on the host; under a transformation, whatever the caller uses."""
    return contextlib.nullcontext() if is_transformed() else jax.enable_x64(True)
