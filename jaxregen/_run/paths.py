"""One sample path, step by step, for looking at."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends import stream
from jaxregen._backends.interface import compiled_function
from jaxregen._base.types import Array
from jaxregen._ir import loops
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program

#: One call of the compiled code takes this many steps.
_STEPS = 256


class Stretch(NamedTuple):
    """Some steps of a path. Each array leads with an axis over them."""

    #: By measure, what each step adds to its numerator and its denominator.
    terms: dict[str, tuple[Array, Array]]
    regenerates: Array
    #: Whether each of `checks_of` the program held, and whether a loop was cut off.
    holds: Array
    endless: loops.Flag


def checks_of(program: Program) -> list[tuple[int, str]]:
    return program.standing_checks + program.running_checks


def stretches(
    program: Program, values: Values, measures: Sequence[str], key: jax.Array
) -> Iterator[Stretch]:
    """The path from the start, for as long as the caller goes on. It needs float64."""
    random = np.random.default_rng(np.asarray(stream.lane_seeds(key, np.zeros(1, np.uint32))))

    def uniforms(graph: Graph, *count: int) -> list[np.ndarray]:
        shapes = ((*count, *shape) for shape in graph.uniform_shapes())
        return [(random.integers(2**52, size=shape) + 0.5) / 2**52 for shape in shapes]

    start, advance = program.start, _advance(program, tuple(measures))
    known = assign((start.inputs, start.uniforms), (values, uniforms(start)))
    state = loops.evaluate(start, start.outputs.state, known)[0]
    while True:
        state, stretch = advance(values, state, uniforms(program.step, _STEPS))
        yield jax.tree.map(np.asarray, stretch)


def joined(parts: Sequence[Stretch], steps: int) -> Stretch:
    """The first so many steps."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:steps], *parts)


def first_steps(
    program: Program, values: Values, measures: Sequence[str], key: jax.Array, steps: int
) -> Stretch:
    path = stretches(program, values, measures, key)
    return joined([next(path) for _ in range(0, steps, _STEPS)], steps)


@functools.lru_cache(maxsize=32)
def _advance(program: Program, measures: tuple[str, ...]) -> Callable[..., tuple[list, Stretch]]:
    graph = program.step
    terms = {m: tuple(program.channels[c] for c in program.measures[m]) for m in measures}
    wanted = (
        graph.outputs.state,
        terms,
        graph.outputs.regenerates,
        [n for n, _ in checks_of(program)],
    )

    def advance(values: Values, state: list[Array], noise: list[Array]) -> tuple[list, Stretch]:
        def step(state: list[Array], noise: list[Array]) -> tuple[list[Array], Stretch]:
            known = assign((graph.inputs, graph.uniforms), (values, state, noise))
            (state, terms, regenerates, checks), endless = loops.evaluate(graph, wanted, known)
            return state, Stretch(terms, regenerates, jnp.array([*checks, True]), endless)

        return jax.lax.scan(step, state, noise, _STEPS)

    noise = [jax.ShapeDtypeStruct((_STEPS, *shape), float) for shape in graph.uniform_shapes()]
    return compiled_function(program.layout.backend, advance, program.values, program.state, noise)
