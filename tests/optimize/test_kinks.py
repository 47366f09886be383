import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, independent, mm1

import jaxregen as rg
from jaxregen.laws import Exponential

study = pytest.mark.study


def overtime(rate, sojourn):
    return sojourn + 0.5 * rate + 3 * jnp.maximum(rate - 1.5, 0)


@pytest.mark.parametrize(
    ("cost", "method"),
    [
        pytest.param(overtime, "auto", id="overtime"),
        pytest.param(lambda r, s: s + r + 3 * jnp.maximum(r - 1.53, 0), "auto", id="beside"),
        pytest.param(
            lambda r, s: r + 5 * jnp.maximum(s - 1, 0), "auto", id="in a mean", marks=study
        ),
        pytest.param(
            lambda r, s: s + 0.99 * r + 0.03 * abs(r - 1.5), "auto", id="slight", marks=study
        ),
        pytest.param(
            lambda r, s: s + jnp.where(r > 1.5, 3 * r - 4.5, 0), "lr", id="score", marks=study
        ),
    ],
)
def test_the_interval_holds_at_a_kink_and_beside_one(cost, method):
    """The sojourn is 1 / (rate - 0.5), and each cost is least at a rate of 1.5."""
    best = rg.minimize(
        lambda m, means: cost(m.service.rate, means["sojourn"]),
        mm1(0.5, 3.0),
        key=KEY,
        wrt="service.rate",
        steps=2e6,
        method=method,
    )
    assert best.converged and best.stderr.service.rate > 0
    assert_close(best.model.service.rate, best.stderr.service.rate, 1.5)


def test_a_kink_inside_the_model():
    model = independent(lambda m, draw: draw(Exponential(jnp.minimum(m.a, 1.5))) + m.a / 5, a=3.0)
    best = rg.minimize(lambda m, means: means["x"], model, key=KEY, steps=2e6)
    assert_close(best.model.a, best.stderr.a, 1.5)


def test_a_kink_among_several_parameters_is_named_and_its_remedy_works():
    def tune(cost, **options):
        def total(m, means):
            return cost(m.service.rate, means["sojourn"]) + (m.gap.rate - 1) ** 2

        return rg.minimize(total, mm1(0.3, 3.0), key=KEY, steps=2e6, **options)

    with pytest.warns(rg.JaxregenWarning, match="kink, where the slope in service.rate jumps"):
        best = tune(overtime)
    assert (best.outcome, best.converged, best.stderr.gap.rate) == ("kink", False, np.inf)
    assert best.model.service.rate == pytest.approx(1.5, rel=0.02)
    best = tune(lambda rate, sojourn: sojourn + 0.5 * rate, bounds={"service.rate": (None, 1.5)})
    assert_close(jax.tree.leaves(best.model)[:2], jax.tree.leaves(best.stderr), [0.5, 1.5])
