"""A figure of a report, which is a value with its interval; and the engine's warnings, reworded."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from jaxregen._base.types import Array
from jaxregen._fitting.uncertainty import Uncertainty
from jaxregen._planning.simulation.own_days import RatioByDay
from jaxregen._results.results import Estimate
from jaxregen._statistics.findings import doubt_behind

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


class Figure(TypedDict):
    value: float
    low: float
    high: float
    #: For a figure of the real system, the standard error from each source.
    stderr: NotRequired[dict[str, float]]


def figure(value: float | Array, ends: Sequence[float | Array] | np.ndarray) -> Figure:
    return {"value": float(value), "low": min(map(float, ends)), "high": max(map(float, ends))}


def figures_of(
    estimate: Estimate | RatioByDay,
    seen: Sequence[bool] | np.ndarray,
    scale: float = 1,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> list[Figure | None]:
    """A figure for each period, or None where it is not `seen`; and then one for the day."""
    arrays = np.array([estimate.value, *estimate.interval()])[:, : len(seen) + 1] * scale
    arrays = arrays.clip(*bounds)
    rows = zip([*seen, True], map(all, np.isfinite(arrays).T), *arrays, strict=True)
    return [figure(x, ends) if ok and finite else None for ok, finite, x, *ends in rows]


def with_input_error(found: Figure, effects: Mapping[str, np.ndarray]) -> Figure:
    """For the real system. `effects` are those of independent errors in each of the samples."""
    noise = (found["high"] - found["low"]) / 3.92
    inputs = {name: float(np.linalg.norm(effect)) for name, effect in effects.items()}
    ends = np.array(Uncertainty(found["value"], noise, inputs).interval()).clip(max=1e300)
    return {**figure(found["value"], ends), "stderr": {"simulation": noise, **inputs}}


def neighbours(servers: int) -> dict[str, int]:
    return {"one_fewer": servers - 1, "one_more": servers + 1}


def for_planners(message: str) -> str:
    """A message of the engine, without its remedies, which are arguments in Python."""
    doubt = doubt_behind(message)
    if doubt.kind == "kink":
        return (
            "In this log a service often ends at the very time of an arrival, so 1% less and 1% "
            "more have effects of slightly different sizes."
        )
    if (doubt.kind, doubt.measures) == ("unobserved", ("wait",)):
        return "Nobody waited in the simulation. Waits may be too rare for it to see."
    for name, words in _NAMES.items():
        message = re.sub(name, words, message)
    first, *rest = re.split(r"(?<=[.!?]) (?=[A-Za-z`])", message)
    return " ".join([first, *(sentence for sentence in rest if not _PYTHON.search(sentence))])


def warnings_of_a_day(warnings: Iterable[str]) -> Iterator[str]:
    """Without those that a quiet period always raises, and that its wide interval shows anyway."""
    return (for_planners(x) for x in warnings if not doubt_behind(x).is_of_rarity)
