"""A program that was written against a release can still make its calls."""

import copy
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored.interface import REQUIRED, breaks, interface
from support import KEY

import jaxregen as rg
from jaxregen.laws import Deterministic
from jaxregen.models import Inventory, Network

RELEASES = sorted((Path(__file__).parent / "signatures").glob("*.json"))
# None stands for the same length of a path.
HARMLESS = {"jaxregen.plot: the default of steps was 200 and is None"}


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(interface()))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_signature_of_a_release_is_broken(release, today):
    stored = json.loads(release.read_text())
    assert {"jaxregen.steady_state", "$ jaxregen tune --servers"} <= stored.keys()
    assert sorted(set(breaks(stored, today)) - HARMLESS) == []


QUEUE, FLAG = "jaxregen.models.Queue", "$ jaxregen tune --date-order"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda api: api.pop(f"{QUEUE}.servers"), "Queue.servers is gone"),
        (lambda api: api.pop(FLAG), "--date-order is gone"),
        (lambda api: api[FLAG]["choices"].pop(), "fewer choices"),
        (lambda api: api[QUEUE]["parameters"].reverse(), "gap= is not accepted, or has moved"),
        (lambda api: api[QUEUE]["parameters"].pop(), "wait_over is gone"),
        (lambda api: api[QUEUE]["parameters"][2].__setitem__(2, "2"), "was 1 and is 2"),
        (lambda api: api[QUEUE]["parameters"].append(["x", "KEYWORD_ONLY", REQUIRED]), "x is new"),
        (lambda api: api[QUEUE]["bases"].remove("Model"), "no longer a Model"),
        (lambda api: api["jaxregen.Model"]["abstract"].append("x"), "must now define x"),
        (lambda api: api["jaxregen.models.Inventory.step"].pop("former_names"), "sold= is not"),
    ],
)
def test_each_kind_of_break_is_found(change, message, today):
    changed = copy.deepcopy(today)
    change(changed)
    assert any(message in fault for fault in breaks(today, changed))


def test_a_subclass_may_pass_arguments_by_the_names_of_either_release():
    def calling(method, names):
        def override(self, first, *rest):
            inherited = getattr(Network, method)
            others = inherited.__wrapped__.__code__.co_varnames[2:]
            answers = [
                inherited(self, **{name: first}, **dict(zip(others, rest, strict=False)))
                for name in names
            ]
            return answers[0]

        return override

    class Old(Network):
        clocks = calling("clocks", ["crowd", "customers"])
        cancels = calling("cancels", ["state", "customers"])
        returns = calling("returns", ["crowd", "customers"])
        terminal = calling("terminal", ["crowd", "customers"])

        def transition_with_measures(self, state, fired, draw):
            line = Network(self.services, self.arrivals)
            line.transition(customers=state, fired=fired, draw=draw)
            after = line.transition(crowd=state, fired=fired, draw=draw)
            line.measures(customers=state, fired=fired, after=after)
            return after, line.measures(crowd=state, fired=fired, after=after)

    shop = Old([Deterministic(1.0)], [Deterministic(2.0)])
    result = rg.finite_horizon(shop, key=KEY, time=4.5, replications=128, wrt=())
    np.testing.assert_allclose(result["number"].value, 1.5 / 4.5)
    np.testing.assert_allclose(result["final_number"].value, 1)


def test_inventory_takes_its_state_by_either_name():
    stock = Inventory(Deterministic(1.0), 2.0, 9.0)

    def draw(law):
        return jnp.asarray(law.value)

    steps = [stock.step(**{name: 3.0}, draw=draw) for name in ("sold", "state")]
    assert jax.tree.map(float, [step.state for step in steps]) == [4.0, 4.0]
    with pytest.raises(TypeError, match="state or sold, not both"):
        stock.step(sold=3.0, state=3.0, draw=draw)
