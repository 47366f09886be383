"""A loop runs only where its result is used, and one that never ends is an error."""

import functools
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import KEY, assert_close, assert_matches, independent, model_of

import jaxregen as rg
from jaxregen._backends.native.kernel import Kernel
from jaxregen.laws import Exponential

BOTH = pytest.mark.parametrize("backend", ["native", "xla"])


def countdown(n):
    """`n`, if that is whole and not negative. Otherwise it never ends."""
    return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] - 1, c[1] + 1), (n, 0.0 * n))[1]


def only_where_it_ends(model, draw):
    n = jnp.floor(4 * draw.uniform()) - 1
    ends = n >= 0

    def with_a_draw():
        return countdown(n) * draw(Exponential(model.rate))

    def descend(carry):
        return carry[0] - 1, carry[1] + countdown(carry[0] - 1)

    def in_a_scan():
        return lax.scan(lambda total, _: (total + countdown(n), None), 0.0, length=6)[0]

    return jnp.stack(
        [
            lax.cond(ends, countdown, lambda _: 0.0, n),
            lax.cond(ends, with_a_draw, lambda: 0.0),
            draw.seldom(ends, lambda _: countdown(n), 0.0),
            lax.switch(ends.astype(int), [lambda: 0.0, jax.checkpoint(in_a_scan)]),
            lax.while_loop(lambda carry: carry[0] > 0, descend, (n, 0.0))[1],
            n + lax.cond(model.rate < 0, countdown, lambda _: 0.0, -model.rate),
        ]
    )


@BOTH
def test_a_loop_in_a_branch_that_is_not_taken_does_not_run(backend):
    model = independent(only_where_it_ends, rate=2.0)
    result = rg.steady_state(model, key=KEY, steps=3e5, method="fd", wrt=(), backend=backend)["x"]
    assert_close(result.value, result.stderr, [0.75, 0.375, 0.75, 4.5, 0.25, 0.5])


def test_nor_does_it_in_reverse_mode():
    def sample(model, draw):
        n = jnp.floor(4 * draw.uniform()) - 1
        return lax.cond(n >= 0, countdown, lambda _: 0.0, n) * jnp.sum(model.weights)

    result = rg.steady_state(independent(sample, weights=jnp.ones(30)), key=KEY, steps=1e5)
    assert result.backend == "xla"
    assert_close(result["x"].grad.weights, result["x"].grad_stderr.weights, 0.75)


@BOTH
def test_the_vmap_of_a_loop(backend):
    def sample(model, draw):
        counts = jax.vmap(countdown)(jnp.floor(draw.uniform((2,)) * jnp.array([2, 5])))
        return counts * draw(Exponential(model.rate))

    result = rg.steady_state(independent(sample, rate=2.0), key=KEY, steps=3e5, backend=backend)
    assert_matches(result["x"], lambda rate: jnp.array([0.5, 2.0]) / rate, 2.0)


class EndlessStart(rg.Model):
    def start(self, draw):
        return countdown(draw.uniform())

    def step(self, state, draw):
        return rg.Step(state, True, {"x": draw.uniform()})


def nested(model, draw):
    return lax.while_loop(lambda x: x >= 0, lambda x: x + countdown(x), draw.uniform())


ENDLESS = {
    "seldom": independent(lambda m, draw: countdown(jnp.floor(draw.uniform() * 1000) - m.a), a=1.0),
    "nested": independent(nested),
    "in the start": EndlessStart(),
    "in a parameter": independent(lambda m, draw: draw(Exponential(countdown(m.a))), a=0.5),
}


@BOTH
@pytest.mark.parametrize("name", ENDLESS)
def test_an_endless_loop_is_an_error(name, backend, monkeypatch):
    if (name, backend) != ("nested", "native"):
        monkeypatch.setattr("jaxregen._ir.loops.MOST_ITERATIONS", 2000)
    with pytest.raises(rg.ModelError, match="while_loop in the model had not ended"):
        rg.steady_state(ENDLESS[name], key=KEY, steps=1e5, wrt=(), backend=backend)


def test_under_jit_it_is_a_status(monkeypatch):
    monkeypatch.setattr("jaxregen._ir.loops.MOST_ITERATIONS", 2000)
    model = independent(lambda m, draw: countdown(m.a + jnp.floor(2 * draw.uniform())), a=1.0)
    run = jax.jit(functools.partial(rg.steady_state, key=KEY, steps=1e4, wrt=()))
    ends, endless = (run(jax.tree.map(lambda _, a=a: a, model)) for a in (1.0, 0.5))
    assert (ends.status, endless.status) == (rg.Status.OK, rg.Status.INVALID)
    assert np.isnan(endless["x"].value)


def test_ctrl_c_does_not_wait_for_a_slice(monkeypatch, request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    advance, first, released, waited = Kernel.resumable, threading.Lock(), threading.Event(), []

    def slow(*arguments):
        if first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        waited.append(not released.wait(20))
        return advance(*arguments)

    monkeypatch.setattr(Kernel, "resumable", slow)
    model = model_of(lambda m, _, draw: rg.Step(0.0, True, {"x": draw.uniform()}))
    with pytest.raises(KeyboardInterrupt):
        rg.steady_state(model, key=KEY, steps=1e6, estimator="regenerative")
    released.set()
    assert not any(waited)
