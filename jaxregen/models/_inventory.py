"""A stock under periodic review."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen.laws import Law
from jaxregen.models._renamed import renamed
from jaxregen.models._times import check_law, check_time, never_negative
from jaxregen.models.toolkit import Array, Number, Real, Requirement, finite

# The room for outstanding orders at first, and at most.
_FIRST_ROOM, _MOST_ROOM = 16, 4096


class _Pipeline(NamedTuple):
    """The demand since the last order; and for each order, its time to go and its size."""

    sold: Number
    waits: jax.Array
    sizes: jax.Array


class Inventory(Model):
    """The (s, S) policy, with backorders.

    A step is one period. If its demand leaves less than `reorder_point`, counting what is on order,
    an order raises that to `order_up_to`. The two levels act through a threshold and have no score,
    so their derivatives come from smoothed IPA. With whole-number demand the measures jump as the
    levels cross whole numbers: compare levels then, and do not differentiate in them.

    With no lead time an order ends a cycle. With one, `steady_state` uses batch means.

    Measures:
        on_hand, backorders: The stock and the unmet demand at the end of a period.
        orders: The number of orders per period.
        stockout: The share of periods that end with unmet demand.
        fill_rate: The share of demand that is met from stock.

    Args:
        demand: The law of the demand in one period.
        reorder_point: s.
        order_up_to: S.
        lead_time: The number of periods that pass without an order after it is placed, rounded up;
            at 0, the default, it is there for the next period. A plain number is no parameter. A
            law is drawn afresh for each order, so that orders may overtake one another.
    """

    demand: Law
    reorder_point: Real
    order_up_to: Real
    lead_time: Law | int | None = None
    _room: int | None = eqx.field(default=None, init=False, repr=False)

    def check_structure(self) -> None:
        check_law("Inventory: demand", self.demand)
        lead = self.lead_time
        if isinstance(lead, Law):
            check_law("Inventory: lead_time", lead)
        elif lead is not None:
            plain = isinstance(lead, int | float | np.number) and not isinstance(lead, bool)
            if not (plain and 0 <= lead < math.inf):
                raise ArgumentError(
                    "Inventory: lead_time must be a law, or a plain number of periods, 0 or more, "
                    f"but it is {lead!r}."
                )
            object.__setattr__(self, "lead_time", math.ceil(lead) or None)

    def requirements(self) -> Iterator[Requirement]:
        yield finite("reorder_point", self.reorder_point)
        yield finite("order_up_to", self.order_up_to)
        ordered = self.reorder_point <= self.order_up_to
        yield Requirement(ordered, "order_up_to must be at least reorder_point", self.order_up_to)
        if isinstance(self.lead_time, Law):
            yield from never_negative("lead_time", self.lead_time)

    def start(self, draw: Draw) -> _Pipeline | float:
        """The demand since the last order, and with a lead time the orders on their way."""
        if self.lead_time is None:
            return 0.0
        return _Pipeline(0.0, jnp.zeros(self._slots()), jnp.zeros(self._slots()))

    @renamed(sold="state")
    def step(self, state: Any, draw: Draw) -> Step:
        demand = draw(self.demand)
        sold = state if self.lead_time is None else state.sold
        opening = self.order_up_to - sold
        closing = opening - demand
        orders = closing < self.reorder_point
        if self.lead_time is not None:
            on_order = jnp.sum(state.sizes)
            opening, closing = opening - on_order, closing - on_order
        measures = {
            "on_hand": jnp.maximum(closing, 0.0),
            "backorders": jnp.maximum(-closing, 0.0),
            "orders": orders,
            "stockout": closing < 0,
            "fill_rate": Ratio(jnp.minimum(demand, jnp.maximum(opening, 0.0)), demand),
        }
        after = jnp.where(orders, 0.0, sold + demand)
        if self.lead_time is None:
            return Step(after, orders, measures, duration=1.0)
        pipeline = self._shipped(state, draw, orders, sold + demand)
        return Step(_Pipeline(after, *pipeline), False, measures, duration=1.0)

    def _shipped(
        self, state: _Pipeline, draw: Draw, orders: Array, size: Number
    ) -> tuple[jax.Array, jax.Array]:
        """The waits and sizes a period later, with the new order in the first free place."""
        lead = self.lead_time
        if isinstance(law := lead, Law):
            lead = draw(law, where=orders)
            check_time(draw, "lead_time", law, lead)
        waits = jnp.maximum(state.waits - 1, 0.0)
        free = waits <= 0
        draw.require_room(~orders | jnp.any(free))
        placed = orders & (jnp.arange(len(waits)) == jnp.argmax(free))
        waits = jnp.where(placed, jnp.ceil(jnp.asarray(lead, float)), waits)
        return waits, jnp.where(waits > 0, jnp.where(placed, size, state.sizes), 0.0)

    def _slots(self) -> int:
        room = self._room or _FIRST_ROOM
        return min(room, self.lead_time) if isinstance(self.lead_time, int) else room

    def with_larger_arrays(self) -> "Inventory | None":
        if self._slots() >= _MOST_ROOM:
            return None
        return eqx.tree_at(lambda m: m._room, self, 4 * self._slots(), is_leaf=lambda x: x is None)

    def why_no_cycles(self) -> str | None:
        if self.lead_time is None:
            return None
        return "With a lead time, the orders on their way tie each cycle of Inventory to the last."

    def allows_batch_means(self) -> bool:
        return self.lead_time is not None
