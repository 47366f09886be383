"""Partial evaluation of a graph, into one term for each entry of each array.

An event model's step is written for any event, with indices that are known only as it runs. With
the event fixed, most of it folds away, and what is left reads and writes a few known entries.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax.core import ShapedArray

from jaxregen._base.types import Node
from jaxregen._ir.graph import Graph, Op, called_by
from jaxregen._ir.host import apply_on_host
from jaxregen._ir.terms import Term, Terms, combinations

#: An array of `Term` objects.
Entries = np.ndarray
_READS, _WRITES = ("dynamic_slice", "gather"), ("dynamic_update_slice", "scatter", "scatter-add")


class Unspecializable(Exception):
    """The graph has an operation that cannot be taken entry by entry. The message names it."""


def entries(shape: tuple[int, ...], each: Callable[[tuple[int, ...]], Term]) -> Entries:
    found = np.empty(shape, object)
    for index in np.ndindex(shape):
        found[index] = each(index)
    return found


def specialized(
    terms: Terms, graph: Graph, given: Mapping[Node, Entries], targets: Sequence[Node]
) -> list[Entries]:
    """The entries of `targets`. Any node that they need and that no operation makes is `given`."""
    known = dict(given)

    def read(node: Node) -> Entries:
        if node not in known:
            array, dtype = np.asarray(graph.constants[node]), graph.avals[node].dtype
            known[node] = entries(array.shape, lambda i: terms.constant(array[i], dtype))
        return known[node]

    for op in graph.needed(targets, known):
        results = _apply(terms, op, list(map(read, op.inputs)), graph.avals[op.outputs[0]])
        for node, result in zip(op.outputs, results, strict=True):
            known[node] = np.broadcast_to(result, graph.avals[node].shape)
    return list(map(read, targets))


def _apply(terms: Terms, op: Op, arrays: list[Entries], aval: ShapedArray) -> Sequence[Entries]:
    traits = op.traits
    if traits.identity:
        return arrays
    if traits.call:
        body = called_by(op)
        return specialized(terms, body, dict(zip(body.inputs, arrays, strict=True)), body.outputs)
    if traits.elementwise or op.name in ("convert_element_type", "select_n"):
        arrays = list(np.broadcast_arrays(*arrays))
        return [
            entries(
                aval.shape, lambda i: terms.apply(op, *(x[i] for x in arrays), dtype=aval.dtype)
            )
        ]
    if op.name == "iota":
        return [
            entries(aval.shape, lambda i: terms.constant(i[op.params["dimension"]], aval.dtype))
        ]
    if traits.moves_data:
        pool, numbers = _numbered(arrays)
        return [pool[found[..., 0], ...] for found in apply_on_host(op, numbers, _of_numbers(aval))]
    if op.name in _READS + _WRITES:
        return [_indexed(terms, op, arrays, aval)]
    if traits.reduces in ("add", "and", "or", "max", "min") and arrays[0].size:
        combine = functools.partial(terms.apply, traits.reduces)
        return [_along(arrays[0], op.params["axes"], lambda row: functools.reduce(combine, row))]
    if op.name in ("argmax", "argmin"):
        return [_along(arrays[0], op.params["axes"], functools.partial(_place_of, terms, op))]
    if op.name == "cumsum" and not op.params["reverse"]:
        add = np.frompyfunc(functools.partial(terms.apply, "add"), 2, 1)
        return [add.accumulate(arrays[0], op.params["axis"])]
    raise Unspecializable(op.name)


def _along(
    array: Entries, axes: Sequence[int], reduce: Callable[[Sequence[Term]], Term]
) -> Entries:
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = moved.shape[: moved.ndim - len(axes)]
    return entries(shape, lambda index: reduce(moved[(*index, ...)].ravel().tolist()))


def _place_of(terms: Terms, op: Op, row: Sequence[Term]) -> Term:
    """Of the first of the greatest, or of the least."""
    best, place = row[0], terms.constant(0, op.params["index_dtype"])
    for index, term in enumerate(row[1:], 1):
        better = terms.apply("gt" if op.name == "argmax" else "lt", term, best, dtype=bool)
        best = terms.where(better, term, best)
        place = terms.where(better, terms.constant(index, place.dtype), place)
    return place


def _numbered(arrays: Sequence[Entries]) -> tuple[Entries, list[np.ndarray]]:
    """All the entries in one pool; and arrays of their numbers in it, as the host takes them."""
    ends = np.cumsum([array.size for array in arrays])
    numbers = [
        np.arange(e - x.size, e).reshape(*x.shape, 1) for x, e in zip(arrays, ends, strict=True)
    ]
    return np.concatenate([array.ravel() for array in arrays]), numbers


def _of_numbers(aval: ShapedArray) -> ShapedArray:
    return ShapedArray(aval.shape, np.dtype(np.int64))


def _indexed(terms: Terms, op: Op, arrays: list[Entries], aval: ShapedArray) -> Entries:
    """A read or a write at indices. The host tries it on the entries' numbers, for each case."""
    is_data = [place == 0 for place in range(len(arrays))]
    if op.name in _WRITES:
        is_data[1 if op.name == "dynamic_update_slice" else 2] = True
    data = [array for array, own in zip(arrays, is_data, strict=True) if own]
    most = max(arrays[0].shape, default=1)
    indices = {
        place: entries(array.shape, lambda i, array=array: terms.bounded(array[i], most))
        for place, array in enumerate(arrays)
        if not is_data[place]
    }
    distinct = list(dict.fromkeys(term for array in indices.values() for term in array.flat))
    if (columns := combinations(distinct)) is None or (
        op.params.get("update_jaxpr", None) and op.name == "scatter"
    ):
        raise Unspecializable(op.name)
    cases = math.prod(len(term.cases or ()) for term in distinct)

    def tried(op: Op, numbers: Sequence[np.ndarray]) -> np.ndarray:
        own = iter(numbers)
        operands = [
            np.reshape([columns[term] for term in indices[place].flat], (*array.shape, cases))
            if place in indices
            else next(own)
            for place, array in enumerate(arrays)
        ]
        found = np.asarray(apply_on_host(op, operands, _of_numbers(aval))[0])
        return np.broadcast_to(found, (*aval.shape, cases))

    def chosen(options: Entries) -> Entries:
        return entries(aval.shape, lambda i: _by_case(terms, distinct, options[i].tolist()))

    if op.name == "scatter-add":
        total, (_, updates) = data[0], data
        zeros, zero = np.zeros((*aval.shape, 1), int), terms.constant(0, aval.dtype)
        for place, update in enumerate(updates.flat):
            one = (np.arange(updates.size) == place).astype(int).reshape(*updates.shape, 1)
            added = chosen(np.array([zero, update])[tried(op, [zeros, one])])
            total = entries(aval.shape, lambda i, a=total, b=added: terms.apply("add", a[i], b[i]))
        return total
    pool, numbers = _numbered(data)
    if (fill := op.params.get("fill_value")) is not None:
        pool = np.append(pool, np.array([terms.constant(fill, aval.dtype)]))
        op = Op(op.primitive, {**op.params, "fill_value": len(pool) - 1}, op.inputs, op.outputs)
    return chosen(pool[tried(op, numbers)])


def _by_case(terms: Terms, indices: Sequence[Term], options: list[Term]) -> Term:
    """The one of `options`, which has an entry for each of the `combinations` of `indices`."""
    if all(option is options[0] for option in options):
        return options[0]
    cases = sorted(indices[0].cases or ())
    each = len(options) // len(cases)
    sides = [
        _by_case(terms, indices[1:], options[i * each : (i + 1) * each]) for i in range(len(cases))
    ]
    # What is written in one case was mostly read at the same index, which is then known.
    pairs = zip(cases, sides, strict=True)
    sides = [terms.given(x, indices[0], case) if sides.count(x) == 1 else x for case, x in pairs]
    found = usual = max(sides, key=sides.count)
    for case, side in zip(cases, sides, strict=True):
        if side is not usual:
            found = terms.where(terms.equals(indices[0], case), side, found)
    return found
