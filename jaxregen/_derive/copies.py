"""Two copies of a path on common random numbers, and the difference in their sums."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.stretching import stretched
from jaxregen._base.types import Array, Known, Node
from jaxregen._derive.tangents import Rule, path_of, push
from jaxregen._trace.graph import assign
from jaxregen._trace.layout import Values
from jaxregen._trace.program import Program


class Copy(NamedTuple):
    state: list[Array]
    #: The sums of the channels since the copy was made.
    sums: list[Array]
    #: False once its cycle has ended, or it has met the other.
    alive: Array
    #: Whether each requirement of the step has held.
    holds: list[Array]


class Fork(NamedTuple):
    """Two copies, whose difference times `weight` is a term of the derivative."""

    #: With an entry for each element of the parameters.
    weight: Array
    copies: tuple[Copy, Copy]
    #: Whether the draw turned out not to move the comparison that it was to flip.
    blind: Array = False


class Path:
    """A path as it stands before a step, from which copies are made."""

    def __init__(
        self, program: Program, values: Values, channels: Sequence[Node], seed: Array
    ) -> None:
        self.program, self.graph, self._values = program, program.step, values
        self._channels, self._seed = list(channels), seed
        self._checks = [node for node, _ in program.running_checks]

    def uniforms(self, turn: Any) -> list[Array]:
        """Those of a copy's later steps."""
        shapes = [self.graph.avals[node].shape for node in self.graph.uniforms]
        ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)]).astype(np.uint32)
        first = lax.convert_element_type(turn, np.uint32) * ends[-1]
        return [stretched(self._seed, first + e, s) for e, s in zip(ends, shapes, strict=False)]

    def known(self, state: list[Array], uniforms: list[Array]) -> Known:
        return assign((self.graph.inputs, self.graph.uniforms), (self._values, state, uniforms))

    def next_state(self, known: Known) -> list[Array]:
        leaves = self.graph.evaluate(self.graph.outputs.state, known)
        pairs = zip(leaves, self.program.state, strict=True)
        return [lax.convert_element_type(leaf, kind.dtype) for leaf, kind in pairs]

    def tangents(
        self, known: Known, seeds: Known, targets: list[Node], scored: bool, size: int
    ) -> Known:
        """Along a leading axis, for each of `targets` that is a float."""
        graph, targets = self.graph, list(filter(self.graph.is_float, targets))
        graph.evaluate([op.inputs for op in path_of(graph, seeds, targets, scored)], known)
        one = functools.partial(push, graph, known, targets=targets, rule=Rule(scored))
        found = jax.vmap(one, axis_size=size)(seeds)
        return {n: found.get(n, jnp.zeros((size, *graph.avals[n].shape))) for n in targets}

    def copy(self, state: list[Array], alive: Array) -> Copy:
        sums = [jnp.zeros(self.graph.avals[node].shape) for node in self._channels]
        return Copy(state, sums, jnp.asarray(alive), [jnp.array(True) for _ in self._checks])

    def stepped(
        self, copies: Sequence[Copy], steps: Sequence[Known], near: Any, may_end: bool = True
    ) -> Any:
        """Two copies after a step each. They meet if they are then alike, or as `near` as that.

        A cycle that ends leaves nothing to add: the sums of the next, less the mean, average 0.
        """
        cycles = self.program.layout.cycles
        may_end = cycles.begin_at_start or (may_end and not cycles.lag_window)
        first, second = map(functools.partial(self._stepped, may_end), copies, steps)
        if near is None:
            return first, second
        alike = functools.partial(_alike, near)
        same = map(alike, first.state, second.state)
        met = functools.reduce(jnp.logical_and, same, copies[0].alive & copies[1].alive)
        return tuple(copy._replace(alive=copy.alive & ~met) for copy in (first, second))

    def _stepped(self, may_end: bool, copy: Copy, known: Known) -> Copy:
        targets = self._channels, self._checks, self.graph.outputs.regenerates
        terms, checks, ends = self.graph.evaluate(targets, known)
        return Copy(
            self.next_state(known),
            [a + jnp.where(copy.alive, b, 0.0) for a, b in zip(copy.sums, terms, strict=True)],
            copy.alive & jnp.logical_not(ends) if may_end else copy.alive,
            [a & (b | ~copy.alive) for a, b in zip(copy.holds, checks, strict=True)],
        )

    def run_out(self, copies: tuple[Copy, Copy], most: Any) -> tuple[Any, Array, Array]:
        """The copies once they are over, or after `most` steps; the number of steps; and the last
        at which the difference in their sums changed."""
        # The copies of an event model meet at once or never, and its state is long.
        near = None if self.program.indexed else 0.0

        def goes_on(carry: Any) -> Any:
            (first, second), turns, _ = carry
            return (first.alive | second.alive) & (turns < most)

        def step(carry: Any) -> Any:
            before, turns, last = carry
            uniforms = self.uniforms(turns + 1)
            after = self.stepped(before, [self.known(c.state, uniforms) for c in before], near)
            if self.program.layout.cycles.lag_window:
                added = (
                    map(jnp.subtract, a.sums, b.sums) for a, b in zip(after, before, strict=True)
                )
                same = map(functools.partial(_alike, 0.0), *added)
                last = jnp.where(functools.reduce(jnp.logical_and, same), last, turns)
            return after, turns + 1, last

        return lax.while_loop(goes_on, step, (copies, np.int32(0), np.int32(0)))


def _alike(near: Any, first: Array, second: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(first), np.floating):
        return jnp.all(first == second)
    share = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6
    slack = share * jnp.minimum(jnp.abs(first), jnp.abs(second)) + near
    return jnp.all((first == second) | (jnp.abs(first - second) <= slack))


def one_hot(index: Any, shape: tuple[int, ...]) -> Array:
    """True at one place of an array, by its number; or everywhere, if there is only one."""
    size = int(np.prod(shape))
    return np.ones(shape, bool) if size == 1 else (np.arange(size) == index).reshape(shape)


def entry(array: Array, mask: Array) -> Array:
    """What the last axes of `array` hold where `mask` is true."""
    axes = tuple(range(jnp.ndim(array) - jnp.ndim(mask), jnp.ndim(array)))
    return jnp.sum(jnp.where(jnp.broadcast_to(mask, jnp.shape(array)), array, 0.0), axes)
