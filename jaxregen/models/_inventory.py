"""A stock under periodic review."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxregen._base.component import Real, Requirement, finite
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen.laws import Law
from jaxregen.models._times import check_law


class Inventory(Model):
    """The (s, S) policy, with backorders and orders that arrive at once.

    A step is one period. If its demand leaves less than `reorder_point`, the stock is raised to
    `order_up_to`, which ends a cycle. The two levels act through a threshold and have no score,
    so their derivatives come from differences. With whole-number demand the measures jump as the
    levels cross whole numbers: compare levels then, and do not differentiate in them.

    Measures:
        on_hand, backorders: The stock and the unmet demand at the end of a period.
        orders: The number of orders per period.
        stockout: The share of periods that end with unmet demand.
        fill_rate: The share of demand that is met from stock.

    Args:
        demand: The law of the demand in one period.
        reorder_point: s.
        order_up_to: S.
    """

    demand: Law
    reorder_point: Real
    order_up_to: Real

    def _check_structure(self) -> None:
        check_law("Inventory: demand", self.demand)

    def requirements(self) -> Iterator[Requirement]:
        yield finite("reorder_point", self.reorder_point)
        yield finite("order_up_to", self.order_up_to)
        ordered = self.reorder_point <= self.order_up_to
        yield Requirement(ordered, "order_up_to must be at least reorder_point", self.order_up_to)

    def start(self, draw: Draw) -> float:
        """The demand since the last order."""
        return 0.0

    def step(self, sold: jax.Array, draw: Draw) -> Step:
        demand = draw(self.demand)
        opening = self.order_up_to - sold
        closing = opening - demand
        orders = closing < self.reorder_point
        measures = {
            "on_hand": jnp.maximum(closing, 0.0),
            "backorders": jnp.maximum(-closing, 0.0),
            "orders": orders,
            "stockout": closing < 0,
            "fill_rate": Ratio(jnp.minimum(demand, jnp.maximum(opening, 0.0)), demand),
        }
        return Step(jnp.where(orders, 0.0, sold + demand), orders, measures, duration=1.0)
