import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import KEY, assert_close, assert_matches, exact

import jaxregen as rg
from jaxregen.models import BirthDeath, MarkovChain

UP = np.array([1, 1, 1, 1, 1, 0.0])


def geometric(arrival, service):
    law = (arrival / service) ** np.arange(6)
    return law / law.sum()


def moves(p):
    return p["arrival"] * UP, p["service"] * UP[::-1]


def matrix(p):
    up, down = moves(p)
    return jnp.diag(up[:-1], 1) + jnp.diag(down[1:], -1) + jnp.diag(1 - up - down)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("kind", "transitions"), [(BirthDeath, moves), (MarkovChain, matrix)])
def test_simulation_and_the_exact_solver_agree_with_the_closed_form(kind, transitions, continuous):
    def rewards(p):
        return {"cost": p["service"] * np.arange(6)}

    chain = kind(transitions, {"arrival": 0.3, "service": 0.4}, rewards, continuous)
    law, slopes = exact(geometric, 0.3, 0.4)
    np.testing.assert_allclose(chain.exact().value, law, rtol=1e-12)
    np.testing.assert_allclose(chain.exact().grad.parameters["arrival"], slopes[0], rtol=1e-10)
    result = rg.steady_state(chain, key=KEY, steps=2e7)
    assert result.backend == "native"
    estimate = result["cost"]
    assert_matches(estimate, lambda a, s: s * geometric(a, s) @ np.arange(6), 0.3, 0.4, scale=1)


def same(tables):
    return tables


likeliest = eqx.filter_jit(lambda chain: chain._likeliest())


@given(st.integers(0, 10**6), st.sampled_from([7, 120]), st.booleans())
def test_cycles_end_at_the_likeliest_state(seed, size, banded):
    rates = np.random.default_rng(seed).lognormal(size=(size, size)) * (1 - np.eye(size))
    if banded:
        rates = np.triu(np.tril(rates, 1), -1)
        pair = np.append(np.diag(rates, 1), 0), np.append(0, np.diag(rates, -1))
        chain = BirthDeath(same, pair, continuous=True)
        law = np.cumprod(np.append(1, pair[0][:-1] / pair[1][1:]))
    else:
        chain = MarkovChain(same, rates, continuous=True)
        law = np.abs(linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0])
    assert law[int(likeliest(chain))] > 0.999 * law.max()


def test_exact_derivatives_of_a_measure_in_an_array_of_parameters():
    def mean(rates):
        return geometric(*rates) @ (rates[1] * np.arange(6))

    chain = BirthDeath(
        lambda rates: (rates[0] * UP, rates[1] * UP[::-1]),
        np.array([0.3, 0.4]),
        lambda rates: {"cost": rates[1] * np.arange(6)},
    )
    found, (value, (slopes,)) = chain.exact("cost"), exact(mean, [0.3, 0.4])
    np.testing.assert_allclose([found.value, *found.grad.parameters], [value, *slopes], rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MarkovChain(lambda _: [[0.5, 0.5], [0.6, 0.6]]), "row 1 of transitions must hold"),
        (lambda: MarkovChain(lambda _: [[1.5, -0.5], [1, 0]]), "row 0 of transitions must hold"),
        (
            lambda: MarkovChain(lambda _: [[0, -1], [1, 0]], continuous=True),
            "rates that are finite",
        ),
        (lambda: MarkovChain(lambda _: [[0.5, 0.5], [0, 1]]), "reducible: states 0 and 1"),
        (lambda: MarkovChain(lambda _: [0.5, 0.5]), "square matrix"),
        (lambda: MarkovChain(np.eye(2)), "must be functions"),
        (lambda: MarkovChain(lambda _: [[0, 1], [1, 0]], home=2), "home must be a state"),
        (lambda: MarkovChain(lambda _: [[0, 1], [1, 0]], (), lambda _: [0, 1]), "dict of vectors"),
        (lambda: BirthDeath(lambda _: ([0.5, 0.5], [0, 0.5])), "last of `up` must be 0"),
        (lambda: BirthDeath(lambda _: ([0.5, 0], [0, 0.5, 0.5])), "one length"),
    ],
)
def test_a_bad_chain_is_refused(build, message):
    with pytest.raises(rg.ArgumentError, match=message):
        build()


@pytest.mark.parametrize("rate", [5.0, 3e-5])
@pytest.mark.study
def test_rounding_does_not_pass_for_a_rising_probability_of_zero(rate):
    def moves(rate):  # From state 0, 1 - rate / rate is 0, and its slope is 0 but for rounding.
        up = jnp.where(np.arange(4) < 3, rate / (np.arange(4) * scale + rate), 0.0)
        return up, 1 - up

    scale = rate / 2
    chain = rg.models.BirthDeath(moves, rate)
    truth = chain.exact("state").grad.parameters
    plain = rg.steady_state(chain, key=KEY, steps=1e6)["state"]
    for found in (plain, rg.permuted(chain, key=KEY, steps=1e6).mean):
        assert_close(found.grad.parameters, found.grad_stderr.parameters, truth)
    curve = rg.what_if(chain, {"parameters": [rate]}, key=KEY, steps=1e6)["state"]
    assert_close(curve.grad.parameters, curve.grad_stderr.parameters, truth)
