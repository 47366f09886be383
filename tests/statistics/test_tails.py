"""Heavy tails are told from the laws, whatever a run happens to meet."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, independent, mm1, model_of

import jaxregen as rg
from jaxregen._ir import host
from jaxregen._ir.analyses import heavy_tails
from jaxregen._ir.graph import assign
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import program_of
from jaxregen.laws import (
    Empirical,
    Exponential,
    Gamma,
    Hyperexponential,
    Law,
    LogNormal,
    Normal,
    Poisson,
    Scaled,
    Uniform,
    Weibull,
)
from jaxregen.models import Network, Queue


class Lomax(Law):
    """With mean 1."""

    index: float

    def generate(self, uniform):
        return (self.index - 1) * (uniform() ** (-1 / self.index) - 1)

    def log_survival(self, x):
        return -self.index * jnp.log1p(x / (self.index - 1))

    def support(self):
        return 0.0, jnp.inf

    def mean(self):
        return 1.0


def doubted(model, seed=0, **options):
    """The measures that the check of the tails names."""
    with warnings.catch_warnings(action="ignore", category=rg.JaxregenWarning):
        result = rg.steady_state(model, key=jax.random.key(seed), steps=2e6, wrt=(), **options)
    notes = (note for note in result.warnings if "so heavy a tail" in note)
    return {
        n for note in notes for n in note.split("variance of ")[1].split(", which")[0].split(", ")
    }


@pytest.mark.parametrize("index", [1.8, 2.1, 2.5, 3.5])
def test_a_wait_without_the_fourth_moment_of_service_warns_on_every_seed(index):
    queue = Queue(Exponential(0.5), Scaled(Lomax(index), 1.0))
    assert all("wait" in doubted(queue, seed) for seed in range(4))


def test_only_the_measures_that_the_tail_reaches_are_named():
    assert doubted(Queue(Exponential(0.5), Scaled(Lomax(3.5), 1.0))) == {
        "wait",
        "sojourn",
        "number",
    }
    assert not doubted(Queue(Exponential(0.5), Scaled(Lomax(6.0), 1.0)))


def test_tails_that_the_step_makes():
    def step(self, last, draw):
        made = draw(Uniform(0.0, 1.0)) ** (-1 / self.index)
        measures = {"power": made, "late": jnp.exp(last), "bounded": made > 2}
        return rg.Step(draw(Exponential(self.index)), True, measures)

    toy = type(model_of(step, index=1.8))
    assert doubted(toy(1.8)) == {"power", "late"}
    assert not doubted(toy(3.5))


@pytest.mark.study
def test_a_long_service_in_an_event_model():
    assert doubted(Network([Lomax(2.5)], [Exponential(0.5)]), measures="number") == {"number"}
    assert not doubted(Network([Lomax(3.5)], [Exponential(0.5)], room=5))


def is_wide(law, steps):
    with jax.enable_x64(True):
        layout, values = take_apart(Queue(Exponential(0.1), law))
        program = program_of(layout)
        values = heavy_tails.in_order(program, values)
        return any(True for _ in heavy_tails.wide_draws(program, values, [np.zeros(1)], steps))


def test_wide_built_in_laws():
    log = np.linspace(0, 1, 100_000)
    log[77] = 1e3
    assert is_wide(Empirical(log), 1e5) and not is_wide(Empirical(log), 1e7)
    assert is_wide(LogNormal(0.0, 1.5), 1e7) and not is_wide(LogNormal(0.0, 0.7), 1e7)
    assert is_wide(Weibull(0.2, 1.0), 1e7) and not is_wide(Weibull(0.6, 1.0), 1e7)


@pytest.mark.parametrize(
    "model",
    [
        mm1(),
        Queue(Gamma(2.0, 1.0), Uniform(0.0, 1.0)),
        Network([Exponential(1)] * 2, [Exponential(0.5), None], np.eye(2, k=1)),
        independent(lambda _, draw: draw(Poisson(2.0)) * draw(Normal(0.0, 1.0))),
    ],
)
def test_light_laws_are_not_even_tried(model):
    with jax.enable_x64(True):
        assert heavy_tails.suspects(program_of(take_apart(model)[0])) == ([], [])


def test_a_step_in_numpy_is_the_step_in_jax():
    def step(self, state, draw):
        table = draw(Gamma(2.0, 1.0), shape=(2, 3))
        mixed = draw(Hyperexponential([0.3, 0.7], [1.0, 5.0]), shape=(3,))
        place = jnp.argmax(mixed)
        parts = table @ mixed, table.T[::-1][place], jnp.cumsum(mixed)[1:], jnp.sort(mixed)[:2]
        after = jnp.stack(parts).max(axis=0) + jnp.concatenate(parts).sum() + state[place // 2]
        return rg.Step(after, True, {"x": jnp.where(jnp.arange(2) < place, after, 0.0)})

    with jax.enable_x64(True):
        layout, values = take_apart(model_of(step, np.zeros(2)))
        graph, random = program_of(layout).step, np.random.default_rng(0)
        targets = graph.outputs.state, graph.outputs.terms
        inputs = [random.random((2, 5))], host.fresh_uniforms(graph, random, 5)

        def one(*inputs):
            return graph.evaluate(targets, assign((graph.inputs, graph.uniforms), (values, inputs)))

        expected = jax.jit(jax.vmap(one, in_axes=-1, out_axes=-1))(*inputs)
        found = host.HostInterpreter(graph, values, targets)(*inputs)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)


@pytest.mark.study
def test_what_if_warns_of_a_heavy_law():
    queue = Queue(Exponential(0.5), Lomax(2.5))
    with pytest.warns(rg.JaxregenWarning) as caught:
        rg.what_if(queue, {"gap.rate": [0.45]}, key=KEY, steps=1e6, measures="wait")
    assert any("so heavy a tail" in str(warning.message) for warning in caught)
