"""Arrival rates and shifts that repeat, and the parts into which they cut their common period."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen.models.toolkit import Component, Number, Requirement, is_traced

_MOST_PARTS = 4096


def _listed(ends: object) -> object:
    """Equinox warns of an array in a static field."""
    return np.asarray(ends).tolist() if isinstance(ends, np.ndarray | jax.Array) else ends


class Schedule(Component):
    """`values[k]` from the end before until `ends[k]`. After the last end it starts again.

    In `Network.arrivals` the values are the rates of Poisson arrivals, and those above 0 are
    parameters. In `Network.servers` they are numbers of servers, or None for no limit.

    Examples:
        >>> Schedule(values=[2, 5, 0], ends=[4, 8, 24]).period
        24.0
    """

    values: Any
    ends: Any = eqx.field(static=True, converter=_listed)

    def check_structure(self) -> None:
        try:
            values, ends = tuple(self.values), tuple(float(end) for end in self.ends)
            numbers = is_traced(values) or np.array(values, float).ndim == 1
        except (TypeError, ValueError):
            values, ends, numbers = (), (), False
        if not (numbers and ends and len(values) == len(ends)):
            raise ArgumentError(
                "Schedule: values and ends must be lists of numbers, of one length, such as "
                "Schedule(values=[2, 5], ends=[8, 24])."
            )
        if not all(a < b < math.inf for a, b in itertools.pairwise((0, *ends))):
            raise ArgumentError(f"Schedule: ends must be above 0 and rise, but they are {ends}.")
        values = (x if is_traced(x) else np.asarray(x).item() for x in values)
        object.__setattr__(self, "values", tuple(values))
        object.__setattr__(self, "ends", ends)

    def requirements(self) -> Iterator[Requirement]:
        for k, value in enumerate(self.values):
            holds = value is None or (value >= 0) & (value < math.inf)
            yield Requirement(holds, f"values[{k}] must be finite and not negative", value)

    @property
    def period(self) -> float:
        return self.ends[-1]

    def mean(self) -> Number:
        """Over time."""
        if any(value is None for value in self.values):
            return math.inf
        shares = np.diff(self.ends, prepend=0.0) / self.period
        return sum(value * float(share) for value, share in zip(self.values, shares, strict=True))


class Timetable:
    """The parts of the shortest time after which all of `schedules` start again together."""

    def __init__(self, schedules: Sequence[Schedule]) -> None:
        ends = {tuple(map(_fraction, schedule.ends)) for schedule in schedules}
        periods = [own[-1] for own in ends]
        period = Fraction(
            math.lcm(*(p.numerator for p in periods)), math.gcd(*(p.denominator for p in periods))
        )
        if max(period / own[-1] * len(own) for own in ends) > _MOST_PARTS:
            raise ArgumentError(
                f"The schedules have the periods {sorted(map(float, set(periods)))}, and together "
                f"more than {_MOST_PARTS:,} parts. Give them one period, with fewer parts."
            )
        self._ends = sorted(
            {
                turn * own[-1] + end
                for own in ends
                for turn in range(period // own[-1])
                for end in own
            }
        )
        self._places: dict[tuple[float, ...], np.ndarray] = {}
        self.lengths = np.diff(np.array([0, *self._ends], object)).astype(float)

    def places(self, schedule: Schedule) -> np.ndarray:
        """For each part, which of a schedule's values holds in it."""
        if schedule.ends not in self._places:
            own = list(map(_fraction, schedule.ends))
            starts = np.array([start % own[-1] for start in [0, *self._ends[:-1]]], object)
            places = np.searchsorted(np.array(own, object), starts, side="right")
            self._places[schedule.ends] = places.astype(np.int32)
        return self._places[schedule.ends]


def _fraction(time: float) -> Fraction:
    """The simple fraction that a float stands for, so that three times 0.1 is 0.3."""
    near = (Fraction(time).limit_denominator(10**digits) for digits in range(1, 330, 2))
    return next(fraction for fraction in near if abs(fraction - Fraction(time)) <= 1e-12 * time)
