"""Work on the entries of tables is done once, and gives what it gave at each lookup."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen._backends.native import steps
from jaxregen._backends.native.lookups import tabulated
from jaxregen._base.indexing import get
from jaxregen._ir.graph import Graph, assign
from jaxregen.laws import Exponential, Gamma


def series(x):
    return jnp.log(1 + (x * np.arange(1.0, 9.0)) ** 2) / 3


def step(tables, i, j, u):
    """Rows differ by their index, and by the length of their table, which clamps the index."""
    short, long, scale = tables
    one = series(get(short, i) * scale + get(2 * short, i))
    mixed = series(get(short, i) + get(long, i)) + series(get(short, i) - get(short, j))
    return one[2] * u + jnp.sum(one), mixed, series(get(long, j)), series(get(long * u, i))


def logarithms_in_each_step(graph):
    ops = graph.needed(graph.outputs)
    return sum(op.name == "log" and op.outputs[0] in graph.varying for op in ops)


def test_only_what_follows_from_one_row_is_tabulated():
    tables = np.linspace(1, 2, 5), np.linspace(3, 4, 9), 0.7
    with jax.enable_x64(True):
        before = Graph(step, tables, np.int32(0), np.int32(0), 0.5)
        after = tabulated(before)
        assert (logarithms_in_each_step(before), logarithms_in_each_step(after)) == (5, 3)
        run = jax.jit(lambda *xs: after.evaluate(after.outputs, assign(after.inputs, xs)))
        for i, j in np.array([(0, 3), (4, 4), (7, 1), (-1, 100)], np.int32):
            found, wanted = (function(tables, i, j, 0.3) for function in (run, jax.jit(step)))
            assert np.hstack(found) == pytest.approx(np.hstack(wanted), rel=1e-12)


def test_stations_with_their_own_gamma_laws_give_the_exact_numbers(monkeypatch):
    """Two M/G/1 queues, by the formula of Pollaczek and Khinchine."""
    changed = []

    def spied(graph):
        changed.append((result := tabulated(graph)) is not graph)
        return result

    monkeypatch.setattr(steps, "tabulated", spied)
    shapes = np.array([0.6, 4.0])
    model = rg.models.Network([Gamma(k, 0.5 / k) for k in shapes], [Exponential(1.0)] * 2)
    options = {"estimator": "batch-means", "batch_steps": 300, "wrt": ()}
    number = rg.steady_state(model, key=KEY, steps=1e6, measures="number", **options)["number"]
    assert changed and all(changed)
    assert_close(number.value, number.stderr, 0.5 + 0.25 * (1 + 1 / shapes))
