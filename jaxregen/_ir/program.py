"""A model's start and step, traced once and checked against the rules of `Model`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.errors import ModelError
from jaxregen._base.types import Node, Tree
from jaxregen._ir.analyses.sparse import Part, parts_of
from jaxregen._ir.graph import Graph
from jaxregen._ir.layout import Layout, Slot, Values
from jaxregen._ir.nesting import Check, flattened
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Ever, Level, Ratio, Step, Total
from jaxregen._model.ticks import counts

#: The channel that counts steps, and so the denominator of a measure that is not a `Ratio`.
STEPS = 0


class Outputs(NamedTuple):
    """The results of a start or a step."""

    state: list[Any]
    regenerates: Any
    terms: list[Any]
    log_density: Any
    supports: list[Any]
    impossible: Any
    checks: list[Any]
    means: list[Any]
    chances: list[Any]


class Program:
    """The graphs of one layout. A channel is a quantity summed over steps; a measure is the ratio
    of two channels."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.precision = layout, np.dtype(jnp.result_type(float))
        self.values = Values(*(tuple(map(_abstract, s)) for s in (layout.parameters, layout.data)))
        self._dtypes: list[np.dtype] | None = None
        self.start = self._trace(self._start, self.values)
        state = first = [self.start.avals[node] for node in self.start.outputs.state]
        # A start of `0` for a float state is no mistake: widen each type until the step keeps it.
        while True:
            self._dtypes = [aval.dtype for aval in state]
            self.state = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in state]
            self.step = self._trace(self._step, self.values, self.state)
            state = [self.step.avals[node] for node in self.step.outputs.state]
            if [aval.dtype for aval in state] == self._dtypes:
                break
        if [(aval.dtype, aval.weak_type) for aval in first] != [(t, False) for t in self._dtypes]:
            self.start = self._trace(self._start, self.values)
        terms = self.step.outputs.terms
        self.channels: list[int] = list(dict.fromkeys(terms))
        self.measures = {
            name: (self.channels.index(terms[2 * i + 1]), self.channels.index(terms[2 * i + 2]))
            for i, name in enumerate(self._names)
        }
        #: By its place in `step.uniforms`, whether an array goes to a law known to be light.
        self.light = {i: light for i, light in enumerate(self.step.lights) if light is not None}
        #: The channels that are arrays of which a step changes a few entries, each as a sum.
        self.parts: dict[int, list[Part]] = {}
        if self.indexed:
            self.parts = parts_of(self.step, self.channels)
        varying = self.step.varying
        checks = [(check.holds, check.message) for check in self.step.outputs.checks]
        self.step.outputs = self.step.outputs._replace(checks=[node for node, _ in checks])
        self.standing_checks = [check for check in checks if check[0] not in varying]
        self.running_checks = [check for check in checks if check[0] in varying]

    def lasting(self, nodes: list[Node]) -> list[int]:
        """The leaves of the state on which `nodes` depend, in this step or a later one."""
        used = self.step.upstream(nodes, self.step.feedback)
        return [leaf for leaf, node in enumerate(self.step.inputs[1]) if node in used]

    def visible(self, values: Values) -> list[int]:
        """The leaves of the state that are the model's own, and that the future depends on."""
        matters = self.lasting([*self.channels, self.step.outputs.regenerates])
        model = self.layout.runnable(values)
        shown = model.visible_state(self.tree.unflatten(range(len(self.state))))
        return sorted(set(matters).intersection(jax.tree.leaves(shown)))

    def shape(self, channel: int) -> tuple[int, ...]:
        return self.step.avals[self.channels[channel]].shape

    def _trace(self, function: Callable[..., Outputs], *arguments: object) -> Graph:
        try:
            return flattened(Graph(function, *arguments), arguments)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ModelError(
                "A step is traced by JAX, so Python's `if`, `max`, `float` and NumPy cannot see "
                "its values. Use jnp.where, jaxregen.maximum and jax.numpy."
            ) from error

    def _start(self, values: Values) -> Outputs:
        record = Record(self.layout.any_path)
        leaves, self.tree = jax.tree.flatten(self.layout.runnable(values).start(Draw(record)))
        dtypes = self._dtypes or [None] * len(leaves)
        state = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
        return _outputs(state, False, [], record)

    def _step(self, values: Values, state: list[jax.Array]) -> Outputs:
        record = Record(self.layout.any_path)
        model = self.layout.runnable(values)
        step = model.step(self.tree.unflatten(state), Draw(record))
        check_step(step)
        kept = {n: m for n, m in step.measures.items() if not isinstance(m, Total | Ever)}
        self._names = list(kept)
        #: Whether the score of a step has mean 0 under the law that is simulated.
        self.centred_score = record.trusted and step.weight is None
        #: Whether the measures carry a likelihood ratio, so that the score need not have mean 0.
        self.weighted = step.weight is not None
        #: `Model.is_indexed`; and for each measure, `commutes_for` and `constant_entries`.
        self.indexed = self.layout.uniformized or model.is_indexed()
        self.commuting = {name: model.commutes_for(name) for name in kept}
        #: The measures that are shares; and whether the model has a rhythm, such as a day.
        self.shares = {name for name in kept if model.is_share(name) or _is_indicator(kept[name])}
        self.periodic = step.ends_period is not True
        self.constant = {name: model.constant_entries(name) for name in kept}
        terms = [jnp.asarray(1.0, dtype=float)]
        for name, measure in kept.items():
            terms += _terms(name, measure, step)
        after = matching_state(self.tree.unflatten(state), step.state)
        return _outputs(jax.tree.leaves(after), step.regenerates, terms, record)


def matching_state(before: Tree, after: Tree) -> Tree:
    """`after`, which must be shaped as `before`, in types that hold both."""
    old, new = (
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (before, after)
    )
    if old != new:
        raise ModelError(
            f"step must return a state shaped as the one from start, which is {old[0]} with "
            f"shapes {old[1]}; it returned {new[0]} with shapes {new[1]}."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(b, jnp.result_type(a, b)), before, after)


def check_step(step: object) -> None:
    if not isinstance(step, Step):
        raise ModelError(f"step must return a jaxregen.Step, not a {type(step).__name__}.")
    if jnp.shape(step.regenerates) != () or jnp.result_type(step.regenerates) != jnp.bool_:
        raise ModelError("Step.regenerates must be a single boolean, such as `slack < 0`.")
    if jnp.shape(0.0 if step.duration is None else step.duration) != ():
        raise ModelError("Step.duration must be a single number.")
    if not isinstance(step.measures, Mapping):
        raise ModelError('A step must report measures by name: measures={"wait": wait}.')


def as_ratio(measure: ArrayLike | Level | Ratio, step: Step) -> Ratio:
    if isinstance(measure, Ratio):
        return measure
    return Ratio(measure, Level(1.0) if isinstance(measure, Level) else counts(step))


def amount(name: str, term: ArrayLike | Level, duration: ArrayLike | None) -> jax.Array:
    """What one side of a `Ratio` adds in a step."""
    if isinstance(term, Level) and duration is None:
        raise ModelError(f"The measure {name!r} has a Level, so the Step needs a `duration`.")
    try:
        value = jnp.asarray(term.value if isinstance(term, Level) else term, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The measure {name!r} must be made of numbers: {error}") from error
    return value * duration if isinstance(term, Level) and duration is not None else value


def _is_indicator(measure: object) -> bool:
    """Whether it is true or false in each step."""
    value = measure.numerator if isinstance(measure, Ratio) else measure
    value = value.value if isinstance(value, Level) else value
    return getattr(value, "dtype", None) == np.bool_


def _terms(name: str, measure: ArrayLike | Level | Ratio, step: Step) -> list[jax.Array]:
    ratio = as_ratio(measure, step)
    terms = [amount(name, term, step.duration) for term in (ratio.numerator, ratio.denominator)]
    try:
        np.broadcast_shapes(*(term.shape for term in terms))
    except ValueError as error:
        raise ModelError(f"The two sides of the measure {name!r} must broadcast.") from error
    return terms if step.weight is None else [term * step.weight for term in terms]


def _outputs(
    state: list[jax.Array], regenerates: ArrayLike, terms: list[jax.Array], record: Record
) -> Outputs:
    def total(parts: list[jax.Array]) -> jax.Array:
        return jnp.asarray(functools.reduce(jnp.add, parts) if parts else 0.0, dtype=float)

    return Outputs(
        state,
        jnp.asarray(regenerates),
        terms,
        total(record.log_densities),
        record.supports,
        total(record.impossible),
        [Check(*check) for check in record.checks],
        jax.tree.map(lambda x: jnp.asarray(x, dtype=float), record.means),
        record.chances,
    )


def _abstract(slot: Slot) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        slot.shape, jnp.result_type(float if slot.kind == "f" else slot.kind)
    )


def program_of(layout: Layout) -> Program:
    return _cached(layout, jnp.result_type(float))


@functools.lru_cache(maxsize=128)
def _cached(layout: Layout, precision: np.dtype) -> Program:
    return Program(layout)
