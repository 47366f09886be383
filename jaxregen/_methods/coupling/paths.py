"""Two copies of a path on common random numbers, and the difference in their sums."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxregen._base.indexing import either, get
from jaxregen._base.markers import OUTCOME
from jaxregen._base.stretching import stretched
from jaxregen._base.types import Array, Known, Node, Tree
from jaxregen._derive.tangents import Rule, path_of, push
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.entries import ELEMENTWISE
from jaxregen._ir.graph import assign
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._model.ticks import Shared

# Copies of an indexed model are compared after this many steps, as that is a pass over the state.
_STRIDE = 32
# After this many strides in which they looked alike, the chance that they are followed falls.
_QUIET = 2.0
# Run a uniformized pair for up to this many cycles: stopping at coalescence gives less variance
# than stopping at the first regeneration.
_LIVES = 16
_IN_VECTORS = ELEMENTWISE | {"dynamic_slice", "squeeze", OUTCOME.name}


class Copy(NamedTuple):
    #: By their places, the leaves of the state that its sums depend on.
    state: dict[int, Array]
    #: The sums of the channels since the copy was made.
    sums: Sequence[Array]
    #: False once its cycle has ended, or it has met the other.
    alive: Array
    #: Whether each requirement of the step has held.
    holds: Sequence[Array]
    #: If it may run through several cycles, how many it has yet to end.
    lives: Array | np.integer | None = None


Copies: TypeAlias = tuple[Copy, Copy]
#: Two copies, the differences of their sums, their steps, the last step at which their terms
#: differed, and the strides in which they have looked alike.
_Progress: TypeAlias = tuple[Copies, Sequence[Array], Array, Array, Array]


class Origin(NamedTuple):
    """The step of the path itself, at which copies are made."""

    state: dict[int, Array]
    uniforms: Sequence[Array]
    known: Known
    #: The tangents of the parameters and the state, which have `size` rows.
    seeds: Mapping[Node, Array]
    size: int


class Fork(NamedTuple):
    """Two copies, whose difference times `weight` is a term of the derivative."""

    #: With an entry for each element of the parameters.
    weight: Array
    copies: Copies
    #: Whether the draw turned out not to move the comparison that it was to flip.
    blind: Array | bool = False
    #: Whether another threshold, which moves otherwise, lies at the same point.
    tied: Array | bool = False


class Outcome(NamedTuple):
    """What came of two copies."""

    #: The sums of the first, less those of the second.
    differences: Sequence[Array]
    holds: Sequence[Array]
    steps: Array
    #: Whether they were cut short while it still mattered.
    unmet: Array


class Path:
    """A path as it stands before a step, from which copies are made."""

    def __init__(
        self, program: Program, values: Values, channels: Sequence[Node], seed: jax.Array
    ) -> None:
        self.program, self.graph, self._values = program, program.step, values
        self._channels, self._seed = list(channels), seed
        self._checks = [node for node, _ in program.running_checks]
        graph, self._windowed = self.graph, program.layout.cycles.lag_window
        ends = [] if self._windowed else [graph.outputs.regenerates]
        self._kept = program.lasting([*channels, *self._checks, *ends])
        places = program.tree.unflatten(range(len(program.state)))
        parts = jax.tree.leaves(places, is_leaf=lambda part: isinstance(part, Shared))
        self._shared = set(jax.tree.leaves([part for part in parts if isinstance(part, Shared)]))
        # What the parameters alone decide is computed once, and not in the copies' loop.
        varying, self._standing = flow_of(program, False).varying, assign(graph.inputs[0], values)
        standing = [op.outputs for op in graph.ops if op.outputs[0] not in varying]
        graph.evaluate(standing, self._standing)

    def uniforms(self, turn: ArrayLike) -> Sequence[Array]:
        """Those of a copy's later steps."""
        shapes = [self.graph.avals[node].shape for node in self.graph.uniforms]
        ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)]).astype(np.uint32)
        first = lax.convert_element_type(turn, np.uint32) * ends[-1]
        return [stretched(self._seed, first + e, s) for e, s in zip(ends, shapes, strict=False)]

    def known(self, state: Mapping[int, Array], uniforms: Sequence[Array]) -> Known:
        leaves = {self.graph.inputs[1][place]: leaf for place, leaf in state.items()}
        return self._standing | leaves | assign(self.graph.uniforms, uniforms)

    def next_state(self, known: Known, places: Iterable[int] | None = None) -> dict[int, Array]:
        nodes = {place: self.graph.outputs.state[place] for place in places or self._kept}
        leaves, kinds = self.graph.evaluate(nodes, known).items(), self.program.state
        return {place: lax.convert_element_type(leaf, kinds[place].dtype) for place, leaf in leaves}

    def tangents(
        self,
        known: Known,
        seeds: Mapping[Node, Array],
        targets: list[Node],
        scored: bool,
        size: int,
    ) -> Known:
        """Along a leading axis, for each of `targets` that is a float."""
        graph, targets = self.graph, list(filter(self.graph.is_float, targets))
        graph.evaluate([op.inputs for op in path_of(graph, seeds, targets, scored)], known)
        one = functools.partial(push, graph, known, targets=targets, rule=Rule(scored))
        found = jax.vmap(one, axis_size=size)(dict(seeds))
        return {n: found.get(n, jnp.zeros((size, *graph.avals[n].shape))) for n in targets}

    def copy(self, state: Mapping[int, Array], alive: ArrayLike) -> Copy:
        sums = [jnp.zeros(self.graph.avals[node].shape) for node in self._channels]
        holds = [jnp.array(True) for _ in self._checks]
        layout, kept = self.program.layout, {place: state[place] for place in self._kept}
        several = layout.uniformized and layout.estimator == "regenerative"
        return Copy(kept, sums, jnp.asarray(alive), holds, np.int32(_LIVES) if several else None)

    def stepped(
        self,
        copies: Sequence[Copy],
        steps: Sequence[Known],
        near: Array | float | None,
        may_end: bool = True,
    ) -> Copies:
        """Two copies after a step each. They meet if they are then alike, or as `near` as that.

        A cycle that ends leaves nothing to add: the sums of the next, less the mean, average 0.
        """
        may_end = self.program.layout.cycles.begin_at_start or (may_end and not self._windowed)
        first, second = map(functools.partial(self._stepped, may_end), copies, steps)
        for place in self._shared.intersection(self._kept):
            greater = lax.max(first.state[place], second.state[place])
            first.state[place] = second.state[place] = greater
        if near is None:
            return first, second
        met = _all_alike(near, first.state, second.state) & copies[0].alive & copies[1].alive
        return only_if((first, second), ~met)

    def _stepped(self, may_end: bool, copy: Copy, known: Known) -> Copy:
        terms, checks = self.graph.evaluate((self._channels, self._checks), known)
        ends = may_end and self.graph.evaluate(self.graph.outputs.regenerates, known)
        lives = None if copy.lives is None else copy.lives - ends
        ends = ends if lives is None else lives <= 0
        return Copy(
            self.next_state(known),
            [a + jnp.where(copy.alive, b, 0.0) for a, b in zip(copy.sums, terms, strict=True)],
            copy.alive & jnp.logical_not(ends) if may_end else copy.alive,
            [a & (b | ~copy.alive) for a, b in zip(copy.holds, checks, strict=True)],
            lives,
        )

    def run_out(self, copies: Copies, most: Array | float, luck: Array) -> Outcome:
        """The copies until they are over, or for `most` steps.

        Two states may be the same but for where their customers lie in a pool. So copies that
        look alike play Russian roulette, by the uniform `luck`: that is unbiased if they are not.
        """

        def goes_on(carry: _Progress) -> Array:
            (first, second), _, turns, *_ = carry
            return (first.alive | second.alive) & (turns < most)

        def stride(carry: _Progress) -> _Progress:
            before, differences, turns, last, quiet = carry
            first, second = (c._replace(sums=list(map(jnp.zeros_like, c.sums))) for c in before)
            (first, second), turns = self._stride((first, second), turns)
            weight = jnp.maximum(quiet / _QUIET, 1.0)
            same = _all_alike(0.0, first.sums, second.sums)
            differences = [
                total + weight * (a - b)
                for total, a, b in zip(differences, first.sums, second.sums, strict=True)
            ]
            if self.program.indexed:
                like = same & first.alive & second.alive & self._look_alike(first, second)
                met = either(like, _all_alike(0.0, first.state, second.state), False)
                quiet += like
                first, second = only_if((first, second), ~met & (luck * quiet < _QUIET))
            last = jnp.where(same, last, turns) if self._windowed else last
            return (first, second), differences, turns, last, quiet

        differences = list(map(jnp.subtract, copies[0].sums, copies[1].sums))
        carry = copies, differences, jnp.int32(0), jnp.int32(0), jnp.zeros(())
        (first, second), differences, turns, last, _ = lax.while_loop(goes_on, stride, carry)
        unmet = (first.alive | second.alive) & (2 * last > most if self._windowed else True)
        holds = list(map(jnp.logical_and, first.holds, second.holds))
        return Outcome(differences, holds, turns, unmet)

    def _stride(self, copies: Copies, turns: Array) -> tuple[Copies, Array]:
        """The copies after one step, or if they are indexed after many; and the count of steps."""

        def steps(copies: Copies, turn: Array | np.integer, made: Known) -> list[Known]:
            uniforms = self.uniforms(turns + 1 + turn)
            return [self.known(copy.state, uniforms) | made for copy in copies]

        if not self.program.indexed:
            return self.stepped(copies, steps(copies, np.int32(0), {}), 0.0), turns + 1

        def noise(turn: Array) -> Sequence[Array]:
            return self.graph.evaluate(self._noise, self.known({}, self.uniforms(turn)))

        rows = jax.vmap(noise)(turns + 1 + np.arange(_STRIDE, dtype=np.int32))

        def step(carry: tuple[Copies, Array]) -> tuple[Copies, Array]:
            before, turn = carry
            made = {node: get(row, turn) for node, row in zip(self._noise, rows, strict=True)}
            return self.stepped(before, steps(before, turn, made), None), turn + 1

        def goes_on(carry: tuple[Copies, Array]) -> Array:
            (first, second), turn = carry
            return (first.alive | second.alive) & (turn < _STRIDE)

        copies, taken = lax.while_loop(goes_on, step, (copies, jnp.int32(0)))
        return copies, turns + taken

    @functools.cached_property
    def _noise(self) -> list[Node]:
        """Those that a copy uses of a step's uniforms, and of the outcomes of them alone."""
        graph = self.graph
        plain, worth = {*graph.uniforms, *self._standing}, set(graph.uniforms)
        for op in graph.ops:
            if plain.issuperset(op.inputs) and op.name in _IN_VECTORS:
                plain.update(op.outputs)
                worth.update(op.outputs if op.primitive is OUTCOME else ())
        worth = {n for n in worth - self._standing.keys() if not graph.avals[n].shape}
        targets = self._channels, self._checks, [graph.outputs.state[place] for place in self._kept]
        used = (node for op in graph.needed(targets, worth) for node in op.inputs)
        return sorted(worth.intersection(used))

    def _look_alike(self, *copies: Copy) -> Array:
        program, model = self.program, self.program.layout.runnable(self._values)
        blank = [jnp.zeros(kind.shape, kind.dtype) for kind in program.state]
        states = ([c.state.get(place, x) for place, x in enumerate(blank)] for c in copies)
        return _all_alike(0.0, *(model.steady_part(program.tree.unflatten(s)) for s in states))


def only_if(copies: Copies, going: Array) -> Copies:
    """The two copies, which stay alive only if `going`."""
    first, second = (copy._replace(alive=copy.alive & going) for copy in copies)
    return first, second


def _all_alike(near: Array | float, first: Tree, second: Tree) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    flags = (_alike(near, one, other) for one, other in pairs if one is not other)
    return functools.reduce(jnp.logical_and, flags, jnp.array(True))


def _alike(near: Array | float, first: Array, second: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(first), np.floating):
        return jnp.all(first == second)
    share = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6
    slack = share * jnp.minimum(jnp.abs(first), jnp.abs(second)) + near
    return jnp.all((first == second) | (jnp.abs(first - second) <= slack))


def one_hot(index: Array, shape: tuple[int, ...]) -> Array:
    """True at one place of an array, by its number; or everywhere, if there is only one."""
    size = int(np.prod(shape))
    return np.ones(shape, bool) if size == 1 else (np.arange(size) == index).reshape(shape)


def entry(array: Array, mask: Array) -> Array:
    """What the last axes of `array` hold where `mask` is true."""
    axes = tuple(range(jnp.ndim(array) - jnp.ndim(mask), jnp.ndim(array)))
    return jnp.sum(jnp.where(jnp.broadcast_to(mask, jnp.shape(array)), array, 0.0), axes)
