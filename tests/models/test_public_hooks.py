"""The built-in models need nothing private, and a user's subclass may override any hook."""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Clock, EventModel, Network, toolkit

FOLDER = Path(rg.models.__file__).parent
# `EventModel` and `Split` describe no system: they run a user's, and so are a part of the engine.
ENGINE = ("jaxregen.models._events", "jaxregen.models._split", "jaxregen.models.toolkit")
MODULES = {
    ".".join(path.relative_to(FOLDER.parent.parent).with_suffix("").parts): path
    for path in FOLDER.rglob("*.py")
    if path.name != "__init__.py"
}
BUILT_IN = sorted(name for name in MODULES if not name.startswith(ENGINE))
PUBLIC = [getattr(m, name) for m in (rg, rg.laws, rg.models, toolkit) for name in m.__all__]


def private_uses(source):
    """What it imports from outside the built-in models, or reads of others, and a user cannot."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    own |= {"_replace", "_make"}
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("jaxregen."))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxregen"):
            for name in (alias.name for alias in node.names):
                is_built_in = node.module in BUILT_IN or f"{node.module}.{name}" in BUILT_IN
                value = getattr(importlib.import_module(node.module), name)
                if not (is_built_in or any(value is public for public in PUBLIC)):
                    yield name
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
            yield from {node.attr} - own


def test_the_built_in_models_use_nothing_that_a_user_could_not():
    kinds = [kind for kind in PUBLIC if inspect.isclass(kind) and issubclass(kind, rg.Model)]
    others = {kind.__name__ for kind in kinds if kind.__module__ not in BUILT_IN}
    assert others == {"Model", "EventModel", "Split"}
    found = {name: list(private_uses(MODULES[name].read_text())) for name in BUILT_IN}
    assert {name: uses for name, uses in found.items() if uses} == {}


def test_a_private_use_is_found():
    source = "from jaxregen._model.draw import Draw, Record\ndraw._note(1)"
    assert sorted(private_uses(source)) == ["Record", "_note"]


class Alternating(EventModel):
    """It is up for an exponential time, and then down for a fixed one."""

    life: Exponential
    repair: Deterministic

    def __init__(self, rate, time):
        self.life, self.repair = Exponential(rate), Deterministic(time)

    def initial(self, draw):
        return np.True_

    def clocks(self, up):
        return {"failure": Clock(self.life, up), "repair": Clock(self.repair, ~up)}

    def transition_with_measures(self, up, fired, draw):
        return fired["repair"], {"up": rg.Level(up)}

    def returns(self, up, fired, after):
        return after


class Counted(Alternating):
    def start(self, draw):
        return super().start(draw), 0

    def step(self, state, draw):
        step = super().step(state[0], draw)
        count = jax.numpy.where(step.regenerates, 0, state[1] + 1)
        return dataclasses.replace(step, state=(step.state, count))

    def visible_state(self, state):
        return super().visible_state(state[0])


@pytest.mark.parametrize("kind", [Alternating, Counted])
def test_a_fixed_timer_has_a_score_also_under_a_start_and_step_of_ones_own(kind):
    up = rg.steady_state(kind(0.5, 1.0), key=KEY, steps=1e6, method="lr")["up"]
    assert_close(up.value, up.stderr, 2 / 3)
    assert_close(up.grad.repair.value, up.grad_stderr.repair.value, -2 / 9)


def test_split_parameters_leaves_out_what_is_fixed_and_builds_the_model_again():
    shop = Network([Exponential(2.0)], [Exponential(1.0)], late=0.5)
    parameters, build = toolkit.split_parameters(shop)
    assert jax.tree.leaves(parameters) == [2.0, 1.0]
    doubled = build(jax.tree.map(lambda x: 2 * x, parameters))
    assert (doubled.services[0].rate, doubled.arrivals[0].rate, doubled.late) == (4, 2, (0.5,))
