"""The walker against transitive closures, and the host's evaluation on demand."""

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path
from support import independent, model_of, plan_of

import jaxregen as rg
from jaxregen._ir.graph import Graph
from jaxregen._ir.host import HostInterpreter
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import program_of
from jaxregen.laws import Exponential


@pytest.mark.parametrize("seed", range(5))
def test_a_walk_reaches_what_a_path_reaches(seed):
    random, leaves = np.random.default_rng(seed), 12

    def step(*state):
        values = list(state)
        for _ in range(15):
            one, other = random.integers(len(values), size=2)
            values.append(values[one] + values[other])
        return [values[place] for place in random.integers(len(values), size=leaves)]

    graph = Graph(step, *[0.0] * leaves)
    within = [(source, op.outputs[0]) for op in graph.ops for source in op.inputs]
    for feedback in ([], list(zip(graph.outputs, graph.inputs, strict=True))):
        edges = np.zeros((len(graph.avals),) * 2)
        edges[tuple(zip(*within, *feedback, strict=True))] = 1
        for node in range(len(edges)):
            after, before = (
                shortest_path(e, indices=node) < np.inf for e in (edges, edges.T.copy())
            )
            assert graph.downstream(node, (), feedback) == set(np.flatnonzero(after))
            assert graph.upstream(node, feedback) == set(np.flatnonzero(before))
            assert graph.needed(node, (), feedback) == [
                o for o in graph.ops if before[o.outputs[0]]
            ]


@pytest.mark.parametrize(
    ("function", "method"),
    [
        (lambda x: jnp.nextafter(x, 0.0), "lr"),  # It has no row in the table.
        (lambda x: jax.ad_checkpoint.checkpoint_name(x, "x"), "ipa"),
        (lambda x: jnp.stack([x, x]).at[0].subtract(x).sum(), "ipa"),
        (lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x), "lr"),
    ],
)
def test_only_what_is_known_to_be_continuous_takes_ipa(function, method):
    model = independent(lambda m, draw: function(draw(Exponential(m.rate))), rate=1.0)
    with jax.enable_x64(True):
        assert plan_of(model, ["x"], [0])[0].methods == ((method,),)


def test_the_host_skips_the_side_of_a_branch_that_no_lane_takes():
    calls = []

    def side(name, x):
        def record(value):
            calls.append(name)
            return value

        kind = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(record, kind, x.astype(np.float32), vmap_method="expand_dims")

    def step(self, x, draw):
        after = draw.seldom(x > 0, lambda _: side("yes", 2 * x), side("no", -x))
        return rg.Step(after, True, {"x": x})

    with jax.enable_x64(True):
        layout, values = take_apart(model_of(step))
        graph = program_of(layout).step
        stepper = HostInterpreter(graph, values, graph.outputs.state)
        for state, sides in [([1, 2], {"yes"}), ([-1, -2], {"no"}), ([-1, 2], {"yes", "no"})]:
            calls.clear()
            (after,) = stepper([x := np.array(state, float)], [])
            np.testing.assert_equal(after, np.where(x > 0, 2 * x, -x))
            assert set(calls) == sides
