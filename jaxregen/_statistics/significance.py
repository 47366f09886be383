"""The one rule for whether a gap is more than noise.

A call makes at most `_CHECKS` kinds of test. By Bonferroni's inequality, each kind gets an equal
part of the chance of a false alarm, and shares that out over the numbers that it compares.
"""

from scipy import special

#: The chance that the tests of a call warn of a sound run.
FALSE_ALARM = 0.01
#: The chance that they refuse one.
FALSE_REFUSAL = 1e-6
_CHECKS = 10


def critical(lanes: float, comparisons: int = 1, rate: float = FALSE_ALARM) -> float:
    """The standard errors, from independent `lanes`, that a gap must exceed to be significant."""
    return -float(special.stdtrit(max(lanes, 2) - 1, rate / _CHECKS / max(comparisons, 1) / 2))
