"""Long-run means and their gradients, from regenerative cycles."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._component import is_traced, whole_number
from jaxregen._engine import validity
from jaxregen._engine.layout import Values
from jaxregen._engine.program import Program, program_of
from jaxregen._engine.run import PATIENCE
from jaxregen._engine.stream import as_key
from jaxregen._errors import StalledError
from jaxregen._estimators import driver
from jaxregen._estimators.precision import Precision
from jaxregen._estimators.request import Request, checked, effort_of, growing, only_one
from jaxregen._estimators.results import Result
from jaxregen._estimators.selection import Selector
from jaxregen._model import Model

_DEFAULT_STEPS = 10**7
_FIRST_ROUND = 10**6


def steady_state(
    model: Model,
    *,
    key: jax.Array,
    steps: float | None = None,
    cycles: float | None = None,
    rtol: float | None = None,
    method: Any = "auto",
    wrt: Selector = None,
    measures: str | Sequence[str] | None = None,
    max_steps: float = 1e10,
    max_cycle_steps: float = PATIENCE,
    progress: bool | None = None,
) -> Result:
    """The long-run mean of each measure and its gradient, with standard errors, from one run.

    Give at most one of `steps`, `cycles` and `rtol`; the default is ten million steps. With `steps`
    or `cycles` the call composes with `jit`, `vmap` and `grad`, and then works in the caller's
    precision and reports a failure in `result.status`.

    Args:
        model: The system.
        key: A JAX key. The result depends on it and not on the number of cores.
        steps: Count at least this many steps, over all lanes. Open cycles are finished.
        cycles: Count exactly this many cycles.
        rtol: Run until each 95% interval is within this share of its estimate. A small
            derivative is held to the precision of the measure's largest one.
        method: "auto", "ipa", "lr" (Glynn 1987, Algorithm B), "lr-cycle" (Algorithm A) or "fd";
            or a dict of these by parameter name, such as `{"service.rate": "lr"}`.
        wrt: The parameters to differentiate: a function that picks fields of the model, or their
            names. The default is all; `()` is none.
        measures: The names of the measures to estimate. The default is all.
        max_steps: The most that `rtol` may take.
        max_cycle_steps: A cycle longer than this, or a sixteenth of it in half of the lanes,
            stops the run with an `UnstableError`.
        progress: Whether to show a progress bar. The default shows it on a terminal in long runs.

    Example:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=0.5), service=Exponential(rate=1.0))
        >>> wait = rg.steady_state(queue, key=jax.random.key(0))["wait"]
        >>> print(f"{wait.value:.1f} {wait.grad.service.rate:.1f} {wait.method.service.rate}")
        1.0 -3.0 ipa
    """
    key = as_key(key)
    only_one(steps=steps, cycles=cycles, rtol=rtol)
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    patience = whole_number("max_cycle_steps", max_cycle_steps)
    if cycles is not None:
        effort = effort_of(np.inf, whole_number("cycles", cycles, least=2), patience)
    elif steps is not None:
        effort = effort_of(whole_number("steps", steps), np.inf, patience)
    else:
        first = _DEFAULT_STEPS if rtol is None else min(_FIRST_ROUND, max_steps)
        effort = effort_of(first, np.inf, patience)
    request = Request(key, method, wrt, measures, precision, progress)
    with driver.precision_context():
        return growing(lambda model: request.answer(*prepare(model), effort), model)


def prepare(model: Model) -> tuple[Program, Values]:
    """Trace a model, after every check that can be made without compiling."""
    layout, values = checked(model)
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            validity.check_stable(layout.build(values))
    if reason := model._why_no_cycles():
        raise StalledError(reason)
    return program_of(layout), values
