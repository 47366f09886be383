"""A checkpoint knows an edited model from a renamed one, and from a new release."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from stored.calls import rebate_model
from support import KEY, Lindley, mm1, model_of, numbers, plan_of, trace_afresh

import jaxregen as rg
from jaxregen._checkpoints import stored_arrays
from jaxregen._ir import fingerprints
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import program_of
from jaxregen._run.run import Effort, Run
from jaxregen.laws import Exponential


def print_of(model):
    with jax.enable_x64(True):
        return fingerprints.fingerprint(program_of(take_apart(model)[0]))


def with_cost(cost, edit):
    def step(self, state, draw):
        x = draw(Exponential(self.rate))
        return rg.Step(0.0, True, {"x": cost(x, edit, draw)})

    return model_of(step, rate=1.0)


def declared(x, value, slope):
    function = jax.custom_jvp(lambda x: x * value)
    function.defjvp(lambda at, by: (function(*at), slope * by[0]))
    return function(x)


def pair(x, swapped):
    return lax.cond(x > 30, lambda: (2 * x, -x)[:: -1 if swapped else 1], lambda: (x, x))[0]


# In each, `k` is 2 before the edit and 3 after it.
EDITS = {
    "where": lambda x, k, draw: jnp.where(x > 30, k, x),
    "cond": lambda x, k, draw: lax.cond(x > 30, lambda: x + k, lambda: x),
    "switch": lambda x, k, draw: lax.switch(x.astype(int), [jnp.sin, jnp.cos, lambda x: x * k], x),
    "while body": lambda x, k, draw: lax.while_loop(lambda x: x > 30, lambda x: x - k, x),
    "while test": lambda x, k, draw: lax.while_loop(lambda x: x > 30 + k, lambda x: x - 1, x),
    "scan": lambda x, k, draw: lax.scan(lambda x, _: (x / k, None), x, length=2)[0],
    "scan length": lambda x, k, draw: lax.scan(lambda x, _: (x / 2, None), x, length=k)[0],
    "nested": lambda x, k, draw: lax.cond(x > 30, jax.jit(lambda: pair(x + k, 0)), lambda: x),
    "custom value": lambda x, k, draw: declared(x, k, 1.0),
    "custom rule": lambda x, k, draw: declared(x, 1.0, k),
    "power": lambda x, k, draw: jnp.where(x > 30, x**k, x),
    "slice": lambda x, k, draw: (x * jnp.arange(5.0))[k],
    "array": lambda x, k, draw: jnp.asarray(np.r_[np.ones(9000), k, np.ones(9)])[x.astype(int)],
    "operation": lambda x, k, draw: lax.cond(x > 30, jnp.sin if k == 2 else jnp.cos, jnp.abs, x),
    "swap": lambda x, k, draw: pair(x, k == 3),
    "other result": lambda x, k, draw: [x + 1, x - 1][k - 2],
    "requirement": lambda x, k, draw: draw.require(x < 30 + k, "x is small") or x,
    "law": lambda x, k, draw: draw(Exponential(float(k)), where=x > 30),
}


@pytest.mark.parametrize("cost", EDITS.values(), ids=EDITS)
def test_an_edit_shows_in_any_release(cost):
    before, again, after = (print_of(with_cost(cost, k)) for k in (2, 2, 3))
    assert again == before and after.shows_edit(before)
    assert after.shows_edit(before._replace(release="another"))


def test_an_edit_of_the_start_or_of_what_is_returned_shows():
    def model(start=0.0, order=1, names="ab"):
        def step(self, state, draw):
            x = draw(Exponential(self.rate))
            measures = dict(zip(names, (x, state[0]), strict=True))
            return rg.Step((x, state[1])[::order], True, measures)

        return print_of(model_of(step, (0.0, start), rate=1.0))

    assert all(m.shows_edit(model()) for m in (model(1.0), model(order=-1), model(names="ba")))


def test_a_release_that_traces_another_way_is_no_edit(monkeypatch):
    before = print_of(with_cost(EDITS["cond"], 2))._replace(release="another")
    # The draws are as before, and jaxregen does other things beside them.
    trace_afresh(monkeypatch)
    monkeypatch.setattr(rg.Draw, "__call__", rg.Draw.unscored)
    same, edited = (print_of(with_cost(EDITS["cond"], k)) for k in (2, 3))
    assert same.form != before.form
    assert not same.shows_edit(before) and edited.shows_edit(before)
    assert print_of(mm1()).own == []


def test_a_checkpoint_is_refused_after_an_edit_and_not_after_a_renaming(tmp_path):
    def run(model):
        return rg.steady_state(model, key=KEY, steps=1e5, wrt=(), checkpoint=tmp_path / "run.npz")

    first = run(model := rebate_model(1.0))
    with pytest.raises(rg.ArgumentError, match="its step"):
        run(rebate_model(2.0))
    type(model).__name__, type(model).__module__ = "_Renamed", "moved"
    np.testing.assert_array_equal(numbers(run(model)), numbers(first))

    with np.load(tmp_path / "run.npz") as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes())
    header["code"] |= dict.fromkeys(("release", "whole", "form"), "another")
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "run.npz", **arrays)
    np.testing.assert_array_equal(numbers(run(model)), numbers(first))


def test_a_direction_that_the_file_lacks_mirrors_its_opposite():
    with jax.enable_x64(True):
        plan, values = plan_of(Lindley(0.8, 1.0), ["wait"], [0])
        (right,) = plan.directions
        both = type(plan)(**vars(plan) | {"directions": (right._replace(side="left"), right)})
        old, new = (Run(each, values, KEY).first_blocks(2, Effort(64)) for each in (plan, both))
    arrays = {name: x[None] for name, x in stored_arrays.named(old).items()}
    found = stored_arrays.restored(arrays, [stored_arrays.label(right)], both.directions, new, 1)
    for name, array in stored_arrays.named(new).items():
        if not name.startswith("audit"):
            np.testing.assert_allclose(stored_arrays.named(found)[name][0], array, err_msg=name)
