"""Makes every `while_loop` end, and keeps it from running where its result is not used.

Lanes in a vector all take every branch, and stay in a loop until the last has left it. So a loop
could run on values for which the model never meant it to. Here each loop gets a predicate, which is
false in a branch that is not taken, and a limit on its iterations.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import selected
from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.dataflow import walk
from jaxregen._ir.graph import (
    Graph,
    Nodes,
    Op,
    assign,
    called_by,
    graph_of,
    primitives_in,
    scan_parts,
)

#: A loop that reaches this many iterations is taken to be endless.
MOST_ITERATIONS = 10_000_000
# Beyond this many paths to a node, only the conditions that they share are kept.
_MOST_PATHS = 8
#: A boolean, which may be traced.
Flag: TypeAlias = Array | np.bool_ | bool
_Result = TypeVar("_Result")
#: The `branching` conditions on the way to a node, each with the value that it must have.
_Path: TypeAlias = frozenset[tuple[Node, bool]]


def endless_loop() -> ModelError:
    return ModelError(
        f"A while_loop in the model had not ended after {MOST_ITERATIONS:,} iterations. Check that "
        "its condition becomes false for every state and draw, also where a value is NaN or "
        "infinite. A step that needs so many iterations should be split into several steps."
    )


def has_loop(op: Op) -> bool:
    return "while" in primitives_in(op)


def bounded(
    function: Callable[..., _Result], fixed: object, *varying: object, live: Flag = True
) -> tuple[_Result, Flag]:
    """`function(fixed, *varying)`, and whether a loop in it was cut off.

    Unless `live`, loops do not run. Those that depend on `fixed` alone ignore that, so that a back
    end can still compute them once.
    """
    graph = Graph(function, fixed, *varying)
    known = assign(graph.inputs, (fixed, varying))
    return evaluate(graph, graph.outputs, known, live, graph.varying)


def evaluate(
    graph: Graph, targets: Nodes, known: Known, live: Flag = True, varying: set[Node] | None = None
) -> tuple[Any, Flag]:
    """As `Graph.evaluate`, with whether a loop was cut off."""
    ops = graph.needed(targets, known)
    loops = set(filter(has_loop, ops))
    paths = _paths(graph, ops, targets) if loops else {}
    flags: list[tuple[Op, Flag]] = []

    def apply(op: Op, *arguments: Array) -> list[Array]:
        if op not in loops:
            return op(*arguments)
        once = varying is not None and op.outputs[0] not in varying
        at_hand = known.keys() - (varying if once and varying else set())

        def is_taken(path: _Path) -> Flag:
            usable = [(node, side) for node, side in sorted(path) if node in at_hand]
            return functools.reduce(jnp.logical_and, [known[n] == s for n, s in usable], True)

        used = functools.reduce(jnp.logical_or, map(is_taken, paths[op]))
        results, endless = apply_bounded(op, arguments, used if once else used & live)
        flags.append((op, endless))
        return results

    results, endless = graph.evaluate(targets, known, apply), np.False_
    # Through the same selects as its results, so that a loop stays inside its branch.
    for op, own in flags:
        for path in paths[op]:
            flag = own
            for node, side in sorted(path, reverse=True):
                flag = selected(known[node], *((flag, np.False_) if side else (np.False_, flag)))
            endless = endless | flag
    return results, endless


def evaluate_with_output(
    graph: Graph, targets: Nodes, known: Known, live: Flag
) -> tuple[Any, Flag]:
    """`evaluate`, and then the graph's debugging output."""
    wanted = targets, [op.inputs for op in graph.printing]
    (results, arguments), endless = evaluate(graph, wanted, known, live)
    for op, xs in zip(graph.printing, arguments, strict=True):
        apply_bounded(op, xs, live)
    return results, endless


def apply_bounded(op: Op, xs: Sequence[Array], live: Flag) -> tuple[list[Array], Flag]:
    """The results of one operation, and whether a loop in it was cut off."""
    if op.name == "while":
        return _while(op, list(xs), live)
    if op.name == "cond":
        which = jnp.clip(xs[0], 0, len(op.params["branches"]) - 1)

        def branch(
            number: int, body: ClosedJaxpr | Graph, which: Array, live: Flag, *xs: Array
        ) -> tuple[list[Array], Flag]:
            return _call(body, xs, live & (which == number))

        branches = [functools.partial(branch, *pair) for pair in enumerate(op.params["branches"])]
        return lax.switch(which, branches, which, live, *xs[1:])
    if op.name == "scan":
        return _scan(op, list(xs), live)
    if op.traits.call:
        return _call(called_by(op), xs, live)
    return op(*xs), np.False_


def _call(body: ClosedJaxpr | Graph, xs: Sequence[Array], live: Flag) -> tuple[list[Array], Flag]:
    graph = graph_of(body)
    known = dict(zip(graph.inputs, xs, strict=True))
    results, endless = evaluate_with_output(graph, graph.outputs, known, live)
    kinds = (graph.avals[node].dtype for node in graph.outputs)
    return [jnp.asarray(x, kind) for x, kind in zip(results, kinds, strict=True)], endless


def _while(op: Op, xs: list[Array], live: Flag) -> tuple[list[Array], Flag]:
    tested = op.params["cond_nconsts"]
    fixed = tested + op.params["body_nconsts"]

    def test(carry: list[Array], count: Array) -> tuple[Array, Array, Flag]:
        allowed = live & (count < MOST_ITERATIONS)
        (goes_on,), endless = _call(op.params["cond_jaxpr"], xs[:tested] + carry, allowed)
        return allowed & (jnp.any(goes_on) | endless), goes_on, endless

    def body(whole: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        (carry, count), (running, goes_on, in_test) = whole, test(*whole)
        after, in_body = _call(op.params["body_jaxpr"], xs[tested:fixed] + carry, running)
        if goes_on.ndim:  # The `vmap` of a loop: each element stops by itself.
            masks = (lax.broadcast_in_dim(goes_on, x.shape, range(goes_on.ndim)) for x in carry)
            after = list[Array](map(lax.select, masks, after, carry))
        return after, jnp.where(
            jnp.logical_or(in_test, in_body), np.int32(MOST_ITERATIONS), count + 1
        )

    last, count = lax.while_loop(
        lambda whole: test(*whole)[0], body, (xs[fixed:], np.zeros((), np.int32))
    )
    return last, count >= MOST_ITERATIONS


def _scan(op: Op, xs: list[Array], live: Flag) -> tuple[list[Array], Flag]:
    fixed, count = scan_parts(op.params)

    def body(
        whole: tuple[list[Array], Array], rows: list[Array]
    ) -> tuple[tuple[list[Array], Array], list[Array]]:
        carry, before = whole
        results, endless = _call(op.params["jaxpr"], xs[:fixed] + carry + rows, live & ~before)
        return (results[:count], before | endless), results[count:]

    first = xs[fixed : fixed + count], np.zeros((), bool)
    options = {name: op.params[name] for name in ("length", "reverse")}
    (last, endless), stacks = lax.scan(body, first, xs[fixed + count :], **options)
    return last + stacks, endless


def _simplified(paths: set[_Path]) -> list[_Path]:
    """Without the conditions that make no difference, as where both sides of a later branch use a
    loop. Its flag would else wait for that branch, and the loop would have to run again for it."""

    def shortened(path: _Path) -> _Path:
        for node, side in sorted(path, reverse=True):
            rest = path - {(node, side)}
            path = rest if any(other <= rest | {(node, not side)} for other in paths) else path
        return path

    paths = set(map(shortened, paths))
    return [path for path in paths if not any(other < path for other in paths)]


def _paths(graph: Graph, ops: list[Op], targets: Nodes) -> dict[Op, list[_Path]]:
    """For each operation, the ways through selects by which `targets` use it."""
    found: dict[Op, list[_Path]] = {}

    def transfer(op: Op, paths: Mapping[Node, set[_Path]]) -> dict[Node, set[_Path]]:
        every = set[_Path]().union(*(paths.get(node, ()) for node in op.outputs))
        own = _simplified(every)
        own = own if len(own) <= _MOST_PATHS else [frozenset.intersection(*own)]
        found[op], condition = sorted(own, key=sorted), graph.branch_of(op)
        after = {node: set(paths.get(node, ())) for node in op.inputs}
        for place, node in enumerate(op.inputs):
            if place and condition is not None and graph.avals[condition].shape == ():
                after[node].update(path | {(condition, place == 2)} for path in own)
            else:
                after[node].update(own)
        return after

    walk(ops, {node: {_Path()} for node in jax.tree.leaves(targets)}, transfer, backward=True)
    return found
