"""Options and marks by which XLA compiles a loop to faster CPU code. Every model gets them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

KERNEL_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Spares a copy of the state in each step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # A single kernel cannot call XLA's thread pool, and our own threads fill the cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Ask XLA to compile a whole loop as one function, with no dispatch between its steps.

    It needs `KERNEL_OPTIONS`. This and `apart` are the only uses of JAX's experimental metadata.
    They change the speed, not the numbers.
    """
    result = jax.jit(function)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compute an array once and store it. XLA would copy its formula into each of its users."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")
