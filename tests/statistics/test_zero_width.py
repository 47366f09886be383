"""An interval of width 0 holds the truth, or comes with a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, mm1, model_of

import jaxregen as rg
from jaxregen._statistics.ratios import skewness, stderr
from jaxregen.laws import Bernoulli, Exponential
from jaxregen.models import Network


def test_float32_under_jit_at_a_tiny_scale():
    @jax.jit
    def run(unit):
        wait = rg.steady_state(mm1(unit / 2, unit), key=KEY, steps=4e6, measures="wait")["wait"]
        return wait.grad.service.rate, wait.grad_stderr.service.rate

    for unit in (1e9, 1e-9):
        assert_close(*(np.float64(x) for x in run(unit)), -3 / unit**2)


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e-30), ("f4", 1e30), ("f8", 1e-200)])
def test_spreads_scale_with_the_estimate(dtype, scale):
    rows = np.random.default_rng(0).exponential(size=65)
    scaled = (rows * scale).astype(dtype)
    assert stderr(scaled) / scale == pytest.approx(np.std(rows[1:]) * 63**0.5, rel=1e-4)
    assert skewness(scaled) == pytest.approx(skewness(rows), rel=1e-3)


def test_constants_in_a_random_model():
    def step(self, count, draw):
        x, up = draw(Exponential(1.0)), draw(Bernoulli(0.2))
        after = jnp.where(up, count + 1, 0)
        measures = {
            "sure": count < 20,
            "price": jnp.where(x > 25, 7.0, 0.3),
            "over": x > np.array([1.0, 30.0]),
            "capped": jnp.minimum(x, 25.0),
            "linear": 2 * x,
            "fixed": 0.1,
            "never": jnp.stack([x, jnp.where(x < 0, 1.0, 0.0)]),
            "cancels": 3.0 + after - count,
        }
        return rg.Step(after, after == 0, measures)

    with pytest.warns(rg.JaxregenWarning):
        result = rg.steady_state(model_of(step, 0), key=KEY, steps=1e6)
    named = {note.split(" throughout")[0] for note in result.warnings}
    assert named == {"sure was 1", "price was 0.3", "over[1] was 0"}
    # Control variates explain all that was seen of both, but that is the whole of only one.
    assert result["capped"].stderr == pytest.approx(1e-3, rel=0.2)
    assert result["linear"].stderr < 1e-12 and result["linear"].value == pytest.approx(2, abs=1e-12)


@pytest.mark.study
def test_a_loss_too_rare_to_see_beside_a_common_one():
    def line(room):
        return Network([Exponential(1)] * 2, [Exponential(0.5), None], np.eye(2, k=1), room=room)

    with pytest.warns(rg.JaxregenWarning, match=r"loss\[1\] was 0"):
        rg.steady_state(line([3, 30]), key=KEY, steps=1e6, wrt=())
    assert rg.steady_state(line([3, None]), key=KEY, steps=1e6, wrt=())["loss"].value[1] == 0
