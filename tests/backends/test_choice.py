"""The two back ends give the same numbers, and the caller may choose between them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, Lindley, assert_matches, independent, mm1, mm1_wait, numbers

import jaxregen as rg
from jaxregen._backends.native import machine
from jaxregen.laws import Exponential, Gamma, Poisson, Weibull

LINE = rg.models.Network([Weibull(2, 1), Exponential(2)], [Exponential(0.5), None], np.eye(2, k=1))


class Urns(rg.Model):
    """A step drops a load in one of many urns, and empties another. A branch takes the array."""

    rate: float

    def start(self, draw):
        return jnp.zeros(40)

    def step(self, urns, draw):
        one, other = (draw.uniform((2,)) * 40).astype(int)
        urns = urns.at[one].add(draw(Exponential(self.rate)))
        emptied = jax.lax.cond(other != one, lambda x: x.at[other].set(0.0), lambda x: x, urns)
        return rg.Step(emptied, measures={"load": urns[other]})


CALLS = {
    "many servers": functools.partial(
        rg.steady_state, rg.models.Queue(Exponential(4), Gamma(2, 1), servers=12), batch_steps=300
    ),
    "events": functools.partial(rg.finite_horizon, LINE, time=5.0, measures="number"),
    "indexing": functools.partial(rg.steady_state, Urns(2.0), batch_steps=1000),
    "a loop": functools.partial(rg.steady_state, independent(lambda m, d: d(Poisson(m.a)), a=3.0)),
}


@pytest.mark.parametrize("name", CALLS)
def test_both_give_the_same_numbers(name):
    length = {"replications" if name == "events" else "steps": 2e5}
    native, xla = (CALLS[name](key=KEY, backend=which, **length) for which in ("auto", "xla"))
    assert (native.backend, xla.backend, native.steps) == ("native", "xla", xla.steps)
    np.testing.assert_allclose(numbers(native), numbers(xla), rtol=1e-6, atol=1e-10)


def test_auto_falls_back_and_native_names_what_it_lacks():
    def larger(model, draw):
        return jax.lax.top_k(draw(Exponential(model.rate), shape=(2,)), 1)[0][0]

    model = independent(larger, rate=2.0)
    result = rg.steady_state(model, key=KEY, steps=1e6, method="lr")
    assert result.backend == "xla"
    assert_matches(result["x"], lambda rate: 1.5 / rate, 2.0)
    with pytest.raises(rg.ArgumentError, match=r'top_k.*backend="auto"'):
        rg.steady_state(model, key=KEY, method="lr", backend="native")


CHAIN = rg.models.BirthDeath(lambda p: (jnp.array([p, 0]), jnp.array([0, 0.5])), 0.25, home=0)
ENTRIES = [
    functools.partial(rg.finite_horizon, mm1(), steps=3),
    functools.partial(rg.sweep, [mm1()]),
    functools.partial(rg.compare, mm1(), mm1()),
    functools.partial(rg.quantile, mm1(), "wait", 0.9),
    functools.partial(rg.directional, mm1(), {"gap.rate": 1.0}),
    functools.partial(rg.subdifferential, mm1(), "wait"),
    functools.partial(rg.what_if, mm1(), {"gap.rate": [0.7]}),
    functools.partial(rg.hessian, mm1(), "wait"),
    functools.partial(rg.check, mm1()),
    functools.partial(rg.permuted, CHAIN),
    functools.partial(rg.minimize, lambda model, means: means["wait"], mm1()),
]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.func.__name__)
def test_every_entry_point_hands_on_its_backend(entry, monkeypatch):
    def refuse(plan, *_):
        raise LookupError(plan.program.layout.backend)

    monkeypatch.setattr("jaxregen._backends.xla.compiled.compiled", refuse)
    with pytest.raises(LookupError, match="xla"):
        entry(key=KEY, backend="xla")
    with pytest.raises(rg.ArgumentError, match="backend must be one of"):
        entry(key=KEY, backend="numba")


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_under_transformations(backend):
    def run(service):
        return rg.steady_state(Lindley(0.5, service), key=KEY, steps=1e6, backend=backend)

    both = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0]))
    assert both.backend == backend and both.status.tolist() == [rg.Status.OK, rg.Status.INVALID]
    assert_matches(jax.tree.map(lambda leaf: leaf[0], both["wait"]), mm1_wait, 0.5, 1.0)


def test_jit_in_float64_gives_the_numbers_of_a_plain_call():
    def run(service):
        return rg.steady_state(Lindley(0.5, service), key=KEY, steps=1e6)

    with jax.enable_x64(True):
        traced = numbers(jax.jit(run)(1.1))
    np.testing.assert_allclose(traced, numbers(run(1.1)), rtol=1e-9)


def test_damaged_code_in_the_cache_is_never_run(tmp_path):
    machine._write(path := tmp_path / "code", b"machine code")
    assert machine._read(path) == b"machine code"
    for damaged in (path.read_bytes()[:-1], b""):
        path.write_bytes(damaged)
        assert machine._read(path) is None
