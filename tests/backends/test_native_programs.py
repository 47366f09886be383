"""The native compiler's use of memory and branches, on random programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import NATIVE, assert_same, floats, ints, natively, tame
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxregen._backends.native.code import Unsupported
from jaxregen._base.indexing import either, selected
from jaxregen._base.markers import branching


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


MOVES = [
    lambda a, b, i: a - b,
    lambda a, b, i: jnp.where(a > b, a, 1.0),
    lambda a, b, i: a[::-1],
    lambda a, b, i: jnp.append(a[1:], b[0]),
    lambda a, b, i: a.at[i].set(b[i]),
    lambda a, b, i: a.at[0].add(jnp.max(b)),
    lambda a, b, i: jnp.broadcast_to(a[i], a.shape),
    lambda a, b, i: jnp.minimum(a.reshape(4, 7).T.ravel(), b),
    lambda a, b, i: lax.cond(i > 4, lambda: a.at[i].set(0.0), lambda: b),
    lambda a, b, i: lax.fori_loop(0, i % 3, lambda k, c: c.at[k].set(b[k]), a),
    lambda a, b, i: jnp.zeros(28),
]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from(MOVES), *[st.integers(0, 9)] * 2), min_size=1, max_size=9),
    st.tuples(*[st.integers(0, 9)] * 3),
)
def test_random_programs_in_a_loop(program, carried):
    """Their arrays share memory and are updated in place, in every order."""

    def turn(carry, i):
        arrays = list(carry)
        for move, a, b in program:
            arrays.append(move(arrays[-1 - a % len(arrays)], arrays[-1 - b % len(arrays)], i))
        return [arrays[-1 - place % len(arrays)] for place in carried], arrays[-1][0]

    random = np.random.default_rng(1)
    arrays = floats(3, 28, random=random), ints(4, random=random)
    assert_same(lambda x, i: lax.scan(turn, list(x), i), *arrays, evaluators=NATIVE)


FORKS = [
    lambda a, b, i, taken: a - b,
    lambda a, b, i, taken: a[::-1],
    lambda a, b, i, taken: a.at[i].set(b[i - 1] + 1),
    lambda a, b, i, taken: selected(taken, a, b),
    lambda a, b, i, taken: selected(taken, a.at[i].add(b[0]), a),
    lambda a, b, i, taken: selected(taken, b, a.at[i].set(2.0)),
    lambda a, b, i, taken: a.at[0].set(selected(taken, jnp.sum(b), a[1])),
    lambda a, b, i, taken: either(a[i] > b[2], selected(taken, 2 * b, a), a),
]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from(FORKS), *[st.integers(0, 5)] * 3), min_size=3, max_size=12),
    st.tuples(*[st.integers(0, 5)] * 3),
)
def test_selects_that_become_branches_give_what_selects_give(program, carried):
    def turn(carry, i):
        arrays, conditions = list(carry), [branching(i % 2 == 0), branching(i > 3)]
        for move, a, b, which in program:
            first, second = (arrays[-1 - place % len(arrays)] for place in (a, b))
            arrays.append(move(first, second, i, conditions[which % 2]))
        return [arrays[-1 - place % len(arrays)] for place in carried], arrays[-1][0]

    arrays = tame(3, 6), ints(4, random=np.random.default_rng(1))
    found = [natively(lambda x, i: lax.scan(turn, list(x), i), arrays, n)[0] for n in (1, 4)]
    for branched, flat in zip(*found, strict=True):
        np.testing.assert_allclose(branched, flat, 1e-12, 1e-12)


def test_a_large_state_is_updated_in_place_and_not_on_the_stack():
    def function(size, i):
        counts = lax.fori_loop(0, 50, lambda k, x: x.at[i + k % 2].add(1.0), jnp.zeros(size))
        return counts[i]

    size = 500_000
    (found,), scratch = natively(functools.partial(function, size), [ints() % 1000], 8)
    assert np.all(found == 25) and scratch < 1.1 * size * 8 * 8


def test_what_is_missing_is_named():
    with pytest.raises(Unsupported, match="fft"):
        natively(lambda x: jnp.fft.rfft(x).real, [tame(4)], 8)
