"""Models whose parameters differ a little from those of a run, and short runs of them."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._base.errors import JaxregenError
from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._ir.validity import Status, status_before_running
from jaxregen._run.run import Run


def moved(values: Values, parameter: int, element: int, offset: ArrayLike) -> Values:
    """With `offset` added to one element of a parameter."""
    parameters = list(values.parameters)
    here = parameters[parameter]
    parameters[parameter] = here + offset * (jnp.arange(here.size) == element).reshape(here.shape)
    return values._replace(parameters=tuple(parameters))


def size_of(values: Values, parameter: int, element: int) -> jax.Array:
    """The scale of an element: its own size; or if it is 0, the largest in its array, or else 1."""
    sizes = jnp.abs(jnp.ravel(values.parameters[parameter]))
    own, largest = sizes[element], jnp.max(sizes)
    return jnp.where(own > 0, own, jnp.where(largest > 0, largest, 1))


def is_allowed(program: Program, values: Values) -> jax.Array:
    return status_before_running(program, values) == Status.OK


def unequal_steps(values: Values, parameters: Sequence[int]) -> dict[int, np.ndarray]:
    """A step for each element in its own scale, with unequal weights so that no two cancel.

    A 0 among other numbers stays, as it is likely to be at the edge of what is valid.
    """
    steps, first = {}, 0
    for parameter in parameters:
        here = np.abs(np.asarray(values.parameters[parameter]))
        place = np.arange(first, first := first + here.size).reshape(here.shape)
        weights = (-1.0) ** place * (1 - 0.7 * (place * 0.618034 % 1))
        if here.any():
            steps[parameter] = weights * np.where(np.isfinite(here), here, 0)
        else:
            steps[parameter] = np.abs(weights)
    return steps


def short_run(run: Run, moves: Mapping[int, Array], steps: float) -> Tally | None:
    """One group of lanes for a fixed number of steps, with `moves` added to some parameters.

    Whole cycles would end at other steps in each such run, and control variates would be fitted
    differently, so it has neither. The lanes are first. It is None if the run fails.
    """
    parameters = tuple(x + moves.get(p, 0.0) for p, x in enumerate(run.values.parameters))
    nearby = Run(run.plan, run.values._replace(parameters=parameters), run.key)
    blocks = int(steps // (WIDTH * block_steps(run.plan))) + 1
    try:
        tally = nearby.first_tally(blocks)
    except JaxregenError:
        return None
    return tally._replace(controls=[])
