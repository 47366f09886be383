"""The clocks of an event model in one state, with a number for each, to be read one at a time."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_float, is_traced
from jaxregen._base.errors import ModelError
from jaxregen._base.indexing import Index, Mask, Number, clamped, pick
from jaxregen._base.types import Array, State
from jaxregen._ir.analyses.entries import entry
from jaxregen._ir.graph import Graph, assign
from jaxregen.laws import Law
from jaxregen.models._events.clocks import Clock, checked_shapes
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.law_table import LawGroup, group_laws
from jaxregen.models._events.schedulers.base import Dynamics


class EntryReader:
    """Single entries of the arrays that `function` makes of `state`, without the others."""

    def __init__(self, function: Callable[..., object], *state: State) -> None:
        self._graph = graph = Graph(function, *state)
        self._known, self._varying = assign(graph.inputs, state), graph.downstream(graph.inputs)
        self.nodes = graph.outputs

    def varies(self, nodes: object) -> bool:
        return not self._varying.isdisjoint(jax.tree.leaves(nodes))

    def at(self, node: int, index: Index) -> jax.Array:
        return entry(self._graph, self._known, self._varying, node, index)


class ClockIndex:
    """Clocks with a law come first, in their order. Then comes `size`, which stands for none."""

    def __init__(self, model: Dynamics, state: State) -> None:
        self._model, self.clocks = model, (clocks := model.clocks(state))
        self.shapes = checked_shapes(clocks)
        self.immediate = [name for name, clock in clocks.items() if clock.law is None]
        self.spans, self.size = dict[str, range](), 0
        for name, clock in clocks.items():
            if clock.boost is not None or (clock.law is None and self.shapes[name]):
                raise ModelError(
                    f"The event {name!r} has a boost, or is a vector without a law, and a model "
                    "with `changed_clocks` can have neither."
                )
            if clock.law is not None:
                first, self.size = self.size, self.size + math.prod(self.shapes[name])
                self.spans[name] = range(first, self.size)

        def arrays(state: State) -> dict[str, tuple[Mask, Number, list[list[Number]]]]:
            return {
                name: (clock.active, clock.speed, [_floats(law) for law in _distinct(clock)])
                for name, clock in model.clocks(state).items()
            }

        self._reading = EntryReader(arrays, state)

    def has_unit_speed(self, name: str) -> bool:
        speed = self.clocks[name].speed
        return isinstance(speed, int | float) and speed == 1

    def is_at_most_unit_speed(self, name: str) -> bool:
        return self.has_unit_speed(name) or jnp.result_type(self.clocks[name].speed) == np.bool_

    def speed_varies(self, name: str) -> bool:
        return self._reading.varies(self._reading.nodes[name][1])

    def may_change(self, name: str) -> bool:
        return self._reading.varies(self._reading.nodes[name][:2])

    def number(self, name: str, index: Index) -> Index:
        """The number of the event at `index` of `name`; `size` if there is none."""
        span = self.spans[name]
        index = index if isinstance(index, int) else jnp.asarray(index, np.int32)
        return pick((index >= 0) & (index < len(span)), index + span.start, self.size)

    def within(self, name: str, number: Index) -> tuple[Index, Any]:
        """`number`, or some clock of `name` if it is none of them; and whether it is one.

        The compiler then sees which name it has, and all of it if the name has only one clock.
        """
        span = self.spans[name]
        index = clamped(number - span.start, len(span))
        return clamped(index, len(span) - 1) + span.start, index < len(span)

    def is_of(self, name: str, number: Index) -> Any:
        span = self.spans[name]
        return (
            number < span.stop if not span.start else (number >= span.start) & (number < span.stop)
        )

    def fired(self, number: Index, urgent: Mapping[str, Mask], elapsed: Number) -> Fired:
        """The event of the clock `number`, or else the one of no duration that is `urgent`."""
        indices = {name: pick(urgent.get(name, False), 0, 1) for name in self.immediate}
        for name, span in self.spans.items():
            index = number - span.start if span.start else number
            indices[name] = pick(self.is_of(name, number), index, len(span))
        masks = {
            name: (indices[name] == np.arange(math.prod(shape), dtype=np.int32)).reshape(shape)
            for name, shape in self.shapes.items()
        }
        return Fired(masks, elapsed, indices)

    def read(self, names: list[str], number: Index) -> tuple[Array | np.bool_, Number]:
        """Whether the clock `number`, which is of one of `names`, is active; and its speed."""
        active, speed = np.False_, 1.0
        for name in names:
            mine, nodes = self.is_of(name, number), self._reading.nodes[name]
            index = number - self.spans[name].start if self.spans[name].start else number
            own = self.clocks[name].active is True or self._reading.at(nodes[0], index)
            active = mine & own if active is np.False_ else active | (mine & own)
            if not self.has_unit_speed(name):
                speed = pick(mine, self._reading.at(nodes[1], index).astype(float), speed)
        return active, speed

    def whole(self, field: str) -> Array:
        """The `active` or the `speed` of every clock."""
        parts = [(getattr(self.clocks[name], field), len(s)) for name, s in self.spans.items()]
        xp = jnp if is_traced(parts) else np
        kind = bool if field == "active" else float
        return xp.concatenate([xp.broadcast_to(xp.asarray(x, kind), (n,)) for x, n in parts])

    @functools.cached_property
    def kinds(self) -> list[tuple[LawGroup, bool]]:
        """The laws, each kind with whether it depends on the state."""
        listed: list[list[Law | None]] = [[None] * self.size, [None] * self.size]
        whole = []
        for name, span in self.spans.items():
            law, nodes = self.clocks[name].law, self._reading.nodes[name][2]
            varies = self._reading.varies(nodes)
            if isinstance(law, Law) and (varies or law.batch_shape):
                whole.append((self._vector(name, law, nodes[0] if varies else None), varies))
            else:
                laws = [law] * len(span) if isinstance(law, Law) else law or []
                listed[varies][span.start : span.stop] = laws
        return [
            (k, bool(v)) for v, laws in enumerate(listed) for k in group_laws(laws, self._model)
        ] + whole

    @functools.cached_property
    def laws(self) -> np.ndarray:
        """For each clock, which of all the laws it has; and last, how many there are."""
        found, first = np.zeros(self.size + 1, np.int32), 0
        for kind, _ in self.kinds:
            found = np.where(kind.rows < kind.count, first + kind.rows, found)
            first += kind.count
        return np.append(found[:-1], first).astype(np.int32)

    def _vector(self, name: str, law: Law, nodes: list[int] | None) -> LawGroup:
        span, (leaves, tree) = self.spans[name], jax.tree.flatten(law)
        if law.batch_shape and any(np.shape(x) not in ((), (len(span),)) for x in _floats(law)):
            raise ModelError(
                f"Each parameter of the law of {name!r} must be one number, or one for each event. "
                "Give a list of laws."
            )
        rows = np.full(self.size + 1, len(span), np.int32)
        rows[span.start : span.stop] = np.arange(len(span))
        if nodes is None:
            single = jax.tree.map(lambda x: jnp.reshape(x, ()) if np.shape(x) == (1,) else x, law)
            return LawGroup(single, len(span), rows)

        def reader(number: Index) -> Law:
            own = iter(nodes)
            picked = (self._reading.at(next(own), number - span.start) for _ in nodes)
            return tree.unflatten([next(picked) if is_float(x) else x for x in leaves])

        plain = not law.batch_shape
        return LawGroup(law, len(span), rows, (lambda _: law) if plain else reader)


def _floats(law: Law) -> list[Number]:
    return list(filter(is_float, jax.tree.leaves(law)))


def _distinct(clock: Clock) -> list[Law]:
    laws = [clock.law] if isinstance(clock.law, Law) else clock.law or []
    return list({id(law): law for law in laws}.values())
