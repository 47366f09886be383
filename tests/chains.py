"""Exact answers from a chain in continuous time that is found by search, in NumPy alone."""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import assert_close


class Chain:
    """`moves(state)` yields (next state, rate) or (next state, rate, label)."""

    def __init__(self, start, moves):
        self.states, place, self.edges = [start], {start: 0}, []
        for here, state in enumerate(self.states):
            for after, rate, *label in moves(state):
                if rate:
                    if after not in place:
                        place[after] = len(self.states)
                        self.states.append(after)
                    self.edges.append((here, place[after], rate, label))
        origins, targets, rates, _ = zip(*self.edges, strict=True)
        size = len(self.states)
        flows = sparse.csr_array((rates, (targets, origins)), (size, size))
        balance = (flows - sparse.diags_array(flows.sum(axis=0))).tocsc()
        rest = spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel())
        self.law = np.r_[1, rest] / (1 + rest.sum())

    def mean(self, level):
        return self.law @ np.array([level(state) for state in self.states], float)

    def rate(self, label):
        return sum(self.law[here] * rate for here, _, rate, own in self.edges if label in own)


def slopes_of(formula, *point):
    """By central differences, for a formula in NumPy."""

    def moved(place, share):
        return np.asarray(formula(*(x * (1 + share * (i == place)) for i, x in enumerate(point))))

    return [(moved(i, 1e-5) - moved(i, -1e-5)) / (2e-5 * x) for i, x in enumerate(point)]


def assert_agrees(estimate, formula, *point, method=None):
    """As `assert_matches`. A small derivative is held to the precision of the largest."""
    value, slopes = np.asarray(formula(*point)), slopes_of(formula, *point)
    assert_close(estimate.value, estimate.stderr, value, np.abs(value).max())
    effect = max(
        (np.abs(slope).max() * x for slope, x in zip(slopes, point, strict=True)), default=0
    )
    found = (jax.tree.leaves(tree) for tree in (estimate.grad, estimate.grad_stderr))
    for slope, stderr, truth, x in zip(*found, slopes, point, strict=True):
        assert_close(slope, stderr + 1e-7 * effect / x, truth, effect / x)
    assert method is None or set(jax.tree.leaves(estimate.method)) == {method}
