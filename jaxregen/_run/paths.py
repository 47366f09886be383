"""One sample path, step by step, for looking at."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends import stream
from jaxregen._base.types import Array
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program


class SamplePath(NamedTuple):
    """What each step adds to the two sides of a measure, and whether it ends a cycle."""

    numerator: np.ndarray
    denominator: np.ndarray
    regenerates: np.ndarray
    #: Whether every requirement of the step held.
    valid: np.ndarray


def sample_path(
    program: Program, values: Values, measure: str, key: jax.Array, steps: int
) -> SamplePath:
    seeds = jnp.asarray(stream.lane_seeds(key, np.zeros(1, np.uint32)))

    def uniforms(graph: Graph, seeds: jax.Array, count: int) -> list[jax.Array]:
        shapes = [graph.avals[node].shape for node in graph.uniforms]
        return [block[..., 0] for block in stream.uniforms(seeds, 0, count, shapes)]

    def step(
        state: list[jax.Array], noise: list[jax.Array]
    ) -> tuple[list[jax.Array], tuple[Array, ...]]:
        graph = program.step
        known = assign((graph.inputs, graph.uniforms), (values, state, noise))
        outputs = graph.evaluate(graph.outputs, known)
        sides = (known[program.channels[channel]] for channel in program.measures[measure])
        return outputs.state, (
            *sides,
            outputs.regenerates,
            jnp.all(jnp.array([True, *outputs.checks])),
        )

    start = program.start
    first = [block[0] for block in uniforms(start, ~seeds, 1)]
    state = start.evaluate(
        start.outputs.state, assign((start.inputs, start.uniforms), (values, first))
    )
    rows = jax.lax.scan(step, state, uniforms(program.step, seeds, steps), steps)[1]
    return SamplePath(*map(np.asarray, rows))
