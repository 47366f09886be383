"""Reverse mode on a tape gives the numbers of forward mode, and the exact answers."""

import dataclasses
import functools
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from support import KEY, assert_close

import jaxregen as rg
from jaxregen._backends import group
from jaxregen._backends.native.kernel import Kernel
from jaxregen._base.indexing import either
from jaxregen._derive.tape import layout_of
from jaxregen._driver.wrappers.base import Batched, Chained
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir.layout import take_apart, wrapped
from jaxregen._ir.program import program_of
from jaxregen._ir.selection import named
from jaxregen._methods.planning import choose
from jaxregen.laws import Exponential, Gamma, LogNormal, Truncated, Weibull
from jaxregen.models import Network, Reliability

SIZE = 40
LOADS = np.linspace(0.3, 0.6, SIZE)


class Bank(rg.Model):
    """A step brings the next customer to one of many M/M/1 queues, which is chosen at random."""

    rates: jax.Array

    def is_indexed(self):
        return True

    def start(self, draw):
        return jnp.zeros(len(self.rates))

    def step(self, waits, draw):
        queue = (draw.uniform() * len(self.rates)).astype(int)
        slack = waits[queue] + draw(Exponential(self.rates[queue])) - draw(Exponential(1.0))
        return rg.Step(waits.at[queue].set(rg.maximum(slack, 0.0)), measures={"x": waits[queue]})


class Lattice(Bank):
    """Whole numbers meet at its kinks. Each queue has two stages, and passes work to the next."""

    def start(self, draw):
        return jnp.zeros((len(self.rates), 2)).at[0, 1].set(self.rates[1])

    def step(self, work, draw):
        queue, stage, gap = (draw.uniform((3,)) * np.array([len(self.rates), 2, 8])).astype(int)
        own = jnp.maximum(work[queue, stage] + self.rates[queue] - gap, 0.0)
        passed = jnp.minimum(own, work[queue - 1, 1 - stage])
        work = work.at[queue, stage].set(own).at[queue - 1, 0].add(passed / 2)
        larger = jnp.maximum(self.rates[queue], self.rates[queue - stage] + self.rates[0] - 1)
        x = jnp.array([[own, jnp.abs(passed - self.rates[0])], [larger, gap]])
        return rg.Step(work, measures={"x": x})


class Stamps(Bank):
    """It keeps the time as a sum of differences, and notes it in an array, as networks do."""

    def start(self, draw):
        return 0.0, 0.0, jnp.zeros(len(self.rates)), jnp.zeros(len(self.rates))

    def step(self, state, draw):
        time, now, ends, seen = state
        one, other = (draw.uniform((2,)) * len(self.rates)).astype(int)
        end = (ends[other] + now) / 2 + draw(Weibull(1.5, 1 / jnp.sqrt(self.rates)[one]))
        time += end - now
        after = time, end, ends.at[one].set(end), seen.at[other].set(time).at[one].set(seen[0])
        return rg.Step(after, measures={"x": jnp.tanh(time - seen[one])})


class Switches(Bank):
    """Its score has a sum over all the switches that are on, of which a step changes one."""

    def start(self, draw):
        return jnp.arange(len(self.rates) + 2) % 3

    def step(self, counts, draw):
        one = (draw.uniform() * (len(counts) + 3)).astype(int)
        length = draw(Exponential(self.rates[one]))
        draw.add_score(-length * jnp.dot(self.rates**2, (counts[1:-1] > 0).astype(float)))
        after = counts.at[one].add(jnp.where(length > 0.5, 1, -1))
        return rg.Step(after, length > 1, {"x": length})


class Setups(Bank):
    """A rate also decides a fixed time, so the state has tangents under the score too."""

    def step(self, waits, draw):
        step, queue = super().step(waits, draw), (draw.uniform() * len(waits)).astype(int)
        after = step.state.at[queue].add(0.1 / self.rates[queue])
        return rg.Step(after, measures={"x": after[:4].reshape(2, 2)})


class Medley(Bank):
    """Its tangents pass through many kinds of operation, and now and then through a whole array."""

    def step(self, x, draw):
        i, j = (draw.uniform((2,)) * len(x)).astype(int)
        sample, rates = draw(Exponential(self.rates[j])), self.rates
        x = x.at[j].set(x[j - 1] / 2 + sample).at[2].set(rates[i]).at[i + 30].subtract(sample / 9)
        x = x.at[7].set(rates[5] ** 2)  # The same entry of the tape in every step.
        joined = jnp.concatenate([lax.dynamic_slice(x, [i], [2])[::-1] / 2, sample[None]])
        x = lax.dynamic_update_slice(x, joined, [i + 1])
        x = either(i == 3, jnp.roll(x, 1) / 2 + x.mean() / 10 + rates / 10, x)
        terms = [
            x.at[jnp.array([i, i + 20])].get(mode="fill", fill_value=1.5).sum(),
            lax.cond(i % 2 == 0, jnp.multiply, jnp.subtract, x[i], sample),
            jnp.cumsum(lax.dynamic_slice(rates, [i], [3]))[i % 3],
            (jnp.log(rates) * rates[0] + rates[::-1])[i] * x[i],
            jnp.where(i > 1, x[i] / jnp.maximum(i - 1, 0), sample),
        ]
        return rg.Step(x, measures={"x": sum(terms)})


class Crowd(Bank):
    """Every step changes the whole array."""

    def step(self, waits, draw):
        step = super().step(waits, draw)
        return dataclasses.replace(step, state=step.state * 0.9 + step.state[0] / 20)


def line(services, back=0.0):
    routing = np.eye(len(services), k=1)
    routing[-1, 0] = back
    return Network(services, [Exponential(1.0)] + [None] * (len(services) - 1), routing)


def detours():
    """From each station a customer goes on, skips the next, or leaves."""
    routing = 0.7 * np.eye(20, k=1) + 0.2 * np.eye(20, k=2)
    return Network(EXPONENTIAL[:20], [Exponential(1.0)] + [None] * 19, routing)


def planned(model, measure, wrt, method, wrap=None, sides=("left",)):
    layout, values = take_apart(model)
    parameters = sorted(named(layout, wrt))
    layout, values = wrap(layout, values) if wrap else (layout, values)
    return choose(program_of(layout), method, [measure], parameters, sides).controlled(), values


def batches(kind):
    return lambda layout, values: wrapped(layout, values, kind, 700)


def kernels(plan):
    """With tapes so short that they fill up within a block; and in forward mode."""
    assert all(layout_of(plan, index) for index in range(len(plan.directions)))
    with mock.patch("jaxregen._backends.native.tape._MOST_BYTES", 20_000):
        taped = Kernel(plan)
    with mock.patch("jaxregen._backends.native.steps.layout_of", lambda *_: None):
        return taped, Kernel(plan)


def assert_alike(plan, pair, values, seed=0):
    lanes, values = group.width(plan), jax.tree.map(lambda leaf: np.asarray(leaf)[None], values)
    quota = group.Quota(np.array([np.inf]), np.full((1, lanes), np.inf), np.array([np.inf]))
    seeds = np.arange(seed, seed + lanes, dtype=np.uint64)[None]
    blocks = np.array([3000 // group.block_steps(plan) + 2])
    taped, forward = (
        kernel.advance(values, kernel.start(values, seeds, quota, False), quota, blocks)[0]
        for kernel in pair
    )
    assert not forward.status.any()
    assert all(np.any(jax.tree.leaves(slopes)[-1]) for slopes in forward.tally.slopes)
    for one, other in zip(*map(jax.tree.leaves, (taped, forward)), strict=True):
        scale = np.abs(other[np.isfinite(other)].astype(float)).max(initial=0)
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-10 * scale + 1e-9)
    return forward


EXPONENTIAL = [Exponential(float(1 / load)) for load in LOADS]
MIXED = [
    [Exponential(2.0), Gamma(2.0, 0.2), LogNormal(-1.0, 0.5)][i % 3] for i in range(SIZE * 2 // 3)
]
LIVES = [Exponential(float(load / SIZE)) for load in LOADS]
CASES = {
    "IPA in a chain": lambda: (
        line(EXPONENTIAL),
        "total_number",
        "services",
        "ipa",
        batches(Chained),
    ),
    "the score with a lag window": lambda: (
        line([dataclasses.replace(law) for law in MIXED]),
        *("total_number", "services", "lr", batches(Batched)),
    ),
    "the score over cycles": lambda: (
        Reliability(LIVES, EXPONENTIAL, works=SIZE - 2),
        *("unavailability", "lives", "lr"),
    ),
    "IPA to a horizon, from both sides": lambda: (
        line(EXPONENTIAL, back=0.2),
        *("total_number", "services", "ipa", Horizon(time=30.0).wrap),
    ),
    "the score to a horizon": lambda: (
        Reliability([Weibull(1.5, float(9 + load)) for load in LOADS], EXPONENTIAL, works=SIZE - 2),
        *("failed", "lives", "lr", Horizon(time=9.0).wrap),
    ),
    "IPA through samplers": lambda: (
        line(
            [Gamma(2.0, float(load / 2)) for load in LOADS[:10]]
            + [Truncated(law, 0.1, 3.0) for law in EXPONENTIAL[:4]]
        ),
        *("total_number", "services", "ipa", batches(Chained)),
    ),
    "the score of routing, with a probability of 0": lambda: (
        eqx.tree_at(lambda network: network.routing[3][5], detours(), 0.0),
        *("total_number", "routing", "lr", batches(Chained)),
    ),
    "times in an array": lambda: (Stamps(1 / LOADS), "x", "rates", "ipa", batches(Chained)),
    "a medley of operations": lambda: (Medley(1 / LOADS), "x", "rates", "ipa", batches(Chained)),
    "a score with tangents": lambda: (Setups(1 / LOADS), "x", "rates", "lr", batches(Chained)),
    "a sum of its own in the score": lambda: (Switches(1 / LOADS), "x", "rates", "lr"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_tape_gives_the_numbers_of_forward_mode(name, monkeypatch):
    if "score" in name:  # Some cases take the code for a processor without AVX-512.
        monkeypatch.setattr("jaxregen._backends.native.code.has_wide_vectors", lambda: False)
    with jax.enable_x64(True):
        plan, values = planned(*CASES[name]())
        assert_alike(plan, kernels(plan), values)


@pytest.mark.study
def test_a_thousand_stations_get_the_numbers_of_forward_mode():
    services = [Exponential(float(1 / load)) for load in np.linspace(0.55, 0.78, 1000)]
    with jax.enable_x64(True):
        plan, values = planned(line(services), "total_number", "services", "ipa", batches(Chained))
        assert_alike(plan, (Kernel(plan), kernels(plan)[1]), values)


@functools.cache
def lattice():
    plan, _ = planned(Lattice(1 / LOADS), "x", "rates", "ipa", batches(Chained), ("left", "mean"))
    assert [direction.side for direction in plan.directions] == ["right", "left", "mean"]
    return plan, kernels(plan)


@given(st.integers(0, 2**32))
def test_each_side_of_a_tie_is_that_of_forward_mode(seed):
    with jax.enable_x64(True):
        model = Lattice(np.random.default_rng(seed).integers(1, 4, SIZE).astype(float))
        found = assert_alike(*lattice(), batches(Chained)(*take_apart(model))[1], seed)
    right, left, _ = (jax.tree.leaves(slopes)[-1] for slopes in found.tally.slopes)
    assert np.abs(right + left).max() > 1


@pytest.mark.parametrize(
    ("model", "measure", "wrt"),
    [
        (Crowd(1 / LOADS), "x", "rates"),
        (Bank(1 / LOADS[:6]), "x", "rates"),
        (line(EXPONENTIAL), "number", "services"),
    ],
    ids=["a dense step", "few parameters", "many measures"],
)
def test_what_a_tape_does_not_suit_stays_in_forward_mode(model, measure, wrt):
    with jax.enable_x64(True):
        plan, _ = planned(model, measure, wrt, "ipa", batches(Chained))
        assert layout_of(plan, 0) is None


def test_a_users_own_model_gets_the_exact_gradient():
    model, rates = Bank(1 / LOADS), 1 / LOADS
    with jax.enable_x64(True):
        assert layout_of(planned(model, "x", "rates", "ipa", batches(Chained))[0], 0)
    found = rg.steady_state(model, key=KEY, steps=4e7, estimator="batch-means")["x"]
    assert_close(found.value, found.stderr, np.mean(1 / (rates * (rates - 1))))
    slopes = (1 - 2 * rates) / (rates * (rates - 1)) ** 2 / SIZE
    assert_close(found.grad.rates, found.grad_stderr.rates, slopes)


def test_a_long_line_gets_the_exact_gradient():
    options = {
        "measures": "total_number",
        "wrt": "services",
        "steps": 3e7,
        "estimator": "batch-means",
    }
    found = rg.steady_state(line(EXPONENTIAL), key=KEY, **options)["total_number"]
    slopes, errors = (np.array(jax.tree.leaves(tree)) for tree in (found.grad, found.grad_stderr))
    assert_close(slopes, errors, -1 / (1 / LOADS - 1) ** 2)
