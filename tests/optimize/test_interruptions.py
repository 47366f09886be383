"""A search that Ctrl-C stops, or that the driver restarts, keeps its best point and its count."""

import dataclasses
import itertools
from typing import ClassVar

import jax
import numpy as np
import pytest
from scipy import special
from support import KEY, assert_close, erlang_c_wait, mm1

import jaxregen as rg
from jaxregen._driver import calls, running
from jaxregen._ir.program import STEPS
from jaxregen._optimize.objective import Objective
from jaxregen._optimize.policy.rollouts import Rollouts
from jaxregen.laws import Bernoulli, Exponential


@pytest.fixture
def interrupted(monkeypatch):
    """Gives the result of a search that is stopped in the `count`-th call of a function."""

    def run(search, owner, name, count):
        original, numbers = getattr(owner, name), itertools.count(1)

        def stopping(*arguments, **options):
            if next(numbers) == count:
                raise KeyboardInterrupt
            return original(*arguments, **options)

        with monkeypatch.context() as patch, pytest.raises(rg.Interrupted) as stop:
            patch.setattr(owner, name, stopping)
            search()
        if (best := stop.value.result) is not None:
            assert (best.converged, best.outcome) == (False, "unfinished")
            assert str(best).count("The search was interrupted.") == 1
        return best

    return run


def test_ctrl_c_keeps_the_latest_iterate_even_from_a_checkpoint(interrupted, tmp_path):
    def search():
        return rg.minimize(
            lambda m, means: means["sojourn"] + 0.1 * m.service.rate**2,
            mm1(1.5, 5.0),
            **{"key": KEY, "wrt": "service.rate", "steps": 2e6, "checkpoint": tmp_path / "file"},
        )

    assert interrupted(search, running, "simulate", 1) is None
    first, recalled = (interrupted(search, Objective, "observe", count) for count in (30, 25))
    for best in (first, recalled):
        rate = best.model.service.rate
        assert rate == pytest.approx(2.83, rel=0.1) and best.stderr.service.rate == np.inf
        assert_close(best.means["sojourn"].value, best.cost_stderr, 1 / (rate - 1.5), scale=5)


def staffing(**options):
    def cost(model, means):
        return means["wait"] + 0.3 * model.servers * model.service.rate

    return rg.minimize(cost, mm1(2.4, 1.0, servers=5), key=KEY, steps=4e6, **options)


def test_ctrl_c_keeps_the_best_whole_number(interrupted, tmp_path):
    """It tries 5, 4 and 6 servers, and then 3. The second time, 4 comes from the checkpoint."""
    for count in (4, 2):
        best = interrupted(
            lambda: staffing(wrt="servers", checkpoint=tmp_path / "file"),
            running,
            "simulate",
            count,
        )
        assert best.model.servers == best.selection.choice["servers"] == 4
        assert (best.strategy, best.selection.probability) == ("integer-descent", 0)
        assert_close(
            best.means["wait"].value, best.means["wait"].stderr, erlang_c_wait(2.4, 1, 4), scale=1
        )
        assert best.steps > 1e6 and best.selection.neighbours.keys() == {(5,)}


def test_ctrl_c_keeps_the_speed_that_was_tuned_for_the_first_whole_number(interrupted):
    best = interrupted(lambda: staffing(wrt=["servers", "service.rate"]), running, "simulate", 8)
    assert best.selection.choice == {"servers": 5} and len(best.trace.cost) == 7
    assert best.model.service.rate == best.trace.parameters[-1, 0] != 1


class Outgrown(rg.Model):
    """The mean 1 / p + p is least at 1. Below 1.5 it needs a larger array: a search restarts."""

    p: float
    size: int = 1

    def start(self, draw):
        return 0.0

    def step(self, _, draw):
        draw.require_room((self.p * self.size > 1.5) | (draw.uniform() < 0.5))
        return rg.Step(0.0, True, {"x": draw(Exponential(self.p)) + self.p})

    def with_larger_arrays(self):
        return dataclasses.replace(self, size=64 * self.size)


def restarted(start=3e4, **options):
    return rg.minimize(lambda _, means: means["x"], Outgrown(start), key=KEY, steps=1e6, **options)


@pytest.mark.parametrize(
    ("owner", "name", "count"), [(calls, "prepare", 2), (running, "simulate", 24)]
)
def test_ctrl_c_after_a_restart_keeps_the_earlier_search(interrupted, owner, name, count):
    """Twenty runs lead from 30,000 to 1.8. The next fails, and the restart is at 30,000 again."""
    best = interrupted(restarted, owner, name, count)
    assert 1.5 < best.model.p < 2.5
    assert_close(best.cost, best.cost_stderr, 1 / best.model.p + best.model.p)


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
def test_steps_and_max_steps_count_what_was_spent_before_a_restart(monkeypatch):
    simulate, counted = running.simulate, {}

    def counting(prepared, *arguments):
        outcome = simulate(prepared, *arguments)
        counted[prepared.attempt.model.size] += outcome.sample.tally.channels[STEPS].sum()
        return outcome

    def steps(**options):
        counted.update({1: 0, 64: 0})
        best = restarted(**options)
        assert min(counted.values()) > 2e5 and best.steps == sum(counted.values())
        return best.steps

    monkeypatch.setattr(running, "simulate", counting)
    assert steps(max_steps=1e6) < 1.05e6
    # With rtol, the first round is planned for what is left, and may overrun that as `steps` does.
    assert steps(max_steps=1e6, rtol=1e-6) < 0.9 * steps()


class Chooser(Outgrown):
    """A step costs 1 more if the policy says no. The array soon proves too short."""

    policies: ClassVar = ("p",)

    def step(self, _, draw):
        yes = draw(Bernoulli(jax.nn.sigmoid(self.p)))
        draw.require_room((self.size > 1) | (draw.uniform() > 1e-3))
        return rg.Step(0.0, True, {"x": 2.0 - yes})


def train():
    return rg.minimize(lambda _, means: means["x"], Chooser(0.0), key=KEY, steps=1e6)


@pytest.mark.parametrize(
    ("owner", "name", "count"), [(Rollouts, "advance", 10), (running, "simulate", 1)]
)
def test_a_policy_gets_a_larger_array_and_ctrl_c_keeps_its_weights(interrupted, owner, name, count):
    best = interrupted(train, owner, name, count)
    assert (best.strategy, best.model.size) == ("natural-gradient", 64) and best.model.p > 1
    assert best.cost == pytest.approx(2 - special.expit(best.model.p), rel=0.01)
