"""Takes a user's optimiser: anything with `init` and `update`, as in optax."""

import inspect
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np
import optax

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array
from jaxregen._optimize.observation import Estimates, Observation

_MOST_ACCUMULATED = 1024

#: Gives the move from an iterate, for its gradient.
StepRule = Callable[[np.ndarray, Observation], np.ndarray]


class Optimizer(Protocol):
    @property
    def init(self) -> Callable[..., optax.OptState]: ...

    @property
    def update(self) -> Callable[..., tuple[optax.Updates, optax.OptState]]: ...


def check_optimizer(optimizer: Optimizer | None) -> None:
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not all(map(callable, methods))):
        raise ArgumentError(
            "optimizer must be an optax optimiser, such as optax.adam(0.1), or another object "
            "with init(params) and update(gradient, state, params)."
        )


def step_rule(
    optimizer: Optimizer, start: np.ndarray, goals: Callable[[Array, Array, Estimates], Array]
) -> StepRule:
    """The optimiser's move for a gradient. A line search gets the linearised `goals` to probe."""
    accepted = inspect.signature(optimizer.update).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())

    def plain(
        gradient: Array, state: optax.OptState, point: Array, cost: float, means: Estimates
    ) -> tuple[optax.Updates, optax.OptState]:
        extras = {"value": cost, "grad": gradient, "value_fn": lambda x: goals(x, point, means)[0]}
        wanted = {n: x for n, x in extras.items() if takes_any or n in accepted}
        wanted.pop(next(iter(accepted)), None)  # The gradient itself may be called `grad`.
        return optimizer.update(gradient, state, point, **wanted)

    update, state, tries = jax.jit(plain), optimizer.init(start), _MOST_ACCUMULATED

    def propose(gradient: np.ndarray, here: Observation) -> np.ndarray:
        """An optimiser that accumulates gradients gets this one again until it moves."""
        nonlocal update, state, tries
        rest = here.point, here.value[0], jax.tree.map(lambda rows: rows[0], here.means)
        for _ in range(tries):
            try:
                move, state = update(gradient, state, *rest)
            except TypeError:  # It is written in NumPy, or keeps a state that is no array.
                move, state = (update := plain)(gradient, state, *rest)
            if np.any(move := np.asarray(move)) or not np.any(gradient):
                return move
        tries = 1  # It has stopped for good.
        return np.zeros_like(gradient)

    return propose
