"""The two back ends give the same numbers, and the caller may choose between them."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from llvmlite import binding
from support import (
    KEY,
    Lindley,
    assert_close,
    assert_matches,
    independent,
    mm1,
    mm1_wait,
    model_of,
    numbers,
)

import jaxregen as rg
from jaxregen._backends.native import machine
from jaxregen.laws import Categorical, Discrete, Exponential, Gamma, Poisson, Truncated, Weibull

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


def test_a_fallback_is_reported_with_its_primitive():
    model = independent(lambda m, draw: jnp.nextafter(draw(Exponential(m.rate)), 0.0), rate=2.0)
    run = functools.partial(rg.steady_state, model, key=KEY, steps=1e6, method="lr")
    for _ in range(2):
        with pytest.warns(rg.JaxregenWarning, match='nextafter.*slower.*backend="xla"'):
            result = run()
    assert result.backend == run(backend="xla").backend == "xla"
    assert_matches(result["x"], lambda rate: 1 / rate, 2.0)
    with pytest.raises(rg.ArgumentError, match=r'nextafter.*backend="auto"'):
        run(backend="native")


def test_searches_and_a_truncated_choice_run_natively():
    def sample(model, draw):
        grid, u = jnp.array([0.0, 0.25, 1.0]), draw.uniform()
        choice = draw(Truncated(Categorical([0.2, 0.3, 0.5]), low=1))
        return jnp.stack([jnp.searchsorted(grid, u), jnp.interp(u, grid, grid**2), choice])

    result = rg.steady_state(independent(sample), key=KEY, steps=1e5, backend="native")["x"]
    assert_close(result.value, result.stderr, [1.75, 0.40625, 1.625])


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_whole_powers_and_logarithms_are_exact_in_a_step(backend):
    """The state passes through a logarithm in one step, and meets its threshold in the next."""

    def step(model, digits, draw):
        k = draw(Discrete([1.0, 3.0], [0.5, 0.5]))
        noise = jnp.log(10.0 + model.spread * draw.uniform())
        same = noise == jnp.log(10.0 + model.spread)
        found = 2.0**k >= 8, jnp.floor((k * k) ** 0.5), jnp.floor(digits), same
        return rg.Step(jnp.log10(9 * (k == 1) + 1.0), measures={"x": jnp.stack(found) + k})

    options = {"key": KEY, "steps": 1e6, "wrt": (), "batch_steps": 100, "backend": backend}
    result = rg.steady_state(model_of(step, spread=0.0), **options)["x"]
    with jax.enable_x64(True):  # In JAX 0.12 itself, log10(10.0) falls short of 1.
        digits = 1.0 if backend == "native" else np.floor(jnp.log10(np.full(64, 10.0))[0])
    assert_close(result.value, result.stderr, [2.5, 4.0, 2 + digits / 2, 3.0])


def test_samplers_and_scores_keep_their_vectorised_logarithms(monkeypatch):
    texts, link = [], machine._linked
    monkeypatch.setattr(
        machine, "_linked", lambda code, wide: texts.append(code.text()) or link(code, wide)
    )
    model = independent(lambda m, draw: draw(Weibull(m.shape, 1.0)) > 1, shape=2.0)
    rg.steady_state(model, key=KEY, steps=1e4, method="lr")
    # What depends on the parameters alone comes before the first loop of `advance`.
    loops = texts[-1].split("@advance")[1].split("br label", 1)[1]
    assert "<4 x double>" in loops and "@log(" not in loops


@pytest.mark.parametrize("fault", ["import", "compile"])
def test_without_llvmlite_xla_runs_with_a_warning(fault, monkeypatch):
    def broken(*_):
        raise RuntimeError("bad IR")

    if fault == "import":
        monkeypatch.setitem(sys.modules, "llvmlite", None)
    else:
        monkeypatch.setattr("llvmlite.binding.parse_assembly", broken)
    model = independent(lambda m, draw: draw(Exponential(m.rate)), rate=2.0)
    with pytest.warns(rg.JaxregenWarning, match="cannot compile with llvmlite"):
        result = rg.steady_state(model, key=KEY, steps=1e5)
    assert result.backend == "xla"
    assert_matches(result["x"], lambda rate: 1 / rate, 2.0)
    with pytest.raises(rg.ArgumentError, match="llvmlite"):
        rg.steady_state(model, key=KEY, backend="native")


def test_windows_gets_the_linker_that_llvmlite_has_there(monkeypatch):
    asked, create = [], binding.create_lljit_compiler
    machine.host()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(binding, "create_lljit_compiler", lambda **how: asked.append(how) or create())
        machine._linker.__wrapped__()
    assert asked == [{"use_jit_link": False}]


def test_a_jitted_call_can_be_exported():
    def wait(rate, backend="auto"):
        return rg.steady_state(Lindley(0.5, rate), key=KEY, steps=1e6, backend=backend)[
            "wait"
        ].value

    function, rates = jax.jit(jax.vmap(jax.value_and_grad(wait))), np.float32([1, 1.5])
    exported = jax.export.export(function)(rates)
    assert "callback" not in exported.mlir_module()
    assert "callback" in function.lower(rates).as_text()
    np.testing.assert_allclose(exported.call(rates), [[1, 1 / 3], [-3, -5 / 9]], rtol=0.03)
    with pytest.raises(rg.ArgumentError, match="cannot be exported"):
        jax.export.export(jax.jit(functools.partial(wait, backend="native")))(rates[0])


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
