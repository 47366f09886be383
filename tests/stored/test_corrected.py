"""Checkpoints that 7f9a084 wrote of results that have been corrected since.

That commit wrote each file in 7f9a084/corrected by the call here, with `replications=2000`.
"""

import shutil
from pathlib import Path

import jax
import pytest

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Network


def until(**options):
    station = Network([Deterministic(1)], [Exponential(1)])
    own = {"until": lambda state: state.number[0] >= 3, "measures": "end_time", "wrt": "arrivals"}
    return rg.finite_horizon(station, key=jax.random.key(0), **own, **options)


def population(**options):
    station = Network([Deterministic(1)], [Deterministic(6)], population=[5])
    own = {"time": 10, "measures": "sojourn", "wrt": ()}
    return rg.finite_horizon(station, key=jax.random.key(0), **own, **options)


@pytest.mark.parametrize("call", [until, population])
def test_it_goes_on_by_its_own_rules_and_says_so(call, tmp_path):
    stored = Path(__file__).parent / "7f9a084" / "corrected" / f"{call.__name__}.npz"
    path = shutil.copy(stored, tmp_path)
    for asked, counted in ((100, 2000), (5000, 5000), (100, 5000)):
        with pytest.warns(rg.JaxregenWarning, match="goes on by those rules"):
            assert call(replications=asked, checkpoint=path).cycles == counted
