"""What a check reports."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.plan import Pair

#: Flags or labels that a check reads from the sums of variants, which run along the last axis.
Sign: TypeAlias = Array | np.bool_


class Finding(NamedTuple):
    """A reason to doubt a result, and what to do about it. `kind` is a short name for programs."""

    kind: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


class Fallback(NamedTuple):
    """The methods, by name, that should take over some derivatives from one that has failed."""

    methods: tuple[tuple[Pair, str], ...]
    #: Whether they take over even where the caller named the method.
    overrides_caller: bool = False
    #: What the result should warn of, once they have.
    note: str | None = None


class Doubt(NamedTuple):
    """A `Finding`, with what the driver needs in order to act on it."""

    kind: str
    message: str
    remedy: str
    #: The measures that it is about, if it is not about the whole run.
    measures: tuple[str, ...] = ()
    fallback: Fallback | None = None
    #: Whether it says only that the run saw too little of some event, as in a quiet period.
    is_of_rarity: bool = False

    def finding(self) -> Finding:
        return Finding(self.kind, self.message, self.remedy)

    def __str__(self) -> str:
        text = _Warning(self.finding())
        text.doubt = self
        return text


class _Warning(str):
    doubt: Doubt


def doubt_behind(warning: str) -> Doubt:
    """For an entry of `Result.warnings`, so that no caller has to read its text."""
    return warning.doubt if isinstance(warning, _Warning) else Doubt("method", warning, "")


def first_few(places: list[str]) -> str:
    return "; ".join(places[:3]) + ", and others" * (len(places) > 3)
