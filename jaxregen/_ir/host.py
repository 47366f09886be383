"""An interpreter in NumPy, for checks that take a few steps and must not wait for a compiler.

Every array has one more axis than its node, at the back: the lanes, or 1 if they all agree.
"""

import functools
import string
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.typing import ArrayLike
from scipy import special

from jaxregen._base.types import Known, Node
from jaxregen._ir.graph import (
    Graph,
    Nodes,
    Op,
    Shape,
    assign,
    graph_of,
    primitives_in,
    scan_parts,
)
from jaxregen._ir.layout import Values
from jaxregen._ir.loops import apply_bounded, endless_loop, has_loop
from jaxregen._ir.primitives import TABLE

#: The least uniform of the stream, and the distance of the greatest from 1.
EDGE = 2.0**-53
_MOST_COPIED = 20_000


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Integers round towards 0, and a division by 0 sets every bit."""
    if top.dtype.kind == "f":
        return top / bottom
    return np.where(bottom == 0, ~np.zeros_like(top), (top - np.fmod(top, bottom)) // bottom)


def _remainder(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    rest = np.fmod(top, bottom)
    return rest if top.dtype.kind == "f" else np.where(bottom == 0, top, rest)


def _convert(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A float that is too large for an integer type saturates, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x
    least, most = (dtype.type(end) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
    inside = np.where((x > least) & (x < most), x, 0).astype(dtype)
    return np.where(x >= most, most, np.where(x <= least, least, inside))


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = np.where(which if which.dtype == bool else which >= index, case, chosen)
    return chosen


_SAME_NAME = "abs add ceil exp expm1 floor log1p sign sqrt square tanh"
#: By primitive: a function of the operands.
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, name) for name, traits in TABLE.items() if traits.libm},
    **{name: getattr(special, traits.scipy) for name, traits in TABLE.items() if traits.scipy},
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "jaxregen_direct": np.zeros_like,
    "le": np.less_equal,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    # NumPy's own log and power may be vectorised, and then differ from C's in the last bit.
    "log": lambda x: special.xlogy(1.0, x),
    "logistic": special.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.float_power,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}


class HostInterpreter:
    """Computes `targets`, a tree of nodes of `graph`, from a state and uniforms."""

    def __init__(self, graph: Graph, values: Values, targets: Nodes) -> None:
        self._graph, self._targets = graph, targets
        #: What is the same in every call. It gains each such node that a call has computed.
        self._standing = _in_all_lanes(assign(graph.inputs[0], values) | graph.constants)

    def __call__(self, state: Sequence[np.ndarray], uniforms: Sequence[np.ndarray]) -> Any:
        graph, lanes = self._graph, [*uniforms, *state, np.zeros(1)][0].shape[-1]
        known = self._standing | dict(zip(graph.inputs[1], state, strict=bool(state)))
        known |= dict(zip(graph.uniforms, uniforms, strict=bool(uniforms)))
        _compute(graph, jax.tree.leaves(self._targets), known)
        self._standing = {node: known[node] for node in known.keys() - graph.varying}
        return jax.tree.map(lambda node: _widen(known[node], lanes), self._targets)


def _in_all_lanes(arrays: Known) -> dict[Node, np.ndarray]:
    return {node: np.asarray(array)[..., None] for node, array in arrays.items()}


@np.errstate(all="ignore")
def _compute(graph: Graph, targets: list[Node], known: dict[Node, np.ndarray]) -> None:
    """Add `targets` to `known`, on demand: a side of a branch that no lane takes is skipped."""
    avals, pending = graph.avals, list(targets)
    while pending:
        if pending[-1] in known:
            pending.pop()
            continue
        op = graph.producer[pending[-1]]
        inputs = op.inputs if graph.branch_of(op) is None else _taken(op, known)
        if missing := [node for node in inputs if node not in known]:
            pending += missing
            continue
        results = apply_on_host(op, [known[node] for node in inputs], avals[op.outputs[0]])
        for node, result in zip(op.outputs, results, strict=True):
            result = np.asarray(result, avals[node].dtype)
            if result.shape[:-1] != avals[node].shape:
                result = np.broadcast_to(result, (*avals[node].shape, result.shape[-1]))
            known[node] = result


def _taken(select: Op, known: dict[Node, np.ndarray]) -> tuple[Node, ...]:
    """The operands that a select needs: first its condition, and then the sides that are taken."""
    condition, no, yes = select.inputs
    if condition not in known:
        return (condition,)
    return condition, yes if known[condition].all() else no, yes if known[condition].any() else no


def can_step(graph: Graph, targets: Nodes) -> bool:
    """False if an extreme input might keep a loop going, or would reach code outside JAX; or if
    the copies that NumPy makes of long arrays would take longer than the run."""
    ops = graph.needed(targets)
    names = {name for op in ops for name in primitives_in(op)}
    if any(name == "while" or "callback" in name or "random" in name for name in names):
        return False
    updates = (op for op in ops if op.traits.updates)
    return sum(graph.avals[op.outputs[0]].size for op in updates) <= _MOST_COPIED


def fresh_uniforms(graph: Graph, random: np.random.Generator, lanes: int) -> list[np.ndarray]:
    return [random.uniform(EDGE, 1 - EDGE, (*shape, lanes)) for shape in graph.uniform_shapes()]


def _widen(array: np.ndarray, lanes: int) -> np.ndarray:
    wide = array.shape[-1] == lanes
    return array if wide else np.broadcast_to(array, (*array.shape[:-1], lanes))


def apply_on_host(op: Op, arrays: list[np.ndarray], aval: ShapedArray) -> Sequence[np.ndarray]:
    """An operation that has no rule here is left to JAX."""
    name, traits, params = op.name, op.traits, op.params
    if name in ELEMENTWISE:
        return [ELEMENTWISE[name](*arrays)]
    if traits.identity:
        return arrays
    if (
        traits.reduces
        and arrays[0].size
        and isinstance(rule := ELEMENTWISE[traits.reduces], np.ufunc)
    ):
        return [rule.reduce(arrays[0], axis=tuple(params["axes"]))]
    lanes = max((array.shape[-1] for array in arrays), default=1)
    x = arrays[0] if arrays else np.zeros(1)
    match name:
        case "convert_element_type":
            return [_convert(x, aval.dtype)]
        case "round" if params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return [np.rint(x)]
        case "round":
            return [np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))]
        case "integer_pow":
            return [x ** params["y"]]
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=False))
            return [x.reshape(*(sizes.get(axis, 1) for axis in range(aval.ndim)), lanes)]
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return [x.reshape(*aval.shape, lanes)]
        case "transpose":
            return [x.transpose(*params["permutation"], aval.ndim)]
        case "rev":
            return [np.flip(x, tuple(params["dimensions"]))]
        case "slice":
            strides = params["strides"] or [1] * aval.ndim
            return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "concatenate":
            return [np.concatenate([_widen(a, lanes) for a in arrays], params["dimension"])]
        case "stack":
            return [np.stack([_widen(a, lanes) for a in arrays], params["axis"])]
        case "unstack":
            return list(map(np.asarray, np.moveaxis(x, params["axis"], 0)))
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "iota":
            return [np.indices(aval.shape)[params["dimension"]][..., None]]
        case "argmax" | "argmin":
            return [getattr(np, name)(x, axis=params["axes"][0])]
        case "cumsum" if not params["reverse"]:
            return [np.cumsum(x, params["axis"])]
        case "dot_general":
            left, right = (array.astype(aval.dtype, copy=False) for array in arrays)
            return [_dot(left, right, params["dimension_numbers"])]
        case "dynamic_slice":
            return [x[_places(x, arrays[1:], aval.shape)]]
        case "dynamic_update_slice":
            whole = np.array(_widen(x, lanes))
            whole[_places(whole, arrays[2:], arrays[1].shape[:-1])] = arrays[1]
            return [whole]
        case "scatter-add" | "scatter" if _is_by_entry(op, arrays):
            return [_scatter(op, np.array(_widen(x, lanes)), arrays[1], arrays[2])]
        case "scan" if params["length"]:
            return _scan(op, arrays, lanes)
        case "gather" if x.ndim == arrays[1].shape[-2] + 1 == 2 and params["slice_sizes"] == (1,):
            return [_gather(op, x, arrays[1][..., 0, :]).reshape(*aval.shape, lanes)]
    axes = tuple(None if array.shape[-1] == 1 else 0 for array in arrays)
    plain = [x[..., 0] if x.shape[-1] == 1 else np.moveaxis(x, -1, 0) for x in arrays]
    results, endless = _in_jax(op, axes, lanes)(*plain)
    if np.any(endless):
        raise endless_loop()
    return results


@functools.lru_cache(maxsize=1024)
def _in_jax(op: Op, axes: tuple[int | None, ...], lanes: int) -> jax.stages.Wrapped:
    """A rare operation is compiled on its own."""

    def one_lane(*arrays: jax.Array) -> tuple[Sequence[ArrayLike], ArrayLike]:
        return apply_bounded(op, arrays, np.True_) if has_loop(op) else (op(*arrays), False)

    return jax.jit(jax.vmap(one_lane, in_axes=axes, out_axes=-1, axis_size=lanes))


def _scan(op: Op, arrays: list[np.ndarray], lanes: int) -> list[np.ndarray]:
    body, (fixed, count) = graph_of(op.params["jaxpr"]), scan_parts(op.params)
    shared = _in_all_lanes(body.constants)
    carry, turns, rows = arrays[fixed : fixed + count], range(op.params["length"]), {}
    for turn in reversed(turns) if op.params["reverse"] else turns:
        given = [*arrays[:fixed], *carry, *(x[turn] for x in arrays[fixed + count :])]
        _compute(body, body.outputs, known := shared | dict(zip(body.inputs, given, strict=True)))
        results = [known[node] for node in body.outputs]
        carry, rows[turn] = results[:count], [_widen(x, lanes) for x in results[count:]]
    return carry + [np.stack(each) for each in zip(*map(rows.get, turns), strict=True)]


def _is_by_entry(op: Op, arrays: list[np.ndarray]) -> bool:
    """Whether a scatter sets or adds to single entries of a vector."""
    plain = op.name == "scatter-add" or op.params["update_jaxpr"] is None
    vector = arrays[0].ndim == 2 and arrays[1].shape[-2] == 1
    return plain and vector and not op.params["dimension_numbers"].update_window_dims


def _gather(op: Op, x: np.ndarray, places: np.ndarray) -> np.ndarray:
    clamped = _clamp(places, len(x) - 1)
    found = x[clamped, np.arange(x.shape[-1])]
    if op.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return found
    return np.where(clamped == places, found, np.asarray(op.params["fill_value"], x.dtype))


def _clamp(index: np.ndarray, most: int) -> np.ndarray:
    return np.clip(index, 0, min(most, np.iinfo(index.dtype).max)).astype(np.intp)


def _scatter(op: Op, x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    places, lanes, updates = np.broadcast_arrays(indices[..., 0, :], np.arange(x.shape[1]), updates)
    if op.params["mode"] == jax.lax.GatherScatterMode.CLIP:
        places = _clamp(places, len(x) - 1)
    inside = (places >= 0) & (places < len(x))
    if op.name == "scatter":
        x[places[inside], lanes[inside]] = updates[inside]
    else:
        np.add.at(x, (places[inside], lanes[inside]), updates[inside])
    return x


def _places(x: np.ndarray, starts: list[np.ndarray], shape: Shape) -> tuple[np.ndarray, ...]:
    grids = np.indices(shape, sparse=True)
    places = (
        grid[..., None] + _clamp(start, length - size)
        for grid, start, length, size in zip(grids, starts, x.shape, shape, strict=False)
    )
    return (*places, np.arange(x.shape[-1]))


def _dot(left: np.ndarray, right: np.ndarray, numbers: jax.lax.DotDimensionNumbers) -> np.ndarray:
    (summed, others), (shared, partners) = numbers
    first = list(string.ascii_lowercase[: left.ndim - 1])
    second = list(string.ascii_uppercase[: right.ndim - 1])
    for mine, theirs in zip([*summed, *shared], [*others, *partners], strict=True):
        second[theirs] = first[mine]
    free = [axis for axis in first + second if (axis in first) != (axis in second)]
    kept = "".join([first[axis] for axis in shared] + free)
    return np.einsum(f"{''.join(first)}...,{''.join(second)}...->{kept}...", left, right)
