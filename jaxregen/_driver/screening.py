"""Checks many variants at the cost of a few.

Each check also has a form on arrays, which gives its *signs*: all that it reads from the sums, as
flags for each variant. Variants with the same signs make a class. A spread of its members is then
reviewed in full, with the short runs that some checks make, and the rest take their verdict. Where
the verdicts of a spread differ, each half of the class is judged by itself.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jaxregen._driver.reviewing import SHORT_CYCLE
from jaxregen._ir.layout import Values
from jaxregen._methods.registry import methods_in
from jaxregen._run.variants import Variants
from jaxregen._statistics.checks.batches import batch_signs
from jaxregen._statistics.checks.intervals import interval_signs
from jaxregen._statistics.checks.kinks import kink_signs
from jaxregen._statistics.checks.regenerations import regeneration_signs
from jaxregen._statistics.findings import Sign
from jaxregen._statistics.ratios import Sample

# Every member of a class of this size is judged. A spread has the extremes of this many numbers.
_SMALL, _MOST_NUMBERS = 8, 8
Verdict = TypeVar("Verdict")


def signs(variants: Variants, sample: Sample) -> Iterator[Sign]:
    """Those of every check in `reviewing.doubts`, with the variants on the last axis."""
    yield variants.longest_cycles() > SHORT_CYCLE
    yield from interval_signs(variants, sample)
    yield from batch_signs(variants, sample)
    yield from kink_signs(sample)
    for method in methods_in(variants.plan):
        yield from method.signs(variants, sample)
    yield from regeneration_signs(variants)


def classes(signs: Iterable[Sign], count: int) -> list[np.ndarray]:
    """The indices of `count` variants, in sets that have the same `signs`."""
    labels = np.zeros(count, np.int64)
    for sign in signs:
        rows = np.asarray(sign, np.int64).reshape(-1, count)
        for row in rows[(rows != rows[:, :1]).any(axis=1)]:
            labels = np.unique(labels * (row.max() + 1) + row, return_inverse=True)[1]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def judged(
    members: np.ndarray,
    values: Values,
    judge: Callable[[int], Verdict],
    kind: Callable[[Verdict], Hashable],
) -> Iterator[tuple[np.ndarray, dict[int, Verdict]]]:
    """Parts of a class, each with the verdicts on a spread of it, which are all of one `kind`."""
    judge, pending = functools.cache(judge), [members]
    while pending:
        members = pending.pop()
        verdicts = {index: judge(index) for index in _spread(members, values)}
        if len(set(map(kind, verdicts.values()))) == 1:
            yield members, verdicts
        else:
            pending += [members[len(members) // 2 :], members[: len(members) // 2]]


def _spread(members: np.ndarray, values: Values) -> list[int]:
    """The first and the middle member, and the least and the greatest in each varying number."""
    if len(members) <= _SMALL:
        return members.tolist()
    columns = [leaf[members].reshape(len(members), -1).T for leaf in jax.tree.leaves(values)]
    varying = [row for rows in columns for row in rows[(rows != rows[:, :1]).any(axis=1)]]
    places = {0, len(members) // 2}
    for number, row in enumerate(varying[:_MOST_NUMBERS]):
        # Ties go to one end and the other in turn, which gives all four corners of a plane.
        order = np.argsort(row[::-1] if number % 2 else row, kind="stable")[[0, -1]]
        places.update(len(members) - 1 - order if number % 2 else order)
    return members[sorted(places)].tolist()
