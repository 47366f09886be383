"""Edge values, and each way in which jaxregen computes a JAX function of them, lane by lane."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._backends.native import emitting, lanes
from jaxregen._backends.native.arrays import Builder
from jaxregen._backends.native.code import Code
from jaxregen._backends.native.machine import Module
from jaxregen._backends.xla.batching import over_lanes
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.host import HostInterpreter

LANES, GUARD = 64, 256
ODD = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -3.0, np.inf, -np.inf, np.nan, 1e300, -1e300, 1e-300, 3e9]
WILD = [0, -1, 1, 2, 7, 31, 32, 64, -40, 1000, 2**31 - 1, -(2**31)]
RANDOM = np.random.default_rng(0)


def floats(*shape, random=RANDOM):
    plain = random.normal(size=(*shape, LANES)) * 3
    return np.where(random.random(plain.shape) < 0.3, random.choice(ODD, plain.shape), plain)


def tame(*shape):
    return RANDOM.uniform(0.1, 0.9, (*shape, LANES))


def ints(*shape, random=RANDOM):
    plain = random.integers(-3, 14, (*shape, LANES))
    wild = random.choice(WILD, plain.shape)
    return np.where(random.random(plain.shape) < 0.3, wild, plain).astype(np.int32)


def one_lane(arrays):
    return [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in arrays]


def natively(function, arrays, width):
    """`function` on each lane, and the scratch that it took. Each array lies between guards."""
    graph = Graph(function, *one_lane(arrays))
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


def by_xla(function, arrays):
    graph = Graph(function, *one_lane(arrays))
    run = jax.jit(lambda xs: over_lanes(graph, graph.outputs, {}, assign(graph.inputs, xs), LANES))
    return jax.tree.leaves(run(arrays))


def on_host(function, arrays):
    graph = Graph(lambda _, xs: function(*xs), (), one_lane(arrays))
    return jax.tree.leaves(HostInterpreter(graph, (), graph.outputs)(arrays, []))


def by_jax(function, arrays):
    def by_lane(*xs):
        rows = lax.map(lambda x: function(*x), [jnp.moveaxis(x, -1, 0) for x in xs])
        return [jnp.moveaxis(x, 0, -1) for x in jax.tree.leaves(rows)]

    return jax.jit(by_lane)(*arrays)


NATIVE = {
    "native, one lane": lambda function, arrays: natively(function, arrays, 1)[0],
    "native, vectors": lambda function, arrays: natively(function, arrays, 4)[0],
}
EVERY = NATIVE | {"XLA": by_xla, "host": on_host}


def assert_same(function, *arrays, rtol=1e-12, evaluators=EVERY):
    wanted, faults = by_jax(function, arrays), []
    for name, evaluate in evaluators.items():
        pairs = zip(evaluate(function, arrays), map(np.asarray, wanted), strict=True)
        for place, (found, truth) in enumerate(pairs):
            assert (found.shape, found.dtype) == (truth.shape, truth.dtype), (name, place)
            found = np.asarray(found)
            same = found == truth
            if truth.dtype.kind == "f":  # XLA flushes subnormal numbers to 0.
                same = np.isclose(found, truth, rtol, 1e-290, equal_nan=True)
            if not same.all():
                faults.append(f"{name}, result {place}: {found[~same][:4]}, not {truth[~same][:4]}")
    assert not faults, "\n".join(faults)
