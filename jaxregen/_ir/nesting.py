"""Lifts draws out of the branches and loops of a step, where the engine could not see them.

A branch becomes a select between its sides, whose scores and requirements count only if it is
taken. A loop stays a loop, makes its uniforms from a seed, and hands out the sum of its notes. It
is written twice: as it runs, and with its outcomes held fixed, which gives the tangents of a score.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxregen._base.indexing import selected
from jaxregen._base.markers import (
    DIRECT,
    FROZEN,
    NOTE,
    ORDER,
    OUTCOME,
    branching,
    detach,
    order_key,
    shared_sample,
)
from jaxregen._base.stretching import seed_shape, stretched
from jaxregen._base.types import Array, Node
from jaxregen._ir.graph import Graph, Op, assign, called_by, draws, graph_of, nested, scan_parts
from jaxregen._model.draw import Record, within

# A scan this short is unrolled.
_SHORT = 4
#: The conditions of the branches round an operation.
_Branches: TypeAlias = tuple[jax.Array, ...]
_Whole: TypeAlias = "tuple[list[Array], _Notes, Array]"
_SUMS = ("log_densities", "impossible", "supports")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Check:
    holds: Any
    message: str = dataclasses.field(metadata={"static": True})


def flattened(graph: Graph, arguments: Sequence[object]) -> Graph:
    """`graph`, whose outputs are `Outputs`, with every draw at its top level."""
    if not any(map(draws, graph.ops)):
        return graph

    def again(*arguments: object) -> Any:
        record = Record()
        known = _run(graph, assign(graph.inputs, arguments), record, ())
        outputs = jax.tree.map(known.__getitem__, graph.outputs)
        return outputs._replace(
            log_density=sum(record.log_densities, outputs.log_density),
            impossible=sum(record.impossible, outputs.impossible),
            supports=outputs.supports + record.supports,
            checks=outputs.checks + [Check(*check) for check in record.checks],
        )

    return Graph(again, *arguments)


class _Notes(NamedTuple):
    """What a loop carries for its draws."""

    #: The number of uniforms made so far.
    drawn: ArrayLike
    #: By kind and message.
    totals: dict[tuple[str, str], Array]


@dataclasses.dataclass
class _Loop:
    """Stands in for the `Record` inside a loop."""

    seed: jax.Array
    notes: _Notes
    #: Whether the outcomes of draws are held fixed.
    held: bool
    #: The conditions of the branches round the loop.
    taken: _Branches

    def uniform(self, shape: tuple[int, ...], light: bool | None, branches: _Branches) -> jax.Array:
        first = self.notes.drawn
        self.notes = self.notes._replace(drawn=first + math.prod(shape))
        return stretched(self.seed, first, shape)

    def note(self, kind: str, value: ArrayLike, message: str = "") -> None:
        old = self.notes.totals[kind, message]
        new = (
            jnp.logical_and(old, value)
            if kind == "checks"
            else old + jnp.sum(value).astype(old.dtype)
        )
        self.notes = self.notes._replace(totals=self.notes.totals | {(kind, message): new})


#: Where the draws of what is being run again go.
_Sink: TypeAlias = Record | _Loop


def _run(
    graph: Graph, known: dict[Node, Array], sink: _Sink, branches: _Branches
) -> dict[Node, Array]:
    known = known | graph.constants
    for node, light in zip(graph.uniforms, graph.lights, strict=True):
        known[node] = sink.uniform(graph.avals[node].shape, light, branches)
    for op in graph.with_printing():
        apply = _print if op in graph.printing else _apply
        results = apply(op, [known[node] for node in op.inputs], sink, branches)
        for node, result in zip(op.outputs, results, strict=True):
            known[node] = lax.stop_gradient(result) if node in graph.stopped else result
    return known


def _call(
    body: ClosedJaxpr | Graph, arguments: Sequence[Array], sink: _Sink, branches: _Branches
) -> list[Array]:
    graph = graph_of(body)
    known = _run(graph, dict(zip(graph.inputs, arguments, strict=True)), sink, branches)
    return [jnp.asarray(known[node], graph.avals[node].dtype) for node in graph.outputs]


def _apply(op: Op, xs: list[Array], sink: _Sink, branches: _Branches) -> list[Array]:
    if op.primitive is NOTE:
        kind = op.params["kind"]
        sink.note(kind, within(branches, kind, xs[0]), op.params["message"])
        return xs
    if op.primitive is OUTCOME and isinstance(sink, _Loop):
        return [detach(xs[0])] if sink.held else xs
    if op.primitive is OUTCOME:
        return [OUTCOME.bind(xs[0], **op.params)]
    if op.primitive in (FROZEN, ORDER):
        return [(detach if op.primitive is FROZEN else order_key)(xs[0])]
    if not draws(op):
        return op(*xs)
    if op.name == "cond":
        return _branches(op, xs, sink, branches)
    if op.name == "scan" and 0 < op.params["length"] <= _SHORT:
        return _unroll(op, xs, sink, branches)
    if op.name in ("scan", "while"):
        if isinstance(sink, _Loop):
            return _inner_loop(op, xs, sink, branches)
        return _outer_loop(op, xs, sink, branches)
    if op.traits.call and not op.traits.own_rule:
        return _call(called_by(op), xs, sink, branches)
    raise shared_sample()


def _print(op: Op, xs: list[Array], sink: _Sink, branches: _Branches) -> list[Array]:
    """Debugging output appears once, and only from a branch that is taken."""

    def show() -> None:
        op(*xs)

    if isinstance(sink, _Loop):
        branches = (*sink.taken, *branches, jnp.asarray(not sink.held))
    lax.cond(functools.reduce(jnp.logical_and, branches, True), show, lambda: None)
    return []


def _branches(op: Op, xs: list[Array], sink: _Sink, branches: _Branches) -> list[Array]:
    bodies, results = op.params["branches"], None
    for number, body in enumerate(bodies):
        taken = branching(jnp.clip(xs[0], 0, len(bodies) - 1) == number)
        own = _call(body, xs[1:], sink, (*branches, taken))
        results = own if results is None else selected(taken, own, results)
    return results or []


def _unroll(op: Op, xs: list[Array], sink: _Sink, branches: _Branches) -> list[Array]:
    (fixed, count), turns, rows = scan_parts(op.params), range(op.params["length"]), {}
    carry = xs[fixed : fixed + count]
    for turn in reversed(turns) if op.params["reverse"] else turns:
        arguments = [*xs[:fixed], *carry, *(jnp.asarray(x)[turn] for x in xs[fixed + count :])]
        results = _call(op.params["jaxpr"], arguments, sink, branches)
        carry, rows[turn] = results[:count], results[count:]
    return carry + [jnp.stack(each) for each in zip(*map(rows.get, turns), strict=True)]


def _outer_loop(op: Op, xs: list[Array], record: Record, branches: _Branches) -> list[Array]:
    seed, empty = record.uniform(seed_shape(), None, ()), _no_notes(op, np.uint32(0))
    results, notes = _run_loop(op, xs, _Loop(seed, empty, False, branches), branches)
    direct, held = _run_loop(op, xs, _Loop(seed, empty, True, branches), branches)
    for kind, message in empty.totals:
        source = notes if kind == "checks" else held
        record.note(kind, within(branches, kind, source.totals[kind, message]), message)
    # A loop's result may have atoms, as a sum of no terms has.
    outcomes = [OUTCOME.bind(result, discrete=True) for result in results]
    return [outcome + DIRECT.bind(other) for outcome, other in zip(outcomes, direct, strict=True)]


def _inner_loop(op: Op, xs: list[Array], outer: _Loop, branches: _Branches) -> list[Array]:
    inner = _Loop(outer.seed, _no_notes(op, outer.notes.drawn), outer.held, outer.taken + branches)
    results, notes = _run_loop(op, xs, inner, branches)
    outer.notes = outer.notes._replace(drawn=notes.drawn)
    for (kind, message), total in notes.totals.items():
        outer.note(kind, within(branches, kind, total), message)
    return results


def _run_loop(
    op: Op, xs: list[Array], loop: _Loop, branches: _Branches
) -> tuple[list[Array], _Notes]:
    def turn(
        body: ClosedJaxpr | Graph, arguments: list[Array], notes: _Notes
    ) -> tuple[list[Array], _Notes]:
        sink = dataclasses.replace(loop, notes=notes)
        return _call(body, arguments, sink, ()), sink.notes

    if op.name == "scan":
        fixed, count = scan_parts(op.params)

        def step(
            carry: tuple[list[Array], _Notes], rows: list[Array]
        ) -> tuple[tuple[list[Array], _Notes], list[Array]]:
            results, notes = turn(op.params["jaxpr"], [*xs[:fixed], *carry[0], *rows], carry[1])
            return (results[:count], notes), results[count:]

        first, options = (xs[fixed : fixed + count], loop.notes), ("length", "reverse")
        (last, notes), stacks = lax.scan(
            step, first, xs[fixed + count :], **{name: op.params[name] for name in options}
        )
        return [*last, *stacks], notes
    tested, fixed = op.params["cond_nconsts"], op.params["cond_nconsts"] + op.params["body_nconsts"]

    def with_test(carry: list[Array], notes: _Notes) -> _Whole:
        (goes_on,), notes = turn(op.params["cond_jaxpr"], [*xs[:tested], *carry], notes)
        # In a branch that is not taken, the loop might never end.
        return carry, notes, functools.reduce(jnp.logical_and, branches, goes_on)

    def body(whole: _Whole) -> _Whole:
        return with_test(*turn(op.params["body_jaxpr"], [*xs[tested:fixed], *whole[0]], whole[1]))

    last, notes, _ = lax.while_loop(lambda whole: whole[2], body, with_test(xs[fixed:], loop.notes))
    return last, notes


def _no_notes(op: Op, count: ArrayLike) -> _Notes:
    notes = (each.params for each in nested(op) if each.primitive is NOTE)
    keys = ((note["kind"], note["message"]) for note in notes)
    return _Notes(
        count, {key: jnp.zeros(()) if key[0] in _SUMS else jnp.array(True) for key in keys}
    )
