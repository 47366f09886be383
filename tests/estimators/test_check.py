import jax
import jax.numpy as jnp
import pytest
from support import KEY, Lindley, independent, mm1, model_of

import jaxregen as rg
from jaxregen.laws import Deterministic, Discrete, Exponential, Law, Uniform
from jaxregen.models import Clock, EventModel, Network, Queue


def kinds(model, **options):
    report = rg.check(model, key=KEY, **options)
    assert all(finding.message and finding.remedy for finding in report.findings)
    assert report.ok == (not report.findings)
    return {finding.kind for finding in report.findings}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Lindley(0.7, 1), {}),
        (mm1(1.5, 1, servers=3, wait_over=[1]), {}),
        (Network([Exponential(1)], [Exponential(0.9)], room=5), {"measures": ["loss", "number"]}),
    ],
    ids=["Lindley", "Queue", "Network"],
)
@pytest.mark.parametrize("seeds", [3, pytest.param(100, marks=pytest.mark.study)])
def test_quiet_on_sound_models(model, options, seeds):
    reports = [rg.check(model, key=jax.random.key(s), steps=2e6, **options) for s in range(seeds)]
    assert sum(not report.ok for report in reports) <= 0.05 * seeds, [
        r for r in reports if not r.ok
    ]


def test_ipa_across_a_jump():
    assert kinds(mm1(0.5, 1), method="ipa", steps=2e6) == {"disagreement"}


def test_a_density_that_does_not_match_its_sampler():
    class Wrong(Exponential):
        def generate(self, uniform):
            return -jnp.log(uniform()) / self.rate**2

    assert "disagreement" in kinds(independent(lambda m, draw: draw(Wrong(m.a)), a=1.0), steps=1e6)


def early(self, wait, draw):
    slack = wait + draw(Exponential(self.service)) - draw(Exponential(0.5))
    return rg.Step(rg.maximum(slack, 0.0), slack < 1, {"wait": wait, "delayed": wait > 0})


def test_a_false_regeneration():
    model = model_of(early, service=1.0)
    assert kinds(model, steps=2e6) >= {"false-regeneration", "disagreement"}
    with pytest.warns(rg.JaxregenWarning, match="declared regeneration is false"):
        rg.steady_state(model, key=KEY, steps=1e6)


def test_state_that_nothing_reads_is_no_false_regeneration():
    def step(self, count, draw):
        return rg.Step(count + 1, True, {"x": draw(Exponential(self.rate)) > 1})

    assert kinds(model_of(step, 0, rate=1.0), steps=1e6) == set()


class Superposition(EventModel):
    """Glasserman and Glynn's Example 3.1: the spacings of two merged Poisson processes."""

    theta: float

    def initial(self, draw):
        return ()

    def clocks(self, state):
        return {"first": Clock(Exponential(1.0)), "second": Clock(Exponential(1 / self.theta))}

    def transition(self, state, fired, draw):
        return state

    def measures(self, state, fired, after):
        return {"spacing": rg.Ratio(rg.Level(1.0), 1.0)}

    def returns(self, state, fired, after):
        return True


def merged(self, clocks, draw):
    fresh = jnp.stack([draw(Exponential(1.0)), self.theta * draw(Exponential(1.0))])
    spacing = clocks.min()
    return rg.Step(
        jnp.where(clocks == spacing, fresh, clocks - spacing), True, {"spacing": spacing}
    )


@pytest.mark.parametrize(
    "model", [Superposition(2.0), model_of(merged, jnp.array([1.0, 2.0]), theta=2.0)]
)
def test_example_31(model):
    assert "derivative-regeneration" in kinds(model, steps=1e6)


def test_a_tangent_that_outlives_its_state_warns_in_every_run():
    def step(self, drift, draw):
        return rg.Step(drift + (self.a - 1) * draw(Exponential(1.0)), True, {"x": drift + 1})

    with pytest.warns(rg.JaxregenWarning, match="derivative does not regenerate"):
        rg.steady_state(model_of(step, a=1.0), key=KEY, steps=1e6)


def test_ties():
    queue = Queue(Discrete([1, 5], [0.5, 0.5]), Deterministic(2))
    assert "kink" in kinds(queue, measures="wait", wrt="service", steps=1e6)


def test_a_support_that_moves():
    queue = Queue(Exponential(1), Uniform(0.2, 1.2))
    options = {"measures": "delayed", "wrt": "service.high", "steps": 1e6}
    assert kinds(queue, method="fd", **options) == {"moving-support"}
    assert not kinds(queue, **options)


def test_heavy_tails():
    class Lomax(Law):
        def generate(self, uniform):
            return uniform() ** (-1 / 3.5) - 1

        def log_survival(self, x):
            return -3.5 * jnp.log1p(x)

    # The wait has a mean, but its sums have no variance.
    assert "heavy-tails" in kinds(Queue(Exponential(1), Lomax()), measures="wait")


def test_too_few_cycles():
    assert kinds(Lindley(0.98, 1), steps=1e4) & {"few-cycles", "heavy-tails"}


def test_an_error_is_a_finding():
    assert kinds(mm1(1.2, 1)) == {"unstable"}
    assert "Remedy: Raise service.rate" in str(rg.check(mm1(1.2, 1), key=KEY))
