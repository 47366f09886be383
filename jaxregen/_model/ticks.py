"""Steps in which nothing need happen, so that two copies of a path can keep in step."""

import dataclasses
from typing import Any, NamedTuple

from jaxregen._base.indexing import Mask, Number
from jaxregen._model.model import Step

#: The measure that counts the ticks that are steps of the model.
EVENTS = " events"


@dataclasses.dataclass(frozen=True)
class Tick(Step):
    """Unless it `counts` as a step of the model, its duration and its measures are 0."""

    counts: Mask = True


class Shared(NamedTuple):
    """A part of a state that does not bear on the law of the path, however large it is made.

    After each step, two copies of a path both take the greater of each of its numbers.
    """

    part: Any


def counts(step: Step) -> Number:
    """How many steps of the model it is: 1, or 0."""
    return 1.0 * step.counts if isinstance(step, Tick) else 1.0
