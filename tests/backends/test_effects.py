"""Debugging output, callbacks and other effects in a step."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from support import KEY, assert_close, assert_matches, independent, model_of, numbers

import jaxregen as rg
from jaxregen.laws import Exponential

OPTIONS = {"key": KEY, "steps": 2e4, "estimator": "regenerative"}


def queue(show):
    def step(model, wait, draw):
        slack = wait + draw(Exponential(model.rate)) - draw(Exponential(1.0))
        show(wait, slack)
        return rg.Step(rg.maximum(slack, 0.0), slack < 0, {"wait": wait})

    return model_of(step, rate=3.0)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_print_shows_the_path_of_one_lane_and_changes_no_number(backend, capsys):
    loud = queue(lambda wait, slack: jax.debug.print("{} {}", wait, slack, ordered=True))
    result = rg.steady_state(loud, backend=backend, **OPTIONS)
    waits, slacks = np.loadtxt(capsys.readouterr().out.splitlines()).T
    assert result.backend == backend and 50 < len(waits) < 1000 and np.any(waits > 0)
    np.testing.assert_allclose(waits, np.maximum(np.r_[0, slacks[:-1]], 0), rtol=1e-6)
    silent = rg.steady_state(queue(lambda *_: None), **OPTIONS)
    np.testing.assert_allclose(numbers(result), numbers(silent), rtol=1e-6)


def test_output_comes_once_and_only_from_code_that_runs():
    seen = collections.defaultdict(list)

    def note(name, x):
        jax.debug.callback(lambda x: seen[name].append(float(x)), x)
        return x

    def sample(model, draw):
        u = note("all", draw.uniform())

        def term(_, total):
            note("loop", u)
            return total + draw(Exponential(model.rate))

        def with_draws():
            note("draws", u)
            return lax.fori_loop(0, 5, term, 0.0)

        plain = lax.cond(u < 0.5, lambda: note("plain", u), lambda: 0.0)
        return plain + lax.cond(u < 0.25, with_draws, lambda: 0.0)

    result = rg.steady_state(independent(sample, rate=2.0), **OPTIONS | {"steps": 2e5})
    assert_matches(result["x"], lambda rate: 0.125 + 1.25 / rate, 2.0)
    every = np.array(seen["all"])
    assert len(every) > 500 and seen["plain"] == list(every[every < 0.5])
    assert seen["draws"] == list(every[every < 0.25])
    assert seen["loop"] == list(np.repeat(seen["draws"], 5))


def test_the_lane_that_fails_is_shown(capsys):
    def sample(model, draw):
        u = draw.uniform()
        lax.cond(u < 1e-4, lambda: jax.debug.print("{}", u), lambda: None)
        return jnp.log(u - 1e-4)

    with pytest.raises(rg.NumericalError):
        rg.steady_state(independent(sample), **OPTIONS | {"steps": 1e6})
    assert 0 < float(capsys.readouterr().out.split()[0]) < 1e-4


def test_under_jit_a_warning_says_how_to_see_the_output():
    model = queue(lambda wait, _: jax.debug.print("{}", wait))
    with pytest.warns(rg.JaxregenWarning, match="call the estimator directly"):
        jax.make_jaxpr(lambda model: rg.steady_state(model, **OPTIONS)["wait"].value)(model)


def with_a_reference(x):
    reference = jax.new_ref(jnp.zeros(2))
    reference[0] = x
    return reference[0]


@pytest.mark.parametrize("inside", [lambda f, x: f(x), lambda f, x: lax.cond(x > 0.5, f, abs, x)])
@pytest.mark.parametrize(
    ("effect", "remedy"),
    [
        (with_a_reference, r"new_ref.*\.at\[i\]\.set"),
        (lambda x: io_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x), "io_callback.*debug"),
    ],
)
def test_other_effects_are_refused_with_a_remedy(inside, effect, remedy):
    with pytest.raises(rg.ModelError, match=remedy):
        rg.steady_state(independent(lambda m, draw: inside(effect, draw.uniform())), key=KEY)


def test_a_pure_callback_runs_on_xla():
    def sample(model, draw):
        x = draw(Exponential(model.rate), shape=(50,))
        kind = jax.ShapeDtypeStruct((), x.dtype)
        return lax.cond(x[0] > 0, lambda: jax.pure_callback(mean, kind, jnp.sort(x)), lambda: 0.0)

    def mean(x):
        assert x.dtype == np.float64
        return np.mean(x)

    model = independent(sample, rate=2.0)

    with pytest.warns(rg.JaxregenWarning, match="pure_callback"):
        result = rg.steady_state(model, **OPTIONS | {"steps": 2e3, "wrt": (), "lanes": 64})["x"]
    assert_close(result.value, result.stderr, 0.5)
    with pytest.raises(rg.MethodError, match="no derivative"):
        rg.steady_state(model, method="ipa", backend="xla", **OPTIONS)
