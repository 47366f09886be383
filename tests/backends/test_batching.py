"""The fast forms of operations give what JAX's own give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregen._backends.xla import batching
from jaxregen._ir.graph import Graph, assign

FUNCTIONS = {
    "index": lambda x, i, w: (x[i], x[:, i], x[i, i], w[i]),
    "take": lambda x, i, w: (jnp.take(w, i), jnp.take(x, i, axis=1, mode="clip")),
    "set": lambda x, i, w: (x.at[i].set(w), x.at[:, i].set(0.0), x.at[i, 1].add(2.0)),
    "clip": lambda x, i, w: x.at[i].add(1.0, mode="clip"),
    "tangent": lambda x, i, w: jax.vmap(lambda row: (row[i], row.at[i].add(1.0)))(x),
    "extremes": lambda x, i, w: (jnp.argmin(x, 0), jnp.argmax(jnp.round(x), 1), x.max(), x.min(1)),
    "sums": lambda x, i, w: (x.sum(0), jnp.cumsum(x, 1), (x > 0).any(1), (x > -1).all(), x.prod()),
    "long": lambda x, i, w: (jnp.tile(x, (1, 33)).sum(1), jnp.tile(x, (1, 33)).cumsum(1).max()),
    "shapes": lambda x, i, w: (x.T, x.reshape(2, 6), x[::2, 1:], x[::-1], jnp.pad(x, 1), x[None]),
    "joins": lambda x, i, w: (jnp.stack([w, x[0]], 1), jnp.concatenate([x, w[None]]), tuple(x)),
    "mixed": lambda x, i, w: (jnp.where(x > 0, x * w[None], i), jnp.log(jnp.abs(x)), w * 2),
    "others": lambda x, i, w: (jnp.sort(x[0]), x @ w, x[jnp.stack([i, 0])], jnp.roll(w, i)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_over_lanes_equals_vmap(name):
    random, function = np.random.default_rng(0), FUNCTIONS[name]
    index = np.arange(-6, 7)  # Out of bounds at both ends.
    x, shared = random.normal(size=(3, 4, len(index))), random.normal(size=4)
    with jax.enable_x64(True):
        graph = Graph(function, x[..., 0], index[0], shared)

        def ours(x, index, shared):
            own, common = assign(graph.inputs[:2], (x, index)), {graph.inputs[2]: shared}
            return batching.over_lanes(graph, graph.outputs, common, own, len(index))

        found = jax.jit(ours)(x, index, shared)
        wanted = jax.jit(jax.vmap(function, (-1, -1, None), -1))(x, index, shared)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-15)
