"""Users' discrete laws, and samples that underflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_close, assert_matches, independent, plan_of

import jaxregen as rg
from jaxregen.laws import Exponential, Gamma, Law, Scaled, Weibull


class Geometric(Law):
    """On 0, 1, 2 and so on. It does not say that it is discrete."""

    q: float

    def generate(self, uniform):
        return jnp.floor(jnp.log(uniform()) / jnp.log(self.q))

    def log_survival(self, x):
        return (jnp.floor(x) + 1) * jnp.log(self.q)

    def log_density(self, x):
        return jnp.log1p(-self.q) + jnp.floor(x) * jnp.log(self.q)

    def support(self):
        return 0.0, jnp.inf

    def mean(self):
        return self.q / (1 - self.q)


def law_of(sample, **members):
    members |= {"generate": lambda self, uniform: sample(uniform())}
    members |= {"log_survival": lambda self, x: -x, "support": lambda self: (0.0, jnp.inf)}
    return type(Law)("Own", (Law,), members)()


def halvings(u):
    return jax.lax.while_loop(lambda c: c[0] < 0.5, lambda c: (2 * c[0], c[1] + 1), (u, 0.0))


@pytest.mark.parametrize(
    ("sample", "discrete"),
    [
        (lambda u: (5 * u).astype(int), True),
        (lambda u: 0.3 * jnp.ceil(-jnp.log(u)), True),
        (lambda u: u // 0.1, True),
        (lambda u: jnp.where(u < 0.5, 1.5, 2.5), True),
        (lambda u: jnp.array([1.0, 4.0])[jnp.searchsorted(jnp.array([0.3]), u)], True),
        (lambda u: jax.lax.cond(u < 0.5, lambda _: 1.0, lambda _: 2.0, u), True),
        (lambda u: halvings(u)[1], True),
        (lambda u: halvings(u)[0], False),
        (lambda u: jax.lax.fori_loop(0, 3, lambda _, c: (c[1], u), (0.0, 0.0))[0], False),
        (lambda u: jnp.floor(3 * u) + u, False),
        (lambda u: jax.lax.stop_gradient(-jnp.log(u)), False),
    ],
)
def test_the_sampler_shows_whether_a_law_is_discrete(sample, discrete):
    assert law_of(sample).is_discrete() is discrete
    assert Scaled(law_of(sample), 2.0).is_discrete() is discrete


def test_a_law_may_say_that_it_is_discrete():
    assert not Scaled(law_of(lambda u: u - u % 0.1), 2.0).is_discrete()
    assert Scaled(law_of(lambda u: u - u % 0.1, is_discrete=lambda _: True), 2.0).is_discrete()


def test_a_scaled_discrete_law_in_a_queue():
    # Some multiples of 0.7, divided by it, are not whole.
    queue = rg.models.Queue(Exponential(0.5), Scaled(Geometric(0.5), 0.7))
    found = rg.steady_state(queue, key=KEY, measures="delayed")["delayed"]
    assert found.method.service.factor == "spa"
    assert_matches(found, lambda rate, q, factor: rate * factor * q / (1 - q), 0.5, 0.5, 0.7)
    assert found.method.service.law.q == "lr"


def test_no_score_where_points_move_or_masses_are_not_given():
    class Lattice(Geometric):
        spacing: float

        def generate(self, uniform):
            return self.spacing * super().generate(uniform)

        def log_density(self, x):
            return super().log_density(x / self.spacing)

    class Massless(Geometric):
        log_density = Law.log_density

    def method(make):
        model = independent(lambda m, draw: draw(make(m.a, m.b)) > 1, a=0.5, b=0.7)
        with jax.enable_x64(True):
            return plan_of(model, ["x"], [0, 1])[0].methods[0]

    assert method(Lattice) == ("lr", "fd")
    assert method(lambda a, b: Scaled(Massless(a), b)) == ("fd", "fd")


def test_the_score_of_samples_that_underflow():
    def sample(m, draw):
        laws = Scaled(Gamma(m.shape, 2.0), 3.0), Weibull(3 * m.shape, 1.0)
        return jnp.stack([draw(law) > 0.1 for law in laws])

    def exact(shape):
        return np.array([stats.gamma.sf(0.1, shape, scale=6), np.exp(-(0.1 ** (3 * shape)))])

    found = rg.steady_state(independent(sample, shape=0.002), key=KEY, steps=4e6)["x"]
    slope = (exact(0.002001) - exact(0.001999)) / 2e-6
    assert_close(found.grad.shape, found.grad_stderr.shape, slope, scale=[0, 20])
