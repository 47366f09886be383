"""Bounds checks are dropped only where they are proved idle, and no state leads out of an array."""

import ctypes
import functools
import mmap
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import NATIVE, WILD, assert_same, floats, ints, on_host, one_lane, tame
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from support import KEY

import jaxregen as rg
from jaxregen._backends.native import code, kernel, machine
from jaxregen._base.indexing import clamped, get, put
from jaxregen._ir.analyses.ranges import Range, ranges_of
from jaxregen._ir.graph import Graph
from jaxregen.laws import Exponential, LogNormal

TABLE = np.array([3, 0, 11, 7, 2, 9, 5, 1, 4], np.int32)
MOVES = [
    lambda x, y, k: x + k,
    lambda x, y, k: x - y,
    lambda x, y, k: x * y,
    lambda x, y, k: -x,
    lambda x, y, k: x + (2**31 - 4),
    lambda x, y, k: x & abs(k),
    lambda x, y, k: x & y,
    lambda x, y, k: x | y,
    lambda x, y, k: x ^ y,
    lambda x, y, k: x >> y,
    lambda x, y, k: lax.shift_right_logical(x, y),
    lambda x, y, k: lax.div(x, y),
    lambda x, y, k: lax.rem(x, y),
    lambda x, y, k: x % (abs(k) + 1),
    lambda x, y, k: jnp.minimum(x, y),
    lambda x, y, k: jnp.maximum(x, k),
    lambda x, y, k: lax.clamp(np.int32(k), x, y),
    lambda x, y, k: clamped(x, abs(k)),
    lambda x, y, k: jnp.where(x < k, x, y),
    lambda x, y, k: jnp.where(x <= y, y, x + 1),
    lambda x, y, k: jnp.where((x >= k) & (x < 9), x - k, 9),
    lambda x, y, k: jnp.where(~(x > k) | (y < 2), 0, x - y),
    lambda x, y, k: (x == y).astype(np.int32) - (x >= k),
    lambda x, y, k: x.astype(np.int8).astype(np.int32),
    lambda x, y, k: x.astype(np.uint32).astype(np.int64).clip(0, 2**31 - 1).astype(np.int32),
    lambda x, y, k: get(TABLE, x),
    lambda x, y, k: jnp.asarray(TABLE).at[x].get(mode="fill", fill_value=-7),
    lambda x, y, k: get(put(jnp.asarray(TABLE), y, x), y),
    lambda x, y, k: jnp.argmin(jnp.stack([x, y, x + k])).astype(np.int32),
    lambda x, y, k: jnp.max(jnp.stack([x, y]) + jnp.arange(2, dtype=np.int32)),
]
PROGRAMS = st.lists(
    st.tuples(st.sampled_from(MOVES), st.integers(0, 3), st.integers(0, 5), st.integers(-3, 12)),
    min_size=30,
    max_size=40,
)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def indices_of(program, first, second):
    """Small numbers are mixed in, or one wide range would soon make all the others wide."""
    found = [first, second]
    for move, x, y, k in program:
        choices = [*found[-2:], first, clamped(second, 6), clamped(first, 12) - 3, found[-1] & 15]
        found.append(move(choices[x if x < 2 else x + 1], choices[y], k).astype(np.int32))
    return found[2:]


def ranges_of_results(function, *arrays):
    graph = Graph(function, *one_lane(arrays))
    found = ranges_of(graph, graph.ops, {})
    return [found.get(node) for node in jax.tree.leaves(graph.outputs)]


def pair_of_indices():
    random = np.random.default_rng(2)
    return ints(random=random), ints(random=random)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(PROGRAMS)
def test_random_indices_stay_in_their_ranges(program):
    function, arrays = functools.partial(indices_of, program), pair_of_indices()
    pairs = zip(ranges_of_results(function, *arrays), on_host(function, arrays), strict=True)
    for own, values in pairs:
        assert own is None or own.low <= values.min() <= values.max() <= own.high


def test_every_kind_of_index_reads_and_writes_where_jax_does():
    random = np.random.default_rng(4)
    program = [(move, *map(int, random.integers([0, 0, -3], [4, 6, 13]))) for move in 2 * MOVES]

    def function(first, second, array):
        indices = indices_of(program, first, second)
        reads = [array[i] for i in indices[::2]] + [get(array, i) for i in indices[1::2]]
        for i in indices[::6]:
            array = put(array, i, 2.0).at[i + 1].add(1.0)
        return jnp.stack(indices), jnp.stack(reads), array

    assert_same(function, *pair_of_indices(), tame(10), evaluators=NATIVE)


def test_the_usual_ways_to_keep_an_index_in_bounds_are_understood():
    def function(i):
        inside = jnp.where((i >= 3) & (i < 8), i - 3, 5)
        return inside, i % 7 & 7, jnp.clip(i, 0, 9) + 1, get(TABLE, i), i + 1

    ends = [(0, 5), (0, 7), (1, 10), (0, 11), (-(2**31), 2**31 - 1)]
    assert ranges_of_results(function, ints()) == [Range(*pair) for pair in ends]


def test_a_proven_index_is_not_checked(monkeypatch):
    def comparisons(function):
        texts = []
        with monkeypatch.context() as patch:
            patch.setattr(machine, "_linked", lambda own, _: texts.append(own.text()) or 1 / 0)
            with pytest.raises(ZeroDivisionError):
                NATIVE["native, one lane"](function, [ints(), tame(12)])
        return texts[0].count("icmp")

    checked = comparisons(lambda i, array: array[get(TABLE + 1, i)])
    assert comparisons(lambda i, array: array[get(TABLE, i)]) <= checked - 2


def test_floats_are_chosen_alike_on_processors_with_and_without_masked_moves(monkeypatch):
    def function(x, y, i):
        return jnp.where(x < y, x, y), jnp.where(x < y, y, 0.0), jnp.where(i > 2, x, y), x.clip(y)

    for masked in (False, True):
        monkeypatch.setattr(code, "has_wide_vectors", lambda masked=masked: masked)
        assert_same(function, floats(), floats(), ints(), evaluators=NATIVE)


def between_guard_pages(array, at_end):
    """A copy that touches a page, before or after it, which can be neither read nor written."""
    pages = -(-array.nbytes // mmap.PAGESIZE) + 2
    room = np.frombuffer(mmap.mmap(-1, pages * mmap.PAGESIZE), np.uint8)
    for page in (0, pages - 1):
        address = ctypes.c_void_p(room.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    first = len(room) - mmap.PAGESIZE - array.nbytes if at_end else mmap.PAGESIZE
    copy = np.ndarray(array.shape, array.dtype, room, first, array.strides)
    copy[...] = array
    return copy


@pytest.mark.skipif(sys.platform == "win32", reason="It needs mprotect.")
def test_a_network_stays_in_its_arrays_whatever_its_state_holds(monkeypatch):
    """A read or a write outside one would end the process."""
    model = rg.models.Network(
        [LogNormal(0.0, 0.5), Exponential(2.0)],
        [Exponential(1.0), None],
        [[0, 0.8], [0.1, 0]],
        servers=[6, 1],
        line_bound=1,
        patience=[LogNormal(0.0, 1.0), None],
    )
    calls, resumable = [], kernel.Kernel.resumable
    monkeypatch.setattr(kernel.Kernel, "resumable", lambda *x: calls.append(x) or resumable(*x))
    options = {"estimator": "batch-means", "batch_steps": 500, "wrt": "services[1]"}
    rg.steady_state(model, key=KEY, steps=1e5, measures="total_number", **options)
    own, values, groups, quotas = calls[-1]
    random, blank = np.random.default_rng(3), own._no_groups

    def damaged(leaf):
        wild = random.choice([*WILD, *range(120, 150), *range(20)], leaf.shape)
        if leaf.dtype.kind == "f":
            wild = random.choice([np.nan, np.inf, -1.0, 0.0, 3.0, 1e300], leaf.shape)
        return np.where(random.random(leaf.shape) < 0.5, wild.astype(leaf.dtype), leaf)

    for trial in range(12):
        guarded = functools.partial(between_guard_pages, at_end=trial % 2)
        monkeypatch.setattr(own, "_no_groups", lambda n, g=guarded: jax.tree.map(g, blank(n)))
        state = groups.lane_state._replace(state=jax.tree.map(damaged, groups.lane_state.state))
        advance = resumable(own, values, groups._replace(lane_state=state), quotas)
        after, _ = advance(np.inf, 1)
        assert np.all(after.block == groups.block + 1)
