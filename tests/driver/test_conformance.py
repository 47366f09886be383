"""Every public estimator meets the same awkward models, and makes the same decisions."""

import dataclasses
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen._run.dispatcher import Dispatcher
from jaxregen.laws import Bernoulli, Exponential

STEPS = 4e6


class Ramp(rg.Model):
    """No sample lands on the ramp, so a tangent gives 0. The score must take over."""

    p: float

    def start(self, draw):
        return 0.0

    def step(self, _, draw):
        above = jnp.clip((draw(Exponential(self.p)) - 1) * 1e9, 0, 1)
        return rg.Step(0.0, True, {"x": above + draw.uniform()})


class RareCycles(Ramp):
    """Batch means must take over."""

    def step(self, _, draw):
        return rg.Step(0.0, draw.uniform() < 1e-12, {"x": draw(Exponential(self.p))})

    def traffic_intensity(self):
        return 0.5


class ShortArray(Ramp):
    """It must be run again, with a larger `size`."""

    size: int = 2

    def step(self, _, draw):
        draw.require_room((x := draw(Exponential(self.p))) < self.size)
        return rg.Step(0.0, True, {"x": x})

    def with_larger_arrays(self):
        return dataclasses.replace(self, size=64 * self.size)


class Uncoupled(RareCycles):
    """One more flip leaves a copy on the other side for ever. The score must take over."""

    def start(self, draw):
        return False

    def step(self, side, draw):
        flips = draw(Bernoulli(self.p / 2))
        return rg.Step(side ^ flips, False, {"x": 0.01 * side + flips + draw.uniform()})

    def why_no_cycles(self):
        return "It has no cycles."


class Case(NamedTuple):
    model: rg.Model
    #: At p = 1: the first two derivatives of the mean, and the slope of the quantile at 0.9.
    slope: float
    curvature: float
    quantile_slope: float
    method: str
    estimator: str = "regenerative"
    asked: str = "auto"
    warning: str | None = None


CASES = {
    "ramp": Case(Ramp(1.0), -1 / np.e, 1 / np.e, -np.e / 10, "lr"),
    "rare cycles": Case(RareCycles(1.0), -1, 2, np.log(0.1), "ipa", "batch-means"),
    "short array": Case(ShortArray(1.0), -1, 2, np.log(0.1), "ipa"),
    "uncoupled": Case(
        Uncoupled(1.0), 0.5, 0, 0.2, "lr-window", "batch-means", "phantom", "Phantoms were given up"
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def warned(case, call):
    """The result of a call that gives the case's warning, if it has one, and no other."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    assert [case.warning in str(each.message) for each in caught if case.warning] == [True] * bool(
        case.warning
    )
    assert case.warning or not caught, caught[0].message
    return result


def assert_decided(result, case):
    estimate = result["x"]
    assert (estimate.method.p, result.estimator) == (case.method, case.estimator)
    assert_close(estimate.grad.p, estimate.grad_stderr.p, case.slope)


def options(case):
    return {"key": KEY, "steps": 5 * STEPS if case.warning else STEPS, "method": case.asked}


def test_steady_state(case):
    assert_decided(warned(case, lambda: rg.steady_state(case.model, **options(case))), case)


def test_sweep(case):
    curve = warned(case, lambda: rg.sweep(case.model, {"p": [0.9, 1.0]}, **options(case)))
    assert_decided(curve.results[1], case)


@pytest.mark.parametrize("name", ["ramp", "short array"])
def test_finite_horizon(name):
    """A finite run has no cycles to lack, and ends every pair of phantoms."""
    result = rg.finite_horizon(CASES[name].model, key=KEY, steps=3, replications=1e6)
    assert_decided(result, CASES[name]._replace(estimator="replications"))


def test_compare(case):
    result = rg.compare(case.model, dataclasses.replace(case.model, p=1.01), key=KEY, steps=STEPS)
    assert result.estimator == case.estimator
    change, error = 0.01 * case.slope + 0.01**2 * case.curvature / 2, result["x"].stderr
    assert_close(result["x"].value, error + 1e-6, change, scale=0.01)  # To third order.


def test_quantile(case):
    more = options(case) | {"steps": 5 * STEPS}
    if case.asked == "phantom":  # A quantile has none, so they are refused and not replaced.
        with pytest.raises(rg.MethodError):
            rg.quantile(case.model, "x", 0.9, **more)
        case, more = case._replace(warning=None), more | {"method": "auto"}
    found = warned(case, lambda: rg.quantile(case.model, "x", 0.9, **more))
    assert found.method.p == case.method
    assert_close(found.grad.p, found.grad_stderr.p, case.quantile_slope)


def test_directional_and_subdifferential(case):
    own = {"key": KEY, "steps": options(case)["steps"]}
    slopes = rg.directional(case.model, {"p": 1.0}, **own)["x"]
    assert slopes.differentiable
    assert_close([slopes.left, slopes.right], slopes.right_stderr, case.slope)
    found = rg.subdifferential(case.model, "x", **own)
    assert_close(found.subgradient.p, found.subgradient_stderr.p, case.slope)


def test_check(case):
    """The gradient that `steady_state` ends with can be trusted."""
    assert rg.check(case.model, **options(case) | {"steps": 1e6}).ok


def test_minimize(case):
    """The price makes p = 1 the minimum."""

    def cost(model, means):
        return means["x"] - case.slope * model.p + (model.p - 1) ** 2

    start, own = dataclasses.replace(case.model, p=1.2), options(case) | {"steps": 5 * STEPS}
    best = warned(case, lambda: rg.minimize(cost, start, bounds=(0.1, 1.9), **own))
    assert best.converged
    assert (best.means["x"].method.p, best.means.estimator) == (case.method, case.estimator)
    assert_close(best.model.p, best.stderr.p, 1.0)


def test_what_if_and_hessian(case):
    """Likelihood ratios need cycles, so they refuse where the others turn to batch means."""
    calls = (
        lambda: rg.what_if(case.model, {"p": [1.0]}, key=KEY, steps=STEPS)["x"],
        lambda: rg.hessian(case.model, "x", key=KEY, steps=STEPS),
    )
    if case.estimator == "batch-means":
        for call in calls:
            with pytest.raises(rg.UnstableError):
                call()
        return
    curve, second = (call() for call in calls)
    assert_close(curve.grad.p, curve.grad_stderr.p, case.slope)
    assert_close(second.value, second.stderr, case.curvature)


PLAIN = ShortArray(1.0, size=128)
LONG = {"key": KEY, "steps": 1e13}
CHAIN = rg.models.BirthDeath(
    lambda p: (p * jnp.array([1.0, 0]), jnp.array([0.0, 1])), 0.5, continuous=True
)
#: Each gives a call that would last for hours, where its result has a mean, and that mean.
ENDLESS = {
    "steady_state": (lambda: rg.steady_state(PLAIN, **LONG), lambda r: r["x"], 1.0),
    "finite_horizon": (
        lambda: rg.finite_horizon(PLAIN, key=KEY, steps=3, replications=1e12),
        lambda r: r["x"],
        1.0,
    ),
    "sweep": (lambda: rg.sweep([PLAIN], **LONG), lambda r: r.results[0]["x"], 1.0),
    "directional": (lambda: rg.directional(PLAIN, "p", **LONG), lambda r: r["x"], 1.0),
    "what_if": (lambda: rg.what_if(PLAIN, {"p": [1.0]}, **LONG), lambda r: r["x"], 1.0),
    "hessian": (lambda: rg.hessian(PLAIN, "x", **LONG), lambda r: r, 2.0),
    "permuted": (lambda: rg.permuted(CHAIN, **LONG), lambda r: r.mean, 1 / 3),
}


def interrupt(monkeypatch, cycles):
    """Ctrl-C, once, when a group has counted so many cycles."""
    advance, pressed = Dispatcher.advance, []

    def interrupted(self, watch, *segments):
        def watching(before, after):
            if not pressed and after.tally.cycles.sum() >= cycles:
                pressed.append(True)
                raise KeyboardInterrupt
            return watch(before, after)

        advance(self, watching, *segments)

    monkeypatch.setattr(Dispatcher, "advance", interrupted)


@pytest.mark.filterwarnings("ignore:The run was interrupted")
@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_gives_the_result_so_far(name, monkeypatch):
    call, part, truth = ENDLESS[name]
    interrupt(monkeypatch, 2e6)
    with pytest.raises(rg.Interrupted) as stop:
        call()
    assert_close(part(stop.value.result).value, part(stop.value.result).stderr, truth)


def test_ctrl_c_gives_the_quantile_of_the_short_runs(monkeypatch):
    interrupt(monkeypatch, 2e6)
    with pytest.raises(rg.Interrupted) as stop:
        rg.quantile(PLAIN, "x", 0.9, key=KEY, steps=4e7)
    assert_close(stop.value.result.value, stop.value.result.stderr, np.log(10))
    assert "interrupted" in stop.value.result.warnings[0]


@pytest.mark.parametrize("stage", ["preparing.prepare", "reviewing.review"])
def test_ctrl_c_before_and_after_the_run(stage, monkeypatch):
    def pressed(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"jaxregen._driver.calls.{stage.split('.')[1]}", pressed)
    with pytest.raises(rg.Interrupted) as stop:
        rg.steady_state(PLAIN, key=KEY, steps=1e5)
    if stage == "preparing.prepare":
        assert stop.value.result is None and "no result yet" in str(stop.value)
    else:
        assert stop.value.result.steps >= 1e5
