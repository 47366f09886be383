"""What the manual and the errors say of edge cases is true."""

import pytest
from support import KEY, assert_close, mm1, model_of

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Network, Queue, Reliability, Tandem

ONE = Deterministic(1.0)


def own_queue(service):
    def step(self, wait, draw):
        slack = wait + service(self, draw) - 1
        return rg.Step(rg.maximum(slack, 0.0), slack < 0, {"wait": wait})

    model = model_of(step, mean=1.0)
    type(model).traffic_intensity = lambda self: self.mean
    return model


@pytest.mark.parametrize(
    "model",
    [
        Queue(ONE, ONE),
        Queue(Deterministic(0.1), Deterministic(0.3), servers=3),
        Tandem(ONE, [ONE, Exponential(2.0)]),
        Network([ONE], [ONE]),
        own_queue(lambda self, draw: self.mean),
        own_queue(lambda self, draw: draw(Deterministic(self.mean))),
    ],
)
def test_fixed_times_at_full_load_are_not_called_unstable(model):
    with pytest.raises(rg.UnstableError, match=r"exactly 1.*finite_horizon") as error:
        rg.steady_state(model, key=KEY)
    assert "unstable" not in repr(error.value).lower()


@pytest.mark.parametrize(
    "model",
    [
        mm1(1.0),
        Queue(Exponential(1.0), ONE),
        Queue(ONE, Deterministic(1.01)),
        Network([Exponential(1.0)], [ONE]),
        own_queue(lambda self, draw: draw(Exponential(1 / self.mean))),
    ],
)
def test_random_times_at_full_load_and_fixed_ones_above_it_are(model):
    with pytest.raises(rg.UnstableError, match="is unstable"):
        rg.steady_state(model, key=KEY)


def test_a_sojourn_is_cut_at_the_horizon():
    options = {"key": KEY, "replications": 256, "measures": "sojourn", "wrt": ()}
    cut = rg.finite_horizon(Network([ONE], [ONE]), time=24, **options)["sojourn"]
    assert cut.value == pytest.approx(23 / 24)
    assert rg.finite_horizon(Queue(ONE, ONE), steps=24, **options)["sojourn"].value == 1


def test_loss_counts_re_entries_and_a_new_class_takes_its_own_route():
    """Each "a" turns into a "b", whose route leads back once in two: M/M/1/1 with mean service 2.

    It is busy half the time. Of 0.5 arrivals and 0.25 re-entries in a unit of time, 0.25 are lost.
    """
    network = Network(
        services={"a": [Exponential(1.0)], "b": [Exponential(1.0)]},
        arrivals={"a": [Exponential(0.5)]},
        routing={"a": [[0]], "b": [[0.5]]},
        class_changes=[{"a": {"b": 1}}],
        room=1,
    )
    loss = rg.steady_state(network, key=KEY, steps=3e5, measures="loss", wrt=())["loss"]
    assert_close(loss.value, loss.stderr, 1 / 3)


def test_a_failure_that_never_comes_names_importance_sampling():
    system = Reliability([Exponential(1e-9)] * 2, Exponential(1.0), works=1)
    with pytest.raises(rg.UnstableError, match="importance_sampling=True"):
        rg.finite_horizon(
            system, key=KEY, until="unreliability", max_run_steps=1000, measures="end_time", wrt=()
        )


@pytest.mark.parametrize("rate", [1e-9, 8e-6, 2e-5], ids=["never", "hardly", "seldom"])
def test_a_rare_failure_names_importance_sampling_and_leaks_no_warning_of_numpy(rate):
    system = Reliability([Exponential(rate)] * 2, Exponential(1.0), works=1)
    with pytest.warns(rg.JaxregenWarning, match="importance_sampling=True"):
        result = rg.steady_state(system, key=KEY, steps=1e5, measures="mttf", wrt="lives")
    assert "importance_sampling=True" in str(result) and "importance" in result.to_json()
