"""What an estimator does when a run shows that it was set up wrongly, as `steady_state` does."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from jaxregen._engine.layout import Values
from jaxregen._errors import StalledError
from jaxregen._estimators.batch_checks import SHORT_BATCHES
from jaxregen._estimators.findings import Finding
from jaxregen._estimators.wrappers import length_of, with_length
from jaxregen._model import Model

#: Batches that prove too short are made this many times as long, up to this many times.
LONGER, LENGTHENINGS = 4, 2

Answer = TypeVar("Answer")


def are_short(findings: Iterable[Finding]) -> bool:
    return any(finding.kind in SHORT_BATCHES for finding in findings)


def lengthening(
    attempt: Callable[[Values], tuple[Answer, list[Finding]]], values: Values
) -> tuple[Answer, list[Finding]]:
    """The first attempt whose batches prove long enough, or the last."""
    answer, findings = attempt(values)
    for _ in range(LENGTHENINGS):
        if are_short(findings):
            values = with_length(values, LONGER * length_of(values))
            answer, findings = attempt(values)
    return answer, findings


def or_batched(estimate: Callable[[Model, str], Answer], model: Model, estimator: str) -> Answer:
    """A system may empty often while it is new, and never once its slow parts have filled."""
    try:
        return estimate(model, estimator)
    except StalledError:
        if estimator != "auto" or not model._may_batch():
            raise
    return estimate(model, "batch-means")
