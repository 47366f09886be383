"""Compiles a graph, one operation at a time and in the program's order."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxregen._backends.native import control, expansions, indexing, library, scalars, shapes
from jaxregen._backends.native.arrays import Array, Builder, Deferred, Registers, single
from jaxregen._backends.native.code import Scalar, Unsupported
from jaxregen._backends.native.memory import Slot
from jaxregen._backends.native.scheduler import schedule
from jaxregen._base.markers import RECORD
from jaxregen._ir.analyses.ranges import Range, ranges_of
from jaxregen._ir.graph import Aval, Graph, Op, Params, Shape, called_by
from jaxregen._ir.primitives import TABLE, UNKNOWN

_TYPES = [np.dtype(letter) for letter in "?bBhHiIqQfd"]
_ARRAY_RULES = shapes.RULES | indexing.RULES
#: The rules for single primitives. Those for whole kinds are chosen by the table of primitives.
RULES = (scalars.RULES, _ARRAY_RULES, control.RULES, expansions.ELEMENTWISE, expansions.SHAPED)


def evaluate(
    b: Builder,
    graph: Graph,
    known: dict[int, Array],
    targets: Sequence[int],
    homes: Sequence[Slot | None] = (),
) -> list[Array]:
    """The arrays of `targets`, each in its home (the slot where a loop carries it) if free.

    `known` is emptied as it goes, which frees each array's memory after its last use.
    """
    ops = graph.needed(targets, known)
    given = {n: own for n, x in known.items() if (own := _known_range(b, x))}
    ranges = ranges_of(graph, ops, given)
    ops = schedule(graph, ops, targets, b.small, b.code.width == 1)
    places = dict(zip(targets, homes, strict=False))
    last = {node: op for op in ops for node in op.inputs} | dict.fromkeys(targets)
    for node in last.keys() & graph.constants.keys() - known.keys():
        known[node] = b.constant(graph.constants[node], graph.avals[node].dtype)
    for node in known.keys() - last.keys():
        del known[node]
    for op in ops:
        operands = [known[node] for node in op.inputs]
        for node in {node for node in op.inputs if last[node] is op}:
            del known[node]
        try:
            made = zip(op.outputs, _apply(b, graph, op, operands), strict=True)
        except (KeyError, TypeError) as error:  # Its parameters are not those that the rule knows.
            raise Unsupported(f"the primitive {op.name} of JAX {jax.__version__}") from error
        known |= {node: x for node, x in made if node in last}
        del made, operands
        for node in (node for node in op.outputs if node in ranges and node in known):
            _note_range(b, known[node], ranges[node])
        for node in places.keys() & op.outputs:
            _prefer_slot(b, known[node], places[node])
    results = [known[node] for node in targets]
    known.clear()
    return results


def call(
    b: Builder, graph: Graph, arguments: list[Array], homes: Sequence[Slot | None] = ()
) -> list[Array]:
    """A whole graph, on the leaves of its arguments. It empties `arguments`."""
    known = dict(zip(jax.tree.leaves(graph.inputs), arguments, strict=True))
    arguments.clear()
    return evaluate(b, graph, known, jax.tree.leaves(graph.outputs), homes)


def has_rule(name: str) -> bool:
    """Whether the primitive of this name can be compiled, in some of its forms."""
    traits = TABLE.get(name, UNKNOWN)
    general = traits.identity or traits.call or traits.libm or bool(traits.scipy)
    return general or any(name in rules for rules in RULES)


def _known_range(b: Builder, x: Array) -> Range | None:
    return b.code.range_of(x.at()) if isinstance(x.source, Registers) and not x.shape else None


def _note_range(b: Builder, x: Array, proven: Range) -> None:
    for number in x.source.items.values() if isinstance(x.source, Registers) else ():
        b.code.note_range(number, proven)


def _prefer_slot(b: Builder, x: Array, home: Slot | None) -> None:
    # A home is wide wherever a result that is stored there can be.
    if isinstance(x.source, Deferred) and home is not None and x.wide == (b.code.width > 1):
        x.source.home = home


def _apply(b: Builder, graph: Graph, op: Op, xs: list[Array]) -> list[Array]:
    name, outs = op.name, [graph.avals[node] for node in op.outputs]
    if name == "call_hi_primitive":
        # From JAX 0.12 on, functions such as `searchsorted` are one primitive that can expand.
        types = tuple((x.shape, x.dtype) for x in xs)
        return call(b, _trace_expansion(op.primitive.to_lojax, types, tuple(op.params.items())), xs)
    if op.primitive is RECORD:
        return [b.tapes[op.params["tape"]](op.params["kind"], xs[1:])]
    if not has_rule(name):
        raise Unsupported(f"the primitive {name}")
    for out in outs:
        if out.dtype not in _TYPES:
            raise Unsupported(f"the primitive {name} in {out.dtype}")
    if op.traits.identity:
        return xs
    if not any(out.size for out in outs):
        return [b.constant(np.zeros(out.shape), out.dtype) for out in outs]
    if rule := _scalar_rule(b, op, xs, outs[0]):
        return [b.mapped(rule, outs[0].dtype, *xs)]
    if name in _ARRAY_RULES:
        return [_ARRAY_RULES[name](b, xs, outs[0], **op.params)]
    if name in control.RULES:
        return control.RULES[name](call, b, xs, outs, **op.params)
    if op.traits.call:
        return call(b, called_by(op), xs)
    if name in expansions.SHAPED:
        types = tuple((x.shape, x.dtype) for x in xs)
        return call(
            b, _trace_expansion(expansions.SHAPED[name], types, tuple(op.params.items())), xs
        )
    raise Unsupported(f"the primitive {name} between these types")


def _scalar_rule(
    b: Builder, op: Op, xs: Sequence[Array], out: Aval
) -> Callable[..., Scalar] | None:
    """How to compute one element, if the operation is elementwise."""
    name, code = op.name, b.code
    if name == "bitcast_convert_type" and xs[0].dtype.itemsize != out.dtype.itemsize:
        return None
    if name == "mul" and any(x.dtype != out.dtype for x in xs):
        return None
    if name in scalars.RULES:
        return functools.partial(scalars.RULES[name], code, **op.params)
    expansion = expansions.ELEMENTWISE.get(name)
    if op in b.approximate and name in expansions.APPROXIMATE:
        expansion = expansions.APPROXIMATE[name]
    elif op.traits.libm or op.traits.scipy:
        return functools.partial(library.call, code, name)
    if expansion is None:
        return None
    types = tuple(((), x.dtype) for x in xs)
    graph = _trace_expansion(expansion, types, tuple(op.params.items()))
    return lambda *numbers: call(b, graph, list(map(single, numbers)))[0].at()


@functools.lru_cache(maxsize=1024)
def _trace_expansion(
    function: Callable[..., object],
    types: tuple[tuple[Shape, np.dtype], ...],
    params: tuple[tuple[str, object], ...],
) -> Graph:
    arguments: Params = dict(params)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return Graph(
            lambda *xs: function(*xs, **arguments), *(jax.ShapeDtypeStruct(*t) for t in types)
        )
