import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, assert_close, mm1

import jaxregen as rg
from jaxregen._driver.request import Request
from jaxregen._estimators.jump_chain import simulate, statistics, walk_of
from jaxregen._run.run import Effort
from jaxregen._statistics import permutations
from jaxregen._statistics.permutations import Pieces
from jaxregen.models import BirthDeath, MarkovChain

REWARDS = np.random.default_rng(0).normal(size=(4, 4, 2))


def cut(path, stops):
    ends = [place for place, state in enumerate(path) if state in stops]
    return [tuple(path[a : b + 1]) for a, b in itertools.pairwise(ends)]


def reward(piece):
    return sum(REWARDS[a, b] for a, b in itertools.pairwise(piece))


def products(pieces):
    return sum((np.outer(reward(piece), reward(piece)) for piece in pieces), np.zeros((2, 2)))


def by_brute_force(pieces, home):
    """The standard estimate, averaged over every order in which the pieces join up."""

    def paths(path, left):
        if not left:
            yield path
        for piece in {piece for piece in left if piece[0] == path[-1]}:
            rest = list(left)
            rest.remove(piece)
            yield from paths(path + piece[1:], rest)

    return np.mean([products(cut(path, {home})) for path in paths((home,), pieces)], axis=0)


@settings(max_examples=60)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=9), st.integers(1, 3))
def test_two_sequences_equals_the_average_over_rearrangements(inside, second):
    pieces = cut([0, *inside, 0], {0, second})
    kinds = [
        [piece for piece in pieces if (piece[0], piece[-1]) == ends]
        for ends in itertools.product((0, second), repeat=2)
    ]
    sums = [Pieces(np.array(len(k)), sum(map(reward, k), np.zeros(2)), products(k)) for k in kinds]
    found = permutations.two_sequences(sums).products
    np.testing.assert_allclose(found, by_brute_force(pieces, 0), atol=1e-10)


@settings(max_examples=60)
@given(st.lists(st.integers(-1, 1), min_size=1, max_size=10), st.integers(0, 3))
def test_all_sequences_equals_the_average_over_rearrangements(moves, home):
    path = list(itertools.accumulate(moves, lambda x, move: min(max(x + move, 0), 3), initial=home))
    while path[-1] != home:
        path.append(path[-1] + np.sign(home - path[-1]))
    counts = np.zeros((4, 3))
    for a, b in itertools.pairwise(path):
        counts[a, b - a + 1] += 1
    banded = np.array([[REWARDS[i, (i + k) % 4] for k in (-1, 0, 1)] for i in range(4)])
    found = permutations.all_sequences(counts, banded, home).products
    np.testing.assert_allclose(found, by_brute_force(cut(path, range(4)), home), atol=1e-10)


STATES = np.arange(21)


def erlang_loss(rate):
    up = jnp.where(STATES < 20, rate / (STATES + rate), 0.0)
    return up, 1 - up


def loss_chain(home):
    return BirthDeath(erlang_loss, 5.0, lambda rate: {"cost": rate * STATES}, home=home)


@pytest.mark.study
def test_the_chain_of_the_paper():
    exact = loss_chain(0).exact("cost")
    np.testing.assert_allclose([exact.value, exact.grad.parameters], [27.49997, 10.49992], 1e-6)
    errors = []
    for second in (None, 5, "auto"):
        mean = rg.permuted(loss_chain(0), key=KEY, second=second).mean
        assert_close(mean.value, mean.stderr, exact.value)
        assert_close(mean.grad.parameters, mean.grad_stderr.parameters, exact.grad.parameters)
        errors.append(mean.grad_stderr.parameters)
    assert errors[0] > 2 * errors[1] > 2 * errors[2]


def triangle(p):
    return jnp.array([[0.1, 0.9 - p, p], [0.05, 0.5, 0.45], [0.1, 0.6, 0.3]])


def cycle_moments(chain, values):
    """E[Z] and E[Z^2] of the sum of `values` over a cycle from state 0, by first steps."""
    matrix = np.array(triangle(0.3), float)
    stay = np.ones(3)
    if chain.continuous:
        np.fill_diagonal(matrix, 0)
        stay = 1 / matrix.sum(axis=1)
    onward = matrix * stay[:, None] * (np.arange(3) != 0)
    terms, solve = values * stay, lambda b: np.linalg.solve(np.eye(3) - onward, b)
    first = solve(terms)
    return first[0], solve((1 + chain.continuous) * terms**2 + 2 * terms * (onward @ first))[0]


@pytest.mark.parametrize("continuous", [False, True])
def test_every_use_on_a_chain_that_is_not_birth_death(continuous):
    chain = MarkovChain(triangle, 0.3, continuous=continuous, home=0)
    found, exact = rg.permuted(chain, key=KEY), chain.exact("state")
    assert found.second in (1, 2) and "variance_constant" in str(found)
    assert_close(
        found.mean.grad.parameters, found.mean.grad_stderr.parameters, exact.grad.parameters
    )
    length, _ = cycle_moments(chain, np.ones(3))
    truths = {
        "tin": exact.value,
        "second_moment": cycle_moments(chain, np.arange(3.0))[1],
        "variance_constant": cycle_moments(chain, np.arange(3) - exact.value)[1] / length,
    }
    for name, truth in truths.items():
        assert_close(getattr(found, name).value, getattr(found, name).stderr, truth)


def test_tin_has_less_bias_with_few_cycles():
    chain = BirthDeath(lambda _: ([0.45] * 5 + [0], [0] + [0.55] * 5), home=0)
    with jax.enable_x64(True):
        walk = walk_of(chain, "state", 0, "all")
        found = statistics(walk, simulate(walk, Request(KEY, Effort(8192, cycles=8192 * 40)), dict))
    plain, tin = (abs(found[name].mean() - chain.exact("state").value) for name in ("mean", "tin"))
    assert plain > 10 * found["mean"].std() / 8192**0.5 and tin < plain / 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mm1(), {}, "needs a MarkovChain"),
        (MarkovChain(triangle, 0.3), {"second": "all"}, "second must be"),
        (MarkovChain(triangle, 0.3), {"second": 3}, "second must be"),
        (MarkovChain(triangle, 0.3), {"measure": "cost"}, "The measures are"),
        (MarkovChain(triangle, 0.0), {}, "probability of 0"),
    ],
)
def test_clear_errors(model, options, message):
    with pytest.raises(rg.ArgumentError, match=message):
        rg.permuted(model, key=KEY, **options)
