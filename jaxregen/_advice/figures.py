"""Pieces of the advice that its parts share."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxregen._results.results import Estimate

# What only a caller of the estimators could act on.
_PYTHON = re.compile(
    r"\w=|jaxregen\.|\b[a-z]+_[a-z_]+\b|`|models\.|^(Run|Simulate) (for )?longer|^Give more"
)
_NAMES = {
    r"(gap|service)\.law\.tilt": "the effect of a short log",
    r"gap\.factor": "the arrival rate",
    r"service\.factor": "the speed",
    "service_level": "the service level",
}


def figure(value: Any, ends: Any) -> dict[str, float]:
    return {"value": float(value), "low": float(min(ends)), "high": float(max(ends))}


def figures_of(estimate: Estimate, seen: Any, scale: float = 1, bounds: Any = None) -> list[Any]:
    """A figure for each period, or None where it is not `seen`; and then one for the day."""
    arrays = np.array([estimate.value, *estimate.interval()])[:, : len(seen) + 1] * scale
    arrays = arrays if bounds is None else arrays.clip(*bounds)
    rows = zip([*seen, True], map(all, np.isfinite(arrays).T), *arrays, strict=True)
    return [figure(x, ends) if ok and finite else None for ok, finite, x, *ends in rows]


def neighbours(servers: int) -> dict[str, int]:
    return {"one_fewer": servers - 1, "one_more": servers + 1}


def in_plain_words(message: str) -> str:
    """A message of the engine, without its remedies, which are arguments in Python."""
    before, kink, _ = message.partition("Ties make a kink")
    if kink:
        return (
            f"{before}In this log a service often ends at the very time of an arrival, so 1% less "
            "and 1% more have effects of slightly different sizes."
        )
    before, still, _ = message.partition("wait was 0 throughout the run")
    if still:
        return f"{before}Nobody waited in the simulation. Waits may be too rare for it to see."
    for name, words in _NAMES.items():
        message = re.sub(name, words, message)
    first, *rest = re.split(r"(?<=[.!?]) (?=[A-Za-z`])", message)
    return " ".join([first, *(sentence for sentence in rest if not _PYTHON.search(sentence))])


def doubts_about_a_day(warnings: Iterable[str]) -> Iterator[str]:
    """Less those that some quiet period always raises, and that its wide interval already shows."""
    quiet = ("throughout the run", "A few cycles dominate", "The denominator of")
    return (in_plain_words(x) for x in warnings if not any(part in x for part in quiet))
