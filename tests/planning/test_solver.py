"""The one solver for speeds, on waits that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxregen._planning.speeds.solver import SpeedGoal, best_speeds, is_inside

BOUNDS = (0.01, 1000.0)
speeds, powers = st.floats(0.1, 50), st.floats(0.7, 30)


@given(speeds, powers, st.booleans())
def test_a_target_is_met_from_any_start(best, power, vanishes):
    """However steep the wait is, and though it is exactly 0 at high speeds, as a replay's is."""

    def waits(speed):
        plain = (best / speed) ** power
        return np.maximum(2 * plain - 1, 0) if vanishes else plain

    found = best_speeds(waits, SpeedGoal(1.0), 1.0, BOUNDS, tolerance=1e-3)
    assert waits(found) == pytest.approx([1], rel=5e-3)


@given(speeds, st.floats(1, 10))
def test_a_price_is_balanced(best, power):
    goal = SpeedGoal(price=power / best)
    found = best_speeds(lambda speed: (best / speed) ** power, goal, 1.0, BOUNDS)
    assert found == pytest.approx([best], rel=0.01)


@given(st.lists(st.floats(0.5, 4), min_size=2, max_size=12))
def test_periods_that_inherit_a_backlog(loads):
    def waits(speed):
        own = (loads / speed) ** 3
        return own + 0.3 * np.r_[0, own[:-1]]

    found = best_speeds(waits, SpeedGoal(2.0), np.ones(len(loads)), BOUNDS)
    np.testing.assert_allclose(waits(found), 2, rtol=0.04)


def test_a_goal_out_of_reach_ends_at_a_bound():
    (found,) = best_speeds(lambda speed: 5 + 1 / speed, SpeedGoal(1.0), 1.0, BOUNDS)
    assert not is_inside(found, BOUNDS)
