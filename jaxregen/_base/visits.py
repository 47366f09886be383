"""What the customers of one run did."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np


@dataclasses.dataclass(eq=False)
class Visit:
    """One customer at one step. A time that has not come is NaN."""

    customer: int
    flow: str
    step: str
    #: What it got, or else what it asked for; None for a step that needs nothing.
    resource: str | None
    requested: float
    started: float = math.nan
    ended: float = math.nan
    #: "completed", "abandoned", "lost", "balked" or "cancelled"; or else "unfinished".
    outcome: str = "unfinished"
    #: The units that it got, by resource.
    units: dict[str, int] = dataclasses.field(default_factory=dict)
    #: A number that only the members of one batch share.
    service: int = 0


@dataclasses.dataclass(eq=False)
class Stay:
    """One customer in the system."""

    customer: int
    flow: str
    arrived: float
    left: float = math.nan


class History(NamedTuple):
    visits: list[Visit]
    stays: list[Stay]
    #: The time of each event; and by resource, the units held and the number waiting after it.
    times: np.ndarray
    busy: dict[str, np.ndarray]
    waiting: dict[str, np.ndarray]
