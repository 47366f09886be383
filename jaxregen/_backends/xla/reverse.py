"""Reverse mode over a block of steps, for directions with many parameters.

Forward mode carries a tangent for each parameter through each step. Here the block first runs
without them, and then one pass back along its path gives the derivatives of what it hands on: its
sums, its last state and its open score. The chain rule joins those to the tangents that it began
with, so the numbers are those of forward mode, and only one block is ever stored.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxregen._backends.xla.batching import over_lanes
from jaxregen._base.types import Array, Known, Node, Sums, Tree
from jaxregen._derive.plan import Direction, Plan
from jaxregen._derive.start_tangents import as_rows, sources_of
from jaxregen._derive.tangents import as_function, path_of
from jaxregen._ir import loops
from jaxregen._ir.graph import Graph, Nodes, assign
from jaxregen._ir.layout import Values
from jaxregen.laws._discrete import rise


class Path(NamedTuple):
    """A block. Arrays lead with the step."""

    #: The state before each step, and whether the lane counts that step.
    state: list[Array]
    counting: Array
    regenerates: Array
    #: The block's sums up to and with each step.
    sums: Sums
    uniforms: list[Array]


class Carried(NamedTuple):
    """One direction's part of `LaneState`."""

    tangents: list[Array]
    score: Array | None
    recent: Array | None


#: Of a step's next state, its channels and its log-density.
_Cotangents: TypeAlias = tuple[list[Array], Sums, Array | None]


class Backward:
    """The pass back through a block, for one direction."""

    def __init__(self, plan: Plan, direction: Direction, values: Values) -> None:
        self._graph = graph = plan.program.step
        self._direction, self._values = direction, values
        self._parameters = [values.parameters[index] for index in direction.parameters]
        self._outputs = (
            [graph.outputs.state[leaf] for leaf in direction.carried],
            {channel: plan.program.channels[channel] for channel in direction.channels},
            graph.outputs.log_density if direction.scored else None,
        )

    def through(self, path: Path, before: Carried) -> tuple[Carried, Sums, Array]:
        """What the lanes carry on, and what the block adds to their slopes and their `unseen`."""
        path, before = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (path, before))
        handed_on = (
            jax.tree.map(lambda tangent: tangent[0, 0], before),
            {channel: path.sums[channel][0, 0] for channel in self._direction.channels},
        )
        count = sum(leaf.size for leaf in jax.tree.leaves(handed_on))
        rows = jax.vmap(self._cotangents, in_axes=(None, 0))
        adjoints = jax.vmap(rows, in_axes=(0, None))(path, _unflat(jnp.eye(count), handed_on))

        def lane(
            arguments: tuple[Path, Carried, tuple[Carried, _Cotangents]],
        ) -> tuple[Carried, Sums, Array]:
            path, before, (first, cotangents) = arguments
            pull = self._pull_density if self._direction.pure else self._pull
            parts, zeros = pull(path, cotangents)
            total = as_rows(parts, count).T
            if jax.tree.leaves(before):
                total += as_rows(before, self._direction.size) @ as_rows(first, count).T
            return *_unflat(total, handed_on), self._unseen(path, zeros)

        # A lane at a time: its steps fill the matrix products, and stay in the cache.
        found = jax.lax.map(lane, (path, before, adjoints))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)

    def _cotangents(self, path: Path, wanted: tuple[Carried, Sums]) -> tuple[Carried, _Cotangents]:
        """How a number that a lane hands on changes with its start and each step's outputs."""
        terms: Sums = {c: jnp.diff(path.sums[c], axis=0, prepend=0.0) for c in wanted[1]}

        def back(later: Carried, step: tuple[Path, Sums]) -> tuple[Carried, _Cotangents]:
            here, terms = step
            weights: Sums = {c: jnp.where(here.counting, w, 0.0) for c, w in wanted[1].items()}
            score, recent = _earlier_scores(later, here, weights, terms)
            cotangent = (
                later.tangents,
                weights,
                score if score is None or recent is None else score + recent,
            )
            one = functools.partial(self._step, self._outputs, self._parameters, here)
            moving = self._moving(here)
            tangents = jax.vjp(one, moving)[1](cotangent)[0] if moving else []
            return Carried(tangents, score, recent), cotangent

        return jax.lax.scan(back, wanted[0], (path, terms), reverse=True)

    def _pull(self, path: Path, cotangents: _Cotangents) -> tuple[Sequence[list[Array]], Array]:
        """Each row of `cotangents` taken to the parameters; and each step's `impossible`."""
        outputs = (self._outputs, self._graph.outputs.impossible)
        every = functools.partial(self._every_step, outputs, path)
        _, pull, zeros = jax.vjp(every, self._parameters, has_aux=True)
        return jax.vmap(pull)(cotangents), zeros

    def _pull_density(
        self, path: Path, cotangents: _Cotangents
    ) -> tuple[Sequence[list[Array]], Array]:
        """`_pull` where the rows are weights on one number, the log-density.

        They then share the way back to the operations at which parameters meet the step.
        """
        graph, sources = self._graph, sources_of(self._graph, self._direction)
        varying = graph.varying
        standing = graph.downstream(sources) - varying
        density = graph.outputs.log_density
        ops = [op for op in path_of(graph, sources, [density], True) if op.outputs[0] in varying]
        meetings = [n for op in ops if standing.intersection(op.inputs) for n in op.outputs]
        meetings = list(filter(graph.is_float, meetings))
        if not meetings:
            return self._pull(path, cotangents)

        def slopes(values: Values, here: Path) -> tuple[list[Array], Array, Known]:
            known = _known(graph, values, here)
            outputs = (density, graph.outputs.impossible)
            bumped = as_function(graph, known, meetings, outputs, True, bumps=True)
            bumps = [jnp.zeros(graph.avals[node].shape) for node in meetings]
            return *jax.grad(bumped, has_aux=True)(bumps), {n: known[n] for n in used}

        def met(parameters: list[Array], known: Known) -> list[Array]:
            known = known | assign(graph.inputs[0], self._values)
            return as_function(graph, known, sources, meetings, True, held=varying)(parameters)

        used = {n for op in ops if op.outputs[0] in meetings for n in op.inputs if n in varying}
        # With the steps last, as lanes are elsewhere, a matrix product needs no transpose.
        inner = Graph(slopes, self._values, jax.tree.map(lambda x: x[0], path))
        own = assign(inner.inputs[1], jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), path))
        shared, steps = assign(inner.inputs[0], self._values), len(path.counting)
        deltas, zeros, known = over_lanes(inner, inner.outputs, shared, own, steps)
        pull = jax.vjp(lambda p: jax.vmap(met, (None, -1), -1)(p, known), self._parameters)[1]
        weighted = jax.vmap(lambda weight, each: [weight * delta for delta in each], -1, -1)
        return jax.vmap(lambda weights: pull(weighted(weights, deltas)))(cotangents[2]), zeros

    def _unseen(self, path: Path, zeros: Array) -> Array:
        """A probability of 0 is rare, so its derivative is taken only in a block that has one."""
        every = functools.partial(self._every_step, self._graph.outputs.impossible, path)

        def rises() -> Array:
            slopes = jax.grad(lambda p: every(p).sum())(self._parameters)
            return rise(as_rows(slopes, 1)[0], as_rows(self._parameters, 1)[0], jnp.sum(zeros))

        return jax.lax.cond(jnp.any(zeros != 0), rises, lambda: jnp.zeros(self._direction.size))

    def _moving(self, path: Path) -> list[Array]:
        return [path.state[leaf] for leaf in self._direction.carried]

    def _every_step(self, outputs: Nodes, path: Path, parameters: list[Array]) -> Any:
        each = jax.vmap(functools.partial(self._step, outputs, parameters))
        return each(path, self._moving(path))

    def _step(
        self, outputs: Nodes, parameters: list[Array], here: Path, moving: list[Array]
    ) -> Any:
        graph, direction = self._graph, self._direction
        inputs = sources_of(graph, direction) + [
            graph.inputs[1][leaf] for leaf in direction.carried
        ]
        known = _known(graph, self._values, here)
        return as_function(graph, known, inputs, outputs, direction.scored)(parameters + moving)


def _earlier_scores(
    later: Carried, here: Path, weights: Sums, terms: Sums
) -> tuple[Array | None, Array | None]:
    """The transpose of the recursion for scores in `lane.advance`."""
    if later.score is None:
        return None, None
    earned = sum(jnp.sum(weights[c] * terms[c]) for c in weights)
    score = earned + jnp.where(here.regenerates, 0.0, later.score)
    if later.recent is None:
        return score, None
    return score, jnp.where(here.regenerates, later.score, later.recent)


def _known(graph: Graph, values: Values, here: Path) -> dict[Node, Array]:
    """The inputs of a step, and the results of its loops, through which no tangent passes."""
    known = assign((graph.inputs, graph.uniforms), (values, here.state, here.uniforms))
    if any(map(loops.has_loop, graph.ops)):
        loops.evaluate(graph, graph.outputs._replace(supports=[], means=[], chances=[]), known)
    return known


def _unflat(matrix: jax.Array, like: Tree) -> Tree:
    leaves, tree = jax.tree.flatten(like)
    parts, first = [], 0
    for leaf in leaves:
        parts.append(matrix[:, first : first + leaf.size].reshape(len(matrix), *leaf.shape))
        first += leaf.size
    return tree.unflatten(parts)
