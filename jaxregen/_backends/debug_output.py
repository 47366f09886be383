"""Runs a model's `jax.debug.print` and `jax.debug.callback` for one lane.

The compiled kernels leave them out. Plain JAX repeats the steps of the first lane with the same
random numbers, and so takes only the branches that the lane takes. If a lane fails, its last steps
are repeated too.
"""

import functools
import threading
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends import stream
from jaxregen._backends.group import Compiled, Group, Quota, block_steps, faults
from jaxregen._base.types import Array, Tree
from jaxregen._derive.plan import Plan
from jaxregen._ir import loops
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program


def has_output(program: Program) -> bool:
    return bool(program.start.printing or program.step.printing)


class Printer:
    """A back end's functions, with the output of the first lane that they are given."""

    def __init__(self, plan: Plan, silent: Compiled) -> None:
        self._plan, self._silent, self._lock = plan, silent, threading.Lock()
        #: What tells the first group from the others, and the state of its first lane.
        self._first: bytes | None = None
        self._state: list[Array] | None = None
        self._failed = False

    def start(self, values: Values, seeds: np.ndarray, quotas: Quota) -> Group:
        if self._first is None:
            own = _part(values, 0)
            self._first = _identity(own, seeds[0])
            with jax.enable_x64(True):
                jax.block_until_ready(_compile_replay(self._plan)[0](own, seeds[0, :1]))
        return self._silent.start(values, seeds, quotas)

    def advance(
        self, values: Values, groups: Group, quotas: Quota, blocks: np.ndarray
    ) -> tuple[Group, Array]:
        after, more = self._silent.advance(values, groups, quotas, blocks)
        with self._lock, jax.enable_x64(True):
            for index in range(len(blocks)):
                self._show(*_part((values, groups, after, quotas), index))
        jax.effects_barrier()
        return after, more

    def _show(self, values: Values, before: Group, after: Group, quota: Quota) -> None:
        def replay(lane: int, state: list[Array] | None) -> list[Array]:
            state = [x[..., lane] for x in before.lane_state.state] if state is None else state
            arguments = values, before.seeds[lane : lane + 1], state, before.block, after.block
            return jax.block_until_ready(_compile_replay(self._plan)[1](*arguments))

        if self._failed:
            return
        self._first = self._first or _identity(values, before.seeds)
        is_first = self._first == _identity(values, before.seeds)
        failures = np.asarray(faults(self._plan, after, quota)) if after.status else np.zeros(1)
        lane, self._failed = int(np.argmax(failures)), bool(failures.any())
        if is_first and lane == 0:
            self._state = replay(0, self._state)
        elif self._failed:
            replay(lane, None)


def _part(tree: Tree, index: int) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def _identity(values: Values, seeds: Array) -> bytes:
    return b"".join(leaf.tobytes() for leaf in (*jax.tree.leaves(values), seeds))


@functools.lru_cache(maxsize=16)
def _compile_replay(plan: Plan) -> tuple[Callable[..., list[Array]], Callable[..., list[Array]]]:
    """The start of one lane, and its steps from one block up to another."""
    program, steps = plan.program, block_steps(plan)
    fill = stream.hashed if program.layout.hashed else stream.uniforms

    def run(
        graph: Graph,
        inputs: tuple[Values] | tuple[Values, list[Array]],
        uniforms: Sequence[Array],
        live: loops.Flag,
    ) -> tuple[list[Array], loops.Flag]:
        known = assign((graph.inputs, graph.uniforms), (inputs, [x[..., 0] for x in uniforms]))
        return loops.evaluate_with_output(graph, graph.outputs.state, known, live)

    def start(values: Values, seed: jax.Array) -> list[Array]:
        uniforms = [x[0] for x in stream.hashed(~seed, 0, 1, program.start.uniform_shapes())]
        return run(program.start, (values,), uniforms, np.True_)[0]

    def blocks(
        values: Values, seed: jax.Array, state: list[Array], first: int, last: int
    ) -> list[Array]:
        def step(
            carry: tuple[list[Array], loops.Flag], uniforms: Sequence[Array]
        ) -> tuple[tuple[list[Array], loops.Flag], None]:
            after, endless = run(
                program.step, (values, carry[0]), uniforms, jnp.logical_not(carry[1])
            )
            return (after, carry[1] | endless), None

        def block(
            number: jax.Array, carry: tuple[list[Array], loops.Flag]
        ) -> tuple[list[Array], loops.Flag]:
            uniforms = fill(seed, number, steps, program.step.uniform_shapes())
            return jax.lax.scan(step, carry, uniforms, steps)[0]

        return jax.lax.fori_loop(first, last, block, (state, np.False_))[0]

    return jax.jit(start), jax.jit(blocks)
