"""Takes a user's optimiser: anything with `init` and `update`, as in optax."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
import optax

from jaxregen._base.errors import ArgumentError
from jaxregen._optimize.walk import Walk

_MOST_GATHERED = 1024


class Optimizer(Protocol):
    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


def check_optimizer(optimizer: Any) -> None:
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not all(map(callable, methods))):
        raise ArgumentError(
            "optimizer must be an optax optimiser, such as optax.adam(0.1), or another object "
            "with init(params) and update(gradient, state, params)."
        )


def adapted(optimizer: Optimizer, walk: Walk) -> optax.GradientTransformation:
    """Compiled if it can be, and given what a search along a line needs if it takes that."""
    accepted = inspect.signature(optimizer.update).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())

    def plain(gradient: Any, state: Any, point: Any, cost: Any, estimates: Any) -> Any:
        def nearby(other: Any) -> Any:
            return walk.objective.nearby(other, point, estimates)[0]

        extras = {"value": cost, "grad": gradient, "value_fn": nearby}
        wanted = {n: x for n, x in extras.items() if takes_any or n in accepted}
        wanted.pop(next(iter(accepted)), None)  # The gradient itself may be called `grad`.
        return optimizer.update(gradient, state, point, **wanted)

    compiled: Callable[..., Any] = jax.jit(plain)
    tries = _MOST_GATHERED

    def propose(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except TypeError:  # It is written in NumPy, or keeps a state that is no array.
            compiled = plain
            return plain(*arguments)

    def update(updates: Any, state: Any, params: Any = None) -> Any:
        """One that gathers gradients before it moves gets this run's for each of them."""
        nonlocal tries
        estimates = jax.tree.map(lambda rows: rows[0], walk.here.means)
        for _ in range(tries):
            step, state = propose(updates, state, params, walk.here.value[0], estimates)
            if np.any(step) or not np.any(updates):
                return np.asarray(step), state
        tries = 1  # It has stopped for good.
        return np.zeros_like(updates), state

    return optax.GradientTransformation(optimizer.init, update)
