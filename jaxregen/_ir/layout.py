"""A model taken apart into its structure, which is hashable, and its numbers."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxregen._base.bounded import Bounded, Bounds
from jaxregen._base.component import Component, as_declared, is_fixed
from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen._base.indexing import Number
from jaxregen._base.types import Array
from jaxregen._model.model import Model

_ATOMS = frozenset({bool, int, float, str, np.ndarray})
_NUMBERS = (float, np.floating, np.ndarray, jax.Array)


class Values(NamedTuple):
    """The numbers of a model: those with a gradient, and the other arrays."""

    parameters: tuple[Any, ...]
    data: tuple[Any, ...]


class Slot(NamedTuple):
    """One array of a model, and its position among the model's leaves."""

    name: str
    position: int
    shape: tuple[int, ...]
    kind: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Cycles(NamedTuple):
    """What an estimator has made of a model's cycles."""

    #: Whether the state from `start` begins one. If not, the first is left out.
    begin_at_start: bool = False
    #: Whether the score runs on through one more, as the lag window of batch means needs.
    lag_window: bool = False
    #: Whether each lane has a warm-up of its own length.
    staggered: bool = False
    #: Whether the measures carry weights that start afresh with each, as a score does.
    weighted: bool = False
    #: Whether each lane is a long chain, which counts every step and which the host cuts up.
    chained: bool = False


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a model but its numbers. Models with one layout share their compiled code."""

    treedef: Any
    static: tuple[tuple[type, Hashable], ...]
    parameters: tuple[Slot, ...]
    data: tuple[Slot, ...]
    #: Each makes a model from the last, and from so many of the settings at the end of `data`.
    #: One that `replays` a program takes the numbers in place of the model.
    wrappers: tuple[tuple[Callable[..., Model], int], ...] = ()
    #: Whether the model may take any path that has the right law. See `Record.any_path`.
    any_path: bool = False
    #: "auto", "native" or "xla", as the caller asked.
    backend: str = "auto"
    #: Whether it takes the random numbers of a checkpoint of format 1, which only "xla" can make.
    hashed: bool = False
    #: Whether it counts cycles as a checkpoint of format 1 or 2 does, each as it begins.
    legacy: bool = False
    cycles: Cycles = dataclasses.field(default_factory=Cycles)
    #: Whether an event model takes its one fixed timer as the unit of time.
    time_scaled: bool = False
    #: Whether it is uniformized: its events are thinned from one Poisson stream.
    uniformized: bool = False

    @property
    def has_clocks(self) -> bool:
        """Whether it is of an event model."""
        return hasattr(self.treedef.node_data()[0], "_in_form")

    @property
    def bounded(self) -> list[int]:
        """The places in `data` of the whole numbers that are `Bounded`."""
        own = ((place, slot.position) for place, slot in enumerate(self.data))
        return [place for place, leaf in own if leaf >= 0 and self.static[leaf][0] is Bounded]

    @property
    def decides_ahead(self) -> bool:
        """Whether a lane decides to count a cycle before the one ahead of it begins."""
        return not (self.legacy or self.cycles.begin_at_start or self.cycles.lag_window)

    @property
    def estimator(self) -> str:
        outermost = self.wrappers[-1][0] if self.wrappers else None
        return getattr(outermost, "estimator", "regenerative")

    def build(self, values: Values) -> Any:
        leaves: list[object] = [leaf for _, leaf in self.static]
        slots = self.parameters + self.data
        for slot, value in zip(slots, values.parameters + values.data, strict=True):
            if slot.position >= 0:
                bounds = self.static[slot.position][1]
                leaves[slot.position] = (
                    Bounded.within(value, bounds) if isinstance(bounds, Bounds) else value
                )
        return self.treedef.unflatten(leaves)

    def runnable(self, values: Values) -> Model:
        """The model that the engine runs: the user's, inside its wrappers."""
        model, first = self.build(values), sum(slot.position >= 0 for slot in self.data)
        if self.time_scaled or self.uniformized:
            model = model._in_form("time-scaled" if self.time_scaled else "uniformized")
        for wrapper, count in self.wrappers:
            inside = values if getattr(wrapper, "replays", False) else model
            model, first = wrapper(inside, *values.data[first : first + count]), first + count
        return model

    def shaped(self, entries: dict[int, Any]) -> Any:
        """A tree in the model's shape with an entry at some parameters, and None elsewhere."""
        leaves = [None] * len(self.static)
        for index, entry in entries.items():
            leaves[self.parameters[index].position] = entry
        return self.treedef.unflatten(leaves)

    def spans(self, parameters: Sequence[int]) -> dict[int, slice]:
        """Where each of `parameters` lies in one flat vector of them all."""
        ends = np.cumsum([0, *(self.parameters[index].size for index in parameters)]).tolist()
        return {index: slice(ends[i], ends[i + 1]) for i, index in enumerate(parameters)}

    def join(self, parameters: Sequence[int], values: Values) -> np.ndarray:
        """`parameters` as one flat vector; or as a row for each variant, if they are stacked."""
        pairs = [(np.asarray(values.parameters[i]), self.parameters[i]) for i in parameters]
        rows = [x.reshape(*x.shape[: x.ndim - len(slot.shape)], slot.size) for x, slot in pairs]
        return np.concatenate(rows, axis=-1, dtype=float) if rows else np.zeros(0)

    def split(self, parameters: Sequence[int], flat: Array) -> dict[int, Array]:
        """The last axis of `flat`, cut into `parameters` and given their shapes."""
        return {
            index: flat[..., span].reshape(flat.shape[:-1] + self.parameters[index].shape)[()]
            for index, span in self.spans(parameters).items()
        }

    def elements(self, parameters: Sequence[int]) -> list[str]:
        """The name of each place in that vector."""
        slots = (self.parameters[index] for index in parameters)
        return [indexed(slot.name, part) for slot in slots for part in np.ndindex(slot.shape)]

    def names(self, mask: int) -> list[str]:
        """The parameters whose bits are set in `mask`."""
        return [slot.name for index, slot in enumerate(self.parameters) if mask >> index & 1]


def indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def take_apart(model: Model) -> tuple[Layout, Values]:
    if not isinstance(model, Model):
        raise ArgumentError(f"Expected an instance of jaxregen.Model, but got {model!r}.")
    static: list[tuple[type, Hashable]] = []
    slots: tuple[list[Slot], list[Slot]] = ([], [])
    arrays: tuple[list[Any], list[Any]] = ([], [])
    barred = set(model.not_parameters())
    for position, (name, leaf, field, is_data) in enumerate(_leaves(model)):
        leaf = as_declared(leaf, field)
        if isinstance(leaf, Bounded):
            static.append((Bounded, leaf.bounds))
            slots[1].append(Slot(name, position, (), "int64"))
            arrays[1].append(np.asarray(int(leaf), np.int64))
            continue
        if type(leaf) in (int, str) or not isinstance(leaf, _NUMBERS):
            static.append((type(leaf), _hashable(name, leaf)))
            continue
        static.append((type(None), None))
        leaf = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        floating = jax.numpy.issubdtype(leaf.dtype, np.floating)
        if floating and isinstance(leaf, np.ndarray):
            leaf = leaf.astype(float)
        group = 0 if floating and not is_data and name not in barred else 1
        slots[group].append(Slot(name, position, leaf.shape, "f" if floating else leaf.dtype.name))
        arrays[group].append(leaf)
    layout = Layout(jax.tree.structure(model), tuple(static), tuple(slots[0]), tuple(slots[1]))
    return layout, Values(tuple(arrays[0]), tuple(arrays[1]))


def wrapped(
    layout: Layout, values: Values, wrapper: Callable[..., Model], *settings: Number
) -> tuple[Layout, Values]:
    """Run a model inside `wrapper`. Its gradients keep their shape, and `settings` are traced."""
    data = layout.data + tuple(Slot("a setting", -1, np.shape(x), "f") for x in settings)
    cycles = Cycles(*map(max, layout.cycles, getattr(wrapper, "cycles", Cycles())))
    wrappers = (*layout.wrappers, (wrapper, len(settings)))
    layout = dataclasses.replace(layout, data=data, wrappers=wrappers, cycles=cycles)
    return layout, values._replace(data=values.data + tuple(np.asarray(x, float) for x in settings))


def length_of(values: Values) -> float:
    """The length of a batch, which is the last setting of a run of batch means."""
    return float(values.data[-1])


def with_length(values: Values, length: float) -> Values:
    return values._replace(data=(*values.data[:-1], np.float64(length)))


def leaf_names(model: Model) -> list[str]:
    return [leaf.name for leaf in _leaves(model)]


def components(node: object, name: str = "") -> Iterator[tuple[str, Component]]:
    """Every law and model inside a model with its name, the inner ones first."""
    for key, child in _children(node):
        if type(child) not in _ATOMS:
            yield from components(child, _joined(name, key))
    if isinstance(node, Component):
        yield name, node


class _Leaf(NamedTuple):
    name: str
    value: Any
    #: The field of the module that holds it; and whether that, or one round it, is `fixed`.
    field: dataclasses.Field | None
    is_data: bool


def _leaves(model: Model) -> list[_Leaf]:
    found: list[_Leaf] = []

    def visit(node: object, name: str, field: dataclasses.Field | None, is_data: bool) -> None:
        if type(node) in _ATOMS or jax.tree_util.all_leaves([node]):
            found.append(_Leaf(name, node, field, is_data))
        elif isinstance(node, eqx.Module):
            fields = {own.name: own for own in dataclasses.fields(node)}
            for key, child in _children(node):
                own = fields.get(getattr(key, "name", ""), field)
                visit(child, _joined(name, key), own, is_data or is_fixed(own))
        else:
            for key, child in _children(node):
                visit(child, _joined(name, key), field, is_data)

    visit(model, "", None, False)
    return found


def _children(node: Any) -> Iterable[tuple[object, object]]:
    """Each with its key, which in a plain sequence is an int. None is no child."""
    if type(node) in (tuple, list):  # A routing matrix has thousands of entries.
        return ((place, child) for place, child in enumerate(node) if child is not None)
    flat, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda other: other is not node)
    return ((path[0], child) for path, child in flat if path and child is not None)


def _joined(name: str, key: object) -> str:
    return f"{name}[{key}]" if type(key) is int else f"{name}{key}".removeprefix(".")


def _hashable(name: str, leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        raise ModelError(
            f"The field {name} holds a {type(leaf).__name__}, which is neither an array nor "
            "hashable. Store it as an array or a tuple."
        ) from None
    return leaf
