"""A traced function as a flat list of operations, which the engine analyses and rearranges."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

from jaxregen._base.component import is_traced
from jaxregen._base.markers import (
    BRANCH,
    CALLED,
    DIRECT,
    FROZEN,
    NOTE,
    ORDER,
    OUTCOME,
    UNIFORM,
    branching,
)
from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.dataflow import Feedback, reachable, walk
from jaxregen._ir.effects import prints, purify
from jaxregen._ir.primitives import SMOOTH_FUNCTIONS, TABLE, UNKNOWN, Traits

#: A node, or a pytree of them.
Nodes: TypeAlias = "Node | Iterable[Nodes] | Mapping[str, Nodes] | None"
Shape: TypeAlias = tuple[int, ...]
#: The settings of an operation, whose types depend on its primitive.
Params: TypeAlias = Mapping[str, Any]


class Aval(Protocol):
    """An abstract value: the shape and the type of an array."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Op:
    """One primitive applied to nodes, which are numbers that stand for arrays."""

    primitive: Primitive
    params: Params
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def traits(self) -> Traits:
        """Its row in the table of primitives."""
        return TABLE.get(self.primitive.name, UNKNOWN)

    def stops_tangent(self, scored: bool) -> bool:
        return self.primitive in (FROZEN, ORDER, OUTCOME if scored else DIRECT)

    def __call__(self, *arguments: Any) -> list[Array]:
        if self.primitive in (OUTCOME, FROZEN, ORDER):
            return list(arguments)
        if self.primitive is DIRECT:
            return [jax.numpy.zeros_like(arguments[0])]
        if self.primitive is BRANCH:  # The back end reads this mark.
            return [branching(arguments[0])]
        result = self.primitive.bind(*arguments, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]


class Graph:
    """`function` traced on abstract `arguments`, with jit calls inlined and repeats merged.

    `inputs` and `outputs` are the function's arguments and result with nodes for leaves.
    `uniforms` are further inputs: one node for each call of `uniform()` by a law.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._clear()
        inputs = [self._node(aval) for aval in closed.in_avals]
        self.inputs: Any = jax.tree.structure(arguments).unflatten(inputs)
        self.outputs: Any = jax.tree.structure(result).unflatten(self._inline(closed, inputs))

    def _clear(self) -> None:
        self.avals: list[ShapedArray] = []
        self.constants: Known = {}
        self.ops: list[Op] = []
        self.uniforms: list[Node] = []
        #: For each of `uniforms`, the `light` of its mark.
        self.lights: list[bool | None] = []
        self.producer: dict[Node, Op] = {}
        #: The nodes that the function passed to `stop_gradient`, which is left out of `ops`.
        self.stopped: set[Node] = set()
        #: The operations with `jax.debug` output in them, each with the number of `ops` before it.
        #: If one has results, `ops` has it too, without the output.
        self.printing: dict[Op, int] = {}
        self._seen: dict[Hashable, tuple[Node, ...]] = {}
        self._conditions: set[Node] = set()

    @property
    def feedback(self) -> Feedback:
        """Of a model's step: each leaf of the next state, with the input that it becomes."""
        return list(zip(self.outputs.state, self.inputs[1], strict=True))

    @functools.cached_property
    def varying(self) -> set[Node]:
        """The nodes that depend on more than the first argument, which is the model's numbers."""
        return self.downstream((self.inputs[1:], self.uniforms))

    def outcomes(self, discrete: bool | None = None) -> list[Node]:
        """The samples of all the draws, or of the discrete or the continuous ones."""
        draws = (op for op in self.ops if op.primitive is OUTCOME)
        return [op.outputs[0] for op in draws if discrete in (None, op.params["discrete"])]

    def downstream(
        self, sources: Nodes, held: Iterable[Node] = (), feedback: Feedback = ()
    ) -> set[Node]:
        """`sources`, and every node that depends on them other than through the nodes `held`."""
        held = set(held)

        def follow(op: Op) -> Iterable[Node]:
            return set(op.outputs) - held if held else op.outputs

        return reachable(self.ops, jax.tree.leaves(sources), follow, feedback)

    def upstream(self, targets: Nodes, feedback: Feedback = ()) -> set[Node]:
        """`targets`, and every node that they depend on."""
        leaves = jax.tree.leaves(targets)
        return reachable(self.ops, leaves, lambda op: op.inputs, feedback, backward=True)

    def needed(
        self, targets: Nodes, known: Container[Node] = (), feedback: Feedback = ()
    ) -> list[Op]:
        """The operations, in order, that compute `targets` from the `known` nodes."""
        found = set[Op]()

        def transfer(op: Op, wanted: Mapping[Node, bool]) -> dict[Node, bool]:
            for node in op.outputs:
                if node in wanted and node not in known:
                    found.add(op)
                    return dict.fromkeys(op.inputs, True)
            return {}

        seeds = dict.fromkeys(jax.tree.leaves(targets), True)
        walk(self.ops, seeds, transfer, feedback, backward=True)
        return sorted(found, key=lambda op: op.outputs[0])

    def evaluate(
        self, targets: Nodes, values: Known, apply: Callable[..., list[Array]] = Op.__call__
    ) -> Any:
        """The arrays of a tree of nodes. `values` holds the known nodes, and gains the rest."""
        values.update(self.constants)
        for op in self.needed(targets, values):
            results = apply(op, *(values[node] for node in op.inputs))
            values.update(zip(op.outputs, results, strict=True))
        return jax.tree.map(values.__getitem__, targets)

    def with_printing(self) -> list[Op]:
        """All the operations in their order, with those of `printing`."""
        places = self.printing | {op: place for place, op in enumerate(self.ops)}
        return sorted(places, key=places.__getitem__)

    def extend(self, function: Callable[..., Array], *nodes: Node) -> Node:
        """The node of a JAX function of `nodes`."""
        vars(self).pop("varying", None)
        types = (abstract(self.avals[node]) for node in nodes)
        return self._inline(jax.make_jaxpr(function)(*types), nodes)[0]

    def part(self, ops: list[Op], inputs: list[Node], outputs: list[Node]) -> "Graph":
        """Some of the operations, as a graph of their own."""
        part = copy.copy(self)
        part.ops, part.inputs, part.outputs = ops, inputs, outputs
        part.producer = {node: op for op in ops for node in op.outputs}
        return part

    def origin(self, node: Node) -> Node:
        """The node of which `node` is a broadcast, or else itself."""
        while (op := self.producer.get(node)) is not None and op.name == "broadcast_in_dim":
            node = op.inputs[0]
        return node

    def branch_of(self, op: Op) -> Node | None:
        """If `op` is a select on a `branching` condition, that condition."""
        condition = self.origin(op.inputs[0]) if op.name == "select_n" else None
        return condition if condition in self._conditions else None

    def uniform_shapes(self) -> list[Shape]:
        return [self.avals[node].shape for node in self.uniforms]

    def is_float(self, node: Node) -> bool:
        return jax.numpy.issubdtype(self.avals[node].dtype, np.floating)

    def number(self, node: Node) -> float | None:
        """The value of a node that is one constant throughout."""
        op = self.producer.get(node)
        if op is not None and op.name in ("convert_element_type", "broadcast_in_dim"):
            return self.number(op.inputs[0])
        if node not in self.constants or is_traced(self.constants[node]):
            return None
        value = np.asarray(self.constants[node])
        alike = value.size and value.dtype.kind in "fiub" and np.all(value == value.flat[0])
        return float(value.flat[0]) if alike else None

    def _node(self, aval: Any) -> Node:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Array, aval: Any) -> Node:
        small = aval.size <= 4096 and not is_traced(value)
        key = (aval, np.asarray(value).tobytes()) if small else id(value)
        if key not in self._seen:
            self._seen[key] = (self._node(aval),)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _inline(self, closed: ClosedJaxpr, inputs: Sequence[Node]) -> list[Node]:
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            nodes[var] = self._constant(value, var.aval)
        return self._equations(jaxpr, nodes)

    def _equations(self, jaxpr: Jaxpr, nodes: dict[Var, Node]) -> list[Node]:
        def read(var: Var | Literal) -> Node:
            return self._constant(var.val, var.aval) if isinstance(var, Literal) else nodes[var]

        for equation in jaxpr.eqns:
            arguments = tuple(read(var) for var in equation.invars)
            # The derivative of a marker keeps its name, but has more operands.
            single = len(arguments) == len(equation.outvars) == 1
            if equation.primitive.name == "jit" and equation.params["name"] in CALLED and single:
                marker = CALLED[equation.params["name"]]
                results = self._add(equation.replace(primitive=marker, params={}), arguments)
            elif equation.primitive.name == "jit":
                results = self._inline(equation.params["jaxpr"], arguments)
            elif equation.primitive.name == "custom_jvp_call" and callee(equation.params) == "relu":
                # Its own rule would hide the ties of the max inside.
                results = self._inline(equation.params["call_jaxpr"], arguments)
            elif equation.primitive.name == "stop_gradient":
                results = arguments  # The gradient wanted is that of the system as it runs.
                self.stopped.update(arguments)
            else:
                results = self._add(equation, arguments)
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _add(self, equation: JaxprEqn, inputs: tuple[Node, ...]) -> Sequence[Node]:
        has_output, drawing = prints(equation), draws(equation)
        if not drawing:  # `nesting` takes apart what draws, and its parts come back here.
            if has_output:
                self.printing[Op(equation.primitive, equation.params, inputs, ())] = len(self.ops)
            if not equation.outvars:
                return ()
            equation = purify(equation)
        key = (equation.primitive, inputs, tuple(equation.params.items()))
        if key not in self._seen or drawing:
            outputs = self._seen[key] = tuple(self._node(var.aval) for var in equation.outvars)
            if equation.primitive is UNIFORM:
                self.uniforms.extend(outputs)
                self.lights.append(equation.params["light"])
            else:
                self.ops.append(Op(equation.primitive, equation.params, inputs, outputs))
                self.producer.update(dict.fromkeys(outputs, self.ops[-1]))
                self._conditions.update(outputs if equation.primitive is BRANCH else ())
        return self._seen[key]


class Body(Graph):
    """What a call, a branch or a loop runs. Its `inputs` and `outputs` are flat lists."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._clear()
        nodes = {var: self._node(var.aval) for var in (*jaxpr.constvars, *jaxpr.invars)}
        self.inputs = list(nodes.values())
        self.outputs = self._equations(jaxpr, nodes)


def graph_of(body: Graph | ClosedJaxpr | Jaxpr) -> Graph:
    """For a body that may have constants of its own, which are then no inputs."""
    return body if isinstance(body, Graph) else _graph_of(body)


@functools.lru_cache(maxsize=256)
def _graph_of(body: ClosedJaxpr | Jaxpr) -> Body:
    graph = Body(body if isinstance(body, Jaxpr) else body.jaxpr)
    constants = getattr(body, "consts", ())
    graph.constants |= dict(zip(graph.inputs, constants, strict=False))
    graph.inputs = graph.inputs[len(constants) :]
    return graph


def called_by(op: Op) -> Graph:
    """The body of an operation that is a call."""
    return graph_of(op.params["call_jaxpr" if "call_jaxpr" in op.params else "jaxpr"])


def nested(op: Op | JaxprEqn) -> Iterator[Op | JaxprEqn]:
    """An operation or an equation, and all those inside what it calls."""
    yield op
    for jaxpr in jaxprs_in_params(op.params):
        for equation in jaxpr.eqns:
            yield from nested(equation)


def draws(op: Op | JaxprEqn) -> bool:
    """Whether an operation or an equation draws, or calls what does. No two such are the same."""
    return any(each.primitive in (UNIFORM, NOTE) for each in nested(op))


def primitives_in(op: Op | JaxprEqn) -> set[str]:
    return {each.primitive.name for each in nested(op)}


def abstract(aval: Aval) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def scan_parts(params: Params) -> tuple[int, int]:
    """How many of the operands of a scan are constants, and how many are carried."""
    if "ft_in" in params:  # As JAX 0.12 has it.
        fixed, count, _ = (len(list(part)) for part in params["ft_in"].unpack())
        return fixed, count
    return params["num_consts"], params["num_carry"]


def callee(params: Params) -> str | None:
    """The name of the function that an operation calls, if it is a call."""
    inner = params.get("call_jaxpr")
    return getattr(inner, "jaxpr", inner).debug_info.func_name if inner else params.get("name")


def is_smooth_call(op: Op | JaxprEqn) -> bool:
    return (callee(op.params) or "").removeprefix("_") in SMOOTH_FUNCTIONS


def assign(nodes: Nodes, arrays: object) -> dict[Node, Any]:
    """Pair a tree of nodes with a matching tree of arrays."""
    return dict(zip(jax.tree.leaves(nodes), jax.tree.leaves(arrays), strict=True))
