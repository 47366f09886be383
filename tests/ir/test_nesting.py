"""Draws inside branches and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import KEY, assert_matches, independent, model_of, numbers

import jaxregen as rg
from jaxregen.laws import Bernoulli, Categorical, Exponential


def run(model, **options):
    return rg.steady_state(model, key=KEY, **{"steps": 1e6} | options)


def switched(self, draw):
    sides = [
        lambda: draw(Exponential(self.rate)),
        lambda: lax.cond(draw(Bernoulli(self.p)), lambda: 3.0, lambda: 0.0),
        lambda: jnp.sum(draw(Exponential(2 * self.rate), shape=(8,))),
    ]
    return lax.switch(draw(Categorical([0.5, 0.3, 0.2])), sides)


def compound(self, draw):
    """A geometric number of terms, each the sum of five exponentials and a constant."""

    def more(carry):
        five = lax.fori_loop(0, 5, lambda _, total: total + draw(Exponential(self.rate)), 0.0)
        return carry + five + self.fee

    return lax.while_loop(lambda _: draw(Bernoulli(self.p)), more, 0.0)


CASES = {
    "switch": (switched, {"rate": 2.0, "p": 0.4}, lambda r, p: 1.3 / r + 0.9 * p),
    "loops": (
        compound,
        {"rate": 2.0, "p": 0.6, "fee": 1.0},
        lambda r, p, f: p / (1 - p) * (5 / r + f),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_method_gives_the_exact_gradient(name):
    sample, parameters, formula = CASES[name]
    model = independent(sample, **parameters)
    auto = run(model)
    assert (auto["x"].method.rate, auto["x"].method.p, auto.backend) == ("ipa", "lr", "native")
    for result in (auto, run(model, method="lr", steps=3e6)):
        assert_matches(result["x"], formula, *parameters.values())
    np.testing.assert_allclose(
        numbers(run(model, steps=1e4, backend="xla")), numbers(run(model, steps=1e4)), rtol=1e-7
    )


def test_two_calls_of_one_traced_function_get_their_own_samples():
    def sample(self, draw):
        once = jax.jit(lambda: draw(Exponential(self.rate)))
        _, three = lax.scan(lambda _, __: (None, once()), None, length=3)
        return once() * once() * jnp.prod(three)

    assert_matches(run(independent(sample, rate=2.0), steps=3e6)["x"], lambda r: r**-5, 2.0)


def test_a_requirement_counts_only_in_the_branch_that_is_taken():
    def guarded(limit):
        def step(self, count, draw):
            lax.cond(count >= limit, lambda: draw(Exponential(2.5 - count)) * 0, lambda: 0.0)
            return rg.Step((count + 1) % 4, count == 3, {"x": draw(Exponential(self.rate))})

        return model_of(step, start=0, rate=1.0)

    assert_matches(run(guarded(4))["x"], lambda r: 1 / r, 1.0)
    with pytest.raises(rg.ModelError, match="rate must be positive"):
        run(guarded(3))


@pytest.mark.parametrize("inner", [lambda f, x: f(), lambda f, x: lax.cond(x > 0, f, lambda: 0.0)])
def test_a_draw_inside_vmap_is_refused(inner):
    def sample(self, draw):
        return jax.vmap(lambda x: inner(lambda: draw(Exponential(1.0)), x))(jnp.ones(3))

    with pytest.raises(rg.ModelError, match="inside vmap"):
        run(independent(sample))


def test_a_likelihood_ratio_refuses_a_loop_that_draws():
    with pytest.raises(rg.MethodError, match="inside a loop"):
        rg.hessian(independent(compound, rate=2.0, p=0.6, fee=1.0), "x", key=KEY, wrt="rate")
