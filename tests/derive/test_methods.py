import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, assert_matches, independent, mm1, mm1_wait, model_of, plan_of

import jaxregen as rg
from jaxregen.laws import Bernoulli, Categorical, Empirical, Exponential, Normal, Scaled, Uniform


def chosen(model):
    with jax.enable_x64(True):
        plan, _ = plan_of(model, ["x"], [0])
    return plan.methods[0][0]


def of_sample(function):
    return independent(lambda m, draw: function(draw(Exponential(m.a), shape=(3,))), a=1.0)


CONTINUOUS = [
    lambda x: jnp.abs(x[0] - 1) + jnp.clip(x[1], 0, 2) + x.max(),
    lambda x: jnp.sort(x)[1],
    lambda x: jax.nn.softmax(x)[0] + jax.nn.softplus(x[0]) + jax.nn.relu(x[1] - 1),
    lambda x: jax.lax.scan(lambda c, y: (jnp.maximum(c - y, 0.0), None), 2.0, x)[0],
    lambda x: jax.jit(jnp.sin)(x).sum(),
]
JUMPING = [
    lambda x: x[0] > 1,
    lambda x: jnp.where(x[0] > 1, x[1], x[2]),
    lambda x: jnp.floor(x[0]),
    lambda x: x[0] % 1,
    lambda x: jnp.sign(x[0] - 1),
    lambda x: x[0].astype(int),
    lambda x: jnp.argmin(x),
    lambda x: jnp.array([1.0, 2.0, 4.0])[jnp.argsort(x)[0]],
    lambda x: jax.lax.sort_key_val(x, jnp.arange(3.0))[1][0],
    lambda x: jax.lax.cond(x[0] > 1, lambda: x[1], lambda: 0 * x[1]),
    lambda x: jax.lax.scan(lambda c, y: (c + (y > 1), None), 0.0, x)[0],
    lambda x: jax.lax.while_loop(lambda y: y < 5, lambda y: 2 * y, x[0]),
    lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x[0]),
]


@pytest.mark.parametrize("function", CONTINUOUS)
def test_auto_takes_ipa_through_continuous_functions(function):
    assert chosen(of_sample(function)) == "ipa"


@pytest.mark.parametrize("function", JUMPING)
def test_auto_takes_the_score_across_a_jump(function):
    assert chosen(of_sample(function)) == "lr"


@pytest.mark.parametrize(
    "sample",
    [
        lambda m, draw: draw(Uniform(0.0, m.a)) > 0.5,
        lambda m, draw: draw(Exponential(1.0)) > m.a,
        lambda m, draw: draw(Exponential(m.a)) * m.a**2 > 1,
        lambda m, draw: draw(Exponential(jnp.where(draw(Normal(0.0, 1.0)) > m.a, 1.0, 2.0))),
        lambda m, draw: draw(Exponential(1.0), where=draw(Normal(0.0, 1.0)) > m.a),
        lambda m, draw: draw(Bernoulli(m.a / 2)) + 0 * draw(Uniform(0.0, m.a)),
    ],
)
def test_auto_smooths_a_threshold_that_has_no_score(sample):
    assert chosen(independent(sample, a=1.0)) == "spa"


@pytest.mark.parametrize(
    "sample",
    [
        lambda m, draw: draw(Scaled(Empirical([1.0, 2.0]), m.a)) > 1.5,
        lambda m, draw: jnp.floor(draw(Exponential(1.0)) / m.a),
        lambda m, draw: jnp.abs(draw(Normal(0.0, 1.0))) > m.a,
        lambda m, draw: jnp.sum(draw(Exponential(1.0), shape=(3,))) > m.a,
        # Where the one draw does not move the maximum, the other may bring it to the threshold.
        lambda m, draw: jnp.maximum(draw(Exponential(1.0)), draw(Exponential(2.0))) > m.a,
        lambda m, draw: (x := draw(Normal(0.0, 1.0))) * x > m.a,
    ],
)
def test_auto_takes_differences_for_what_is_left(sample):
    assert chosen(independent(sample, a=1.0)) == "fd"


def test_a_jump_is_followed_through_the_state():
    def step(self, state, draw):
        after = (draw(Exponential(self.a)), 1.0 * (state[0] > 1), state[1])
        return rg.Step(after, False, {"x": state[2]})

    assert chosen(model_of(step, (0.0, 0.0, 0.0), a=1.0)) == "lr"


def test_auto_gets_the_share_who_wait_and_keeps_ipa_for_the_wait():
    result = rg.steady_state(mm1(1.5, 3), key=KEY)
    assert result["delayed"].method.service.rate == "lr"
    assert_close(
        result["delayed"].grad.service.rate, result["delayed"].grad_stderr.service.rate, -1 / 6
    )
    assert result["wait"].method.service.rate == "ipa"
    assert_matches(result["wait"], mm1_wait, 1.5, 3)


def test_ipa_across_a_jump_is_zero_with_a_warning():
    with pytest.warns(rg.JaxregenWarning, match="IPA may be biased for delayed"):
        result = rg.steady_state(mm1(1.5, 3), key=KEY, steps=1e6, method="ipa")
    assert result["delayed"].grad.service.rate == 0


def test_differences_come_with_one_warning():
    model = independent(lambda m, draw: abs(draw(Uniform(0, 1)) - m.at) < m.by, at=0.2, by=0.5)
    with pytest.warns(rg.JaxregenWarning, match="Finite differences") as caught:
        result = rg.steady_state(model, key=KEY)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_matches(result["x"], lambda at, by: at + by, 0.2, 0.5)


def test_the_score_includes_direct_dependence():
    model = independent(lambda m, draw: m.rate**2 * (draw(Exponential(m.rate)) > 1), rate=0.5)
    result = rg.steady_state(model, key=KEY, steps=1e6)
    assert result["x"].method.rate == "lr"
    assert_matches(result["x"], lambda rate: rate**2 * jnp.exp(-rate), 0.5)


def test_stop_gradient_does_not_hide_a_parameter():
    model = independent(lambda m, draw: draw(Exponential(jax.lax.stop_gradient(m.a))), a=2.0)
    assert_matches(rg.steady_state(model, key=KEY, steps=1e6)["x"], lambda a: 1 / a, 2.0)


def test_centring_makes_the_score_blind_to_a_constant():
    model = independent(lambda m, draw: draw(Bernoulli(m.p)) + jnp.array([0.0, 1000.0]), p=0.3)
    errors = rg.steady_state(model, key=KEY, steps=1e6)["x"].grad_stderr.p
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)


@pytest.mark.parametrize("as_tree", [False, True])
def test_a_method_for_each_parameter(as_tree):
    queue = mm1(0.5, 1)
    method = eqx.tree_at(lambda m: m.gap.rate, queue, "lr") if as_tree else {"gap": "lr"}
    wait = rg.steady_state(queue, key=KEY, method=method, measures="wait")["wait"]
    assert (wait.method.gap.rate, wait.method.service.rate) == ("lr", "ipa")
    assert_matches(wait, mm1_wait, 0.5, 1)


@pytest.mark.parametrize("method", ["lr", "lr-cycle"])
def test_no_score_for_a_parameter_that_moves_a_support(method):
    queue = rg.models.Queue(Exponential(1), Uniform(0.2, 1.2))
    with pytest.raises(rg.MethodError, match=r"service\.low has no score: it moves the support"):
        rg.steady_state(queue, key=KEY, method=method)


def test_a_probability_of_zero_has_no_score():
    model = independent(lambda m, draw: draw(Categorical(m.p)), p=np.array([0.5, 0.5, 0.0]))
    with pytest.warns(rg.JaxregenWarning, match="a probability is 0"):
        x = rg.steady_state(model, key=KEY, steps=1e6)["x"]
    assert np.isnan(x.grad.p[2])
    assert_close(x.grad.p[:2], x.grad_stderr.p[:2], [-0.5, 0.5])
    x = rg.steady_state(model, key=KEY, method="fd")["x"]
    assert_close(x.grad.p, x.grad_stderr.p, [-0.5, 0.5, 1.5])
