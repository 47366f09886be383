"""Models that differ in their numbers alone."""

from typing import NamedTuple

import numpy as np

from jaxregen._driver.attempts import Attempt
from jaxregen._ir.layout import Layout, Values
from jaxregen._run.dispatcher import part


class Family(NamedTuple):
    """Models with one layout. Their `values` are stacked, in the order of their rising `places`."""

    layout: Layout
    values: Values
    places: np.ndarray

    def only(self, indices: np.ndarray | slice) -> "Family":
        return Family(self.layout, part(self.values, indices), self.places[indices])

    def attempt(self, like: Attempt, index: int) -> Attempt:
        """The attempt `like`, for one of the models."""
        return like._replace(model=self.layout.build(part(self.values, index)))
