"""Every estimator works on a system. They share one model, M/M/1/3 with its exact formula."""

import equinox as eqx
import jax
import numpy as np
import pytest
from processes.systems import system
from support import KEY, assert_close, assert_matches

import jaxregen as rg
from jaxregen.laws import Exponential, Law
from jaxregen.processes import Arrivals, Delay, Hold, Resource, Schedule, System, Use


class Booth(System):
    gap: Law
    speed: float
    clerks: int = 1

    def resources(self):
        return {"clerk": Resource(self.clerks)}

    def flows(self):
        sale = Use("clerk", Exponential(self.speed), name="sale", room=2)
        return {"buyer": Arrivals(self.gap, [sale])}


BOOTH = Booth(Exponential(1.0), 1.25)
LOSS = {"key": KEY, "measures": "loss/sale"}


def loss(rate, speed):
    return (rate / speed) ** 3 / sum((rate / speed) ** n for n in range(4))


def test_a_sweep_over_a_float_and_a_comparison_over_a_whole_number():
    speeds = np.array([1.0, 1.25, 1.5])
    found = rg.sweep(BOOTH, {"speed": speeds}, steps=2e6, **LOSS)["loss/sale"]
    assert_close(found.value, found.stderr, loss(1.0, speeds))
    two = Booth(Exponential(1.0), 1.25, clerks=2)
    change = rg.compare(BOOTH, two, steps=1e6, **LOSS)["loss/sale"]
    weights = np.cumprod([1, 0.8, 0.4, 0.4, 0.4])
    assert_close(change.value, change.stderr, weights[-1] / weights.sum() - loss(1, 1.25))


def test_check_finds_nothing_wrong():
    assert rg.check(BOOTH, **LOSS)


def test_minimize_finds_the_best_speed():
    def cost(model, means):
        return means["loss/sale"] + 0.1 * model.speed

    best, speeds = rg.minimize(cost, BOOTH, key=KEY, wrt="speed"), np.linspace(1, 3, 20001)
    assert_close(
        best.model.speed, best.stderr.speed, speeds[np.argmin(loss(1, speeds) + 0.1 * speeds)]
    )


def test_a_checkpoint_goes_on(tmp_path):
    first = rg.steady_state(BOOTH, steps=1e6, checkpoint=tmp_path / "run", **LOSS)
    whole = rg.steady_state(BOOTH, steps=4e6, checkpoint=tmp_path / "run", **LOSS)
    assert_matches(whole["loss/sale"], loss, 1.0, 1.25)
    assert whole["loss/sale"].stderr < 0.7 * first["loss/sale"].stderr


def test_jax_grad_gives_the_gradient():
    def simulated(speed):
        model = eqx.tree_at(lambda booth: booth.speed, BOOTH, speed)
        return rg.steady_state(model, steps=4e6, **LOSS)["loss/sale"].value

    exact = float(jax.grad(loss, 1)(1.0, 1.25))
    assert float(jax.jit(jax.grad(simulated))(1.25)) == pytest.approx(exact, rel=0.03)


@pytest.mark.study
def test_the_back_ends_give_the_same_numbers():
    model = system(
        lambda s: {"van": Arrivals(1, Hold("dock", [Delay(Exponential(s.rate))], name="dock"))},
        {"dock": 2},
        rate=1.0,
    )
    options = {"key": KEY, "time": 20, "replications": 64, "measures": "wait/dock"}
    with pytest.warns(rg.JaxregenWarning):
        native, xla = (rg.finite_horizon(model, **options, backend=b) for b in ("native", "xla"))
    assert native["wait/dock"].value > 0.01
    assert native["wait/dock"].value == pytest.approx(xla["wait/dock"].value, rel=1e-9)
    assert native["wait/dock"].grad.rate == pytest.approx(xla["wait/dock"].grad.rate, rel=1e-9)


def test_several_flows_may_have_schedules():
    def flows(_):
        rates = {"day": Schedule([50, 0], [1, 2]), "night": Schedule([0, 50], [1, 2])}
        return {name: Arrivals(own, Delay(0.1), until=3) for name, own in rates.items()}

    table = rg.sample_path(system(flows), key=KEY, time=9).to_pandas()
    hours = {name: set(own.requested // 1) for name, own in table.groupby("flow")}
    assert hours == {"day": {0, 2}, "night": {1}}


def test_a_rate_of_zero_gets_no_silent_derivative_of_zero():
    flows = lambda s: {"guest": Arrivals(Schedule([s.day, s.night], [1, 2]), [])}  # noqa: E731
    with pytest.warns(rg.JaxregenWarning, match="night are NaN"):
        result = rg.steady_state(
            system(flows, day=2.0, night=0.0), key=KEY, steps=2e6, measures="throughput/guest"
        )
    found = result["throughput/guest"]
    assert_close(found.grad.day, found.grad_stderr.day, 0.5)


def test_a_finite_run_has_means_over_those_who_have_finished():
    """Arrivals at 1, 2, 3 and 4 start at 1, 3.5, 6 and 8.5, and each takes 2.5."""
    desk = lambda _: {"visitor": Arrivals(1, Use("desk", 2.5, name="form"), until=4)}  # noqa: E731
    model, options = system(desk, {"desk": 1}), {"key": KEY, "replications": 4096}
    cut = rg.finite_horizon(model, time=7, **options)
    whole = rg.finite_horizon(model, until="emptied", **options)
    options |= {"until": lambda state: state.waiting["desk"] == 2, "measures": "end_time"}
    busy = rg.finite_horizon(model, **options)
    names = ["finished/visitor", "finished_sojourn/visitor", "served/form", "finished_wait/form"]
    assert [cut[name].value for name in names] == pytest.approx([2, 3.25, 3, 1.5])
    assert [whole[name].value for name in names] == pytest.approx([4, 4.75, 4, 2.25])
    assert cut["wait/form"].value == pytest.approx((1.5 + 3 + 3) / 4)
    assert [run["end_time"].value for run in (whole, busy)] == pytest.approx([11, 3])
