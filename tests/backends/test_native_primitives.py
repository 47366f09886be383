"""Every rule of the native compiler against XLA, with NaN, infinities and wild indices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from jaxregen._backends.native import emitting, lanes
from jaxregen._backends.native.arrays import Builder
from jaxregen._backends.native.code import Code, Unsupported
from jaxregen._backends.native.machine import Module
from jaxregen._base.indexing import either, selected
from jaxregen._base.markers import branching
from jaxregen._trace.graph import Graph

LANES, GUARD = 64, 256
ODD = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -3.0, np.inf, -np.inf, np.nan, 1e300, -1e300, 1e-300, 3e9]
WILD = [0, -1, 1, 2, 7, 31, 32, 64, -40, 1000, 2**31 - 1, -(2**31)]
RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def floats(*shape, random=RANDOM):
    plain = random.normal(size=(*shape, LANES)) * 3
    return np.where(random.random(plain.shape) < 0.3, random.choice(ODD, plain.shape), plain)


def tame(*shape):
    return RANDOM.uniform(0.1, 0.9, (*shape, LANES))


def ints(*shape, random=RANDOM):
    plain = random.integers(-3, 14, (*shape, LANES))
    wild = random.choice(WILD, plain.shape)
    return np.where(random.random(plain.shape) < 0.3, wild, plain).astype(np.int32)


def natively(function, arrays, width):
    """`function` on each lane, and the scratch that it took. Each array lies between guards."""
    graph = Graph(function, *(jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in arrays))
    avals = [graph.avals[node] for node in jax.tree.leaves(graph.outputs)]
    types = [*arrays, *(np.zeros((*x.shape, LANES), x.dtype) for x in avals)]
    rooms = [np.pad(x.ravel().view(np.uint8), GUARD, constant_values=0xA5) for x in types]
    code = Code(width)
    with code.function("run"):
        whole = lanes.arguments(b := Builder(code), types)
        with lanes.each_vector(b, LANES) as first:
            own = [lanes.vector(b, x, first) for x in whole]
            lanes.store(b, own[len(arrays) :], emitting.call(b, graph, own[: len(arrays)]))
    Module(code, False).function("run", b.scratch.size)([x.ctypes.data + GUARD for x in rooms])
    assert all(np.all(x[:GUARD] == 0xA5) and np.all(x[-GUARD:] == 0xA5) for x in rooms)
    found = [
        r[GUARD:-GUARD].view(x.dtype).reshape(x.shape) for r, x in zip(rooms, types, strict=True)
    ]
    np.testing.assert_equal(found[: len(arrays)], list(arrays))
    return found[len(arrays) :], b.scratch.size


def assert_same(function, *arrays, rtol=1e-12):
    def by_lane(*xs):
        rows = lax.map(lambda x: function(*x), [jnp.moveaxis(x, -1, 0) for x in xs])
        return [jnp.moveaxis(x, 0, -1) for x in jax.tree.leaves(rows)]

    wanted = jax.jit(by_lane)(*arrays)
    for width in (1, 4):
        pairs = zip(natively(function, arrays, width)[0], wanted, strict=True)
        for place, (found, truth) in enumerate(pairs):
            message = f"result {place}, width {width}"
            np.testing.assert_allclose(
                found, truth, rtol * (truth.dtype.kind == "f"), 1e-290, err_msg=message
            )


def test_floats():
    one = "neg abs sign floor ceil round sqrt rsqrt exp expm1 log log1p tanh logistic is_finite"
    two = "add sub mul div rem max min pow lt le gt ge eq ne atan2"

    def function(x, y):
        powers = [x**n for n in (0, 1, 2, 5, -1, -2)]
        casts = [x.astype(kind) for kind in (bool, np.int32, np.int64, np.uint32, np.float32)]
        found = [getattr(lax, name)(x) for name in one.split()]
        found += [getattr(lax, name)(x, y) for name in two.split()]
        return (
            found,
            powers,
            casts,
            lax.square(x),
            jnp.round(x),
            lax.clamp(-1.0, x, y),
            jnp.maximum(x, 0.0),
        )

    assert_same(function, floats(25), floats(25))


def test_special_functions():
    one = "sin cos tan asin acos atan sinh cosh asinh atanh cbrt exp2 lgamma digamma erf erfc"

    def function(x, y):
        found = [
            getattr(lax, name)(x) for name in [*one.split(), "erf_inv", "bessel_i0e", "bessel_i1e"]
        ]
        found += [lax.igamma(x, y), lax.igammac(x, y), lax.betainc(x, y, x), lax.acosh(1 + x)]
        return found, special.ndtri(x), lax.expm1(x * 1e-12), lax.log1p(x * 1e-12)

    assert_same(function, tame(), tame(), rtol=1e-9)


@pytest.mark.parametrize("kind", [np.int32, np.uint32, np.int64])
def test_integers(kind):
    names = "add sub mul div rem max min lt ge bitwise_and bitwise_or bitwise_xor shift_left"
    names += " shift_right_logical shift_right_arithmetic"

    def function(x, y):
        casts = [x.astype(other) for other in (bool, np.int8, np.int64, np.uint64, float)]
        which = lax.select_n((y % 3).astype(np.int32), x, y, x + y)
        found = [getattr(lax, name)(x, y) for name in names.split()]
        return found, casts, which, ~x, -x, jnp.abs(x), jnp.sign(x), x**3, (x > 0) ^ (y > 0)

    assert_same(function, ints(25).astype(kind), ints(25).astype(kind))


@pytest.mark.parametrize("shape", [(2, 3), (3, 26)])
def test_shapes_and_reductions(shape):
    def function(x, n, t):
        reductions = (jnp.max, jnp.min, jnp.argmax, jnp.argmin)
        found = [f(z, axis) for f in reductions for z in (x, n) for axis in (0, 1, None)]
        found += [
            f(t, axis) for f in (jnp.sum, jnp.prod, jnp.cumsum, jnp.cumprod) for axis in (0, 1)
        ]
        found += [
            jnp.any(n > 9, 0),
            jnp.all(n > 0, 1),
            lax.cummax(n, 1, reverse=True),
            lax.cummin(t),
        ]
        found += [x.T, x.ravel(), x.T.reshape(shape), x[::-1, 1::2], x[1], x[:, :0].sum(), x[None]]
        found += [
            jnp.concatenate([x, t], 1),
            jnp.stack([x, t], 1),
            jnp.split(x, [1]),
            jnp.unstack(x),
        ]
        found += [lax.pad(x, 7.0, [(1, -1, 0), (-1, 2, 2)]), jnp.tile(x, (2, 2)), jnp.roll(x, 1, 1)]
        found += [t @ t.T, t.T @ t[:, 0], jnp.einsum("ij,ij->i", t, t), jnp.eye(shape[0]) @ t]
        return found, jnp.sort(x), jnp.argsort(x), jnp.argsort(n, 0), x + np.arange(shape[1])[None]

    assert_same(function, floats(*shape), ints(*shape), tame(*shape))


@pytest.mark.parametrize("shape", [(3, 2), (12, 26)])
def test_indices_out_of_range(shape):
    def function(x, i, many):
        found = [x[i], x[i, many[0]], x[:, i], x[many], x[many, many], x[i.astype(np.uint32)]]
        found += [x.at[many].get(mode=mode) for mode in ("fill", "clip")]
        found += [
            x.at[i].set(1.0),
            x.at[i, many[0]].add(2.0),
            x.at[many].add(1.0),
            x.at[:, i].max(0),
        ]
        found += [
            x.at[many].multiply(2.0, mode="clip"),
            x.at[many, 0].min(0.0),
            x.at[i].subtract(1),
        ]
        found += [lax.dynamic_slice(x, (i, many[1]), (2, 2)), jnp.asarray(np.arange(30.0))[many]]
        found += [lax.dynamic_update_slice(x, x[:2, :2], (i, many[1])), (x > 0).at[i].set(True)]
        return (
            found,
            jnp.take_along_axis(x, many[:1, None] + 0 * many[None, :1], 0),
            x[1].at[i].set(0),
        )

    assert_same(function, floats(*shape), ints(), ints(25))


@pytest.mark.parametrize("size", [3, 30])
def test_branches_and_loops(size):
    def function(x, y, i):
        branches = [
            lambda a, b: (b, a),
            lambda a, b: (a.at[i].set(5.0), a),
            lambda a, b: (a + b, b),
        ]

        def swap(carry, row):
            a, b = carry
            return (b[::-1], a.at[row].add(b[0])), a.sum()

        def halve(carry):
            return carry[0] // 2, jnp.roll(carry[1], 1), carry[1]

        return (
            lax.switch(i, branches, x, y),
            lax.cond(i > 3, lambda: x * 2, lambda: y),
            lax.scan(swap, (x, y), jnp.arange(11) + i % 5, reverse=True),
            lax.while_loop(lambda carry: carry[0] > 0, halve, (i, x, y)),
            lax.fori_loop(0, i % 7, lambda k, a: lax.cond(k % 2 == 0, jnp.flip, jnp.square, a), x),
            jax.checkpoint(jax.nn.softplus)(x),
            x,
        )

    assert_same(function, tame(size), tame(size), ints())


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
    assert_same(lambda x, i: lax.scan(turn, list(x), i), *arrays)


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
