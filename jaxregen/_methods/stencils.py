"""The nudged copies of a model that finite differences run, and their weights.

On the host, the values may be those of many variants, stacked on a leading axis.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._ir import validity
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import STEPS, Program
from jaxregen._methods.nearby import is_allowed
from jaxregen._run.dispatcher import part

# The relative step for a continuous measure, where a small one costs nothing.
_SMALL = 0.005
_RUNGS = 24


class _Rule(NamedTuple):
    #: The relative step across a jump, where the noise grows as the step shrinks.
    wide: float
    #: The most that a step may go of the way to an invalid or unstable model, and the ratio of
    #: each smaller step that is tried to the last.
    margin: float
    ratio: float


# The second is that of a released checkpoint.
_USUAL, _LEGACY = _Rule(0.06, 1 / 8, 0.5**0.5), _Rule(0.04, 1 / 16, 0.5)


class Element(NamedTuple):
    """One number of a parameter, for the measures that may jump in it or for the others."""

    parameter: int
    jumps: bool
    place: int


class Stencils(NamedTuple):
    """For each of `elements`, on a last axis, two offsets: one to each side, or both to one."""

    layout: Layout
    elements: tuple[Element, ...]
    centre: Values
    first: Array
    second: Array

    def scaled(self, factors: np.ndarray) -> "Stencils":
        return self._replace(first=factors * self.first, second=factors * self.second)

    def copies(self, scales: Sequence[int]) -> Iterator[tuple[Values, Array]]:
        """By element and then by scale, two models, with weights for their differences from the
        centre that make the sum exact for a parabola. With no way to go, the weights are NaN."""
        xp = np if isinstance(self.first, np.ndarray) else jnp
        for index, (parameter, _, own) in enumerate(self.elements):
            place = np.full(self.first.shape[:-1], own)
            for scale in scales:
                offsets = scale * self.first[..., index], scale * self.second[..., index]
                for one, other in (offsets, offsets[::-1]):
                    nudged = _nudged(
                        self.layout, self.centre, parameter, place, xp.asarray(xp.nan_to_num(one))
                    )
                    yield nudged, other / (one * (other - one))


def stencils_at(
    program: Program, elements: tuple[Element, ...], values: Values, tally: Tally, on_host: bool
) -> Stencils:
    """`tally` is that of the main run."""
    counts = tally.channels[STEPS].sum(axis=0), tally.cycles.sum(axis=0)
    if on_host:
        allowed = functools.partial(_allowed_on_host, program, elements, values)
        with np.errstate(all="ignore"):
            offsets = _offsets(np, program, elements, values, *counts, allowed)
    else:
        offsets = _offsets_in_jax(program, elements, values, *counts)
    return Stencils(program.layout, elements, values, *offsets)


def _offsets(
    xp: ModuleType,
    program: Program,
    elements: tuple[Element, ...],
    values: Values,
    steps: Array,
    cycles: Array,
    allowed: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """`allowed` takes offsets by element and then by size, on the last two axes."""
    layout, steps, cycles = (
        program.layout,
        xp.asarray(steps)[..., None],
        xp.asarray(cycles)[..., None],
    )
    wide, margin, ratio = _LEGACY if layout.legacy else _USUAL
    relative = xp.asarray([wide if element.jumps else _SMALL for element in elements])
    if not layout.cycles.begin_at_start and not _states_load(program):
        # With no load stated, long cycles are the only sign that instability is near.
        relative = xp.clip(
            0.05 * cycles / steps,
            1e-3,
            xp.broadcast_to(relative, (*steps.shape[:-1], len(elements))),
        )
    sizes = xp.stack([_size(xp, layout, values, element) for element in elements], axis=-1)
    widest = xp.broadcast_to(relative, sizes.shape) * sizes
    widths = xp.stack([widest * ratio**rung for rung in range(_RUNGS)], axis=-1)
    up, down = allowed(widths / margin), allowed(-widths / margin)
    # On the edge of what is allowed, both steps go the same way.
    central = xp.any(up & down, axis=-1)
    side = xp.where(central | xp.any(up, axis=-1), 1, xp.where(xp.any(down, axis=-1), -1, xp.nan))
    rungs = xp.argmax(xp.where(central[..., None], up & down, up | down), axis=-1)
    first = side * widest * ratio**rungs * xp.where(central | layout.legacy, 1, 0.5)
    # The bias goes as the square of the step: keep it in line with the noise of a longer run.
    first *= xp.minimum((steps / 1e8) ** -0.2, 1)
    return first, xp.where(central, -first, 2 * first)


@jax.jit(static_argnums=(0, 1))
def _offsets_in_jax(
    program: Program, elements: tuple[Element, ...], values: Values, steps: Array, cycles: Array
) -> tuple[Array, Array]:
    def allowed(offsets: Array) -> Array:
        def one(offset: Array, index: Array) -> Array:
            return is_allowed(program, _one_nudged(program.layout, values, elements, index, offset))

        return jax.vmap(jax.vmap(one, (0, None)))(offsets, jnp.arange(len(elements)))

    return _offsets(jnp, program, elements, values, steps, cycles, allowed)


def _allowed_on_host(
    program: Program, elements: tuple[Element, ...], values: Values, offsets: Array
) -> np.ndarray:
    """An offset is tried only until a larger one has been found valid."""
    stacked, allowed = offsets.ndim > 2, np.zeros(offsets.shape, bool)
    values = values if stacked else jax.tree.map(lambda leaf: np.asarray(leaf)[None], values)
    for size in range(offsets.shape[-1]):
        *variants, indices = open_places = np.nonzero(~allowed[..., size])
        if not len(indices):
            break
        stack = part(values, variants[0] if stacked else np.zeros(len(indices), int))
        tried = _one_nudged(
            program.layout, stack, elements, indices, offsets[..., size][open_places]
        )
        valid = validity.statuses_of(program, tried, len(indices)) == validity.Status.OK
        allowed[(*open_places, slice(size, None))] = valid[:, None]
    return allowed


def _one_nudged(
    layout: Layout, values: Values, elements: Sequence[Element], index: Array, offset: Array
) -> Values:
    """With `offset` added to the element at `index`."""
    xp = np if isinstance(index, np.ndarray) else jnp
    for parameter in sorted({element.parameter for element in elements}):
        places = xp.asarray([e.place if e.parameter == parameter else -1 for e in elements])
        values = _nudged(layout, values, parameter, places[index], offset)
    return values


def _nudged(layout: Layout, values: Values, parameter: int, place: Array, offset: Array) -> Values:
    """With `offset` added at a `place` in a parameter. The two have one shape."""
    slot, parameters = layout.parameters[parameter], list(values.parameters)
    every = np.arange(slot.size).reshape(*[1] * offset.ndim, slot.size)
    change = offset[..., None] * (every == place[..., None])
    parameters[parameter] = parameters[parameter] + change.reshape(offset.shape + slot.shape)
    return values._replace(parameters=tuple(parameters))


def _size(xp: ModuleType, layout: Layout, values: Values, element: Element) -> Array:
    """The scale of an element: its own size; or if it is 0, the largest in its array, or else 1."""
    slot, array = layout.parameters[element.parameter], values.parameters[element.parameter]
    sizes = xp.abs(array).reshape(*np.shape(array)[: np.ndim(array) - len(slot.shape)], slot.size)
    own, largest = sizes[..., element.place], sizes.max(axis=-1)
    return xp.where(own > 0, own, xp.where(largest > 0, largest, 1))


@functools.lru_cache(maxsize=128)
def _states_load(program: Program) -> bool:
    def load(values: Values) -> object:
        return program.layout.runnable(values).traffic_intensity()

    return jax.eval_shape(load, program.values) is not None
