"""The time that `max_seconds` leaves to a call. Every run inside the call looks at it."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError, JaxregenError

# A run that cannot end in time is given up after this many more seconds, or this share of them.
_GRACE, _GRACE_SHARE = 1.0, 0.25


class OutOfTime(JaxregenError):
    """A run was given up, since its open cycles or its warm-up would take too long."""


@dataclasses.dataclass(frozen=True)
class TimeLimit:
    seconds: float = math.inf
    #: By `time.monotonic`.
    end: float = math.inf
    #: Whether a run may be given up. If not, it always comes to an estimate.
    firm: bool = False

    def __str__(self) -> str:
        return f"max_seconds={self.seconds:g}"

    @property
    def is_set(self) -> bool:
        return self.end < math.inf

    def left(self) -> float:
        return self.end - time.monotonic()

    def has_used(self, share: float) -> bool:
        """Whether that share of the time has gone."""
        return self.is_set and self.left() <= (1 - share) * self.seconds

    def raise_if_overdue(self, began: float) -> None:
        """Gives up a simulation that is well past the end, and past the time when it `began`.

        So one that begins late, after a long compilation, still gets a moment to run.
        """
        grace = max(_GRACE, _GRACE_SHARE * self.seconds)
        if self.firm and time.monotonic() > max(self.end, began) + grace:
            raise OutOfTime(f"{self} passed before the run could end. Raise it.")


_LIMIT: ContextVar[TimeLimit] = ContextVar("time limit", default=TimeLimit())  # noqa: B039
time_limit = _LIMIT.get


@contextlib.contextmanager
def limited_to(max_seconds: float | None, firm: bool) -> Iterator[None]:
    """The time counts from here."""
    if max_seconds is None:
        yield
        return
    is_number = isinstance(max_seconds, int | float | np.number) and max_seconds is not True
    if not (is_number and max_seconds > 0):
        raise ArgumentError(f"max_seconds must be a positive number, but it is {max_seconds!r}.")
    if jax.process_count() > 1:
        raise ArgumentError(
            "max_seconds cannot be used over several processes, whose clocks differ. Give a length."
        )
    token = _LIMIT.set(TimeLimit(float(max_seconds), time.monotonic() + float(max_seconds), firm))
    try:
        yield
    finally:
        _LIMIT.reset(token)
