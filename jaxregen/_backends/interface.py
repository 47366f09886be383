"""All that the rest of the package asks of a back end, and the choice of one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends import processes
from jaxregen._backends.debug_output import Printer, has_output
from jaxregen._backends.export import unless_exported
from jaxregen._backends.group import Compiled, Group, Quota, Resumable, Totals
from jaxregen._backends.native import callback
from jaxregen._backends.native.code import Unsupported
from jaxregen._backends.native.function import compiled_function as native_function
from jaxregen._backends.native.kernel import Kernel
from jaxregen._backends.native.machine import Unavailable
from jaxregen._backends.native.variants import SharingKernel
from jaxregen._backends.xla import compiled as xla
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.progress import phase
from jaxregen._base.types import Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values
from jaxregen._ir.program import program_of

# From this many multiplications in a step's matrix product, XLA's library is the faster.
_LARGE_PRODUCT = 512


class _Choice(NamedTuple):
    #: None where XLA is to run.
    kernel: Kernel | None
    #: The warning, if XLA runs only because the native back end cannot.
    warning: str | None = None


def backend_of(plan: Plan) -> str:
    """The one that runs `plan`: "native" or "xla"."""
    return "xla" if _choose(plan).kernel is None else "native"


def shares(plan: Plan) -> int:
    """The number of equal parts in which a call of `compiled` takes its groups."""
    return jax.device_count() if _choose(plan).kernel is None else jax.process_count()


def compiled(plan: Plan, size: int, devices: tuple[Any, ...]) -> Compiled:
    """For the host: the functions that take `size` groups, a multiple of `shares`."""
    if (kernel := _native(plan)) is None:
        functions = xla.compiled(plan, size, devices)
    else:
        own = Compiled(kernel.start, kernel.advance)
        functions = own if jax.process_count() == 1 else processes.spread(own)
    if not has_output(plan.program):
        return functions
    printer = Printer(plan, functions)
    return Compiled(printer.start, printer.advance)


def resumable(plan: Plan, functions: Compiled) -> Callable[[Values, Group, Quota], Resumable]:
    """`functions.advance` in the form for groups that pause often."""
    kernel = _choose(plan).kernel
    if kernel is not None and functions.advance == kernel.advance:
        return kernel.resumable

    def begin(values: Values, groups: Group, quotas: Quota) -> Resumable:
        def advance(steps: ArrayLike, blocks: ArrayLike) -> tuple[Group, np.ndarray]:
            nonlocal groups
            own = quotas._replace(steps=np.full(len(groups.block), steps, float))
            after = functions.advance(values, groups, own, np.full(len(groups.block), blocks))
            groups, more = jax.tree.map(np.asarray, after)
            return groups, more

        return advance

    return begin


def run_whole(
    plan: Plan, values: Values, seeds: jax.Array, quotas: Quota
) -> tuple[Totals, jax.Array]:
    """For a caller's trace: the tallies of groups that have met their quotas, and a status."""
    if has_output(plan.program):
        warn(
            "The model's jax.debug output is left out under jit, vmap or grad. To see it, call "
            "the estimator directly."
        )
    if (kernel := _native(plan)) is None:
        return xla.traceable(plan)(values, seeds, quotas)

    def exported(values: Values, seeds: jax.Array) -> tuple[Totals, jax.Array]:
        if plan.program.layout.backend == "native":
            raise ArgumentError(
                'The native back end cannot be exported. Use backend="auto" or "xla".'
            )
        return xla.traceable(plan)(values, seeds, quotas)

    here = functools.partial(callback.run_whole, kernel, plan, quotas=quotas)
    return unless_exported(here, exported, values, seeds)


def compiled_function(
    backend: str, function: Callable[..., Tree], *types: object
) -> Callable[..., Tree]:
    """For the host: a plain JAX function of arguments that are shaped as `types`."""
    try:
        return jax.jit(function) if backend == "xla" else native_function(function, *types)
    except (Unsupported, Unavailable) as error:
        if backend == "native":
            raise ArgumentError(
                f'The native back end cannot run this model ({error}). Use backend="auto" or "xla".'
            ) from None
        return jax.jit(function)


def _native(plan: Plan) -> Kernel | None:
    """The native kernel for a run that is about to start, or None where XLA is to run it."""
    kernel, warning = _choose(plan)
    if warning is not None:
        warn(warning)
    return kernel


@functools.lru_cache(maxsize=128)
@phase("Compiling")
def _choose(plan: Plan) -> _Choice:
    asked, on_cpus = plan.program.layout.backend, jax.devices()[0].platform == "cpu"
    if asked == "xla" or (asked == "auto" and (not on_cpus or _suits_xla(plan))):
        return _Choice(None)
    try:
        with jax.enable_x64(True):
            return _Choice((SharingKernel if plan.shares_draws else Kernel)(_in_double(plan)))
    except Unsupported as error:
        cause, remedy = f"The native back end has no rule for {error}", "Write the model without it"
    except Unavailable as error:
        cause = f"The native back end cannot compile with llvmlite here ({error})"
        remedy = "Reinstall llvmlite in a version that jaxregen asks for"
    if asked == "native":
        raise ArgumentError(f'{cause}. {remedy}, or use backend="auto" or "xla".')
    slower = "so XLA runs this model, which can be ten times slower on a CPU"
    return _Choice(None, f'{cause}, {slower}. {remedy}, or give backend="xla" to accept that.')


def _in_double(plan: Plan) -> Plan:
    """A plan that was made under a transformation may be of a trace in float32."""
    if plan.program.precision == "float64":
        return plan
    program = program_of(plan.program.layout)
    double = dataclasses.replace(plan, program=program)
    double = double.controlled() if any(plan.controls) else double
    sizes = ([len(part) for part in each.controls] for each in (plan, double))
    if program.measures != plan.program.measures or next(sizes) != next(sizes):
        raise Unsupported("a step that is another in float32 than in float64")
    return double


def _suits_xla(plan: Plan) -> bool:
    """Whether a plan takes reverse mode, or its step has a large matrix product and is not indexed.

    XLA would copy the arrays of an indexed step.
    """
    if any(direction.mode == "reverse" for direction in plan.directions):
        return True
    graph = plan.program.step
    for op in () if plan.program.indexed else graph.needed(graph.outputs):
        if op.name == "dot_general" and op.outputs[0] in graph.varying:
            shape, summed = graph.avals[op.inputs[0]].shape, op.params["dimension_numbers"][0][0]
            terms = math.prod(shape[axis] for axis in summed)
            if graph.avals[op.outputs[0]].size * terms >= _LARGE_PRODUCT:
                return True
    return False
