"""Every supported primitive gives what plain JAX gives: natively, batched for XLA, and in NumPy.

Each case is a function of one lane, and arrays of edge values with the lanes on their last axis.
"""

import functools
import gc
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import EVERY, LANES, ODD, WILD, assert_same, by_jax, floats, ints, one_lane, tame
from jax import ad_checkpoint, lax
from jax.extend.core import Primitive, primitives
from jax.scipy import special

from jaxregen._backends.native.emitting import RULES, has_rule
from jaxregen._base import markers
from jaxregen._ir import host
from jaxregen._ir.graph import primitives_in
from jaxregen._ir.primitives import TABLE, names_where


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def all_pairs(firsts, seconds, dtype=float):
    """Two arrays in which each of `firsts` meets each of `seconds`."""
    grids = np.meshgrid(np.array(firsts).astype(dtype), np.array(seconds).astype(dtype))
    return [np.resize(grid, (-(-grid.size // LANES), LANES)) for grid in grids]


def each(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def exact_arithmetic(x, y):
    casts = [x.astype(kind) for kind in (bool, np.int8, np.int32, np.int64, np.uint32, np.uint64)]
    return (
        each("neg abs sign floor ceil round sqrt square is_finite", x),
        each("add sub mul div rem max min lt le gt ge eq ne", x, y),
        [*casts, x.astype(np.float32), jnp.round(x), lax.clamp(-1.0, x, y), jnp.maximum(x, 0.0)],
        [jnp.where(x == x, lax.bitcast_convert_type(x, np.int64), 0), x // 1.0, x % 2.0],
    )


def elementary(x, y):
    powers = [x**n for n in (0, 1, 2, 5, -1, -2)]
    names = "rsqrt exp exp2 expm1 log log1p tanh logistic cbrt sin cos tan atan sinh cosh asinh"
    return each(names, x), each("pow atan2", x, y), powers, jnp.log2(x), jnp.log10(x)


def whole_powers(base, k):
    """Whole powers and roots, which are exact."""
    power = base**k
    roots = (base * base) ** (0 * k + 0.5), (base**4) ** (0 * k + 0.25), jnp.sqrt(base * base)
    return power, roots, 2.0**k, 10.0**k, base ** k.astype(int), base.astype(int) ** k.astype(int)


def special_functions(x, y):
    names = "asin acos atanh lgamma digamma erf erfc erf_inv bessel_i0e bessel_i1e"
    found = [*each(names, x), *each("igamma igammac", x, y), lax.betainc(x, y, x), lax.acosh(1 + x)]
    return found, special.ndtri(x), lax.expm1(x * 1e-12), lax.log1p(x * 1e-12)


def special_functions_at_their_ends(x, y):
    """JAX's lgamma(1) is 9e-16, and its releases differ at a gamma shape of 0 or infinity."""
    names = "asin acos acosh atanh erf erfc erf_inv bessel_i0e bessel_i1e"
    shape = jnp.where(x == 0, 0.1, jnp.minimum(x, 40.0))
    gammas = each("igamma igammac", shape, y), lax.digamma(shape)
    return each(names, x), 1 + lax.lgamma(x), gammas, lax.betainc(x, 3.0, y)


def derivatives(x, y):
    """Some primitives arise only as derivatives."""
    functions = (lambda a: lax.igamma(a, y), jnp.arcsin, jnp.tanh, lambda a: a * a + a)
    return [jax.grad(function)(x) for function in functions]


def integers(x, y):
    names = "add sub mul div rem max min lt ge bitwise_and bitwise_or bitwise_xor shift_left"
    names += " shift_right_logical shift_right_arithmetic"
    casts = [x.astype(other) for other in (bool, np.int8, np.int64, np.uint64, float)]
    which = lax.select_n((y % 3).astype(np.int32), x, y, x + y)
    bitwise = [f(x, (0,)) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_xor)]
    plain = [~x, -x, jnp.abs(x), jnp.sign(x), x**3, x // y, x % y, (x > 0) ^ (y > 0)]
    casts += [x.view(np.uint16), x.astype(np.int8)[:1].repeat(4).view(np.int32)]
    return each(names, x, y), casts, which, bitwise, plain


def shapes_and_reductions(x, n, t):
    reductions = (jnp.max, jnp.min, jnp.argmax, jnp.argmin)
    found = [f(z, axis) for f in reductions for z in (x, n) for axis in (0, 1, None)]
    found += [f(t, axis) for f in (jnp.sum, jnp.prod, jnp.cumsum, jnp.cumprod) for axis in (0, 1)]
    found += [jnp.any(n > 9, 0), jnp.all(n > 0, 1), lax.cummax(n, 1, reverse=True), lax.cummin(x)]
    found += [x.T, x.ravel(), x.T.reshape(x.shape), x[::-1, 1::2], x[1], x[:, :0].sum(), x[None]]
    found += [jnp.concatenate([x, t], 1), jnp.stack([x, t], 1), jnp.split(x, [1]), jnp.unstack(x)]
    found += [lax.pad(x, 7.0, [(1, -1, 0), (-1, 2, 2)]), jnp.tile(x, (2, 2)), jnp.roll(x, 1, 1)]
    found += [t @ t.T, t.T @ t[:, 0], jnp.einsum("ij,ij->i", t, t), jnp.eye(len(t)) @ t]
    found += [lax.cumlogsumexp(t), jnp.cumsum(n, 1), jnp.diagonal(t[:2, :2])]
    return found, jnp.sort(x), jnp.argsort(x), jnp.argsort(n, 0), lax.top_k(x, 2), lax.top_k(n, 2)


def indexing(x, i, many):
    row = x[0]
    found = [x[i], x[i, many[0]], x[:, i], x[many], x[many, many], x[i.astype(np.uint32)]]
    for array, index in ((x, many), (row, many), (row, i)):
        found += [array.at[index].get(mode=mode) for mode in ("fill", "clip")]
        found += [array.at[index].get(mode="fill", fill_value=-7.0), array.at[index].add(1.0)]
    found += [x.at[i].set(1.0), x.at[i, many[0]].add(2.0), x.at[:, i].max(0), x.at[i].subtract(1)]
    found += [x.at[many].multiply(2.0, mode="clip"), x.at[many, 0].min(0.0), row.at[i].set(0)]
    found += [lax.dynamic_slice(x, (i, many[1]), (2, 2)), jnp.asarray(np.arange(30.0))[many]]
    found += [lax.dynamic_update_slice(x, x[:2, :2], (i, many[1])), (x > 0).at[i].set(True)]
    found += [row[i.astype(np.uint64)], row.at[i].set(3.0, mode="clip")]
    return found, jnp.take_along_axis(x, many[:1, None] + 0 * many[None, :1], 0)


def searches(x, n, t):
    grid = np.array([-np.inf, -3.0, 0.0, 0.5, 0.5, 2.0, np.inf])
    found = [jnp.searchsorted(grid, x, side) for side in ("left", "right")]
    found += [jnp.searchsorted(jnp.sort(n), n[0], method=way) for way in ("scan", "compare_all")]
    found += [jnp.interp(x, grid[[1, 2, 3, 5]], t[:4]), jnp.digitize(x, grid)]
    return found, jnp.nonzero(n > 3, size=3), jnp.unique(n, size=4), jnp.bincount(n, length=5)


def branches_and_loops(x, y, i):
    branches = [lambda a, b: (b, a), lambda a, b: (a.at[i].set(5.0), a), lambda a, b: (a + b, b)]

    def swap(carry, row):
        a, b = carry
        return (b[::-1], a.at[row].add(b[0])), a.sum()

    def halve(carry):
        return carry[0] // 2, jnp.roll(carry[1], 1), carry[1]

    return (
        lax.switch(i, branches, x, y),
        lax.cond(i > 3, lambda: x * 2, lambda: y),
        lax.scan(swap, (x, y), jnp.arange(11) + i % 5, reverse=True),
        lax.scan(swap, (x, y), jnp.arange(0)),
        lax.while_loop(lambda carry: carry[0] > 0, halve, (i, x, y)),
        lax.fori_loop(0, i % 7, lambda k, a: lax.cond(k % 2 == 0, jnp.flip, jnp.square, a), x),
    )


def calls_and_marks(x):
    twice = jax.custom_vjp(lambda a: 2 * a)
    twice.defvjp(lambda a: (2 * a, None), lambda _, g: (2 * g,))
    calls = [jax.checkpoint(jax.nn.softplus)(x), twice(x), lax.empty((3,), float).size * x]
    call, body = primitives.closed_call_p, jax.make_jaxpr(jnp.negative)(x)
    calls += call.bind(x, **call.get_bind_params({"call_jaxpr": body}))
    marks = [markers.detach(x), markers.order_key(x), markers.branching(x[0] > 0.5)]
    marks += [ad_checkpoint.checkpoint_name(x, "x"), lax.optimization_barrier(x), jnp.copy(x)]
    return (
        calls,
        marks,
        jax.device_put(x),
        lax.platform_dependent(cpu=lambda: x, default=lambda: -x),
    )


@functools.cache
def existing():
    return {each.name: each for each in gc.get_objects() if issubclass(type(each), Primitive)}


def by_name(x, y):
    """Primitives that have no public function, where this release of JAX has them."""
    operands = {"lt_to": (x, y), "le_to": (x, y), "fmuladd": (x, y, np.float64(0.25))}
    return [existing()[name].bind(*xs) for name, xs in operands.items() if name in existing()]


class Case(NamedTuple):
    function: Callable
    arrays: list
    rtol: float = 1e-12


EDGES = [*ODD, 1.5, 2.5, -0.5, -2.5, 0.49999999999999994, 2.0**63, -(2.0**31) - 1, 700.0]
ENDS = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -2.5, 30.0, np.inf, -np.inf, np.nan]
POWERS = all_pairs([2, 3, 5, 7, 9, 10, 12, 17, -2, -3], range(12))
CASES = {
    "exact arithmetic": Case(exact_arithmetic, all_pairs(EDGES, EDGES), rtol=0),
    "elementary functions": Case(elementary, all_pairs(EDGES, EDGES)),
    "whole powers": Case(whole_powers, POWERS, rtol=0),
    "by name": Case(by_name, all_pairs(EDGES, EDGES)),
    "special functions": Case(special_functions, [tame(), tame()], 1e-9),
    "their ends": Case(special_functions_at_their_ends, all_pairs(ENDS, ENDS), 1e-9),
    "derivatives": Case(derivatives, [tame(), tame()], 1e-7),
    **{
        kind: Case(integers, all_pairs([*WILD, -7, -2], [*WILD, -7, -2], kind))
        for kind in ("int32", "uint32")
    },
    "int64": Case(integers, all_pairs(*[[*WILD, -7, 2**62 + 1, -(2**63)]] * 2, "int64")),
    **{
        f"shapes {shape}": Case(shapes_and_reductions, [floats(*shape), ints(*shape), tame(*shape)])
        for shape in [(2, 3), (3, 26)]
    },
    **{
        f"indexing {shape}": Case(indexing, [floats(*shape), ints(), ints(25)])
        for shape in [(3, 2), (12, 26)]
    },
    "searches": Case(searches, [floats(3), ints(6), tame(4)]),
    **{f"control {n}": Case(branches_and_loops, [tame(n), tame(n), ints()]) for n in (3, 30)},
    "calls and marks": Case(calls_and_marks, [tame(3)]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_evaluator_gives_what_jax_gives(name):
    function, arrays, rtol = CASES[name]
    assert_same(function, *arrays, rtol=rtol)


@pytest.mark.parametrize("name", EVERY)
def test_logarithms_of_whole_powers_are_right_to_the_last_bit(name):
    """That of C's `log`, which JAX 0.10 calls, or of the less accurate one in JAX 0.12."""
    powers = np.abs(POWERS[0]) ** POWERS[1]
    (found,), (by_plain_jax,) = (run(jnp.log, [powers]) for run in (EVERY[name], by_jax))
    assert np.all(found == by_plain_jax) or np.all(found == np.vectorize(math.log)(powers))


def test_every_supported_primitive_has_a_case():
    supported = {name for name in existing() if has_rule(name) and not name.startswith("jaxregen")}
    assert len(supported) > 100
    # JAX 0.12 gives `closed_call` this name. In JAX 0.10 it becomes `closed_call` when traced.
    supported -= {"eval_jaxpr"} - {primitives.closed_call_p.name}
    for function, arrays, _ in CASES.values():
        jaxpr = jax.make_jaxpr(function)(*one_lane(arrays)).jaxpr
        supported -= set().union(*map(primitives_in, jaxpr.eqns))
    assert not supported


def test_the_table_and_the_rules_cover_the_same_primitives():
    # Each of these is in only one of the supported releases of JAX.
    assert TABLE.keys() - existing().keys() <= {
        *("closed_call", "fmuladd", "log2", "one_minus_square", "polynomial")
    }
    assert set().union(*RULES, host.ELEMENTWISE) <= TABLE.keys()
    assert {name for name in TABLE if not has_rule(name)} == names_where(lambda row: row.xla_only)
    assert host.ELEMENTWISE.keys() <= names_where(lambda row: row.elementwise)
    # A check that meets one of these on the host waits for JAX to compile it.
    compiled = names_where(lambda row: row.elementwise and not row.identity) - {*host.ELEMENTWISE}
    assert compiled - {"convert_element_type", "integer_pow", "round"} == {
        *("fmuladd", "igamma_grad_a", "le_to", "lt_to", "one_minus_square", "polygamma"),
        *("polynomial", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
    }


UNARY = sorted(
    name
    for name, row in TABLE.items()
    if row.elementwise and row.continuous and hasattr(lax, name) and name != "integer_pow"
    if not (row.linear or row.kink or row.jax_kink)
    if name not in ("div", "igamma", "igammac", "mul", "polygamma", "pow")
)


@pytest.mark.parametrize("name", UNARY)
def test_the_traits_of_a_function_are_true_of_its_values(name):
    row, x = TABLE[name], np.concatenate([np.arange(-256, 257) / 64, [-np.inf, np.inf, 1e3]])
    y, slope = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(getattr(lax, name))))(x))
    (low, high, far), zero, finite = y[-3:], 256, np.isfinite(y[:-3])
    assert row.partial or (finite.all() and np.isfinite(far))
    assert row.singular or not np.isinf(slope[:-3][finite]).any()
    assert row.saturates == bool(np.isfinite(low) and np.isfinite(high) and low != high)
    assert row.grows or not np.isinf(far)
    if row.monotone or row.monotone_if_positive:
        rises = np.sign(np.diff(y[0 if row.monotone else zero + 1 : -3]))
        assert abs(rises.sum()) == len(rises)
    if row.through_zero:
        assert y[zero] == 0 and 0 < slope[zero] < np.inf
    if row.power:
        np.testing.assert_allclose(y[zero + 1 : -3], x[zero + 1 : -3] ** float(Fraction(row.power)))
